"""Recognising an image file by its first bytes, and reading it."""

import gzip
import warnings
import zlib
from contextlib import suppress

from sparsecode.io.files import FileError, PathLike, is_gzip, reading, signature, suffix_of
from sparsecode.io.foreign import refuse_foreign
from sparsecode.io.images import common, fits, heic, jpeg, nifti, png, tiff_reading
from sparsecode.io.images.picture import Picture

FITS_SUFFIXES = ".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fits.fz", ".fz"
_FOR_SCREENS = ".png", ".jpg", ".jpeg", ".bmp", ".webp", ".gif", ".heic", ".heif"
SUFFIXES = *_FOR_SCREENS, ".tif", ".tiff", ".nii", ".nii.gz", *FITS_SUFFIXES
_HEIC_BRANDS = b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1"
_HEAD = 348  # Bytes: NIfTI-1 has its signature at the end of its header.


def _format_of(path: PathLike) -> str | None:
    head = signature(path, _HEAD)
    if compressed := is_gzip(path):
        with suppress(OSError, EOFError, zlib.error), gzip.open(path) as file:
            head = file.read(_HEAD)
    found = {
        "FITS": head.startswith(b"SIMPLE  ="),
        "NIfTI": head[344:] == b"n+1\0" or head[4:8] == b"n+2\0",
    }
    if not compressed:
        found |= {
            "PNG": head.startswith(b"\x89PNG"),
            "JPEG": head.startswith(b"\xff\xd8\xff"),
            "TIFF": head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
            "GIF": head.startswith((b"GIF87a", b"GIF89a")),
            "WebP": head[8:12] == b"WEBP",
            "BMP": head.startswith(b"BM") and head[15:18] == bytes(3),
            "HEIC": head[4:8] == b"ftyp" and head[8:12] in _HEIC_BRANDS,
        }
    return next((name for name, fits_it in found.items() if fits_it), None)


def is_picture(path: PathLike) -> bool:
    return _format_of(path) is not None or suffix_of(path) in SUFFIXES


def read_picture(
    path: PathLike, limit: int, variable: str | None = None, as_stack: bool = False
) -> Picture:
    """`variable` picks one of a FITS file's images. `as_stack` takes three planes for pages."""
    refuse_foreign(path)
    name = _format_of(path)
    with reading(path, f"{name} image"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Decoders grumble about metadata that we only carry.
        if name is None:
            raise FileError(
                path, "not a PNG, JPEG, TIFF, BMP, WebP, GIF, HEIC, FITS or NIfTI image"
            )
        if name == "FITS":
            return fits.read(path, limit, variable, as_stack)
        readers = {"PNG": png, "JPEG": jpeg, "TIFF": tiff_reading, "HEIC": heic, "NIfTI": nifti}
        picture: Picture = readers.get(name, common).read(path, limit)
        return picture

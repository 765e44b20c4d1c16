"""Writing a `Picture`, and saying beforehand what its format cannot hold."""

import gzip
import shutil
import tempfile
import warnings
from typing import Any

from sparsecode.io.files import FileError, PathLike, replacing, suffix_of
from sparsecode.io.images import fits, heic, jpeg, nifti, png, tiff_writing
from sparsecode.io.images.picture import Picture
from sparsecode.io.pictures import FITS_SUFFIXES

_FOR_SCREENS = {".png": png, ".jpg": jpeg, ".jpeg": jpeg, ".heic": heic, ".heif": heic}
_OF_ONE_BAND = {".nii": nifti, ".nii.gz": nifti} | dict.fromkeys(FITS_SUFFIXES, fits)
_WRITERS = _FOR_SCREENS | _OF_ONE_BAND | {".tif": tiff_writing, ".tiff": tiff_writing}
# Pixels. These are the encoders' limits; NIfTI-2 stands in where NIfTI-1 ends.
_LONGEST_SIDE = {png: 1_000_000, jpeg: 65_500, heic: 16_384}


def is_writable(path: PathLike) -> bool:
    return suffix_of(path) in _WRITERS


def holds_floats(path: PathLike) -> bool:
    return is_writable(path) and suffix_of(path) not in _FOR_SCREENS


def is_lossy(path: PathLike) -> bool:
    return _WRITERS.get(suffix_of(path)) in (jpeg, heic)


def _writer(path: PathLike) -> Any:
    if not is_writable(path):
        ends = ".png, .jpg, .tif, .heic, .fits or .nii"
        raise FileError(path, f"the name of an image to write must end in {ends}")
    writer = _WRITERS[suffix_of(path)]
    if hasattr(writer, "library"):
        writer.library(path)
    return writer


def losses(path: PathLike, picture: Picture) -> list[str]:
    """What writing would drop. Raises if the format is unknown, or cannot hold the pixels."""
    writer, bands, lost = _writer(path), picture.pixels.shape[-1], []
    if suffix_of(path) in _OF_ONE_BAND and bands > 1 and not (writer is fits and bands == 3):
        raise FileError(path, f"this format cannot hold {bands} bands; use .tif")
    if (side := max(picture.pixels.shape[1:3])) > (longest := _LONGEST_SIDE.get(writer, side)):
        raise FileError(path, f"this format holds sides up to {longest:,}, not {side:,}; use .tif")
    if writer is nifti and len(picture.stack_shape) + 2 > nifti.MOST_AXES:
        raise FileError(path, f"this format holds up to {nifti.MOST_AXES} axes; use .tif")
    if suffix_of(path) in _FOR_SCREENS:
        lost += _screen_losses(path, picture, writer.stored_type(picture))
    if picture.alpha is not None and writer in (jpeg, fits, nifti):
        lost.append("cannot hold transparency, so the alpha channel is dropped; use .png")
    held = writer.holds(picture)
    if names := [name for name in picture.facts if name not in held]:
        lost.append(f"will not hold {'; '.join(names)}")
    return lost


def _screen_losses(path: PathLike, picture: Picture, stored: Any) -> list[str]:
    (pages, *_, bands), dtype, lost = picture.pixels.shape, picture.pixels.dtype, []
    if pages > 1:
        raise FileError(path, f"this format holds one page, not {pages}; use .tif")
    if dtype not in (stored, bool):
        clipped = f"clipped to [0, {picture.white}] in {8 * stored.itemsize} bits"
        lost.append(f"cannot hold {dtype} pixels, so they are {clipped}; use .tif")
    if bands not in (1, 3):
        kept = "the first 3 are" if bands > 3 else "the first is"
        lost.append(f"cannot hold {bands} bands, so only {kept} written; use .tif")
    return lost


def write_picture(path: PathLike, picture: Picture) -> None:
    losses(path, picture)
    with replacing(path) as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Encoders grumble about metadata that we only carry.
        if not suffix_of(path).endswith(".gz"):
            _writer(path).write(file, picture)
            return
        with tempfile.TemporaryFile() as plain:
            _writer(path).write(plain, picture)
            plain.seek(0)
            # Higher levels gain next to nothing on scans.
            with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
                shutil.copyfileobj(plain, packed)

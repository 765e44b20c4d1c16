"""Writing a `Picture`, and saying beforehand what its format cannot hold."""

import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import imageio.v3 as iio
import numpy as np
import tifffile

from sparsecode.core.arrays import Array, ratios
from sparsecode.io.files import FileError, PathLike, replacing
from sparsecode.io.pictures import Picture

_TIFF = (".tif", ".tiff")
_JPEG = (".jpg", ".jpeg")


def losses(path: PathLike, picture: Picture) -> list[str]:
    """What writing would drop. Raises if it would drop whole pages, or the format is unknown."""
    suffix, dtype = Path(path).suffix.lower(), picture.pixels.dtype
    if suffix in _TIFF:
        return []
    if suffix not in (".png", *_JPEG):
        raise FileError(path, "the name of an image to write must end in .png, .jpg or .tif")
    if len(picture.pixels) > 1:
        raise FileError(path, f"this format holds one page, not {len(picture.pixels)}; use .tif")
    lost, stored = [], _stored_type(suffix, dtype)
    if dtype not in (stored, bool):
        values = "[0, 1]" if dtype.kind == "f" else f"[0, {np.iinfo(dtype).max}]"
        bits = 8 * stored.itemsize
        lost.append(
            f"cannot hold {dtype} pixels, so they are clipped to {values} in {bits} bits; use .tif"
        )
    if picture.alpha is not None and suffix in _JPEG:
        lost.append("cannot hold transparency, so the alpha channel is dropped; use .png")
    return lost


def _stored_type(suffix: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.uint8 if suffix in _JPEG or dtype.itemsize == 1 else np.uint16)


def _convert(samples: Array, dtype: np.dtype[Any]) -> Array:
    if samples.dtype == dtype:
        return samples
    white = np.iinfo(samples.dtype).max if samples.dtype.kind in "iu" else 1
    return np.rint(np.clip(samples / white, 0, 1) * np.iinfo(dtype).max).astype(dtype)


def write_picture(path: PathLike, picture: Picture) -> None:
    losses(path, picture)
    suffix = Path(path).suffix.lower()
    with replacing(path) as file:
        if suffix in _TIFF:
            _write_tiff(file, picture)
        else:
            _write_page(file, suffix, picture)


def _write_tiff(file: BinaryIO, picture: Picture) -> None:
    samples, extra = picture.pixels, None
    if picture.alpha is not None:
        samples = np.concatenate([samples, picture.alpha], axis=-1)
        extra = ["assocalpha" if picture.premultiplied else "unassalpha"]
    with tifffile.TiffWriter(file, bigtiff=samples.nbytes > 2**31) as tiff:
        for page in samples:
            tiff.write(
                page[..., 0] if page.shape[-1] == 1 else page,
                photometric="rgb" if picture.channel_axis else "minisblack",
                extrasamples=extra,
                iccprofile=picture.profile,
                metadata=None,
            )


def _write_page(file: BinaryIO, suffix: str, picture: Picture) -> None:
    samples, stored = picture.pixels[0], _stored_type(suffix, picture.pixels.dtype)
    if picture.alpha is not None and picture.premultiplied:
        samples = ratios(samples, picture.alpha[0]).clip(0, 1)
    if samples.dtype != bool or suffix in _JPEG or picture.alpha is not None:
        samples = _convert(samples, stored)
    if picture.alpha is not None and suffix not in _JPEG:
        samples = np.concatenate([samples, _convert(picture.alpha[0], stored)], axis=-1)
    samples = np.ascontiguousarray(samples[..., 0] if samples.shape[-1] == 1 else samples)
    if samples.dtype == np.uint16:
        file.write(_with_profile(bytes(imagecodecs.png_encode(samples)), picture.profile))
        return
    options: dict[str, Any] = {"quality": 95, "subsampling": 0} if suffix in _JPEG else {}
    if picture.profile:
        options["icc_profile"] = picture.profile
    options |= {"plugin": "pillow", "extension": suffix, "is_batch": False}
    file.write(iio.imwrite("<bytes>", samples, **options))


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    """Put an iCCP chunk after the header. Pillow could, but it cannot write 16-bit colour."""
    if not profile:
        return png
    body, header = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile), 33
    chunk = struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))
    return png[:header] + chunk + png[header:]

"""FITS, by Astropy. One image is read; its header and all the other HDUs are written back."""

import gzip
import io
import math
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np

from sparsecode.io.files import (
    DEFLATE_RATIO,
    FileError,
    PathLike,
    check_length,
    check_size,
    extra,
    is_gzip,
)
from sparsecode.io.images.picture import NODATA, Picture, Scaling, array_picture
from sparsecode.runtime.numerics import Array

_STORAGE = "BSCALE", "BZERO", "BLANK"
_HISTORY = "written by sparsecode"
_BLOCK = 2880  # Bytes. The data are padded to a multiple, but some programs leave that out.
_COLOUR_AXES = "", "RGB", "COLOR", "COLOUR"  # What CTYPE may call an axis of red, green and blue.


@dataclass(frozen=True)
class Source:
    path: PathLike
    index: int
    others: tuple[str, ...]
    colour_axis: int | None = None  # Of the stored array.

    @property
    def facts(self) -> tuple[str, ...]:
        return "the FITS header", *(f"the extension {name}" for name in self.others)

    def without_copies(self) -> "Source":
        """An extension is the user's data, whatever it shows."""
        if self.others:
            message = f"the extensions {', '.join(self.others)} stay as they are"
            warnings.warn(f"{self.path}: {message}, and may show what is removed", stacklevel=2)
        return self


def library(path: PathLike) -> Any:
    return extra(path, "astropy.io.fits", "fits")


def _opened(path: PathLike, content: BinaryIO | None = None, packed: bool = False) -> Any:
    """`packed` shows a compressed image as the table that holds it, with its place in the file."""
    options = {"memmap": False, "do_not_scale_image_data": True, "uint": False}
    return library(path).open(content or path, disable_image_compression=packed, **options)


def _check_whole(path: PathLike, packed: Any) -> None:
    end = packed.fileinfo()["datLoc"] + packed.size
    check_length(path, end / (DEFLATE_RATIO if is_gzip(path) else 1))


def read(path: PathLike, limit: int, variable: str | None, as_stack: bool) -> Picture:
    with _opened(path) as units, _opened(path, packed=True) as packed:
        images: dict[int, str] = {}
        size = 0
        for index, unit in enumerate(units):  # A header is read only when its turn comes.
            is_image = unit.is_image and bool(unit.shape)
            size += math.prod(unit.shape) if is_image else unit.size // 8
            check_size(path, size, limit)
            _check_whole(path, packed[index])
            images |= {index: unit.name} if is_image else {}
        index = _choose(path, images, variable)
        stored, header = units[index].data, units[index].header
        others = [each.name or str(i) for i, each in enumerate(units) if i != index and each.size]
    colour_axis = None if as_stack else _colour_axis(stored.shape, header)
    facts: dict[str, Any] = {"native": Source(path, index, tuple(others), colour_axis)}
    dtype = stored.dtype.newbyteorder("=")
    scaling = Scaling(header.get("BSCALE", 1), header.get("BZERO", 0), dtype)
    if "BLANK" in header and dtype.kind != "f":
        facts["nodata"] = header["BLANK"] * scaling.slope + scaling.intercept
    if scaling[:2] != (1, 0):
        stored, facts["scaling"] = _values(stored.astype(dtype), scaling), scaling
    if colour_axis is None:
        return array_picture(stored, "Z", **facts)
    planes = array_picture(np.moveaxis(stored, colour_axis, 0), "Z", **facts)
    return replace(planes, pixels=planes.pixels.swapaxes(0, -1), stack=())


def _colour_axis(shape: tuple[int, ...], header: Any) -> int | None:
    """Cameras store red, green and blue as three planes. An RGB array of NumPy has them last."""
    for axis, card in [(0, "CTYPE3"), (2, "CTYPE1")] if len(shape) == 3 else []:
        if shape[axis] == 3 and str(header.get(card, "")).strip().upper() in _COLOUR_AXES:
            return axis
    return None


def _choose(path: PathLike, images: dict[int, str], variable: str | None) -> int:
    for index, name in images.items():
        if variable is None or variable.upper() in (name.upper(), str(index)):
            return index
    names = ", ".join(name or str(index) for index, name in images.items())
    raise FileError(
        path, f"holds the images {names}, not {variable}" if names else "holds no image"
    )


def _values(stored: Array, scaling: Scaling) -> Array:
    """Whole numbers stay whole where FITS shifts them only because it lacks their type."""
    for dtype in (np.dtype(f"{kind}{stored.itemsize}") for kind in "iu"):
        if _shift_for(dtype) == scaling:
            return _shifted(stored, dtype)
    return scaling.values(stored)


def _shifted(values: Array, dtype: np.dtype[Any]) -> Array:
    """A shift by half the range flips the first bit. Through float64, 64 bits would lose digits."""
    bits = values.view(f"u{values.itemsize}")
    return (bits ^ bits.dtype.type(2 ** (8 * values.itemsize - 1))).view(dtype)


def _shift_for(dtype: np.dtype[Any]) -> Scaling | None:
    if dtype == np.int8:
        return Scaling(1, -128, np.dtype(np.uint8))
    if dtype.kind == "u" and dtype.itemsize > 1:
        return Scaling(1, 2 ** (8 * dtype.itemsize - 1), np.dtype(f"i{dtype.itemsize}"))
    return None


def holds(picture: Picture) -> set[str]:
    return {NODATA, *(picture.native.facts if isinstance(picture.native, Source) else ())}


def _stored(picture: Picture) -> tuple[Array, dict[str, Any]]:
    """The numbers for the file, and the cards that say what they mean."""
    sides = picture.pixels.shape[1:3][-picture.ndim :]
    values, cards = picture.pixels.reshape(*picture.stack_shape, *sides, -1), {}
    if picture.channel_axis is None:
        values = values[..., 0]
    elif not (isinstance(picture.native, Source) and picture.native.colour_axis):
        values = np.moveaxis(values, -1, -3)
    blank: Any = picture.nodata
    if scaling := picture.scaling or _shift_for(values.dtype):
        cards = {"BSCALE": scaling.slope, "BZERO": scaling.intercept}
        is_shift = scaling == _shift_for(values.dtype)
        values = _shifted(values, scaling.dtype) if is_shift else scaling.stored(values)
        if blank is not None and not np.isnan(blank):
            blank = int(blank) - scaling.intercept if is_shift else scaling.stored(blank)
    if values.dtype.kind != "f":
        cards |= {} if blank is None else {"BLANK": int(blank)}
        return values.astype(np.result_type(values, np.uint8), copy=False), cards
    values = values if blank is None else np.where(values == blank, np.nan, values)
    return values.astype(np.result_type(values, np.float32), copy=False), cards


def write(file: BinaryIO, picture: Picture) -> None:
    fits, source = library(file.name), picture.native
    values, cards = _stored(picture)
    if not isinstance(source, Source):
        fits.HDUList([_unit(fits, fits.PrimaryHDU(), values, cards)]).writeto(file)
        return
    with _mended(source) as units:
        summed = "CHECKSUM" in units[source.index].header
        units[source.index] = _unit(fits, units[source.index], values, cards)
        units.writeto(file, output_verify="silentfix+ignore", checksum=summed)


def _mended(source: Source) -> Any:
    """The file's units. Astropy reads cards that it refuses to write, as with a tab in them."""
    with _opened(source.path, packed=True) as units:
        headers = [slice(each.fileinfo()["hdrLoc"], each.fileinfo()["datLoc"]) for each in units]
    with (gzip.open if is_gzip(source.path) else open)(source.path, "rb") as file:
        content = bytearray(file.read())
    for span in headers:
        content[span] = re.sub(rb"[^ -~]", b" ", content[span])
    content += bytes(-len(content) % _BLOCK)
    return _opened(source.path, io.BytesIO(content))


def _unit(fits: Any, old: Any, values: Array, cards: dict[str, Any]) -> Any:
    header, options = old.header.copy(), {}
    for name in (*_STORAGE, "CHECKSUM", "DATASUM"):
        header.remove(name, ignore_missing=True)
    if isinstance(old, fits.CompImageHDU):  # Its own settings would round floats.
        options = {"compression_type": "GZIP_2", "quantize_level": 0}
    unit = type(old)(values, header, do_not_scale_image_data=True, **options)
    unit.header.update(cards)
    if _HISTORY not in header.get("HISTORY", ()):
        unit.header.add_history(_HISTORY)
    return unit

"""NIfTI-1 and NIfTI-2, by NiBabel. The header, with its affine and its extensions, is kept."""

import gzip
import math
from dataclasses import dataclass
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

_SECOND_HEADER = 540  # Bytes; the file begins with this number.
_LONGEST_FIRST = 32_767  # A side in NIfTI-1.
MOST_AXES = 7
_LEAST_SLICES = 5  # Fewer are too thin to be worth treating as a volume.


@dataclass(frozen=True)
class Header:
    image_type: Any
    header: Any

    @property
    def facts(self) -> tuple[str, ...]:
        return ("the NIfTI header with its affine",)

    def without_copies(self) -> "Header":
        return self


def library(path: PathLike) -> Any:
    return extra(path, "nibabel", "nifti")


def read(path: PathLike, limit: int) -> Picture:
    nibabel = library(path)
    with (gzip.open if is_gzip(path) else open)(path, "rb") as file:
        start = file.read(4)
        second = _SECOND_HEADER in (int.from_bytes(start, "little"), int.from_bytes(start, "big"))
        file.seek(0)
        image_type: Any = nibabel.Nifti2Image if second else nibabel.Nifti1Image
        image = image_type.from_file_map(image_type.make_file_map({"image": file}), mmap=False)
        check_size(path, math.prod(image.shape), limit)
        if image.get_data_dtype().kind not in "iuf":
            raise FileError(path, f"must hold real numbers, not {image.get_data_dtype()}")
        size = math.prod(image.shape) * image.get_data_dtype().itemsize
        check_length(path, size / (DEFLATE_RATIO if is_gzip(path) else 1))
        values = image.dataobj.get_unscaled().T  # The first axis runs fastest in the file.
    facts: dict[str, Any] = {"native": Header(image_type, image.header)}
    scaling = Scaling(image.dataobj.slope, image.dataobj.inter, values.dtype.newbyteorder("="))
    if scaling[:2] != (1, 0):
        values, facts["scaling"] = scaling.values(values), scaling
    if values.ndim > 2 and min(values.shape[-3:]) >= _LEAST_SLICES:
        facts["ndim"] = 3
    return array_picture(values, "ZT", **facts)


def holds(picture: Picture) -> set[str]:
    own = picture.native.facts if isinstance(picture.native, Header) else ()
    return {*own, *[NODATA] * bool(np.isnan(picture.nodata or 0))}


def write(file: BinaryIO, picture: Picture) -> None:
    sides = picture.pixels.shape[1:3][-picture.ndim :]
    values, scaling = picture.pixels.reshape(*picture.stack_shape, *sides).T, picture.scaling
    values = scaling.stored(values) if scaling else values
    dtype = np.result_type(values, np.float32 if values.dtype.kind == "f" else np.uint8)
    dtype = values.dtype if values.dtype == np.int8 else dtype
    native = picture.native
    if not isinstance(native, Header):
        nibabel, fits = library(file.name), max(values.shape) <= _LONGEST_FIRST
        native = Header(nibabel.Nifti1Image if fits else nibabel.Nifti2Image, None)
    image = native.image_type(values.astype(dtype, copy=False), None, native.header, dtype=dtype)
    image.header.set_slope_inter(*(scaling[:2] if scaling else (1, 0)))
    file.write(image.to_bytes())

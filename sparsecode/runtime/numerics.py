"""Array types and the small reductions that every solver needs."""

import ctypes
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

Array = np.ndarray[Any, Any]
Transform = Callable[[Array], Array]

_quietly_divide = np.errstate(all="ignore")(np.divide)
_CACHE_LINE = 64
_SINGLE_RANGE = 1e7  # Within this factor of 1, products of four sizes still fit in float32.
MAD = 0.6745  # The median size of a standard normal variable.
UNEVEN = 30  # Up to this ratio of lengths, scaling them does first-order methods little good.


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(
        shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % _CACHE_LINE
    )


def plain(array: Array, dtype: DTypeLike | None = None) -> Array:
    """The array as kernels want it, so that each compiles once; copied only if need be."""
    array = np.asarray(array, dtype, "C")
    return array if array.flags.carray else array.copy()


def as_planes(array: Array) -> Array:
    """With the channels first instead of last, and each in one piece of memory."""
    return np.ascontiguousarray(np.moveaxis(array, -1, 0))


def double(array: Array) -> Array:
    """The array in float64 or complex128, copied only if need be."""
    return array.astype(np.promote_types(array.dtype, np.float64), copy=False)


def with_nan(array: Array, dtype: DTypeLike = np.float64, copy: bool = True) -> Array:
    """A plain array of this floating type, with NaN where the array is masked."""
    return np.ma.filled(array.astype(dtype, copy=copy), np.nan)


def complex_if(array: Array, other: np.dtype[Any]) -> Array:
    """The array in its own precision, made complex if the `other` dtype is."""
    is_complex = other.kind == "c"
    return array.astype(np.result_type(array, np.complex64), copy=False) if is_complex else array


def fits_single(*sizes: float) -> bool:
    """Whether float32 has the range to work with quantities of these sizes."""
    return all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in sizes)


@cache
def epsilon(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def row_dots(a: Array, b: Array) -> Array:
    """Re⟨a_k, b_k⟩ for every index k of the first axis."""
    if a.ndim != 2 or b.ndim != 2:
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
    return np.vecdot(a, b).real


def inner(a: Array, b: Array) -> float:
    """Re⟨a, b⟩ over all axes."""
    return float(np.vdot(a, b).real)


def norm(array: Array) -> float:
    return inner(array, array) ** 0.5


def extremes(array: Array) -> tuple[float, float]:
    """The least and the greatest entry. A number that was broadcast is read only once."""
    if array.size > 1 and any(array.strides):
        return float(array.min()), float(array.max())
    return (float(array.item(0)),) * 2


def total(array: Array) -> float:
    """The sum. For one signal's figure, a reduction would cost more than its arithmetic did."""
    return float(array.item() if array.size == 1 else array.sum())


def greatest(array: Array) -> float:
    """The largest entry, as `total` gives the sum."""
    return float(array.item() if array.size == 1 else array.max())


def ratio(top: float, bottom: float) -> float:
    """top / bottom for sizes, where 0 / 0 is 0 and anything else over 0 is infinite."""
    if bottom > 0:
        return top / bottom
    return 0.0 if top == 0 else np.inf


def ratios(top: Array | float, bottom: Array | float) -> Array:
    """`ratio`, elementwise."""
    return np.where(np.equal(top, 0), 0.0, _quietly_divide(top, bottom))


def cast(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert to an image's or a sound's dtype: rounded, and clipped instead of wrapped."""
    if dtype.kind == "b":
        return values > 0.5
    if dtype.kind in "iu" and values.dtype != dtype:
        limits, values = np.iinfo(dtype), double(values) if dtype.itemsize > 2 else values
        values = np.rint(values).clip(limits.min, np.nextafter(limits.max + 1.0, 0) // 1)
    return values.astype(dtype, copy=False)


def is_uneven(lengths: Array) -> bool:
    """Whether rows or columns of these lengths are worth scaling. Zeros cannot be."""
    return bool(lengths.max() > UNEVEN * lengths.min(where=lengths > 0, initial=np.inf))

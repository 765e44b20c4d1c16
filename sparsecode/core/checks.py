"""Checks of what users pass in. Every error names the argument and what was expected."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from sparsecode.runtime.lazy import is_lazy, shape_of
from sparsecode.runtime.numerics import Array, double, with_nan

_FEW = 4096  # Values, for which a second call costs more than a temporary.
_LARGEST = 1e100  # Squares and products of such numbers still fit in float64.


def numeric(
    value: Any, name: str, *, ndim: Collection[int] | None = None, complex_ok: bool = False
) -> Array:
    """`value` as a non-empty array of native floats. Whole numbers become float64."""
    if hasattr(value, "toarray"):
        raise TypeError(f"{name} must be a dense array, got a sparse one; use {name}.toarray()")
    if np.ma.is_masked(value):
        raise TypeError(f"{name} is a masked array; pass its data, and the mask separately")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in ("biufc" if complex_ok else "biuf"):
        kind = "numbers" if complex_ok else "real numbers"
        raise TypeError(f"{name} must hold {kind}, got dtype {array.dtype}")
    if array.size == 0:
        raise ValueError(f"{name} must not be empty, got shape {array.shape}")
    if ndim is not None and array.ndim not in ndim:
        allowed = " or ".join(str(n) for n in ndim)
        raise ValueError(f"{name} must have {allowed} dimensions, got shape {array.shape}")
    return array.astype(float_type(array.dtype), copy=False)


def float_type(dtype: np.dtype[Any]) -> type:
    """The floating type in which data of this dtype is solved."""
    if dtype.kind == "c":
        return np.complex64 if dtype.itemsize == 8 else np.complex128
    return np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64


def peak(array: Array) -> float:
    """The largest magnitude, NaN if there is one, without a large temporary for real input."""
    if array.dtype.kind == "c" or array.size <= _FEW:
        return float(np.abs(array).max())
    return float(np.maximum(array.max(), -array.min()))


def is_in_range(size: float) -> bool:
    """Whether float64 can hold the square of this magnitude."""
    return size == 0 or 1 / _LARGEST <= size <= _LARGEST


def finite(array: Array, name: str) -> Array:
    """Refuse NaN, infinity, and magnitudes whose squares float64 cannot hold."""
    largest = peak(array)
    if not math.isfinite(largest):
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        raise ValueError(f"{name} must be finite, but holds {array[where]} at index {where}")
    if not is_in_range(largest):
        wanted = "its largest magnitude between 1e-100 and 1e100"
        raise ValueError(f"{name} must have {wanted}, got {largest:.1e}; rescale it")
    return array


def array(
    value: Any, name: str, *, ndim: Collection[int] | None = None, complex_ok: bool = False
) -> Array:
    """`value` as a non-empty, finite array of floats with an allowed number of dimensions."""
    return finite(numeric(value, name, ndim=ndim, complex_ok=complex_ok), name)


def shaped(value: Any, name: str, shape: tuple[int, ...]) -> Array:
    """`value` as a finite real or complex array of exactly this shape."""
    converted = array(value, name, complex_ok=True)
    if converted.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {converted.shape}")
    return converted


def weights(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Non-negative weights, broadcast to `shape` if there is one."""
    if isinstance(value, float) and value >= 0 and is_in_range(value):  # It needs no reductions.
        shape = shape or ()
        return np.ndarray(shape, float, np.array([value]), 0, (0,) * len(shape))
    converted = array(value, name)
    if converted.min() < 0:
        raise ValueError(f"{name} must not be negative, got {converted.min()}")
    if shape is None:
        return converted
    try:
        return np.broadcast_to(converted, shape)
    except ValueError:
        raise ValueError(
            f"{name} must have shape {shape} or broadcast to it, got {converted.shape}"
        ) from None


def samples(signal: Array, observed: Any, name: str = "signal") -> tuple[Array, Array | None]:
    """The signal with zeros where it is unobserved, and its weights (None if all are 1)."""
    if observed is None:
        return finite(signal, name), None
    known = weights(observed, "observed", signal.shape)
    if not known.any():
        raise ValueError("observed must mark at least one sample as known")
    return finite(np.where(known > 0, signal, 0), name), None if (known == 1).all() else known


def times(value: Any, name: str) -> Array:
    """Rising times as float64, from the first one on. Dates and durations count in seconds."""
    given = np.asarray(value)
    if given.dtype.kind in "mM" and given.ndim == 1:
        given = given.astype(np.result_type(given, f"{given.dtype.kind}8[s]"))
        given = (given - given[:1]) / np.timedelta64(1, "s")
    elif given.dtype.kind in "iu" and given.ndim == 1:  # Nanoseconds have more digits than a float.
        given = given.astype(np.int64) - given[:1].astype(np.int64)
    converted = double(array(given, name, ndim=[1]))
    if (stalls := np.diff(converted) <= 0).any():
        at = int(stalls.argmax()) + 1
        raise ValueError(f"{name} must rise, but {name}[{at}] is not after {name}[{at - 1}]")
    return converted - converted[0]


def masked_as_nan(value: Any) -> Any:
    """A masked array of numbers as floats, with NaN where it is masked; anything else as it is."""
    if not np.ma.isMaskedArray(value) or value.dtype.kind not in "biufc":
        return value
    return with_nan(value, float_type(value.dtype))


def samples_with_gaps(signal: Array, observed: Any, name: str) -> tuple[Array, Array | None]:
    """As `samples`, with NaN as unobserved too."""
    if math.isnan(peak(signal)):
        known = ~np.isnan(signal)
        if not known.any():
            raise ValueError(f"{name} must have at least one value that is not NaN or masked")
        observed = known * weights(1 if observed is None else observed, "observed", signal.shape)
    return samples(signal, observed, name)


def chunk_samples(chunk: Array, observed: Any) -> tuple[Array, Any]:
    """A chunk of a Dask array and its weights, with masked values as unobserved.

    A chunk in which nothing is observed becomes zeros, which have the same codes.
    """
    if np.ma.is_masked(chunk):
        observed = ~np.ma.getmaskarray(chunk) * (True if observed is None else observed)
    if observed is not None and not np.any(observed):
        return np.zeros(chunk.shape, chunk.dtype), None
    return np.ma.getdata(chunk), observed


def real(value: Any, name: str) -> float:
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def at_least(value: Any, name: str, least: float = 0.0) -> float:
    if real(value, name) < least:
        raise ValueError(f"{name} must be at least {least:g}, got {value}")
    return float(value)


def positive(value: Any, name: str, *, below: float = math.inf) -> float:
    if not 0 < real(value, name) < below:
        expected = "positive" if below == math.inf else f"strictly between 0 and {below:g}"
        raise ValueError(f"{name} must be {expected}, got {value}")
    return float(value)


def count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    at_least(value, name, least)
    return int(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}")
    return value


def axis(value: Any, name: str, ndim: int) -> int:
    """An axis of an array with `ndim` dimensions, counted from the front."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not -ndim <= int(value) < ndim:
        raise ValueError(f"{name} must be an axis of a {ndim}-D array, got {value}")
    return int(value) % ndim


def window(value: Any, name: str, ndim: int | None = None) -> tuple[int, ...]:
    """A shape, from a sequence of sizes or from one size for all `ndim` axes."""
    sizes = (value,) * (ndim or 1) if np.ndim(value) == 0 else tuple(value)
    if not sizes or (ndim is not None and len(sizes) != ndim):
        raise ValueError(f"{name} must have {ndim or 'one or more'} entries, got {value!r}")
    return tuple(count(size, name) for size in sizes)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def floats(value: Any) -> Array:
    """`value` as an array of real or complex floats, with no further check."""
    converted = np.asarray(value)
    return converted.astype(float_type(converted.dtype), copy=False)


def semidefinite(value: Any, name: str) -> tuple[Array, Array, Array]:
    """A symmetric positive semidefinite matrix, with its eigenvalues and eigenvectors."""
    matrix = double(array(value, name, ndim=[2], complex_ok=True))
    if len(matrix) != matrix.shape[1] or peak(matrix - matrix.conj().T) > 1e-6 * peak(matrix):
        raise ValueError(f"{name} must be a symmetric matrix; this one of {matrix.shape} is not")
    matrix = (matrix + matrix.conj().T) / 2
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < -1e-10 * abs(values[-1]):
        raise ValueError(f"{name} must be positive semidefinite, got eigenvalue {values[0]:.3g}")
    return matrix, np.maximum(values, 0), vectors


def optional_positive(**settings: Any) -> None:
    """Check those of a method's settings that are None by default."""
    for name, value in settings.items():
        if value is not None:
            positive(value, name)


def over_channels(mask: Any, shape: tuple[int, ...], channel_axis: int) -> Any:
    """Give a mask of pixels the axis of channels that an image of this shape has."""
    position = channel_axis % len(shape)
    pixels = shape[:position] + shape[position + 1 :]
    given = shape_of(mask)
    if not given or given != pixels[-len(given) :]:
        return mask
    mask = mask if is_lazy(mask) else np.broadcast_to(mask, pixels)
    return mask[(None,) * (len(pixels) - mask.ndim)][*[slice(None)] * position, None]

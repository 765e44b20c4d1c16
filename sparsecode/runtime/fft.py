"""FFTs by pyFFTW, or by scipy.fft where pyFFTW is absent or unwanted.

The spectrum of a real signal is symmetric, so only half of its last axis is kept.
"""

import os
import threading
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy.fft

from sparsecode.runtime.numerics import Array, Transform
from sparsecode.runtime.threads import get_num_threads, parallel_map, split

_VARIABLE = "SPARSECODE_FFT"
_LARGEST_PLAN = 1 << 21  # A plan keeps its buffers alive, so larger transforms go to SciPy.
_SHARED = 1 << 18  # From this size on, threads speed up a transform of several axes by SciPy.


@cache
def _pyfftw() -> Any:
    try:
        import pyfftw
    except Exception:  # It may be absent. And it imports Dask, which can fail in ways of its own.
        return None
    return pyfftw


def backend() -> str:
    """The library in use: "pyfftw" or "scipy"."""
    wanted = os.environ.get(_VARIABLE) or "pyfftw"
    if wanted not in ("pyfftw", "scipy"):
        raise ValueError(f"{_VARIABLE} must be one of 'pyfftw', 'scipy', got {wanted!r}")
    return "pyfftw" if wanted == "pyfftw" and _pyfftw() else "scipy"


def workers_for(array: Array) -> int:
    """How many threads SciPy should use to transform it."""
    return get_num_threads() if array.size >= _SHARED else 1


def spectrum_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    return shape if dtype.kind == "c" else (*shape[:-1], shape[-1] // 2 + 1)


def _new_plans(shape: tuple[int, ...], dtype: np.dtype[Any], ndim: int) -> tuple[Any, Any]:
    """Forward and inverse plans between one pair of buffers. Measuring would take seconds."""
    fftw, axes = _pyfftw(), tuple(range(-ndim, 0))
    signal = fftw.empty_aligned(shape, dtype)
    spectrum = fftw.empty_aligned(spectrum_shape(shape, dtype), np.result_type(dtype, np.complex64))
    forward = fftw.FFTW(signal, spectrum, axes, "FFTW_FORWARD", ("FFTW_ESTIMATE",))
    return forward, fftw.FFTW(spectrum, signal, axes, "FFTW_BACKWARD", ("FFTW_ESTIMATE",))


class _ThisThread(threading.local):
    """Threads cannot share a plan."""

    def __init__(self) -> None:
        self.plans = lru_cache(maxsize=6)(_new_plans)


_local = _ThisThread()


def _plans(signals: Array, ndim: int) -> tuple[Any, Any] | None:
    shared = ndim > 1 and workers_for(signals) > 1
    if shared or backend() == "scipy" or signals.size > _LARGEST_PLAN:
        return None
    return _local.plans(signals.shape, signals.dtype, ndim)


def buffer(shape: tuple[int, ...], dtype: np.dtype[Any], ndim: int) -> Array:
    """Room for signals that `transformed` takes without a copy. This thread will reuse it."""
    room = np.empty(shape, dtype)
    return room if (plans := _plans(room, ndim)) is None else plans[0].input_array


def transformed(signals: Array, ndim: int) -> Array:
    """The spectra, in a buffer that this thread's next transform may overwrite."""
    if (plans := _plans(signals, ndim)) is None:
        transform = scipy.fft.fftn if signals.dtype.kind == "c" else scipy.fft.rfftn
        return transform(signals, axes=range(-ndim, 0), workers=workers_for(signals))
    plans[0].input_array[...] = signals
    plans[0].execute()
    return plans[0].output_array


def _inverse(spectra: Array, ndim: int, out: Array) -> None:
    if (plans := _plans(out, ndim)) is None:
        transform = scipy.fft.ifftn if out.dtype.kind == "c" else scipy.fft.irfftn
        out[...] = transform(spectra, out.shape[-ndim:], range(-ndim, 0), workers=workers_for(out))
        return
    if spectra is not plans[1].input_array:
        plans[1].input_array[...] = spectra
    plans[1].execute()
    np.multiply(plans[1].output_array, 1 / plans[1].N, out=out)


def _for_each_batch(function: Callable[[slice], None], signals: Array) -> None:
    size = signals[0].size
    parallel_map(function, split(len(signals), 100 * size, most=max(1, (1 << 18) // size)))


def forward(signals: Array, ndim: int) -> Array:
    """Transform the last `ndim` axes of a batch (B, ...)."""
    shape = spectrum_shape(signals.shape, signals.dtype)
    out = np.empty(shape, np.result_type(signals, np.complex64))
    _for_each_batch(lambda part: np.copyto(out[part], transformed(signals[part], ndim)), signals)
    return out


def inverse(spectra: Array, shape: tuple[int, ...], real: bool) -> Array:
    """Invert `forward`, given the shape of the transformed axes and the kind of the signals."""
    out = np.empty(
        (*spectra.shape[: -len(shape)], *shape), (spectra.real if real else spectra).dtype
    )
    _for_each_batch(lambda part: _inverse(spectra[part], len(shape), out[part]), out)
    return out


def filtered(signals: Array, ndim: int, change: Transform) -> Array:
    """inverse(change(forward(signals))), a few signals at a time. `change` may work in place."""
    out = np.empty(signals.shape, signals.dtype)
    _for_each_batch(
        lambda part: _inverse(change(transformed(signals[part], ndim)), ndim, out[part]), signals
    )
    return out


def multiplied(signal: Array, gains: Array) -> Array:
    """With each frequency along the last `gains.ndim` axes multiplied by its gain.

    A real signal uses half of the gains.
    """

    def multiply(spectra: Array) -> Array:
        return np.multiply(spectra, gains[..., : spectra.shape[-1]], out=spectra)

    batch = signal.reshape(-1, *signal.shape[-gains.ndim :])
    return filtered(batch, gains.ndim, multiply).reshape(signal.shape)

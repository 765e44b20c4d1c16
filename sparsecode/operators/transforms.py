"""Sampling operators and bases, each with orthonormal rows."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pywt
import scipy.fft
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks
from sparsecode.core.arrays import Array


class Restriction(LinearOperator):
    """Keep the entries of an array where `mask`, of the same shape, is True."""

    _kind: type = np.float64
    _transform: Any = staticmethod(np.asarray)
    _invert: Any = staticmethod(np.asarray)

    def __init__(self, mask: ArrayLike) -> None:
        values = checks.array(mask, "mask")
        if values.ndim == 0 or not np.isin(values, (0, 1)).all() or not values.any():
            raise ValueError("mask must be an array of True and False, with at least one True")
        self._grid, self._kept = values.shape, np.flatnonzero(values)
        super().__init__(self._kind, (len(self._kept), values.size))

    def _matvec(self, x: Array) -> Array:
        return self._transform(x.reshape(self._grid)).take(self._kept)

    def _rmatvec(self, y: Array) -> Array:
        full = np.zeros(self.shape[1], checks.float_type(y.dtype))
        full[self._kept] = y.ravel()
        return self._invert(full.reshape(self._grid)).ravel()


class Fourier(Restriction):
    """The unitary discrete Fourier transform, at the frequencies where `mask` is True.

    The mask has the signal's shape, and frequency zero at index 0, as in `numpy.fft`.
    """

    _kind = np.complex128
    _transform = staticmethod(partial(scipy.fft.fftn, norm="ortho"))
    _invert = staticmethod(partial(scipy.fft.ifftn, norm="ortho", overwrite_x=True))


class DCT(Restriction):
    """The orthonormal DCT-II, at the frequencies where `mask` is True.

    With a mask that is True everywhere, ``DCT(mask).H`` is the cosine basis.
    """

    _transform = staticmethod(partial(scipy.fft.dctn, norm="ortho"))
    _invert = staticmethod(partial(scipy.fft.idctn, norm="ortho", overwrite_x=True))


class Wavelet(LinearOperator):
    """An orthonormal wavelet basis: from coefficients to a signal of this shape.

    Parameters
    ----------
    shape : sequence of int
        Each side must be divisible by ``2**level``.
    wavelet : str
        The name of an orthogonal wavelet in PyWavelets.
    level : int, optional
        By default as many as the shape allows.
    """

    def __init__(
        self, shape: Sequence[int], wavelet: str = "db4", level: int | None = None
    ) -> None:
        self._grid = checks.window(shape, "shape")
        if wavelet not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(wavelet).orthogonal:
            raise ValueError(f"wavelet must be orthogonal, such as 'db4', got {wavelet!r}")
        halvings = min((n & -n).bit_length() - 1 for n in self._grid)
        useful = max(min(halvings, pywt.dwtn_max_level(self._grid, wavelet)), 1)
        self._name, self._level = wavelet, useful if level is None else checks.count(level, "level")
        if self._level > halvings:
            raise ValueError(f"shape must be divisible by {2**self._level}, got {self._grid}")
        self._slices = pywt.coeffs_to_array(self._decompose(np.zeros(self._grid)))[1]
        super().__init__(np.float64, (math.prod(self._grid),) * 2)

    def _decompose(self, signal: Array) -> list[Array]:
        return pywt.wavedecn(signal, self._name, "periodization", self._level)

    def _matvec(self, x: Array) -> Array:
        bands = pywt.array_to_coeffs(x.reshape(self._grid), self._slices)
        return pywt.waverecn(bands, self._name, "periodization").ravel()

    def _rmatvec(self, y: Array) -> Array:
        return pywt.coeffs_to_array(self._decompose(y.reshape(self._grid)))[0].ravel()

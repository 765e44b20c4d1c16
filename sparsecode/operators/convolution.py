"""Circular convolution with one kernel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.operators.structured import Structured, in_precision_of
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, complex_if, double


def response_of(kernel: Array, shape: tuple[int, ...]) -> Array:
    """The whole spectrum of a centred kernel, on a grid of this shape."""
    padded = np.zeros(shape, kernel.dtype)
    padded[np.ix_(*(np.arange(n) - n // 2 for n in kernel.shape))] = kernel
    return scipy.fft.fftn(padded)


class Convolution(Structured):
    """Convolve an array with a kernel, as ``scipy.ndimage.convolve(x, kernel, mode="wrap")`` does.

    A photograph's borders do not wrap around. `sparsecode.deblur` allows for that, and so does
    ``Restriction(inside) @ Convolution(kernel, larger_shape)``.

    Parameters
    ----------
    kernel : array_like
        Real or complex, with as many axes as `shape`. Its centre is the entry ``n // 2`` of each.
    shape : sequence of int
        The shape of the array that it acts on.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> blur = sc.operators.Convolution([1, 2, 1], (3,))
    >>> (blur @ np.array([0.0, 1, 0])).round(9).tolist()
    [1.0, 2.0, 1.0]
    """

    _solves = True
    _kernel: Array | None = None  # Release b2dcf00 pickled only the response.

    def __init__(self, kernel: ArrayLike, shape: Sequence[int]) -> None:
        self._grid = checks.window(shape, "shape")
        values = checks.array(kernel, "kernel", ndim=[len(self._grid)], complex_ok=True)
        if any(np.greater(values.shape, self._grid)):
            raise ValueError(f"kernel of shape {values.shape} is larger than shape {self._grid}")
        self._kernel, self._response = values.copy(), response_of(double(values), self._grid)
        self.spectral_norm = float(np.abs(self._response).max())
        super().__init__(values.dtype, (math.prod(self._grid),) * 2)

    def _arguments(self) -> dict[str, Any]:
        kernel = self._kernel
        if kernel is None:
            whole = scipy.fft.fftshift(scipy.fft.ifftn(self._response))
            kernel = whole if self.dtype.kind == "c" else whole.real
        return {"kernel": kernel, "shape": self._grid}

    def _filtered(self, x: Array, gains: Array) -> Array:
        x = complex_if(checks.floats(x).reshape(self._grid), self.dtype)
        used = gains[..., : fft.spectrum_shape(x.shape, x.dtype)[-1]]
        return fft.multiplied(x, in_precision_of(used, x)).ravel()

    def _matvec(self, x: Array) -> Array:
        return self._filtered(x, self._response)

    def _rmatvec(self, y: Array) -> Array:
        return self._filtered(y, self._response.conj())

    def _solve_gram(self, y: Array, shift: float) -> Array:
        return self._filtered(y, 1 / (self._power() + shift))

    def _power(self) -> Array:
        return self._response.real**2 + self._response.imag**2

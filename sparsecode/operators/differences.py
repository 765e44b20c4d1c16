"""Forward differences that do not wrap around, along the last axes of an array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft

from sparsecode.core import checks
from sparsecode.operators.structured import Structured, in_precision_of
from sparsecode.runtime.fft import workers_for
from sparsecode.runtime.jit import Kernel, kernel
from sparsecode.runtime.numerics import Array, plain
from sparsecode.runtime.threads import parallel_map, split


@kernel
def _forward(lo: int, hi: int, sides: Array, x: Array, u: Array) -> None:
    """For rows lo … hi − 1 of x (R, W) and u (axes, R, W). `sides` are the axes before the last."""
    width = x.shape[1]
    for row in range(lo, hi):
        here, out, stride = x[row], u[len(sides), row], 1
        for j in range(width - 1):
            out[j] = here[j + 1] - here[j]
        out[width - 1] = 0
        for axis in range(len(sides) - 1, -1, -1):
            is_last = row // stride % sides[axis] == sides[axis] - 1
            beyond, out = x[row if is_last else row + stride], u[axis, row]
            for j in range(width):
                out[j] = beyond[j] - here[j]
            stride *= sides[axis]


@kernel
def _adjoint(lo: int, hi: int, sides: Array, x: Array, u: Array) -> None:
    width = x.shape[1]
    for row in range(lo, hi):
        out, across, stride = x[row], u[len(sides), row], 1
        out[0] = 0
        for j in range(width - 1):
            out[j + 1] = across[j]
        for j in range(width - 1):
            out[j] -= across[j]
        for axis in range(len(sides) - 1, -1, -1):
            at = row // stride % sides[axis]
            for j in range(width if at > 0 else 0):
                out[j] += u[axis, np.uintp(row - stride), j]
            for j in range(width if at < sides[axis] - 1 else 0):
                out[j] -= u[axis, np.uintp(row), j]
            stride *= sides[axis]


def _by_rows(function: Kernel, x: Array, u: Array) -> None:
    sides, rows = np.array(x.shape[-len(u) : -1], np.int64), x.reshape(-1, x.shape[-1])
    arrays, tasks = (rows, u.reshape(len(u), *rows.shape)), split(len(rows), 20 * x.shape[-1])
    parallel_map(lambda part: function(part.start, part.stop, sides, *arrays), tasks)


def differences(x: Array, ndim: int) -> Array:
    """Dx, of shape (ndim, *x.shape). It is zero at the last index along each axis."""
    u = np.empty((ndim, *x.shape), x.dtype)
    _by_rows(_forward, plain(x), u)
    return u


def differences_adjoint(u: Array) -> Array:
    x = np.empty(u.shape[1:], u.dtype)
    _by_rows(_adjoint, x, plain(u))
    return x


def curvatures(shape: Sequence[int], circular: bool = False) -> Array:
    """The eigenvalues of DᵀD: for the cosines of the DCT or, if D wraps, for those of the FFT."""
    along = (2 - 2 * np.cos((1 + circular) * np.pi * np.arange(n) / n) for n in shape)
    return np.asarray(sum(np.ix_(*along)))


def smoothed(target: Array, eigenvalues: Array) -> Array:
    """(DᵀD + shift · I)⁻¹ target, given the `curvatures` plus the shift. It skips any zero."""
    axes, workers = range(-eigenvalues.ndim, 0), workers_for(target)
    spectrum = scipy.fft.dctn(target, axes=axes, workers=workers)
    spectrum /= in_precision_of(np.where(eigenvalues > 0, eigenvalues, np.inf), spectrum)
    return scipy.fft.idctn(spectrum, axes=axes, workers=workers, overwrite_x=True)


class Gradient(Structured):
    """The forward differences of an array along each axis, as ``(len(shape), *shape)``, flattened.

    They do not wrap around: the difference at the last index of its axis is zero.

    Parameters
    ----------
    shape : sequence of int
        The shape of the array that it acts on.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> (sc.operators.Gradient((3,)) @ np.array([0.0, 1, 4])).tolist()
    [1.0, 3.0, 0.0]
    """

    _solves = True

    def __init__(self, shape: Sequence[int]) -> None:
        self._grid = checks.window(shape, "shape")
        self.spectral_norm = math.sqrt(sum(curvatures([n])[-1] for n in self._grid))
        size = math.prod(self._grid)
        super().__init__(np.float64, (len(self._grid) * size, size))

    def _arguments(self) -> dict[str, Any]:
        return {"shape": self._grid}

    def _matvec(self, x: Array) -> Array:
        return differences(checks.floats(x).reshape(self._grid), len(self._grid)).ravel()

    def _rmatvec(self, y: Array) -> Array:
        return differences_adjoint(checks.floats(y).reshape(-1, *self._grid)).ravel()

    def _solve_gram(self, y: Array, shift: float) -> Array:
        """By Woodbury's identity, which leaves a solve on the image."""
        x = smoothed(self._rmatvec(y).reshape(self._grid), curvatures(self._grid) + shift)
        return (y - self._matvec(x)) / shift

"""The half of an ADMM iteration that touches the coefficients.

Both forms keep v = z + u, from which z = prox(v) and u follow. Given the image r that the
Sherman–Morrison solve produced, they set x = z − u + Dᴴr and v ← αx + (1 − α)z + u.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.conv.stencil import Stencil
from sparsecode.core.arrays import Array
from sparsecode.core.jit import Kernel, kernel
from sparsecode.core.threads import parallel_map, split
from sparsecode.model.model import Model


class Sums(NamedTuple):
    """Squared norms after a step, and g(z)."""

    primal: float
    change: float
    x: float
    z: float
    u: float
    regulariser: float


class FusedSweep:
    """One pass over v and no other array of its size, for a separable term and real filters."""

    def __init__(self, model: Model, stencil: Stencil, v: Array, rho: float) -> None:
        self.regulariser, self.stencil, self.v, self.rho = model.regulariser, stencil, v, rho
        weights = model.regulariser.weight_rows
        plain = not model.regulariser.l2 and (weights == 1).all()
        self.weights = None if plain else weights.astype(v.dtype, copy=False)

    def codes(self) -> Array:
        return self.regulariser.prox(self.v, 1 / self.rho)

    def advance(self, r: Array, rho: float, rescale: float, alpha: float) -> tuple[Array, Sums]:
        lam, l2 = self.regulariser.lam, self.regulariser.l2
        old, new = self.regulariser.shrinkage(self.rho), self.regulariser.shrinkage(rho)
        numbers = np.array([*old[:2], *new, rescale, alpha], self.v.dtype)
        dz, (primal, change, xx, zz, uu, l1) = self.stencil.sweep(r, self.v, self.weights, numbers)
        self.rho = rho
        return dz, Sums(primal, change, xx, zz, uu, lam * l1 + 0.5 * l2 * zz)


@kernel
def _relax(v: Array, z: Array, c: Array, rescale: float, alpha: float) -> None:
    """Update v, and turn c = Dᴴr into x. All are flat and real."""
    for i in range(len(v)):
        u = rescale * (v[i] - z[i])
        move = c[i] - u
        v[i] = z[i] + u + alpha * move
        c[i] = z[i] + move


@kernel
def square_sums(v: Array, x: Array, z_old: Array, z: Array) -> Array:
    """The sums of (x − z)², (z − z_old)², x², z² and (v − z)². All are flat and real."""
    primal = change = xx = zz = uu = 0.0
    for i in range(len(v)):
        new = np.float64(z[i])
        primal += (x[i] - new) ** 2
        change += (z_old[i] - new) ** 2
        xx += np.float64(x[i]) ** 2
        zz += new**2
        uu += (v[i] - new) ** 2
    return np.array([primal, change, xx, zz, uu])


def on_reals(function: Kernel, arrays: tuple[Array, ...], *numbers: float) -> list[Array]:
    """Run an elementwise kernel over C-contiguous arrays, taking complex ones as pairs."""
    flat = [array.reshape(-1).view(array.real.dtype) for array in arrays]
    return parallel_map(
        lambda part: function(*(array[part] for array in flat), *numbers), split(len(flat[0]), 10)
    )


class PlainSweep:
    """The same step from whole-array operations, for any frame and any term."""

    def __init__(self, model: Model, v: Array, rho: float) -> None:
        self.regulariser, self.frame, self.v = model.regulariser, model.frame, v
        self.z = self.regulariser.prox(v, 1 / rho)

    def codes(self) -> Array:
        return self.z.copy()

    def advance(self, r: Array, rho: float, rescale: float, alpha: float) -> tuple[Array, Sums]:
        x = np.ascontiguousarray(self.frame.adjoint(r))
        on_reals(_relax, (self.v, self.z, x), rescale, alpha)
        z_old, self.z = self.z, self.regulariser.prox(self.v, 1 / rho)
        primal, change, xx, zz, uu = np.sum(on_reals(square_sums, (self.v, x, z_old, self.z)), 0)
        value = self.regulariser.value(self.z).sum()
        return self.frame.forward(self.z), Sums(primal, change, xx, zz, uu, value)

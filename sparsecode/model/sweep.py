"""The half of an ADMM iteration that touches the coefficients, and its plain form.

A sweep keeps v = z + u, from which z = prox(v) and u follow. Given the r that the linear solve
produced, it sets x = z − u + Dᴴr and v ← αx + (1 − α)z + u.
"""

from abc import ABC, abstractmethod

import numpy as np

from sparsecode.methods.admm_driver import Step
from sparsecode.model.model import Model
from sparsecode.model.sums import Sums, on_reals, square_sums
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, aligned_zeros


class Sweep(ABC):
    @abstractmethod
    def advance(self, r: Array, fitted: Array, step: Step) -> tuple[Array, Sums]:
        """Do the step, given r and fitted = DDᴴr, and return Dz."""

    @abstractmethod
    def codes(self) -> Array:
        """z, in an array that later steps leave alone."""

    def cheapest(self) -> "Sweep":
        """The sweep with which to go on."""
        return self


def first_v(model: Model, x: Array | None, r: Array) -> Array:
    v = aligned_zeros(model.code_shape, r.dtype)
    return v if x is None else np.add(x, model.operator.adjoint(r), out=v)


@kernel
def _relax(v: Array, z: Array, c: Array, rescale: float, alpha: float) -> None:
    """Update v, and turn c = Dᴴr into x. All are flat and real."""
    for i in range(len(v)):
        u = rescale * (v[i] - z[i])
        move = c[i] - u
        v[i] = z[i] + u + alpha * move
        c[i] = z[i] + move


class PlainSweep(Sweep):
    """The step from whole-array operations, for any operator and any regulariser."""

    def __init__(self, model: Model, x: Array | None, r: Array, rho: float) -> None:
        self.regulariser, self.operator = model.regulariser, model.operator
        self.v = first_v(model, x, r)
        self.z = self.regulariser.prox(self.v, 1 / rho)

    def codes(self) -> Array:
        return self.z.copy()

    def advance(self, r: Array, fitted: Array, step: Step) -> tuple[Array, Sums]:
        x = np.ascontiguousarray(self.operator.adjoint(r))
        on_reals(_relax, (self.v, self.z, x), step.rescale, step.alpha)
        z_old, self.z = self.z, self.regulariser.prox(self.v, 1 / step.rho)
        sums, value = square_sums(self.v, x, z_old, self.z), self.regulariser.value(self.z)
        return self.operator.forward(self.z), sums._replace(regulariser=value)

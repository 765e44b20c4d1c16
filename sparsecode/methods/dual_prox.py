"""The prox of g(Kx), by fast gradient steps on its dual. They need only g's own prox."""

import math

import numpy as np

from sparsecode.functions.convex import Convex
from sparsecode.methods.gradient import Momentum
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, inner, norm

# Inside a gradient method, the steps go on until one moves x by this share of the last outer step.
# With a larger share, the momentum piles up their errors.
_ERROR = 0.05
_STEPS = 50  # The most. It grows with the iterations, so that the errors vanish in the end.


def effort_after(n_iter: int, moved: float) -> tuple[float, int]:
    """The `error` and the `most` steps, after so many outer steps, the last of this length."""
    return _ERROR * moved, _STEPS + 4 * math.isqrt(n_iter)


class DualProx:
    """argmin step · g(Kx) + ½‖x − v‖², perhaps under x ≥ 0.

    Each call goes on from the last one's `dual` variable, which tends to a subgradient of g.
    """

    fewest_steps = 1
    value: float | None = None  # Of g at the last x, where that came for free.

    def __init__(self, g: Convex, K: LinearMap, dual: Array, nonneg: bool = False) -> None:
        self.g, self.K, self.nonneg = g, K, nonneg
        self.dual, self.pull = dual, K.adjoint(dual)

    def __call__(self, v: Array, step: float, error: float, most: int) -> Array:
        """It stops after `most` steps, or at one that moves x by less than about `error`."""
        momentum, factor = Momentum(), 0.0
        self._begin(v, step)
        for count in range(1, most + 1):
            moved, uphill = self._advance(v, step, factor)
            if count >= self.fewest_steps and moved <= error:
                break
            factor = momentum.next(uphill)
        return self._feasible(v - step * self.pull)

    def _feasible(self, x: Array) -> Array:
        return np.maximum(x, 0) if self.nonneg else x

    def _begin(self, v: Array, step: float) -> None:
        self.before = self.dual, self.pull

    def _advance(self, v: Array, step: float, factor: float) -> tuple[float, bool]:
        """One step from the extrapolated dual: how far it moves x, and whether it went uphill."""
        (dual, pull), size = self.before, self.K.norm or 1.0
        length, point = 1 / (step * size**2), self.dual + factor * (self.dual - dual)
        x = self._feasible(v - step * (self.pull + factor * (self.pull - pull)))
        self.kx = self.K.forward(x)
        self.z = self.g.prox(self.kx + point / length, 1 / length)
        missed = self.kx - self.z
        self.before, self.dual = (self.dual, self.pull), point + length * missed
        self.pull = self.K.adjoint(self.dual)
        return norm(missed) / size, inner(missed, self.dual - self.before[0]) < 0

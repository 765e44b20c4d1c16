"""The sum of the lengths of groups of coefficients, as total variation has it."""

import numpy as np

from sparsecode.functions.shrinkage import group_norms, shrink_groups
from sparsecode.functions.term import Ray, Term
from sparsecode.runtime.numerics import Array, ratios


class Lengths(Term):
    """λ Σ‖x along `axes`‖. The first axis counts the signals, and is not among them."""

    def __init__(self, lam: float, axes: tuple[int, ...]) -> None:
        self.lam, self.axes = lam, axes

    def _lengths(self, x: Array) -> Array:
        return group_norms(x, self.axes).reshape(len(x), -1)

    def values(self, x: Array) -> Array:
        return self.lam * self._lengths(x).sum(1, np.float64)

    def prox(self, v: Array, step: float) -> Array:
        return shrink_groups(v, self.lam * step, self.axes)

    def admit(self, theta: Array) -> Array:
        return theta * (self.lam / np.maximum(group_norms(theta, self.axes), self.lam))

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(limit=ratios(self.lam, self._lengths(y).max(1).astype(float)))]

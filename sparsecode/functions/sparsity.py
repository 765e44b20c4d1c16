"""The regularisers that the keywords of the ready-made problems build."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sparsecode.core.arrays import Array, double, ratios, row_dots
from sparsecode.functions import shrinkage as kernels
from sparsecode.functions.term import Ray, Term


class Shrinkage(NamedTuple):
    """What the kernels know: an ℓ1 norm, or a bound `radius` on it, plus (l2 / 2)‖x‖²."""

    l1: "WeightedL1"
    l2: float = 0.0
    radius: Array | None = None


@dataclass(frozen=True)
class WeightedL1(Term):
    """λ Σ w|x|, for x ≥ 0 if `one_sided`. The weights are laid out by `View.spread`."""

    weights: Array
    lam: float = 1.0
    one_sided: bool = False

    @cached_property
    def rows(self) -> Array:
        """The weights as the kernels want them."""
        return np.array(self.weights, np.float64, order="C").reshape(-1, self.weights.shape[-1])

    @cached_property
    def uniform(self) -> bool:
        """Whether all coefficients have the same, positive threshold."""
        return self.free is None and bool((self.weights == self.weights.flat[0]).all())

    @cached_property
    def free(self) -> Array | None:
        """Where a coefficient is unpenalised, if anywhere."""
        free = self.lam * self.weights == 0
        return free if free.any() else None

    @property
    def shrinkage(self) -> Shrinkage:
        return Shrinkage(self)

    @property
    def nonneg(self) -> bool:
        return self.one_sided

    @property
    def leaves_free(self) -> bool:
        return self.free is not None

    def take(self, signals: slice | Array) -> Self:
        return self if len(self.weights) == 1 else replace(self, weights=self.weights[signals])

    def values(self, x: Array) -> Array:
        return self.lam * kernels.weighted_l1(x, self.rows).reshape(len(x), -1).sum(1)

    def prox(self, v: Array, step: float) -> Array:
        return kernels.shrink(v, self.rows, step * self.lam, self.one_sided)

    def pull(self, c: Array) -> Array:
        """How hard the correlations c pull each coefficient away from zero."""
        return np.maximum(c, 0) if self.one_sided else np.abs(c)

    def dual_norms(self, c: Array) -> Array:
        return ratios(self.pull(c), self.lam * self.weights).reshape(len(c), -1).max(1)

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(limit=ratios(1.0, self.dual_norms(y)))]

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float:
        return self.lam * float(self.weights.mean()) / (2 * size)

    def subgradient(self, e: Array) -> Array:
        return self.lam * self.weights * np.sign(e)

    def admit(self, theta: Array) -> Array:
        return np.sign(theta) * np.minimum(np.abs(theta), self.lam * self.weights)


@dataclass(frozen=True)
class L1Bound(Term):
    """The constraint Σ w|x| ≤ radius on each signal."""

    l1: WeightedL1
    radius: Array

    @property
    def shrinkage(self) -> Shrinkage:
        return Shrinkage(self.l1, radius=self.radius)

    @property
    def nonneg(self) -> bool:
        return self.l1.nonneg

    @property
    def leaves_free(self) -> bool:
        return self.l1.leaves_free

    def take(self, signals: slice | Array) -> Self:
        return replace(self, l1=self.l1.take(signals), radius=self.radius[signals])

    def values(self, x: Array) -> Array:
        return np.zeros(len(x))

    def violations(self, x: Array) -> Array:
        allowed = self.radius * (1 + 4 * np.finfo(x.dtype).eps)
        return ratios(np.maximum(self.l1.values(x) - allowed, 0), self.radius)

    def prox(self, v: Array, step: float) -> Array:
        rows = (np.maximum(v, 0) if self.nonneg else v).reshape(len(v), -1)
        weights = np.broadcast_to(self.l1.weights, v.shape).reshape(rows.shape)
        return kernels.project_l1(rows, weights, self.radius).reshape(v.shape)

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(linear=ratios(self.radius, ratios(1.0, self.l1.dual_norms(y))))]


@dataclass(frozen=True)
class JointSparsity(Term):
    """An ℓ1 norm, plus `weight` times the ℓ2 norm of each coefficient over the signals."""

    l1: WeightedL1
    weight: float

    @property
    def nonneg(self) -> bool:
        return self.l1.nonneg

    def values(self, x: Array) -> Array:
        return self.l1.values(x) + self.weight * kernels.group_norms(double(x), 0).sum() / len(x)

    def prox(self, v: Array, step: float) -> Array:
        return kernels.shrink_groups(self.l1.prox(v, step), step * self.weight, 0)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float:
        return self.l1.stiffness(size, shape) + self.weight / math.sqrt(shape[0]) / (2 * size)

    def rays(self, y: Array) -> list[Ray]:
        """The dual norm is the least γ at which no ‖(pull − γλw)₊‖ exceeds γ · weight.

        That excess is convex and falls in γ, so Newton's method rises to the largest root.
        Whatever excess remains, raising γ by excess / weight removes it.
        """
        pull = self.l1.pull(y).reshape(len(y), -1)
        thresholds = np.broadcast_to(self.l1.lam * self.l1.weights, y.shape).reshape(pull.shape)
        gamma, excess = 0.0, np.zeros(1)
        for _ in range(40):
            over = np.maximum(pull - gamma * thresholds, 0)
            lengths = kernels.group_norms(over, 0)[0]
            excess = lengths - gamma * self.weight
            outside = excess > 1e-14 * gamma * self.weight
            if not outside.any():
                break
            slope = self.weight + ratios((over * thresholds).sum(0), lengths)
            gamma += (excess / slope).max()
            pull, thresholds = pull[:, outside], thresholds[:, outside]
        return [Ray(limit=ratios(1.0, gamma + max(excess.max(), 0) / self.weight))]


@dataclass(frozen=True)
class Ridge(Term):
    """Any regulariser, plus (l2 / 2)‖x‖²."""

    inner: Term
    l2: float

    @property
    def shrinkage(self) -> Shrinkage | None:
        return self.inner.shrinkage and self.inner.shrinkage._replace(l2=self.l2)

    @property
    def nonneg(self) -> bool:
        return self.inner.nonneg

    @property
    def leaves_free(self) -> bool:
        return self.inner.leaves_free

    def take(self, signals: slice | Array) -> Self:
        return replace(self, inner=self.inner.take(signals))

    def values(self, x: Array) -> Array:
        return self.inner.values(x) + 0.5 * self.l2 * row_dots(double(x), double(x))

    def violations(self, x: Array) -> Array:
        return self.inner.violations(x)

    def prox(self, v: Array, step: float) -> Array:
        gain = 1 / (1 + step * self.l2)
        return self.inner.prox(gain * v, gain * step)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float | None:
        inner = self.inner.stiffness(size, shape)
        return None if inner is None else inner + self.l2

    def rays(self, y: Array) -> list[Ray]:
        """The exact conjugate; and the inner term's, which does better while l2 is tiny."""

        def conjugate(t: float) -> Array:
            maximiser = self.inner.prox(t / self.l2 * y, 1 / self.l2)
            return t * row_dots(y, maximiser) - self.values(maximiser)

        return [*self.inner.rays(y), Ray(rest=conjugate)]

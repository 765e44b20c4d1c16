"""The regularisers that the keywords of the ready-made problems build."""

import math

import numpy as np

from sparsecode.functions import shrinkage as kernels
from sparsecode.functions.term import Blocks, Ray, Shrinkage, Term, WeightedL1
from sparsecode.runtime.numerics import Array, double, epsilon, plain, ratios, row_dots


class L1Bound(Term):
    """The constraint Σ w|x| ≤ radius on each signal."""

    def __init__(self, l1: WeightedL1, radius: Array) -> None:
        self.l1, self.radius, self.shrinkage = l1, radius, Shrinkage(l1, radius=radius)
        self.nonneg, self.leaves_free = l1.nonneg, l1.leaves_free

    def take(self, signals: slice | Array) -> Term:
        return L1Bound(self.l1.take(signals), self.radius[signals])

    def rescaled(self, factors: Array) -> Term:
        return L1Bound(self.l1.rescaled(factors), self.radius)

    def free_part(self, c: Array) -> Array:
        return self.l1.free_part(c)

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


class JointSparsity(Term):
    """An ℓ1 norm, plus `weight` times the ℓ2 norm of each coefficient over the signals.

    The weight is a number, or one for each atom.
    """

    def __init__(self, l1: WeightedL1, weight: Array | float) -> None:
        self.l1, self.weight, self.nonneg = l1, weight, l1.nonneg

    @property
    def blocks(self) -> Blocks:
        return Blocks(self.l1, cuts=self.weight, joint=True)

    def values(self, x: Array) -> Array:
        return self.l1.values(x) + np.sum(self.weight * kernels.group_norms(double(x), 0)) / len(x)

    def rescaled(self, factors: Array) -> Term:
        return JointSparsity(self.l1.rescaled(factors), self.weight * factors)

    def prox(self, v: Array, step: float) -> Array:
        return kernels.shrink_groups(self.l1.prox(v, step), step * self.weight, 0)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float:
        joint = float(np.median(self.weight)) / math.sqrt(shape[0])
        return self.l1.stiffness(size, shape) + joint / (2 * size)

    def rays(self, y: Array) -> list[Ray]:
        """The dual norm is the least γ that no ‖(pull − γλw)₊‖ / weight exceeds.

        That excess is convex and falls in γ, so Newton's method rises to the largest root.
        Whatever excess remains, raising γ by that much removes it.
        """
        pull = self.l1.pull(y).reshape(len(y), -1)
        weight, excess = np.broadcast_to(self.weight, y.shape[1:]).ravel(), np.zeros(1)
        # The triangle inequality gives a start, and rules most atoms out.
        lengths = np.sqrt(np.einsum("km,km->m", pull, pull))
        gamma = float(np.max(lengths / (weight + self.l1.lam * self.l1.greatest * len(y) ** 0.5)))
        rivals = np.flatnonzero(lengths >= gamma * weight * (1 - 10 * epsilon(lengths.dtype)))
        thresholds = (
            self.l1.lam * np.broadcast_to(self.l1.weights, y.shape).reshape(pull.shape)[:, rivals]
        )
        pull, weight = pull[:, rivals], weight[rivals]
        for _ in range(40):
            over = np.maximum(pull - gamma * thresholds, 0)
            lengths = kernels.group_norms(over, 0)[0]
            excess = lengths / weight - gamma
            outside = excess > 1e-14 * gamma
            if not outside.any():
                break
            slope = 1 + ratios((over * thresholds).sum(0), lengths) / weight
            gamma += (excess / slope).max()
            pull, thresholds, weight = pull[:, outside], thresholds[:, outside], weight[outside]
        return [Ray(limit=ratios(1.0, gamma + max(excess.max(), 0)))]


class Ridge(Term):
    """Any regulariser, plus (l2 / 2)‖x‖²."""

    def __init__(self, inner: Term, l2: float) -> None:
        self.inner, self.l2, self.strong_convexity = inner, l2, l2
        self.nonneg, self.leaves_free = inner.nonneg, inner.leaves_free
        self.shrinkage = inner.shrinkage and inner.shrinkage._replace(l2=l2)

    @property
    def blocks(self) -> Blocks | None:
        inner = self.inner.blocks
        return inner and inner._replace(l2=self.l2)

    def take(self, signals: slice | Array) -> Term:
        return Ridge(self.inner.take(signals), self.l2)

    def rescaled(self, factors: Array) -> Term | None:
        if not isinstance(self.inner, WeightedL1 | JointSparsity):
            return None
        return _UnevenRidge(self.inner.rescaled(factors), self.l2 * factors**2)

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


class _UnevenRidge(Term):
    """A norm that treats each atom on its own, plus ½ Σ ridges · |x|² over the atoms."""

    def __init__(self, norm: Term, ridges: Array) -> None:
        self.norm, self.ridges, self.nonneg = norm, ridges, norm.nonneg

    def values(self, x: Array) -> Array:
        return self.norm.values(x) + 0.5 * row_dots(self.ridges * x, double(x))

    def prox(self, v: Array, step: float) -> Array:
        return (self.norm.prox(v, step) / (1 + step * self.ridges)).astype(v.dtype)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float:
        return (self.norm.stiffness(size, shape) or 0.0) + float(np.median(self.ridges))

    def rays(self, y: Array) -> list[Ray]:
        def conjugate(t: float) -> Array:
            excess = self.norm.prox(t * y, 1.0)
            return 0.5 * row_dots(excess / self.ridges, excess)

        return [*self.norm.rays(y), Ray(rest=conjugate)]


class RealOnly(Term):
    """Any regulariser, for complex codes that must be real."""

    def __init__(self, inner: Term) -> None:
        self.inner, self.leaves_free = inner, inner.leaves_free

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.inner.evaluate(plain(x.real))

    def values(self, x: Array) -> Array:
        return self.inner.values(plain(x.real))

    def violations(self, x: Array) -> Array:
        return self.inner.violations(plain(x.real))

    def prox(self, v: Array, step: float) -> Array:
        return self.inner.prox(plain(v.real), step).astype(v.dtype)

    def free_part(self, c: Array) -> Array:
        return self.inner.free_part(plain(c.real)).astype(c.dtype)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float | None:
        return self.inner.stiffness(size, shape)

    def rays(self, y: Array) -> list[Ray]:
        return self.inner.rays(plain(y.real))

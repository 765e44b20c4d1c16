"""Losses of a residual e that are built on `Squares`: a bound on it, and a censored one."""

from functools import cached_property

import numpy as np

from sparsecode.functions.shrinkage import solve_secular
from sparsecode.functions.term import Ray, Squares, Term
from sparsecode.runtime.numerics import Array, double, epsilon, ratios

_LEAST_SIGMA = 1e-4  # Of the signal's spread. A miss is measured against no smaller a bound.
# So many epsilons of the signal come from rounding x, and are no miss; but never this share of σ.
_ROUNDINGS, _MOST_FORGIVEN = 8, 1e-3


class ResidualBound(Term):
    """The constraint ‖√W e‖ ≤ σ on each signal. The signals give the scale where σ is zero."""

    squares: Squares
    sigma: Array

    def __init__(self, squares: Squares, sigma: Array, signal: Array) -> None:
        self.squares, self.sigma, self.signal = squares, sigma, signal

    def take(self, signals: slice | Array) -> Term:
        return ResidualBound(self.squares.take(signals), self.sigma[signals], self.signal[signals])

    def subgradient(self, e: Array) -> Array:
        return self.squares.subgradient(e)

    def admit(self, theta: Array) -> Array:
        return self.squares.admit(theta)

    def values(self, x: Array) -> Array:
        return np.zeros(len(x))

    def violations(self, x: Array) -> Array:
        scale, forgiven = self._yardsticks
        return ratios(np.maximum(self.squares.lengths(x) - self.sigma - forgiven, 0), scale)

    @cached_property
    def _yardsticks(self) -> tuple[Array, Array]:
        """What a miss is relative to, and how much of it is rounding. An offset widens neither."""
        signal, weights = double(self.signal), self.squares.weights
        total = signal.shape[1] if weights is None else weights.sum(1, keepdims=True, dtype=float)
        mean = ratios(self.squares.subgradient(signal).sum(1, keepdims=True), total)
        size, spread = self.squares.lengths(signal), self.squares.lengths(signal - mean)
        rounding = _ROUNDINGS * epsilon(self.signal.dtype) * size
        spread = np.where(spread > rounding, spread, size)  # A constant is all that there is.
        scale = np.where(self.sigma > 0, np.maximum(self.sigma, _LEAST_SIGMA * spread), spread)
        return scale, np.minimum(rounding, _MOST_FORGIVEN * scale)

    def prox(self, v: Array, step: float) -> Array:
        weights = self.squares.weights
        if weights is None or not np.any(weights * (1 - weights)):
            kept = ratios(self.sigma, self.squares.lengths(v)).clip(max=1)[:, None].astype(v.dtype)
            return kept * v if weights is None else np.where(weights > 0, kept * v, v)
        t = solve_secular(weights * np.abs(double(v)) ** 2, weights, self.sigma)
        return (v / (1 + ratios(weights, ratios(1.0, t)[:, None]))).astype(v.dtype)

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(linear=self.sigma * self.squares.dual_lengths(y))]


class Censored(Term):
    """Squares, where a `saturated` sample is only a lower bound: a larger fit costs nothing."""

    smooth = True

    def __init__(self, squares: Squares, saturated: Array) -> None:
        self.inner, self.saturated = squares, saturated
        self.lipschitz = self.curvature = squares.lipschitz

    def _counted(self, e: Array) -> Array:
        return np.where(self.saturated & (e < 0), 0, e)

    def values(self, x: Array) -> Array:
        return self.inner.values(self._counted(x))

    def subgradient(self, e: Array) -> Array:
        return self.inner.subgradient(self._counted(e))

    def prox(self, v: Array, step: float) -> Array:
        return np.where(self.saturated & (v < 0), v, self.inner.prox(v, step))

    def admit(self, theta: Array) -> Array:
        return self._counted(self.inner.admit(theta))

    def rays(self, y: Array) -> list[Ray]:
        is_admitted = np.array_equal(self._counted(y), y)
        return self.inner.rays(y) if is_admitted else [Ray(limit=0.0)]

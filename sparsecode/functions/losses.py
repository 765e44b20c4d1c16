"""The data term h(s − Dx), on signals of shape (signals, samples).

The signal s is zero where its weight W is. Each term's dual objective, along a ray tθ, is
t · linear − t² · quadratic / 2 up to t = limit; `dual_ray` returns the three for each signal.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sparsecode.core.arrays import Array, double, ratios, row_dots
from sparsecode.functions.shrinkage import solve_secular


@dataclass(frozen=True)
class Squares:
    """h(e) = ½ Σ W|e|², and what the other terms have in common with it."""

    signal: Array
    weights: Array | None = None

    def take(self, signals: slice | Array) -> Self:
        weights = None if self.weights is None else self.weights[signals]
        return replace(self, signal=self.signal[signals], weights=weights)

    def weigh(self, e: Array) -> Array:
        return e if self.weights is None else self.weights * e

    def lengths(self, e: Array) -> Array:
        """‖√W e‖ for each signal."""
        return np.sqrt(row_dots(e, self.weigh(e)))

    def dual_lengths(self, theta: Array) -> Array:
        """‖θ / √W‖ for each signal."""
        scaled = theta if self.weights is None else ratios(theta, self.weights)
        return np.sqrt(row_dots(theta, scaled))

    def admit(self, theta: Array) -> Array:
        """The nearest θ at which the dual objective is finite."""
        return theta if self.weights is None else np.where(self.weights > 0, theta, 0)

    def descent(self, e: Array) -> Array:
        """The direction of the dual point that belongs to the residual e."""
        return self.weigh(e)

    def value(self, e: Array) -> Array:
        return 0.5 * row_dots(e, self.weigh(e))

    def violation(self, e: Array) -> Array:
        return np.zeros(len(e))

    def prox(self, e: Array, step: float) -> Array:
        return e / (1 + step * (1 if self.weights is None else self.weights))

    def dual_ray(self, theta: Array) -> tuple[Array, Array | float, Array | float]:
        return row_dots(theta, self.signal), self.dual_lengths(theta) ** 2, np.inf


@dataclass(frozen=True, kw_only=True)
class Ball(Squares):
    """The constraint ‖√W e‖ ≤ σ on each signal."""

    sigma: Array

    def take(self, signals: slice | Array) -> Self:
        return replace(super().take(signals), sigma=self.sigma[signals])

    def value(self, e: Array) -> Array:
        return np.zeros(len(e))

    def violation(self, e: Array) -> Array:
        """The excess over σ, relative to σ; for σ = 0, relative to the signal."""
        size = self.lengths(double(self.signal))
        rounding = 8 * np.finfo(self.signal.dtype).eps * size
        excess = np.maximum(self.lengths(e) - self.sigma - rounding, 0)
        return ratios(excess, np.where(self.sigma > 0, np.maximum(self.sigma, 1e-4 * size), size))

    def prox(self, e: Array, step: float) -> Array:
        weights = self.weights
        if weights is None or not np.any(weights * (1 - weights)):
            shrunk = np.minimum(ratios(self.sigma, self.lengths(e)), 1)[:, None].astype(e.dtype)
            return shrunk * e if weights is None else np.where(weights > 0, shrunk * e, e)
        t = solve_secular(weights * np.abs(double(e)) ** 2, weights, self.sigma)
        return (e / (1 + ratios(weights, ratios(1.0, t)[:, None]))).astype(e.dtype)

    def dual_ray(self, theta: Array) -> tuple[Array, Array | float, Array | float]:
        return row_dots(theta, self.signal) - self.sigma * self.dual_lengths(theta), 0.0, np.inf


@dataclass(frozen=True)
class Absolute(Squares):
    """h(e) = Σ W|e|, for real signals."""

    @property
    def _limits(self) -> Array | float:
        return 1.0 if self.weights is None else self.weights

    def admit(self, theta: Array) -> Array:
        return np.clip(theta, -self._limits, self._limits)

    def descent(self, e: Array) -> Array:
        return self.weigh(np.sign(e))

    def value(self, e: Array) -> Array:
        return self.weigh(np.abs(e)).sum(1)

    def prox(self, e: Array, step: float) -> Array:
        return e - np.clip(e, -step * self._limits, step * self._limits)

    def dual_ray(self, theta: Array) -> tuple[Array, Array | float, Array | float]:
        used = ratios(np.abs(theta), self._limits).max(1)
        return row_dots(theta, self.signal), 0.0, ratios(1.0, used)

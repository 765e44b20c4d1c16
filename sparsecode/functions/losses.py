"""Losses of a residual e that are built on `Squares`: a bound on it, and a censored one."""

from functools import cached_property

import numpy as np

from sparsecode.functions.shrinkage import solve_secular
from sparsecode.functions.term import Ray, Squares, Term
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, double, epsilon, plain, ratios

_LEAST_SIGMA = 1e-4  # Of the signal's spread. A miss is measured against no smaller a bound.
# So many epsilons of the signal come from rounding x, and are no miss; but never this share of σ.
_ROUNDINGS, _MOST_FORGIVEN = 8, 1e-3


@kernel
def _yardsticks(signals: Array, weights: Array, sigma: Array, eps: float) -> Array:
    """What a miss is relative to, and σ with its rounding. An offset widens neither."""
    out = np.empty((2, len(signals)))
    for b in range(len(signals)):
        signal, own = signals[b], weights[b % len(weights)]
        total, count, size, spread = 0 * signal[0], 0.0, 0.0, 0.0
        for n in range(len(signal)):
            total, count = total + own[n] * signal[n], count + own[n]
        mean = total / count if count else total
        for n in range(len(signal)):
            size += own[n] * abs(signal[n]) ** 2
            spread += own[n] * abs(signal[n] - mean) ** 2
        size, spread = np.sqrt(size), np.sqrt(spread)
        rounding = _ROUNDINGS * eps * size
        spread = spread if spread > rounding else size  # A constant is all that there is.
        scale = max(sigma[b], _LEAST_SIGMA * spread) if sigma[b] > 0 else spread
        out[0, b], out[1, b] = scale, sigma[b] + min(rounding, _MOST_FORGIVEN * scale)
    return out


@kernel
def _misses(lengths: Array, yardsticks: Array) -> Array:
    """By what share of its scale each length exceeds what is allowed."""
    out = np.empty(len(lengths))
    for b in range(len(lengths)):
        excess = lengths[b] - yardsticks[1, b]
        out[b] = 0.0 if excess <= 0 else excess / yardsticks[0, b]
    return out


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
        return _misses(plain(self.squares.lengths(x), float), self._yardsticks)

    @cached_property
    def _yardsticks(self) -> Array:
        signal, weights = plain(double(self.signal)), self.squares.weights
        weights = np.ones((1, signal.shape[1])) if weights is None else plain(weights, float)
        return _yardsticks(signal, weights, plain(self.sigma, float), epsilon(self.signal.dtype))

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

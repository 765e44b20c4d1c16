"""Noise whose variance is a quadratic in the brightness, and the units in which it is even."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsecode.runtime.numerics import Array

# The table's distances from each end of the range, in units of the range. Its steps are 4% apart,
# which leaves the slope right to 2%.
_DISTANCES = np.geomspace(1e-9, 1e9, 1000)
_FAINTEST = 1e-24  # Of the variance at the other end. Less is rounding.
_LOWEST = 0.25  # Outside its range, a curve stays above this share of its variance at either end.


@dataclass(frozen=True)
class Curve:
    """variance = constant + slope · u + bend · u², where u = mean - low.

    It was measured for means from `low` to `high`, and is positive there.
    """

    low: float
    high: float
    constant: float
    slope: float
    bend: float

    def as_tuple(self) -> tuple[float, ...]:
        return self.low, self.high, self.constant, self.slope, self.bend

    def scaled(self, factor: float) -> "Curve":
        return Curve(self.low, self.high, *(factor * each for each in self.as_tuple()[2:]))

    def variance(self, means: Array) -> Array:
        rise = means - self.low
        return self.constant + rise * (self.slope + rise * self.bend)

    def derivative(self, means: Array) -> Array:
        return self.slope + 2 * self.bend * (means - self.low)

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Values, their transform, and the means whose transform has that expectation.

        The transform is the integral of 1/σ. Both corrections are the next term of its Taylor
        series, for a gamma variable.
        """
        ends, span = np.array([self.low, self.high]), self.high - self.low
        values = np.unique(ends[:, None, None] + span * np.outer([-1, 1], _DISTANCES))
        # Past its turning point, a parabola would make the noise grow again. Far above its range,
        # it would take bright stars for noise.
        turn = self.low - self.slope / self.bend / 2 if self.bend > 0 else np.nan
        last = min(self.high + span, turn if turn >= self.high else np.inf)
        seen = values.clip(turn if turn <= self.low else None, last)
        least = max(_LOWEST * self.variance(ends).min(), _FAINTEST * self.variance(ends).max())
        variances = np.maximum(self.variance(seen), least)
        slopes = np.where((variances > least) & (values == seen), self.derivative(seen), 0)
        steepness = (variances + slopes**2 / 8) ** -0.5
        steps = np.diff(values) * (steepness[1:] + steepness[:-1]) / 2
        first = np.searchsorted(values, self.low)  # Summing from the far end would lose digits.
        even = np.r_[-steps[:first][::-1].cumsum()[::-1], 0, steps[first:].cumsum()]
        return values, even, values + slopes / 4

    def stabilise(self, values: Array) -> Array:
        return _extended(values, *self._table[:2])

    def restore(self, stabilised: Array) -> Array:
        return _extended(stabilised, *self._table[1:])

    def light(self, values: Array) -> Array:
        """In proportion to which a region's lost flux is shared out."""
        return np.sqrt(self.variance(values.clip(self.low, self.high)))


def _extended(at: Array, knots: Array, values: Array) -> Array:
    """Linear interpolation, which goes on at the last slopes."""
    within = at.clip(knots[0], knots[-1])
    slopes = np.diff(values)[[0, -1]] / np.diff(knots)[[0, -1]]
    return np.interp(within, knots, values) + (at - within) * np.where(at < within, *slopes)

"""Noise whose variance is gain · mean + offset: finding that line, and evening the noise out."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.noise.blocks import Blocks

_BINS = 16  # Of brightness, with equally many blocks in each.
_LEAST_IN_BIN = 20
_LEAST_ON_LINE = 5  # Bins. Any two are, and a few more may be by chance.
_FLAT_SHARE = 0.1  # More than for one level, as each bin has few blocks.
_NEAR = 0.2  # A bin lies on a line if the logarithm of its variance is this close.
_SHADING = 0.35  # Frequencies below this are strong on flat ground too.
_TEXTURED = 1.8  # Times the power of the upper frequencies, in those just below them.
_FAR_BELOW = 0.5
_ANSCOMBE = 3 / 8


class Line(NamedTuple):
    """variance = gain · mean + offset, for one channel, with a positive gain."""

    gain: float
    offset: float

    def photons(self, values: Array) -> Array:
        """The values in units in which the variance equals the mean."""
        return (values + self.offset / self.gain) / self.gain

    def stabilise(self, values: Array) -> Array:
        """The generalised Anscombe transform, after which the noise has variance 1."""
        return 2 * np.sqrt(np.maximum(self.photons(values) + _ANSCOMBE, 0))

    def restore(self, stabilised: Array) -> Array:
        """The mean whose transform has this expectation (Mäkitalo and Foi, 2013)."""
        d, root = np.maximum(stabilised, 2 * _ANSCOMBE**0.5), 1.5**0.5
        photons = d**2 / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d
        return photons * self.gain - self.offset / self.gain


def _levels(blocks: Blocks, band: Array) -> tuple[Array, Array]:
    """The mean and the variance of the flat blocks in each bin of brightness."""
    count = max(min(_BINS, len(blocks) // _LEAST_IN_BIN), 1)
    bins = np.array_split(np.argsort(blocks.means[:, 0], kind="stable"), count)
    if band[-1]:  # The noise is white, so a bin whose spectrum is not has no flat ground.
        flat = [blocks[members].smoothest(_FLAT_SHARE) for members in bins]
        middle = (blocks.frequencies >= _SHADING) & ~band
        flat = [each for each in flat if each.level(middle) <= _TEXTURED * each.level(band)]
    else:
        flat = [blocks[members].flattest() for members in bins]
    means = np.array([each.means.mean() for each in flat])
    variances = np.array([each.level(band) for each in flat])
    return means[variances > 0], variances[variances > 0]


def _misfits(predicted: Array, variances: Array) -> Array:
    return np.abs(np.log(np.maximum(predicted / variances, 1e-9)))


def _fit(means: Array, variances: Array, least_rise: float) -> Line | None:
    """Texture lifts some bins off the line, so it is first drawn through the best pair of them."""
    if len(means) < _LEAST_ON_LINE or np.ptp(means) == 0:
        return None
    x, y = (means - means[0]) / np.ptp(means), variances / variances.max()
    candidates = [
        y[i] + (y[j] - y[i]) * (x - x[i]) / (x[j] - x[i])
        for i, j in combinations(range(len(x)), 2)
        if x[j] > x[i]
    ]
    best = min(candidates, key=lambda line: np.minimum(_misfits(line, y), _NEAR).sum())
    near = _misfits(best, y) < _NEAR
    slope, intercept = np.polyfit(x[near], y[near], 1, w=1 / y[near])
    low, high = intercept + slope * x[near][[0, -1]]
    if near.sum() < max(len(near) / 2, _LEAST_ON_LINE) or not high > least_rise * low > 0:
        return None
    if np.any(y < _FAR_BELOW * (intercept + slope * x)):  # Texture cannot lower a bin.
        return None
    gain = slope * variances.max() / np.ptp(means)
    return Line(float(gain), float(intercept * variances.max() - gain * means[0]))


def photon_line(blocks: Blocks, band: Array, quantum: float, least_rise: float) -> Line | None:
    """The line of one channel, if the variance in `band` rises along it by this factor.

    A value of zero is clipped, and hides noise, unless the data are plain counts: whole multiples
    of a `quantum` that is also the gain.
    """
    counted, unclipped = blocks.live(keep_floor=True), blocks.live()
    means, variances = _levels(counted, band)
    rises = len(means) >= _LEAST_ON_LINE and means[-1] > least_rise * means[0]
    if rises and np.median(_misfits(quantum * means, variances)) < _NEAR / 2:
        return Line(quantum, 0.0)
    line = _fit(means, variances, least_rise)
    if len(unclipped) == len(counted) or (line and abs(line.gain - quantum) < _NEAR * quantum):
        return line
    return _fit(*_levels(unclipped, band), least_rise)

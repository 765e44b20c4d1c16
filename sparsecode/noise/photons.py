"""Noise whose variance is gain · mean + offset: finding that line, and evening the noise out."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.runtime.numerics import Array, ratios

_BINS = 20
_LEAST_IN_BIN = 20
_LEAST_ON_LINE = 5  # Bins. Any two are, and a few more may be by chance.
_FLAT_SHARE = 0.1  # More than for one level, as each bin has few blocks.
_NEAR = 0.2  # A bin lies on a line if the logarithm of its variance is this close.
_SHADING = 0.35  # Frequencies below this are strong on flat ground too.
_TEXTURED = 1.8  # Times the power of the upper frequencies, in those just below them.
_LEVEL = 1.15  # Times the power of the top quarter, in the quarter below it.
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


def _bins(blocks: Blocks) -> list[Blocks]:
    """By brightness. Half of a bin's width is in rank, so that a few bright cells get theirs."""
    means = blocks.means[:, 0]
    order = np.argsort(means, kind="stable")
    low, high = means[order[0]], means[order[max(len(order) - _LEAST_IN_BIN, 0)]]
    position = np.linspace(0, 1, len(order)) + ratios(means[order] - low, high - low).clip(0, 1)
    edges = [0]
    for edge in np.searchsorted(position, np.linspace(0, 2, _BINS + 1)[1:-1]):
        if edges[-1] + _LEAST_IN_BIN <= edge <= len(order) - _LEAST_IN_BIN:
            edges.append(edge)
    return [blocks[members] for members in np.split(order, edges[1:])]


def _is_white(blocks: Blocks) -> bool:
    """Whether the upper frequencies hold only noise: they are level, or so are those below them."""
    frequencies, upper = blocks.frequencies, blocks.upper_half
    top, middle = frequencies >= blocks.top_edge, (frequencies >= _SHADING) & ~upper
    level_top = blocks.level(upper & ~top) <= _LEVEL * blocks.level(top)
    return level_top or blocks.level(middle) <= _TEXTURED * blocks.level(upper)


def _levels(blocks: Blocks, band: Array | None) -> tuple[Array, Array]:
    """The mean and the variance of the flat blocks in each bin of brightness that has some."""
    if band is None:
        band, flat = blocks.upper_half, [each.smoothest(_FLAT_SHARE) for each in _bins(blocks)]
        flat = [each for each in flat if _is_white(each)]
    else:
        flat = [each.flattest() for each in _bins(blocks)]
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

    def cost(line: Array) -> tuple[int, float]:
        return int(np.sum(y < _FAR_BELOW * line)), np.minimum(_misfits(line, y), _NEAR).sum()

    best = min(candidates, key=cost)
    near = _misfits(best, y) < _NEAR
    if near.sum() < max(len(near) / 2, _LEAST_ON_LINE):
        return None
    slope, intercept = np.polyfit(x[near], y[near], 1, w=1 / y[near])
    low, high = intercept + slope * x[near][[0, -1]]
    if not high > least_rise * low > 0:
        return None
    if np.any(y < _FAR_BELOW * (intercept + slope * x)):  # Texture cannot lower a bin.
        return None
    gain = slope * variances.max() / np.ptp(means)
    return Line(float(gain), float(intercept * variances.max() - gain * means[0]))


def are_dim_counts(blocks: Blocks, quantum: float) -> bool:
    """Whether one channel holds single photons on zero. A block's variance is then its mean."""
    lit = blocks[blocks.at_floor[:, 0] & (blocks.power() > 0) & (blocks.means[:, 0] > 0)]
    if len(lit) < max(_LEAST_IN_BIN, np.sum(blocks.power() > 0) / 2):
        return False
    misfits = _misfits(quantum * lit.means[:, 0], lit.power(lit.upper_half) + 1e-9 * lit.power())
    return bool(np.median(misfits) < _NEAR)


def _has_dark_ground(blocks: Blocks) -> bool:
    """Whether some blocks are all zero, which is a point of the line that `live` leaves out."""
    return bool(np.any((blocks.power() == 0) & (blocks.means[:, 0] == 0)))


def photon_line(
    blocks: Blocks, quantum: float, least_rise: float, band: Array | None = None
) -> Line | None:
    """The line of one channel, if the variance rises along it by this factor.

    The variance is that of white noise, or else that in a `band` of frequencies.

    A value of zero is clipped, and hides noise, unless the data are plain counts: whole multiples
    of a `quantum` that is also the gain.
    """
    if band is None and are_dim_counts(blocks, quantum):
        return Line(quantum, 0.0)
    counted, unclipped = blocks.live(keep_floor=True), blocks.live()
    means, variances = _levels(counted, band)
    rises = len(means) >= _LEAST_ON_LINE and means[-1] > least_rise * means[0]
    if (rises or (_has_dark_ground(blocks) and len(means))) and np.median(
        _misfits(quantum * means, variances)
    ) < _NEAR / 2:
        return Line(quantum, 0.0)
    line = _fit(means, variances, least_rise)
    if len(unclipped) == len(counted) or (line and abs(line.gain - quantum) < _NEAR * quantum):
        return line
    return _fit(*_levels(unclipped, band), least_rise)

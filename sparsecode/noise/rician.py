"""The noise of a magnitude image, as in MRI: |signal + complex Gaussian noise|.

Its mean never falls below 1.25 σ, so an empty background shows as a grey floor.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.special

from sparsecode.noise.blocks import Blocks
from sparsecode.runtime.numerics import Array

FLOOR = (np.pi / 2) ** 0.5  # The mean of an empty background, in units of σ.
CLEAR = 2.5  # From a mean of so many σ, the noise is Gaussian to a few per cent.
_RAYLEIGH = (np.pi / (4 - np.pi)) ** 0.5  # The background's mean over its deviation: 1.91.
_TOLERANCE = 0.06  # Of that ratio. Faint ghosts and rounding move it by less.
_SKEWNESS, _SKEW_TOLERANCE = 0.6, 0.2  # Speckle and a photomultiplier of that ratio have 1.0.
_SPREAD, _SHIFTS = 2.0, 3  # Deviations within which the means of a background's blocks are sought.
_LEAST_SHARE, _LEAST_BLOCKS = 0.08, 30  # A smaller patch of dark ground can pass for one by chance.
_STRONGEST = 40.0  # In σ. Beyond it, the magnitude's bias is a hundredth of σ.


@cache
def _means() -> tuple[Array, Array]:
    """The mean magnitudes of a range of signals, and those signals; in units of σ."""
    signals = _STRONGEST * np.linspace(0, 1, 400) ** 2
    half = signals**2 / 4
    bessels = (1 + 2 * half) * scipy.special.i0e(half) + 2 * half * scipy.special.i1e(half)
    return FLOOR * bessels, signals


@dataclass(frozen=True)
class Rician:
    sigma: float  # Of each of the two parts.

    def stabilise(self, values: Array) -> Array:
        return values / self.sigma

    def restore(self, stabilised: Array) -> Array:
        """The signal whose magnitude has this mean."""
        means, signals = _means()
        bias = np.interp(stabilised, means, means - signals)
        return self.sigma * (stabilised - bias).clip(0)


def background_level(blocks: Blocks, quantum: float) -> float:
    """σ, if the darkest blocks of one channel follow Rayleigh's distribution; else 0."""
    means, variances = blocks.means[:, 0], blocks.power()
    least = max(int(_LEAST_SHARE * len(means)), _LEAST_BLOCKS)
    if len(means) <= least or means.min() <= 0:
        return 0.0
    empty = np.argpartition(means, least)[:least]
    # A block's mean scatters as the slowest of its waves does.
    slowest = np.argsort(blocks.frequencies, kind="stable")[1:3]
    scatter = np.sqrt(np.median(blocks[empty].power(slowest)) / np.log(2) / len(blocks.frequencies))
    for _ in range(_SHIFTS):  # Up to the first peak of the histogram.
        empty = np.abs(means - means[empty].mean()) <= _SPREAD * scatter
        if empty.sum() < _LEAST_BLOCKS:
            return 0.0
    empty &= variances <= 2 * np.median(variances[empty])
    mean, variance = means[empty].mean(), variances[empty].mean() + scatter**2
    if empty.sum() < least or not variance:
        return 0.0
    ground = blocks[empty]
    # A dark texture can make up the ratio, but not in the white noise that lies under it.
    white = ground.power(ground.upper_half).mean() if ground.end_in_white() else variance
    # Counts with a mean of 3.7 have nearly the same histogram, but their variance gives them away.
    are_counts = abs(white / (quantum * mean) - 1) < 2 * _TOLERANCE
    is_rayleigh = np.all(np.abs(mean / (_RAYLEIGH * np.sqrt([variance, white])) - 1) < _TOLERANCE)
    is_rayleigh &= abs(ground.skewness() - _SKEWNESS) < _SKEW_TOLERANCE
    return float(mean / FLOOR) if is_rayleigh and not are_counts else 0.0

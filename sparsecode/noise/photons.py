"""Noise whose variance is gain · mean + offset, and the units in which it is even."""

from typing import NamedTuple

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.runtime.numerics import Array

_ANSCOMBE = 3 / 8
_EMPTY = 2 * _ANSCOMBE**0.5  # The transform of no photons.
_SLOPE = _ANSCOMBE**-0.5  # Its slope there.
_DARKNESS = 1e-3  # Photons in a pixel. Added to all, so that an empty region can receive some.
_LEAST_BLOCKS = 20
_NEAR = 0.2  # The logarithms of two variances that agree are this close.


class Line(NamedTuple):
    """variance = gain · mean + offset, for one channel, with a positive gain.

    The line's root is only an estimate, so below it the transform goes straight on.
    """

    gain: float
    offset: float

    def photons(self, values: Array) -> Array:
        """The values in units in which the variance equals the mean."""
        return (values + self.offset / self.gain) / self.gain

    def stabilise(self, values: Array) -> Array:
        """The generalised Anscombe transform, after which the noise has variance 1."""
        photons = self.photons(values)
        return 2 * np.sqrt(photons.clip(0) + _ANSCOMBE) + _SLOPE * photons.clip(max=0)

    def restore(self, stabilised: Array) -> Array:
        """The mean whose transform has this expectation (Mäkitalo and Foi, 2013)."""
        d, root = np.maximum(stabilised, _EMPTY), 1.5**0.5
        photons = d**2 / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d
        return (photons + (stabilised - d) / _SLOPE) * self.gain - self.offset / self.gain

    def light(self, values: Array) -> Array:
        """In proportion to which a region's lost flux is shared out."""
        return np.abs(self.photons(values)) + _DARKNESS


def counted_blocks(blocks: Blocks, quantum: float, zero: float) -> int:
    """How many blocks of one channel touch its floor, if that floor is a count of no photons.

    A block's variance is then its mean, in units of the step between values. At any other floor
    the values are clipped, which hides their noise; and the answer is 0.
    """
    lit = blocks[blocks.at_floor[:, 0] & (blocks.energies[:, 0] > 0) & (blocks.means[:, 0] > zero)]
    if len(lit) < _LEAST_BLOCKS:
        return 0
    variances = lit.power(lit.upper_half) + 1e-9 * lit.power()
    misfit = np.median(np.log(variances / (quantum * (lit.means[:, 0] - zero))))
    return len(lit) if abs(misfit) < _NEAR else 0

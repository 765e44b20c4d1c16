"""The power of a signal in narrow bands: on the whole, and in its pauses.

Speech, music or a heartbeat fills each band only for some of the time. Noise fills it always.
Frequencies are in cycles for each sample, and white noise has its variance as its power.
"""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from sparsecode.operators.band import Factors
from sparsecode.runtime.numerics import Array
from sparsecode.tv.trends import DividedDifferences

_NARROWEST = 4  # Cosines from one band to the next.
_CELL, _SHAPE = 16, 5.5  # Values that give one power, and the shape of its gamma distribution.
_QUIET, _CALM = 0.1, 0.3  # Shares of the time. Noise is alone for the first, and often the second.
_ROUGHNESS, _STIFFNESS, _ROUNDS = 0.1, 5.0, 12  # Of the envelope. It bends within about an octave.
_TINY = np.finfo(float).tiny
_FEWEST_CELLS = 6  # With fewer, a band's pauses cannot be seen.


class Bands(NamedTuple):
    frequencies: Array
    mean: Array
    floor: Array  # What the quietest cells say of a steady Gaussian noise.
    calm: Array  # The same from three times as many. It is the floor, if that is such a noise.
    freedom: Array  # The number of independent values.

    @classmethod
    def of(cls, windows: Array, ratio: float = 2 ** (1 / 6)) -> "Bands":
        """For windows (count, n) of one channel. Each band overlaps the next by half."""
        n, edges = windows.shape[1], [0]
        cosines = scipy.fft.dct(windows - windows.mean(1, keepdims=True), norm="ortho")
        while edges[-1] < n:
            edges.append(max(round(edges[-1] * ratio), edges[-1] + _NARROWEST))
        edges = np.rint(np.array(edges) * n / edges[-1]).astype(int).tolist()
        rows = [
            _band(cosines[:, low:high], (low + high) / (4 * n))
            for low, high in zip(edges, edges[2:], strict=False)
        ]
        return cls(*np.array(rows).T)

    @property
    def shares(self) -> Array:
        """Of all frequencies, so that shares @ power is a variance."""
        return 2 * np.gradient(self.frequencies)

    @property
    def error(self) -> Array:
        """The relative standard error of `mean`, for Gaussian noise."""
        return np.sqrt(2 / self.freedom)


def envelope(bands: Bands, power: Array, from_below: bool) -> Array:
    """A smooth curve through the power, on logarithmic axes. A power law costs it nothing.

    `from_below` passes under the bands in which something stands out of the rest.
    """
    halves = bands.freedom / 2
    logs = np.log(power) - scipy.special.digamma(halves) + np.log(halves)
    precision = 1 / (scipy.special.polygamma(1, halves) + _ROUGHNESS**2)
    band, weights = DividedDifferences(np.log(bands.frequencies), 2).band, precision
    # Where the bands are poorly measured, the curve is stiffer.
    stiffness = _STIFFNESS / (precision[None, 1:-1] * _ROUGHNESS**2) ** 0.5
    for _ in range(_ROUNDS if from_below else 1):
        curve = Factors(band, weights[None], stiffness).solve(logs[None], 0 * stiffness)[0][0]
        weights = precision / (1 + precision * (logs - curve).clip(0) ** 2 / 4) ** 2
    return np.exp(curve)


def _band(cosines: Array, frequency: float) -> tuple[float, ...]:
    """Transformed back, a band's cosines are its course in time. A taper keeps pauses clean."""
    taper = 2**0.5 * np.sin(np.pi * (np.arange(cosines.shape[1]) + 0.5) / cosines.shape[1])
    squares = scipy.fft.idct(cosines * taper, norm="ortho") ** 2
    mean, count = squares.mean() + _TINY, squares.size * 2 * _SHAPE / _CELL
    if squares.size < _FEWEST_CELLS * _CELL or squares.shape[1] < _CELL:
        return frequency, mean, mean, mean, count
    squares = squares[:, _CELL // 4 : -_CELL // 4]  # The ends of a slope look like events.
    mean = squares.mean() + _TINY
    cells = scipy.ndimage.uniform_filter1d(squares, _CELL)[:, :: _CELL // 4].clip(
        1e-12 * mean + _TINY
    )
    shares = [_QUIET, _CALM]
    floor, calm = np.quantile(cells, shares) * _SHAPE / scipy.special.gammaincinv(_SHAPE, shares)
    return frequency, mean, min(floor, mean), min(calm, mean), count

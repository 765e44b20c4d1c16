"""The spectrum of a sample's flat ground, and how hard to filter a noise that has it.

Frequencies are in units of the highest along one axis.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage
import scipy.special

from sparsecode.noise.blocks import Blocks
from sparsecode.noise.channels import components
from sparsecode.runtime.numerics import Array, ratios

# The band in which noise is judged: above shading, and below what demosaicing and JPEG cut off.
BAND = 0.25, 0.44

# The weaker frequencies are raised to a share of the band's amplitude, as half of the filter's
# passes take the noise for white. A camera's processor also leaves bursts of fine noise that flat
# ground lacks, and blotches of colour. Each pair is for other instruments, and then for a camera.
_RAISED, _COLOUR_MARGINS = (0.4, 1.0), (1.1, 1.4)
_HIGHEST = 1.2  # Times the band's amplitude. Above that, the lowest frequencies hold shading.

_QUIET = 0.08  # The share of the time for which a signal leaves any one frequency to the noise.
_NEIGHBOURS = 7  # Frequencies of a signal that are averaged.
_TONE_WIDTH = 23  # More than the coefficients that one tone takes up after that.
_SLOWEST = 0.1  # Below this frequency, a signal's own drift cannot be told from noise.


def noise_band(blocks: Blocks) -> Array:
    return (blocks.frequencies >= BAND[0]) & (blocks.frequencies < BAND[1])


def _squares(blocks: Blocks) -> Array:
    return (components(blocks.means.shape[1]).T @ blocks.coefficients) ** 2


def _pauses(squares: Array) -> Array:
    """The noise's part in the mean of squares (N, C, n), from when each frequency is quiet.

    Speech or a chirp is in every block of a signal, but seldom at one frequency for long.
    """
    power = scipy.ndimage.uniform_filter1d(squares, _NEIGHBOURS, axis=2).clip(0)
    shape = _NEIGHBOURS / 3  # Of the gamma distribution of that mean, as the taper links them.
    return np.quantile(power, _QUIET, axis=0) * shape / scipy.special.gammaincinv(shape, _QUIET)


@dataclass(frozen=True)
class Spectrum:
    blocks: Blocks  # All the live blocks, with channels of similar noise.

    @cached_property
    def flat(self) -> Blocks:
        return self.blocks.flattest()

    @cached_property
    def floor(self) -> Array:
        """The power (C, n) of each component and frequency, where there is nothing but noise."""
        if self.is_signal:
            return _pauses(_squares(self.blocks))
        return _squares(self.flat).mean(0)

    @property
    def is_signal(self) -> bool:
        return self.blocks.extent[:2] == (1, 1)

    def level(self, low: float, high: float = np.inf) -> float:
        """The brightness's amplitude between two frequencies. A median passes over tones."""
        inside = (self.blocks.frequencies >= low) & (self.blocks.frequencies < high)
        return float(np.sqrt(np.median(self.floor[0, inside]))) if inside.any() else 0.0

    def between_channels(self, band: Array) -> Array:
        """The covariance (C, C) of the flat blocks in a band."""
        some = self.flat.coefficients[..., band]
        return np.einsum("ncf,ndf->cd", some, some) / (some.shape[0] * some.shape[2])

    def unevenness(self, band: Array) -> float:
        """How far the log energy of the flat blocks scatters beyond that of Gaussian noise.

        Gaussian noise has the same energy everywhere. Texture has edges, and gaps between them.
        """
        waves = self.flat.brightness[:, band]
        waves = waves / np.sqrt(np.mean(waves**2, axis=0) + np.finfo(float).tiny)
        scatter = np.var(np.log(np.mean(waves**2, axis=1) + 1e-3))
        if self.is_signal:  # A tapered block has half as many independent coefficients.
            independent = band.sum() / 2
        else:  # Leakage from strong frequencies links the weak ones.
            links = np.sum((waves.T @ waves / len(waves)) ** 2) - band.sum() ** 2 / len(waves)
            independent = band.sum() ** 2 / max(links, band.sum())
        return float(np.sqrt(max(scatter - scipy.special.polygamma(1, independent / 2), 0)))

    def measured(self) -> Array:
        """The floor, without the tones and the shading that are in every block."""
        floor, frequencies = self.floor.copy(), self.blocks.frequencies
        if self.is_signal:
            first = int(np.searchsorted(frequencies, _SLOWEST))
            logarithms = np.log(floor + np.finfo(float).tiny)
            steadier = scipy.ndimage.uniform_filter1d(logarithms, _NEIGHBOURS, axis=1)
            smooth = np.exp(scipy.ndimage.grey_opening(steadier, (1, _TONE_WIDTH)))
            # The trend goes on, fading. A steep spectrum rises by more than this.
            rise = ratios(smooth[:, [first]], smooth[:, [2 * first]]).clip(1, 4)
            smooth[:, :first] = smooth[:, [first]] * rise ** np.linspace(1, 0, first)
            return smooth
        floor[:, 0] = floor[:, frequencies == frequencies[1:].min()].mean(1)
        return floor

    def assumed(self, margin: float, added: float, is_developed: bool) -> Array:
        """The spectrum to filter by: `margin` times the amplitude, plus a white variance."""
        floor = self.measured()
        if self.is_signal:
            return margin**2 * floor
        band = floor[:, noise_band(self.blocks)].mean(1).max()
        highest = max(
            _HIGHEST**2 * band, floor[:, self.blocks.frequencies >= BAND[1]].max(initial=0)
        )
        assumed = margin**2 * floor.clip(_RAISED[is_developed] ** 2 * band, highest) + added
        assumed[1:] *= _COLOUR_MARGINS[is_developed] ** 2
        return assumed

"""Whether the floor of a signal's spectrum is coloured noise, or the signal itself.

Only noise is left alone in a signal's pauses, so it must be all that most of the blocks hold.
Ratios are between amplitudes.
"""

import numpy as np

from sparsecode.noise.spectrum import BAND, Spectrum, noise_band
from sparsecode.runtime.numerics import ratios

_LEAST_BLOCKS = 40  # Below this, chance passes the tests.
_LONG = 400  # Blocks, from which the pauses alone show the noise.
_BARE, _BARE_IF_LONG = 0.8, 0.65  # The share of the blocks that hold only the floor.
# How far the spectrum falls from the band to the top. A signal under white noise falls too, but
# ends on the level of that noise, so a gentle fall must go on to the end.
_GENTLE, _SHEER, _STILL_FALLING = 1.25, 8.0, 1.08
_GAUSSIAN = 0.25  # The most `Spectrum.unevenness` of noise with a little signal under it.
_WALK = 1.6, 2.5  # A random walk's rise for each octave down is 2.


def is_coloured(spectrum: Spectrum) -> bool:
    blocks, band = spectrum.blocks, noise_band(spectrum.blocks)
    if band.sum() < 3 or len(blocks) < _LEAST_BLOCKS:
        return False
    fall = float(ratios(spectrum.level(*BAND), spectrum.level(blocks.top_edge)))
    if fall < 1 / _GENTLE:  # No signal is strongest at the finest scale.
        return max(spectrum.unevenness(band), spectrum.unevenness(blocks.upper_half)) < _GAUSSIAN
    bare = np.mean(blocks.power(band) < 2 * spectrum.floor[:, band].mean())
    if len(blocks) < _LONG:
        stands_alone = bare > _BARE
    else:
        stands_alone = bare > _BARE_IF_LONG and spectrum.unevenness(band) < _GAUSSIAN
    falls = fall > _SHEER or (fall > _GENTLE and _still_falls(spectrum))
    return bool(stands_alone and falls and not _wanders(spectrum))


def _still_falls(spectrum: Spectrum) -> bool:
    """Whether even the upper frequencies are not level, as they are in white noise."""
    blocks = spectrum.blocks
    top = blocks.frequencies >= blocks.top_edge
    falls = ratios(blocks.power(blocks.upper_half & ~top), blocks.power(top))
    return bool(np.median(falls) > _STILL_FALLING**2)


def _wanders(spectrum: Spectrum) -> bool:
    """Whether a signal is like a random walk, whose amplitude doubles with each octave down."""
    index = np.arange(spectrum.blocks.extent[2])
    edges = 2 ** np.arange(1, len(index).bit_length() - 2)  # The taper blurs the first two.
    powers = [spectrum.blocks.power((index >= low) & (index < 2 * low)).mean() for low in edges]
    rises = np.sqrt(ratios(np.array(powers[:-1]), np.array(powers[1:])))
    return bool(np.all((rises > _WALK[0]) & (rises < _WALK[1])))

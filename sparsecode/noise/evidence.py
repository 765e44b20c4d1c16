"""Whether the floor of a sample is correlated noise, or a texture.

No single test tells them apart, and to filter a texture away is far worse than to leave some noise.
So each rule here asks for several signs at once. Ratios are between amplitudes.
"""

import numpy as np

from sparsecode.noise.spectrum import BAND, GAUSSIAN, Spectrum, noise_band
from sparsecode.runtime.numerics import ratios

# How far the spectrum falls from the band to the top. Texture under white noise falls too, but
# ends on the level of that noise, so the steeper the fall, the less other evidence it needs.
_GENTLE, _STEEP, _SHEER = 1.25, 3.0, 8.0
_STILL_FALLING = 1.08  # From the third quarter of the frequencies to the top; white noise has 1.
# From the band to below it. Noise levels off there, and scenery rises on.
_LEVELS_OFF, _RISES_ON = 2.2, 3.3
_STRIPES = 2.7  # The strongest frequency of the band against a typical one.
# Bounds on `Spectrum.unevenness`, from what hardly any texture meets to what most do not.
_PLAINLY_GAUSSIAN, _NEARLY_GAUSSIAN, _NOT_EDGES = 0.12, 0.25, 0.65
# The weakest mixture of channels against the strongest. A texture is nearly a single mixture.
_PALE, _TINTED, _COLOURFUL = 0.1, 0.15, 0.35
# In steps of 8 bits. Cameras keep their noise below the first, where grass and fur exceed it, and
# demosaicing leaves little more than rounding at the top.
_FAINT, _EMPTY_TOP = 10, 1.5
_STRONG = 13  # In the same steps: beyond a camera at its highest ISO.
_ALIKE = 0.4  # A correlation between channels that is worth modelling.
_LEAST_IN_IMAGE, _LEAST_IN_SIGNAL = 150, 40  # Blocks, below which chance passes these tests.
_LONG_SIGNAL = 400  # Blocks, from which its pauses alone show the noise.
_BARE, _BARE_IF_LONG = 0.8, 0.65  # The share of a signal's blocks that hold only the floor.
_WALK = 1.6, 2.5  # A random walk's rise for each octave down is 2.


def joins_channels(spectrum: Spectrum) -> bool:
    """Whether the finest noise is correlated between channels."""
    covariance = spectrum.between_channels(spectrum.blocks.upper_half)
    deviations = np.sqrt(np.diag(covariance))
    alike = np.triu(np.abs(covariance) > _ALIKE * np.outer(deviations, deviations), 1).any()
    return bool(alike and spectrum.unevenness(spectrum.blocks.upper_half) < GAUSSIAN)


def joins_neighbours(spectrum: Spectrum, step: float | None, compressed: bool) -> bool:
    """Whether the floor is noise that neighbours share. `step` is that of 8-bit data, or None."""
    least = _LEAST_IN_SIGNAL if spectrum.is_signal else _LEAST_IN_IMAGE
    if noise_band(spectrum.blocks).sum() < 3 or len(spectrum.blocks) < least:
        return False
    fall = float(ratios(spectrum.level(*BAND), spectrum.level(spectrum.blocks.top_edge)))
    if not spectrum.is_signal and _is_scenery(spectrum):
        return False
    if fall < 1 / _GENTLE:  # No scenery is strongest at the finest scale.
        upper_half = spectrum.blocks.upper_half
        return max(spectrum.unevenness(), spectrum.unevenness(upper_half)) < _NEARLY_GAUSSIAN
    if spectrum.is_signal:
        return fall > _GENTLE and _in_signal(spectrum, fall)
    if fall > _STEEP or compressed:
        if step is not None and _is_stained(spectrum, step):
            return False
        return _in_steep_image(spectrum, fall) or _is_camera_grain(spectrum, step, compressed)
    return fall > _GENTLE and _in_gentle_image(spectrum)


def _is_scenery(spectrum: Spectrum) -> bool:
    """Whether the floor has stripes, or is uneven and rises on to the lowest frequencies."""
    in_band = spectrum.floor[0, noise_band(spectrum.blocks)]
    rises_on = _rise(spectrum) > _RISES_ON and spectrum.unevenness() > _NOT_EDGES
    return bool(rises_on or in_band.max() > _STRIPES**2 * np.median(in_band))


def _rise(spectrum: Spectrum) -> float:
    return float(ratios(spectrum.level(1e-9, BAND[0]), spectrum.level(*BAND)))


def _is_stained(spectrum: Spectrum, step: float) -> bool:
    """Whether an 8-bit floor is too strong for its little colour, as in a stained tissue."""
    channels = len(spectrum.floor)
    strong = spectrum.level(*BAND) > _STRONG * step * channels**0.5
    return channels > 1 and strong and _colourfulness(spectrum) < _COLOURFUL


def _in_steep_image(spectrum: Spectrum, fall: float) -> bool:
    unevenness, grey = spectrum.unevenness(), len(spectrum.floor) == 1
    if fall > _SHEER and unevenness < GAUSSIAN:
        return True
    if grey:
        return bool(unevenness < np.interp(fall, (_STEEP, _SHEER), (_NEARLY_GAUSSIAN, GAUSSIAN)))
    least_colour = _PALE if unevenness < _NEARLY_GAUSSIAN else _TINTED
    return _colourfulness(spectrum) > least_colour and unevenness < _NOT_EDGES


def _in_gentle_image(spectrum: Spectrum) -> bool:
    if not _still_falls(spectrum):
        return False
    if len(spectrum.floor) > 1:
        return _colourfulness(spectrum) > _COLOURFUL and spectrum.unevenness() < GAUSSIAN
    fills_the_frame = 2 * spectrum.flat.power().mean() > spectrum.blocks.means.var()
    wide = (spectrum.blocks.frequencies >= BAND[0]) & ~spectrum.blocks.upper_half
    return spectrum.unevenness(wide) < _PLAINLY_GAUSSIAN and not fills_the_frame


def _is_camera_grain(spectrum: Spectrum, step: float | None, compressed: bool) -> bool:
    """What a camera's own processing makes of noise is far from Gaussian, but it is faint."""
    if step is None:
        return False
    unit, band = step * len(spectrum.floor) ** 0.5, spectrum.level(*BAND)
    soft = compressed or spectrum.level(spectrum.blocks.top_edge) < _EMPTY_TOP * unit
    levels_off = _rise(spectrum) < _LEVELS_OFF
    return soft and ((band < _FAINT * unit and levels_off) or _colourfulness(spectrum) > _TINTED)


def _colourfulness(spectrum: Spectrum) -> float:
    """Of what the band has beyond the top, since white noise is colourful too."""
    top = spectrum.blocks.frequencies >= spectrum.blocks.top_edge
    excess = spectrum.between_channels(noise_band(spectrum.blocks)) - spectrum.between_channels(top)
    powers = np.linalg.eigvalsh(excess).clip(0)
    return float(ratios(powers[0], powers[-1]) ** 0.5) if len(powers) > 1 else 0.0


def _still_falls(spectrum: Spectrum) -> bool:
    """Whether even the upper frequencies are not level, as they are in white noise."""
    blocks = spectrum.blocks if spectrum.is_signal else spectrum.flat
    top = blocks.frequencies >= spectrum.blocks.top_edge
    falls = ratios(blocks.power(blocks.upper_half & ~top), blocks.power(top))
    return bool(np.median(falls) > _STILL_FALLING**2)


def _in_signal(spectrum: Spectrum, fall: float) -> bool:
    """Unbroken speech has no block that holds only noise, so its floor would be speech."""
    blocks, band = spectrum.blocks, noise_band(spectrum.blocks)
    bare = np.mean(blocks.power(band) < 2 * spectrum.floor[:, band].mean())
    if len(blocks) < _LONG_SIGNAL:
        stands_alone = bare > _BARE
    else:
        stands_alone = bare > _BARE_IF_LONG and spectrum.unevenness() < _NEARLY_GAUSSIAN
    like_noise = stands_alone and (fall > _SHEER or _still_falls(spectrum))
    return bool(like_noise and not _wanders(spectrum))


def _wanders(spectrum: Spectrum) -> bool:
    """Whether a signal is like a random walk, whose amplitude doubles with each octave down."""
    index = np.arange(spectrum.blocks.extent[2])
    edges = 2 ** np.arange(1, len(index).bit_length() - 2)  # The taper blurs the first two.
    powers = [spectrum.blocks.power((index >= low) & (index < 2 * low)).mean() for low in edges]
    rises = np.sqrt(ratios(np.array(powers[:-1]), np.array(powers[1:])))
    return bool(np.all((rises > _WALK[0]) & (rises < _WALK[1])))

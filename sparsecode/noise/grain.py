"""Whether the grain of a picture's flat ground is correlated noise, and how hard to filter it.

No single sign tells such noise from a texture, and a sign means one thing for a camera and another
for a tomogram. So a number of measures are weighed by two small networks: one gives the odds that
filtering the grain improves the picture, and the other the best margin on its amplitude.
`benchmarks/grain_weights.py` fits both to the decibels that they gain.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsecode.noise.blocks import Blocks, cosines
from sparsecode.noise.levels import Levels
from sparsecode.noise.spectrum import BAND, Spectrum, noise_band
from sparsecode.runtime.numerics import Array, ratios

WEIGHTS = Path(__file__).with_name("grain_weights.npz")
MARGINS = 0.6, 2.7  # The range in which the margin was fitted.
_PUREST = 16  # Frequencies in which the picture has the least beyond its flat ground.
_TINY = 1e-12


class Verdict(NamedTuple):
    odds: float  # Their logarithm.
    margin: float


def _bands(blocks: Blocks) -> tuple[Array, Array, Array]:
    """The frequencies below the band, in it, and between it and the upper half."""
    frequencies = blocks.frequencies
    below, above = (frequencies > 0) & (frequencies < BAND[0]), frequencies >= BAND[1]
    return below, noise_band(blocks), above & ~blocks.upper_half


def _of_shape(spectrum: Spectrum) -> dict[str, float]:
    """Scenery falls steadily from the lowest frequency. Noise is level there, and then drops."""
    logs, upper = np.log(spectrum.floor[0] + _TINY), spectrum.blocks.upper_half
    below, band, above = (logs[each] for each in _bands(spectrum.blocks))
    plane, in_plane = (each.reshape(spectrum.blocks.extent)[0] for each in (logs, upper))
    colour = np.log(logs[upper].std() + 0.05)  # A first hint of it counts for more than the rest.
    return {
        "colour of the upper half, if faint": min(colour, -0.7),
        "colour of the upper half, if strong": max(colour, -0.7),
        "difference between down and across": np.log(np.std((plane - plane.T)[in_plane]) + 0.2),
        "rise below the band": below.mean() - band.mean(),
        "bend at the band": below.mean() - 2 * band.mean() + above.mean(),
        "strongest wave of the band": band.max() - np.median(band),
    }


def _of_instrument(spectrum: Spectrum) -> dict[str, float]:
    """An instrument cuts its noise off, or smears it along one axis alone."""
    blocks, floor = spectrum.blocks, spectrum.floor[0] + _TINY
    band, top = noise_band(blocks), blocks.frequencies >= blocks.top_edge
    logs = np.log(floor + 1e-4 * floor[band].mean())
    plane = logs.reshape(blocks.extent)[0]
    both = plane, plane.T
    return {
        "change along the steadier axis": np.log(
            min(each[1:, 1:].var(0).mean() for each in both) ** 0.5 + 0.05
        ),
        "steepest fall": np.log(max(0, *(-np.diff(each.mean(1)[1:]).min() for each in both)) + 0.1),
        "ridge along an axis": max(np.mean(each[0, 2:] - each[1, 2:]) for each in both),
        "fall from the band to the top": np.log(max(logs[band].mean() - logs[top].mean(), 0) + 0.3),
        "colour of the top": np.log(logs[top].std() + 0.05),
    }


def _of_scene(spectrum: Spectrum) -> dict[str, float]:
    """A texture comes and goes with the shading under it, and has sharp points."""
    blocks, floor = spectrum.blocks, spectrum.floor[0] + _TINY
    below, _, above = _bands(blocks)
    excess = blocks.brightness**2 / floor
    coarse, fine = (np.log(excess[:, each].mean(1) + 1e-3) for each in (below, above))
    together = ratios(np.cov(coarse, fine)[0, 1], coarse.std() * fine.std())
    squares = ((spectrum.flat.brightness / floor**0.5)[:, 1:] @ cosines(blocks.extent).T[1:]) ** 2
    return {
        "usual shading": np.log(max(np.median(coarse), 0) + 0.3),
        "least shading": np.quantile(coarse, 0.1),
        "link between shading and grain": float(together),
        "kurtosis of the pixels": np.log(ratios(np.mean(squares**2), squares.mean() ** 2) + _TINY),
    }


def _of_scatter(spectrum: Spectrum) -> dict[str, float]:
    """Noise is Gaussian, and piles the blocks up at one level. Texture spreads them out."""
    blocks, floor = spectrum.blocks, spectrum.floor[0] + _TINY
    _, band, above = _bands(blocks)
    excess = blocks.brightness**2 / floor
    lower, middle, higher = np.log(np.quantile(excess[:, band].mean(1), [0.25, 0.5, 0.8]) + 1e-3)
    quietest, quiet = np.log(np.quantile(excess[:, above].mean(1), [0.05, 0.25]) + 1e-3)
    purest = np.sort(np.log(excess.mean(0)[blocks.frequencies >= BAND[0]] + _TINY))[:_PUREST]
    contrast = blocks.means.sum(1).var() / len(spectrum.floor) + floor[band].mean() / 100
    return {
        "unevenness in the band": np.log(spectrum.unevenness(band) ** 2 + 0.03),
        "unevenness in the upper half": np.log(spectrum.unevenness(blocks.upper_half) ** 2 + 0.03),
        "skewness of the pixels": abs(spectrum.flat.skewness()),
        "spread of the quiet blocks": np.log(quiet - quietest + 0.05),
        "spread of the middling blocks": np.log(middle - lower + 0.05),
        "scene in the band": np.log(max(higher, 0) + 0.2),
        # A photograph at full size has little else there, so this is its usual noise.
        "usual power of the upper half": np.log(
            np.median(excess[:, blocks.upper_half].mean(1)) + 1e-3
        ),
        "scene in the purest frequencies": np.log(max(purest.mean(), 0) + 0.1),
        "grain over contrast": np.log(floor[band] / contrast).mean(),
        "number of blocks": np.log(len(blocks)),
    }


def _of_colour(spectrum: Spectrum) -> dict[str, float]:
    """A texture is nearly one mixture of the channels, and a sensor's noise is all of them."""
    blocks, band = spectrum.blocks, noise_band(spectrum.blocks)
    is_colour, weakest, chroma = len(spectrum.floor) > 1, 0.0, 0.0
    if is_colour:  # White noise is colourful too, so only what the band has beyond the top counts.
        top = blocks.frequencies >= blocks.top_edge
        excess = spectrum.between_channels(band) - spectrum.between_channels(top)
        powers = np.linalg.eigvalsh(excess).clip(0)
        weakest = np.log(float(ratios(powers[0], powers[-1])) ** 0.5 + 0.05) + 1.7
        share = spectrum.floor[1:, band].mean() / (spectrum.floor[0, band].mean() + _TINY)
        chroma = np.log(share + 0.003) + 3
    return {"in colour": is_colour, "weakest mixture": weakest, "chroma over luma": chroma}


def measures(
    spectrum: Spectrum,
    step: float | None,
    levels: Levels | None,
    is_developed: bool,
    in_volume: bool,
) -> dict[str, float]:
    """`step` is that of 8-bit data in the spectrum's units, or None: a camera's grain is a few.

    A JPEG has no `levels`. The sums inside the logarithms are about what chance gives, so that less
    does not count.
    """
    steps, is_jpeg = 0.0, levels is None
    if step:
        steps = np.log(spectrum.level(*BAND) / (step * len(spectrum.floor) ** 0.5) + _TINY) - 2
    return {
        **_of_shape(spectrum),
        **_of_instrument(spectrum),
        **_of_scene(spectrum),
        **_of_scatter(spectrum),
        **_of_colour(spectrum),
        "in 8 bits": bool(step),
        "steps in the band": steps,
        "follows the brightness": levels is not None and levels.curve != "constant",
        "purity of the blocks": np.log(levels.purity + 0.05) + 1 if levels else 0.0,
        "compressed": is_jpeg,
        "developed": is_developed,
        "in a volume": in_volume,
    }


def network(standard: Array, hidden: Array, output: Array) -> Array:
    """One layer of tanh, beside the measures themselves. They begin with a constant."""
    return np.concatenate([np.tanh(standard @ hidden), standard], axis=-1) @ output


def standardised(values: Array, ranges: Array) -> Array:
    """A measure counts only within the range that the fit has seen."""
    least, greatest, centres, scales = ranges
    return np.insert((values.clip(least, greatest) - centres) / scales, 0, 1, axis=-1)


@cache
def _weights() -> dict[str, Array]:
    with np.load(WEIGHTS) as file:
        return dict(file)


def weigh(measured: dict[str, float]) -> Verdict:
    weights = _weights()
    standard = standardised(
        np.array([measured[name] for name in weights["names"]]), weights["ranges"]
    )
    layers = zip(weights["hidden"], weights["output"], strict=True)
    odds, firmness = (network(standard, *each) for each in layers)
    least, greatest = MARGINS
    return Verdict(float(odds), float(least * (greatest / least) ** (1 / (1 + np.exp(-firmness)))))

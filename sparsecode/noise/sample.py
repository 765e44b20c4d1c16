"""A sample that is ready to be measured, and the models that its level gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.noise.cubes import MANY_BANDS
from sparsecode.noise.curves import Curve
from sparsecode.noise.cutting import Frame, cut, recut
from sparsecode.noise.equaliser import Equaliser
from sparsecode.noise.field import field_at, varying_axes
from sparsecode.noise.levels import CURVES, Levels, fit_levels
from sparsecode.noise.model import NoiseModel, white_noise
from sparsecode.noise.spectrum import Spectrum
from sparsecode.runtime.numerics import Array

_CURVES_OF_KIND = {
    "white": ("constant",),
    "rician": ("constant",),
    "poisson": ("counts", "line"),
    "speckle": ("speckle",),
}
_SAME_LEVEL = 1.12  # Channels whose levels are within this factor share one.
_SAME_GAIN = 1.15  # A gain this near the step between the values is that step.
_PROPORTIONAL = 1.5  # In speckle, σ over the mean varies by less than this factor.
_SKEWED = 0.045  # That of speckle with eleven looks.
_WHITE_SHARE = 0.03  # Of the blocks. Few suffice, as half of all their coefficients count.


def pooled(levels: Array, within: float = _SAME_LEVEL) -> Array:
    alike = levels.max() <= within * levels.min()
    return np.full_like(levels, np.sqrt(np.mean(levels**2))) if alike else levels


def rescaled(model: NoiseModel, factor: float) -> NoiseModel:
    """With `factor` times the variance."""
    return replace(
        model,
        sigma=tuple(factor**0.5 * each for each in model.sigma),
        gain=tuple(factor * each for each in model.gain),
        offset=tuple(factor * each for each in model.offset),
        _curves=tuple(Curve(*each).scaled(factor).as_tuple() for each in model._curves),
    )


def _is_speckle(curve: Curve, means: Array) -> bool:
    usual = np.quantile(means, [0.1, 0.5, 0.9]).clip(curve.low, curve.high)
    if usual[0] <= 0:
        return False
    contrasts = np.sqrt(curve.variance(usual)) / usual
    exponent = curve.derivative(usual[1]) * usual[1] / curve.variance(usual[1])
    return bool(contrasts.max() < _PROPORTIONAL * contrasts.min() and exponent > _PROPORTIONAL)


@dataclass(frozen=True)
class Sample:
    values: Array  # (windows, D, H, W, C), without spikes and stripes.
    frame: Frame | None
    blocks: Blocks  # Those that hold data.
    kind: str  # That the user asked for.
    quanta: Array  # The step between each channel's values.
    zeros: Array  # The value of each channel that would stand for no photons.
    step: float | None  # That of 8-bit data.

    @cached_property
    def channels(self) -> list[Blocks]:
        return [self.blocks.channel(c) for c in range(len(self.quanta))]

    @cached_property
    def frames(self) -> "Sample":
        """A volume's planes, as pictures, over the same range of brightness."""
        values = self.values.reshape(-1, 1, *self.values.shape[2:])
        blocks = cut(values).live(keep_floor=bool(self.blocks.at_floor.any()))
        alike = np.all(blocks.means >= self.blocks.means.min(0), axis=1)
        return replace(self, values=values, frame=None, blocks=blocks[alike | ~alike.any()])

    def white_levels(self) -> Array:
        """σ from the upper frequencies of the smoothest blocks. A median passes over tones."""
        flat = [each.smoothest(_WHITE_SHARE) for each in self.channels]
        return np.sqrt([each.level(each.upper_half) for each in flat])

    def levels(self, spectrum: Array | None = None) -> Levels:
        """For noise with this spectrum, or white noise."""
        curves = _CURVES_OF_KIND.get(self.kind, CURVES)
        # Of a cube, too little is sampled to show a field.
        is_even = self.kind == "white" or len(self.quanta) >= MANY_BANDS
        axes = [] if is_even or self.frame is None else varying_axes(self.frame.shape)
        return fit_levels(self.blocks, self.zeros, curves, axes, spectrum)

    def model(self, levels: Levels) -> NoiseModel:
        if levels.curve == "constant":
            model = white_noise(pooled(np.sqrt([each.constant for each in levels.curves])))
        else:
            model = self._following_brightness(levels)
        if levels.field is None or self.frame is None:
            return model
        return replace(model, _field=levels.field, _frame=self.frame.shape)

    def _following_brightness(self, levels: Levels) -> NoiseModel:
        ranges = np.array([(each.low, each.high) for each in levels.curves])
        typical = self.blocks.means.mean(0).clip(*ranges.T)
        pairs = list(zip(levels.curves, typical, strict=True))
        variances = np.array([curve.variance(mean) for curve, mean in pairs])
        gain = np.array([curve.derivative(mean) for curve, mean in pairs])
        offset = variances - gain * typical
        if levels.curve == "counts":
            if np.all((gain < _SAME_GAIN * self.quanta) & (self.quanta < _SAME_GAIN * gain)):
                gain = self.quanta
            offset = 0 - gain * self.zeros
        is_line = levels.curve in ("counts", "line") and gain.min() > 0
        is_speckle = not is_line and all(map(_is_speckle, levels.curves, self.blocks.means.T))
        return NoiseModel(
            "speckle" if is_speckle or self.kind == "speckle" else "poisson",
            sigma=tuple(np.sqrt(variances).tolist()),
            gain=tuple(gain.tolist()),
            offset=tuple(offset.tolist()),
            _curves=() if is_line else tuple(each.as_tuple() for each in levels.curves),
        )

    def calibrated(self, model: NoiseModel) -> NoiseModel:
        """Strong speckle is far from Gaussian, so its level is measured again in the logarithm."""
        skew = float(np.mean(np.divide(model.gain, model.sigma) ** 2)) / 8
        if not model._curves or skew < _SKEWED:
            return model
        # Such noise outweighs any texture at the top. In the dark, the transform is straight.
        blocks = self.equalised(model).blocks
        light = blocks.means.sum(1)
        top = blocks.power(blocks.frequencies >= blocks.top_edge)
        variance = float(top[light >= np.median(light)].mean())
        # The transform allows for variance · (1 + skew), and the skew grows with the variance.
        return rescaled(model, ((1 + 4 * skew * (1 + skew) * variance) ** 0.5 - 1) / (2 * skew))

    def equalised(self, model: NoiseModel) -> Spectrum:
        """In the units in which the model's noise is even."""
        if any(model.gain):
            even = Equaliser(model, list(range(len(self.quanta)))).inward(self.values)
            blocks = recut(self.blocks, even)
        else:
            blocks = self.blocks.scaled(np.array(model.sigma))
        if model._field is not None:
            blocks = blocks.scaled(field_at(model._field, blocks.places)[:, None])
        return Spectrum(blocks)

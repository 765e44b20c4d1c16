"""Noise that neighbouring values share, or that the channels share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsecode.noise import grain, pauses
from sparsecode.noise.blocks import Blocks
from sparsecode.noise.channels import components
from sparsecode.noise.levels import Levels
from sparsecode.noise.model import NoiseModel, white_noise
from sparsecode.noise.sample import Sample, pooled, rescaled
from sparsecode.noise.spectrum import Spectrum, noise_band
from sparsecode.runtime.numerics import Array

_LEAST_BLOCKS = 300  # About 60 × 60 pixels. The weights were fitted on 72 × 72 and more.
_SAME_LEVEL = 2.0  # Channels within this factor share a level, and the spectrum holds the rest.
_WEAKEST = 1e-4  # Of the mean power. What is fainter is the blocks' own leakage.
_SIGNAL_MARGIN = 1.2  # On the amplitude, as a signal's floor is found from its quietest moments.
_WHITE = grain.Verdict(-np.inf, 1.0)
_ALIKE = 0.4  # A correlation between channels that is worth modelling.
_GAUSSIAN = 0.4  # The most `unevenness` that Gaussian noise shows, with some scenery under it.


def _between_channels(power: Array, extent: tuple[int, ...]) -> Array:
    """From the power (C, n) of the components to the channels' covariance (*extent, C, C)."""
    rotation = components(len(power))
    return np.einsum("ck,kf,dk->fcd", rotation, power, rotation).reshape(*extent, len(power), -1)


def _correlated_kind(model: NoiseModel) -> str:
    return "speckle" if model.kind == "speckle" else "correlated"


@dataclass(frozen=True)
class Ground:
    """The flat ground of a sample, taken for correlated noise."""

    sample: Sample
    jpeg: float  # The error of compression, if any.
    in_volume: bool = False  # Whether its pictures are the planes of one.

    @cached_property
    def _flat(self) -> list[Blocks]:
        return [each.flattest() for each in self.sample.channels]

    @property
    def can_be_measured(self) -> bool:
        varies = self.jpeg or all(each.energies.any() for each in self._flat)
        return bool(varies and noise_band(self.sample.blocks).any())

    @property
    def is_developed(self) -> bool:
        """Whether a camera's processor has been at work: it leaves colours in 8 bits, or a JPEG."""
        return bool(self.jpeg or (self.sample.step and len(self.sample.quanta) == 3))

    @cached_property
    def _powers(self) -> Array:
        """(C, n)"""
        return np.array([np.mean(each.coefficients[:, 0] ** 2, axis=0) for each in self._flat])

    @cached_property
    def _levels(self) -> Levels:
        shape = np.mean(self._powers / self._powers.mean(1, keepdims=True), axis=0)
        return self.sample.levels(shape.clip(_WEAKEST))

    @cached_property
    def _even(self) -> NoiseModel:
        """The model, but for its spectrum and a factor on its level."""
        if self.jpeg and self.sample.step:  # Compression has erased the noise where it was faint.
            return white_noise([self.sample.step] * len(self.sample.quanta))
        levels = self._levels
        if levels.curve == "constant" and levels.field is None:
            return white_noise(pooled(np.sqrt(self._powers.mean(1)), _SAME_LEVEL))
        return self.sample.model(levels)

    @cached_property
    def _spectrum(self) -> Spectrum:
        return self.sample.equalised(self._even)

    @cached_property
    def measures(self) -> dict[str, float] | None:
        """Of a picture's grain; or None if it is white, or too small to weigh."""
        blocks, step = self.sample.blocks, self.sample.step
        if len(blocks) < _LEAST_BLOCKS or min(blocks.extent[1:]) < 8:
            return None
        if not self.jpeg and all(each.end_in_white() for each in self._flat):
            return None
        step, levels = step and step / max(self._even.sigma), None if self.jpeg else self._levels
        return grain.measures(self._spectrum, step, levels, self.is_developed, self.in_volume)

    @cached_property
    def verdict(self) -> grain.Verdict:
        if self.sample.blocks.is_signal:
            is_noise = pauses.is_coloured(self._spectrum)
            return grain.Verdict(np.inf if is_noise else -np.inf, _SIGNAL_MARGIN)
        if self.sample.blocks.extent[0] > 1:  # Flat ground is easier to find in a slice.
            frames = Ground(self.sample.frames, 0.0, in_volume=True)
            return frames.verdict if frames.can_be_measured else _WHITE
        return grain.weigh(self.measures) if self.measures else _WHITE

    def model(self, margin: float) -> NoiseModel:
        even, spectrum = self._even, self._spectrum
        added = (self.jpeg / even.sigma[0]) ** 2
        factor = float(spectrum.measured().mean() + added)
        assumed = spectrum.assumed(margin, len(even.sigma) * added, self.is_developed)
        # Stabilised counts have less than unit variance where they are dim, so their line stands.
        is_line = any(even.gain) and not even._curves
        return replace(
            even if is_line else rescaled(even, factor),
            kind=_correlated_kind(even),
            _spectrum=_between_channels(assumed, spectrum.blocks.extent) / factor,
            _compressed=self.jpeg > 0,
            _blotches=len(even.sigma) > 1 and not self.jpeg,  # Compression has smoothed them.
        )


def compressed(sample: Sample, jpeg: float) -> NoiseModel:
    """For a JPEG whose flat ground is texture: only the error of compression is certain."""
    channels = len(sample.quanta)
    white = white_noise([np.hypot(sample.white_levels().mean(), jpeg)] * channels)
    spectrum = channels * np.eye(channels)[None, None, None]
    return replace(white, kind="correlated", _spectrum=spectrum, _compressed=True)


def with_shared_channels(model: NoiseModel, sample: Sample) -> NoiseModel:
    """For noise that is white within each channel, but may be shared between them."""
    spectrum, upper = sample.equalised(model), sample.blocks.upper_half
    covariance = spectrum.between_channels(upper)
    deviations = np.sqrt(np.diag(covariance))
    alike = np.triu(np.abs(covariance) > _ALIKE * np.outer(deviations, deviations), 1).any()
    if not alike or spectrum.unevenness(upper) > _GAUSSIAN:
        return model
    power = np.median(spectrum.floor[:, upper], axis=1, keepdims=True)
    shared = _between_channels(power / power.mean(), (1, 1, 1))
    return replace(model, kind=_correlated_kind(model), _spectrum=shared)

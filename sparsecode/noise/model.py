"""A description of noise, and the change of units in which it is the same everywhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import scipy.ndimage

from sparsecode.core.pickling import Stored
from sparsecode.noise.channels import components
from sparsecode.noise.covariance import Covariance
from sparsecode.noise.photons import Line
from sparsecode.noise.power import cosine_power
from sparsecode.runtime.numerics import Array

Tones = tuple[tuple[float, ...], ...]

_NAMES = {"white": "white noise", "poisson": "photon noise", "correlated": "correlated noise"}
_FLUX_REGION = 41  # Pixels across. So many add next to no noise.
_DARKNESS = 1e-3  # Photons in a pixel. Added to all, so that an empty region can receive some.
_BELOW_DARK = 5  # Photons.
_WEAKEST = 1e-4  # Times the strongest variance. It keeps the covariance invertible in float32.


@dataclass(frozen=True, repr=False)
class NoiseModel(Stored):
    """What `fit_noise` found. Print it, or pass it as `noise` to `denoise` for other frames.

    It holds for data in the same units, with the same channels. Only `fit_noise` makes one.

    Attributes
    ----------
    kind : {"white", "poisson", "correlated"}
        Noise that is both correlated and grows with brightness is "correlated", and has a gain.
    sigma : tuple of float
        The standard deviation in each channel, at a typical brightness; 0 for a constant channel.
    gain, offset : tuple of float
        In each channel, the variance is gain · mean + offset.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> noise = np.random.default_rng(0).normal(0, 2, (128, 128))
    >>> model = sc.fit_noise(noise)
    >>> model.kind, round(model.sigma[0])
    ('white', 2)
    """

    kind: str
    sigma: tuple[float, ...]
    gain: tuple[float, ...]
    offset: tuple[float, ...]
    # The covariance (d, h, w, C, C) of a block's DCT coefficients that the filter assumes, after
    # `Equaliser.inward`. None stands for independent values of variance 1.
    _spectrum: Array | None = None
    _compressed: bool = False
    # Only for signals, with frequencies in cycles for each sample.
    _tones: Tones = ()  # Those of each channel's hum, if any has some.
    _power: Array | None = None  # A row of frequencies, and each channel's power at them.
    _alone: NoiseModel | None = None  # What holds instead, if the sample had no signal in it.
    _sample: Array | None = None  # The sample's own power, against which to judge that.

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, NoiseModel):
            return False
        pairs = ((getattr(self, each.name), getattr(other, each.name)) for each in fields(self))
        return all(
            np.array_equal(a, b)
            if isinstance(a, np.ndarray) or isinstance(b, np.ndarray)
            else a == b
            for a, b in pairs
        )

    def __hash__(self) -> int:
        return hash((self.kind, self.sigma))

    def __str__(self) -> str:
        text = f"{_NAMES[self.kind]}, σ ≈ {_numbers(self.sigma)}"
        if any(self.gain):
            text += f", gain ≈ {_numbers(self.gain)}, offset ≈ {_numbers(self.offset)}"
        return text + ", with JPEG artefacts" * self._compressed + ", with hum" * bool(self._tones)

    def __repr__(self) -> str:
        return f"<NoiseModel: {self}>"


def _numbers(values: Sequence[float]) -> str:
    """One number if the channels agree, a list if they are few, and otherwise their range."""
    texts = [f"{float(f'{value:.2g}'):g}" for value in values]
    if len(set(texts)) == 1:
        return texts[0]
    if len(texts) <= 4:
        return " / ".join(texts)
    return f"{texts[np.argmin(values)]} to {texts[np.argmax(values)]}"


def white_noise(sigma: Sequence[float] | Array) -> NoiseModel:
    levels = tuple(map(float, sigma))
    return NoiseModel("white", levels, (0.0,) * len(levels), tuple(each * each for each in levels))


@dataclass(frozen=True)
class Equaliser:
    """Takes some channels of an image to units in which their noise is even, and back."""

    model: NoiseModel
    channels: list[int]

    def _line(self, c: int) -> Line | None:
        return Line(self.model.gain[c], self.model.offset[c]) if self.model.gain[c] else None

    def inward(self, values: Array) -> Array:
        """From values (..., len(channels)) to noise of variance 1 in every channel."""
        out = np.empty(values.shape)
        for i, c in enumerate(self.channels):
            line, plane = self._line(c), values[..., i]
            out[..., i] = line.stabilise(plane) if line else plane / self.model.sigma[c]
        return out

    def outward(self, values: Array) -> Array:
        out = np.empty(values.shape)
        for i, c in enumerate(self.channels):
            line, plane = self._line(c), values[..., i]
            out[..., i] = line.restore(plane) if line else plane * self.model.sigma[c]
        return out

    def with_flux(self, clean: Array, noisy: Array) -> Array:
        """`clean` (D, H, W, C), with as many photons in each region as `noisy` has.

        In dim light a filter favours the empty patches. What each pixel lost goes to those around
        it, in proportion to their brightness. `noisy` is NaN where it does not count.
        """
        size = [1 if n == 1 else _FLUX_REGION for n in clean.shape[:3]]
        around = partial(scipy.ndimage.uniform_filter, size=size)
        for i, c in enumerate(self.channels):
            if line := self._line(c):
                light = np.abs(line.photons(clean[..., i])) + _DARKNESS
                lost = np.nan_to_num(noisy[..., i] - clean[..., i])
                clean[..., i] += light * around(lost / around(light).clip(_DARKNESS))
        return clean

    def impossible(self, values: Array) -> Array:
        """Where values lie so far below the dark level that they are padding, and no counts."""
        out = np.zeros(values.shape, bool)
        for i, c in enumerate(self.channels):
            if line := self._line(c):
                out[..., i] = line.photons(values[..., i]) < -_BELOW_DARK
        return out

    def powers(self, n: int) -> list[Array] | None:
        """The variances of the noise in the n cosines of each channel of `inward`'s signal."""
        if (table := self.model._power) is None:
            return None
        return [
            cosine_power(n, table[0], table[1 + c]) / self.model.sigma[c] ** 2
            for c in self.channels
        ]

    @property
    def counts_photons(self) -> bool:
        return any(self.model.gain)

    @property
    def compressed(self) -> bool:
        return self.model._compressed

    def covariance(self) -> Covariance:
        """Of the noise in inward(values) @ components(len(channels))."""
        spectrum, rotation = self.model._spectrum, components(len(self.channels))
        if spectrum is None:
            return Covariance.white(len(self.channels))
        between = spectrum[..., self.channels, :][..., self.channels]
        variances = np.sum(rotation * (between @ rotation), axis=-2)
        return Covariance.from_spectrum(np.maximum(variances, _WEAKEST * variances.max()))

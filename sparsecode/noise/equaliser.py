"""The change of units in which a model's noise is the same everywhere, and back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from sparsecode.noise.channels import components
from sparsecode.noise.covariance import Covariance
from sparsecode.noise.curves import Curve
from sparsecode.noise.field import field_on
from sparsecode.noise.model import NoiseModel
from sparsecode.noise.photons import Line
from sparsecode.noise.power import cosine_power
from sparsecode.noise.rician import Rician
from sparsecode.noise.spikes import STANDS_OUT
from sparsecode.noise.stripes import destriped
from sparsecode.runtime.numerics import Array, Transform, as_planes

_FLUX_REGION = 41  # Pixels across. So many add next to no noise.
_BELOW_DARK = 5  # Photons.
_WEAKEST = 1e-4  # Times the strongest variance. It keeps the covariance invertible in float32.


class _Constant(NamedTuple):
    sigma: float

    def stabilise(self, values: Array) -> Array:
        return values / self.sigma

    def restore(self, stabilised: Array) -> Array:
        return stabilised * self.sigma


Stabiliser = _Constant | Line | Curve | Rician


def _stabiliser(model: NoiseModel, c: int) -> Stabiliser:
    if model.kind == "rician":
        return Rician(model.sigma[c])
    if model._curves:
        return Curve(*model._curves[c])
    return Line(model.gain[c], model.offset[c]) if model.gain[c] else _Constant(model.sigma[c])


def _planewise(transforms: list[Transform], values: Array) -> Array:
    """The result keeps each channel in one piece of memory, where further work on it is fast."""
    planes = as_planes(values)
    out: Array = np.empty(planes.shape)
    for transform, plane, target in zip(transforms, planes, out, strict=True):
        target[...] = transform(plane)
    return np.moveaxis(out, 0, -1)


@dataclass(frozen=True)
class Equaliser:
    """For some channels of an image. Values are (..., len(channels))."""

    model: NoiseModel
    channels: list[int]

    @cached_property
    def _stabilisers(self) -> list[Stabiliser]:
        return [_stabiliser(self.model, c) for c in self.channels]

    def without_stripes(self, values: Array) -> Array:
        if not (levels := self.model._stripes):
            return values
        planes = [destriped(values[..., i], levels[c]) for i, c in enumerate(self.channels)]
        return np.stack(planes, axis=-1)

    def inward(self, values: Array) -> Array:
        """To noise of variance 1 in every channel, times the `field`."""
        return _planewise([each.stabilise for each in self._stabilisers], values)

    def outward(self, values: Array) -> Array:
        return _planewise([each.restore for each in self._stabilisers], values)

    def field(
        self, frame: Sequence[int], origin: Sequence[int], box: Sequence[int]
    ) -> Array | None:
        """Factors on σ that broadcast to (*box, C). A frame of another shape has none."""
        grid, fitted = self.model._field, self.model._frame
        if grid is None or any(n > 1 and frame[i] != fitted[i] for i, n in enumerate(grid.shape)):
            return None
        return field_on(grid, frame, origin, box)[..., None]

    def with_flux(self, clean: Array, noisy: Array) -> Array:
        """`clean` (D, H, W, C), with as much light in each region as `noisy` has.

        In dim light a filter favours the empty patches. What each pixel lost goes to those around
        it, in proportion to their brightness. `noisy` is NaN where it does not count.
        """
        size = [1 if n == 1 else _FLUX_REGION for n in clean.shape[:3]]
        around = partial(scipy.ndimage.uniform_filter, size=size)
        for i, each in enumerate(self._stabilisers):
            if isinstance(each, Line | Curve):
                light = each.light(clean[..., i])
                lost = np.nan_to_num(noisy[..., i] - clean[..., i])
                clean[..., i] += light * around(lost / around(light).clip(light.min()))
        return clean

    def stand_out(self, i: int, values: Array, calm: Array, spikes: Array) -> Array:
        """Those `spikes` of the i-th channel that are outliers in the user's own units too.

        A logarithm turns the ordinary dips of speckle into spikes.
        """
        if isinstance(curve := self._stabilisers[i], Curve):
            usual = curve.restore(calm[spikes])
            spikes[spikes] = np.abs(values[spikes] - usual) > STANDS_OUT * curve.light(usual)
        return spikes

    def impossible(self, values: Array) -> Array:
        """Where values lie so far below the dark level that they are padding, and no counts."""
        out = np.zeros(values.shape, bool)
        for i, each in enumerate(self._stabilisers):
            if isinstance(each, Line):
                out[..., i] = each.photons(values[..., i]) < -_BELOW_DARK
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
        return any(isinstance(each, Line) for each in self._stabilisers)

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
        covariance = Covariance.from_spectrum(np.maximum(variances, _WEAKEST * variances.max()))
        return replace(covariance, has_blotches=self.model._blotches)

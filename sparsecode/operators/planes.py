"""From the user's arrays to the layout of the image kernels, and back."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsecode.runtime.numerics import Array, plain


@dataclass(frozen=True)
class Planes:
    """Arrays of one shape, or stacks of them, as (B, C, D, H, W)."""

    shape: tuple[int, ...]
    ndim: int  # The axes along which to take differences: the last ones, besides the channels'.
    channel_axis: int | None  # Counted from the end.
    split: bool  # Whether real and imaginary parts become channels.

    def _moved(self, array: Array) -> Array:
        if self.channel_axis is None:
            return np.expand_dims(array, -self.ndim - 1)
        return np.moveaxis(array, self.channel_axis, -self.ndim - 1)

    @cached_property
    def _moved_shape(self) -> tuple[int, ...]:
        return self._moved(np.broadcast_to(0, self.shape)).shape

    @cached_property
    def grid(self) -> tuple[int, ...]:
        """(B, C, D, H, W), before any `split`."""
        *batch, channels = self._moved_shape[: -self.ndim]
        return math.prod(batch), channels, *(1, 1, *self._moved_shape[-self.ndim :])[-3:]

    def inward(self, array: Array) -> Array:
        planes = self._moved(array).reshape(-1, *self.grid[1:])
        return plain(np.concatenate([planes.real, planes.imag], 1) if self.split else planes)

    def of_weights(self, weights: Array) -> Array:
        return plain(self.inward(weights * (1 + 1j) if self.split else weights), float)

    def outward(self, planes: Array) -> Array:
        """Axes in front of B stay."""
        if self.split:
            real, imaginary = np.split(planes, 2, axis=-4)
            planes = np.empty(real.shape, np.result_type(real, np.complex64))
            planes.real, planes.imag = real, imaginary
        moved = planes.reshape(*planes.shape[:-5], *self._moved_shape)
        if self.channel_axis is None:
            return moved.squeeze(-self.ndim - 1)
        return np.moveaxis(moved, -self.ndim - 1, self.channel_axis)

"""Between a user's axes and signals (B, n, C)."""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.runtime.numerics import Array, plain


class Axes(NamedTuple):
    shape: tuple[int, ...]
    along: int
    channels: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], axis: int, channel_axis: int | None) -> "Axes":
        if len(shape) < 1 + (channel_axis is not None):
            extra = "" if channel_axis is None else " besides channel_axis"
            given = f"shape {shape}" if shape else "a single number"
            raise ValueError(f"signal must have at least one axis{extra}, got {given}")
        along = checks.axis(axis, "axis", len(shape))
        if channel_axis is None:
            return cls(shape, along, None)
        channels = checks.axis(channel_axis, "channel_axis", len(shape))
        if channels == along and axis != -1:
            raise ValueError(f"axis and channel_axis must differ, got {axis} and {channel_axis}")
        return cls(shape, along - (channels == along), channels)

    @property
    def length(self) -> int:
        return self.shape[self.along]

    def of_differences(self, order: int) -> "Axes":
        shape = list(self.shape)
        shape[self.along] = max(self.length - order, 0)
        return Axes(tuple(shape), self.along, self.channels)

    def without_channels(self) -> "Axes":
        if self.channels is None:
            return self
        shape = self.shape[: self.channels] + self.shape[self.channels + 1 :]
        return Axes(shape, self.along - (self.channels < self.along), None)

    @property
    def _order(self) -> list[int]:
        """The batch, the samples, and the channels if there are any."""
        last = [self.along] if self.channels is None else [self.along, self.channels]
        return [axis for axis in range(len(self.shape)) if axis not in last] + last

    def inward(self, array: Array) -> Array:
        count = 1 if self.channels is None else self.shape[self.channels]
        return plain(array.transpose(self._order).reshape(-1, self.length, count))

    def outward(self, signals: Array) -> Array:
        order = self._order
        moved = signals.reshape([self.shape[axis] for axis in order])
        return moved.transpose([order.index(axis) for axis in range(len(order))])

    def weights(self, given: Any, name: str) -> Array:
        """In the user's shape. A vector runs along the samples."""
        if np.ndim(given) == 1:
            given = np.reshape(given, (-1, *[1] * (len(self.shape) - self.along - 1)))
        elif self.channels is not None:
            given = checks.over_channels(given, self.shape, self.channels)
        return checks.weights(given, name, self.shape)

    def inward_weights(self, weights: Array) -> Array:
        """In float64, and for one signal only if all have the same."""
        batch = self._order[: -1 if self.channels is None else -2]
        if not any(weights.strides[axis] for axis in batch):
            weights = weights[tuple(slice(1 if a in batch else None) for a in range(weights.ndim))]
        return plain(self.inward(weights), np.float64)

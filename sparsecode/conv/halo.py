"""Signals with their borders repeated, so that no filter has to wrap around.

Along an axis of n samples, for filters of length e, a line is stored as

    e − 1 spare | the n samples | the first e − 1 again | e − 1 spare

A filter near either end is then added twice, n samples apart, which keeps the repeated samples
equal. Whatever such a mirrored filter sticks out by lands in the spare samples, which nothing uses.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.conv._list_kernels import Layout
from sparsecode.conv._stencil_kernels import Geometry
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import SHORT

_AHEAD, _BEHIND = 1, 2  # The bits that say where a filter's mirror images lie along one axis.


class Halo:
    """The layout for signals (*shape, C), with filters (*extent, C, M) scaled to about 1."""

    def __init__(self, filters: Array, shape: tuple[int, ...]) -> None:
        *extent, self.channels, self.n_atoms = filters.shape
        self.shape, self.margins = shape, [size - 1 for size in extent]
        self.unit = power_of_two(float(np.abs(filters).max()))
        self.filters = filters / self.unit
        matrix = self.filters.reshape(-1, self.n_atoms).astype(float)
        self.l1_norms, self.lengths = np.abs(matrix).sum(0), np.linalg.norm(matrix, axis=0)
        sides = [n + 3 * margin for n, margin in zip(shape, self.margins, strict=True)]
        self.run = extent[-1] * self.channels
        overhang = -(-(-self.run % SHORT) // self.channels)  # Of a filter's last vector.
        self.padded = (*sides[:-1], sides[-1] + overhang, self.channels)
        self._strides = [math.prod(self.padded[axis + 1 :]) for axis in range(len(shape))]
        self.taps = np.ravel_multi_index(np.indices(filters.shape[:-1]), self.padded).ravel()
        self._mirrors = self._mirror_table()
        self.height, self.size = math.prod(shape[:-1]), math.prod(self.padded)

    def spread(self, signals: Array, unit: float, dtype: Any) -> Array:
        """Signals (B, samples), divided by a power of two, in this layout and flat."""
        shaped = signals.reshape(-1, *self.shape, self.channels)
        out = np.zeros((len(shaped), *self.padded), dtype)
        np.multiply(shaped, 1 / unit, out=self.inside(out))
        for axis, (n, margin) in enumerate(zip(self.shape, self.margins, strict=True), 1):
            lines = out.swapaxes(0, axis)[margin:]
            lines[n : n + margin] = lines[:margin]
        return out.reshape(-1)

    @cached_property
    def filled(self) -> Array:
        """For one signal: False at the spare samples."""
        return self.spread(np.ones((*self.shape, self.channels)), 1.0, float) > 0

    def inside(self, flat: Array) -> Array:
        """A view of the signals themselves, (B, *shape, C)."""
        ranges = (slice(m, m + n) for n, m in zip(self.shape, self.margins, strict=True))
        return flat.reshape(-1, *self.padded)[:, *ranges]

    def geometry(self, n_signals: int) -> Geometry:
        starts = np.arange(n_signals) * math.prod(self.padded) + np.dot(self.margins, self._strides)
        for n, stride in zip(self.shape[:-1], self._strides, strict=False):
            starts = np.add.outer(starts, stride * np.arange(n))
        return Geometry(starts.ravel(), self.shape[-1], self.channels, self.taps, self.run)

    def layout(self, n_signals: int, dtype: np.dtype[Any]) -> Layout:
        """What the kernels need to find, and to add, any shifted filter."""
        kinds = [
            _AHEAD * (np.arange(n) < margin) + _BEHIND * (np.arange(n) + margin >= n)
            for n, margin in zip(self.shape, self.margins, strict=True)
        ]
        rows = np.zeros(n_signals, np.intp)
        for along in kinds[:-1]:
            rows = 4 * np.add.outer(rows, along)
        atoms = self.filters.reshape(-1, self.n_atoms).T
        plain = Layout.of(self.geometry(n_signals), atoms, dtype)
        return plain._replace(
            height=self.height,
            row_kinds=rows.ravel(),
            column_kinds=kinds[-1],
            mirrors=self._mirrors,
        )

    def live_span(self, n_signals: int) -> tuple[int, int]:
        """The flat range outside of which so many signals have only spare samples."""
        spare = self.margins[0] * self._strides[0]
        return spare, n_signals * self.size - spare

    def _mirror_table(self) -> Array:
        """For each kind of position, the offsets of its mirror images, ended by a zero."""
        ndim = len(self.shape)
        table = np.zeros((4**ndim, 3**ndim), np.intp)
        periods = np.multiply(self.shape, self._strides).tolist()
        for row, kinds in zip(table, itertools.product(range(4), repeat=ndim), strict=True):
            choices = [
                [0] + [period] * bool(kind & _AHEAD) + [-period] * bool(kind & _BEHIND)
                for kind, period in zip(kinds, periods, strict=True)
            ]
            offsets = [sum(choice) for choice in itertools.product(*choices)][1:]
            row[: len(offsets)] = offsets
        return table


def power_of_two(size: float) -> float:
    """A number near `size` by which to scale without rounding."""
    return 2.0 ** math.frexp(size)[1]

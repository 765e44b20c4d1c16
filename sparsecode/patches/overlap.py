"""Estimate many overlapping patches of an image (H, W, C), and average them, on every core."""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

from sparsecode.core.arrays import Array, ratios
from sparsecode.core.jit import kernel
from sparsecode.core.progress import Progress
from sparsecode.core.simd import lanes, load_first, splat, store_first
from sparsecode.core.threads import parallel_map
from sparsecode.patches.grid import PatchGrid

Estimate = tuple[Array, Array, Array]  # Corners (count,), patches (count, size), weights (count,).


@kernel
def _gather(image: Array, corners: Array, lines: Array, out: Array) -> None:
    run = out.shape[1] // len(lines)
    for k in range(len(corners)):
        for i in range(len(lines)):
            for j in range(0, run, lanes(out)):
                values = load_first(image, corners[k] * image.shape[2] + lines[i] + j, run - j)
                store_first(out, k * out.shape[1] + i * run + j, run - j, values)


@kernel
def _scatter(
    rows: Array, corners: Array, weights: Array, lines: Array, out: Array, mass: Array
) -> None:
    """Add weighted patches to out (pixels, C), and their weights to `mass` at their corners."""
    run = rows.shape[1] // len(lines)
    for k in range(len(corners)):
        mass[corners[k]] += weights[k]
        for i in range(len(lines)):
            for j in range(0, run, lanes(out)):
                at = corners[k] * out.shape[1] + lines[i] + j
                term = splat(out, weights[k]) * load_first(
                    rows, k * rows.shape[1] + i * run + j, run - j
                )
                store_first(out, at, run - j, load_first(out, at, run - j) + term)


class Overlap:
    """Patches of one extent in images of one shape. A corner is a flat index of a pixel."""

    def __init__(self, shape: tuple[int, ...], extent: tuple[int, ...]) -> None:
        self.shape, self.extent = shape, tuple(map(min, extent, shape))
        self.size = self.extent[0] * self.extent[1] * shape[2]
        self._lines = np.arange(self.extent[0]) * shape[1] * shape[2]

    def corners(self, stride: int) -> Array:
        down, across = PatchGrid(
            self.shape, self.extent, [min(stride, n) for n in self.extent]
        ).starts
        return (down[:, None] * self.shape[1] + across).ravel()

    def touching(self, marked: Array, stride: int) -> Array:
        """Those of the corners whose patch holds a marked pixel."""
        origin = [-(n // 2) for n in self.extent]
        near = scipy.ndimage.maximum_filter(
            marked.any(-1), self.extent, mode="constant", origin=origin
        )
        corners = self.corners(stride)
        return corners[near.ravel()[corners]]

    def gather(self, image: Array, corners: Array) -> Array:
        """The patches of a C-contiguous image, with shape (*corners.shape, size)."""
        out = np.empty((corners.size, self.size), image.dtype)
        _gather(image, corners.ravel(), self._lines, out)
        return out.reshape(*corners.shape, -1)

    def average(
        self,
        estimate: Callable[[Array], Estimate],
        corners: Array,
        each: int,
        fallback: Array,
        progress: Progress,
    ) -> Array:
        """The weighted mean of the estimates, made for `each` corners at a time.

        Pixels that no patch covers take their value from `fallback`.
        """
        height, width, channels = self.shape
        reach, dtype = (self.extent[0] - 1) * width + self.extent[1], fallback.dtype

        def work(first: int) -> tuple[slice, Array, Array]:
            found, rows, weights = estimate(corners[first : first + each])
            span = slice(found.min(), found.max() + reach)
            out, mass = (
                np.zeros((span.stop - span.start, channels), dtype),
                np.zeros(span.stop - span.start, dtype),
            )
            rows = np.ascontiguousarray(rows, dtype).reshape(found.size, -1)
            _scatter(
                rows,
                found.ravel() - span.start,
                weights.astype(dtype).ravel(),
                self._lines,
                out,
                mass,
            )
            return span, out, mass

        total, mass = np.zeros((height * width, channels), dtype), np.zeros(height * width, dtype)
        firsts = range(0, len(corners), each)
        for batch in range(0, len(firsts), 64):  # The partial sums of a few tasks at a time.
            for span, out, part in parallel_map(work, firsts[batch : batch + 64]):
                total[span] += out
                mass[span] += part
                progress.advance(1 / len(firsts))
        cover = mass.reshape(height, width, 1)
        for axis, n in enumerate(self.extent):
            cover = scipy.ndimage.correlate1d(
                cover, np.ones(n), axis, mode="constant", origin=(n - 1) // 2
            )
        return np.where(cover > 0, ratios(total.reshape(self.shape), cover), fallback).astype(
            dtype, copy=False
        )

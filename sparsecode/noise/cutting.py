"""Cutting a sample into blocks.

A sample is an array (windows, D, H, W, C) of float64, with NaN where a value is missing.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.noise.blocks import ENOUGH, Blocks, cosines
from sparsecode.runtime.numerics import Array

_VALUES = 800_000  # In the blocks of one channel. More would cost time and hardly add precision.
_VALUES_FOR_EACH_ROW = 700  # A small picture gets fewer, or measuring would outlast filtering.
_CHANNELS, _LEAST_SHARE = 4, 0.15  # More channels than this share those values, to spare memory.
_CLIPPED_ALL_OVER = 0.8  # The share of clipped blocks beyond which the rest are not typical.


class Frame(NamedTuple):
    """Where the windows of a sample lie."""

    shape: tuple[int, ...]  # (D, H, W) of the whole.
    origins: Array  # (windows, 3)


def _places(
    frame: Frame | None, counts: Sequence[int], steps: list[int], extent: tuple[int, ...]
) -> Array:
    """Of a grid (windows, d, h, w) of blocks. Without a frame, all lie in the middle."""
    if frame is None:
        return np.full((*counts, 3), 0.5)
    centres = np.moveaxis(np.indices(counts[1:]), 0, -1) * steps + np.divide(extent, 2)
    return (frame.origins[:, None, None, None] + centres) / frame.shape


def _extent(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Long enough to resolve a spectrum, and short enough to fit between edges."""
    if shape[:2] == (1, 1):
        return 1, 1, min(shape[2], max(16, min(128, shape[2] // 32)))
    return tuple(map(min, (4, 8, 8), shape))


def _around(grid: Array, reach: list[int]) -> Array:
    """The mean over the blocks that surround each one without overlapping it; or else its own.

    The grid is (windows, d, h, w, C).
    """
    known = np.isfinite(grid)
    own = np.stack([np.where(known, grid, 0), known])
    total = own
    for axis, n in enumerate(reach, 2):
        if n:
            lines, total = total.swapaxes(0, axis), total.copy()
            total.swapaxes(0, axis)[n:] += lines[:-n]
            total.swapaxes(0, axis)[:-n] += lines[n:]
    sums, counts = total - own
    return np.divide(sums, counts, out=grid.copy(), where=counts > 0)


def _within(values: Array, combine: np.ufunc, extent: Sequence[int], steps: Sequence[int]) -> Array:
    """`combine` over each block of a sample, one axis at a time: (windows, d, h, w, C)."""
    for axis, (n, step) in enumerate(zip(extent, steps, strict=True), 1):
        lines = values.swapaxes(0, axis)
        last = len(lines) - n + 1
        values = reduce(combine, (lines[i : i + last : step] for i in range(n))).swapaxes(0, axis)
    return values


def _close_gaps(sample: Array) -> Array:
    """Push the known values together. White noise stays white, and flat ground flat."""
    for axis in (3, 2, 1):
        gaps = np.isnan(sample)
        sample = np.take_along_axis(sample, np.argsort(gaps, axis=axis, kind="stable"), axis)
        longest = int((~gaps).sum(axis).max((0, 1, 2)).min())
        sample = sample.take(np.arange(max(longest, 1)), axis)
    return sample


def _unclipped(sample: Array) -> Array:
    """Without the highest values, and the lowest if they are negative, as in a clipped sound."""
    low, high = np.nanmin(sample, (0, 1, 2, 3)), np.nanmax(sample, (0, 1, 2, 3))
    return np.where((sample == high) | ((sample == low) & (low < 0)), np.nan, sample)


def _usable(blocks: Blocks) -> int:
    return int(np.sum(~(blocks.at_ceiling | blocks.still)))


def _steps(sample: Array, extent: tuple[int, ...]) -> list[int]:
    """From one block to the next."""
    pixels, budget = sample[..., 0].size, float(_VALUES)
    if extent[:2] != (1, 1):
        budget = min(budget, _VALUES_FOR_EACH_ROW * pixels**0.5 * extent[0])
    budget *= max(min(_CHANNELS / sample.shape[-1], 1), _LEAST_SHARE)
    dimensions = max(sum(n > 1 for n in extent), 1)
    spacing = (pixels * math.prod(extent) / budget) ** (1 / dimensions)
    stride = max(math.ceil(spacing), max(extent) // 4) | 1  # Odd, to miss a JPEG's own grid.
    return [min(stride, n) for n in extent[:2]] + [stride]


def _repeats(sample: Array, extent: tuple[int, ...], steps: list[int]) -> Array:
    """The share of each block's values that equal the next one."""
    if extent[2] == 1:
        return _within(np.zeros(sample.shape), np.add, extent, steps)
    equal = (sample[..., 1:, :] == sample[..., :-1, :]).astype(np.uint16)
    return _within(equal, np.add, (*extent[:2], extent[2] - 1), steps) / math.prod(extent)


def _whole_blocks(sample: Array, frame: Frame | None = None) -> Blocks:
    extent = _extent(sample.shape[1:4])
    size, steps = math.prod(extent), _steps(sample, extent)
    grid = sliding_window_view(sample, extent, (1, 2, 3))
    grid = grid[(slice(None), *(slice(None, None, step) for step in steps))]
    values = np.array(grid, order="C").reshape(*grid.shape[:5], size)
    means = values @ np.full(size, 1 / size)
    values -= means[..., None]
    coefficients = (values.reshape(-1, size) @ cosines(extent)).reshape(values.shape)
    low, high = (_within(sample, each, extent, steps) for each in (np.minimum, np.maximum))
    coefficients[low == high] = 0
    reach = [-(-n // step) * (n > 1) for n, step in zip(extent, steps, strict=True)]
    fields = (
        coefficients,
        means,
        _around(np.vecdot(coefficients, coefficients), reach),
        low == np.fmin.reduce(sample, (0, 1, 2, 3)),
        high == np.fmax.reduce(sample, (0, 1, 2, 3)),
        scipy.ndimage.maximum_filter(low == high, [1, *(2 * n + 1 for n in reach), 1]),
        _repeats(sample, extent, steps),
        _places(frame, grid.shape[:4], steps, extent),
        np.arange(means[..., 0].size).reshape(grid.shape[:4]),
    )
    blocks = Blocks(extent, *(field.reshape(-1, *field.shape[4:]) for field in fields))
    return blocks[np.isfinite(blocks.means.sum(1))]


def cut(sample: Array, frame: Frame | None = None) -> Blocks:
    """The blocks in which nothing is missing. If too few are whole, the gaps are closed."""
    blocks = _whole_blocks(sample, frame)
    # The blocks of a signal are long, so a loud one clips in all.
    if (
        blocks.is_signal
        and len(blocks) >= ENOUGH
        and np.mean(blocks.at_ceiling) > _CLIPPED_ALL_OVER
    ):
        return max([_whole_blocks(_close_gaps(_unclipped(sample))), blocks], key=_usable)
    if len(blocks) < ENOUGH and np.isnan(sample).any():
        return max(blocks, _whole_blocks(_close_gaps(sample)), key=len)
    return blocks


def recut(blocks: Blocks, sample: Array) -> Blocks:
    """The same blocks, of the same sample in other units."""
    every = cut(sample)
    kept = every[np.isin(every.numbers, blocks.numbers)]
    return replace(kept, places=blocks.places[np.isin(blocks.numbers, kept.numbers)])

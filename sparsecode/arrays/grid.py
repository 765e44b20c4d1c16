"""Where the patches of an image lie, how they are gathered, and how their estimates are averaged.

An extent covers the first axes of an image; a patch takes the whole of any further ones. A corner
is the flat index of a patch's first value.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain, product

import numpy as np
import scipy.ndimage

from sparsecode.arrays import patch_kernels as kernels
from sparsecode.arrays.patch_kernels import SPARE, Layout, Sums
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.progress import Progress
from sparsecode.runtime.threads import get_num_threads, parallel_map

Box = tuple[slice, ...]
Sizes = Sequence[int]
Starts = Sequence[Array]  # Positions along each axis, which stand for all their combinations.
Work = Callable[[Starts], list[tuple[Box, Sums]]]  # The sums of some patches, each in its box.

_TASKS_PER_THREAD = 16  # Between two summations of the tasks' boxes, and two moves of the bar.
_NO_TAPER = np.zeros(0)  # Only adding patches back needs one.


def grid_starts(shape: Sizes, extent: Sizes, strides: Sizes, origin: Sizes = ()) -> Starts:
    """The patches on a grid through `origin`, and those that are flush against the borders."""
    lasts = np.subtract(shape[: len(extent)], extent)
    axes = zip(lasts, strides, origin or [0] * len(extent), strict=True)
    return [np.unique(np.r_[0, -at % step : last : step, last]) for last, step, at in axes]


def corners_of(starts: Starts, shape: Sizes) -> Array:
    pixels = np.ravel_multi_index(np.ix_(*starts), shape[: len(starts)])
    return pixels.ravel() * math.prod(shape[len(starts) :])


def corners_within(box: Box, starts: Starts, channels: int = 1) -> Array:
    """The corners in a copy of the box."""
    shape = [*(span.stop - span.start for span in box), channels]
    return corners_of([at - span.start for at, span in zip(starts, box, strict=True)], shape)


def box_around(starts: Starts, extent: Sizes) -> Box:
    return tuple(slice(at[0], at[-1] + side) for at, side in zip(starts, extent, strict=True))


def touching(marked: Array, extent: Sizes) -> Array:
    """For each pixel, whether the patch that starts there holds one that is marked in a channel."""
    ahead = [-(side // 2) for side in extent]
    return scipy.ndimage.maximum_filter(marked.any(-1), extent, mode="constant", origin=ahead)


def layout_of(extent: Sizes, shape: Sizes, taper: Array = _NO_TAPER) -> Layout:
    lines = corners_of([*map(np.arange, extent[:-1]), np.arange(1)], shape)
    return Layout(lines, extent[-1] * math.prod(shape[len(extent) :]), taper)


def gather(image: Array, extent: Sizes, corners: Array) -> Array:
    """The patches of a real image, one in each row."""
    layout = layout_of(extent, image.shape)
    size = len(layout.lines) * layout.run
    rows = np.empty((len(corners) + SPARE // size + 1, size), image.dtype)
    kernels.gather(image.ravel(), corners, layout, rows)
    return rows[: len(corners)]


def empty_sums(like: Array) -> Sums:
    return Sums(*np.zeros((3, like.size + SPARE), like.dtype))


def average(
    work: Work, starts: Starts, per_task: int, fallback: Array, progress: Progress
) -> Array:
    """Cut the grid of patches into near-cubes, run `work` on each, and average the estimates.

    Pixels that no patch covers take their value from `fallback`.
    """
    side = per_task ** (1 / max(sum(len(each) > 1 for each in starts), 1))
    tasks = list(product(*(np.array_split(each, math.ceil(len(each) / side)) for each in starts)))
    values, weights = np.zeros((2, *fallback.shape), fallback.dtype)
    at_once = _TASKS_PER_THREAD * get_num_threads()
    for first in range(0, len(tasks), at_once):
        done = parallel_map(work, tasks[first : first + at_once])
        for box, sums in chain.from_iterable(done):
            values[box] += sums.values[:-SPARE].reshape(values[box].shape)
            weights[box] += sums.weights[:-SPARE].reshape(values[box].shape)
        progress.advance(len(done) / len(tasks))
    return np.divide(values, weights, out=fallback.copy(), where=weights > 0)


def summed(rows: Array, weights: Array, extent: Sizes, corners: Array, like: Array) -> Sums:
    """The sums of these weighted patches, for an image of the shape and type of `like`."""
    rows, sums = np.ascontiguousarray(rows, like.dtype), empty_sums(like)
    layout = layout_of(extent, like.shape, np.ones_like(rows[0]))
    kernels.scatter(rows, corners, weights, layout, sums)
    kernels.spread_weights(layout, sums)
    return sums

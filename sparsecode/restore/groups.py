"""Filtering the patches of an image (D, H, W, C), alone or in groups of similar ones.

A picture has D = 1, and a signal H = 1 too. Each task copies out the box that its patches need,
which then stays in its core's cache.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsecode.core.arrays import Array, aligned_zeros
from sparsecode.core.progress import Progress
from sparsecode.core.threads import get_num_threads, parallel_map
from sparsecode.restore._group_kernels import (
    Layout,
    Scratch,
    Sums,
    filter_groups,
    threshold_patches,
)
from sparsecode.restore._matching import RUN, match
from sparsecode.restore._small_matrices import PADDING
from sparsecode.restore.noise.covariance import Covariance

Triple = tuple[int, int, int]
Box = tuple[slice, ...]
Starts = Sequence[Array]  # Positions along each axis, which stand for all their combinations.

_GROUPS_PER_TASK = 400  # Several milliseconds: far more than the Python around them takes.
_PATCHES_PER_TASK = 16_000  # Likewise.
_PATCHES_AT_ONCE = 32  # Their rows and their codes fit in the first-level cache.
_TASKS_PER_THREAD = 16  # Between two summations of the tasks' boxes, and two moves of the bar.
_TAPER = 2.0  # Kaiser's β. A patch knows least about its rim, so that counts a little less.


class Grouping(NamedTuple):
    """How to form groups, and along which side of the matrix of patches to filter them.

    With `mix_patches` each estimate is a mixture of the group's patches. Otherwise it is a mixture
    of the patch's own values, and only this form can tell the frequencies of the noise apart.
    """

    extent: Triple
    size: int  # Patches in a group.
    stride: int  # Between the patches that get a group.
    window: Triple  # The shifts to search; best a multiple of 32 across.
    mix_patches: bool = False
    channels: int | None = None  # The most that are filtered jointly; by default all.


@dataclass(frozen=True)
class Site:
    """Where an array lies within a larger job."""

    origin: tuple[int, ...] = (0, 0, 0)  # Tiles take their patches from one common grid.
    progress: Progress = Progress()  # noqa: RUF009  It is frozen.

    def part(self, share: float) -> "Site":
        return Site(self.origin, self.progress.part(share))

    def shifted(self, by: int) -> "Site":
        """With another grid of patches."""
        return Site(tuple(n + by for n in self.origin), self.progress)

    def halved(self, axes: Sequence[int]) -> "Site":
        origin = tuple(n // 2 if axis in axes else n for axis, n in enumerate(self.origin))
        return Site(origin, self.progress)

    def starts(self, shape: Sequence[int], extent: Sequence[int], stride: int) -> Starts:
        """The patches on the grid, and those at the borders."""
        steps = [min(stride, n) for n in extent]
        return [
            np.unique(np.r_[0, -origin % step : length - n : step, length - n])
            for length, n, step, origin in zip(shape, extent, steps, self.origin, strict=False)
        ]


def _padded(n: int) -> int:
    return -(-n // PADDING) * PADDING


def _padded_copy(array: Array, dtype: np.dtype) -> Array:
    out = aligned_zeros(tuple(map(_padded, array.shape)), dtype)
    out[tuple(map(slice, array.shape))] = array
    return out


def _flat_copy(array: Array, dtype: np.dtype | type) -> Array:
    out = np.zeros(array.size + RUN, dtype)
    out[: array.size].reshape(array.shape)[...] = array
    return out


def _flat_indices(starts: Starts, shape: Sequence[int]) -> Array:
    deep, down, across = np.ix_(*starts)
    return ((deep * shape[1] + down) * shape[2] + across).ravel()


def _lines(extent: Sequence[int], shape: Sequence[int]) -> Array:
    """Where each row of a block begins, counted in pixels from the block's corner."""
    return _flat_indices([np.arange(extent[0]), np.arange(extent[1]), np.arange(1)], shape)


def _within(box: Box, starts: Starts) -> Array:
    shape = [span.stop - span.start for span in box]
    return _flat_indices([at - span.start for at, span in zip(starts, box, strict=True)], shape)


def _scratch(k: int, n: int, order: int, dtype: np.dtype) -> Scratch:
    k, n, m = map(_padded, (k, n, order))
    shapes = (k + 1, n), (k + 1, n), (k, n), (n, k), (m, 2 * m), (m, m), (m, m), (n,), (k,)
    return Scratch(*(aligned_zeros(shape, dtype) for shape in shapes))


def _taper(extent: Sequence[int], channels: int) -> Array:
    deep, down, across = (np.kaiser(n, _TAPER) for n in extent)
    return np.kron(deep, np.kron(down, across)).repeat(channels)


def _layout(extent: Sequence[int], shape: Sequence[int], taper: Array) -> Layout:
    return Layout(_lines(extent, shape) * shape[3], extent[2] * shape[3], taper)


def _empty_sums(like: Array) -> Sums:
    return Sums(*np.zeros((3, like.size + RUN), like.dtype))


def _average(
    work: Callable[[Starts], list[tuple[Box, Sums]]],
    starts: Starts,
    per_task: int,
    fallback: Array,
    progress: Progress,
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
            values[box] += sums.values[:-RUN].reshape(values[box].shape)
            weights[box] += sums.weights[:-RUN].reshape(values[box].shape)
        progress.advance(len(done) / len(tasks))
    return np.divide(values, weights, out=fallback.copy(), where=weights > 0)


def threshold_cosines(
    noisy: Array, noise: Covariance, level: float, extent: Triple, stride: int, site: Site
) -> Array:
    """Keep the DCT coefficients of each patch that exceed `level` deviations of the noise.

    The image has one channel.
    """
    sides, dtype = list(map(min, extent, noisy.shape)), noisy.dtype
    basis = reduce(np.kron, [scipy.fft.dct(np.eye(n), norm="ortho") for n in sides])
    limits = level * np.sqrt(np.sum(basis * (noise.matrix(sides) @ basis), axis=0))
    limits[0] = -1  # The mean always stays.
    taper = _taper(sides, 1)
    transform = [_padded_copy(each, dtype) for each in (basis, basis.T * taper, limits)]
    taper = _padded_copy(taper, dtype)

    def work(starts: Starts) -> list[tuple[Box, Sums]]:
        box = tuple(slice(at[0], at[-1] + n) for at, n in zip(starts, sides, strict=True))
        part, scratch = noisy[box], _scratch(_PATCHES_AT_ONCE, len(basis), 1, dtype)
        layout, sums = _layout(sides, part.shape, taper), _empty_sums(part)
        corners = _within(box, starts)
        threshold_patches(_flat_copy(part, dtype), corners, *transform, layout, scratch, sums)
        return [(box, sums)]

    starts = site.starts(noisy.shape, sides, stride)
    return _average(work, starts, _PATCHES_PER_TASK, noisy, site.progress)


class Matcher:
    """Finds, for a patch of the guide image, the most similar ones nearby."""

    def __init__(self, guide: Array, grouping: Grouping) -> None:
        self.guide, self.extent = guide, list(map(min, grouping.extent, guide.shape))
        self.places = [n - side + 1 for n, side in zip(guide.shape, self.extent, strict=False)]
        self.window = list(map(min, grouping.window, self.places))
        self.size = min(grouping.size, math.prod(self.window))

    def __call__(self, starts: Starts, wanted: Array | slice = slice(None)) -> tuple[Box, Array]:
        """The box that holds the groups of these patches, and the groups' corners within it."""
        origins = [  # A window at the border moves inwards, and so keeps all its candidates.
            np.clip(at - width // 2, 0, count - width)
            for at, width, count in zip(starts, self.window, self.places, strict=True)
        ]
        box = tuple(
            slice(at[0], at[-1] + width + n - 1)
            for at, width, n in zip(origins, self.window, self.extent, strict=True)
        )
        planes = np.moveaxis(self.guide[box], -1, 0)
        taps = np.indices((len(planes), *self.extent)).reshape(4, -1)
        return box, match(
            _flat_copy(planes, np.float32),
            np.ravel_multi_index(tuple(taps), planes.shape),
            _within(box, starts)[wanted],
            _within(box, origins)[wanted],
            _lines(self.window, planes.shape[1:]),
            self.window[2],
            self.size,
        )


def wiener(
    noisy: Array,
    pilot: Array,
    guide: Array,
    noise: Covariance,
    level: float,
    grouping: Grouping,
    site: Site = Site(),
    only: Array | None = None,
) -> Array:
    """Shrink each group's coefficients by a² / (a² + σ²), with a their size in the pilot.

    Summed over the pilot's principal axes that is one linear solve, so no axis is computed. The
    noise is `level` times `noise`, whose variances are 1. Groups are the patches that look alike
    in `guide`; with `only`, they are formed just for the patches that hold a marked pixel.
    """
    matcher, dtype = Matcher(guide, grouping), noisy.dtype
    extent, mix_patches = matcher.extent, grouping.mix_patches
    jointly = grouping.channels or noisy.shape[3]
    bundles = [slice(first, first + jointly) for first in range(0, noisy.shape[3], jointly)]
    tapers = [_padded_copy(_taper(extent, noisy[..., each].shape[3]), dtype) for each in bundles]
    covariances = [
        np.zeros((0, 0), dtype)
        if noise.is_white or mix_patches
        else _padded_copy(noise.of(each).matrix(extent), dtype)
        for each in bundles
    ]
    if only is not None:
        ahead = [-(n // 2) for n in extent]
        only = scipy.ndimage.maximum_filter(only.any(-1), extent, mode="constant", origin=ahead)

    def work(starts: Starts) -> list[tuple[Box, Sums]]:
        box, groups = matcher(
            starts, slice(None) if only is None else only[np.ix_(*starts)].ravel()
        )
        done = []
        for bundle, taper, covariance in zip(bundles, tapers, covariances, strict=True):
            part = noisy[*box, bundle]
            sums, values = _empty_sums(part), math.prod(extent) * part.shape[3]
            filter_groups(
                _flat_copy(part, dtype),
                _flat_copy(pilot[*box, bundle], dtype),
                groups * part.shape[3],
                mix_patches,
                float(level) ** 2,
                covariance,
                _layout(extent, part.shape, taper),
                _scratch(matcher.size, values, matcher.size if mix_patches else values, dtype),
                sums,
            )
            done.append(((*box, bundle), sums))
        return done

    starts = site.starts(noisy.shape, extent, grouping.stride)
    return _average(work, starts, _GROUPS_PER_TASK, pilot, site.progress)

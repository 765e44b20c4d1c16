"""Filtering the patches of an image (D, H, W, C), alone or in groups of similar ones.

A picture has D = 1, and a signal H = 1 too. Each task copies out the box that its patches need,
which then stays in its core's cache.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsecode.arrays import grid
from sparsecode.arrays.grid import Box, Starts, corners_within, empty_sums, layout_of
from sparsecode.arrays.patch_kernels import Sums
from sparsecode.filters._group_kernels import Scratch, filter_groups, threshold_patches
from sparsecode.filters._matching import RUN, match
from sparsecode.filters._small_matrices import PADDING
from sparsecode.noise.covariance import Covariance
from sparsecode.runtime.numerics import Array, aligned_zeros
from sparsecode.runtime.progress import Progress

Triple = tuple[int, int, int]

_GROUPS_PER_TASK = 400  # Several milliseconds: far more than the Python around them takes.
_PATCHES_PER_TASK = 16_000  # Likewise.
_PATCHES_AT_ONCE = 32  # Their rows and their codes fit in the first-level cache.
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
        steps = [min(stride, n) for n in extent]
        return grid.grid_starts(shape, extent, steps, self.origin)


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


def _scratch(k: int, n: int, order: int, dtype: np.dtype) -> Scratch:
    k, n, m = map(_padded, (k, n, order))
    shapes = (k + 1, n), (k + 1, n), (k, n), (n, k), (m, 2 * m), (m, m), (m, m), (n,), (k,)
    return Scratch(*(aligned_zeros(shape, dtype) for shape in shapes))


@cache
def _kaiser(n: int) -> Array:
    return np.kaiser(n, _TAPER)


def _taper(extent: Sequence[int], channels: int) -> Array:
    deep, down, across = map(_kaiser, extent)
    return np.kron(deep, np.kron(down, across)).repeat(channels)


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
    transform = tuple(_padded_copy(each, dtype) for each in (basis, basis.T * taper, limits))
    taper = _padded_copy(taper, dtype)

    def work(starts: Starts) -> list[tuple[Box, Sums]]:
        box = grid.box_around(starts, sides)
        part, scratch = noisy[box], _scratch(_PATCHES_AT_ONCE, len(basis), 1, dtype)
        layout, sums = layout_of(sides, part.shape, taper), empty_sums(part)
        corners = corners_within(box, starts)
        threshold_patches(_flat_copy(part, dtype), corners, transform, (layout, scratch, sums))
        return [(box, sums)]

    starts = site.starts(noisy.shape, sides, stride)
    return grid.average(work, starts, _PATCHES_PER_TASK, noisy, site.progress)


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
        box = grid.box_around(origins, (np.add(self.window, self.extent) - 1).tolist())
        planes = np.moveaxis(self.guide[box], -1, 0)
        taps = grid.corners_of([*map(np.arange, (len(planes), *self.extent))], planes.shape)
        flat = _flat_copy(planes, np.float32)
        centres, firsts = (corners_within(box, each)[wanted] for each in (starts, origins))
        lines = layout_of(self.window, planes.shape[1:]).lines
        return box, match(flat, taps, centres, firsts, lines, self.window[2], self.size)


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
    plain, none = noise.is_white or mix_patches, np.zeros((0, 0))
    covariances = [none if plain else noise.of(each).matrix(extent) for each in bundles]
    covariances = [_padded_copy(each, dtype) for each in covariances]
    only, variance = None if only is None else grid.touching(only, extent), float(level) ** 2

    def work(starts: Starts) -> list[tuple[Box, Sums]]:
        wanted = slice(None) if only is None else only[np.ix_(*starts)].ravel()
        box, groups = matcher(starts, wanted)
        done = []
        for bundle, taper, covariance in zip(bundles, tapers, covariances, strict=True):
            part = noisy[*box, bundle]
            sums, values = empty_sums(part), math.prod(extent) * part.shape[3]
            images = _flat_copy(part, dtype), _flat_copy(pilot[*box, bundle], dtype)
            layout, at = layout_of(extent, part.shape, taper), groups * part.shape[3]
            scratch = _scratch(matcher.size, values, matcher.size if mix_patches else values, dtype)
            filter_groups(*images, at, (mix_patches, variance, covariance), (layout, scratch, sums))
            done.append(((*box, bundle), sums))
        return done

    starts = site.starts(noisy.shape, extent, grouping.stride)
    return grid.average(work, starts, _GROUPS_PER_TASK, pilot, site.progress)

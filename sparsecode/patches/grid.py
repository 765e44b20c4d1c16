"""From an image to a matrix of patches, and back."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.jit import exact_kernel


class PatchGrid:
    """Patches at a stride, with a last one flush against each far edge.

    `shape` covers the first axes of the image; a patch takes the whole of any further ones.
    """

    def __init__(
        self, image_shape: tuple[int, ...], shape: int | Sequence[int], stride: int | Sequence[int]
    ) -> None:
        ndim = min(len(image_shape), 2) if np.ndim(shape) == 0 else None
        extent = checks.window(shape, "shape", ndim)
        strides = checks.window(stride, "stride", len(extent))
        sides = image_shape[: len(extent)]
        if len(sides) < len(extent) or any(np.greater(extent, sides)):
            raise ValueError(f"shape {extent} must fit inside the image, of shape {image_shape}")
        self.image_shape, self.shape = image_shape, (*extent, *image_shape[len(extent) :])
        self.starts = [
            np.append(np.arange(0, n - size, step), n - size)
            for n, size, step in zip(sides, extent, strides, strict=True)
        ]
        self.counts = tuple(len(each) for each in self.starts)
        self.count, self.size = math.prod(self.counts), math.prod(self.shape)

    def corners(self, which: Array) -> tuple[Array, ...]:
        cells = np.unravel_index(which, self.counts)
        return tuple(starts[cell] for starts, cell in zip(self.starts, cells, strict=True))

    def gather(self, image: Array, which: Array) -> Array:
        """The chosen patches, one in each row."""
        windows = sliding_window_view(image, self.shape)
        return windows[self.corners(which)].reshape(len(which), self.size)

    def blend(self, rows: Array, which: Array, weights: Array, mean: Array, total: Array) -> None:
        """Add weighted patches to a running mean, whose weights so far are `total`."""
        zeros = (0,) * (len(self.shape) - len(self.counts))
        corners = np.ravel_multi_index((*self.corners(which), *zeros), self.image_shape)
        offsets = np.ravel_multi_index(tuple(np.indices(self.shape)), self.image_shape).ravel()
        _blend(np.ascontiguousarray(rows), corners, offsets, weights, mean.ravel(), total.ravel())


@exact_kernel
def _blend(
    rows: Array, corners: Array, offsets: Array, weights: Array, mean: Array, total: Array
) -> None:
    # A running mean of equal values is exact, which a sum divided by a count is not.
    for k in range(len(rows)):
        for n in range(len(offsets)):
            at = corners[k] + offsets[n]
            total[at] += weights[k]
            mean[at] += (rows[k, n] - mean[at]) * (weights[k] / total[at])


def extract_patches(
    image: ArrayLike,
    shape: int | Sequence[int] = 8,
    *,
    stride: int | Sequence[int] = 1,
    max_patches: int | None = None,
    seed: int | None = 0,
) -> Array:
    """Return the patches of an image as the columns of a matrix (N, K).

    Parameters
    ----------
    image : array_like
    shape : int or sequence of int
        The patch's size along the first axes of the image; one number means a square. A patch
        takes the whole of any further axes, such as colour.
    stride : int or sequence of int
        The step between patches. A last patch lies flush against each far edge.
    max_patches : int, optional
        Take only this many, at random and without forming the others.
    seed : int, optional
        Fixes that choice.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.extract_patches(np.ones((17, 19)), 8, stride=5).shape
    (64, 12)
    """
    values = checks.numeric(image, "image")
    grid = PatchGrid(values.shape, shape, stride)
    if max_patches is None or checks.count(max_patches, "max_patches") >= grid.count:
        which = np.arange(grid.count)
    else:
        which = np.random.default_rng(seed).choice(grid.count, max_patches, replace=False)
    return grid.gather(values, which).T


def assemble_patches(
    patches: ArrayLike,
    image_shape: Sequence[int],
    shape: int | Sequence[int] = 8,
    *,
    stride: int | Sequence[int] = 1,
) -> Array:
    """Invert `extract_patches`, averaging where patches overlap."""
    columns = checks.array(patches, "patches", ndim=[2])
    grid = PatchGrid(checks.window(image_shape, "image_shape"), shape, stride)
    if columns.shape != (grid.size, grid.count):
        raise ValueError(
            f"patches must have shape {(grid.size, grid.count)} for this image_shape, shape "
            f"and stride, got {columns.shape}"
        )
    mean, total = np.zeros(grid.image_shape, columns.dtype), np.zeros(grid.image_shape)
    grid.blend(columns.T, np.arange(grid.count), np.ones(grid.count), mean, total)
    if not total.all():
        raise ValueError(f"stride {stride} must not exceed the patch's shape, or gaps remain")
    return mean

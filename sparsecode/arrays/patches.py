"""From an image to a matrix of patches, and back."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays import grid
from sparsecode.arrays.patch_kernels import Layout
from sparsecode.core import checks
from sparsecode.runtime.jit import exact_kernel
from sparsecode.runtime.numerics import Array


def _read_grid(
    image_shape: grid.Sizes, shape: int | Sequence[int], stride: int | Sequence[int]
) -> tuple[grid.Sizes, grid.Starts]:
    extent = checks.window(
        shape, "shape", min(len(image_shape), 2) if np.ndim(shape) == 0 else None
    )
    strides, sides = checks.window(stride, "stride", len(extent)), image_shape[: len(extent)]
    if len(sides) < len(extent) or any(np.greater(extent, sides)):
        raise ValueError(f"shape {extent} must fit inside the image, of shape {image_shape}")
    return extent, grid.grid_starts(sides, extent, strides)


@exact_kernel
def _blend(rows: Array, corners: Array, layout: Layout, mean: Array, count: Array) -> None:
    # A running mean of equal values is exact, which a sum divided by a count is not.
    for k, corner in enumerate(corners):
        for i, line in enumerate(layout.lines):
            for j in range(layout.run):
                at = corner + line + j
                count[at] += 1
                mean[at] += (rows[k, i * layout.run + j] - mean[at]) / count[at]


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
        An image, a signal or a volume.
    shape : int or sequence of int
        The patch's size along the first axes of the image; one number means a square. A patch
        takes the whole of any further axes, such as colour.
    stride : int or sequence of int
        The step between patches. A last patch lies flush against each far edge.
    max_patches : int, optional
        Take only this many, at random and without forming the others.
    seed : int, optional
        Fixes that choice.

    Returns
    -------
    ndarray, shape (N, K)
        One flattened patch in each column.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.extract_patches(np.ones((17, 19)), 8, stride=5).shape
    (64, 12)
    """
    values = checks.numeric(image, "image")
    extent, starts = _read_grid(values.shape, shape, stride)
    counts = [len(each) for each in starts]
    if max_patches is None or checks.count(max_patches, "max_patches") >= math.prod(counts):
        return grid.gather(values, extent, grid.corners_of(starts, values.shape)).T
    which = np.random.default_rng(seed).choice(math.prod(counts), max_patches, replace=False)
    chosen = [at[cell] for at, cell in zip(starts, np.unravel_index(which, counts), strict=True)]
    corners = np.ravel_multi_index((*chosen, *[0] * (values.ndim - len(extent))), values.shape)
    return grid.gather(values, extent, corners).T


def assemble_patches(
    patches: ArrayLike,
    image_shape: Sequence[int],
    shape: int | Sequence[int] = 8,
    *,
    stride: int | Sequence[int] = 1,
) -> Array:
    """Invert `extract_patches`, averaging where patches overlap.

    Parameters
    ----------
    patches : array_like, shape (N, K)
        One flattened patch in each column.
    image_shape : sequence of int
        The shape of the image to make.
    shape : int or sequence of int
        The patch's size, as it was given to `extract_patches`.
    stride : int or sequence of int
        The step between patches, likewise.

    Returns
    -------
    ndarray

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> patches = sc.extract_patches(np.eye(9), 4, stride=2)
    >>> np.allclose(sc.assemble_patches(patches, (9, 9), 4, stride=2), np.eye(9))
    True
    """
    columns = checks.array(patches, "patches", ndim=[2])
    mean = np.zeros(checks.window(image_shape, "image_shape"), columns.dtype)
    extent, starts = _read_grid(mean.shape, shape, stride)
    corners, layout = grid.corners_of(starts, mean.shape), grid.layout_of(extent, mean.shape)
    if columns.shape != (wanted := (len(layout.lines) * layout.run, len(corners))):
        given = "this image_shape, shape and stride"
        raise ValueError(f"patches must have shape {wanted} for {given}, got {columns.shape}")
    count = np.zeros(mean.size)
    _blend(np.ascontiguousarray(columns.T), corners, layout, mean.ravel(), count)
    if not count.all():
        raise ValueError(f"stride {stride} must not exceed the patch's shape, or gaps remain")
    return mean

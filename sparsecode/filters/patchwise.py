"""Denoising and inpainting by coding each patch of an image (H, W, C) on its own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from sparsecode.arrays import grid
from sparsecode.arrays.canvas import Canvas
from sparsecode.arrays.patch_kernels import Sums
from sparsecode.dense.active_set import lasso_codes
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.omp import Rules, pursue
from sparsecode.dictionaries.dct import dct_filters
from sparsecode.dictionaries.stored import as_dictionary, shaped_atoms
from sparsecode.functions.term import WeightedL1
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, ratios, row_dots
from sparsecode.runtime.progress import Progress

Estimate = Callable[[Array], tuple[Array, Array]]  # From corners to patches and their weights.

_PER_TASK = 1024  # Patches: several milliseconds, which hides the Python around them.
_STRIDE = 2  # A stride of 1 costs four times as much, and gains next to nothing.
# Deviations of the noise's energy by which a residual may exceed its mean. More gives a smoother
# pilot, in less time, but the later passes cannot bring back detail that it has lost.
_SPARE = 0.4


def centred(rows: Array, channels: int) -> tuple[Array, Array]:
    """Patches (count, size) less the mean of each channel, and those means as patches."""
    means = np.einsum("kpc->kc", rows.reshape(len(rows), -1, channels)) * (channels / rows.shape[1])
    means = np.tile(means, rows.shape[1] // channels)
    return rows - means, means


def _as_matrix(atoms: Array) -> DenseMatrix:
    """Atoms (h, w, C, M) as a matrix for centred patches."""
    rows = centred(atoms.reshape(-1, atoms.shape[-1]).T.astype(np.float64), atoms.shape[2])[0]
    lengths = np.sqrt(row_dots(rows, rows))
    useful = lengths > 1e-6 * lengths.max() if lengths.any() else slice(None)
    return DenseMatrix(ratios(rows[useful], lengths[useful, None]).T.copy())


def patch_atoms(dictionary: Any, canvas: Canvas) -> Array:
    """Atoms (h, w, 1 or C, M) that fit the image."""
    height, width, channels = canvas.pixels.shape
    if dictionary is None and min(height, width) < 8:
        extent = tuple(np.minimum((height, width), 8 if height > 1 else 64))
        return dct_filters(extent, 2 * math.prod(extent) - 1)[:, :, None]
    found = as_dictionary("patch-64x256" if dictionary is None else dictionary)
    atoms = shaped_atoms(found, canvas.ndim, channels)
    atoms = atoms[None] if canvas.ndim == 1 else atoms
    if any(np.greater(atoms.shape[:2], (height, width))):
        raise ValueError(f"dictionary has atoms of {atoms.shape[:2]}, larger than the image")
    return atoms


def by_channel(
    work: Callable[..., Array], image: Array, atoms: Array, *others: Array, rotate: bool = True
) -> Array:
    """Apply grey atoms to each channel, after a rotation that parts brightness from colour."""
    if atoms.shape[2] == image.shape[2]:
        return work(image, *others)
    axes = np.eye(image.shape[2], dtype=image.dtype)
    axes = scipy.fft.dct(axes, norm="ortho") if rotate else axes
    planes = [
        work(image @ axis[:, None], *(other[..., [c]].copy() for other in others))
        for c, axis in enumerate(axes.T)
    ]
    return np.concatenate(planes, axis=-1) @ axes.T


def _average(
    estimate: Estimate, extent: grid.Sizes, image: Array, only: Array | None, progress: Progress
) -> Array:
    """The weighted mean of the estimates of all patches, or of those that hold a marked pixel."""
    only = None if only is None else grid.touching(only, extent)

    def work(starts: grid.Starts) -> list[tuple[grid.Box, Sums]]:
        wanted = slice(None) if only is None else only[np.ix_(*starts)].ravel()
        box, corners = grid.box_around(starts, extent), grid.corners_of(starts, image.shape)[wanted]
        if not len(corners):
            return []
        inside = grid.corners_within(box, starts, image.shape[2])[wanted]
        return [(box, grid.summed(*estimate(corners), extent, inside, image[box]))]

    starts = grid.grid_starts(image.shape, extent, [min(_STRIDE, side) for side in extent])
    return grid.average(work, starts, _PER_TASK, image, progress)


def pursue_patches(noisy: Array, atoms: Array, progress: Progress) -> Array:
    """Explain each patch with as few atoms as leave a residual like noise of variance 1."""
    matrix, extent = _as_matrix(atoms), atoms.shape[:2]
    bound = np.sqrt(matrix.n_samples + _SPARE * np.sqrt(2 * matrix.n_samples))

    def estimate(corners: Array) -> tuple[Array, Array]:
        rows, fitted = centred(grid.gather(noisy, extent, corners), noisy.shape[2])
        busy = np.flatnonzero(row_dots(rows, rows) > bound**2)
        if len(busy):
            bounds = np.full(len(busy), bound)
            x = pursue(matrix, rows[busy], None, matrix.n_samples, bounds, Rules()).path[:, -1]
            fitted[busy] += matrix.forward(x)
        return fitted, np.ones(len(rows))

    return _average(estimate, extent, noisy, None, progress)


def fill_patches(guess: Array, known: Array, atoms: Array, lam: float) -> Array:
    """Code each patch that has a gap by the lasso, with the sample weights `known`.

    The known samples' mean is not the patch's, so a constant atom, unpenalised, takes its place.
    """
    guess, known = np.ascontiguousarray(guess), np.ascontiguousarray(known)
    extent, channels = atoms.shape[:2], guess.shape[2]
    constants = np.tile(np.eye(channels), (math.prod(extent), 1))
    matrix = DenseMatrix(np.hstack([constants, _as_matrix(atoms).matrix]))
    l1 = WeightedL1(1.0 * (np.arange(matrix.n_atoms) >= channels)[None], lam)

    def estimate(corners: Array) -> tuple[Array, Array]:
        rows, weights = grid.gather(guess, extent, corners), grid.gather(known, extent, corners)
        x, _ = lasso_codes(Model.lasso(matrix, rows, l1, weights), 2 * matrix.n_samples)
        return matrix.forward(x), weights.mean(1) / (1 + np.count_nonzero(x, axis=1))

    return _average(estimate, extent, guess, known < 1, Progress())

"""Denoising and inpainting by coding each patch of an image (H, W, C) on its own."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft

from sparsecode.core.arrays import Array, ratios, row_dots
from sparsecode.core.progress import Progress
from sparsecode.dense.active_set import lasso_codes
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.omp import pursue
from sparsecode.dictionaries.dct import dct_filters
from sparsecode.dictionaries.stored import as_dictionary, shaped_atoms
from sparsecode.functions.sparsity import WeightedL1
from sparsecode.model.model import Model
from sparsecode.patches.overlap import Estimate, Overlap
from sparsecode.tiles.canvas import Canvas

_PER_TASK = 1024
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
    atoms = shaped_atoms(
        as_dictionary("patch-64x256" if dictionary is None else dictionary), canvas.ndim, channels
    )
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


def pursue_patches(noisy: Array, atoms: Array, progress: Progress) -> Array:
    """Explain each patch with as few atoms as leave a residual like noise of variance 1."""
    patches, matrix = Overlap(noisy.shape, atoms.shape[:2]), _as_matrix(atoms)
    bound = np.sqrt(patches.size + _SPARE * np.sqrt(2 * patches.size))

    def estimate(corners: Array) -> Estimate:
        rows, fitted = centred(patches.gather(noisy, corners), noisy.shape[2])
        busy = np.flatnonzero(row_dots(rows, rows) > bound**2)
        if len(busy):
            x = pursue(matrix, rows[busy], None, patches.size, np.full(len(busy), bound))
            fitted[busy] += matrix.forward(x)
        return corners, fitted, np.ones(len(rows))

    return patches.average(estimate, patches.corners(2), _PER_TASK, noisy, progress)


def fill_patches(guess: Array, known: Array, atoms: Array, lam: float) -> Array:
    """Code each patch that has a gap by the lasso, with the sample weights `known`.

    The known samples' mean is not the patch's, so a constant atom, unpenalised, takes its place.
    """
    patches, channels = Overlap(guess.shape, atoms.shape[:2]), guess.shape[2]
    constants = np.tile(np.eye(channels), (patches.size // channels, 1))
    matrix = DenseMatrix(np.hstack([constants, _as_matrix(atoms).matrix]))
    l1 = WeightedL1(1.0 * (np.arange(matrix.n_atoms) >= channels)[None], lam)

    def estimate(corners: Array) -> Estimate:
        weights = patches.gather(known, corners)
        model = Model.lasso(matrix, patches.gather(guess, corners), l1, weights)
        x, _ = lasso_codes(model, 2 * patches.size)
        return corners, matrix.forward(x), weights.mean(1) / (1 + np.count_nonzero(x, axis=1))

    return patches.average(
        estimate, patches.touching(known < 1, 2), _PER_TASK // 4, guess, Progress()
    )

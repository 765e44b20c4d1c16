"""The error that JPEG compression has left in a picture, found from its pixels.

Compression rounds the DCT coefficients of 8×8 blocks. That erases faint noise from flat ground,
where it could be measured, and adds an error of its own wherever there is detail.
"""

import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.arrays.sampling import JPEG_BLOCK as BLOCK
from sparsecode.runtime.numerics import Array

_LUMA = 0.299, 0.587, 0.114
_LOW = [(1, 1), (0, 2), (2, 0), (1, 2), (2, 1), (2, 2)]  # Frequencies that are seldom all zero.
_STEPS = np.arange(3, 128, dtype=np.float32)  # A finer step is lost in the rounding of the pixels.
_LEAST_COUNT = 30  # Non-zero coefficients; fewer could be multiples of a step by chance.
_MOST_BLOCKS, _MOST_SIZES, _TRIED_BLOCKS = 2000, 400, 200
_TRIED = [2, 3, 5, 7]  # Frequencies along each axis. These find the grid as surely as all do.
_COSINES = scipy.fft.dct(np.eye(BLOCK), norm="ortho").astype(np.float32)


def _squares(luma: Array, side: int, most: int) -> Array:
    """Evenly spread squares (count, side, side) whose corners lie on the grid of blocks."""
    grid = sliding_window_view(luma, (side, side), (1, 2))[:, ::BLOCK, ::BLOCK]
    count = math.prod(grid.shape[:3])
    evenly = np.linspace(0, count - 1, min(count, most), dtype=int)
    return grid[np.unravel_index(evenly, grid.shape[:3])].astype(np.float32)


def _corner(luma: Array) -> tuple[int, int]:
    """A cropped or turned picture has its grid where the most coefficients vanish."""
    side, waves = 2 * BLOCK - 1, _COSINES[:, _TRIED]
    shifted = np.hstack([np.pad(waves, [(n, BLOCK - 1 - n), (0, 0)]) for n in range(BLOCK)])
    across = (_squares(luma, side, _TRIED_BLOCKS) @ shifted).swapaxes(0, 1).reshape(side, -1)
    vanish = (np.abs(shifted.T @ across) < 0.5).reshape(BLOCK, -1, shifted.shape[1])
    counts = vanish.sum(1, np.uint16).reshape(BLOCK, BLOCK, -1).sum(2)
    return divmod(int(counts.argmax()), BLOCK)


def _step(coefficients: Array) -> int:
    """The step of which most of the non-zero coefficients are multiples, or 0."""
    sizes = np.abs(coefficients)
    sizes = sizes[sizes > _STEPS[0] / 2]
    if len(sizes) < _LEAST_COUNT:
        return 0
    multiples = sizes[:: len(sizes) // _MOST_SIZES + 1, None] / _STEPS
    agreement = np.where(multiples > 0.5, np.cos(2 * np.pi * multiples), -1).mean(0)
    return int(_STEPS[agreement.argmax()]) if agreement.max() > 0.4 else 0


def jpeg_error(sample: Array, quantum: float) -> float:
    """The deviation of the error in the brightness of an 8-bit sample; 0 if it was no JPEG."""
    depth, height, width, channels = sample.shape[1:]
    if depth > 1 or min(height, width) < 4 * BLOCK or channels not in (1, 3):
        return 0.0
    luma = (sample[:, 0] @ _LUMA if channels == 3 else sample[:, 0, ..., 0]) / quantum

    luma -= np.nanmin(luma) // 1  # So that float32 holds it, whatever its offset.
    top, left = _corner(luma)
    coefficients = _COSINES.T @ _squares(luma[:, top:, left:], BLOCK, _MOST_BLOCKS) @ _COSINES
    steps = [step for at in _LOW if (step := _step(coefficients[:, at[0], at[1]]))]
    if 2 * len(steps) < len(_LOW):
        return 0.0
    # Rounding errs by 0.29 steps, and the higher frequencies have steps over twice these. A coarse
    # step errs by less, as most coefficients are far smaller than it.
    typical = float(np.median(steps))
    return quantum * min(0.7 * typical, 2 * typical**0.5)

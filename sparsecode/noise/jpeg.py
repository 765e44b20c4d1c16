"""The error that JPEG compression has left in a picture, found from its pixels.

Compression rounds the DCT coefficients of 8×8 blocks. That erases faint noise from flat ground,
where it could be measured, and adds an error of its own wherever there is detail.
"""

import numpy as np
import scipy.fft

from sparsecode.arrays.sampling import JPEG_BLOCK as BLOCK
from sparsecode.runtime.numerics import Array

_LUMA = 0.299, 0.587, 0.114
_LOW = [(1, 1), (0, 2), (2, 0), (1, 2), (2, 1), (2, 2)]  # Frequencies that are seldom all zero.
_STEPS = np.arange(3, 128)  # A finer step is lost in the rounding of the pixels.
_LEAST_COUNT = 30  # Non-zero coefficients; fewer could be multiples of a step by chance.
_MOST_BLOCKS = 2000
_COSINES = scipy.fft.dct(np.eye(BLOCK), norm="ortho")


def _coefficients(luma: Array, top: int, left: int, most: int) -> Array:
    """The DCT (count, 8, 8) of blocks from the grid that has a corner at (top, left)."""
    rows, columns = (luma.shape[1] - top) // BLOCK, (luma.shape[2] - left) // BLOCK
    grid = luma[:, top : top + rows * BLOCK, left : left + columns * BLOCK]
    grid = grid.reshape(len(luma), rows, BLOCK, columns, BLOCK).swapaxes(2, 3)
    count = len(luma) * rows * columns
    evenly = np.linspace(0, count - 1, min(count, most), dtype=int)
    chosen = np.unravel_index(evenly, grid.shape[:3])
    return _COSINES.T @ grid[chosen] @ _COSINES


def _step(coefficients: Array) -> int:
    """The step of which most of the non-zero coefficients are multiples, or 0."""
    sizes = np.abs(coefficients)
    sizes = sizes[sizes > _STEPS[0] / 2]
    if len(sizes) < _LEAST_COUNT:
        return 0
    multiples = sizes[:, None] / _STEPS
    agreement = np.where(multiples > 0.5, np.cos(2 * np.pi * multiples), -1).mean(0)
    return int(_STEPS[agreement.argmax()]) if agreement.max() > 0.4 else 0


def jpeg_error(sample: Array, quantum: float) -> float:
    """The deviation of the error in the brightness of an 8-bit sample; 0 if it was no JPEG."""
    depth, height, width, channels = sample.shape[1:]
    if depth > 1 or min(height, width) < 4 * BLOCK or channels not in (1, 3):
        return 0.0
    luma = (sample[:, 0] @ _LUMA if channels == 3 else sample[:, 0, ..., 0]) / quantum

    def zeros(corner: tuple[int, ...]) -> int:
        """A cropped or turned picture has its grid where the most coefficients vanish."""
        return int(np.sum(np.abs(_coefficients(luma, corner[0], corner[1], 200)) < 0.5))

    top, left = max(np.ndindex(BLOCK, BLOCK), key=zeros)
    coefficients = _coefficients(luma, top, left, _MOST_BLOCKS)
    steps = [step for at in _LOW if (step := _step(coefficients[:, at[0], at[1]]))]
    if 2 * len(steps) < len(_LOW):
        return 0.0
    # Rounding errs by 0.29 steps, and the higher frequencies have steps over twice these. A coarse
    # step errs by less, as most coefficients are far smaller than it.
    typical = float(np.median(steps))
    return quantum * min(0.7 * typical, 2 * typical**0.5)

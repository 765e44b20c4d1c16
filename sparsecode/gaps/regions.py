"""Where an image is damaged, so that time follows the damaged area and not the image's."""

import numpy as np
import scipy.ndimage

from sparsecode.arrays.tiling import Window
from sparsecode.runtime.numerics import Array


def moved(window: Window, by: Window, sign: int = 1) -> Window:
    """From the coordinates of the box `by` to the image's, or with a sign of −1 back."""
    pairs = zip(window, by, strict=True)
    return tuple(slice(at.start + sign * to.start, at.stop + sign * to.start) for at, to in pairs)


def damaged_regions(missing: Array, margin: int) -> list[Window]:
    """Boxes that hold all of missing (H, W), each with at least `margin` known pixels around."""
    blocks = missing
    for axis in range(2):
        blocks = np.logical_or.reduceat(blocks, np.arange(0, blocks.shape[axis], margin), axis)
    blocks = scipy.ndimage.maximum_filter(blocks, 3)
    while True:  # Boxes that overlap join.
        boxes, before = scipy.ndimage.find_objects(scipy.ndimage.label(blocks)[0]), blocks.sum()
        for box in boxes:
            blocks[box] = True
        if blocks.sum() == before:
            return [
                tuple(
                    slice(at.start * margin, min(at.stop * margin, n))
                    for at, n in zip(box, missing.shape, strict=True)
                )
                for box in boxes
            ]

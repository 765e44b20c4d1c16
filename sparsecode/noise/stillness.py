"""Padding, digital silence and saturation: regions that hold no noise."""

import numpy as np
import scipy.ndimage

from sparsecode.runtime.numerics import Array

_STILL_SIDE, STILL_RUN = 13, 37  # Noise cannot make a block of so many values equal.


def still(values: Array) -> Array:
    """Where (D, H, W, C) lies in a constant block."""
    found = np.zeros(values.shape, bool)
    size = (1, 1, STILL_RUN) if values.shape[1] == 1 else (1, _STILL_SIDE, _STILL_SIDE)
    for c, plane in enumerate(np.moveaxis(values, -1, 0)):
        glance = plane[:, :: size[1], :: size[2] // 4]
        if np.any((glance[..., :-2] == glance[..., 1:-1]) & (glance[..., :-2] == glance[..., 2:])):
            low = scipy.ndimage.minimum_filter(np.nan_to_num(plane, nan=-np.inf), size)
            centres = low == scipy.ndimage.maximum_filter(np.nan_to_num(plane, nan=np.inf), size)
            found[..., c] = scipy.ndimage.maximum_filter(centres, size)
    return found

"""Which channels hold something of their own, and a rotation that parts brightness from colour."""

import numpy as np
import scipy.fft

from sparsecode.runtime.numerics import Array

CONSTANT = -1


def distinct_channels(values: Array) -> tuple[list[int], Array]:
    """The channels of (..., C) that vary and repeat no earlier one, and each channel's source.

    A source is a position in that list, or `CONSTANT`. NaN counts as missing.
    """
    distinct: list[int] = []
    sources = np.full(values.shape[-1], CONSTANT)
    for c, plane in enumerate(np.moveaxis(values, -1, 0)):
        if np.fmin.reduce(plane, None) < np.fmax.reduce(plane, None):
            twins = (i for i, other in enumerate(distinct) if _equal(plane, values[..., other]))
            sources[c] = next(twins, len(distinct))
            if sources[c] == len(distinct):
                distinct.append(c)
    return distinct, sources


def _equal(a: Array, b: Array) -> bool:
    glance = slice(None, None, a.size // 100 + 1)  # Nearly always enough to tell them apart.
    alike = np.array_equal(a.flat[glance], b.flat[glance], equal_nan=True)
    return alike and np.array_equal(a, b, equal_nan=True)


def components(channels: int) -> Array:
    """The orthogonal matrix R for which values @ R has the brightness first, then the colours."""
    return scipy.fft.dct(np.eye(channels), norm="ortho")

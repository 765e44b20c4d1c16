"""Which channels hold something of their own, and a rotation that parts brightness from colour."""

import math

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
    table = values.reshape(math.prod(values.shape[:-1]), values.shape[-1])
    glances = table[:: len(table) // 100 + 1].T  # Nearly always enough to tell the channels apart.
    alike: dict[bytes, list[int]] = {}
    for c, (glance, line) in enumerate(zip(glances, table.T, strict=True)):
        if any(np.fmin.reduce(each) < np.fmax.reduce(each) for each in (glance, line)):
            earlier = alike.setdefault(np.nan_to_num(glance + 0.0).tobytes(), [])
            twins = (i for i in earlier if np.array_equal(line, table[:, distinct[i]], True))
            sources[c] = next(twins, len(distinct))
            if sources[c] == len(distinct):
                earlier.append(len(distinct))
                distinct.append(c)
    return distinct, sources


def components(channels: int) -> Array:
    """The orthogonal matrix R for which values @ R has the brightness first, then the colours."""
    return scipy.fft.dct(np.eye(channels), norm="ortho")

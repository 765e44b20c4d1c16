"""Stretches of a 1-D signal: where they lie, and straight lines across the missing ones."""

import numpy as np

from sparsecode.runtime.numerics import Array


def runs(marked: Array) -> Array:
    """The start and the stop of each marked stretch, as rows."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def bridged(line: Array) -> Array:
    """With a straight line across each stretch of NaN."""
    known = np.flatnonzero(~np.isnan(line))
    return line if len(known) == len(line) else np.interp(np.arange(len(line)), known, line[known])

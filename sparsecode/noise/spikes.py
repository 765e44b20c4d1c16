"""Hot pixels and clicks: values that have nothing to do with their neighbours."""

from typing import NamedTuple

import numpy as np

from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array, plain

# A spike stands out by this many times both the noise and its second-closest neighbour. Gaussian
# noise does so once in two million values.
STANDS_OUT = 5.0
# A peak whose sides reach this share of its height has passed through optics. A star only
# 1.4 pixels wide has twice as much.
_WINGS = 0.125


class _Neighbours(NamedTuple):
    """Offsets (count, 2) from a value."""

    sides: Array
    near: Array
    far: Array


def _ring(distance: int) -> Array:
    box = np.indices((2 * distance + 1,) * 2).reshape(2, -1).T - distance
    return box[np.abs(box).max(1) == distance]


def _along(*distances: int) -> Array:
    return np.array([(0, sign * distance) for distance in distances for sign in (-1, 1)])


_IN_PLANE = _Neighbours(np.array([(-1, 0), (1, 0), (0, -1), (0, 1)]), _ring(1), _ring(2))
_IN_SIGNAL = _Neighbours(_along(1), _along(1, 2), _along(3, 4))


@piece
def _collect(planes: Array, p: int, i: int, j: int, offsets: Array, out: Array) -> int:
    """Write the known neighbours of planes[p, i, j], and return their number."""
    count = 0
    for k in range(len(offsets)):
        row, column = i + offsets[k, 0], j + offsets[k, 1]
        if 0 <= row < planes.shape[1] and 0 <= column < planes.shape[2]:
            out[count] = planes[p, row, column]
            count += not np.isnan(out[count])
    return count


@piece
def _rank(values: Array, count: int, sign: float) -> None:
    """Sort sign · values[:count] in place, highest first. They are few, so by insertion."""
    for k in range(count):
        value, place = sign * values[k], k
        while place and values[place - 1] < value:
            values[place], place = values[place - 1], place - 1
        values[place] = value


@kernel
def _replace_spikes(
    planes: Array, suspects: Array, neighbours: _Neighbours, sigma: float, out: Array
) -> None:
    others, least = np.empty(len(neighbours.far)), (STANDS_OUT - 1) * sigma
    for at in suspects:
        line, j = divmod(at, planes.shape[2])
        p, i = divmod(line, planes.shape[1])
        value, above, below = planes[p, i, j], 0, 0
        count = _collect(planes, p, i, j, neighbours.near, others)
        for k in range(count):
            above, below = above + (value > others[k] + least), below + (value < others[k] - least)
        if max(above, below) < max(count - 1, 2):
            continue
        sign = 1.0 if above > below else -1.0  # From here on, a dip is turned into a peak.
        _rank(others, count, sign)
        peak, median = sign * value, (others[(count - 1) // 2] + others[count // 2]) / 2
        if peak - median <= STANDS_OUT * max(sigma, others[1] - median):
            continue
        count = _collect(planes, p, i, j, neighbours.far, others)
        _rank(others, count, sign)
        sky = others[count // 2] if count else median
        count = _collect(planes, p, i, j, neighbours.sides, others)
        _rank(others, count, sign)
        if not count or others[count // 2] - sky < _WINGS * (peak - sky):
            out[p, i, j] = sign * median


def without_spikes(values: Array, sigma: float) -> Array:
    """One channel (..., H, W), with the median of its neighbours in place of each spike.

    A spike may be two values wide. Planes are taken one by one, as a hot pixel is hot in every
    frame of a stack.
    """
    planes = plain(values, np.float64).reshape(-1, *values.shape[-2:])
    out = planes.copy()
    # A value that is close to the one before it and to the one after it is no spike.
    close = np.zeros((*planes.shape[:2], planes.shape[2] + 1), bool)
    with np.errstate(over="ignore", invalid="ignore"):
        close[..., 1:-1] = np.abs(np.diff(planes)) <= (STANDS_OUT - 1) * sigma
    suspects = np.flatnonzero(~(close[..., 1:] & close[..., :-1]))
    neighbours = _IN_SIGNAL if planes.shape[1] == 1 else _IN_PLANE
    _replace_spikes(planes, suspects, neighbours, float(sigma), out)
    return out.reshape(values.shape)

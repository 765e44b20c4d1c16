"""Kernels for total variation on images (B, C, D, H, W), where a picture has D = 1.

A dual variable has a further axis in front, for the differences: deep, if it has three, then down,
then across. Each is zero at the last index of its axis. A kernel takes the rows lo … hi − 1,
counted over B, D and H.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import lanes, load, load_first, maximum, splat, store, total
from sparsecode.tv._gap import spread

_X = 3  # In a row's buffer, x comes after the three directions.


class DualStep(NamedTuple):
    factor: float  # Of the momentum.
    length: float
    isotropic: bool
    floor: float = -np.inf  # The least value that x may take.


@piece
def _ahead(u: Array, before: Array, factor: Any, at: int, count: int) -> Any:
    now = load_first(u, at, count)
    return now + factor * (now - load_first(before, at, count))


@piece
def _look_at(y: Array, dual: DualStep, u: Array, before: Array, b: int, i: int, row: Array) -> None:
    """Fill row (4, C, padded W) with η across, down and deep, and with x = y − Dᵀη.

    Here i counts over D and H. What stands in for η before the first index is among its zeros.
    """
    _, channels, depth, height, width = y.shape
    factor, floor = splat(y, dual.factor), splat(y, dual.floor)
    of_across, of_down = (len(u) - 1) * y.size, (len(u) - 2) * y.size
    for c in range(channels):
        at = ((b * channels + c) * depth * height + i) * width
        above = at - width if i else at + (height - 1) * width
        behind = at + (-1 if i >= height else depth - 1) * height * width
        for j in range(0, width, lanes(y)):
            left, to = width - j, c * row.shape[2] + j
            across = _ahead(u, before, factor, of_across + at + j, left)
            down = _ahead(u, before, factor, of_down + at + j, left)
            x = load_first(y, at + j, left) + down + across
            x -= _ahead(u, before, factor, of_down + above + j, left)
            x -= _ahead(u, before, factor, of_across + at + j - 1, left)
            if len(u) == 3:
                deep = _ahead(u, before, factor, at + j, left)
                x += deep - _ahead(u, before, factor, behind + j, left)
                store(row[2], to, deep)
            store(row[0], to, across)
            store(row[1], to, down)
            store(row[_X], to, maximum(x, floor))


@piece
def _stepped(rows: tuple[Array, Array, Array], step: Any, at: int, left: int, side: int) -> Any:
    """η + step · Dx across, down or deep, with `left` columns to go."""
    here, below, beyond = rows
    if side == 0:
        rise = load_first(here[_X], at + 1, left - 1) - load_first(here[_X], at, left - 1)
    else:
        rise = (load(below[_X], at) if side == 1 else load(beyond[_X], at)) - load(here[_X], at)
    return load(here[side], at) + step * rise


@piece
def _step_row(
    rows: tuple[Array, Array, Array], dual: DualStep, first: int, sides: int, u: Array, new: Array
) -> tuple[float, float, float]:
    """The new dual variable for one row, whose first channel begins at the flat index `first`."""
    step, zero, one = splat(u, dual.length), splat(u, 0), splat(u, 1)
    (_, channels, pitch), (_, _, _, depth, height, width) = rows[0].shape, u.shape
    uphill = moved = size = zero
    for j in range(0, width, lanes(u)):
        scale = zero
        for c in range(channels if dual.isotropic else 0):
            for side in range(sides):
                value = _stepped(rows, step, c * pitch + j, width - j, side)
                scale += value * value
        scale = one / simd.square_root(maximum(scale, one))
        for c in range(channels):
            for side in range(sides):
                at = (sides - 1 - side) * u[0].size + first + c * depth * height * width + j
                value = scale * _stepped(rows, step, c * pitch + j, width - j, side)
                value = maximum(simd.minimum(value, one), zero - one)
                simd.store_first(new, at, width - j, value)
                move = load(rows[0][side], c * pitch + j) - value
                uphill += move * (value - load_first(u, at, width - j))
                moved, size = moved + move * move, size + value * value
    return total(uphill), total(moved), total(size)


@kernel
def dual_step(
    lo: int, hi: int, y: Array, dual: DualStep, u: Array, before: Array, new: Array
) -> Array:
    """With η = u + factor · (u − before), set new to the projection of η + step · Dx(η), for λ = 1.

    Returns ⟨η − new, new − u⟩, ‖new − η‖² and ‖new‖².
    """
    _, channels, depth, height, width = y.shape
    pitch = (width // lanes(y) + 1) * lanes(y)
    buffers, sums = np.zeros((3, _X + 1, channels, pitch), y.dtype), np.zeros(3)
    for row in range(lo, hi):
        b, i = divmod(row, depth * height)
        has_below, has_beyond = (i + 1) % height > 0, i + height < depth * height
        here, below = buffers[row & 1], buffers[(row + has_below) & 1]
        beyond = buffers[2 if has_beyond else row & 1]
        if row == lo or i % height == 0:
            _look_at(y, dual, u, before, b, i, here)
        if has_below:
            _look_at(y, dual, u, before, b, i + 1, below)
        if has_beyond:
            _look_at(y, dual, u, before, b, i + height, beyond)
        rows, first = (here, below, beyond), (b * channels * depth * height + i) * width
        if len(u) == 2:  # With a constant number of sides, the loops over them unroll.
            found = _step_row(rows, dual, first, 2, u, new)
        else:
            found = _step_row(rows, dual, first, 3, u, new)
        for k in range(3):
            sums[k] += found[k]
    return sums


@kernel
def primal(lo: int, hi: int, y: Array, box: tuple[float, float], u: Array, x: Array) -> None:
    """x = y − Dᵀu, clipped to the box."""
    _, channels, depth, height, _ = y.shape
    for row in range(lo, hi):
        b, k, i = row // (depth * height), row // height % depth, row % height
        for c in range(channels):
            out, data = x[b, c, k, i], y[b, c, k, i]
            spread(u, b, c, k, i, out)
            for j in range(len(out)):
                out[j] = min(max(data[j] - out[j], box[0]), box[1])

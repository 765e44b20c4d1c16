"""Kernels for 2-D total variation on images (B, C, H, W), with dual variables (2, B, C, H, W).

The dual variable holds the differences down, then across, and is zero in the last row and the last
column. Each kernel takes the rows lo … hi − 1, counted over B and H.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import simd
from sparsecode.core.arrays import Array
from sparsecode.core.jit import kernel, piece
from sparsecode.core.simd import lanes, load, load_first, maximum, splat, store, total
from sparsecode.tv._gap import spread


class DualStep(NamedTuple):
    factor: float  # Of the momentum.
    length: float
    isotropic: bool


@piece
def _ahead(u: Array, before: Array, factor: Any, at: int, count: int) -> Any:
    now = load_first(u, at, count)
    return now + factor * (now - load_first(before, at, count))


@piece
def _look_at(y: Array, u: Array, before: Array, factor: Any, b: int, i: int, row: Array) -> None:
    """Fill row (3, C, padded W) with η down, η across, and x = y − Dᵀη.

    The entries of η that lie before the first row and column in memory are among its zeros.
    """
    _, channels, height, width = y.shape
    for c in range(channels):
        at = ((b * channels + c) * height + i) * width
        above = at - width if i else at + (height - 1) * width
        for j in range(0, width, lanes(y)):
            left, to = width - j, c * row.shape[2] + j
            down = _ahead(u, before, factor, at + j, left)
            across = _ahead(u, before, factor, y.size + at + j, left)
            inflow = _ahead(u, before, factor, above + j, left)
            inflow += _ahead(u, before, factor, y.size + at + j - 1, left)
            store(row[0], to, down)
            store(row[1], to, across)
            store(row[2], to, load_first(y, at + j, left) + down + across - inflow)


@piece
def _stepped(here: Array, below: Array, step: Any, at: int, left: int) -> tuple[Any, Any]:
    """η + step · Dx, down and across, with `left` columns to go."""
    down = load(below[2], at) - load(here[2], at)
    across = load_first(here[2], at + 1, left - 1) - load_first(here[2], at, left - 1)
    return load(here[0], at) + step * down, load(here[1], at) + step * across


@kernel
def dual_step(
    lo: int, hi: int, y: Array, dual: DualStep, u: Array, before: Array, new: Array
) -> Array:
    """With η = u + factor · (u − before), set new to the projection of η + step · Dx(η), for λ = 1.

    Returns ⟨η − new, new − u⟩, ‖new − η‖² and ‖new‖².
    """
    factor, step, zero, one = splat(y, dual.factor), splat(y, dual.length), splat(y, 0), splat(y, 1)
    _, channels, height, width = y.shape
    pitch = (width // lanes(y) + 1) * lanes(y)
    rows, sums = np.zeros((2, 3, channels, pitch), y.dtype), np.zeros(3)
    for row in range(lo, hi):
        b, i = divmod(row, height)
        here, below = rows[row & 1], rows[(row + (i + 1 < height)) & 1]
        if row == lo or i == 0:
            _look_at(y, u, before, factor, b, i, here)
        if i + 1 < height:
            _look_at(y, u, before, factor, b, i + 1, below)
        uphill = moved = size = zero
        for j in range(0, width, lanes(y)):
            scale = zero
            for c in range(channels if dual.isotropic else 0):
                down, across = _stepped(here, below, step, c * pitch + j, width - j)
                scale += down * down + across * across
            scale = one / simd.square_root(maximum(scale, one))
            for c in range(channels):
                stepped = _stepped(here, below, step, c * pitch + j, width - j)
                for side in range(2):
                    at = side * y.size + ((b * channels + c) * height + i) * width + j
                    value = maximum(simd.minimum(scale * stepped[side], one), zero - one)
                    simd.store_first(new, at, width - j, value)
                    move = load(here[side], c * pitch + j) - value
                    uphill += move * (value - load_first(u, at, width - j))
                    moved, size = moved + move * move, size + value * value
        for k, lanewise in enumerate((uphill, moved, size)):
            sums[k] += total(lanewise)
    return sums


@kernel
def primal(lo: int, hi: int, y: Array, box: tuple[float, float], u: Array, x: Array) -> None:
    """x = y − Dᵀu, clipped to the box."""
    for row in range(lo, hi):
        b, i = divmod(row, y.shape[2])
        for c in range(y.shape[1]):
            out, data = x[b, c, i], y[b, c, i]
            spread(u[0, b, c, i - 1], u[0, b, c, i], u[1, b, c, i], out)
            for j in range(len(out)):
                out[j] = min(max(data[j] - out[j], box[0]), box[1])

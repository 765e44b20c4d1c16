"""The guide: a smaller, filled copy of an image, from which tiles agree on a wide hole."""

import math
from functools import partial
from typing import Any

import numpy as np

from sparsecode.arrays.tiling import Tile, Tiling
from sparsecode.gaps.smooth import (
    RIM,
    SHRINK,
    deeper_than,
    enlarged,
    shrunk,
    smooth_filling,
)
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import Window, cut, is_lazy
from sparsecode.runtime.numerics import Array

ALIGNMENT = SHRINK  # Tiles start where a pixel of the guide does.
_MARGIN = 4 * RIM  # The rim of a hole no longer feels what lies further off.
_BYTES_PER_VALUE = 300
_SOLVED_WHOLE = 5000  # Pixels. A still smaller copy would lose the known strip around a hole.


def _shrunk_core(tile: Tile, window: Array, mask: Array) -> Array:
    window = np.ma.getdata(window)
    small = shrunk(window, (mask != 0) | ~np.isfinite(window))
    return small[tuple(slice(at.start // SHRINK, -(-at.stop // SHRINK)) for at in tile.inner)]


def _smooth_window(tile: Tile, window: Array, missing: Array, near: Array | None) -> Array:
    if not missing[tile.inner].any():
        return window
    with quiet_blas():
        return smooth_filling(window, missing, at_full_size(near, tile, missing))


def guide_for(pixels: Any, mask: Any, memory: int | str | None) -> Any:
    """None if no hole can be wide enough to need one."""
    lazy, bytes_each = is_lazy(pixels) or is_lazy(mask), _BYTES_PER_VALUE * pixels.shape[2]
    if max(pixels.shape[:2]) <= RIM + 1 or not (lazy or _has_inside(mask)):
        return None
    tiling = Tiling.plan(pixels, bytes_each, _MARGIN, ALIGNMENT, memory)
    small = tiling.assemble(tiling.each(_shrunk_core, pixels, mask), pixels.shape[2], float, SHRINK)
    missing, sides = np.isnan(small), small.shape[:2]
    tiling, smaller = Tiling.whole(small), None
    if math.prod(sides) > _SOLVED_WHOLE:
        tiling = Tiling.plan(small, bytes_each, _MARGIN, ALIGNMENT, memory)
        smaller = guide_for(small, missing, memory)
    return tiling.map(_smooth_window, small, missing, own=partial(part_near, smaller))


def _has_inside(mask: Array) -> bool:
    """It may err towards True."""
    return bool(deeper_than(RIM // SHRINK - 1, mask[::SHRINK, ::SHRINK]).any())


def _span(tile: Tile) -> Window:
    """Of the guide, with a pixel to spare on each side for the interpolation."""
    return tuple(slice(max(at.start // SHRINK - 1, 0), at.stop // SHRINK + 2) for at in tile.outer)


def part_near(guide: Any, tile: Tile) -> Any:
    """What a tile gets of the guide, as its `own` argument."""
    return None if guide is None else cut(guide, _span(tile))


def at_full_size(near: Array | None, tile: Tile, missing: Array) -> Array | None:
    """The guide on a tile's window, or None if the window has no hole that needs it."""
    if near is None or not _has_inside(missing):
        return None
    pairs = zip(tile.origin, _span(tile), strict=True)
    return enlarged(near, tuple(start - SHRINK * at.start for start, at in pairs), missing.shape)

"""Work in tiles that also see a smaller, filled copy of the image: its guide."""

import math
from collections.abc import Callable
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
from sparsecode.runtime.lazy import Call, call_all, cut, is_lazy
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.progress import Progress

ALIGNMENT = SHRINK  # Tiles start where a pixel of the guide does.
_MARGIN = 4 * RIM  # The rim of a hole no longer feels what lies further off.
_BYTES_PER_VALUE = 300
_SOLVED_WHOLE = 5000  # Pixels. A still smaller copy would lose the known strip around a hole.


def _shrunk_core(tile: Tile, window: Array, mask: Array) -> Array:
    small = shrunk(window, (mask != 0) | ~np.isfinite(window))
    return small[tuple(slice(at.start // SHRINK, -(-at.stop // SHRINK)) for at in tile.inner)]


def _smooth_window(tile: Tile, guide: Array | None, window: Array, missing: Array, _: Any) -> Array:
    if not missing[tile.inner].any():
        return window
    with quiet_blas():
        return smooth_filling(window, missing, guide)


def guide_for(pixels: Any, mask: Any, memory: int | str | None) -> Any:
    """None if no hole can be wide enough to need one."""
    lazy, bytes_each = is_lazy(pixels) or is_lazy(mask), _BYTES_PER_VALUE * pixels.shape[2]
    if max(pixels.shape[:2]) <= RIM + 1 or not (lazy or _has_inside(mask)):
        return None
    tiling = Tiling.plan(pixels, bytes_each, _MARGIN, ALIGNMENT, memory)
    small = tiling.assemble(tiling.each(_shrunk_core, pixels, mask), pixels.shape[2], float, SHRINK)
    missing, sides = np.isnan(small), small.shape[:2]
    tiling, smaller = Tiling(sides, tuple([0, n] for n in sides), 0), None
    if math.prod(sides) > _SOLVED_WHOLE:
        tiling = Tiling.plan(small, bytes_each, _MARGIN, ALIGNMENT, memory)
        smaller = guide_for(small, missing, memory)
    return guided_map(_smooth_window, tiling, smaller, small, missing, None, Progress())


def _has_inside(mask: Array) -> bool:
    """It may err towards True."""
    return bool(deeper_than(RIM // SHRINK - 1, mask[::SHRINK, ::SHRINK]).any())


def _guided(
    function: Callable[..., Array], tile: Tile, offset: tuple[int, ...], guide: Any, *others: Any
) -> Array:
    window, mask, _ = others
    needed = guide is not None and _has_inside(mask != 0)
    guide = enlarged(guide, offset, window.shape) if needed else None
    return function(tile, guide, *others)[tile.inner].copy()


def guided_map(
    function: Callable[..., Array],
    tiling: Tiling,
    guide: Any,
    pixels: Any,
    mask: Any,
    shared: Any,
    bar: Progress,
) -> Any:
    """Apply function(tile, the guide at full size, window, mask, shared) to each tile."""

    def part(tile: Tile) -> Call:
        starts = [max(at.start // SHRINK - 1, 0) for at in tile.outer]
        span = tuple(
            slice(first, at.stop // SHRINK + 2)
            for first, at in zip(starts, tile.outer, strict=True)
        )
        offset = tuple(
            at.start - SHRINK * first for first, at in zip(starts, tile.outer, strict=True)
        )
        work = partial(
            _guided, function, tile._replace(progress=bar.part(1 / tiling.count)), offset
        )
        near = None if guide is None else cut(guide, span)
        return work, near, cut(pixels, tile.outer), cut(mask, tile.outer), shared

    return tiling.assemble(call_all(list(map(part, tiling.tiles()))), pixels.shape[2], pixels.dtype)

"""Finding the large holes of a filled image, and giving each its texture."""

import warnings
from typing import Any

import numpy as np

from sparsecode.arrays.sampling import Contrast
from sparsecode.arrays.tiling import Tile, Tiling, Window
from sparsecode.gaps.regions import moved
from sparsecode.gaps.smooth import deeper_than
from sparsecode.gaps.texture import CONTEXTS, DEPTH, large_holes, textured
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import is_lazy
from sparsecode.runtime.numerics import Array, cast

_WIDEST = 512  # On Dask, the tiles that share a hole up to this wide see the same of it.


def _around(box: Window, by: int, shape: tuple[int, ...]) -> Window:
    return tuple(
        slice(max(at.start - by, 0), min(at.stop + by, n))
        for at, n in zip(box, shape, strict=False)
    )


def _paint(filled: Array, mask: Array, region: Window, out: Array) -> None:
    """Put into `out` the texture for each large hole of a region."""
    labels, boxes = large_holes((mask[region] != 0).any(-1))
    for number, local in boxes:
        box = moved(local, region)
        size = max(at.stop - at.start for at in box)
        crop = _around(box, int(np.clip(size, *CONTEXTS)), filled.shape)
        image, missing = filled[crop], mask[crop] != 0
        hole = np.zeros(image.shape[:2], bool)
        hole[moved(box, crop, -1)] = labels[local] == number
        contrast = Contrast.of(image[~missing])
        with quiet_blas():
            unknown = hole | (large_holes(missing.any(-1))[0] > 0)
            painted = textured(contrast.inward(image, np.float32), hole, unknown)
        if painted is None:
            warnings.warn("a hole stays smooth, as no whole patch is known around it", stacklevel=2)
            continue
        values = cast(contrast.outward(painted).clip(contrast.least, contrast.greatest), out.dtype)
        np.copyto(out[crop], values, where=missing & hole[..., None])


def _paint_window(tile: Tile, window: Array, mask: Array) -> Array:
    out = window.copy()
    if (mask[tile.inner] != 0).any():
        _paint(window, mask, _around(tile.inner, _WIDEST, window.shape), out)
    return out


def with_texture(filled: Any, mask: Any, regions: list[Window]) -> Any:
    """An array in memory is changed in place."""
    if is_lazy(filled):
        tiling = Tiling.plan(filled, 1, _WIDEST + CONTEXTS[1], 1, None)
        return tiling.map(_paint_window, filled, mask)
    for region in regions:
        _paint(filled, mask, region, filled)
    return filled


def has_large_hole(missing: Array) -> bool:
    """Whether missing (H, W) has a hole that would come out visibly smooth."""
    return bool(deeper_than(2 * DEPTH, missing).any())

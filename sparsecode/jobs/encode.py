"""Convolutional codes and pooled features of a whole image, in tiles if need be."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import Canvas, white_of
from sparsecode.arrays.tiling import Tile, Tiling
from sparsecode.conv.bpdn import ConvBPDN, solve_sparsely
from sparsecode.core import checks
from sparsecode.core.result import Result
from sparsecode.core.stopping import Options
from sparsecode.dictionaries.dct import dct_filters
from sparsecode.dictionaries.stored import Dictionary, DictionaryLike, as_dictionary, shaped_atoms
from sparsecode.features.codes import Codes
from sparsecode.features.non_zeros import NonZeros
from sparsecode.features.tile_codes import TileCodes, certify, joined_codes
from sparsecode.filters.tikhonov import tikhonov_split
from sparsecode.runtime.lazy import chunked_like, data_of, is_lazy
from sparsecode.runtime.numerics import Array

_DEFAULT_LAM = 0.1  # For values in [0, 1]; the bundled filters were learned with it.


def filter_bank(dictionary: Any, canvas: Canvas) -> tuple[Array, float]:
    """Filters (h, w, C, M) for this image, and their λ for values in [0, 1]."""
    channels = canvas.pixels.shape[2]
    if dictionary is None and canvas.ndim == 1:
        dictionary = Dictionary(dct_filters((min(16, canvas.pixels.shape[1]),)))
    elif dictionary is None:
        dictionary = "conv-rgb-8x8x3x64" if channels == 3 else "conv-8x8x64"
    found = as_dictionary(dictionary)
    filters = shaped_atoms(found, canvas.ndim, channels)
    if filters.shape[-2] != channels:  # Grey filters serve each channel on its own.
        filters = np.concatenate([filters * unit[:, None] for unit in np.eye(channels)], axis=-1)
    lam = _DEFAULT_LAM if found.lam is None else found.lam
    return (filters[None] if canvas.ndim == 1 else filters), lam


@dataclass(frozen=True)
class _Job:
    """An image's smooth part, its detail with a periodic margin, and how to code that."""

    low: Any
    detail: Any
    filters: Array
    lam: float
    tiling: Tiling

    @classmethod
    def plan(
        cls, canvas: Canvas, dictionary: Any, lam: Any, smoothing: Any, memory: Any, multiple: int
    ) -> _Job:
        pixels, (filters, unit_lam) = canvas.pixels, filter_bank(dictionary, canvas)
        lam = unit_lam * white_of(pixels.dtype) if lam is None else lam
        if any(np.greater(filters.shape[:2], pixels.shape[:2])):
            extent, sides = (each.shape[2 - canvas.ndim : 2] for each in (filters, pixels))
            raise ValueError(f"image must hold the filters, {extent}, got {sides}")
        narrow = pixels.dtype.itemsize <= 2 or pixels.dtype == np.float32
        dtype = np.dtype(np.float32 if narrow else np.float64)
        each = dtype.itemsize * (3 * filters.shape[-1] + 30 * pixels.shape[2])
        tiling = Tiling.plan(pixels, each, 4 * max(filters.shape[:2]), multiple, memory)
        weight = None if smoothing is None else checks.at_least(smoothing, "smoothing")
        wide = Tiling(tiling.shape, tiling.edges, 8 + int(16 * (weight or 0) ** 0.5))
        low = wide.map(partial(_smooth_part, weight, dtype), pixels, dtype=dtype)
        detail = tiling.wrapped(chunked_like(data_of(pixels), low).astype(dtype, copy=False) - low)
        return cls(low, detail, filters, checks.at_least(lam, "lam"), tiling)


def _smooth_part(weight: float | None, dtype: Any, _: Tile, window: Array) -> Array:
    if np.ma.is_masked(window):
        raise ValueError("image has masked values, which have no codes; fill them by sc.inpaint")
    values = checks.finite(np.ma.getdata(window).astype(dtype), "image")
    if weight is None:
        return np.zeros_like(values)
    return tikhonov_split(values, weight, channel_axis=-1)[0]


def _solve(filters: Array, lam: float, progress: bool, detail: Array) -> Result:
    problem = ConvBPDN(filters, lam, channel_axis=-1)
    return solve_sparsely(problem, detail, Options(progress=progress))


def _sparse_core(solve: Any, tile: Tile, detail: Array) -> TileCodes:
    result = solve(detail)
    tile.progress.advance()
    codes, dual = NonZeros.of(result.x, detail.shape, tile.inner), result.dual[tile.inner].copy()
    return TileCodes(tile.core, codes, dual, detail[tile.inner], result.objective, result.gap)


def _join(job: _Job, shape: tuple[int, ...], parts: Iterable[TileCodes]) -> Codes:
    detail, theta, kept = np.empty_like(job.low), np.empty_like(job.low), []
    for part in parts:
        theta[part.core], detail[part.core] = part.dual, part.detail
        kept.append(part.without_images())
    x, objective, gap = joined_codes(kept, job.low.shape), kept[0].objective, kept[0].gap
    if len(kept) > 1:
        objective, gap = certify(job.filters, job.lam, x, theta, detail)
    figures = {"lam": job.lam, "objective": objective, "gap": gap}
    return Codes(coefficients=x, filters=job.filters, lowpass=job.low.reshape(shape), **figures)


def encode(
    image: ArrayLike,
    dictionary: DictionaryLike | None = None,
    lam: float | None = None,
    *,
    channel_axis: int | None = None,
    smoothing: float | None = 5.0,
    memory: int | str | None = None,
    progress: bool = False,
) -> Codes:
    """Split off an image's smooth part, and code the rest with `ConvBPDN`.

    Parameters
    ----------
    image : array_like or Dask array
        An image or a 1-D signal. For a Dask array the result is a `dask.delayed` `Codes`,
        whose `save` writes from the workers without gathering the codes on one.
    dictionary : str, path, Learned or array_like, optional
        The filters; by default bundled ones.
    lam : float, optional
        In the image's units. By default it is the λ that the dictionary was learned with, or
        else 0.1, and for an 8-bit or 16-bit image that times the type's largest value.
    channel_axis : int, optional
        The axis of colour. In the result it is the last.
    smoothing : float or None
        The weight of `tikhonov_split`; None codes the image as it is.
    memory : int or str, optional
        The budget for one tile, such as "2GB"; see `set_memory_limit`.
    progress : bool
        Show a progress bar on stderr.

    Returns
    -------
    Codes
        The sparse coefficients, with the smooth part and the filters.

    Examples
    --------
    >>> import skimage.data, sparsecode as sc
    >>> codes = sc.encode(skimage.data.camera()[:64, :64])
    >>> codes.reconstruct().shape, codes.density < 0.01
    ((64, 64), True)
    """
    canvas = Canvas.read(image, "image", channel_axis)
    job = _Job.plan(canvas, dictionary, lam, smoothing, memory, 1)
    solve = partial(_solve, job.filters, job.lam, progress and job.tiling.count == 1)
    work = partial(_sparse_core, solve)
    tiles = job.tiling.each(work, job.detail, wrap=True, progress=progress and job.tiling.count > 1)
    shape = job.low.shape[2 - canvas.ndim : 2 + (channel_axis is not None)]
    if not is_lazy(job.low):
        return _join(job, shape, tiles)
    from sparsecode.features.lazy_codes import LazyCodes

    lazy: Any = LazyCodes(job.tiling, list(tiles), job.low, shape, job.filters, job.lam)
    return lazy


def _pooled_core(solve: Any, cell: tuple[int, int], mean: bool, tile: Tile, detail: Array) -> Array:
    codes = NonZeros.of(solve(detail).x, detail.shape, tile.inner)
    tile.progress.advance()
    return codes.pooled(cell, mean)


def extract_features(
    image: ArrayLike,
    dictionary: DictionaryLike | None = None,
    lam: float | None = None,
    *,
    pool: int = 8,
    pooling: str = "max",
    channel_axis: int | None = None,
    smoothing: float | None = 5.0,
    memory: int | str | None = None,
    progress: bool = False,
) -> Array:
    """Code an image as `encode` does, and pool the codes' magnitudes over square cells.

    Parameters
    ----------
    image : array_like or Dask array
        An image or a 1-D signal.
    dictionary : str, path, Learned or array_like, optional
        The filters; by default bundled ones.
    lam : float, optional
        The weight λ, as for `encode`.
    pool : int
        The side of a cell.
    pooling : {"max", "mean"}
        What a cell reports of each filter.
    channel_axis : int, optional
        The axis of colour.
    smoothing : float or None
        The weight of `tikhonov_split`; None codes the image as it is.
    memory : int or str, optional
        The budget for one tile, such as "2GB"; see `set_memory_limit`.
    progress : bool
        Show a progress bar on stderr.

    Returns
    -------
    ndarray or Dask array, shape (⌈H / pool⌉, ⌈W / pool⌉, M)
        For a signal, the first axis is left out.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.extract_features(np.eye(32), pool=16).shape
    (2, 2, 64)
    """
    canvas, size = Canvas.read(image, "image", channel_axis), checks.count(pool, "pool")
    mean = checks.choice(pooling, "pooling", ("max", "mean")) == "mean"
    job = _Job.plan(canvas, dictionary, lam, smoothing, memory, size)
    work = partial(_pooled_core, partial(_solve, job.filters, job.lam, False), (size, size), mean)
    parts = job.tiling.each(work, job.detail, wrap=True, progress=progress)
    features = job.tiling.assemble(parts, job.filters.shape[-1], job.low.dtype, size)
    return features[0] if canvas.ndim == 1 else features

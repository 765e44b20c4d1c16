"""Convolutional codes and pooled features of a whole image, in tiles if need be."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sparsecode.conv.bpdn import ConvBPDN, solve_sparsely
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.sparse import add_filters
from sparsecode.core import checks
from sparsecode.core.arrays import Array, double, inner, ratio
from sparsecode.core.lazy import is_lazy, later
from sparsecode.core.result import Result
from sparsecode.core.stepper import Certificate
from sparsecode.core.stopping import Options
from sparsecode.dictionaries.dct import dct_filters
from sparsecode.dictionaries.stored import Dictionary, DictionaryLike, as_dictionary, shaped_atoms
from sparsecode.features.codes import Codes
from sparsecode.features.non_zeros import NonZeros
from sparsecode.features.tikhonov import tikhonov_split
from sparsecode.functions.term import Ray
from sparsecode.model.certificate import best_bound
from sparsecode.tiles.canvas import Canvas, white_of
from sparsecode.tiles.tiling import Tile, Tiling

_DEFAULT_LAM = 0.1  # For values in [0, 1]; the bundled filters were learned with it.
_CERTIFICATE_MEMORY = 2 * 10**8  # Bytes. The joined codes and images are in memory beside it.


def filter_bank(dictionary: Any, canvas: Canvas) -> tuple[Array, float | None]:
    """Filters (h, w, C, M) for this image, and the λ they were learned with."""
    channels = canvas.pixels.shape[2]
    if dictionary is None and canvas.ndim == 1:
        dictionary = Dictionary(dct_filters((min(16, canvas.pixels.shape[1]),)))
    elif dictionary is None:
        dictionary = "conv-rgb-8x8x3x64" if channels == 3 else "conv-8x8x64"
    found = as_dictionary(dictionary)
    filters = shaped_atoms(found, canvas.ndim, channels)
    if filters.shape[-2] != channels:  # Grey filters serve each channel on its own.
        filters = np.concatenate([filters * unit[:, None] for unit in np.eye(channels)], axis=-1)
    return (filters[None] if canvas.ndim == 1 else filters), found.lam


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
        pixels, (filters, learned) = canvas.pixels, filter_bank(dictionary, canvas)
        if lam is None:
            lam = (_DEFAULT_LAM if learned is None else learned) * white_of(pixels.dtype)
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
        detail = tiling.wrapped(np.subtract(pixels, low, dtype=dtype))
        return cls(low, detail, filters, checks.at_least(lam, "lam"), tiling)


def _smooth_part(weight: float | None, dtype: Any, _: Tile, window: Array) -> Array:
    values = checks.finite(window.astype(dtype), "image")
    if weight is None:
        return np.zeros_like(values)
    return tikhonov_split(values, weight, channel_axis=-1)[0]


def _solve(filters: Array, lam: float, progress: bool, detail: Array) -> Result:
    problem = ConvBPDN(filters, lam, channel_axis=-1)
    return solve_sparsely(problem, detail, Options(progress=progress))


class _Core(NamedTuple):
    """What a tile contributes."""

    codes: NonZeros
    dual: Array
    detail: Array
    objective: float  # This and the gap belong to the tile's whole window.
    gap: float


def _sparse_core(solve: Any, tile: Tile, detail: Array) -> _Core:
    result = solve(detail)
    tile.progress.advance()
    codes, dual = NonZeros.of(result.x, detail.shape, tile.inner), result.dual[tile.inner].copy()
    return _Core(codes, dual, detail[tile.inner], result.objective, result.gap)


def _join(filters: Array, lam: float, shape: tuple[int, ...], low: Array, parts: Any) -> Codes:
    detail, theta, entries = np.empty_like(low), np.empty_like(low), []
    for core, part in parts:
        (_, rows, columns, atoms, values), theta[core], detail[core], objective, gap = part
        pixels = (rows + np.int64(core[0].start)) * low.shape[1] + columns + core[1].start
        entries.append((pixels, atoms, values))
    positions, atoms, values = map(np.concatenate, zip(*entries, strict=True))
    x = scipy.sparse.csr_array((values, (positions, atoms)), (low[..., 0].size, filters.shape[-1]))
    if len(entries) > 1:
        objective, gap = _certify(filters, lam, x, theta, detail)
    figures = {"lam": lam, "objective": objective, "gap": gap}
    return Codes(coefficients=x, filters=filters, lowpass=low.reshape(shape), **figures)


def _certify(
    filters: Array, lam: float, x: Any, theta: Array, detail: Array
) -> tuple[float, float]:
    """The objective and the gap of joined codes, by the joined dual point. `detail` is used up."""
    alignment = size = peak = 0.0
    bytes_each = 8 * (filters.shape[-1] + 8 * theta.shape[2])
    bands = Tiling.plan(theta, bytes_each, max(filters.shape[:2]), 1, _CERTIFICATE_MEMORY)
    wrapped = bands.wrapped(theta)
    for tile in bands.tiles(wrap=True):
        alignment += inner(double(theta[tile.core]), double(detail[tile.core]))
        size += inner(double(theta[tile.core]), double(theta[tile.core]))
        peak = max(peak, _peak_correlation(filters, wrapped, tile))
    add_filters(-x, filters, detail)
    squares = sum(inner(double(row), double(row)) for row in detail)
    objective = 0.5 * squares + lam * float(np.abs(x.data).sum(dtype=float))
    rays = [Ray(quadratic=size)], [Ray(limit=ratio(lam, peak))]
    bound = best_bound(np.array([alignment]), *rays)
    return objective, Certificate(x, theta, objective, bound and float(bound.value[0])).gap or 0.0


def _peak_correlation(filters: Array, wrapped: Array, tile: Tile) -> float:
    window = double(wrapped[tile.outer])
    bank, signal = FilterBank(filters, window.shape[:2]), window.reshape(1, -1)
    stencil = bank.stencil(1, signal.dtype)
    c = stencil.peaks_by_position(signal, False) if stencil else bank.adjoint(signal)
    return checks.peak(c.reshape(*window.shape[:2], -1)[tile.inner])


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
        An image or a 1-D signal. For a Dask array the result is a `dask.delayed` `Codes`.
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
    join = partial(_join, job.filters, job.lam, shape)
    parts = ((tile.core, part) for tile, part in tiles)
    return later(join, job.low, list(parts)) if is_lazy(job.low) else join(job.low, parts)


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
    """Code an image as `encode` does, and pool the codes' magnitudes over cells of `pool` pixels.

    `pooling` is "max" or "mean". The result has shape (⌈H / pool⌉, ⌈W / pool⌉, M), without the
    first axis for a signal, and is a Dask array if the image is one.
    """
    canvas, size = Canvas.read(image, "image", channel_axis), checks.count(pool, "pool")
    mean = checks.choice(pooling, "pooling", ("max", "mean")) == "mean"
    job = _Job.plan(canvas, dictionary, lam, smoothing, memory, size)
    work = partial(_pooled_core, partial(_solve, job.filters, job.lam, False), (size, size), mean)
    parts = job.tiling.each(work, job.detail, wrap=True, progress=progress)
    features = job.tiling.assemble(parts, job.filters.shape[-1], job.low.dtype, size)
    return features[0] if canvas.ndim == 1 else features

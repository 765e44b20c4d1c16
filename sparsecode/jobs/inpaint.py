"""Filling in missing samples."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import Canvas
from sparsecode.arrays.sampling import Contrast, sample_spans
from sparsecode.arrays.tiling import Tile, Tiling, Window
from sparsecode.core import checks
from sparsecode.dictionaries.stored import DictionaryLike
from sparsecode.filters.patchwise import patch_atoms
from sparsecode.gaps.candidates import Fillings, Settings, blend_for
from sparsecode.gaps.guides import ALIGNMENT, at_full_size, guide_for, part_near
from sparsecode.gaps.holes import with_texture
from sparsecode.gaps.regions import damaged_regions, moved
from sparsecode.gaps.smooth import in_any_channel
from sparsecode.jobs.runner import VOLUME, Job, known_values, run
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import (
    broadcast,
    by_chunks,
    call,
    chunked_like,
    cut,
    is_lazy,
    shape_of,
)
from sparsecode.runtime.memory import tile_budget
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.progress import progress_bar, within

_IMAGE_MARGIN = 48  # How far the passes over the patches reach together.
_SIGNAL_MARGINS = 2400, 48_000  # Likewise; and what a predictor wants, if the budget allows.
_MARGIN_PER_GAP = 5  # A predictor needs its gap, and a few times that around it.
# Passes over the patches, and from what share of missing pixels on the larger number pays.
_PASSES, _DENSE = (6, 14), 0.25
_SAMPLED_REGIONS = 4
_SCANNED_AT_ONCE = 1 << 20  # Pixels.
_NEAR_CLIPPING = 0.05  # Of the known range. A clipping level lies this close beyond it.
_JOB = Job("inpaint", "image", {VOLUME: "its fillings work in a plane; fill each slice in turn"})


@dataclass(frozen=True)
class _Tuning:
    contrast: Contrast
    settings: Settings
    blend: dict[str, float]


def _prepared(window: Array, missing: Array, contrast: Contrast) -> Array:
    grey = contrast.low + contrast.spread / 2
    return contrast.inward(np.where(missing, grey, window), np.float32)


def _calibrate(atoms: Array | None, longest: int, *windows: Array) -> _Tuning:
    """From windows of the image, and then the same windows of the mask."""
    half, windows = len(windows) // 2, tuple(map(np.ma.getdata, windows))
    # The tile that holds a value which is not finite reports where it is.
    masks = [
        (mask != 0) | ~np.isfinite(each)
        for each, mask in zip(windows, windows[half:], strict=False)
    ]
    pairs = list(zip(windows, masks, strict=False))
    seen = [
        np.concatenate([each[..., c][~mask[..., c]] for each, mask in pairs]).astype(float)
        for c in range(windows[0].shape[2])
    ]
    everything = np.concatenate(seen)
    contrast = Contrast.of(checks.finite(everything, "image") if everything.size else everything)
    means = contrast.inward(
        np.array([each.mean() if each.size else 0 for each in seen]), np.float32
    )
    is_dense = np.median([mask.mean() for mask in masks]) > _DENSE
    settings = Settings(atoms, _PASSES[bool(is_dense)], means, longest)
    with quiet_blas():
        blend = blend_for([(_prepared(*pair, contrast), pair[1]) for pair in pairs], settings)
    if len(windows[0]) == 1:
        hidden = np.concatenate([each[mask] for each, mask in pairs]).astype(float)
        _warn_if_clipped(hidden, contrast.least, contrast.greatest)
    return _Tuning(contrast, settings, blend)


def _check_known(canvas: Canvas, missing: Array) -> None:
    """All of an array in memory, since the tiles cover only its damaged regions."""
    pixels, rows = canvas.pixels, max(_SCANNED_AT_ONCE // canvas.pixels.shape[1], 1)
    for top in range(0, len(pixels), rows) if pixels.dtype.kind == "f" else []:
        band = slice(top, top + rows)
        if not checks.is_in_range(checks.peak(np.ma.getdata(pixels[band]))):
            known_values(pixels[band], canvas.locator, (top, 0), missing[band])


def _warn_if_clipped(hidden: Array, low: float, high: float) -> None:
    beyond = np.maximum(hidden - high, low - hidden)
    if len(hidden) > 2 and np.all((beyond > 0) & (beyond <= _NEAR_CLIPPING * (high - low))):
        message = "the missing samples look clipped, and inpaint keeps to the known range"
        warnings.warn(f"{message}; to restore their peaks, use declip", stacklevel=2)


def _inpaint_window(
    corner: tuple[int, ...], tile: Tile, values: Array, tuning: _Tuning, near: Array | None
) -> Array | None:
    """`corner` is where the region that the tiles cover lies in the image."""
    missing, contrast = np.ascontiguousarray(np.isnan(values)), tuning.contrast
    if not missing[tile.inner].any():
        return None
    guide, origin = at_full_size(near, tile, missing), tuple(np.add(corner, tile.origin).tolist())
    guide = None if guide is None else contrast.inward(guide, float)
    fillings = Fillings(
        _prepared(values, missing, contrast), missing, tuning.settings, guide, origin
    )
    blended = sum(weight * fillings(name) for name, weight in tuning.blend.items())
    known = values[~missing]
    low, high = known.min(initial=contrast.least), known.max(initial=contrast.greatest)
    return np.where(missing, contrast.outward(np.asarray(blended)).clip(low, high), np.nan)


def _as_flags(mask: Array) -> Array:
    if mask.dtype == bool:
        return np.ascontiguousarray(mask)
    flags = np.ascontiguousarray(mask != 0)
    if flags.any() and not (mask[flags] == mask[flags][0]).all():
        raise ValueError("missing must hold only True and False, or 0 and one other value")
    return flags


def _refuse_full(everything: Any, tuning: _Tuning) -> _Tuning:
    if everything:
        raise ValueError("missing marks every sample, so there is nothing to fill in from")
    return tuning


def _holes(values: Array) -> Array:
    masked = np.ma.getmaskarray(values)
    return masked | np.isnan(np.ma.getdata(values)) if values.dtype.kind in "fc" else masked


def _all_missing(missing: Any, image: Any, canvas: Canvas) -> Any:
    """The user's mask, with the image's own NaN and masked values."""
    flags = _read_mask(missing, image, canvas)
    flags = flags.map_blocks(_as_flags, dtype=bool) if is_lazy(flags) else _as_flags(flags)
    holes = by_chunks(_holes, image if is_lazy(image) else np.asanyarray(image), bool)
    if not is_lazy(holes) and not holes.any():
        return flags
    holes = canvas.arrange(holes)
    return chunked_like(flags, holes) | holes


def _read_mask(missing: Any, image: Any, canvas: Canvas) -> Any:
    """As (H, W, C), or (H, W, 1) if the channels share it."""
    mask, sides = missing if is_lazy(missing) else np.asarray(missing), canvas.pixels.shape[:2]
    if mask.dtype.kind not in "biuf":
        raise TypeError(f"missing must hold True and False, got dtype {mask.dtype}")
    if mask.shape == shape_of(image):
        return canvas.arrange(mask)
    if mask.shape == sides[2 - canvas.ndim :]:
        return mask[(None,) * (2 - mask.ndim)][..., None]
    raise ValueError(f"missing must have the image's shape {shape_of(image)}, got {mask.shape}")


def _area(box: Window) -> int:
    return math.prod(at.stop - at.start for at in box)


def _spans_to_sample(shape: tuple[int, ...], regions: list[Window]) -> list[Window]:
    """Windows over the whole image; and, since those may miss it, over the worst of the damage."""
    spans = sample_spans(shape)
    for region in sorted(regions, key=_area)[-_SAMPLED_REGIONS:] if len(spans) > 1 else []:
        inside = sample_spans(tuple(at.stop - at.start for at in region))
        if _area(region) < math.prod(shape):
            spans += [moved(span, region) for span in inside]
    return spans


def inpaint(
    image: ArrayLike,
    missing: ArrayLike,
    *,
    texture: bool = False,
    channel_axis: int | None = None,
    dictionary: DictionaryLike | None = None,
    memory: int | str | None = None,
    progress: bool = False,
) -> Array:
    """Fill in scattered pixels, scratches, text and holes, or the gaps in a signal.

    Several fillings are tried on known samples, and the best are blended: a smooth one, groups of
    similar patches and, for a signal, linear predictors. Known samples come back unchanged, and
    what the others hold has no effect.

    Parameters
    ----------
    image : array_like or Dask array
        Of any dtype and range, complex included. NaN and masked values are filled in too.
    missing : array_like or Dask array
        True where a sample is unknown. It has the image's shape, with or without the channels.
    texture : bool
        Carry edges and texture through large holes, with the image's own patches. That invents
        detail. By default such holes come out smooth.
    channel_axis, memory, progress
        As for `denoise`.
    dictionary : str, path, Learned or array_like, optional
        Patch atoms. Each patch is then first coded from its known samples.

    Returns
    -------
    ndarray or Dask array
        With the image's shape and dtype, and within the range of its known values.

    Warns
    -----
    UserWarning
        If the missing samples of a signal are clipped ones, for which there is `declip`.

    References
    ----------
    For signals, Janssen, Veldhuis and Vries (1986). For `texture`, Wexler, Shechtman and Irani
    (2007), and Newson, Almansa, Gousseau and Pérez (2017).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> wave, gap = np.sin(np.arange(500) / 3), np.arange(500) // 10 == 25
    >>> bool(np.abs(sc.inpaint(np.where(gap, np.nan, wave), gap) - wave).max() < 0.05)
    True
    """
    canvas = _JOB.read(image, channel_axis)
    pixels, flags = canvas.pixels, _all_missing(missing, image, canvas)
    if checks.flag(texture, "texture") and canvas.ndim == 1:
        raise ValueError("texture needs an image, and this is a signal")
    atoms = None if dictionary is None else patch_atoms(dictionary, canvas)
    bytes_each, margin = 700 + 100 * pixels.shape[2], _IMAGE_MARGIN
    if len(pixels) == 1:
        affordable = tile_budget(memory) / bytes_each / 4 // ALIGNMENT * ALIGNMENT
        margin = int(np.clip(affordable, *_SIGNAL_MARGINS))
    lazy, mask = is_lazy(pixels) or is_lazy(flags), broadcast(flags, pixels.shape)
    whole = tuple(slice(0, n) for n in pixels.shape[:2])
    regions = [whole] if lazy else damaged_regions(in_any_channel(flags), margin)
    spans = _spans_to_sample(pixels.shape[:2], regions)
    windows = [cut(each, span) for each in (pixels, mask) for span in spans]
    tuning = call(partial(_calibrate, atoms, margin // _MARGIN_PER_GAP), *windows)
    tuning = call(_refuse_full, flags.all(), tuning)

    def filled(region: Window) -> Any:
        part, gaps = replace(canvas, pixels=pixels[region]), mask[region]
        tiling = Tiling.plan(part.pixels, bytes_each, margin, ALIGNMENT, memory)
        work = partial(_inpaint_window, tuple(at.start for at in region))
        near = partial(part_near, guide_for(part.pixels, gaps, memory))
        return run(
            work,
            part,
            tiling,
            shared=[tuning],
            own=near,
            missing=gaps,
            fills=True,
            progress=progress,
        )

    if lazy:
        out = filled(whole)
    else:
        _check_known(canvas, mask)
        out = np.ma.getdata(pixels).copy()
        with progress_bar(progress, 1, "%") as bar:
            for region in regions:
                with within(bar.part(_area(region) / sum(map(_area, regions)))):
                    out[region] = filled(region)
    return canvas.result(with_texture(out, mask, regions) if texture else out)

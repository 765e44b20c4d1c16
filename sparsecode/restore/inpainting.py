"""Filling in missing samples by sparse coding."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from skimage.restoration import inpaint_biharmonic

from sparsecode.core import checks
from sparsecode.core.arrays import Array, cast, inner
from sparsecode.core.lazy import call, is_lazy
from sparsecode.core.threads import quiet_blas
from sparsecode.dictionaries.stored import DictionaryLike
from sparsecode.restore.groups import Grouping, wiener
from sparsecode.restore.noise.covariance import Covariance
from sparsecode.restore.patchwise import by_channel, fill_patches, patch_atoms
from sparsecode.restore.sampling import Contrast, sample_spans
from sparsecode.tiles.canvas import Canvas, Locator
from sparsecode.tiles.tiling import Tile, Tiling

_LAM = 0.03  # For values in [0, 1]. More smooths the filling; less lets it follow noise.
_TRUST = 0.1  # The weight of the smooth guess, beside 1 for a known sample.
_LEVELS = np.geomspace(0.08, 0.02, 6)  # The noise that each group pass assumes in the filling.
_OVERSHOOT = 1.8  # Each pass goes this much further, which stands in for more passes.
_RIM = 6  # Nearly a patch.
_MARGINS = {1: 2400, 2: 48}  # For a signal and an image: how far the passes reach together.
_ALIGNMENT = 24  # A multiple of every stride, so that the tiles share their grids of patches.
_WHITE = Covariance.white(1)


def _smooth_fill(values: Array, missing: Array) -> Array:
    """The biharmonic interpolant, which bridges gaps wider than a patch."""
    out = values.copy()
    for c in range(values.shape[2]):
        plane, gaps = out[..., c].squeeze(), missing[..., c].squeeze()
        if gaps.any() and not gaps.all():
            plane[...] = inpaint_biharmonic(plane.astype(np.float64), gaps.copy())
    return out


def _fill(atoms: Array, values: Array, missing: Array) -> tuple[Array, Array]:
    """The smooth filling, and what sparse coding adds to it."""
    smooth, (height, width) = _smooth_fill(values, missing), values.shape[:2]
    # A mirrored rim gives the pixels at the border as many patches as the others.
    top = _RIM * (height > 1)
    rim = (top, top), (_RIM, _RIM), (0, 0)
    image, missing = np.pad(smooth, rim, "symmetric"), np.pad(missing, rim, "symmetric")
    shared = bool((missing == missing[..., :1]).all())
    known = np.where(missing, _TRUST, 1).astype(values.dtype)
    fill = partial(fill_patches, atoms=atoms, lam=_LAM)
    coded = by_channel(fill, image, atoms, known, rotate=shared)
    image = np.where(missing, coded, image)
    for number, level in enumerate(_LEVELS):
        if len(image) == 1:
            grouping = Grouping((1, 1, 64), 64, 8, (1, 1, 1024))
        else:
            side = 7 if image.shape[2] == 1 else 6
            grouping = Grouping((1, side, side), 60, (6, 4, 6)[number % 3], (1, 31, 32))
        # The solve is on the shorter side of the matrix of patches.
        wide = math.prod(grouping.extent) * image.shape[2] > grouping.size
        grouping, guess = grouping._replace(mix_patches=wide), image[None]
        smoothed = wiener(guess, guess, guess, _WHITE, level, grouping, only=missing[None])[0]
        overshoot = np.float32(_OVERSHOOT if number < len(_LEVELS) - 1 else 1)
        image += missing * overshoot * (smoothed - image)
    return smooth, image[top : top + height, _RIM : _RIM + width] - smooth


@dataclass(frozen=True)
class _Tuning:
    contrast: Contrast
    share: float  # How much of what sparse coding adds to keep.


def _calibrate(atoms: Array, *windows: Array) -> _Tuning:
    """From windows of the image, and then the same windows of the mask."""
    half = len(windows) // 2
    values, missing = np.array(windows[:half]), np.array(windows[half:]) != 0
    missing |= ~np.isfinite(values)  # The tile that holds such a value reports where it is.
    seen = values[~missing].astype(np.float64)
    contrast = Contrast.of(checks.finite(seen, "the known part of image") if seen.size else seen)
    rng, agreement, size = np.random.default_rng(0), 0.0, 0.0
    gaps = np.flatnonzero(missing.any(-1))
    for gap in rng.choice(gaps, 4) if len(gaps) else []:
        number, *centre = np.unravel_index(gap, missing.shape[:3])
        side = max(80 if values.shape[1] > 1 else 2000, 2 * max(atoms.shape[:2]))
        last = np.maximum(np.subtract(values.shape[1:3], side), 0)
        starts = np.clip(np.subtract(centre, side // 2), 0, last)
        crop: Any = (number, *(slice(start, start + side) for start in starts))
        prepared = _prepared(values[crop], missing[crop], contrast)
        right, spent = _rehearse(atoms, prepared, missing[crop], rng)
        agreement, size = agreement + right, size + spent
    return _Tuning(contrast, float(np.clip(agreement / size, 0, 1)) if size else 1.0)


def _rehearse(
    atoms: Array, values: Array, missing: Array, rng: np.random.Generator
) -> tuple[float, float]:
    """Hide known samples under a shifted mask, to see how far coding beats the smooth filling.

    On a blurred image it does not. The ratio of the two sums is the best share of it to keep.
    """
    shift = [rng.integers(n // 4, n // 2 + 1) for n in missing.shape[:2]]
    hidden = np.roll(missing, shift, (0, 1)) & ~missing
    if missing.mean() > 0.25:
        hidden &= rng.random((*missing.shape[:2], 1)) < 0.25
    if not hidden.any():
        return 0.0, 0.0
    with quiet_blas():
        smooth, detail = _fill(atoms, np.where(hidden, 0.5, values), missing | hidden)
    return inner(detail[hidden], (values - smooth)[hidden]), inner(detail[hidden], detail[hidden])


def _prepared(window: Array, missing: Array, contrast: Contrast) -> Array:
    grey = contrast.low + contrast.spread / 2
    return contrast.inward(np.where(missing, grey, window), np.float32)


def _inpaint_window(
    atoms: Array, locator: Locator, tile: Tile, window: Array, mask: Array, tuning: _Tuning
) -> Array:
    missing = _as_flags(mask)
    locator.refuse(window, ~(missing | np.isfinite(window)), tile.origin, "must be finite")
    known = window[~missing]
    if known.size:
        checks.finite(checks.floats(known), "the known part of image")
    if not missing.any():
        tile.progress.advance()
        return window
    with quiet_blas():
        smooth, detail = _fill(atoms, _prepared(window, missing, tuning.contrast), missing)
    tile.progress.advance()
    filled = tuning.contrast.outward(smooth + tuning.share * detail)
    filled = filled.clip(known.min(), known.max()) if known.size else filled
    return np.where(missing, cast(filled, window.dtype), window)


def _as_flags(mask: Array) -> Array:
    if (mask.dtype != bool and len(np.unique(mask[mask != 0])) > 1) or np.isnan(mask).any():
        raise ValueError("missing must hold only True and False, or 0 and one other value")
    return mask != 0


def _refuse_full(everything: Any, tuning: _Tuning) -> _Tuning:
    if everything:
        raise ValueError("missing marks every sample, so there is nothing to fill in from")
    return tuning


def inpaint(
    image: ArrayLike,
    missing: ArrayLike,
    *,
    channel_axis: int | None = None,
    dictionary: DictionaryLike | None = None,
    memory: int | str | None = None,
    progress: bool = False,
) -> Array:
    """Fill in scattered pixels, scratches, text and small holes, or the gaps in a signal.

    Each patch with a gap is coded from its known samples, and groups of similar patches then
    refine the filling. Known samples come back unchanged, and what the others hold has no effect.

    Parameters
    ----------
    image : array_like or Dask array
        Of any real dtype and range. The result has the same shape, dtype and range.
    missing : array_like or Dask array
        True where a sample is unknown. It has the image's shape, with or without the channels.
    channel_axis, dictionary, memory, progress
        As for `denoise`.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> wave, gap = np.sin(np.arange(500) / 3), np.arange(500) // 10 == 25
    >>> bool(np.abs(sc.inpaint(np.where(gap, np.nan, wave), gap) - wave).max() < 0.05)
    True
    """
    canvas = Canvas.read(image, "image", channel_axis)
    pixels = canvas.pixels
    mask: Any = missing if is_lazy(missing) else np.asarray(missing)
    if mask.dtype.kind not in "biuf":
        raise TypeError(f"missing must hold True and False, got dtype {mask.dtype}")
    if mask.shape == np.shape(image):
        mask = canvas.arrange(mask)
    elif mask.shape == pixels.shape[2 - canvas.ndim : 2]:
        mask = np.broadcast_to(mask.reshape(*pixels.shape[:2], 1), pixels.shape)
    else:
        raise ValueError(f"missing must have the image's shape {np.shape(image)}, got {mask.shape}")
    atoms = patch_atoms(dictionary, canvas)
    windows = [each[span] for each in (pixels, mask) for span in sample_spans(pixels.shape[:-1])]
    tuning = call(partial(_calibrate, atoms), *windows)
    tuning = call(_refuse_full, mask.all(), tuning)
    bytes_each = 700 + 100 * pixels.shape[2]
    tiling = Tiling.plan(pixels, bytes_each, _MARGINS[canvas.ndim], _ALIGNMENT, memory)
    work = partial(_inpaint_window, atoms, canvas.locator("the known part of image"))
    return canvas.restore(tiling.map(work, pixels, mask, shared=[tuning], progress=progress))

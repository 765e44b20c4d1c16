"""Restoring the peaks of a clipped signal."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.stretches import bridged
from sparsecode.arrays.tiling import Tile, Tiling
from sparsecode.core import checks
from sparsecode.gaps.candidates import best_blend
from sparsecode.gaps.predictor import Reach, predicted_filling
from sparsecode.gaps.smooth import cubic_filling
from sparsecode.jobs.runner import IMAGE, VOLUME, Job, run
from sparsecode.noise.clipping import clipped_samples
from sparsecode.runtime.numerics import Array

_ALONG_ONE_AXIS = "its predictors run along one axis"
_JOB = Job("declip", "signal", {IMAGE: _ALONG_ONE_AXIS, VOLUME: _ALONG_ONE_AXIS})
# From speech at 8 kHz to music at 48 kHz. None stands for a cubic, which suits all else.
_REACHES = None, Reach(160, 48), Reach(512, 160), Reach(1024, 400)
_TRIALS, _CROP = 6, 3200
# A trial clips so many times as many samples, and a few. More would be another problem.
_FURTHER, _FEW = 1.3, 3


def _restored(line: Array, beyond: Array, gaps: Array, reach: Reach | None) -> Array:
    missing = (beyond != 0) | gaps
    if reach is None:
        x = cubic_filling(line[None, :, None], missing[None, :, None])[0, :, 0]
    else:
        x = predicted_filling(
            line, missing, lambda length: reach if length <= reach.context else None, beyond
        )
    return np.where(beyond * (x - line) > 0, x, line)


def _blend_for(line: Array, beyond: Array, gaps: Array) -> dict[Reach | None, float]:
    """Clip some stretches further, and see what restores the samples that this newly hides."""
    errors, middle = [], np.median(line)
    clipped = np.flatnonzero(beyond)
    for start in np.unique(np.random.default_rng(0).choice(clipped, _TRIALS) // (_CROP // 2)):
        crop = slice(max(start * _CROP // 2 - _CROP // 4, 0), start * _CROP // 2 + 3 * _CROP // 4)
        truth, given = line[crop], beyond[crop]
        lower, signs = truth.copy(), given.copy()
        for sign in (1, -1):
            if count := int(np.sum(given == sign)):
                limit = np.sort(sign * truth)[-min(int(_FURTHER * count) + _FEW, len(truth))]
                hit = (sign * truth >= max(limit, sign * middle)) & ~gaps[crop]
                lower[hit], signs[hit] = sign * max(limit, sign * middle), sign
        hidden = (signs != 0) & (given == 0)
        trials = [_restored(lower, signs, gaps[crop], reach) for reach in _REACHES]
        errors.append([(trial - truth)[hidden] for trial in trials])
    return best_blend(list(_REACHES), np.concatenate(errors, axis=1))


def _peaks(line: Array, level: float | None) -> Array:
    """One channel's restored samples, with NaN for all others."""
    gaps, beyond = np.isnan(line), np.zeros(len(line))
    known = np.flatnonzero(~gaps)
    if len(known):
        beyond[known], gaps[known] = clipped_samples(line[known], level)
        known = np.flatnonzero(~gaps)
        if level is not None and beyond[known].all():
            raise ValueError(f"level {level:g} marks every sample as clipped")
    if not beyond.any() or beyond[known].all():
        return np.full(len(line), np.nan)
    line = bridged(np.where(gaps, np.nan, line))
    blend = _blend_for(line, beyond, gaps).items()
    peaks = sum(weight * _restored(line, beyond, gaps, reach) for reach, weight in blend)
    return np.where(beyond * (peaks - line) > 0, peaks, np.nan)


def _declip_channels(level: float | None, tile: Tile, values: Array) -> Array:
    out, channels = np.empty_like(values), values.shape[-1]
    for c in range(channels):
        out[0, :, c] = _peaks(np.ascontiguousarray(values[0, :, c]), level)
        tile.progress.advance(1 / channels)
    return out


def declip(
    signal: ArrayLike,
    level: float | None = None,
    *,
    channel_axis: int | None = None,
    progress: bool = False,
) -> Array:
    """Find the clipped samples of a sound or another signal, and restore their peaks.

    A channel is clipped where its samples pile up at its largest or its smallest value, or
    within dither of it. A few clicks may lie further out; they stay. Linear predictors fill the
    clipped samples in, beyond that value. The length of the predictor is chosen by clipping the
    signal a little further, and seeing what restores that best.

    Parameters
    ----------
    signal : array_like or Dask array
        With one axis besides that of the channels. NaN and masked values are missing, and stay so.
        Complex data are clipped in each part. A Dask array is restored by one task, since the
        level of clipping follows from all of it.
    level : float, optional
        Take every sample of at least this magnitude for clipped. Give it if resampling or
        compression has made the flat tops ripple by more than a few per cent.
    channel_axis : int, optional
        The axis of the channels, each of which is restored on its own.
    progress : bool
        Show a bar on stderr.

    Returns
    -------
    ndarray, masked array or Dask array
        As the input is, in its shape and units. Whole numbers become float64, as the peaks may not
        fit their type. Samples that were not clipped are unchanged.

    References
    ----------
    Janssen, Veldhuis and Vries (1986).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> wave = np.sin(np.arange(1000) / 7)
    >>> bool(np.abs(sc.declip(wave.clip(-0.8, 0.8)) - wave).max() < 0.01)
    True
    """
    canvas = _JOB.read(signal, channel_axis)
    work = partial(_declip_channels, None if level is None else checks.positive(level, "level"))
    tiling, dtype = Tiling.whole(canvas.pixels), checks.float_type(canvas.pixels.dtype)
    return canvas.result(run(work, canvas, tiling, dtype=dtype, progress=progress))

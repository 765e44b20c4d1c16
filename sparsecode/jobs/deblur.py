"""Undoing a known blur."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import Canvas
from sparsecode.arrays.sampling import sample_spans
from sparsecode.arrays.tiling import Tile, Tiling
from sparsecode.core import checks
from sparsecode.filters.plug_and_play import LAM_PER_VARIANCE, Patches, PlugAndPlay, levels_for
from sparsecode.functions.losses import Censored
from sparsecode.functions.term import Squares
from sparsecode.gaps.smooth import roughly_filled
from sparsecode.jobs.denoise import MARGINS
from sparsecode.jobs.given_noise import choose_model
from sparsecode.jobs.runner import Job, run
from sparsecode.model.analysis_plan import Effort, rough_solution, start_at
from sparsecode.model.lam_search import with_lam
from sparsecode.model.model import Model
from sparsecode.noise.model import NoiseModel
from sparsecode.operators import Convolution
from sparsecode.operators.imaging import Imaging
from sparsecode.operators.matrices import Matrix
from sparsecode.operators.planes import Planes
from sparsecode.runtime.lazy import call, cut, is_lazy
from sparsecode.runtime.numerics import Array, with_nan
from sparsecode.tv.differences import Differences

_BYTES_PER_VALUE = 250
_CANCELLING = 1e-6  # Of the sum of a PSF's magnitudes: a smaller sum is zero but for rounding.
_FILL, _LEAST_FILL = 1e12, 1e19  # A marker is this many times the data, and at least that large.
_SAMPLE = 1 << 18  # Pixels from which the contrast is measured.
_LEAST_NOISE = 2e-3  # Of the contrast. No real PSF is known better than this.
_ROUNDING_NOISE = 12**-0.5  # Of whole numbers.
# The start is by total variation, with this λ in deviations of the noise. That is several times the
# best, and so fills in sooner what lies beyond the borders.
_FIRST_LAM, _FIRST_EFFORT = 0.4, Effort(tol=1e-2, max_iter=50)
# A saturated lamp may be any number of times too bright, and only a larger λ builds it up quickly.
_LADDER = 64, 16, 4, 1
_FEW = 8  # So many values of a channel can equal the largest by chance.


def checked_psf(psf: Any, sides: tuple[int, ...]) -> Array:
    """Scaled to a sum of 1."""
    values = checks.array(psf, "psf")
    if values.ndim != len(sides):
        wanted = f"{len(sides)} dimensions, as the image has without its channels"
        raise ValueError(f"psf must have {wanted}, got shape {values.shape}")
    if any(np.greater(values.shape, sides)):
        raise ValueError(f"psf of shape {values.shape} is larger than the image, of shape {sides}")
    total = values.sum(dtype=float)
    if abs(total) <= _CANCELLING * np.abs(values).sum(dtype=float):
        raise ValueError("psf sums to zero, so the blurred image has lost its brightness")
    return values.astype(float) / total


def _without_fill(values: Array) -> Array:
    """With NaN for markers such as 1e36, which some formats put where there are no data."""
    sizes = np.abs(values)
    usual = sizes[sizes > 0]
    return (
        np.where(sizes > _FILL * np.quantile(usual, 0.05), np.nan, values)
        if usual.size and usual.max() > _LEAST_FILL
        else values
    )


def _sample(canvas: Canvas) -> list[Any]:
    pixels, sides = canvas.pixels, canvas.pixels.shape[:-1]
    if is_lazy(pixels) and len(spans := sample_spans(sides)) > 1:
        return [cut(pixels, span) for span in spans]  # No tile could start until all were read.
    stride = math.ceil((math.prod(sides) / _SAMPLE) ** (1 / canvas.ndim))
    return [pixels[(slice(None, None, stride),) * len(sides)]]


def _contrasts(*windows: Array) -> Array:
    """The standard deviation of each channel's known values."""
    sample = np.ma.concatenate(windows)
    values = np.ma.masked_invalid(_without_fill(with_nan(sample))).reshape(-1, sample.shape[-1])
    return np.ma.filled(values.std(0), 0.0)


def _observing(model: Model, known: Array) -> Model:
    weights = known.astype(model.signal.dtype)
    return replace(model, signal=weights * model.signal, observed=weights, loss=Squares(weights))


def _by_variation(model: Model, saturated: Array, blurred: Array) -> Array:
    model, start = replace(model, loss=Censored(model.squares, saturated)), start_at(model, blurred)
    has_lamps = np.count_nonzero(saturated) > _FEW * len(blurred)
    for factor in _LADDER if has_lamps else [1]:
        lam = factor * _FIRST_LAM * len(blurred) ** 0.5
        start = rough_solution(with_lam(model, lam), start, _FIRST_EFFORT)
    return start.x


def _deconvolved(blurred: Array, psf: Array, contrast: float, tile: Tile) -> Array:
    """For channels (C, *sides) whose noise has variance 1, with NaN where they are unknown.

    The sharp image is larger than the blurred one, since light from beyond the borders falls on it.
    """
    sides, missing = blurred.shape[1:], np.isnan(blurred)
    grid = [scipy.fft.next_fast_len(n + m - 1, True) for n, m in zip(sides, psf.shape, strict=True)]
    before = [(m - n) // 2 for m, n in zip(grid, sides, strict=True)]
    widths = [(0, 0), *((k, m - n - k) for k, m, n in zip(before, grid, sides, strict=True))]
    b = np.pad(list(map(roughly_filled, blurred, missing)), widths, "edge")
    # Where a sensor is saturated, the truth is at least as bright as the value.
    brightest = blurred == np.nanmax(blurred, tuple(range(1, b.ndim)), keepdims=True)
    known, saturated = (np.pad(each, widths).reshape(1, -1) for each in (~missing, brightest))
    A = Imaging(Matrix(Convolution(psf[None], b.shape), "psf"), b.shape, b.dtype)
    planes = Planes(b.shape, psf.ndim, -b.ndim, split=False)
    K = Differences(planes)
    whole = Model(A, b.reshape(1, -1), Squares(), K.regulariser(1.0), lam=1.0, analysis=K)
    start = _by_variation(_observing(whole, known), saturated, b)

    levels = levels_for(whole, LAM_PER_VARIANCE, contrast)
    origin = np.subtract(tile.origin[-psf.ndim :], before).tolist()
    patches = Patches(planes, (0, 0, *origin)[-3:])
    stepper = PlugAndPlay(whole, patches, LAM_PER_VARIANCE, levels, start)
    for _ in levels:
        too_dark = A.forward(stepper.z) < whole.signal
        stepper.model = _observing(whole, known & (~saturated | too_dark))
        stepper.step()
        tile.progress.advance(1 / len(levels))
    return stepper.z[0][:, *(slice(k, k + n) for k, n in zip(before, sides, strict=True))]


@dataclass(frozen=True)
class _WindowDeblurrer:
    psf: Array
    least_noise: float  # That the rounding of the data leaves.

    def __call__(
        self, tile: Tile, window: Array, noise: NoiseModel, contrasts: Array
    ) -> Array | None:
        values = np.moveaxis(_without_fill(window), -1, 0)
        values = values.reshape(-1, *window.shape[-self.psf.ndim - 1 : -1])
        flat = values.reshape(len(values), -1)
        varying = np.flatnonzero(np.fmax.reduce(flat, 1) > np.fmin.reduce(flat, 1))
        if not len(varying):
            return None
        if not contrasts[varying].all():  # The sample missed all that varies.
            contrasts = np.where(contrasts > 0, contrasts, _contrasts(window))
        contrasts = contrasts[varying]
        least = np.maximum(_LEAST_NOISE * contrasts, self.least_noise)
        along = -1, *[1] * self.psf.ndim
        sigmas = np.maximum(np.take(noise.sigma, varying), least)
        centres, scales = np.nanmean(flat[varying], 1).reshape(along), sigmas.reshape(along)
        even = ((values[varying] - centres) / scales).astype(np.float32)
        sharp = _deconvolved(even, self.psf, float(np.mean(contrasts / sigmas)), tile)
        out = np.full(values.shape, np.nan)
        out[varying] = np.where(np.isnan(even), np.nan, scales * sharp + centres)
        return np.moveaxis(out, 0, -1).reshape(window.shape)


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    sigma: float | Sequence[float] | None = None,
    channel_axis: int | None = None,
    *,
    memory: int | str | None = None,
    progress: bool = False,
) -> Array:
    """Undo a known blur of a 1-D signal, an image or a volume, and remove its noise.

    Nothing is assumed about the scene beyond the borders, so they do not ring. Saturated values
    count as lower bounds. The prior is the patch filter of `denoise`.

    Parameters
    ----------
    image : array_like or Dask array
        Of any dtype and range, complex included. NaN and masked values are missing, and stay so.
    psf : array_like
        The point spread function, with as many axes as one channel of the image. It is centred
        as in `scipy.ndimage.convolve`, and is scaled to a sum of 1.
    sigma : float or sequence of float, optional
        The standard deviation of the noise, as for `denoise`; by default it is measured. Raise it
        if the result rings, as it does when the PSF is not quite right.
    channel_axis : int, optional
        The axis of colour.
    memory : int or str, optional
        The budget for one tile, such as "2GB"; see `set_memory_limit`.
    progress : bool
        Show a bar on stderr.

    Returns
    -------
    ndarray, masked array or Dask array
        As the input is, with its shape and dtype. Floats are not clipped to the input's range.

    Examples
    --------
    >>> import numpy as np, scipy.ndimage, sparsecode as sc
    >>> sharp, psf = np.kron(np.eye(2), np.ones((24, 24))), np.ones((1, 9)) / 9
    >>> blurred = scipy.ndimage.convolve(sharp, psf)
    >>> bool(np.abs(sc.deblur(blurred, psf) - sharp).max() < 0.05)
    True
    """
    whole = Job("deblur", "image").read(image, channel_axis)
    canvas = whole.squeezed()
    kernel = checked_psf(psf, whole.pixels.shape[-whole.ndim - 1 : -1])
    least_noise = 0.0 if canvas.pixels.dtype.kind == "f" else _ROUNDING_NOISE
    work = _WindowDeblurrer(kernel.squeeze(canvas.dropped), least_noise)
    pixels, margin = canvas.pixels, MARGINS[canvas.ndim] + max(work.psf.shape)
    tiling = Tiling.plan(pixels, _BYTES_PER_VALUE * pixels.shape[-1], margin, 1, memory)
    shared = choose_model(canvas, sigma, "auto"), call(_contrasts, *_sample(canvas))
    return canvas.result(run(work, canvas, tiling, shared=shared, progress=progress))

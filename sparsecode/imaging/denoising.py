"""Denoising by sparse coding."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.ndimage

from sparsecode.conv.bpdn import ConvBPDN
from sparsecode.core import checks
from sparsecode.core.arrays import Array, cast, ratios
from sparsecode.core.lazy import call
from sparsecode.core.threads import quiet_blas
from sparsecode.imaging.canvas import Canvas
from sparsecode.imaging.encoding import filter_bank
from sparsecode.imaging.groups import Grouping, low_rank, wiener
from sparsecode.imaging.patchwise import by_channel, patch_atoms, pursue_patches
from sparsecode.imaging.survey import Contrast, noise_level, sample_windows
from sparsecode.imaging.tikhonov import tikhonov_split
from sparsecode.imaging.tiles import Tiling
from sparsecode.tv.one_d import TV1D
from sparsecode.tv.two_d import TV2D

# For a signal, a grey image and a colour image: the Wiener pass, then the two low-rank passes.
_GROUPINGS = {
    "signal": [
        Grouping((1, 32), 64, 6, (1, 512)),
        Grouping((1, 48), 48, 6, (1, 1024)),
        Grouping((1, 24), 48, 4, (1, 1024)),
    ],
    "grey": [
        Grouping((7, 7), 90, 6, (31, 32)),
        Grouping((8, 8), 60, 6, (63, 64)),
        Grouping((6, 6), 60, 4, (63, 64)),
    ],
    "colour": [
        Grouping((5, 5), 100, 4, (31, 32)),
        Grouping((6, 6), 60, 6, (63, 64)),
        Grouping((4, 4), 70, 4, (31, 32)),
    ],
}
_STRIDES = 48  # A multiple of all the strides above, at every scale.
_FEEDBACK = 0.3, 0.2  # How much of the noisy image each low-rank pass sees again.


def _by_patches(atoms: Array, best: bool, noisy: Array, sigma: float, halvings: int = 2) -> Array:
    """Patches cannot see noise that is wider than they are; a half-size image has that band."""
    clean, axes = _at_one_scale(atoms, best, noisy, sigma), [1] if len(noisy) == 1 else [0, 1]
    if not halvings or any(noisy.shape[axis] < 4 * atoms.shape[axis] for axis in axes):
        return clean
    coarse = _by_patches(
        atoms, False, _halved(noisy, axes), sigma / 2 ** (len(axes) / 2), halvings - 1
    )
    correction = coarse - _halved(clean, axes)
    for axis in axes:
        correction = scipy.ndimage.gaussian_filter1d(correction.repeat(2, axis), 2.0, axis)
    return clean + correction[: len(clean), : clean.shape[1]]


def _halved(image: Array, axes: list[int]) -> Array:
    for axis in axes:
        first = np.arange(0, image.shape[axis], 2)
        image = (image.take(first, axis) + image.take(first + 1, axis, mode="clip")) / 2
    return image


def _at_one_scale(atoms: Array, best: bool, noisy: Array, sigma: float) -> Array:
    kind = "signal" if len(noisy) == 1 else "grey" if noisy.shape[2] == 1 else "colour"
    first, *later = _GROUPINGS[kind]
    pilot = by_channel(lambda part: pursue_patches(part, atoms, sigma), noisy, atoms)
    # The pilot has lost some of the signal's variance, which a smaller σ makes up for.
    clean = wiener(noisy, pilot, 0.75 * sigma, first)
    for grouping, share in zip(later, _FEEDBACK, strict=True) if best else ():
        clean = low_rank(clean + share * (noisy - clean), clean, share * sigma, grouping)
    return clean


def _by_filters(filters: Array, noisy: Array, sigma: float) -> Array:
    """Mirrored borders keep the circular convolution from wrapping one edge into the other."""
    widths = [(n - 1, n - 1) for n in filters.shape[:2]]
    low, high = tikhonov_split(np.pad(noisy, [*widths, (0, 0)], "symmetric"), 3, channel_axis=-1)
    units = ratios(filters, np.sqrt((filters**2).sum((0, 1, 2))))
    problem = ConvBPDN(units, 2.5 * sigma, channel_axis=-1)
    x = problem.solve(high, tol=3e-2).x
    (top, _), (left, _) = widths
    return (low + problem.reconstruct(x))[top : top + len(noisy), left : left + noisy.shape[1]]


def _by_variation(noisy: Array, sigma: float) -> Array:
    if len(noisy) == 1:
        return TV1D(2.5 * sigma, axis=1).solve(noisy).x
    lam = 0.75 * sigma * noisy.shape[2] ** 0.5
    return TV2D(lam, channel_axis=-1).solve(noisy, tol=1e-3).x


@dataclass(frozen=True)
class _Survey:
    contrast: Contrast
    sigma: float


def _survey(sigma: float | None, *windows: Array) -> _Survey:
    contrast = Contrast.of(checks.finite(np.array(windows, np.float64), "noisy"))
    return _Survey(contrast, noise_level(*windows) if sigma is None else sigma)


def _denoise_window(work: Any, window: Array, survey: _Survey) -> Array:
    checks.finite(checks.floats(window), "noisy")
    sigma = survey.sigma / survey.contrast.spread
    if sigma < 1e-7:
        return window.copy()
    noisy = survey.contrast.inward(window, np.float32 if sigma > 1e-3 else np.float64)
    with quiet_blas():
        clean = survey.contrast.outward(work(noisy, sigma))
    return cast(clean.clip(window.min(), window.max()), window.dtype)


def denoise(
    noisy: Any,
    sigma: float | None = None,
    *,
    channel_axis: int | None = None,
    quality: str = "fast",
    method: str = "patches",
    dictionary: Any = None,
    memory: int | str | None = None,
    progress: bool = False,
) -> Array:
    """Remove white Gaussian noise from an image or a 1-D signal.

    Each patch is coded by matching pursuit down to the noise. That first estimate then tells
    which patches are alike, and each group of them is shrunk along its own principal axes.

    Parameters
    ----------
    noisy : array_like or Dask array
        Of any real dtype and range. The result has the same shape, dtype and range.
    sigma : float, optional
        The noise's standard deviation, in the input's units; by default `estimate_noise`.
    channel_axis : int, optional
        The axis of colour.
    quality : {"fast", "best"}
        "best" goes on to code the groups jointly, with a shared support, at ten times the cost.
    method : {"patches", "conv", "tv"}
        Patches as above, convolutional coding, or total variation.
    dictionary : str, path, Learned or array_like, optional
        Patch atoms or filters, in place of the bundled ones.
    memory : int or str, optional
        The budget for one tile, such as "2GB"; see `set_memory_limit`.
    progress : bool
        Show a bar of the tiles on stderr.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> clean = np.kron(np.eye(2), np.ones((32, 32)))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)
    >>> bool(np.std(sc.denoise(noisy) - clean) < 0.05)
    True
    """
    canvas = Canvas.read(noisy, "noisy", channel_axis)
    best = checks.choice(quality, "quality", ("fast", "best")) == "best"
    if checks.choice(method, "method", ("patches", "conv", "tv")) != "patches" and best:
        raise ValueError("quality='best' needs method='patches'")
    pixels, each = canvas.pixels, 100 * canvas.pixels.shape[2]
    work: Any = _by_variation
    if method == "patches":
        work = partial(_by_patches, patch_atoms(dictionary, canvas), best)
    elif method == "conv":
        filters = filter_bank(dictionary, canvas)[0]
        work, each = partial(_by_filters, filters), each + 24 * filters.shape[-1]
    elif dictionary is not None:
        raise ValueError("dictionary does not apply to method='tv'")
    given = None if sigma is None else checks.at_least(sigma, "sigma")
    survey = call(partial(_survey, given), *sample_windows(pixels))
    tiling = Tiling.plan(pixels, each, 48 if canvas.ndim == 2 else 1200, _STRIDES, memory)
    clean = tiling.map(partial(_denoise_window, work), pixels, shared=[survey], progress=progress)
    return canvas.restore(clean)

"""Denoising by sparse coding."""

from __future__ import annotations

from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import Canvas
from sparsecode.arrays.tiling import Tiling
from sparsecode.core import checks
from sparsecode.dictionaries.stored import DictionaryLike
from sparsecode.filters.denoisers import by_filters, by_patches, by_variation
from sparsecode.filters.even import Filter
from sparsecode.filters.patchwise import patch_atoms
from sparsecode.jobs.denoise_tile import WindowDenoiser
from sparsecode.jobs.encode import filter_bank
from sparsecode.jobs.given_noise import choose_model, sigma_map
from sparsecode.jobs.runner import Job, run
from sparsecode.noise.model import NoiseModel
from sparsecode.runtime.lazy import cut
from sparsecode.runtime.numerics import Array

# For a signal, an image and a volume: how far a tile looks past its edge. It is about where the
# passes, one after another, stop feeling the difference.
MARGINS = {1: 1200, 2: 48, 3: 12}
_ALIGNMENT = 4  # Tiles start where the pixels of the quarter-size image do.
_BYTES_PER_VALUE = 100


def _choose_filter(canvas: Canvas, method: str, best: bool, dictionary: Any) -> tuple[Filter, int]:
    """The filter, and the bytes that it needs for each pixel."""
    channels = canvas.pixels.shape[-1]
    each = _BYTES_PER_VALUE * channels
    if method != "patches" and best:
        raise ValueError("quality='best' needs method='patches'")
    if canvas.ndim == 3 and (method == "conv" or dictionary is not None):
        raise ValueError("a volume needs method='patches' or 'tv', and takes no dictionary")
    if method == "patches":
        # Learned atoms give a grey picture a slightly better start than cosines, in more time.
        learned = dictionary is not None or (best and canvas.ndim == 2 and channels == 1)
        atoms = patch_atoms(dictionary, canvas) if learned else None
        return partial(by_patches, atoms, best), each
    if method == "conv":
        filters = filter_bank(dictionary, canvas)[0]
        return partial(by_filters, filters), each + 24 * filters.shape[-1]
    if dictionary is not None:
        raise ValueError("dictionary does not apply to method='tv'")
    return by_variation, each


def denoise(
    noisy: ArrayLike,
    sigma: ArrayLike | None = None,
    *,
    noise: str | NoiseModel = "auto",
    despike: bool = False,
    channel_axis: int | None = None,
    quality: str = "fast",
    method: str = "patches",
    dictionary: DictionaryLike | None = None,
    memory: int | str | None = None,
    progress: bool = False,
) -> Array:
    """Remove the noise from a 1-D signal, an image or a volume.

    The kind and the level of the noise are measured first. Each patch is then coded sparsely, down
    to that noise. This first estimate tells which patches are alike, and each group of them is
    shrunk along its own principal axes.

    Parameters
    ----------
    noisy : array_like or Dask array
        Of any dtype and range, complex included. NaN and masked values are missing, and stay so.
        Three axes besides that of the channels are a volume, or a stack of frames.
    sigma : float, sequence of float or array, optional
        Take the noise for white, with this standard deviation in the input's units. A 1-D sequence
        has one for each channel. An array that broadcasts to the input, with or without its axis
        of channels, is a map; values stay as they are where it is 0, NaN or infinite. For complex
        data it is the deviation of each of the two parts.
    noise : {"auto", "white", "poisson", "correlated", "speckle", "rician"} or NoiseModel
        The kind of noise to measure, or what `fit_noise` found in another frame. "rician" also
        removes the floor of a magnitude image, and may come with a `sigma`. For a signal, the
        model of a sample of the noise alone also removes its steady tones and its slow part.
    despike : bool
        Also replace hot pixels, spikes and the tracks of cosmic rays. By default they stay.
    channel_axis : int, optional
        The axis of colour.
    quality : {"fast", "best"}
        "best" searches further and makes more passes. It gains about 0.15 dB, and takes five to
        seven times as long.
    method : {"patches", "conv", "tv"}
        Patches as above, convolutional coding, or total variation.
    dictionary : str, path, Learned or array_like, optional
        Patch atoms for the first estimate, in place of cosines; or filters for "conv".
    memory : int or str, optional
        The budget for one tile, such as "2GB"; see `set_memory_limit`.
    progress : bool
        Show a bar on stderr.

    Returns
    -------
    ndarray, masked array or Dask array
        As the input is, with its shape, dtype and range.

    Warns
    -----
    UserWarning
        If rounding to the input's integers changes the flux, as with dim photon counts. If little
        was removed from a picture that looks noisy; the warning says what to pass.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> clean = np.kron(np.eye(2), np.ones((32, 32)))
    >>> noisy = clean + np.random.default_rng(0).normal(0, 0.2, clean.shape)
    >>> bool(np.std(sc.denoise(noisy) - clean) < 0.05)
    True
    """
    canvas = Job("denoise", "noisy").read(noisy, channel_axis)
    canvas = canvas.squeezed() if dictionary is None else canvas  # Atoms fit the axes as given.
    best = checks.choice(quality, "quality", ("fast", "best")) == "best"
    method = checks.choice(method, "method", ("patches", "conv", "tv"))
    chosen, bytes_each = _choose_filter(canvas, method, best, dictionary)
    despike = checks.flag(despike, "despike")
    work = WindowDenoiser(
        chosen,
        method == "patches",
        canvas.pixels.dtype,
        despike,
        sigma is None,
        (1, *canvas.pixels.shape[:-1])[-3:],
    )
    tiling = Tiling.plan(canvas.pixels, bytes_each, MARGINS[canvas.ndim], _ALIGNMENT, memory)
    if (levels := sigma_map(canvas, sigma, noise)) is not None:
        pixels = run(
            work.by_map, canvas, tiling, own=lambda tile: cut(levels, tile.outer), progress=progress
        )
    else:
        model = choose_model(canvas, sigma, noise)
        pixels = run(work, canvas, tiling, shared=[model], progress=progress)
    return canvas.result(pixels)

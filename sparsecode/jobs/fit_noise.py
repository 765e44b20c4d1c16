"""The noise of a user's array."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import Canvas, Locator
from sparsecode.arrays.sampling import SAMPLE, sample_spans, spans_with_content
from sparsecode.core import checks
from sparsecode.jobs.runner import Job, known_values
from sparsecode.noise.cubes import MANY_BANDS
from sparsecode.noise.cutting import Frame
from sparsecode.noise.fitting import KINDS, fit
from sparsecode.noise.model import NoiseModel
from sparsecode.noise.signals import as_applied, fit_signal
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import call, cut, is_lazy
from sparsecode.runtime.numerics import Array

_LEAST_SPECTRA = 20  # For each band of a cube, to tell the scene's axes from the noise.

_Work = Callable[[Any, Array, Frame], NoiseModel]


def _on_windows(
    work: _Work,
    locator: Locator,
    shape: tuple[int, ...],
    origins: list[tuple[int, ...]],
    argument: Any,
    *windows: Array,
) -> NoiseModel:
    pairs = zip(windows, origins, strict=True)
    sample = np.array([known_values(window, locator, origin) for window, origin in pairs])
    frame = Frame((1, *shape)[-3:], np.array([(0, *origin)[-3:] for origin in origins]))
    with quiet_blas():
        return work(argument, sample.reshape(len(sample), -1, *sample.shape[-3:]), frame)


def _on_sample(canvas: Canvas, work: _Work, argument: Any) -> Any:
    """work(argument, sample, frame), with each window as a volume; or a task, if need be."""
    pixels, most = canvas.pixels, SAMPLE
    shape, bands = pixels.shape[:-1], pixels.shape[-1]
    if bands >= MANY_BANDS and canvas.ndim > 1:
        most = max(SAMPLE // bands, _LEAST_SPECTRA * bands)
    spans = sample_spans(shape, most) if is_lazy(pixels) else spans_with_content(pixels, most)
    origins = [tuple(span.start for span in window) for window in spans]
    windows = (cut(pixels, window) for window in spans)
    return call(partial(_on_windows, work, canvas.locator, shape, origins), argument, *windows)


def _fit(kind: str, sample: Array, frame: Frame) -> NoiseModel:
    is_signal = sample.shape[1:3] == (1, 1)
    return fit_signal(sample[:, 0, 0], kind) if is_signal else fit(sample, kind, frame)


def _applied(model: NoiseModel, sample: Array, frame: Frame) -> NoiseModel:
    return as_applied(model, sample[:, 0, 0])


def refuse_complex(canvas: Canvas, kind: str) -> None:
    if canvas.parts == 2 and kind in ("speckle", "rician"):
        raise ValueError(f"{kind} noise is that of a magnitude, but {canvas.name} is complex")


def fit_canvas(canvas: Canvas, kind: str) -> Any:
    """A `NoiseModel`, or a task that yields one if the canvas is lazy."""
    refuse_complex(canvas, kind)
    return _on_sample(canvas, _fit, kind)


def applied_to(canvas: Canvas, model: Any) -> Any:
    """What a model from other data says of this canvas."""
    return _on_sample(canvas, _applied, model) if canvas.ndim == 1 else model


def fit_noise(
    image: ArrayLike, *, channel_axis: int | None = None, kind: str = "auto"
) -> NoiseModel:
    """Find out what noise a signal, an image or a volume holds.

    One model is fitted: how the noise depends on brightness and on position, its spectrum, and its
    stripes. Hot pixels, stars, clipped and constant regions, NaN and masked values are left out. A
    signal is also searched for hum, and its held samples count once.

    Parameters
    ----------
    image : array_like or Dask array
        Of any dtype and range. Complex data count as real channels followed by imaginary ones.
    channel_axis : int, optional
        The axis of colour.
    kind : {"auto", "white", "poisson", "correlated", "speckle", "rician"}
        "auto" takes the simplest kind that fits. With any kind but "white", stripes and a change
        of level across the picture are measured too, except in a cube of eight bands or more.

    Returns
    -------
    NoiseModel
        For a Dask array, a delayed one, which `denoise` takes as it is.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> light = np.tile(np.linspace(5, 100, 200), (200, 1))
    >>> frames = np.random.default_rng(0).poisson(light, (2, 200, 200))
    >>> model = sc.fit_noise(frames[0])
    >>> model.kind, model.gain
    ('poisson', (1.0,))
    >>> clean = sc.denoise(frames[1], noise=model)
    """
    canvas = Job("fit_noise", "image").read(image, channel_axis).squeezed()
    return fit_canvas(canvas, checks.choice(kind, "kind", KINDS))


def _overall_level(model: NoiseModel) -> float:
    levels = [level for level in model.sigma if level]
    return float(np.sqrt(np.mean(np.square(levels)))) if levels else 0.0


def estimate_noise(image: ArrayLike, *, channel_axis: int | None = None) -> float:
    """Return the standard deviation of the noise, in the data's units.

    It is the root mean square of the `sigma` of `fit_noise`, over the channels that are not
    constant. To denoise by it would take the noise for white; pass the whole model instead.

    Parameters
    ----------
    image : array_like or Dask array
        A signal, an image or a volume.
    channel_axis : int, optional
        The axis of colour.

    Returns
    -------
    float
        For a Dask array, a delayed one.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> noise = np.random.default_rng(0).normal(0, 2, (128, 128))
    >>> round(sc.estimate_noise(noise))
    2
    """
    return call(_overall_level, fit_noise(image, channel_axis=channel_axis))

"""What the user says of the noise: its kind, a model, its level, or a map of that level."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.arrays.canvas import Canvas
from sparsecode.core import checks
from sparsecode.jobs.fit_noise import applied_to, fit_canvas, refuse_complex
from sparsecode.noise.fitting import KINDS
from sparsecode.noise.model import NoiseModel, white_noise
from sparsecode.runtime.lazy import broadcast, call, is_lazy
from sparsecode.runtime.numerics import with_nan

_ONE_OR_OTHER = "sigma means white noise of that level; give either sigma or noise"


def _given_level(sigma: Any, channels: int, parts: int, kind: str) -> NoiseModel:
    if np.ndim(sigma) == 0:
        levels = [checks.at_least(sigma, "sigma")] * (channels * parts)
    elif np.shape(sigma) == (channels,):
        levels = np.tile(checks.weights(sigma, "sigma"), parts).tolist()
    else:
        wanted = f"one number, or one for each of the {channels} channels"
        raise ValueError(f"sigma must be {wanted}, got shape {np.shape(sigma)}")
    return replace(white_noise(levels), kind="rician" if kind == "rician" else "white")


def _checked(count: int, model: Any) -> NoiseModel:
    if not isinstance(model, NoiseModel):
        kinds = ", ".join(map(repr, KINDS))
        raise ValueError(f"noise must be one of {kinds}, or a NoiseModel, got {model!r}")
    if len(model.sigma) != count:
        raise ValueError(f"noise was fitted on {len(model.sigma)} channels, and noisy has {count}")
    return model


def choose_model(canvas: Canvas, sigma: Any, noise: Any) -> Any:
    """A `NoiseModel`, or a task that yields one."""
    named = noise if isinstance(noise, str) and noise in KINDS else None
    if sigma is None:
        if named:
            return fit_canvas(canvas, named)
        return applied_to(canvas, call(partial(_checked, canvas.pixels.shape[-1]), noise))
    if named not in ("auto", "white", "rician"):
        raise ValueError(_ONE_OR_OTHER)
    refuse_complex(canvas, named)
    channels = canvas.pixels.shape[-1] // canvas.parts
    return call(_given_level, sigma, channels, canvas.parts, named)


def _is_map(canvas: Canvas, sigma: Any) -> bool:
    """A 1-D sequence has a level for each channel, unless it is as long as a signal."""
    if hasattr(sigma, "__dask_graph__") and not is_lazy(sigma):  # A delayed number.
        return False
    shape, channels = np.shape(sigma), canvas.pixels.shape[-1] // canvas.parts
    along_signal = canvas.ndim == 1 and shape == canvas.pixels.shape[1:2] != (channels,)
    return len(shape) > 1 or along_signal


def _in_floats(sigma: Any) -> Any:
    sigma = sigma if is_lazy(sigma) else np.ma.asarray(sigma)
    if sigma.dtype.kind not in "iuf":
        raise TypeError(f"a map as sigma must hold real numbers, got {sigma.dtype}")
    return sigma if is_lazy(sigma) else with_nan(sigma, np.promote_types(sigma.dtype, "f4"), False)


def sigma_map(canvas: Canvas, sigma: Any, noise: Any) -> Any:
    """`sigma` in the layout of the canvas's pixels, if it is a map; else None."""
    if not _is_map(canvas, sigma):
        return None
    if not (isinstance(noise, str) and noise in ("auto", "white")):
        raise ValueError(_ONE_OR_OTHER)
    sigma, shape, axis = _in_floats(sigma), canvas.user_shape, canvas.channel_axis
    given = sigma.shape
    if axis is not None and given == shape[:axis] + shape[axis + 1 :]:
        sigma = sigma[(slice(None),) * axis + (None,)]
    elif len(given) == 1:  # The signal may lie in a column or a row.
        sigma = sigma[tuple(slice(None) if n == given[0] else None for n in shape)]
    try:
        return canvas.arrange(broadcast(sigma, shape))
    except ValueError:
        wanted = f"broadcast to noisy's shape {shape}"
        raise ValueError(f"a map as sigma must {wanted}, got shape {given}") from None

"""A denoiser as the prior, by half-quadratic splitting (Zhang et al., 2021).

Two steps take turns, while the level τ falls from a share of the contrast to about the noise:

    x = argmin ‖Ax − b‖² + (λ / τ²)‖x − z‖²,    z = denoise(x, τ)
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.filters.denoisers import by_one_pass
from sparsecode.filters.nearest_fit import nearest_fit
from sparsecode.model.first_image import gain, result_dtype
from sparsecode.model.model import Model
from sparsecode.noise.channels import components
from sparsecode.operators.planes import Planes
from sparsecode.runtime.numerics import Array, norm, plain
from sparsecode.tv.differences import Differences

Denoiser = Callable[[Array, float, int], Array]  # Of an image, the level τ, and the round.

LAM_PER_VARIANCE = 0.33  # λ over σ². It is as good from 0.3 to 0.4, and far worse below 0.25.
_FIRST_LEVEL = 0.6  # Of the image's standard deviation: enough to wipe out ringing and aliasing.
# The last level, in deviations of the noise: for A = I, and where much of the image is unmeasured.
_LAST_LEVELS = 0.7, 1.2
_FALL, _ROUNDS = 1.35, (6, 24)  # From one level to the next; and the fewest and the most rounds.
_DEEPEST_FALL = 300  # From the first level to the last. Below it a denoiser changes nothing.
_MOMENTUM = 0.7  # What is not measured changes only by the denoiser, and so needs a push.
_FIT_STEPS = 8  # Of conjugate gradients. They go on from the last round's x.
# Of the total variation that joins the patches' pilot: λ for a signal, an image and a volume.
_PILOT_LAMS, _PILOT_STEPS = {1: 2.5, 2: 0.7, 3: 0.6}, 15
_PHASE_BLUR = 4.0  # Pixels. A phase this smooth holds next to no noise.


def levels_for(model: Model, lam: float, contrast: float) -> list[float]:
    measured = math.sqrt(gain(model)) / model.operator.norm
    sigma = math.sqrt(lam / LAM_PER_VARIANCE) / model.operator.norm
    last = sigma * min(_LAST_LEVELS[0] / measured, _LAST_LEVELS[1])
    first = max(_FIRST_LEVEL * contrast, _FALL * last)
    last = max(last, first / _DEEPEST_FALL)
    rounds = np.clip(1 + round(math.log(first / last, _FALL)), *_ROUNDS)
    return np.geomspace(first, last, rounds).tolist()


class PlugAndPlay(Stepper):
    """There is no objective. A run has converged once it has been through its levels."""

    def __init__(
        self, model: Model, denoiser: Denoiser, lam: float, levels: list[float], start: Array
    ) -> None:
        self.model, self.denoiser, self.lam, self.levels = model, denoiser, lam, levels
        self.x = self.z = self.before = start
        self.done, self.gap_period = 0, 1

    def step(self) -> Report:
        level, point = self.levels[self.done], self.z + _MOMENTUM * (self.z - self.before)
        self.x = nearest_fit(self.model, point, self.lam / level**2, self.x, _FIT_STEPS)
        clean = self.denoiser(self.x[0], level, self.done)[None]
        self.before, self.z = self.z, np.maximum(clean, 0) if self.model.nonneg else clean
        self.done += 1
        change = Measure(norm(self.z - self.before), norm(self.z)).relative
        return Report({"level": level, "change": change}, (Measure(len(self.levels) - self.done),))

    def certify(self) -> Certificate:
        return Certificate(self.z.astype(result_dtype(self.model), order="C"), None, math.nan, None)


def _smooth_phase(x: Array, channel_axis: int | None) -> Array:
    widths = np.full(x.ndim, _PHASE_BLUR)
    if channel_axis is not None:
        widths[channel_axis] = 0
    return np.exp(1j * np.angle(scipy.ndimage.gaussian_filter(x, widths))).astype(x.dtype)


def without_phase(denoiser: Denoiser, channel_axis: int | None) -> Denoiser:
    """A complex image, such as MRI's, is nearly real once its smooth phase is taken out."""

    def denoise(x: Array, level: float, number: int) -> Array:
        phase = _smooth_phase(x, channel_axis)
        return phase * denoiser(x * phase.conj(), level, number)

    return denoise


@dataclass(frozen=True)
class Patches:
    """One pass of the patch filter in each round; the rounds stand in for its other passes."""

    planes: Planes
    origin: tuple[int, ...] = (0, 0, 0)  # Of a tile.

    def __call__(self, x: Array, level: float, number: int) -> Array:
        noisy, K = x / level, Differences(self.planes)
        planes = self.planes.inward(noisy)
        variation = K.regulariser(_PILOT_LAMS[self.planes.ndim])
        prox = K.prox(variation, np.zeros(K.shape, planes.dtype), nonneg=False)
        # Patches alone take the ringing of an edge for texture. Total variation does not.
        flat = self.planes.inward(prox(noisy[None], 1.0, 0.0, _PILOT_STEPS))
        channels = planes.shape[1]
        rotation = (np.eye if self.planes.split else components)(channels).astype(planes.dtype)
        parts, pilot = (np.moveaxis(each[0], 0, -1) @ rotation for each in (planes, flat))
        centre = parts.mean((0, 1, 2), dtype=float).astype(planes.dtype)
        clean = by_one_pass(parts - centre, pilot - centre, number, self.origin) + centre
        return level * self.planes.outward(plain(np.moveaxis(clean @ rotation.T, -1, 0))[None])


@dataclass(frozen=True)
class OwnDenoiser:
    """A user's function. It sees only real arrays, which it may change."""

    function: Callable[[Array, float], Array]

    def __call__(self, x: Array, level: float, number: int) -> Array:
        if np.iscomplexobj(x):
            return self(x.real, level, number) + 1j * self(x.imag, level, number)
        clean = checks.array(self.function(x.copy(), level), "what prior returns")
        return checks.shaped(clean, "what prior returns", x.shape).astype(x.dtype)

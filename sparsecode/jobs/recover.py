"""An image from any linear measurements, in one call."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import MOST_COLOURS
from sparsecode.core import checks
from sparsecode.core.linalg import ROUGH
from sparsecode.core.loop import Callback, iterate
from sparsecode.core.result import Result
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options, StoppingRule, is_default
from sparsecode.filters import plug_and_play
from sparsecode.filters.plug_and_play import LAM_PER_VARIANCE, OwnDenoiser, Patches, PlugAndPlay
from sparsecode.inverse import weight
from sparsecode.inverse.auto import Effort, State, begin, rough_solution
from sparsecode.inverse.measurements import Measurements
from sparsecode.inverse.priors import Prior, VariationPrior, WaveletPrior
from sparsecode.jobs.fit_noise import estimate_noise
from sparsecode.methods import ADMM, ProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.operators import Convolution
from sparsecode.operators.matrices import Matrix, MatrixLike
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, complex_if
from sparsecode.tv.planes import Planes

_IMAGE_COPIES, _DATA_COPIES = 60, 20  # That a run holds, counting double precision as two.
_LEGIBLE = 256  # Samples from which the noise of a blurred image can be measured.
# A denoiser is slow to fill in wide features that were not measured. So it starts from a solution
# for total variation, whose λ is this many times the best, which converges sooner.
_FIRMER, _TO_START = 2.0, Effort(tol=5e-3, max_iter=400)


@dataclass(frozen=True, eq=False, kw_only=True)
class Recovery(Result):
    """What `recover` returns: a `Result` whose `x` is the image.

    Attributes
    ----------
    lam : float
        The weight of the prior, as given or as chosen.
    sigma : float or None
        The level of the noise, as given or as estimated; None if `lam` was given.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> recovery = sc.recover(np.eye(4), [0, 0, 4, 4], (4,), "tv", lam=1)
    >>> recovery.lam, recovery.x.round(1).tolist()
    (1.0, [0.5, 0.5, 3.5, 3.5])
    """

    lam: float
    sigma: float | None


def _read_planes(shape: Any, channel_axis: int | None) -> Planes:
    sides = checks.window(shape, "shape")
    ndim = len(sides) - (channel_axis is not None)
    if not 1 <= ndim <= 3 or (ndim == 3 and channel_axis is None and sides[-1] <= MOST_COLOURS):
        hint = "; for colour, set channel_axis" if ndim > 2 and channel_axis is None else ""
        raise ValueError(f"shape must be that of a signal, an image or a volume, got {sides}{hint}")
    if channel_axis is not None:
        channel_axis = checks.axis(channel_axis, "channel_axis", len(sides)) - len(sides)
    return Planes(sides, ndim, channel_axis, split=False)


def _read_data(A: Any, b: Any, observed: Any, shape: tuple[int, ...], real: bool) -> Measurements:
    operator = Matrix(A, "A")
    (rows, columns), values = operator.shape, checks.numeric(b, "b", complex_ok=True)
    if values.size != rows:
        raise ValueError(
            f"b must have a value for each of A's {rows} rows, got shape {values.shape}"
        )
    if math.prod(shape) != columns:
        raise ValueError(f"shape must have a pixel for each of A's {columns} columns, got {shape}")
    values, known = checks.samples(values, observed, "b")
    if known is not None and not np.isin(known, (0, 1)).all():
        raise ValueError("observed must be True or False; to weigh measurements, scale A and b")
    needed = values.itemsize * (_IMAGE_COPIES * columns + _DATA_COPIES * rows)
    require_memory(needed, "recover one slice at a time, or call sc.deblur, which works in tiles")
    values = complex_if(values, operator.dtype)
    given = (values.real if real else values).dtype
    used = None if known is None else known.ravel() > 0
    data = Measurements(operator, values.ravel(), shape, given, given, used)
    operator.norm = operator.estimated_norm(ROUGH)
    if not operator.norm:
        raise ValueError("A must not be zero")
    return data if data.suits_single() else data.in_double()


def _choose(data: Measurements, prior: Prior, sigma: float | None) -> weight.Choice:
    is_blurred = isinstance(data.A.matrix, Convolution) and data.is_circulant
    if sigma is None and is_blurred and len(data.b) >= _LEGIBLE:
        sigma = estimate_noise(data.b.reshape(data.shape), channel_axis=prior.planes.channel_axis)
    return (
        weight.by_holding_out(data, prior)
        if sigma is None
        else weight.from_noise(data, prior, sigma)
    )


def _denoiser_run(
    data: Measurements, prior: Any, variation: Prior, lam: float, start: Array
) -> Stage[Any]:
    planes = variation.planes
    denoiser: plug_and_play.Denoiser = OwnDenoiser(prior) if callable(prior) else Patches(planes)
    if planes.split:
        denoiser = plug_and_play.without_phase(denoiser, planes.channel_axis)
    levels = plug_and_play.levels_for(data, lam, weight.spread(start))
    stepper = PlugAndPlay(data, lambda *at: variation.feasible(denoiser(*at)), lam, levels, start)
    return Stage(None, lambda: stepper, StoppingRule(tol=0.0, max_iter=len(levels)))


def recover(
    A: MatrixLike,
    b: ArrayLike,
    shape: Sequence[int],
    prior: str | Callable[[Array, float], Array] = "wavelet",
    lam: float | None = None,
    *,
    sigma: float | None = None,
    nonneg: bool = False,
    real: bool = False,
    channel_axis: int | None = None,
    observed: ArrayLike | None = None,
    method: str | Method = "auto",
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Result | ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a signal, an image or a volume x from measurements b ≈ Ax.

    It minimises ½‖Ax − b‖² + λ · prior(x). With a denoiser as the prior there is no such function:
    the result's `objective` is then NaN, its `gap` is None, and the number of rounds is fixed.

    Parameters
    ----------
    A : array_like, sparse matrix or operators.Operator
        It acts on ``x.ravel()``; see `sparsecode.operators`.
    b : array_like
        One value for each row of A, in any shape. It sets the result's precision.
    shape : sequence of int
        The shape of x.
    prior : {"wavelet", "tv", "patches"} or callable
        The ℓ1 norm of the coefficients in the orthonormal wavelet "db4"; isotropic total variation;
        the filter of `denoise`, which usually gives the best picture; or your own
        ``denoiser(x, sigma)``. That gets a real array: for a complex image, each part in turn.
    lam : float, optional
        The weight λ. By default it follows from `sigma`. For a denoiser that is 0.33 σ².
    sigma : float, optional
        The standard deviation of the noise in a measurement, or in each part of a complex one. For
        a `Convolution` it is estimated from b. Otherwise a tenth of the measurements is held out,
        and the λ that predicts them best is taken.
    nonneg, real : bool
        Require x ≥ 0, or just a real x. By default x is complex if A or b is.
    channel_axis : int, optional
        The axis of colour in `shape`.
    observed : array_like of bool, optional
        False where a value of b is to be ignored.
    method : str or method
        For "wavelet" and "tv". "auto" is `ADMM` if A has a cheap solve, and otherwise
        `ProximalGradient`.
    tol, gap_tol, max_iter, warm_start, callback, progress
        As for `BPDN.solve`. For `ProximalGradient`, `tol` bounds the gap.

    Returns
    -------
    Recovery

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> image = np.kron(np.eye(2), np.ones((16, 16)))
    >>> mask = np.random.default_rng(0).random(image.shape) < 0.3
    >>> mask[0, 0] = True
    >>> A = sc.operators.Fourier(mask)
    >>> result = sc.recover(A, A @ image.ravel(), image.shape, "tv", real=True)
    >>> bool(np.abs(result.x - image).max() < 0.01)
    True
    """
    options = Options(tol, 0.0, gap_tol, max_iter, callback, progress)
    if not callable(prior):
        checks.choice(prior, "prior", ("wavelet", "tv", "patches"))
    convex, chosen = prior in ("wavelet", "tv"), choose(method, (ADMM, ProximalGradient), "recover")
    if not convex and (chosen != "auto" or not is_default(options)):
        raise ValueError("method, tol and gap_tol need the prior 'wavelet' or 'tv'")
    if lam is not None and sigma is not None:
        raise ValueError("sigma only serves to choose lam; give one of the two")
    lam = None if lam is None else checks.positive(lam, "lam")
    sigma = None if sigma is None else checks.at_least(sigma, "sigma")
    planes, nonneg = _read_planes(shape, channel_axis), checks.flag(nonneg, "nonneg")
    with quiet_blas():
        data = _read_data(A, b, observed, planes.shape, checks.flag(real, "real") or nonneg)
        penalty: Prior = WaveletPrior(planes, nonneg)
        if prior != "wavelet":  # A denoiser starts from the solution for total variation.
            penalty = VariationPrior(replace(planes, split=data.dtype.kind == "c"), nonneg)
        start = None
        if warm_start is not None:
            x = Start.read(warm_start, planes.shape, None, data.dtype).x
            start = State.at(x.astype(data.dtype, order="C"), penalty)
        if lam is None or (not convex and start is None):
            level = sigma if lam is None else math.sqrt(lam / LAM_PER_VARIANCE)
            choice = _choose(data, penalty, level)
            if start is None and not convex:
                start = rough_solution(data, penalty, _FIRMER * choice.lam, choice.start, _TO_START)
            start = start or choice.start
        if lam is None:
            lam, sigma = choice.lam, choice.sigma
            lam = lam if convex else LAM_PER_VARIANCE * weight.above_rounding(data, sigma) ** 2
        start = start or weight.first_state(data, penalty, lam)
        if convex:
            run = begin(data, penalty, lam, start, chosen)[0]
        else:
            run = _denoiser_run(data, prior, penalty, lam, start.x)
        result = iterate(
            iter([run]), options, (data.rounded, lambda theta: theta.reshape(np.shape(b)))
        )
    return Recovery(**vars(result), lam=lam, sigma=sigma)

"""An image from any linear measurements, in one call."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import MOST_COLOURS
from sparsecode.core import checks
from sparsecode.core.linalg import ROUGH
from sparsecode.core.loop import Callback, iterate
from sparsecode.core.result import Result
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options, StoppingRule, is_default
from sparsecode.dense.bpdn import LASSO_METHODS
from sparsecode.dense.problem import read_dictionary
from sparsecode.filters import plug_and_play
from sparsecode.filters.plug_and_play import LAM_PER_VARIANCE, OwnDenoiser, Patches, PlugAndPlay
from sparsecode.functions import Loss, Regulariser
from sparsecode.functions.adapter import read_function
from sparsecode.functions.view import View
from sparsecode.jobs.fit_noise import estimate_noise
from sparsecode.jobs.recover_function import FunctionLadder
from sparsecode.methods import ADMM, ProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.model import lam_search
from sparsecode.model.analysis import Wavelets
from sparsecode.model.analysis_admm import is_circulant
from sparsecode.model.analysis_plan import AnalysisSolvers, Effort, rough_solution, start_at
from sparsecode.model.first_image import imaging, spread, suits_single
from sparsecode.model.lam_search import AnalysisLadder, Choice
from sparsecode.model.model import Model
from sparsecode.model.objective import Objective
from sparsecode.model.problem import Data, build_model
from sparsecode.operators import Convolution
from sparsecode.operators.imaging import Imaging
from sparsecode.operators.matrices import Matrix, MatrixFree, MatrixLike
from sparsecode.operators.planes import Planes
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, complex_if
from sparsecode.tv.differences import Differences

_IMAGE_COPIES, _DATA_COPIES = 60, 20  # That a run holds, counting double precision as two.
_IF_TOO_LARGE = "recover one slice at a time, or call sc.deblur, which works in tiles"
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


def _whole(shape: tuple[int, ...]) -> View:
    """An array of this shape as the one row of a batch."""
    return View(shape, (), lambda array: array.reshape(1, -1), lambda row: row.reshape(shape))


class _Request(NamedTuple):
    """The arguments of `recover`."""

    A: Any
    b: Any
    observed: Any
    planes: Planes
    loss: Any
    lam: float | None
    sigma: float | None
    real: bool
    nonneg: bool
    method: Any
    warm_start: Any

    def data(self, operator: Synthesis) -> Data:
        rows, columns, shape = operator.n_samples, math.prod(operator.code_shape), self.planes.shape
        values = checks.numeric(checks.masked_as_nan(self.b), "b", complex_ok=True)
        if values.size != rows:
            wanted = f"a value for each of A's {rows} rows"
            raise ValueError(f"b must have {wanted}, got shape {values.shape}")
        if math.prod(shape) != columns:
            wanted = f"a pixel for each of A's {columns} columns"
            raise ValueError(f"shape must have {wanted}, got {shape}")
        values = complex_if(values, operator.dtype)
        values, known = checks.samples_with_gaps(values, self.observed, "b")
        if known is not None and not np.isin(known, (0, 1)).all():
            raise ValueError("observed must be True or False; to weigh measurements, scale A and b")
        signals = _whole(values.shape)
        known = None if known is None else signals.inward(known).astype(values.real.dtype)
        return Data(operator, signals.inward(values), known, _whole(shape), signals)

    def first_x(self, dtype: np.dtype[Any]) -> Array | None:
        if self.warm_start is None:
            return None
        return Start.read(self.warm_start, self.planes.shape, None, dtype).x.astype(dtype)


class _Planned(NamedTuple):
    plan: Plan
    lam: float
    sigma: float | None


def _with_function(request: _Request, prior: Any, options: Options) -> _Planned:
    method = choose(request.method, LASSO_METHODS, "recover")
    objective = Objective(regulariser=prior, loss=request.loss).checked()
    data = request.data(read_dictionary(request.A, "A"))
    unregularised = build_model(data, replace(objective, regulariser=None))
    loss_on = partial(objective.build_loss, data.signals)
    ladder = FunctionLadder(
        unregularised, loss_on, objective, data.codes, request.real, request.nonneg
    )
    lam, sigma, start = request.lam, request.sigma, None
    if lam is None and ladder.needs_lam():
        by_noise = sigma is not None and lam_search.by_discrepancy(ladder, sigma)
        lam, sigma, start = by_noise or lam_search.by_holding_out(ladder)
    if (x := request.first_x(data.signal.dtype)) is not None:
        start = Start(data.codes.inward(x))
    return _Planned(ladder.plan(lam or 1.0, start, method, options), lam or 1.0, sigma)


def _analysis_ladder(request: _Request, by_wavelets: bool) -> AnalysisLadder:
    A, planes = Matrix(request.A, "A"), request.planes
    data = request.data(MatrixFree(A))
    needed = data.signal.itemsize * (_IMAGE_COPIES * A.shape[1] + _DATA_COPIES * A.shape[0])
    require_memory(needed, _IF_TOO_LARGE)
    A.norm = A.estimated_norm(ROUGH)
    if not A.norm:
        raise ValueError("A must not be zero")
    dtype = (data.signal.real if request.real else data.signal).dtype
    K = Wavelets(planes) if by_wavelets else Differences(replace(planes, split=dtype.kind == "c"))
    objective = Objective(loss=request.loss).checked()
    loss_on = partial(objective.build_loss, data.signals)
    model = Model(
        Imaging(A, planes.shape, dtype),
        data.signal,
        loss_on(data.signal, data.observed),
        K.regulariser(1.0),
        data.observed,
        lam=1.0,
        analysis=K,
        nonneg=request.nonneg,
    )
    if dtype != np.result_type(dtype, float) and not suits_single(model):
        model = replace(model, operator=Imaging(A, planes.shape, np.result_type(dtype, float)))
    return AnalysisLadder(model, loss_on)


def _choose(ladder: AnalysisLadder, planes: Planes, sigma: float | None) -> Choice:
    model, A = ladder.model, imaging(ladder.model).A.matrix
    is_blurred = isinstance(A, Convolution) and is_circulant(model)
    if sigma is None and is_blurred and model.signal.size >= _LEGIBLE:
        blurred = imaging(model).working(model.signal).reshape(planes.shape)
        sigma = estimate_noise(blurred, channel_axis=planes.channel_axis)
    if sigma is None:
        return lam_search.by_holding_out(ladder)
    return lam_search.from_noise(model, sigma)


def _with_analysis(request: _Request, by_wavelets: bool) -> _Planned:
    method = choose(request.method, (ADMM, ProximalGradient), "recover")
    if isinstance(method, ADMM):
        method._refuse_extras("recover")
    ladder, lam, sigma, start = _analysis_ladder(request, by_wavelets), request.lam, None, None
    x = request.first_x(ladder.model.operator.dtype)
    if lam is None:
        lam, sigma, start = _choose(ladder, request.planes, request.sigma)
    model = ladder.at(lam)
    start = (start or lam_search.from_above(model)) if x is None else start_at(model, x)
    return _Planned(AnalysisSolvers(start, model).plan(method), lam, sigma)


def _with_denoiser(request: _Request, prior: Any, options: Options) -> _Planned:
    named = choose(request.method, LASSO_METHODS, "recover") != "auto"
    if named or not is_default(options) or request.loss is not None:
        wanted = "the prior 'wavelet' or 'tv', or a function"
        raise ValueError(f"loss, method, tol and gap_tol need {wanted}")
    ladder, lam, sigma = _analysis_ladder(request, by_wavelets=False), request.lam, None
    model, x = ladder.model, request.first_x(ladder.model.operator.dtype)
    if lam is None or x is None:
        level = request.sigma if lam is None else math.sqrt(lam / LAM_PER_VARIANCE)
        choice = _choose(ladder, request.planes, level)
    if lam is None:
        sigma = choice.sigma
        lam = LAM_PER_VARIANCE * lam_search.above_rounding(model, sigma) ** 2
    if x is None:
        x = rough_solution(ladder.at(_FIRMER * choice.lam), choice.start, _TO_START).x
    x, planes = start_at(model, x).x, replace(request.planes, split=x.dtype.kind == "c")
    denoiser: plug_and_play.Denoiser = OwnDenoiser(prior) if callable(prior) else Patches(planes)
    if planes.split:
        denoiser = plug_and_play.without_phase(denoiser, planes.channel_axis)
    levels = plug_and_play.levels_for(model, lam, spread(x))
    begin = partial(PlugAndPlay, model, denoiser, lam, levels, x)
    stage = Stage(None, begin, StoppingRule(tol=0.0, max_iter=len(levels)))
    return _Planned(iter([stage]), lam, sigma)


def _plan(request: _Request, prior: Any, options: Options) -> _Planned:
    if isinstance(prior, str) or prior is None:
        if checks.choice(prior, "prior", ("wavelet", "tv", "patches")) != "patches":
            return _with_analysis(request, by_wavelets=prior == "wavelet")
    elif read_function(prior, "prior").has_prox or not callable(prior):
        return _with_function(request, prior, options)
    return _with_denoiser(request, prior, options)


def recover(
    A: MatrixLike,
    b: ArrayLike,
    shape: Sequence[int],
    prior: str | Regulariser | Callable[[Array, float], Array] = "wavelet",
    lam: float | None = None,
    *,
    loss: Loss | None = None,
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

    It minimises loss(b − Ax) + λ · prior(x). With a denoiser as the prior there is no such sum:
    the result's `objective` is then NaN, its `gap` is None, and the number of rounds is fixed.

    Parameters
    ----------
    A : array_like, sparse matrix or operators.Operator
        It acts on ``x.ravel()``; see `sparsecode.operators`.
    b : array_like
        One value for each row of A, in any shape. It sets the result's precision. NaN and masked
        values are ignored. A Dask array is computed at once, since A ties all of it together.
    shape : sequence of int
        The shape of x.
    prior : {"wavelet", "tv", "patches"}, functions.Regulariser or callable
        The ℓ1 norm of the coefficients in the orthonormal wavelet "db4"; isotropic total variation;
        the filter of `denoise`, which usually gives the best picture; any function of x that has a
        prox; or your own ``denoiser(x, sigma)``. That gets a real array: for a complex image, each
        part in turn.
    lam : float, optional
        The weight λ. By default it follows from `sigma`. For a denoiser that is 0.33 σ².
    loss : functions.Loss, optional
        Any function of the residual, which has b's shape, in place of ½‖b − Ax‖². It excludes
        `sigma`, and a denoiser as the prior.
    sigma : float, optional
        The standard deviation of the noise in a measurement, or in each part of a complex one. For
        a `Convolution` it is estimated from b, unless the prior is a function. Otherwise a tenth of
        the measurements is held out, and the λ that predicts them best is taken.
    nonneg, real : bool
        Require x ≥ 0, or just a real x. By default x is complex if A or b is. Of the functions,
        only `functions.L1` goes with `nonneg`.
    channel_axis : int, optional
        The axis of colour in `shape`.
    observed : array_like of bool, optional
        False where a value of b is to be ignored.
    method : str or method
        For "wavelet" and "tv", "auto" is `ADMM` if A has a cheap solve or the loss has no gradient,
        and otherwise `ProximalGradient`. A function as the prior takes the methods of `BPDN`.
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
    if lam is not None and sigma is not None:
        raise ValueError("sigma only serves to choose lam; give one of the two")
    if loss is not None and sigma is not None:
        raise ValueError("sigma is the level of Gaussian noise, so it excludes loss")
    planes, nonneg = _read_planes(shape, channel_axis), checks.flag(nonneg, "nonneg")
    request = _Request(
        A,
        b,
        observed,
        planes,
        loss,
        None if lam is None else checks.positive(lam, "lam"),
        None if sigma is None else checks.at_least(sigma, "sigma"),
        checks.flag(real, "real") or nonneg,
        nonneg,
        method,
        warm_start,
    )

    def present(x: Array) -> Array:
        return np.ascontiguousarray(x.real if request.real else x).reshape(planes.shape)

    with quiet_blas():
        plan, lam, sigma = _plan(request, prior, options)
        shapes = present, lambda theta: theta.reshape(np.shape(b))
        result = iterate(plan, options, shapes, if_too_large=_IF_TOO_LARGE)
    return Recovery(**vars(result), lam=lam, sigma=sigma)

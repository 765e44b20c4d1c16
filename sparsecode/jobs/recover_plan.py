"""From the arguments of `recover` to a model, its λ and a plan, for each kind of prior."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.core.linalg import ROUGH
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options, StoppingRule, is_default
from sparsecode.dense.bpdn import LASSO_METHODS
from sparsecode.dense.problem import read_dictionary
from sparsecode.filters import plug_and_play
from sparsecode.filters.plug_and_play import LAM_PER_VARIANCE, OwnDenoiser, Patches, PlugAndPlay
from sparsecode.functions.adapter import read_function
from sparsecode.functions.view import View
from sparsecode.jobs.fit_noise import estimate_noise
from sparsecode.jobs.recover_function import FunctionLadder
from sparsecode.methods import ADMM, ProximalGradient
from sparsecode.methods.choice import choose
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
from sparsecode.operators.matrices import Matrix, MatrixFree
from sparsecode.operators.planes import Planes
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.lazy import is_lazy
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, complex_if
from sparsecode.tv.differences import Differences

_IMAGE_COPIES, _DATA_COPIES = 60, 20  # That a run holds, counting double precision as two.
IF_TOO_LARGE = "recover one slice at a time, or call sc.deblur, which works in tiles"
_LEGIBLE = 256  # Samples from which the noise of a blurred image can be measured.
# A denoiser is slow to fill in wide features that were not measured. So it starts from a solution
# for total variation, whose λ is this many times the best, which converges sooner.
_FIRMER, _TO_START = 2.0, Effort(tol=5e-3, max_iter=400)


def _whole(shape: tuple[int, ...]) -> View:
    """An array of this shape as the one row of a batch."""
    return View(shape, (), lambda array: array.reshape(1, -1), lambda row: row.reshape(shape))


class Request(NamedTuple):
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
        b = self.b.compute() if is_lazy(self.b) else self.b
        values = checks.numeric(checks.masked_as_nan(b), "b", complex_ok=True)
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


class Planned(NamedTuple):
    plan: Plan
    lam: float
    sigma: float | None


def _with_function(request: Request, prior: Any, options: Options) -> Planned:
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
    return Planned(ladder.plan(lam or 1.0, start, method, options), lam or 1.0, sigma)


def _analysis_ladder(request: Request, by_wavelets: bool) -> AnalysisLadder:
    A, planes = Matrix(request.A, "A"), request.planes
    data = request.data(MatrixFree(A))
    needed = data.signal.itemsize * (_IMAGE_COPIES * A.shape[1] + _DATA_COPIES * A.shape[0])
    require_memory(needed, IF_TOO_LARGE)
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


def _with_analysis(request: Request, by_wavelets: bool) -> Planned:
    method = choose(request.method, (ADMM, ProximalGradient), "recover")
    if isinstance(method, ADMM):
        method._refuse_extras("recover")
    ladder, lam, sigma, start = _analysis_ladder(request, by_wavelets), request.lam, None, None
    x = request.first_x(ladder.model.operator.dtype)
    if lam is None:
        lam, sigma, start = _choose(ladder, request.planes, request.sigma)
    model = ladder.at(lam)
    start = (start or lam_search.from_above(model)) if x is None else start_at(model, x)
    return Planned(AnalysisSolvers(start, model).plan(method), lam, sigma)


def _with_denoiser(request: Request, prior: Any, options: Options) -> Planned:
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
    return Planned(iter([stage]), lam, sigma)


def plan_for(request: Request, prior: Any, options: Options) -> Planned:
    if isinstance(prior, str) or prior is None:
        if checks.choice(prior, "prior", ("wavelet", "tv", "patches")) != "patches":
            return _with_analysis(request, by_wavelets=prior == "wavelet")
    elif read_function(prior, "prior").has_prox or not callable(prior):
        return _with_function(request, prior, options)
    return _with_denoiser(request, prior, options)

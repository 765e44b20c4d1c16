"""Robust principal component analysis: a matrix as one of low rank, plus sparse errors."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.problem import Problem, Setup
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import Options, StoppingRule
from sparsecode.functions import Nuclear
from sparsecode.functions.plain_term import PlainTerm
from sparsecode.functions.shrinkage import soft
from sparsecode.functions.term import WeightedL1
from sparsecode.functions.view import View
from sparsecode.methods import ADMM
from sparsecode.methods.admm_driver import Norms, Splitting, Step
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.model.certificate import certify
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.model.splitting import splitting_stage
from sparsecode.operators.imaging import Identity
from sparsecode.penalties import Auto
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, double, norm, plain
from sparsecode.runtime.threads import parallel_map, split

_STOPPING = StoppingRule(tol=1e-5, max_iter=10_000)
# The gap hangs on the primal residual, so a high ρ serves best. This takes half of ADMM()'s steps.
_METHOD = ADMM(penalty=Auto(xi=0.2), relaxation=1.5)
_COPIES = 14  # Of the matrix in double precision, that a run holds.
_LEAST_SCALE = 1e-3  # Of the matrix: residuals are relative to the low-rank part, or to this.


@kernel
def _update_errors(
    matrix: Array, low: Array, known: Array, errors: Array, u: Array, threshold: float, alpha: float
) -> Array:
    """The z-step and the u-step, on flat arrays. Returns the squared norms for `Norms`."""
    primal = change = size = dual = 0.0
    for i in range(len(matrix)):
        rest, old = matrix[i] - low[i], errors[i]
        v = alpha * rest + (1 - alpha) * old + u[i]
        errors[i] = new = soft(v, threshold * known[i], False)
        u[i] = v - new
        primal += abs(rest - new) ** 2
        change += abs(new - old) ** 2
        size += abs(low[i]) ** 2
        dual += abs(v - new) ** 2
    return np.array([primal, change, size, dual])


@kernel
def _target(matrix: Array, errors: Array, u: Array, rescale: float, out: Array) -> None:
    for i in range(len(matrix)):
        u[i] *= rescale
        out[i] = matrix[i] - errors[i] + u[i]


class _LowRankSplitting(Splitting):
    """ADMM on low + errors = matrix. Each step is one prox."""

    def __init__(self, model: Model, shape: tuple[int, ...], start: Start | None) -> None:
        self.model, self.shape, self.start, self.lam = model, shape, start, model.lam
        self.matrix, self.sizes = plain(double(model.signal[0])), (model.signal.size,) * 2
        self.known = np.ones(len(self.matrix)) if model.observed is None else model.observed[0]
        self.tasks, self.least = split(len(self.matrix), 20), _LEAST_SCALE * norm(self.matrix)
        # The dual variable is about λ in each entry, and an error about a third of an entry.
        self.natural_rho = 3 * (self.lam or 1.0) / (float(np.abs(self.matrix).mean()) or 1.0)

    def begin(self, rho: float) -> None:
        self.rho, start = rho, self.start
        self.low, self.errors, self.u, self.target = (np.zeros_like(self.matrix) for _ in range(4))
        if start is not None:
            self.errors[...] = self.matrix - start.x.ravel()
            self.u[...] = 0 if start.dual is None else start.dual.ravel() / rho

    def step(self, step: Step) -> Norms:
        matrix, errors, u, self.rho = self.matrix, self.errors, self.u, step.rho

        def aim(at: slice) -> None:
            _target(matrix[at], errors[at], u[at], step.rescale, self.target[at])

        def update(at: slice) -> Array:
            arrays = matrix[at], self.low[at], self.known[at], errors[at], u[at]
            return _update_errors(*arrays, (self.lam or 0.0) / step.rho, step.alpha)

        parallel_map(aim, self.tasks)
        self.low = Nuclear().prox(self.target.reshape(self.shape), 1 / step.rho).ravel()
        primal, change, size, dual = np.sqrt(np.sum(parallel_map(update, self.tasks), axis=0))
        return Norms(primal, change, size, self.least, dual, dual, None)

    def certify(self) -> Certificate:
        return certify(self.model, self.low[None], self.rho * self.u[None])


@dataclass(frozen=True)
class _Solvers(Solvers):
    model: Model
    shape: tuple[int, ...]

    def named(self, method: Method) -> Stage[Any]:
        assert isinstance(method, ADMM)
        splitting = partial(_LowRankSplitting, self.model, self.shape, self.start)
        memory = (
            _COPIES * self.model.signal.size * np.result_type(self.model.signal, float).itemsize
        )
        stage = splitting_stage(method, splitting, self.start)
        return replace(stage, stopping=_STOPPING, memory=memory)

    def first_order(self, start: Start | None) -> Plan:
        yield self.named(_METHOD)


class RobustPCA(Problem):
    """Split a matrix M into one of low rank and sparse errors: minimise ‖X‖_* + λ‖M − X‖₁.

    ‖X‖_* is the sum of the singular values. The result's `x` is the low-rank part, and ``M - x``
    holds the errors. M is real or complex. Entries that are not `observed` are filled in.

    Parameters
    ----------
    lam : float, optional
        A larger λ allows fewer errors, and a higher rank. By default it is 1 / √(p · n), where n is
        the longer side and p the share of entries that are observed.
    method : str or method
        "auto" is `ADMM` with settings that suit this problem. It runs to residuals of 1e-5.

    References
    ----------
    Candès, Li, Ma and Wright (2011).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> M = np.ones((9, 9))
    >>> M[2, 3] = 50
    >>> float(sc.RobustPCA().solve(M).x[2, 3].round(3))
    1.0
    """

    _if_too_large = "use fewer rows"

    def __init__(self, lam: float | None = None, *, method: str | Method = "auto") -> None:
        self._lam = None if lam is None else checks.positive(lam, "lam")
        self._method = choose(method, (ADMM,), "RobustPCA")
        if isinstance(self._method, ADMM):
            self._method._refuse_extras("RobustPCA")

    def _arguments(self) -> dict[str, Any]:
        return {"lam": self._lam, "method": self._method}

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Setup:
        values = checks.numeric(signal, "signal", ndim=[2], complex_ok=True)
        require_memory(values.nbytes, self._if_too_large)  # For the result.
        (values, known), shape = checks.samples(values, observed), values.shape
        share = 1.0 if known is None else float(np.mean(known > 0))
        lam = self._lam or 1 / math.sqrt(share * max(shape))
        view = View(shape, (), lambda x: x.reshape(1, -1), lambda rows: rows.reshape(shape))
        weights = None if known is None else plain(view.inward(known), np.float64)
        loss = WeightedL1(np.ones((1, values.size)) if weights is None else weights, lam)
        identity, regulariser = (
            Identity((values.size,), values.dtype, 1),
            PlainTerm(Nuclear(), view),
        )
        model = Model(identity, view.inward(values), loss, regulariser, weights, lam)
        start = None if warm_start is None else Start.read(warm_start, shape, shape, values.dtype)
        return Setup(_Solvers(start, model, shape).plan(self._method), view.outward, view.outward)

"""From measurements, a prior and λ to a run. "auto" takes ADMM wherever its steps are exact."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stopping import PROMISED_GAP, ROUNDING_GAP, StoppingRule
from sparsecode.inverse.certificate import Certifier
from sparsecode.inverse.fista import Fista
from sparsecode.inverse.measurements import Measurements
from sparsecode.inverse.priors import Prior
from sparsecode.inverse.splitting import FourierSplitting
from sparsecode.methods import ADMM, ProximalGradient
from sparsecode.methods.admm_driver import AdmmStepper
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Method
from sparsecode.penalties import Auto, Fixed
from sparsecode.runtime.numerics import Array

_ADMM_STOPPING = StoppingRule(tol=2e-3, max_iter=10_000)
_FISTA_STOPPING = StoppingRule(gap_tol=PROMISED_GAP, max_iter=10_000)
_ADMM = ADMM(penalty=Auto(xi=0.2))  # A larger ξ leaves x itself, which is the answer, behind z.
_FEWEST_STEPS = 5  # Before them, small residuals only mean that a warm start has not yet moved.


class Effort(NamedTuple):
    tol: float
    max_iter: int


class State(NamedTuple):
    """Where a run starts: an image, and the prior's dual variable in units of λ."""

    x: Array
    u: Array

    @classmethod
    def at(cls, x: Array, prior: Prior) -> "State":
        x = prior.feasible(x)
        return cls(x, np.zeros_like(prior.analyse(x)))


def _cheapest(data: Measurements) -> Method:
    if data.factors is None:
        return ProximalGradient()
    # Behind a filter, a policy takes the slow filling of what is unseen for a reason to raise ρ.
    return _ADMM if data.is_circulant or data.factors.inner is None else ADMM(penalty=Fixed())


def begin(
    data: Measurements, prior: Prior, lam: float, start: State, method: str | Method
) -> tuple[Stage[Any], Callable[[], State]]:
    """The run, and a function that tells where it has got to."""
    certifier = Certifier(data, prior, lam)
    if (flat := certifier.flat_solution()) and flat.open_gap <= ROUNDING_GAP:
        return direct_stage(flat), lambda: State.at(flat.x, prior)
    if method == "auto":
        method = _cheapest(data)
    if isinstance(method, ProximalGradient):
        fista = Fista(method, certifier, *start)
        return Stage(method, lambda: fista, _FISTA_STOPPING), lambda: State(*fista.state())
    assert isinstance(method, ADMM)
    method._refuse_extras("recover")
    if not data.factors:
        raise ValueError("ADMM needs an A with a cheap solve; use method='proximal_gradient'")
    splitting = FourierSplitting(certifier, *start)
    run: Stage[Any] = Stage(method, lambda: AdmmStepper(method, splitting), _ADMM_STOPPING)
    return run, lambda: State(*splitting.state())


def rough_solution(
    data: Measurements, prior: Prior, lam: float, start: State, effort: Effort
) -> State:
    """It has no certificate."""
    run, state = begin(data, prior, lam, start, "auto")
    for number in range(1, effort.max_iter + 1):
        measures = run.stepper.step().measures
        if number >= _FEWEST_STEPS and all(each.relative < effort.tol for each in measures):
            break
    return state()

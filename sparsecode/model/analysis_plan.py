"""The methods for a model with an analysis operator, and when each suits.

The `dual` of a `Start` is here the regulariser's dual variable over λ, so that it serves any λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import PROMISED_GAP, ROUNDING_GAP, StoppingRule
from sparsecode.methods import ADMM, ProximalGradient
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Method
from sparsecode.model.analysis_admm import AnalysisSplitting, Certify, is_circulant, usable_factors
from sparsecode.model.analysis_certificate import AnalysisCertifier
from sparsecode.model.analysis_gradient import AnalysisGradient
from sparsecode.model.first_image import imaging
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.model.splitting import splitting_stage
from sparsecode.penalties import Auto, Fixed
from sparsecode.runtime.numerics import Array

_ADMM_STOPPING = StoppingRule(tol=2e-3, max_iter=10_000)
_FISTA_STOPPING = StoppingRule(gap_tol=PROMISED_GAP, max_iter=10_000)
_ADMM = ADMM(penalty=Auto(xi=0.2))  # A larger ξ leaves x itself, which is the answer, behind z.
_FEWEST_STEPS = 5  # Before them, small residuals only mean that a warm start has not yet moved.


class Effort(NamedTuple):
    tol: float
    max_iter: int


def start_at(model: Model, x: Array) -> Start:
    x = np.ascontiguousarray(imaging(model).working(x)).reshape(model.code_shape)
    x = np.maximum(x, 0) if model.nonneg else x
    return Start(x, np.zeros_like(model.penalised(x)))


@dataclass(frozen=True)
class AnalysisSolvers(Solvers):
    start: Start
    model: Model

    @cached_property
    def certifier(self) -> AnalysisCertifier:
        return AnalysisCertifier(self.model)

    def named(self, method: Method) -> Stage[Any]:
        answer = self.known_solution()
        return direct_stage(answer) if answer else self.stage(method, self.start)

    def known_solution(self) -> Certificate | None:
        flat = self.certifier.flat_solution()
        return flat if flat and flat.gap is not None and flat.open_gap <= ROUNDING_GAP else None

    def first_order(self, start: Start | None) -> Plan:
        yield self.stage(self._cheapest(), start or self.start)

    def _cheapest(self) -> Method:
        """ADMM wherever its steps are exact, or the loss has no gradient."""
        loss, factors = self.model.loss, usable_factors(self.model)
        if not loss.has_prox or (factors is None and loss.smooth):
            return ProximalGradient()
        # Behind a filter, a policy would raise ρ because what is unseen fills in slowly.
        is_filtered = factors and factors.inner is not None and not is_circulant(self.model)
        return ADMM(penalty=Fixed()) if is_filtered else _ADMM

    def stage(self, method: Method, start: Start) -> Stage[Any]:
        loss = self.model.loss
        if isinstance(method, ProximalGradient):
            if not loss.smooth:
                raise ValueError("ProximalGradient needs a smooth loss; use method='admm'")
            begin = partial(AnalysisGradient, method, self.certifier, start)
            return Stage(method, begin, _FISTA_STOPPING, hands_over=AnalysisGradient.state)
        assert isinstance(method, ADMM)
        if not loss.has_prox:
            raise ValueError("ADMM needs a loss with a prox; use method='auto'")
        splitting = partial(AnalysisSplitting, self.model, start, self.certify())
        stage = splitting_stage(method, splitting, start)
        return replace(stage, stopping=_ADMM_STOPPING, hands_over=lambda at: at.splitting.state())

    def certify(self) -> Certify:
        """How ADMM's iterates are certified."""
        return self.certifier


def rough_solution(model: Model, start: Start, effort: Effort) -> Start:
    """By the first-order method, with no certificate."""
    stage = next(AnalysisSolvers(start, model).first_order(start))
    for number in range(1, effort.max_iter + 1):
        measures = stage.stepper.step().measures
        if number >= _FEWEST_STEPS and all(each.relative < effort.tol for each in measures):
            break
    assert stage.hands_over is not None
    return stage.hands_over(stage.stepper) or start

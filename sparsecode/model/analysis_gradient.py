"""FISTA for loss(s − Ax) + regulariser(Kx). It needs only one product with A each way."""

import math

from sparsecode.core.stepper import Certificate, Measure, Report, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.methods import ProximalGradient
from sparsecode.methods.dual_prox import effort_after
from sparsecode.methods.gradient import GradientStepper
from sparsecode.model.analysis_certificate import AnalysisCertifier
from sparsecode.model.first_image import loss_curvature
from sparsecode.runtime.numerics import Array, epsilon, inner, norm

# A certificate is dear, so it waits for two signs of a small gap: the objective's relative fall
# over the last quarter of the iterations, and the residual. The gap is at least these times them.
_GAP_PER_FALL, _GAP_PER_RESIDUAL = 20, 0.1
_PATIENCE = 200  # Iterations without a lower objective or a shorter step.
# The momentum piles up the errors of an inexact prox, until the objective goes round in circles.
# So each rise of the objective lowers the error that is allowed.
_TIGHTENING = 0.9
_TRIMS = 0.4  # Of the certificate, for each iteration. One costs about as much as an iteration.


class AnalysisGradient(GradientStepper):
    """The residual is extrapolated along with x, so the objective costs no further product."""

    measures_gap = True

    def __init__(
        self, method: ProximalGradient, certifier: AnalysisCertifier, start: Start
    ) -> None:
        super().__init__(method.fast, method.restart)
        model, self.A = certifier.model, certifier.A
        assert start.dual is not None and model.lam is not None
        self.model, self.certifier, self.lam = model, certifier, model.lam
        self.prox = certifier.K.prox(model.regulariser, self.lam * start.dual, model.nonneg)
        self.searching = method.step is None and model.loss.lipschitz is None
        slope = (model.loss.lipschitz or loss_curvature(model)) * self.A.norm**2
        self.length, self.rounding = method._step_for(slope), epsilon(start.x.dtype)
        self.x, self.before, self.moved = start.x, start.x, math.inf
        self.signal = self.A.working(model.signal)
        self.residual = self.residual_before = self.signal - self.A.forward(self.x)
        self.objectives = [self._objective()]
        self.least, self.shortest, self.improved_at = math.inf, math.inf, 0
        self.gap: float | None = None
        self.care = 1.0  # It multiplies the error that the prox may make.

    def prepare(self, rule: StoppingRule) -> None:
        self.gap = rule.gap_tol

    def _objective(self) -> float:
        model = self.model
        penalty = self.prox.value or model.regulariser.value(model.penalised(self.x))
        return model.loss.value(self.residual) + penalty

    def _slope(self, residual: Array) -> Array:
        return self.A.working(self.model.loss.subgradient(residual))

    def advance(self, factor: float) -> tuple[Report, bool]:
        n_iter = len(self.objectives)
        point = self.x + factor * (self.x - self.before)
        ahead = self.residual + factor * (self.residual - self.residual_before)
        pull = self.A.adjoint(theta := self._slope(ahead))
        while True:
            x = self.prox(
                point + self.length * pull,
                self.length,
                *effort_after(n_iter, self.care * self.moved),
            )
            move, residual = x - point, self.signal - self.A.forward(x)
            if not self.searching or norm(move) <= self.rounding * norm(x):
                break
            bending = inner(self._slope(residual) - theta, residual - ahead)
            if self.length * bending <= inner(move, move):
                break
            self.length /= 2
        uphill = inner(move, x - self.x) < 0
        self.before, self.x, self.moved = self.x, x, norm(move)
        self.residual_before, self.residual = self.residual, residual
        self.objectives.append(objective := self._objective())

        if objective > self.objectives[-2] * (1 + 10 * self.rounding):
            self.care *= _TIGHTENING
        self.gap_period = max(GradientStepper.gap_period, n_iter // 4)
        fall = abs(self.objectives[3 * n_iter // 4] - objective)
        fixed_point = Measure(self.moved / self.length, norm(pull))
        record = {"objective": objective, "residual": fixed_point.relative}
        signs = (
            Measure(_GAP_PER_FALL * fall, abs(objective)),
            Measure(_GAP_PER_RESIDUAL * fixed_point.value, fixed_point.scale),
        )
        return Report(record, signs, self._has_stalled(objective)), uphill

    def _has_stalled(self, objective: float) -> bool:
        """The errors of an inexact prox can keep the residual far above the level of rounding."""
        n_iter = len(self.objectives)
        if objective < self.least or self.moved < 0.9 * self.shortest:
            self.least, self.shortest = min(objective, self.least), min(self.moved, self.shortest)
            self.improved_at = n_iter
        return n_iter > self.improved_at + max(_PATIENCE, n_iter // 3)

    def state(self) -> Start:
        return Start(self.x, self.prox.dual / self.lam)

    def certify(self) -> Certificate:
        return self.certifier(self.x, self.prox.dual, None, self.gap, _TRIMS * len(self.objectives))

"""The fast proximal gradient method, which needs only one product with A each way."""

import math

from sparsecode.core.stepper import Certificate, Measure, Report
from sparsecode.core.stopping import StoppingRule
from sparsecode.inverse.certificate import Certifier
from sparsecode.inverse.priors import Prox
from sparsecode.methods import ProximalGradient
from sparsecode.methods.gradient import GradientStepper
from sparsecode.runtime.numerics import Array, epsilon, inner, norm

# A prox by iteration goes on until its steps are this share of the last outer one. With a larger
# share, its errors keep the objective from settling.
_PROX_ERROR = 0.05
_PROX_STEPS = 50  # The most. It grows with the iterations, so that the errors vanish in the end.
# A certificate is dear, so it waits for two signs of a small gap: the objective's relative fall
# over the last quarter of the iterations, and the residual. The gap is at least these times them.
_GAP_PER_FALL, _GAP_PER_RESIDUAL = 20, 0.1
_PATIENCE = 200  # Iterations without a lower objective or a shorter step.
_TRIMS = 0.4  # Of the certificate, for each iteration. One costs about as much as an iteration.


class Fista(GradientStepper):
    """It starts from x, and from a dual variable u of the prior, in units of λ."""

    measures_gap = True

    def __init__(self, method: ProximalGradient, certifier: Certifier, x: Array, u: Array) -> None:
        super().__init__(method)
        self.certifier, self.data, self.prox = certifier, certifier.data, Prox(certifier.prior, u)
        self.length, self.rounding = method._step_for(self.data.A.norm**2), epsilon(x.dtype)
        self.x, self.before, self.moved = x, x, math.inf
        self.residual = self.residual_before = self.data.b - self.data.forward(x)
        self.objectives = [self._objective()]
        self.records, self.improved_at = (math.inf, math.inf), 0
        self.gap: float | None = None

    def prepare(self, rule: StoppingRule) -> None:
        self.gap = rule.gap_tol

    def _objective(self) -> float:
        size = self.prox.value or self.certifier.prior.value(self.x)
        return 0.5 * norm(self.residual) ** 2 + self.certifier.lam * size

    def advance(self, factor: float) -> tuple[Report, bool]:
        data, n_iter = self.data, len(self.objectives)
        point = self.x + factor * (self.x - self.before)
        pull = data.adjoint(self.residual + factor * (self.residual - self.residual_before))
        effort = _PROX_ERROR * self.moved, _PROX_STEPS + 4 * math.isqrt(n_iter)
        x = self.prox(point + self.length * pull, self.length * self.certifier.lam, *effort)
        move = x - point
        uphill = inner(move, x - self.x) < 0
        self.before, self.x, self.moved = self.x, x, norm(move)
        self.residual_before, self.residual = self.residual, data.b - data.forward(x)
        self.objectives.append(objective := self._objective())

        self.gap_period = max(GradientStepper.gap_period, n_iter // 4)
        fall = abs(self.objectives[3 * n_iter // 4] - objective)
        fixed_point = Measure(self.moved / self.length, norm(pull))
        record = {"objective": objective, "residual": fixed_point.relative}
        signs = (
            Measure(_GAP_PER_FALL * fall, objective),
            Measure(_GAP_PER_RESIDUAL * fixed_point.value, fixed_point.scale),
        )
        return Report(record, signs, self._has_stalled(objective)), uphill

    def _has_stalled(self, objective: float) -> bool:
        """The errors of an inexact prox can keep the residual far above the level of rounding."""
        n_iter, (least, shortest) = len(self.objectives), self.records
        if objective < least or self.moved < 0.9 * shortest:
            self.records, self.improved_at = (
                (min(objective, least), min(self.moved, shortest)),
                n_iter,
            )
        return n_iter > self.improved_at + max(_PATIENCE, n_iter // 3)

    def state(self) -> tuple[Array, Array]:
        return self.x, self.prox.u

    def certify(self) -> Certificate:
        u = self.certifier.lam * self.prox.u
        return self.certifier(self.x, u, None, self.gap, _TRIMS * len(self.objectives))

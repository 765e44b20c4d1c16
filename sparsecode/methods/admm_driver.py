"""The one driver under which every form of ADMM runs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.penalties import Auto, Policy, Residuals
from sparsecode.runtime.numerics import epsilon

_RHO_RANGE = 1e12  # How far from its natural size a policy may take ρ before arithmetic fails.


@dataclass(frozen=True, kw_only=True)
class Penalised:
    """The settings that every form of ADMM has."""

    penalty: Policy = field(default_factory=Auto)
    rho: float | None = None
    adapt_until: int = 1000

    def __post_init__(self) -> None:
        if isinstance(self.penalty, type) or not isinstance(self.penalty, Policy):
            wanted = "an object with update(rho, residuals), such as penalties.Normalised()"
            raise TypeError(f"penalty must be {wanted}, got {self.penalty!r}")
        checks.optional_positive(rho=self.rho)
        checks.count(self.adapt_until, "adapt_until", least=0)

    @property
    def _alpha(self) -> float:
        """The over-relaxation, which only plain ADMM has."""
        return 1.0


class Step(NamedTuple):
    """The parameters of one iteration."""

    rho: float
    rescale: float  # The factor by which the change of ρ multiplies u.
    alpha: float  # The over-relaxation.


class Norms(NamedTuple):
    """The sizes after an iteration on Ax + Bz = c, with u the scaled dual variable."""

    primal: float  # ‖Ax + Bz − c‖
    change: float  # ‖AᵀB(z − z_before)‖
    ax: float  # ‖Ax‖
    bz: float  # max(‖Bz‖, ‖c‖)
    u: float  # ‖u‖
    dual_scale: float  # ‖Aᵀu‖, or a stand-in where that tends to zero
    objective: float | None  # None where it would cost extra products


class Splitting(ABC):
    """What a problem brings to ADMM: the state of a run and its fused step."""

    natural_rho: float
    sizes: tuple[int, int]  # The numbers of entries in c and in x.
    lam: float | None = None
    curvature = 0.0
    least_rho = 0.0
    rho_max = math.inf  # Advice to the policy.
    constrained = False
    rounding = epsilon(np.float64)

    def prepare(self, rule: StoppingRule) -> None:  # noqa: B027
        """Learn how far the run is meant to go."""

    @abstractmethod
    def begin(self, rho: float) -> None:
        """Set up the iterates for this first ρ."""

    @abstractmethod
    def step(self, step: Step) -> Norms:
        """Rescale u, then do one iteration."""

    @abstractmethod
    def certify(self) -> Certificate:
        """Evaluate the current point."""


class AdmmStepper(Stepper):
    """Calls the policy, and keeps the unscaled dual variable ρu the same when ρ changes."""

    def __init__(
        self, method: Penalised, splitting: Splitting, warm_rho: float | None = None
    ) -> None:
        self.method, self.splitting = method, splitting
        self.constrained, self.rounding = splitting.constrained, splitting.rounding
        self.rho = self.next_rho = float(method.rho or warm_rho or splitting.natural_rho)
        self.lowest = max(min(self.rho, splitting.natural_rho) / _RHO_RANGE, splitting.least_rho)
        self.highest = max(self.rho, splitting.natural_rho) * _RHO_RANGE
        self.n_iter, self.relaxation = 0, method._alpha
        splitting.begin(self.rho)

    def prepare(self, rule: StoppingRule) -> None:
        self.splitting.prepare(rule)

    def step(self) -> Report:
        rescale, self.rho = self.rho / self.next_rho, self.next_rho
        norms = self.splitting.step(Step(self.rho, rescale, self.relaxation))
        self.n_iter += 1
        residuals = Residuals(
            n_iter=self.n_iter,
            primal=norms.primal,
            dual=self.rho * norms.change,
            primal_scale=max(norms.ax, norms.bz),
            dual_scale=self.rho * norms.dual_scale,
            ax_norm=norms.ax,
            y_norm=self.rho * norms.u,
            lam=self.splitting.lam,
            curvature=self.splitting.curvature,
            rho_max=self.splitting.rho_max,
        )
        if self.n_iter <= self.method.adapt_until and math.isfinite(norms.primal):
            proposed = self.method.penalty.update(self.rho, residuals)
            proposed = checks.positive(proposed, "the rho that penalty.update returns")
            self.next_rho = float(min(max(proposed, self.lowest), self.highest))
        primal = Measure(residuals.primal, residuals.primal_scale, self.splitting.sizes[0])
        dual = Measure(residuals.dual, residuals.dual_scale, self.splitting.sizes[1])
        record = {"rho": self.rho, "primal_norm": primal.value, "dual_norm": dual.value}
        record |= {"primal_residual": primal.relative, "dual_residual": dual.relative}
        if norms.objective is not None:
            record["objective"] = norms.objective
        return Report(record, (primal, dual))

    def certify(self) -> Certificate:
        return self.splitting.certify()

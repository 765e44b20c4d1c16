"""A primal–dual method for f(x) + g(Ax) that needs only a gradient, a prox and products."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.methods.dual_prox import DualProx, effort_after
from sparsecode.methods.form import FLOOR, Form, General
from sparsecode.methods.gradient import GradientStepper
from sparsecode.runtime.numerics import inner, norm


@dataclass(frozen=True, kw_only=True)
class PrimalDual(General):
    """For f(x) + g(Ax) with a smooth f. It solves no linear system.

    With τ = 1/L, σ = 1/(τ‖A‖²) and v = x − τ∇f(x), an iteration is

        y ← prox of σg* at y + σA(v − τAᴴy),    x ← v − τAᴴy

    as in Loris and Verhoeven (2011). `tol` (default 1e-6) bounds the relative sizes of
    ∇f(x) + Aᴴy and of Ax − z, which the history has as ``dual_residual`` and ``primal_residual``.

    Parameters
    ----------
    fast : bool
        Extrapolate x as FISTA does, and repeat the step in y until it is accurate enough for that.
        This saves gradients of f, and spends more products with A on each.

    References
    ----------
    Loris and Verhoeven (2011).

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([0.0, 4.0]), sc.functions.L1()
    >>> problem = sc.Composite(f, g, [[-1, 1]], method=sc.methods.PrimalDual())
    >>> problem.solve().x.round(2).tolist()
    [1.0, 3.0]
    """

    fast: bool = True

    def __post_init__(self) -> None:
        checks.flag(self.fast, "fast")

    def _start(self, form: Form) -> Stepper:
        if form.c is not None:
            raise ValueError("PrimalDual needs a problem of the form f(x) + g(Ax)")
        require(form.f, "f", self, "gradient", "lipschitz")
        require(form.second, "g", self, "prox")
        return _Stepper(self, form)


class _Stepper(GradientStepper):
    """FISTA, or plain gradient steps, with an inexact prox of g(Ax)."""

    measures_gap = True  # Near enough: the gap is a few times the residuals, and is dear to find.

    def __init__(self, method: PrimalDual, form: Form) -> None:
        super().__init__(method.fast, restart=True)
        self.form, self.fast, self.constrained = form, method.fast, form.constrained
        self.tau = 1 / (form.f.lipschitz or form.natural_stiffness)
        self.prox = DualProx(form.second, form.A, form.first_y)
        self.x, self.before, self.moved, self.n_iter = form.x0, form.x0, math.inf, 0
        self.floors = 0.0, 0.0

    def certify(self) -> Certificate:
        return self.form.certify(self.x, self.prox.z, [self.prox.dual])

    def advance(self, factor: float) -> tuple[Report, bool]:
        point = self.x + factor * (self.x - self.before)
        gradient = self.form.f.gradient(point)
        v, (error, most) = point - self.tau * gradient, effort_after(self.n_iter, self.moved)
        x = self.prox(v, self.tau, max(error, self.rounding * norm(v)), most if self.fast else 1)
        ax, z, pull = self.prox.kx, self.prox.z, self.prox.pull
        move = -self.tau * (gradient + pull)
        self.before, self.x, self.moved = self.x, x, norm(move)
        self.n_iter += 1
        self.gap_period = max(Stepper.gap_period, self.n_iter // 4)

        sizes = max(norm(ax), norm(z)), max(norm(gradient), norm(pull))
        self.floors = self.floors[0] or FLOOR * sizes[0], self.floors[1] or FLOOR * sizes[1]
        primal = Measure(norm(ax - z), max(sizes[0], self.floors[0]), z.size)
        dual = Measure(self.moved / self.tau, max(sizes[1], self.floors[1]), move.size)
        record = {"primal_residual": primal.relative, "dual_residual": dual.relative}
        return Report(record, (primal, dual)), inner(move, x - self.before) < 0

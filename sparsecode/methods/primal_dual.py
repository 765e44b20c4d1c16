"""A primal–dual method for f(x) + g(Ax) that needs only a gradient, a prox and products."""

from __future__ import annotations

import math
from dataclasses import dataclass

from sparsecode.core import checks
from sparsecode.core.stepper import Measure, Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.methods.form import FLOOR, Form, FormStepper, General
from sparsecode.methods.gradient import Momentum
from sparsecode.runtime.numerics import Array, inner, norm

# The dual steps go on until one moves x by this share of the last primal step. With a larger share,
# the momentum piles up their errors.
_DUAL_ERROR = 0.05
_DUAL_STEPS = 50  # The most. It grows with the iterations, so that the errors vanish in the end.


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


class _Stepper(FormStepper):
    measures_gap = True  # Near enough: the gap is a few times the residuals, and is dear to find.

    def __init__(self, method: PrimalDual, form: Form) -> None:
        super().__init__(form)
        self.fast, self.momentum, self.factor = method.fast, Momentum(method.fast), 0.0
        self.tau = 1 / (form.f.lipschitz or form.natural_stiffness)
        self.sigma = 1 / (self.tau * (form.A.norm**2 or 1.0))
        self.x, self.before, self.y = form.x0, form.x0, form.first_y
        self.pull, self.moved, self.n_iter = form.A.adjoint(self.y), math.inf, 0
        self.floors = 0.0, 0.0

    def _dual_steps(self, v: Array) -> tuple[Array, Array]:
        """Update y and its `pull` Aᴴy. Returns the last Ax and z."""
        A, momentum, factor, before = self.form.A, Momentum(), 0.0, (self.y, self.pull)
        for _ in range(_DUAL_STEPS + 4 * math.isqrt(self.n_iter) if self.fast else 1):
            point = self.y + factor * (self.y - before[0])
            ax = A.forward(v - self.tau * (self.pull + factor * (self.pull - before[1])))
            z = self.form.second.prox(ax + point / self.sigma, 1 / self.sigma)
            before, self.y = (self.y, self.pull), point + self.sigma * (missed := ax - z)
            self.pull = A.adjoint(self.y)
            if norm(missed) <= A.norm * max(_DUAL_ERROR * self.moved, self.rounding * norm(v)):
                break
            factor = momentum.next(inner(missed, self.y - before[0]) < 0)
        return ax, z

    def step(self) -> Report:
        point = self.x + self.factor * (self.x - self.before)
        gradient = self.form.f.gradient(point)
        ax, z = self._dual_steps(point - self.tau * gradient)
        move = -self.tau * (gradient + self.pull)
        self.before, self.x, self.moved = self.x, point + move, norm(move)
        self.factor = self.momentum.next(inner(move, self.x - self.before) < 0)
        self.n_iter += 1
        self.gap_period = max(Stepper.gap_period, self.n_iter // 4)
        self.answer = self.x, z, [self.y]

        sizes = max(norm(ax), norm(z)), max(norm(gradient), norm(self.pull))
        self.floors = self.floors[0] or FLOOR * sizes[0], self.floors[1] or FLOOR * sizes[1]
        primal = Measure(norm(ax - z), max(sizes[0], self.floors[0]), z.size)
        dual = Measure(self.moved / self.tau, max(sizes[1], self.floors[1]), move.size)
        record = {"primal_residual": primal.relative, "dual_residual": dual.relative}
        return Report(record, (primal, dual))

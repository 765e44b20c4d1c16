"""The proximal point method, and its dual twin, the augmented Lagrangian method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from sparsecode.core import checks
from sparsecode.core.stepper import Measure, Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.functions.quadratics import Zero
from sparsecode.methods.form import (
    FLOOR,
    ForConstraints,
    Form,
    FormStepper,
    General,
)
from sparsecode.methods.subproblem import Subproblem, descend
from sparsecode.runtime.numerics import Array, norm


@dataclass(frozen=True, kw_only=True)
class ProximalPoint(General):
    """x ← prox(x) of the whole objective. With a g, f must be smooth, and a prox is an inner run.

    `tol` (default 1e-6) bounds the length of a step relative to the first.

    Parameters
    ----------
    step : float, optional
        Any positive step converges. By default it follows from the problem's scale.

    References
    ----------
    Kim (2018), eq. 3.3.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ProximalPoint()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    step: float | None = None

    def __post_init__(self) -> None:
        checks.optional_positive(step=self.step)

    def _start(self, form: Form) -> Stepper:
        self._require_plain(form)
        alone = isinstance(form.second.given, Zero) and form.f.has_prox
        if not alone:
            require(form.f, "f, in a sum with g,", self, "gradient", "lipschitz")
            require(form.second, "g", self, "prox")
        return _PointStepper(form, self.step or 10 / form.natural_stiffness, alone)


class _PointStepper(FormStepper):
    def __init__(self, form: Form, step: float, alone: bool) -> None:
        super().__init__(form)
        self.x, self.length, self.alone, self.first = form.x0, step, alone, 0.0

    def _prox(self, v: Array) -> Array:
        f, g, step = self.form.f, self.form.second, self.length
        if self.alone:
            return f.prox(v, step)
        slope = (f.lipschitz or 0.0) + 1 / step
        return descend(lambda x: f.gradient(x) + (x - v) / step, g.prox, slope, v, 1e-6)

    def step(self) -> Report:
        before, self.x = self.x, self._prox(self.x)
        residual = norm(self.x - before) / self.length
        self.first, self.answer = self.first or residual, (self.x, self.x, [0 * self.x])
        return Report.single(residual, self.first, self.x)


@dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(ForConstraints):
    """The method of multipliers: minimise the augmented Lagrangian in all variables, then step y.

    Unless that minimisation is a prox or a linear solve, it is an inner run of the fast proximal
    gradient method. `tol` (default 1e-6) bounds the constraint's residual and the change in x.

    Parameters
    ----------
    rho : float, optional
        The penalty. By default it follows from the problem's scale.
    inner_tol : float
        The factor by which each inner run shrinks its error.

    References
    ----------
    Kim (2018), Algorithms 9 and 11.

    Examples
    --------
    >>> import sparsecode as sc
    >>> problem = sc.BasisPursuit([[1, 2]], method=sc.methods.AugmentedLagrangian())
    >>> problem.solve([4]).x.round(2).tolist()
    [0.0, 2.0]
    """

    rho: float | None = None
    inner_tol: float = 1e-3
    _splits_any_loss: ClassVar = True  # Or each inner step could be a linear solve of its own.

    def __post_init__(self) -> None:
        checks.optional_positive(rho=self.rho)
        checks.positive(self.inner_tol, "inner_tol", below=1)

    def _start(self, form: Form) -> Stepper:
        return _MultiplierStepper(form.stacked(), self.rho or 3 * form.natural_rho, self.inner_tol)


class _MultiplierStepper(FormStepper):
    gap_period = 1

    def __init__(self, form: Form, rho: float, inner_tol: float) -> None:
        super().__init__(form)
        self.x, self.y, self.rho, self.floor = form.x0, form.first_y, rho, 0.0
        self.inner = Subproblem(form.f, form.A, reduction=inner_tol)

    def step(self) -> Report:
        form, before = self.form, self.x
        h = form.A.adjoint(self.rho * form.offset - self.y)
        self.x = self.inner.solve(self.rho, h, before)
        residual = form.residual(form.A.forward(self.x), None)
        self.y = self.y + self.rho * residual
        self.answer = self.x, None, [self.y]
        self.floor = self.floor or FLOOR * norm(self.x - before)
        size = max(norm(self.x), self.floor)
        scale = norm(form.offset + 0 * residual) or form.A.norm * size
        missed = Measure(norm(residual), scale, residual.size)
        moved = Measure(norm(self.x - before), size, self.x.size)
        record = {"primal_residual": missed.relative, "change": moved.relative}
        return Report(record, (missed, moved))

"""The proximal gradient method, on a problem and on its dual, plain and fast."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.methods.form import FLOOR, Form, General
from sparsecode.runtime.numerics import Array, inner, norm


@dataclass(frozen=True, kw_only=True)
class _Gradient(General):
    step: float | None = None
    fast: bool = True
    restart: bool = True

    def __post_init__(self) -> None:
        checks.optional_positive(step=self.step)
        checks.flag(self.fast, "fast")
        checks.flag(self.restart, "restart")

    def _step_for(self, slope: float) -> float:
        """The step, given the Lipschitz constant L of the gradient that it follows."""
        if self.step is None:
            return 1 / (slope or 1.0)
        if self.step * slope > (1.001 if self.fast else 2):  # L itself is rounded up a little.
            limit = "1/L" if self.fast else "2/L"
            raise ValueError(f"step must be at most {limit}, with L = {slope:.6g}, got {self.step}")
        return self.step


@dataclass(frozen=True, kw_only=True)
class ProximalGradient(_Gradient):
    """x ← prox_g(x − step · ∇f(x)), for f(x) + g(x) with a smooth f. The fast form is FISTA.

    `tol` (default 1e-6) bounds the fixed-point residual relative to the gradient.

    Parameters
    ----------
    step : float, optional
        By default 1/L, with L from ``f.lipschitz`` or, without that, from backtracking.
    fast : bool
        Extrapolate, for an error of O(1/k²) in place of O(1/k).
    restart : bool
        In the fast form, drop the momentum when it leads uphill.

    References
    ----------
    Kim (2018), Algorithm 2.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ProximalGradient()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    def _start(self, form: Form) -> Stepper:
        self._require_plain(form)
        require(form.f, "f", self, "gradient")
        require(form.second, "g", self, "prox")
        return _Primal(self, form)


@dataclass(frozen=True, kw_only=True)
class DualProximalGradient(_Gradient):
    """The proximal gradient method on the dual of f(x) + g(Ax), for a strongly convex f.

    On total variation `tol` bounds the duality gap, and elsewhere the relative size of Ax − z.

    Parameters
    ----------
    step : float, optional
        By default f's strong convexity over ‖A‖².
    fast : bool
        Extrapolate, for an error of O(1/k²) in place of O(1/k).
    restart : bool
        In the fast form, drop the momentum when it leads uphill.

    References
    ----------
    Kim (2018), Algorithms 3 to 8.

    Examples
    --------
    >>> import sparsecode as sc
    >>> problem = sc.TV1D(1, method=sc.methods.DualProximalGradient())
    >>> problem.solve([0, 4]).x.round(2).tolist()
    [1.0, 3.0]
    """

    def _start(self, form: Form) -> Stepper:
        if form.c is not None:
            raise ValueError("DualProximalGradient needs a problem of the form f(x) + g(Ax)")
        require(form.f, "f", self, "strong_convexity", "maximiser")
        require(form.second, "g", self, "prox")
        return _Dual(self, form)


class Momentum:
    """Nesterov's extrapolation.

    t ← (1 + √(1 + 4t²)) / 2 from t = 1; the next point lies (t − 1) / t_next beyond the last.
    """

    def __init__(self, fast: bool = True, restart: bool = True) -> None:
        self.fast, self.restart, self.t = fast, restart, 1.0

    def next(self, uphill: bool) -> float:
        """The factor after a step; `uphill` says that the step went against the gradient's."""
        if not self.fast:
            return 0.0
        if uphill and self.restart:
            self.t = 1.0
        before, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        return (before - 1) / self.t


class GradientStepper(Stepper):
    """Owns the momentum. A problem supplies the step from the extrapolated point."""

    def __init__(self, fast: bool, restart: bool) -> None:
        self.momentum, self.factor = Momentum(fast, restart), 0.0

    @abstractmethod
    def advance(self, factor: float) -> tuple[Report, bool]:
        """Step from last + factor · (last − the one before). Also say if that went uphill."""

    def step(self) -> Report:
        report, uphill = self.advance(self.factor)
        self.factor = self.momentum.next(uphill)
        return report


class _Primal(GradientStepper):
    def __init__(self, method: _Gradient, form: Form) -> None:
        super().__init__(method.fast, method.restart)
        self.form, self.x, self.before, self.floor = form, form.x0, form.x0, -1.0
        self.searching = method.step is None and form.f.lipschitz is None
        slope = self._secant() if self.searching else form.f.lipschitz
        self.length, self.y = method._step_for(slope or 0.0), form.first_y

    def _secant(self) -> float:
        f, nudge = self.form.f, 1e-4 * (np.abs(self.x).max() or 1.0) * np.ones_like(self.x)
        return norm(f.gradient(self.x + nudge) - f.gradient(self.x)) / norm(nudge)

    def advance(self, factor: float) -> tuple[Report, bool]:
        f, g = self.form.f, self.form.second
        point = self.x + factor * (self.x - self.before)
        gradient = f.gradient(point)
        while True:
            x = g.prox(point - self.length * gradient, self.length)
            move = x - point
            if not self.searching or norm(move) <= 1e-12 * norm(x):
                break
            if self.length * inner(f.gradient(x) - gradient, move) <= inner(move, move):
                break
            self.length /= 2
        uphill = inner(move, x - self.x) < 0
        self.before, self.x, self.y = self.x, x, -move / self.length - gradient
        residual = norm(move) / self.length
        self.floor = FLOOR * residual if self.floor < 0 else self.floor
        scale = max(norm(gradient), norm(self.y), self.floor)
        return Report.single(residual, scale, x), uphill

    def certify(self) -> Certificate:
        return self.form.certify(self.x, self.x, [self.y])


class _Dual(GradientStepper):
    def __init__(self, method: _Gradient, form: Form) -> None:
        super().__init__(method.fast, method.restart)
        self.form, self.y, self.before, self.floor = form, form.first_y, form.first_y, 0.0
        self.length = method._step_for(form.A.norm**2 / form.f.strong_convexity)

    def _primal(self, y: Array) -> Array:
        return self.form.f.maximiser(-self.form.A.adjoint(y))

    def advance(self, factor: float) -> tuple[Report, bool]:
        point = self.y + factor * (self.y - self.before)
        ax = self.form.A.forward(self._primal(point))
        self.z = self.form.second.prox(ax + point / self.length, 1 / self.length)
        self.before, self.y = self.y, point + self.length * (ax - self.z)
        self.floor = self.floor or FLOOR * norm(ax)
        report = Report.single(norm(ax - self.z), max(norm(ax), norm(self.z), self.floor), ax)
        return report, inner(ax - self.z, self.y - self.before) < 0

    def certify(self) -> Certificate:
        return self.form.certify(self._primal(self.y), self.z, [self.y])

"""The dual subgradient method, projected where the constraints are inequalities."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.convex import require
from sparsecode.methods.form import ForConstraints, Form
from sparsecode.runtime.numerics import Array, inner, norm, ratio


class Lagrangian(Protocol):
    """f(x) + ⟨y, constraints(x)⟩."""

    y0: Array
    inequalities: bool

    def minimise(self, y: Array) -> tuple[Array, Array, float]:
        """A minimiser, the constraints' values there, and the minimum."""

    def certify(self, x: Array, y: Array, bound: float) -> Certificate: ...


@dataclass(frozen=True, kw_only=True)
class DualSubgradient(ForConstraints):
    """Minimise the Lagrangian, then move the multiplier y along the constraints' values.

    It is slow, at O(1/√k), but splits over the blocks of a `functions.Separable`. `tol`
    (default 1e-3) bounds the duality gap and the constraints' violation at the returned point.

    Parameters
    ----------
    step : float or callable
        γ for `rule`; or a function of the iteration number k ≥ 0 that returns γ_k itself.
    rule : {"sqrt", "harmonic", "constant"}
        γ_k is γ / √(k + 1), γ / (k + 1) or γ.
    normalised : bool
        Divide γ_k by the norm of the constraints' values, so that y moves by exactly γ_k.
    averaging : {"partial", "full", "none"}
        Return the step-weighted mean of the later half of the minimisers, of all of them, or
        the last. The first keeps that half in memory; the last needs a strongly convex f.

    References
    ----------
    Kim (2018), Algorithms 1 and 10.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, method = sc.functions.SquaredDistance([2.0]), sc.methods.DualSubgradient()
    >>> sc.InequalityConstrained(f, [[1]], 1, method=method).solve().x.round(1).tolist()
    [1.0]
    """

    step: float | Callable[[int], float] = 1.0
    rule: str = "sqrt"
    normalised: bool = True
    averaging: str = "partial"
    _stopping: ClassVar = StoppingRule(tol=1e-3, max_iter=10_000)

    def __post_init__(self) -> None:
        checks.choice(self.rule, "rule", ("sqrt", "harmonic", "constant"))
        checks.choice(self.averaging, "averaging", ("partial", "full", "none"))
        checks.flag(self.normalised, "normalised")
        if not callable(self.step):
            checks.positive(self.step, "step")
        elif self.rule != "sqrt":
            raise ValueError("give either a function as step or a rule, not both")

    def _length(self, k: int) -> float:
        if callable(self.step):
            return checks.positive(self.step(k), "what step returns")
        return self.step / (k + 1) ** {"sqrt": 0.5, "harmonic": 1, "constant": 0}[self.rule]

    def _start(self, form: Form) -> Stepper:
        require(form.f, "f", self, "maximiser")
        if form.g is not None:
            require(form.g, "g", self, "maximiser")
        return SubgradientStepper(self, _Equalities(form.stacked()))


class _Equalities:
    inequalities = False

    def __init__(self, form: Form) -> None:
        self.form, self.y0 = form, form.first_y

    def minimise(self, y: Array) -> tuple[Array, Array, float]:
        x = bounded(self.form.f.maximiser(-self.form.A.adjoint(y)))
        values = self.form.residual(self.form.A.forward(x), None)
        return x, values, self.form.f.value(x) + inner(y, values)

    def certify(self, x: Array, y: Array, bound: float) -> Certificate:
        return replace(self.form.certify(x, None, []), dual=y.copy(), bound=bound)


def bounded(x: Array) -> Array:
    if not np.isfinite(x).all():
        raise ValueError("DualSubgradient needs a Lagrangian with a minimum for every multiplier")
    return np.asarray(x)


class SubgradientStepper(Stepper):
    gap_period = 1

    def __init__(self, method: DualSubgradient, lagrangian: Lagrangian) -> None:
        self.method, self.lagrangian, self.k = method, lagrangian, 0
        self.y = self.best_y = lagrangian.y0
        self.best, self.weight = -math.inf, 0.0
        self.total: Any = 0.0
        self.window: deque[tuple[float, Array]] = deque()

    def step(self) -> Report:
        x, values, value = self.lagrangian.minimise(self.y)
        if value > self.best:
            self.best, self.best_y = value, self.y
        length = self.method._length(self.k) / ((self.method.normalised and norm(values)) or 1.0)
        self.y = self.y + length * values
        if self.lagrangian.inequalities:
            self.y = np.maximum(self.y, 0)
        self._average(x, length, exact=not values.any())
        self.k += 1
        mean = self.total / self.weight
        self.known = known = self.lagrangian.certify(mean, self.best_y, self.best)
        distance = abs(known.objective - self.best)
        record = {"objective": known.objective, "dual_objective": value}
        record["violation"] = known.violation
        gap = min(ratio(distance, max(abs(known.objective), abs(self.best))), 1.0)
        return Report(record, (Measure(gap), Measure(known.violation)))

    def _average(self, x: Array, weight: float, exact: bool) -> None:
        if self.method.averaging == "none" or exact:
            self.total, self.weight = 0.0, 0.0
            self.window.clear()
        self.total, self.weight = self.total + weight * x, self.weight + weight
        if self.method.averaging == "partial":
            self.window.append((weight, x))
            if len(self.window) > self.k // 2 + 1:
                weight, x = self.window.popleft()
                self.total, self.weight = self.total - weight * x, self.weight - weight
                if weight > self.weight:  # What is left of the sums may be mostly rounding.
                    self.total = sum(share * point for share, point in self.window)
                    self.weight = sum(share for share, _ in self.window)

    def certify(self) -> Certificate:
        return self.known

"""A line-search quasi-Newton method on the forward–backward or Douglas–Rachford envelope."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from sparsecode.core import checks
from sparsecode.core.stepper import Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.methods.envelope_steps import Step, douglas_rachford, forward_backward
from sparsecode.methods.form import FLOOR, Form, FormStepper, General
from sparsecode.runtime.numerics import Array, inner, norm

_ENVELOPES = {"forward_backward": forward_backward, "douglas_rachford": douglas_rachford}


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(General):
    """L-BFGS on the splitting's fixed-point residual, for f(x) + g(x) with a smooth f.

    A line search on the envelope backs off towards the plain splitting step, so the method
    converges whenever that does. `tol` is as for `ProximalGradient`.

    Parameters
    ----------
    envelope : {"forward_backward", "douglas_rachford"}
        The splitting whose envelope guides the line search.
    gamma : float, optional
        The splitting's step, below 1/L; by default 0.95/L.
    memory : int
        How many past steps shape the direction.

    References
    ----------
    Giselsson and Fält (2018).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.QuasiNewton()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    envelope: str = "forward_backward"
    gamma: float | None = None
    memory: int = 20

    def __post_init__(self) -> None:
        checks.choice(self.envelope, "envelope", _ENVELOPES)
        checks.optional_positive(gamma=self.gamma)
        checks.count(self.memory, "memory")

    def _start(self, form: Form) -> Stepper:
        self._require_plain(form)
        needs = "gradient" if self.envelope == "forward_backward" else "prox"
        require(form.f, "f", self, "gradient", "lipschitz", needs)
        require(form.second, "g", self, "prox")
        lipschitz = form.f.lipschitz or 0.0
        slope = lipschitz or form.natural_stiffness
        if self.gamma is not None and self.gamma * lipschitz >= 1:
            raise ValueError(f"gamma must be below 1/L = {1 / slope:.6g}, got {self.gamma}")
        return _Stepper(self, form, self.gamma or 0.95 / slope)


class _Stepper(FormStepper):
    def __init__(self, method: QuasiNewton, form: Form, gamma: float) -> None:
        super().__init__(form)
        self.gamma, self.split = gamma, _ENVELOPES[method.envelope]
        self.decrease = 0.1 * (1 - gamma * (form.f.lipschitz or 0.0)) / gamma
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=method.memory)
        self.now = self._evaluate(form.x0)
        self.floor = FLOOR * norm(self.now.residual) / gamma

    def _evaluate(self, point: Array) -> Step:
        return self.split(self.form.f, self.form.second, self.gamma, point)

    def _direction(self, residual: Array) -> Array:
        """The inverse Jacobian's estimate times the residual, by the two-loop recursion."""
        shares = []
        for move, change, curvature in reversed(self.pairs):
            shares.append(inner(move, residual) / curvature)
            residual = residual - shares[-1] * change
        if self.pairs:
            _, change, curvature = self.pairs[-1]
            residual = residual * (curvature / inner(change, change))
        for (move, change, curvature), share in zip(self.pairs, reversed(shares), strict=True):
            residual = residual + (share - inner(change, residual) / curvature) * move
        return residual

    def step(self) -> Report:
        now = self.now
        plain, bold = now.point - now.residual, now.point - self._direction(now.residual)
        # Near the solution the envelope's fall drowns in rounding, which must not veto a step.
        wanted = now.value - self.decrease * norm(now.residual) ** 2 + 1e-14 * abs(now.value)
        for share in (1.0, 0.4, 0.1, 0.02, 0.0):
            self.now = new = self._evaluate(plain + share * (bold - plain))
            if new.value <= wanted:
                break
        move, change = new.point - now.point, new.residual - now.residual
        if (curvature := inner(move, change)) > 1e-12 * norm(move) * norm(change):
            self.pairs.append((move, change, curvature))
        self.answer = new.z, new.z, [new.residual / self.gamma - new.gradient]
        scale = max(norm(new.gradient), self.floor)
        # On an unbounded problem x grows until the step is lost in rounding; that is no solution.
        residual = max(norm(new.residual), self.rounding * norm(new.point))
        report = Report.single(residual / self.gamma, scale, new.point)
        record = report.record | {"envelope": new.value}
        return report._replace(record=record, final=not move.any())

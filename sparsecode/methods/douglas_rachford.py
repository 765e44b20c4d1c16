"""Douglas–Rachford splitting."""

from __future__ import annotations

from dataclasses import dataclass

from sparsecode.core import checks
from sparsecode.core.stepper import Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.methods.form import FLOOR, Form, FormStepper, General
from sparsecode.runtime.numerics import norm


@dataclass(frozen=True, kw_only=True)
class DouglasRachford(General):
    """x = prox_f(v), z = prox_g(2x − v), v ← v + relaxation · (z − x), for f(x) + g(x).

    `tol` (default 1e-6) bounds ‖z − x‖ relative to the smaller of x and v − x.

    Parameters
    ----------
    step : float, optional
        The step of both proxes. By default it follows from the problem's scale.
    relaxation : float
        Above 0 and at most 2. At 2 this is Peaceman–Rachford splitting, which needs f or g to
        be strongly convex.

    References
    ----------
    Kim (2018), Algorithm 18.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.DouglasRachford()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    step: float | None = None
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        checks.optional_positive(step=self.step)
        if checks.positive(self.relaxation, "relaxation") > 2:
            raise ValueError(f"relaxation must be at most 2, got {self.relaxation}")

    def _start(self, form: Form) -> Stepper:
        self._require_plain(form)
        require(form.f, "f", self, "prox")
        require(form.second, "g", self, "prox")
        if self.relaxation == 2 and not form.second.strong_convexity:
            require(form.f, "f or g", "Peaceman–Rachford (relaxation=2)", "strong_convexity")
        return _Stepper(form, self.step or 1 / form.natural_stiffness, self.relaxation)


class _Stepper(FormStepper):
    def __init__(self, form: Form, step: float, relaxation: float) -> None:
        super().__init__(form)
        self.length, self.relaxation, self.floor = step, relaxation, 0.0
        self.v = form.x0 - step * form.first_y

    def step(self) -> Report:
        v = self.v
        x = self.form.f.prox(v, self.length)
        z = self.form.second.prox(2 * x - v, self.length)
        self.v = v + self.relaxation * (z - x)
        self.answer = x, z, [(2 * x - v - z) / self.length, (x - v) / self.length]
        self.floor = self.floor or FLOOR * norm(z - x)
        return Report.single(norm(z - x), max(min(norm(x), norm(v - x)), self.floor), x)

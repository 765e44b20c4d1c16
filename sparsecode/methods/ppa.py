"""The relaxed multi-parameterised proximal point algorithm of Bai, Guo and Chang."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from sparsecode.core import checks
from sparsecode.core.stepper import Measure, Report, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.convex import require
from sparsecode.methods.form import FLOOR, ForConstraints, Form, FormStepper
from sparsecode.methods.subproblem import Subproblem
from sparsecode.runtime.numerics import norm


@dataclass(frozen=True)
class RelaxedPPA(ForConstraints):
    """RM-PPA (Algorithm 2.1) for f(x) under Ax = b, at two products with A an iteration.

    It stops by eq. 22: `tol` (default 1e-4) bounds the relative change of the iterates, recorded
    as ``change``, and ‖Ax − b‖ / ‖b‖, recorded as ``primal_residual``.

    Parameters
    ----------
    theta : float
        Any real number; it mixes the old and the new residual in the multiplier's step.
    r, s : float, optional
        The proximal weights of x and of the multiplier; r · s must exceed ‖AᵀA‖. By default r
        follows from the problem's scale, and s = 1.01 ‖AᵀA‖ / r.
    sigma : float
        The relaxation, between 0 and 2.
    rho : float
        At most 1. Below 1 the x-step gains the term (1 − ρ)‖A(x − x_k)‖² / (2s), and is an
        inner solve instead of a prox.
    ergodic : bool
        Return the average of the iterates, whose error is O(1/k), in place of the last.

    References
    ----------
    Bai, Guo and Chang (2019).

    Examples
    --------
    >>> import sparsecode as sc
    >>> problem = sc.BasisPursuit([[1, 2]], method=sc.methods.RelaxedPPA())
    >>> problem.solve([4]).x.round(2).tolist()
    [0.0, 2.0]
    """

    theta: float = 0.5
    r: float | None = None
    s: float | None = None
    sigma: float = 1.4
    rho: float = 1.0
    ergodic: bool = False
    _stopping: ClassVar = StoppingRule(tol=1e-4, max_iter=10_000)

    def __post_init__(self) -> None:
        checks.real(self.theta, "theta")
        checks.optional_positive(r=self.r, s=self.s)
        checks.positive(self.sigma, "sigma", below=2)
        checks.flag(self.ergodic, "ergodic")
        if checks.real(self.rho, "rho") > 1:
            raise ValueError(f"rho must be at most 1, got {self.rho}")

    @classmethod
    def m_ppa(cls, **settings: Any) -> Self:
        """M-PPA: no relaxation step.

        Parameters
        ----------
        **settings
            The other arguments of `RelaxedPPA`.

        Returns
        -------
        RelaxedPPA

        Examples
        --------
        >>> import sparsecode as sc
        >>> sc.methods.RelaxedPPA.m_ppa().theta
        0.5
        """
        return cls(sigma=1.0, **settings)

    @classmethod
    def c_ppa(cls, sigma: float = 1.8, **settings: Any) -> Self:
        """The customised PPA: θ = 0, relaxed.

        Parameters
        ----------
        sigma : float
            The relaxation, between 0 and 2.
        **settings
            The other arguments of `RelaxedPPA`.

        Returns
        -------
        RelaxedPPA

        Examples
        --------
        >>> import sparsecode as sc
        >>> sc.methods.RelaxedPPA.c_ppa().theta
        0.0
        """
        return cls(theta=0.0, sigma=sigma, **settings)

    @classmethod
    def p_ppa(cls, t: float = -1.0, **settings: Any) -> Self:
        """The parameterised PPA: θ = t + 1, not relaxed.

        Parameters
        ----------
        t : float
            The method's own parameter.
        **settings
            The other arguments of `RelaxedPPA`.

        Returns
        -------
        RelaxedPPA

        Examples
        --------
        >>> import sparsecode as sc
        >>> sc.methods.RelaxedPPA.p_ppa().theta
        0.0
        """
        return cls(theta=t + 1, sigma=1.0, **settings)

    @classmethod
    def linearised_alm(cls, **settings: Any) -> Self:
        """The linearised augmented Lagrangian method: θ = 1, not relaxed.

        Parameters
        ----------
        **settings
            The other arguments of `RelaxedPPA`.

        Returns
        -------
        RelaxedPPA

        Examples
        --------
        >>> import sparsecode as sc
        >>> sc.methods.RelaxedPPA.linearised_alm().theta
        1.0
        """
        return cls(theta=1.0, sigma=1.0, **settings)

    def _start(self, form: Form) -> Stepper:
        form = form.stacked()
        require(form.f, "f and g", self, "prox")
        least = form.A.norm**2 or 1.0
        r = self.r or (1.01 * least / self.s if self.s else form.natural_stiffness)
        s = self.s or 1.01 * least / r
        if r * s <= least:
            raise ValueError(f"r · s must exceed ‖AᵀA‖ = {least:.6g}, got {r * s:.6g}")
        return _Stepper(self, form, r, s)


class _Stepper(FormStepper):
    def __init__(self, method: RelaxedPPA, form: Form, r: float, s: float) -> None:
        super().__init__(form)
        self.method, self.r, self.s = method, r, s
        self.x, self.y, self.error = form.x0, form.first_y, form.residual(form.ax0, None)
        self.size = norm(form.offset + 0 * self.error)
        self.inner = Subproblem(form.f, form.A, G=r, reduction=1e-3)
        self.count, self.floor = 0, 0.0
        # Eq. 22 compares x with the multiplier. Unless the user chose their units, match them.
        self.unit = 1.0 if method.r or method.s else (r / s) ** 0.5

    def step(self) -> Report:
        form, theta, sigma, s = self.form, self.method.theta, self.method.sigma, self.s
        x, y, error = self.x, self.y, self.error
        multiplier, extra = y + (2 - theta) / s * error, (1 - self.method.rho) / s
        if extra:
            h = self.r * x - form.A.adjoint(multiplier - extra * (error + form.offset))
            new_x = self.inner.solve(extra, h, x)
        else:
            new_x = form.f.prox(x - form.A.adjoint(multiplier) / self.r, 1 / self.r)
        new_error = form.residual(form.A.forward(new_x), None)
        new_y = y + (theta * new_error + (1 - theta) * error) / s
        self.x, self.y = x + sigma * (new_x - x), y + sigma * (new_y - y)
        self.error = error + sigma * (new_error - error)

        self.count = self.count + 1 if self.method.ergodic else 1
        if self.count > 1:
            mean_x, _, (mean_y,) = self.answer
            new_x = mean_x + (new_x - mean_x) / self.count
            new_y = mean_y + (new_y - mean_y) / self.count
        self.answer = new_x, None, [new_y]
        change = max(self.unit * norm(self.x - x), norm(self.y - y))
        self.floor = self.floor or FLOOR * change
        size = max(self.unit * norm(x), norm(y), self.floor)
        moved = Measure(change, size, x.size)
        missed = Measure(norm(self.error), self.size or form.A.norm * size / self.unit, error.size)
        record = {"change": moved.relative, "primal_residual": missed.relative}
        return Report(record, (moved, missed))

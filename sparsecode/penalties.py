"""Policies for ADMM's penalty parameter ρ.

A policy is any object with ``update(rho, residuals) -> float``. ADMM calls it after each
iteration and rescales the dual variable itself. Equation numbers refer to B. Wohlberg,
*ADMM Penalty Parameter Selection by Residual Balancing* (2017).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.runtime.numerics import ratio

__all__ = ["AdaptiveTau", "Auto", "Equilibrate", "Fixed", "He", "Normalised", "XiLambda"]
__all__ += ["Policy", "Residuals"]

# `Auto` aims at a primal residual of ξ times the dual one. A higher ξ means a lower ρ, which finds
# the support sooner and settles on it later. Sparser problems want more of that, but only a little.
_XI, _XI_GROWTH = 0.8, 0.15
_HEAD_START = 0.97  # ξ starts doubled, and the excess shrinks by this factor in each iteration.
# The power of the imbalance by which ρ moves. At ½ it overshoots; over k it dies out, like 1/k.
_DAMPING, _DAMPING_TIMES_K = 0.4, 4
_BLIND_STEP, _LONGEST_STEP = 10.0, 100.0  # Factors: if a residual is 0 or infinite; and at most.


@dataclass(frozen=True, kw_only=True)
class Residuals(Stored):
    """The state of ADMM for f(x) + g(z) with Ax + Bz = c, after an iteration.

    Attributes
    ----------
    n_iter : int
        The number of iterations done.
    primal, dual : float
        ‖Ax + Bz − c‖ and ρ‖AᵀB(z − z_before)‖.
    primal_scale, dual_scale : float
        max(‖Ax‖, ‖Bz‖, ‖c‖) and ‖Aᵀy‖, where y is the unscaled dual variable.
    ax_norm, y_norm : float
        ‖Ax‖ and ‖y‖.
    lam : float or None
        The problem's λ, if it has one.
    curvature : float
        The mean second derivative of f along a coordinate, in ρ's units; 0 if unknown.
    rho_max : float
        The best ρ for the sparsest solutions, and so the highest worth trying; infinite if unknown.

    Examples
    --------
    >>> import sparsecode as sc
    >>> class Gentle:
    ...     def update(self, rho, residuals):
    ...         primal, dual = residuals.relative
    ...         return rho * 1.1 if primal > dual else rho / 1.1
    >>> method = sc.methods.ADMM(penalty=Gentle())
    """

    n_iter: int
    primal: float
    dual: float
    primal_scale: float
    dual_scale: float
    ax_norm: float
    y_norm: float
    lam: float | None = None
    curvature: float = 0.0
    rho_max: float = math.inf

    @property
    def plain(self) -> tuple[float, float]:
        """The primal and dual residual (eqs. 22 and 25)."""
        return self.primal, self.dual

    @property
    def relative(self) -> tuple[float, float]:
        """Each residual over its scale (eqs. 49 and 51)."""
        return ratio(self.primal, self.primal_scale), ratio(self.dual, self.dual_scale)


@runtime_checkable
class Policy(Protocol):
    """What ADMM needs of a penalty policy.

    Examples
    --------
    >>> import sparsecode as sc
    >>> class Gentle:
    ...     def update(self, rho, residuals):
    ...         primal, dual = residuals.relative
    ...         return rho * 1.1 if primal > dual else rho / 1.1
    >>> method = sc.methods.ADMM(penalty=Gentle())
    """

    def update(self, rho: float, residuals: Residuals) -> float:
        """Return ρ for the next iteration.

        Parameters
        ----------
        rho : float
            The ρ of the iteration that has just ended.
        residuals : Residuals
            The state after it.

        Returns
        -------
        float
        """


class _Checked(Stored):
    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "period":
                checks.count(value, name)
            elif name in ("mu", "tau", "tau_max"):
                checks.at_least(value, name, 1)
            elif name in ("xi", "a"):
                checks.positive(value, name)


def _balance(rho: float, primal: float, dual: float, mu: float, tau: float) -> float:
    if primal > mu * dual:
        return rho * tau
    if dual > mu * primal:
        return rho / tau
    return rho


def _balance_adaptively(rho: float, primal: float, dual: float, mu: float, tau_max: float) -> float:
    # A residual of zero or infinity says which way to go, but nothing about how far.
    spread = ratio(max(primal, dual), min(primal, dual))
    tau = math.sqrt(spread) if math.isfinite(spread) else _BLIND_STEP
    return _balance(rho, primal, dual, mu, min(tau, tau_max))


@dataclass(frozen=True)
class Fixed(_Checked):
    """Keep ρ as it starts.

    Parameters
    ----------
    period : int
        Has no effect; every policy takes it.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.Fixed())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    period: int = 1

    def update(self, rho: float, residuals: Residuals) -> float:
        return rho


@dataclass(frozen=True)
class He(_Checked):
    """Balance the plain residuals. The outcome depends on the data's units.

    Parameters
    ----------
    mu : float
        ρ stays while the ratio is within this factor of its aim.
    tau : float
        The factor by which ρ moves.
    xi : float
        The ratio of the primal to the dual residual to aim at.
    period : int
        ρ changes only in every `period`-th iteration.

    References
    ----------
    Wohlberg (2017), eqs. 26 and 48.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.He())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    mu: float = 10.0
    tau: float = 2.0
    xi: float = 1.0
    period: int = 1

    def update(self, rho: float, residuals: Residuals) -> float:
        if residuals.n_iter % self.period:
            return rho
        return _balance(rho, residuals.primal, self.xi * residuals.dual, self.mu, self.tau)


@dataclass(frozen=True)
class Normalised(_Checked):
    """Balance the relative residuals, which do not depend on the data's units.

    Parameters
    ----------
    mu : float
        ρ stays while the ratio is within this factor of its aim.
    tau : float
        The factor by which ρ moves.
    xi : float
        The ratio of the primal to the dual residual to aim at.
    period : int
        ρ changes only in every `period`-th iteration.

    References
    ----------
    Wohlberg (2017), eq. 53.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.Normalised())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    mu: float = 10.0
    tau: float = 2.0
    xi: float = 1.0
    period: int = 1

    def update(self, rho: float, residuals: Residuals) -> float:
        if residuals.n_iter % self.period:
            return rho
        primal, dual = residuals.relative
        return _balance(rho, primal, self.xi * dual, self.mu, self.tau)


@dataclass(frozen=True)
class AdaptiveTau(_Checked):
    """Balance the residuals, moving ρ by the square root of their imbalance.

    Parameters
    ----------
    mu : float
        ρ stays while the ratio is within this factor of its aim.
    tau_max : float
        The largest factor by which ρ moves.
    xi : float
        The ratio of the primal to the dual residual to aim at.
    normalised : bool
        Balance the relative residuals, or else the plain ones.
    period : int
        ρ changes only in every `period`-th iteration.

    References
    ----------
    Wohlberg (2017), eq. 54.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.AdaptiveTau())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    mu: float = 1.2
    tau_max: float = 1000.0
    xi: float = 1.0
    normalised: bool = True
    period: int = 1

    def update(self, rho: float, residuals: Residuals) -> float:
        if residuals.n_iter % self.period:
            return rho
        primal, dual = residuals.relative if self.normalised else residuals.plain
        return _balance_adaptively(rho, primal, self.xi * dual, self.mu, self.tau_max)


@dataclass(frozen=True)
class XiLambda(_Checked):
    """`AdaptiveTau` with ξ = 1 + a^(log10 λ + 1), the fit of section VI-C.

    The fit holds for unit-norm filters and images in [0, 1] only. Without a λ, ξ is 1.

    Parameters
    ----------
    a : float
        The base in the formula for ξ.
    mu : float
        ρ stays while the ratio is within this factor of its aim.
    tau_max : float
        The largest factor by which ρ moves.
    period : int
        ρ changes only in every `period`-th iteration.

    References
    ----------
    Wohlberg (2017), section VI-C.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.XiLambda())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    a: float = 18.3
    mu: float = 1.2
    tau_max: float = 1000.0
    period: int = 1

    def update(self, rho: float, residuals: Residuals) -> float:
        if residuals.n_iter % self.period:
            return rho
        xi = 1 + self.a ** (math.log10(residuals.lam) + 1) if residuals.lam else 1.0
        primal, dual = residuals.relative
        return _balance_adaptively(rho, primal, xi * dual, self.mu, self.tau_max)


@dataclass(frozen=True)
class Equilibrate(_Checked):
    """Set ρ to ‖y‖ / ‖Ax‖: the scalar case of the optimal metric.

    Parameters
    ----------
    period : int
        ρ changes only in every `period`-th iteration.

    References
    ----------
    Ran (2023), Proposition 8.1.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.Equilibrate())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    period: int = 1

    def update(self, rho: float, residuals: Residuals) -> float:
        if residuals.n_iter % self.period or not (residuals.y_norm and residuals.ax_norm):
            return rho
        return residuals.y_norm / residuals.ax_norm


@dataclass(frozen=True)
class Auto(_Checked):
    """The default: damped balancing of the relative residuals, with a scale-free target ratio.

    The target ξ grows slowly with ‖y‖ / (curvature · ‖Ax‖), which stands in for λ and has no units.
    The steps shrink like 1/k, so that ρ cannot resonate with an oscillation of the residuals. ρ
    stays below `Residuals.rho_max`, as codes that are still all zero would drive it far too high.

    Parameters
    ----------
    period : int
        ρ changes only in every `period`-th iteration.
    xi : float
        Multiplies the target. Below 1, ADMM meets the constraint sooner, and the optimum later.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(penalty=sc.penalties.Auto())
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    period: int = 1
    xi: float = 1.0

    def update(self, rho: float, residuals: Residuals) -> float:
        if residuals.n_iter % self.period:
            return rho
        primal, dual = residuals.relative
        stiffness = residuals.curvature * residuals.primal_scale
        xi = self.xi * _XI * (1 + ratio(residuals.y_norm, stiffness or math.inf)) ** _XI_GROWTH
        xi *= 1 + _HEAD_START**residuals.n_iter
        imbalance = ratio(primal, xi * dual)
        if not 0 < imbalance < math.inf:
            return min(_balance(rho, primal, dual, 1, _BLIND_STEP), residuals.rho_max)
        gain = min(_DAMPING, _DAMPING_TIMES_K * self.period / residuals.n_iter)
        factor = min(max(imbalance**gain, 1 / _LONGEST_STEP), _LONGEST_STEP)
        return min(rho * factor, residuals.rho_max)

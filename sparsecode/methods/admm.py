"""The alternating direction method of multipliers: plain, proximal and linearised."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.stepper import Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.methods.admm_blocks import Blocks, ExactBlock, LinearisedBlock
from sparsecode.methods.admm_driver import AdmmStepper, Penalised
from sparsecode.methods.form import ForConstraints, Form


@dataclass(frozen=True, kw_only=True)
class ADMM(Penalised, ForConstraints):
    """The alternating direction method of multipliers.

    `tol` (default 1e-3) and `abs_tol` bound the primal and the dual residual.

    Parameters
    ----------
    penalty : Policy
        How ρ changes; see `sparsecode.penalties`.
    rho : float, optional
        The first ρ. By default it follows from the sizes of the data and of λ.
    adapt_until : int
        The iteration after which ρ stays fixed, which guarantees convergence for any policy.
    relaxation : float
        Over-relaxation, between 0 and 2; 1 is plain ADMM.
    metric : array_like, optional
        Positive weights M, one for each entry of the constraint, which make the penalty ρM.
        The first ρ then defaults to 1. Infinite and zero weights are clipped to 1e8 times, and
        to 1e-8 of, the others. Not for convolutional or total-variation problems.
    finish : bool
        For dense real problems: also solve exactly on the support that ADMM found, and return
        that point if its gap is the smaller.
    screening : bool
        Let a large convolutional problem iterate on the coefficients near their threshold, and
        look at the others only now and then. False gives the textbook iterates, more slowly.

    References
    ----------
    Wohlberg (2017). Kim (2018), Algorithms 12 and 15. For `metric`, Ran (2023).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ADMM(rho=1.0)
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    relaxation: float = 1.8
    metric: ArrayLike | None = None
    finish: bool = False
    screening: bool = True
    _stopping: ClassVar = StoppingRule(tol=1e-3, max_iter=10_000)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.positive(self.relaxation, "relaxation", below=2)
        checks.flag(self.finish, "finish")
        checks.flag(self.screening, "screening")
        if self.metric is not None and not (checks.numeric(self.metric, "metric") >= 0).all():
            raise ValueError("metric must hold no negative number and no NaN")

    def _refuse_extras(self, problem: str) -> None:
        """For a problem on which neither a finish nor a metric is defined."""
        if self.finish or self.metric is not None:
            name = "finish" if self.finish else "metric"
            raise ValueError(f"ADMM's {name} does not apply to {problem}")

    @property
    def _alpha(self) -> float:
        return float(self.relaxation)

    def _start(self, form: Form) -> Stepper:
        if self.finish:
            raise ValueError("ADMM's finish does not apply to this problem")
        if self.metric is None:
            blocks = ExactBlock(form.f, form.A), _second(ExactBlock, form)
            return AdmmStepper(self, Blocks(form, *blocks), form.rho0)
        metric = checks.numeric(self.metric, "metric").astype(np.float64)
        usual = metric[(metric > 0) & (metric < np.inf)]
        low, high = (usual.min(), usual.max()) if usual.size else (1.0, 1.0)
        metric = metric.clip(1e-8 * low, 1e8 * high)
        W = checks.weights(metric, "metric", form.ax0.shape)
        blocks = ExactBlock(form.f, form.A, W=W), _second(ExactBlock, form, W=W)
        return AdmmStepper(self, Blocks(form, *blocks, metric=W), 1.0)


@dataclass(frozen=True, kw_only=True)
class ProximalADMM(Penalised, ForConstraints):
    """ADMM with ½‖x − x_k‖²_G added to the x-step and ½‖z − z_k‖²_Q to the z-step.

    It has no relaxation, metric or finish. `tol` defaults to 1e-6.

    Parameters
    ----------
    penalty : Policy
        How ρ changes; see `sparsecode.penalties`.
    rho : float, optional
        The first ρ. By default it follows from the sizes of the data.
    adapt_until : int
        The iteration after which ρ stays fixed.
    G : float or array_like
        A positive semidefinite matrix, or a number that multiplies the identity.
    Q : float or array_like
        Likewise.

    References
    ----------
    Kim (2018), Algorithm 13.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.ProximalADMM(G=0.1)
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    G: ArrayLike = 0.0
    Q: ArrayLike = 0.0

    def _start(self, form: Form) -> Stepper:
        first = ExactBlock(form.f, form.A, G=_proximal_term(self.G, "G", len(form.x0)))
        second = _second(ExactBlock, form, G=_proximal_term(self.Q, "Q", len(form.first_z)))
        return AdmmStepper(self, Blocks(form, first, second), form.rho0)


@dataclass(frozen=True, kw_only=True)
class LinearisedADMM(Penalised, ForConstraints):
    """ADMM in which each step is one prox and no linear system is solved.

    It is `ProximalADMM` with G = ρ(‖A‖²I − AᵀA), and likewise Q. It has no relaxation, metric or
    finish. `tol` defaults to 1e-6.

    Parameters
    ----------
    penalty : Policy
        How ρ changes; see `sparsecode.penalties`.
    rho : float, optional
        The first ρ. By default it follows from the sizes of the data.
    adapt_until : int
        The iteration after which ρ stays fixed.

    References
    ----------
    Kim (2018), Algorithms 14, 16 and 17.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.LinearisedADMM()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    def _start(self, form: Form) -> Stepper:
        blocks = LinearisedBlock(form.f, form.A), _second(LinearisedBlock, form)
        return AdmmStepper(self, Blocks(form, *blocks), form.rho0)


def _second(block: type, form: Form, **terms: Any) -> Any:
    return None if form.g is None else block(form.g, form.B, **terms)


def _proximal_term(value: Any, name: str, size: int) -> Any:
    if np.ndim(value) == 0:
        return checks.at_least(value, name)
    return checks.shaped(checks.semidefinite(value, name)[0], name, (size, size))

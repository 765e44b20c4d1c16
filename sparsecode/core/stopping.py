"""When a run stops."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.runtime.numerics import epsilon

# Small residuals alone prove nothing, so by default this gap must confirm them. It is relative to
# the objective, which is then at most 1% above the optimum.
PROMISED_GAP = 0.0099
# A run that only creeps towards its default aim may stop at this gap, and at this miss of its
# constraints. Each further digit would take it several times as long as all before.
CREEPING_GAP, CREEPING_MISS = 1e-3, 3e-5
# What rounding lets an exact answer prove: in any precision, and in float64.
ROUNDING_GAP, _ROUNDING_GAP_IN_DOUBLE = 1e-6, 1e-9


@dataclass(frozen=True, kw_only=True)
class StoppingRule(Stored):
    """A run has converged once it meets its constraints and each tolerance that is not None.

    Each method has its own rule, and the arguments of `solve` override it. Unless they set a
    tolerance, the rule includes a gap, wherever there is one, that proves an error of at most 1%.
    A run that only creeps towards its default may stop at a gap of 1e-3, and its rule then says so.

    Attributes
    ----------
    tol : float or None
        The bound on the method's relative residuals.
    gap_tol : float or None
        The bound on the certified relative duality gap.
    abs_tol : float
        An absolute error that is allowed on top: in each entry of a residual, or in the objective.
    max_iter : int
        The most iterations.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> result = sc.BPDN(np.eye(2), lam=1).solve([3, 0])
    >>> result.stopping.criterion
    'gap'
    """

    tol: float | None = None
    gap_tol: float | None = None
    abs_tol: float = 0.0
    max_iter: int

    @property
    def criterion(self) -> str:
        """What the rule looks at: "residuals", "gap", or "residuals and gap"."""
        tolerances = {"residuals": self.tol, "gap": self.gap_tol}
        return " and ".join(name for name, value in tolerances.items() if value is not None)


def exact_gap(dtype: np.dtype[Any]) -> float:
    return _ROUNDING_GAP_IN_DOUBLE if epsilon(dtype) < 1e-10 else ROUNDING_GAP


def main_tolerance(rule: StoppingRule) -> float:
    """The one that a method aims for, and that also bounds the miss of the constraints."""
    return (rule.gap_tol or 0.0) if rule.tol is None else rule.tol


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that concern the loop. None means the method's default."""

    tol: float | None = None
    abs_tol: float = 0.0
    gap_tol: float | None = None
    max_iter: int | None = None
    callback: Callable[[Any], bool | None] | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        tolerances = {"tol": self.tol, "abs_tol": self.abs_tol, "gap_tol": self.gap_tol}
        for name, value in tolerances.items():
            if value is not None:
                checks.at_least(value, name)
        if self.max_iter is not None:
            checks.count(self.max_iter, "max_iter")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")


def is_default(options: Options) -> bool:
    """Whether the user has left the accuracy to the method."""
    return options.tol is None and options.gap_tol is None and not options.abs_tol


def overridden(default: StoppingRule, options: Options) -> StoppingRule:
    """A method's default rule, with what the user passed to `solve`."""
    max_iter = options.max_iter or default.max_iter
    if is_default(options):
        return StoppingRule(
            tol=default.tol, gap_tol=default.gap_tol or PROMISED_GAP, max_iter=max_iter
        )
    rule = replace(default, abs_tol=options.abs_tol, max_iter=max_iter)
    if options.gap_tol is not None:
        return replace(rule, tol=None, gap_tol=options.gap_tol)
    if rule.tol is None:  # The method has no residuals, so `tol` means its gap.
        return rule if options.tol is None else replace(rule, gap_tol=options.tol)
    return replace(rule, tol=rule.tol if options.tol is None else options.tol, gap_tol=None)

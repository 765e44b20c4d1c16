"""An equivalent model that is better conditioned, and the way back from it.

With x = T x' and the rows multiplied by R, the dictionary becomes R D T. T gives the atoms equal
lengths, and makes the unpenalised ones orthonormal. R does the same for the rows of an equality.
The certificate is always that of the original model.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Report, Start, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.losses import ResidualBound
from sparsecode.model.certificate import certify
from sparsecode.model.model import Model
from sparsecode.operators.matrices import MatrixFree
from sparsecode.runtime.numerics import Array, double, greatest, is_uneven, ratios


class Change(NamedTuple):
    """A change of variables."""

    model: Model
    codes_in: Callable[[Array], Array]
    codes_out: Callable[[Array], Array]
    rows: Array | float = 1.0
    exact: bool = False  # Whether it rounds nothing, so that a certificate holds for both models.


def to_one_length(lengths: Array) -> Array:
    """What brings all lengths but zero to their median."""
    return np.where(lengths > 0, ratios(np.median(lengths[lengths > 0]), lengths), 1.0)


def even_atoms(model: Model, likely: Array | None = None) -> Change | None:
    """An atom that is shorter than all the `likely` ones is not worth lengthening beyond them."""
    operator = model.operator
    if isinstance(operator, MatrixFree) and (operator.solves_exactly or operator.tight):
        return None  # Scaling would cost it its cheap solve.
    lengths = np.sqrt(model.operator.atom_lengths**2 + model.regulariser.strong_convexity)
    if likely is not None and likely.any():
        lengths = np.maximum(lengths, lengths[likely].min())
    if not is_uneven(lengths):
        return None
    t = to_one_length(lengths)
    if not (term := model.regulariser.rescaled(t)):
        return None
    scaled = replace(model, operator=model.operator.rescaled(t, 1.0), regulariser=term)
    return Change(scaled, lambda x: x / t, lambda x: x * t)


def even_rows(model: Model) -> Change | None:
    sigma = model.loss.sigma
    if sigma is None or greatest(sigma) or (lengths := model.operator.uneven_rows) is None:
        return None
    rows = to_one_length(lengths)
    signal = rows * double(model.signal)
    loss = ResidualBound(model.squares, sigma, signal)
    scaled = replace(model, operator=model.operator.rescaled(1.0, rows), signal=signal, loss=loss)
    return Change(scaled, np.asarray, np.asarray, rows)


def changed(
    model: Model,
    start: Start | None,
    change: Change | None,
    plan_for: Callable[[Model, Start | None], Plan],
) -> Plan:
    """The plan for the changed model, if there is a change, as one for the original."""
    if change is None:
        return plan_for(model, start)
    if start is not None:
        dual = None if start.dual is None else start.dual / change.rows
        start = Start(change.codes_in(double(start.x)), dual, start.rho)
    return map(partial(_mapped, model, change), plan_for(change.model, start))


def _mapped(model: Model, change: Change, stage: Stage[Any]) -> Stage[Any]:
    return replace(
        stage,
        begin=lambda: _Mapped(stage.stepper, model, change),
        is_losing=lambda mapped: stage.is_losing(mapped.inner),
        may_creep=lambda mapped: stage.may_creep(mapped.inner),
    )


class _Mapped(Stepper):
    def __init__(self, inner: Stepper, model: Model, change: Change) -> None:
        self.inner, self.model, self.change = inner, model, change
        self.gap_period, self.measures_gap = inner.gap_period, inner.measures_gap
        self.constrained, self.rounding = inner.constrained, inner.rounding

    def prepare(self, rule: StoppingRule) -> None:
        self.inner.prepare(rule)

    def step(self) -> Report:
        return self.inner.step()

    def is_good_enough(self) -> bool:
        return self.inner.is_good_enough()

    def certify(self) -> Certificate:
        inner, change = self.inner.certify(), self.change
        if change.exact:
            return replace(inner, x=change.codes_out(inner.x))
        theta = change.rows * np.asarray(inner.dual)
        outer = certify(self.model, change.codes_out(double(inner.x)), theta)
        # A short row is missed by little in any case, so only the even rows show a miss.
        violation = max(inner.violation, outer.violation)
        return replace(outer, violation=violation, infeasible=inner.infeasible)

"""The methods for a dictionary that is a matrix or an operator, and when each suits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from operator import lt
from typing import Any

import numpy as np

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import Options, StoppingRule, exact_gap
from sparsecode.dense import costs, descent, interior_point
from sparsecode.dense.active_set import BatchRounds, unsupported
from sparsecode.dense.admm import Finished, dense_admm
from sparsecode.dense.descent import Descent, DescentRounds
from sparsecode.dense.free_atoms import orthonormal_free_atoms, without_offset
from sparsecode.dense.interior_point import InteriorStepper
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.products import costs_products, likely_atoms, product_method
from sparsecode.dense.rounds import Rounds
from sparsecode.dense.working_set import WorkingSet, WorkingSetRounds
from sparsecode.functions.view import View
from sparsecode.methods import ADMM, ActiveSet, CoordinateDescent, InteriorPoint, LinearisedADMM
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import General, Method
from sparsecode.model.general import backed_by_newton, general_stage, gradient_stage
from sparsecode.model.halpern import HalpernStepper
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.model.scaling import changed, even_atoms, even_rows
from sparsecode.model.splitting import Tuning, can_project
from sparsecode.model.zero import known_solution, zero_solution
from sparsecode.runtime.numerics import epsilon

_MAX_ITER = 10_000
_LARGEST_OPERATOR_SUPPORT = 500  # An operator's atoms cost a product each, and must be stored.
_OPERATOR_ENTRIES = 500_000  # The most entries of those atoms that are worth forming.
_SMALLEST_USEFUL_SUPPORT = 100  # With a lower limit than this, a hand-over is all but certain.
_MOST_FREE_ATOMS = 1000  # Of a dense matrix, for a change of variables that factorises them.
_EXACT_WORTH = 2  # An exact answer is worth this many times the cost of a first-order method's.
# ADMM stands in for an exact method, so it goes far; but less so where iterations are dear.
_TOL, _LARGE_ATOMS, _LARGE_TOL = 1e-6, 5000, 1e-4
_EQUALITY_TOL = 1e-7  # A planted sparse signal is then recovered to 1e-6.
_NEWTON_IS_CHEAP = 300  # Up to this many samples, it finishes a run that would creep.
# Of the codes and the signals, that a stage holds.
_EXACT_COPIES, _ITERATIVE_COPIES, _INTERIOR_COPIES = 1.2, 6, 40


@dataclass(frozen=True)
class Runs:
    """What the solves of a path share, for each signal."""

    pivoting: dict[int, WorkingSet] = field(default_factory=dict)
    descent: dict[int, Descent] = field(default_factory=dict)


@dataclass(frozen=True)
class DenseSolvers(Solvers):
    model: Model
    codes: View
    options: Options
    runs: Runs | None = None

    def _on(self, model: Model, start: Start | None) -> "DenseSolvers":
        is_same = model is self.model and start is self.start
        return self if is_same else replace(self, model=model, start=start)

    def plan(self, method: str | Method) -> Plan:
        change = without_offset(self.model, _most_free_atoms(self.model))
        return changed(
            self.model, self.start, change, lambda *at: Solvers.plan(self._on(*at), method)
        )

    def auto(self) -> Plan:
        def on_even_rows(model: Model, start: Start | None) -> Plan:
            change = orthonormal_free_atoms(model, _most_free_atoms(model))
            return changed(model, start, change, lambda *at: Solvers.auto(self._on(*at)))

        return changed(self.model, self.start, even_rows(self.model), on_even_rows)

    def named(self, method: Method) -> Stage[Any]:
        model, cause = self.model, unsupported(self.model)
        if isinstance(method, ActiveSet):
            if cause:
                raise ValueError(f"method ActiveSet cannot handle {cause}; use method='admm'")
            return self._active_set(method.working_set, math.inf)
        if isinstance(method, CoordinateDescent):
            _refuse(method, descent.obstacle(model))
            return self._descent(lambda support: math.inf)
        if isinstance(method, InteriorPoint):
            _refuse(method, interior_point.obstacle(model))
            return self._interior_point()
        if isinstance(method, ADMM) and method.finish and cause:
            raise ValueError(f"ADMM's finish cannot handle {cause}; use ADMM(finish=False)")
        if zero := zero_solution(model):
            return direct_stage(zero)
        if not isinstance(method, ADMM) or method.metric is not None or not model.loss.has_prox:
            return self._sized(general_stage(model, self.codes, self.start, method))
        admm = self._sized(dense_admm(model, method, self.start, Tuning()))
        if not method.finish:
            return admm
        return replace(admm, begin=lambda: Finished(admm.stepper, model, _rounds))

    def specialist(self) -> Stage[Any] | None:
        """Coordinate descent, for as long as it has cost less than a rival would."""
        model = self.model
        if not interior_point.obstacle(model):
            return self._interior_point() if costs.suits_interior_point(model) else None
        if costs_products(model):
            return self._on_an_operator()
        if descent.obstacle(model):
            return None
        if self.runs and self.runs.pivoting:  # Descent has lost earlier on this path.
            return self._active_set(True, math.inf)
        if not unsupported(model) and costs.affords_a_sample(model):
            begin = partial(BatchRounds, model, self.start, may_lose=True)
            return self._in_rounds(ActiveSet(working_set=False), begin)
        if _EXACT_WORTH * costs.first_order(model) <= costs.rounds(model):
            return self._pivoting(costs.capacity(model))
        return self._descent(self._rival_cost)

    def after(self, specialist: Stage[Any]) -> Plan:
        """The active set begins afresh: the atoms that descent has yet to drop would slow it."""
        if isinstance(specialist.stepper, BatchRounds) and specialist.stepper.is_losing:
            yield (specialist := self._descent(self._rival_cost))
        is_descent = isinstance(specialist.stepper, DescentRounds)
        if is_descent and (pivoting := self._pivoting(specialist.stepper.support)):
            yield (specialist := pivoting)
        yield from Solvers.after(self, specialist)

    def _rival_cost(self, support: int) -> float:
        return min(
            _pivoting_cost(self.model, support), _EXACT_WORTH * costs.first_order(self.model)
        )

    def _pivoting(self, support: int) -> Stage[Rounds] | None:
        """The active set, if at this support it is the cheapest rival of coordinate descent."""
        model = self.model
        if unsupported(model) or _pivoting_cost(model, support) > self._rival_cost(support):
            return None
        stage = self._active_set(_wants_working_set(model, None, support), math.inf)
        # Twice the support in atoms, their Gram matrix, and the basis.
        return replace(
            stage, memory=stage.memory + 16 * support * (model.operator.n_samples + 4 * support)
        )

    def _on_an_operator(self) -> Stage[Any] | None:
        model, limit = self.model, _largest_operator_support(self.model)
        if unsupported(model) or limit < max(_support(self.start), _SMALLEST_USEFUL_SUPPORT):
            return None
        if can_project(model) and limit < costs.capacity(model):
            return None  # ADMM then needs about as many products as a useful support has atoms.
        return self._active_set(True, limit)

    def known_solution(self) -> Certificate | None:
        return known_solution(self.model)

    def first_order(self, start: Start | None) -> Plan:
        model = self.model
        if not model.loss.has_prox:
            return iter([self._sized(gradient_stage(model, self.codes, start))])
        by_products = product_method(model)
        change = even_atoms(model, likely_atoms(model) if by_products else None)
        return changed(model, start, change, partial(self._iterative, by_products))

    def _iterative(self, by_products: General | None, model: Model, start: Start | None) -> Plan:
        large = model.code_shape[1] >= _LARGE_ATOMS
        rough = replace(model, operator=model.operator.with_rough_norm()) if by_products else model
        if model.constrained and (can_project(model) or isinstance(by_products, LinearisedADMM)):
            return backed_by_newton(self._halpern(rough, start, large), model, self.codes)
        if by_products:
            stage = general_stage(rough, self.codes, start, by_products)
        else:
            stage = dense_admm(model, ADMM(), start, Tuning())
        tol = _tolerance(model, large)
        stage = replace(self._sized(stage), stopping=StoppingRule(tol=tol, max_iter=_MAX_ITER))
        return backed_by_newton(stage, model, self.codes)

    def _halpern(self, model: Model, start: Start | None, large: bool) -> Stage[Any]:
        is_dear = large or model.operator.n_samples > _NEWTON_IS_CHEAP
        begin = partial(HalpernStepper, model, start, np.float32 if is_dear else None)
        tol = _tolerance(model, large) if model.loss.sigma.all() else _EQUALITY_TOL
        tol = max(tol, 100 * epsilon(model.signal.dtype))
        stage = Stage(
            ADMM() if can_project(model) else LinearisedADMM(),
            begin,
            StoppingRule(tol=tol, max_iter=_MAX_ITER),
            may_creep=lambda stepper: is_dear and stepper.has_no_sparse_fit(),
        )
        return self._sized(stage)

    def _active_set(self, working_set: bool | None, limit: float) -> Stage[Rounds]:
        working_set = _wants_working_set(self.model, working_set, _support(self.start))

        def begin() -> Rounds:
            if not working_set:
                return BatchRounds(self.model, self.start)
            return WorkingSetRounds(self.model, self.start, limit, self.runs and self.runs.pivoting)

        return self._in_rounds(ActiveSet(working_set=working_set), begin)

    def _descent(self, allowance: Callable[[int], float]) -> Stage[DescentRounds]:
        runs = self.runs and self.runs.descent
        begin = partial(DescentRounds, self.model, self.start, allowance, runs)
        return replace(self._in_rounds(CoordinateDescent(), begin), may_creep=DescentRounds.is_slow)

    def _in_rounds(self, method: Method, begin: Callable[[], Rounds]) -> Stage[Any]:
        return Stage(
            method,
            begin,
            self._to_rounding,
            self.model.bytes_for(codes=_EXACT_COPIES, signals=_EXACT_COPIES),
            is_losing=lambda rounds: rounds.is_losing,
            # Otherwise rounding has stopped it, and its codes may be far off.
            hands_over=lambda rounds: Start(rounds.x) if rounds.is_losing else None,
        )

    def _interior_point(self) -> Stage[InteriorStepper]:
        model, begin = self.model, partial(InteriorStepper, self.model)
        memory = model.bytes_for(
            codes=_INTERIOR_COPIES + model.code_shape[1], signals=_INTERIOR_COPIES
        )
        return Stage(InteriorPoint(), begin, self._to_rounding, memory, hands_over=lambda at: None)

    @property
    def _to_rounding(self) -> StoppingRule:
        return StoppingRule(gap_tol=exact_gap(self.model.signal.dtype), max_iter=_MAX_ITER)

    def _sized(self, stage: Stage[Any]) -> Stage[Any]:
        return replace(stage, memory=self.model.bytes_for(_ITERATIVE_COPIES, _ITERATIVE_COPIES))


def _refuse(method: Method, obstacle: str | None) -> None:
    if obstacle:
        raise ValueError(
            f"method {type(method).__name__} cannot handle {obstacle}; use method='auto'"
        )


def _tolerance(model: Model, large: bool) -> float:
    return _LARGE_TOL if large else max(_TOL, 100 * epsilon(model.signal.dtype))


def _support(start: Start | None) -> int:
    return 0 if start is None else int(np.count_nonzero(start.x, axis=1).max())


def _pivoting_cost(model: Model, support: int) -> float:
    return math.inf if unsupported(model) else min(costs.pivoting(model, support))


def _wants_working_set(model: Model, asked: bool | None, support: int) -> bool:
    if asked is False and not isinstance(model.operator, DenseMatrix):
        raise ValueError("working_set=False needs a dense dictionary")
    return lt(*costs.pivoting(model, support)) if asked is None else asked


def _rounds(model: Model, start: Start | None) -> Rounds:
    on_sets = _wants_working_set(model, None, _support(start))
    return (WorkingSetRounds if on_sets else BatchRounds)(model, start)


def _largest_operator_support(model: Model) -> int:
    cost = max(model.operator.n_samples, model.code_shape[1] // 4)
    return min(_LARGEST_OPERATOR_SUPPORT, _OPERATOR_ENTRIES // cost)


def _most_free_atoms(model: Model) -> int:
    is_dense = isinstance(model.operator, DenseMatrix)
    return _MOST_FREE_ATOMS if is_dense else _largest_operator_support(model)

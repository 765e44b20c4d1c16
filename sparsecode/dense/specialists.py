"""The exact methods for a matrix or an operator, and the order in which "auto" tries them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import StoppingRule, exact_gap
from sparsecode.dense import costs, descent, interior_point
from sparsecode.dense.active_set import unsupported
from sparsecode.dense.batch_rounds import BatchRounds
from sparsecode.dense.descent import Descent
from sparsecode.dense.descent_rounds import DescentRounds
from sparsecode.dense.interior_point import InteriorStepper
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.rounds import Rounds
from sparsecode.dense.working_set import WorkingSet, WorkingSetRounds
from sparsecode.methods import ActiveSet, CoordinateDescent, InteriorPoint
from sparsecode.methods.form import Method
from sparsecode.model.model import Model
from sparsecode.model.splitting import can_project
from sparsecode.runtime.memory import has_memory

MAX_ITER = 10_000
_LARGEST_OPERATOR_SUPPORT = 500  # An operator's atoms cost a product each, and must be stored.
_OPERATOR_ENTRIES = 500_000  # The most entries of those atoms that are worth forming.
_SMALLEST_USEFUL_SUPPORT = 100  # With a lower limit than this, a hand-over is all but certain.
_EXACT_WORTH = 2  # An exact answer is worth this many times the cost of a first-order method's.
_COPIES, _INTERIOR_COPIES = 1.2, 40  # Of the codes and the signals, that a stage holds.


@dataclass(frozen=True)
class Runs:
    """What the solves of a path share, for each signal."""

    pivoting: dict[int, WorkingSet] = field(default_factory=dict)
    descent: dict[int, Descent] = field(default_factory=dict)


@dataclass(frozen=True)
class Specialists:
    model: Model
    start: Start | None
    runs: Runs | None = None

    def named(self, method: ActiveSet | CoordinateDescent | InteriorPoint) -> Stage[Any]:
        if isinstance(method, ActiveSet):
            _refuse(method, unsupported(self.model), "admm")
            return self._active_set(method.working_set, _support(self.start))
        if isinstance(method, CoordinateDescent):
            _refuse(method, descent.obstacle(self.model), "auto")
            return self._descent(lambda support: math.inf)
        _refuse(method, interior_point.obstacle(self.model), "auto")
        return self._interior_point()

    def first(self) -> Stage[Any] | None:
        """The method whose worst case is the least costly way to learn more about the problem."""
        model = self.model
        if not interior_point.obstacle(model):
            stage = self._interior_point()
            return stage if costs.suits_interior_point(model) and has_memory(stage.memory) else None
        if not model.operator.stores_atoms:
            return self._on_an_operator()
        if descent.obstacle(model):
            return None
        if self.runs and self.runs.pivoting:  # Descent has lost earlier on this path.
            return self._active_set(True)
        if not unsupported(model) and (pivots := costs.trial(model)):
            begin = partial(BatchRounds, model, self.start, pivots)
            return self._in_rounds(ActiveSet(working_set=False), begin)
        if _EXACT_WORTH * costs.first_order(model) <= costs.rounds(model):
            return self._pivoting(costs.capacity(model))
        return self._descent(self._rival_cost)

    def after(self, stage: Stage[Any]) -> Stage[Any] | None:
        """Coordinate descent after the active set's trial, and the active set after that."""
        rounds = stage.stepper
        if isinstance(rounds, DescentRounds):
            return replace(self, start=Start(rounds.x))._pivoting(rounds.support)
        if isinstance(rounds, BatchRounds) and rounds.is_losing:
            return replace(self, start=Start(rounds.x))._descent(self._rival_cost)
        return None

    def _pivoting_cost(self, support: int) -> float:
        return math.inf if unsupported(self.model) else min(costs.pivoting(self.model, support))

    def _rival_cost(self, support: int) -> float:
        return min(self._pivoting_cost(support), _EXACT_WORTH * costs.first_order(self.model))

    def last_resort(self, stage: Stage[Any]) -> tuple[float, Stage[Rounds]] | None:
        """The active set, if descent gave way to a first-order method only because that is usually
        cheaper. With it come the iterations after which it no longer is."""
        rounds = stage.stepper
        if not isinstance(rounds, DescentRounds) or unsupported(self.model):
            return None
        turn = costs.iterations_for(self.model, self._pivoting_cost(rounds.support) / _EXACT_WORTH)
        exact = self._sized_active_set(rounds.support)  # The codes so far use too many atoms.
        return (turn, exact) if turn < MAX_ITER else None

    def _pivoting(self, support: int) -> Stage[Rounds] | None:
        """The active set, if at this support it is the cheapest rival of coordinate descent."""
        if unsupported(self.model) or self._pivoting_cost(support) > self._rival_cost(support):
            return None
        return self._sized_active_set(support)

    def _sized_active_set(self, support: int) -> Stage[Rounds]:
        stage = self._active_set(None, support)
        # Twice the support in atoms, their Gram matrix, and the basis.
        factors = 16 * support * (self.model.operator.n_samples + 4 * support)
        return replace(stage, memory=stage.memory + factors)

    def _on_an_operator(self) -> Stage[Any] | None:
        model, limit = self.model, largest_operator_support(self.model)
        if unsupported(model) or limit < max(_support(self.start), _SMALLEST_USEFUL_SUPPORT):
            return None
        if can_project(model) and limit < costs.capacity(model):
            return None  # ADMM then needs about as many products as a useful support has atoms.
        return self._active_set(True, limit=limit)

    def _active_set(
        self, working_set: bool | None, support: int = 0, limit: float = math.inf
    ) -> Stage[Rounds]:
        model, runs = self.model, self.runs.pivoting if self.runs else None
        if working_set is False and not isinstance(model.operator, DenseMatrix):
            raise ValueError("working_set=False needs a dense dictionary")
        if working_set is None:
            on_sets, on_all = costs.pivoting(model, support)
            working_set = on_sets < on_all
        begin: Callable[[], Rounds] = partial(BatchRounds, model, self.start)
        begin = partial(WorkingSetRounds, model, self.start, limit, runs) if working_set else begin
        return self._in_rounds(ActiveSet(working_set=working_set), begin)

    def _descent(self, allowance: Callable[[int], float]) -> Stage[DescentRounds]:
        runs = self.runs.descent if self.runs else None
        begin = partial(DescentRounds, self.model, self.start, allowance, runs)
        return replace(self._in_rounds(CoordinateDescent(), begin), may_creep=DescentRounds.is_slow)

    def _in_rounds(self, method: Method, begin: Callable[[], Rounds]) -> Stage[Any]:
        return Stage(
            method,
            begin,
            self._to_rounding(),
            self.model.bytes_for(codes=_COPIES, signals=_COPIES),
            is_losing=lambda rounds: rounds.is_losing,
            # Otherwise rounding has stopped it, and its codes may be far off.
            hands_over=lambda rounds: Start(rounds.x) if rounds.is_losing else None,
        )

    def _interior_point(self) -> Stage[InteriorStepper]:
        model, begin = self.model, partial(InteriorStepper, self.model)
        memory = model.bytes_for(_INTERIOR_COPIES + model.code_shape[1], _INTERIOR_COPIES)
        return Stage(InteriorPoint(), begin, self._to_rounding(), memory, hands_over=lambda _: None)

    def _to_rounding(self) -> StoppingRule:
        return StoppingRule(gap_tol=exact_gap(self.model.signal.dtype), max_iter=MAX_ITER)


def pivoting_rounds(model: Model, start: Start) -> Rounds:
    rounds: Rounds = Specialists(model, start).named(ActiveSet()).stepper
    return rounds


def largest_operator_support(model: Model) -> int:
    cost = max(model.operator.n_samples, model.code_shape[1] // 4)
    return min(_LARGEST_OPERATOR_SUPPORT, _OPERATOR_ENTRIES // cost)


def _refuse(method: Method, obstacle: str | None, instead: str) -> None:
    if obstacle:
        name = type(method).__name__
        raise ValueError(f"method {name} cannot handle {obstacle}; use method={instead!r}")


def _support(start: Start | None) -> int:
    return 0 if start is None else int(np.count_nonzero(start.x, axis=1).max())

"""The active set on a batch: rounds over the signals whose gap is still open."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsecode.core.stepper import Start
from sparsecode.dense import costs
from sparsecode.dense._pivoting import Bound
from sparsecode.dense.active_set import (
    CHUNK_ENTRIES,
    WORK_PER_CALL,
    form_and_bounds,
    kernel_atoms,
    lasso_codes,
    pivot,
    pivot_from_zero,
)
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.rounds import Rounds
from sparsecode.functions.sparsity import Ridge
from sparsecode.model.certificate import is_plain_lasso, score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, ratio, row_dots
from sparsecode.runtime.threads import parallel_map, split

_WORTH_SKIPPING = 0.1  # A smaller share of zero codes does not repay copying the other signals.
# If a trial ends while the supports still grow: their likely size, and the next trial's length.
_LIKELY_GROWTH, _LONGER_TRIAL = 2, 3
_RIDGE = 1e-10  # Of the atoms' energy: an l2 term that makes them independent, and little else.


class BatchRounds(Rounds):
    """Each signal against the whole dictionary, in chunks on the thread pool."""

    def __init__(self, model: Model, start: Start | None, trial: float | None = None) -> None:
        """On `trial`, with so many pivots for a first few signals, it may lose to descent."""
        super().__init__(model, start)
        self.may_lose, self.trial = trial is not None, trial or math.inf
        self.atoms, self.searching = kernel_atoms(model), form_and_bounds(model)[0] != Bound.NOTHING
        self.first_lam = np.inf if self.searching else model.shrinkage.l1.lam
        self.lam = np.full(len(self.x), self.first_lam)
        self.quiet, self.is_cut_short = 0.0, False
        if not self.searching and model.squares.weights is None and len(self.x) > 1:
            assert isinstance(model.operator, DenseMatrix)
            l1 = model.shrinkage.l1
            self.quiet = ratio(l1.lam * l1.least, model.operator.padded_norms.max() ** 0.5)

    def advance(self) -> None:
        """If one task cannot hold them all, a few signals show how large the supports are."""
        capacity, count = costs.capacity(self.model), len(self.open)
        waiting = slice(0, count) if count == len(self.x) else self.open
        budget = min(self.budget, max(self._pivots(capacity), 20))
        first = 1 if count == 1 else min(count, max(self._task_size(capacity), costs.SAMPLE))
        while self.trial < budget:
            self.is_cut_short = False
            self._solve_all(waiting, slice(0, first), capacity, int(self.trial))
            if not self.is_cut_short:
                break
            if self._has_lost(_LIKELY_GROWTH * self._support(first)):
                return
            self.trial *= _LONGER_TRIAL
            if not self.warm:
                self.x[:first], self.lam[:first] = 0, self.first_lam
        else:
            self._solve_all(waiting, slice(0, first), capacity, budget)
        if first < count and not self._has_lost(support := self._support(first)):
            support = min(5 * support // 4 + 16, capacity)
            self._solve_all(waiting, slice(first, count), support, budget)
        self.trial, self.may_lose = math.inf, False

    def _support(self, first: int) -> int:
        return int(np.count_nonzero(self.x[self.open[:first]], axis=1).max())

    def _has_lost(self, support: int) -> bool:
        self.is_losing = self.may_lose and costs.favours_descent(self.model, support)
        if self.is_losing:
            self.score_the_rest()
        return self.is_losing

    def _pivots(self, support: int) -> int:
        """That a call may take."""
        return int(5 * WORK_PER_CALL / (support * (self.x.shape[-1] + support)))

    def _task_size(self, support: int) -> int:
        each = support * max(2, support // 16)  # Large supports also see many more exchanges.
        return max(min(CHUNK_ENTRIES // self.x.shape[-1], self._pivots(support) // each), 1)

    def _solve_all(self, waiting: slice | Array, part: slice, support: int, budget: int) -> None:
        if len(self.x) == 1:
            return self._solve(part, budget)
        solve = self._solve_the_loud if self.quiet and not self.warm else self._solve

        def task(at: slice) -> None:
            own = slice(part.start + at.start, part.start + at.stop)
            solve(own if isinstance(waiting, slice) else waiting[own], budget)

        work = 100 * (self.x.shape[-1] + support)
        parallel_map(task, split(part.stop - part.start, work, most=self._task_size(support)))

    def _solve_the_loud(self, which: Any, budget: int) -> None:
        """A signal that is too short to reach any threshold has a zero code, and is its own θ."""
        signals = self.model.signal[which]
        squares = row_dots(*[double(signals)] * 2)
        quiet = squares < self.quiet**2
        if quiet.sum() < _WORTH_SKIPPING * len(quiet):
            return self._solve(which, budget)
        indices = np.arange(which.start, which.stop)
        done, scores = indices[quiet], self.scores
        scores.dual[done], scores.violation[done] = signals[quiet], 0
        scores.objective[done] = scores.bound[done] = squares[quiet] / 2
        if not quiet.all():
            self._solve(indices[~quiet], budget)

    def _solve(self, which: slice | Array, budget: int) -> None:
        whole = isinstance(which, slice) and which.stop - which.start == len(self.x)
        model = self.model if whole else self.model.take(which)
        # Until a round is recorded, a warm start must survive it.
        x = self.x[which].astype(float, copy=self.warm)
        moved: Array | bool = True  # A longer trial is progress too.
        if self.warm or self.searching:
            found = pivot(model, x, lam := self.lam[which].copy(), self.warm, budget, self.atoms)
            moved = np.abs(lam - self.lam[which]) > 1e-9 * lam if self.warm else True
            self.lam[which] = lam
        else:
            found = pivot_from_zero(model, x, budget, self.atoms)
        x, (theta, is_cut_short, peaks) = x.astype(self.x.dtype, copy=False), found
        if is_cut_short:
            self.is_cut_short = True
        if peaks is not None and is_plain_lasso(model, x):
            return self.record(which, x, score(model, x, theta, theta, peaks[:, None]), moved)
        scores = score(model, x, theta)
        if not self.searching and self._mend(which, model, x, scores.objective, budget):
            scores = score(model, x)
        self.record(which, x, scores, moved)

    def _mend(
        self, which: slice | Array, model: Model, x: Array, objective: Array, budget: int
    ) -> bool:
        """Rounding can wreck a round on a nearly singular dictionary. Returns whether it has."""
        before, at_zero = self.scores.objective[which], model.loss.values(double(model.signal))
        wrecked = ~(objective <= 1.001 * np.minimum(before, at_zero))
        if not wrecked.any():
            return False
        undone = wrecked & (before < np.inf) & self.warm  # A trial leaves no codes to go back to.
        x[undone] = self.x[which][undone]
        if len(redone := np.flatnonzero(wrecked & ~undone)):
            l1, l2, _ = (part := model.take(redone)).shrinkage
            ridge = Ridge(l1, l2 + _RIDGE * model.operator.energy)
            x[redone] = lasso_codes(replace(part, regulariser=ridge), budget)[0]
        return True

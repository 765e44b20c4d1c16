"""The bookkeeping of the exact methods, which work in rounds on the signals whose gap is open."""

from abc import abstractmethod
from typing import Generic, TypeVar

import numpy as np

from sparsecode.core.stepper import Certificate, Measure, Report, Start, Stepper
from sparsecode.core.stopping import StoppingRule, main_tolerance
from sparsecode.model.certificate import Scores, score, summarise
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, epsilon, ratios
from sparsecode.runtime.threads import parallel_map

Run = TypeVar("Run")
_AT_ONCE = 16  # Signals whose working sets may coexist.
_MOST_ROUNDS = 100  # For one signal of a larger batch, in one iteration.


class Rounds(Stepper):
    gap_period = 1
    measures_gap = True
    patience = 2  # So many rounds in a row without progress end a signal's turn.
    is_losing = False  # Whether another method would now be faster.

    def __init__(self, model: Model, start: Start | None) -> None:
        self.model, self.constrained = model, model.constrained
        count, dtype = len(model.signal), model.signal.dtype
        self.rounding = epsilon(dtype)
        self.x = np.zeros(model.code_shape, dtype)
        self.warm, self.lent = start is not None, False
        if start is not None:
            self.x[...] = np.maximum(start.x, 0) if model.regulariser.nonneg else start.x
        dual = np.zeros(model.signal.shape, dtype)
        objective, bound, violation = np.full((3, count), np.inf)
        self.scores = Scores(dual, objective, bound, violation, np.zeros(count, bool))
        self.open, self.failures = np.arange(count), np.zeros(count, int)
        self.least = np.full(count, np.inf)

    def prepare(self, rule: StoppingRule) -> None:
        self.target, self.budget = main_tolerance(rule), rule.max_iter

    @abstractmethod
    def advance(self) -> None:
        """Work on the open signals, and `record` each."""

    def record(self, which: slice | Array, x: Array, scores: Scores, moved: Array | bool) -> None:
        """Keep a round's outcome."""
        better = moved | (scores.objective < (1 - 1e-13) * self.least[which])
        self.least[which] = np.where(better, scores.objective, self.least[which])
        self.failures[which] = np.where(better, 0, self.failures[which] + 1)
        self.x[which] = x
        for whole, part in zip(self.scores, scores, strict=True):
            whole[which] = part

    def step(self) -> Report:
        if self.lent:
            self.x, self.lent = self.x.copy(), False
            self.scores = self.scores._replace(dual=self.scores.dual.copy())
        self.advance()
        self.warm = True
        self.open = np.flatnonzero(self.still_open(slice(None)))
        known = summarise(self.model, self.x, self.scores)
        record = {"objective": known.objective, "gap": known.gap or 0.0}
        # Each signal must close its own gap, or a loud one would decide how well the rest is coded.
        worst = self.errors(self.open).max(initial=0)
        error = Measure(max(known.open_gap, known.violation, min(worst, 1.0)))
        return Report(record, (error,), final=not len(self.open) or known.infeasible)

    def errors(self, which: slice | Array) -> Array:
        _, objective, bound, violation, _ = (part[which] for part in self.scores)
        return np.maximum(ratios(objective - bound, objective), violation)

    def still_open(self, which: slice) -> Array:
        hopeful = (self.failures[which] < self.patience) & ~self.scores.infeasible[which]
        return (self.errors(which) > self.target) & hopeful

    def certify(self) -> Certificate:
        self.lent = True
        return summarise(self.model, self.x, self.scores)


class SignalRounds(Rounds, Generic[Run]):
    """Each signal has a run of its own, with its own working set."""

    def __init__(self, model: Model, start: Start | None, runs: dict[int, Run] | None) -> None:
        """A path shares its `runs`, whose atoms and factors serve the next λ too."""
        super().__init__(model, start)
        self.runs = {} if runs is None else runs
        for signal, run in list(self.runs.items()):
            if not self.resumes(run, slice(signal, signal + 1)):
                del self.runs[signal]

    @abstractmethod
    def resumes(self, run: Run, which: slice) -> bool:
        """Move a run on to this model, unless another method has finished its last solve."""

    @abstractmethod
    def round(self, signal: int) -> None: ...

    def advance(self) -> None:
        if len(self.open) <= _AT_ONCE:
            parallel_map(self.round, self.open.tolist())
            return
        # Whether this method suits the batch must not depend on the order in which threads work.
        first, *others = self.open.tolist()
        self._finish(first)
        if not self.is_losing:
            parallel_map(self._finish, others)
        elif len(unseen := np.flatnonzero(np.isinf(self.scores.objective))):
            self.record(
                unseen, self.x[unseen], score(self.model.take(unseen), self.x[unseen]), True
            )

    def _finish(self, signal: int) -> None:
        for _ in range(min(self.budget, _MOST_ROUNDS)):
            self.round(signal)
            if self.has_lost(self.runs[signal]) or not self.still_open(slice(signal, signal + 1)):
                break
        del self.runs[signal]

    @abstractmethod
    def has_lost(self, run: Run) -> bool:
        """Whether this signal's run makes the method `is_losing`."""

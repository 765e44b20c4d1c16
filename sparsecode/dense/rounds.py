"""The bookkeeping of the exact methods, which work in rounds on the signals whose gap is open."""

from abc import abstractmethod
from typing import Generic, TypeVar

import numpy as np

from sparsecode.core.stepper import Certificate, Measure, Report, Start, Stepper
from sparsecode.core.stopping import CREEPING_GAP, ROUNDING_GAP, StoppingRule, main_tolerance
from sparsecode.model.certificate import Scores, score, summarise
from sparsecode.model.model import Model
from sparsecode.runtime.jit import exact_kernel
from sparsecode.runtime.numerics import Array, epsilon
from sparsecode.runtime.threads import parallel_map

Run = TypeVar("Run")
AT_ONCE = 16  # Signals whose working sets may coexist.
_MOST_ROUNDS = 100  # For one signal of a larger batch, in one iteration.


@exact_kernel
def _still_open(
    objective: Array,
    bound: Array,
    violation: Array,
    infeasible: Array,
    failures: Array,
    target: float,
    patience: int,
) -> tuple[Array, float]:
    """The signals that are worth a further round, and the largest gap or violation among them."""
    found, count, worst = np.empty(len(failures), np.intp), 0, 0.0
    for b in range(len(failures)):
        excess = objective[b] - bound[b]
        error = np.maximum(excess / objective[b] if excess else 0.0, violation[b])
        if error > target and failures[b] < patience and not infeasible[b]:
            found[count], count, worst = b, count + 1, max(error, worst)
    return found[:count], worst


class Rounds(Stepper):
    gap_period = 1
    measures_gap = True
    patience = 2  # So many rounds in a row without progress end a signal's turn.
    is_losing = False  # Whether another method would now be faster.
    is_last_exact = True  # Whether no other exact method could follow it, once it has stalled.

    def __init__(self, model: Model, start: Start | None) -> None:
        self.model, self.constrained = model, model.constrained
        count, dtype = len(model.signal), model.signal.dtype
        self.rounding = epsilon(dtype)
        self.x = np.zeros(model.code_shape, dtype)
        self.warm, self.lent = start is not None, False
        if start is not None:
            self.x[...] = np.maximum(start.x, 0) if model.regulariser.nonneg else start.x
        numbers = np.full((4, count), np.inf)
        numbers[1] = -np.inf
        dual, infeasible = np.empty(model.signal.shape, dtype), np.zeros(count, bool)
        self.scores = Scores(dual, numbers[0], numbers[1], numbers[2], infeasible)
        self.least = numbers[3]  # Of each signal's objective.
        self.open, self.failures = np.arange(count), np.zeros(count, int)

    def prepare(self, rule: StoppingRule) -> None:
        self.target, self.budget = main_tolerance(rule), rule.max_iter

    @abstractmethod
    def advance(self) -> None:
        """Work on the open signals, and `record` each."""

    def record(self, which: slice | Array, x: Array, scores: Scores, moved: Array | bool) -> None:
        """Keep a round's outcome."""
        if self.least[which][0] < np.inf:
            scores = self._compared(which, scores, moved)
        else:  # The signals of a round have all been seen before, or none has.
            self.least[which] = scores.objective
        self.x[which] = x
        for whole, part in zip(self.scores, scores, strict=True):
            whole[which] = part

    def _compared(self, which: slice | Array, scores: Scores, moved: Array | bool) -> Scores:
        """Count a round without progress, and keep the better dual point."""
        better = moved | (scores.objective < (1 - 1e-13) * self.least[which])
        self.least[which] = np.where(better, scores.objective, self.least[which])
        self.failures[which] = (self.failures[which] + 1) * ~better
        if not (older := self.scores.bound[which] > scores.bound).any():
            return scores
        # A bound holds whatever the codes are, and rounding can spoil a later dual point.
        dual = np.where(older[:, None], self.scores.dual[which], scores.dual)
        return scores._replace(dual=dual, bound=np.fmax(self.scores.bound[which], scores.bound))

    def score_the_rest(self) -> None:
        """For a method that gives way before it has seen all the signals."""
        if len(rest := np.flatnonzero(np.isinf(self.scores.objective))):
            self.record(rest, self.x[rest], score(self.model.take(rest), self.x[rest]), True)

    def step(self) -> Report:
        if self.lent:
            self.x, self.lent = self.x.copy(), False
            self.scores = self.scores._replace(dual=self.scores.dual.copy())
        self.advance()
        self.warm = True
        self.open, worst = self.still_open(slice(None))
        self.known = known = summarise(self.model, self.x, self.scores)
        # Each signal must close its own gap, or a loud one would decide how well the rest is coded.
        error = Measure(max(known.open_gap, known.violation, min(worst, 1.0)))
        record = {"objective": known.objective, "gap": known.gap or 0.0}
        return Report(record, (error,), final=not len(self.open) or known.infeasible)

    def still_open(self, which: slice) -> tuple[Array, float]:
        figures = [each[which] for each in (*self.scores[1:], self.failures)]
        return _still_open(*figures, float(self.target), self.patience)

    def is_good_enough(self) -> bool:
        """Where rounding stops the active set under a bound, its successor would only creep."""
        known = self.known
        is_close = known.violation <= ROUNDING_GAP and known.error <= CREEPING_GAP
        return (self.is_last_exact and self.constrained and is_close) or super().is_good_enough()

    def certify(self) -> Certificate:
        self.lent = True
        return self.known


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
        """Only this thread asks whether the method is losing, so the answer never varies."""
        signals = self.open.tolist()
        if len(signals) <= AT_ONCE:
            parallel_map(self.round, signals)
            self.is_losing = any(self.has_lost(self.runs[signal]) for signal in signals)
        elif self._finish(signals[0]):
            self.is_losing = True
            self.score_the_rest()
        else:
            parallel_map(self._finish, signals[1:])

    def _finish(self, signal: int) -> bool:
        """Returns whether the run has lost, and so is left unfinished."""
        for _ in range(min(self.budget, _MOST_ROUNDS)):
            self.round(signal)
            lost = self.has_lost(self.runs[signal])
            if lost or not len(self.still_open(slice(signal, signal + 1))[0]):
                break
        del self.runs[signal]
        return lost

    @abstractmethod
    def has_lost(self, run: Run) -> bool:
        """Whether this signal's run makes the method `is_losing`."""

"""Coordinate descent on a batch, and the test of whether it is still the cheapest method."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from sparsecode.core.stepper import NO_ADMM, Report, Start
from sparsecode.dense import costs
from sparsecode.dense.descent import Descent
from sparsecode.dense.rounds import AT_ONCE, SignalRounds
from sparsecode.model.model import Model

_SLOW_ROUNDS = 5  # A run whose sweeps were cut short needs about this many more such rounds.


def _still_to_do(error: float, target: float) -> float:
    """The digits that are missing, as a share of those gained; but at most 1."""
    if error <= target:
        return 0.0
    return math.log(target / error) / math.log(error) if error**2 < target else 1.0


class DescentRounds(SignalRounds[Descent]):
    patience = 5  # The gap does not fall in every round.
    is_last_exact = False

    def __init__(
        self,
        model: Model,
        start: Start | None,
        allowance: Callable[[int], float] = lambda support: np.inf,
        runs: dict[int, Descent] | None = None,
    ) -> None:
        """It is losing once its sweeps cost more than the `allowance` for their support."""
        assert model.regulariser.blocks is not None
        self.blocks, self.allowance = model.regulariser.blocks, cache(allowance)
        self.support = 0  # The largest that any signal is likely to need.
        super().__init__(model, start, runs)

    def _part(self, which: slice) -> tuple[slice, Model]:
        whole = self.blocks.joint or len(self.x) == 1
        return (slice(None), self.model) if whole else (which, self.model.take(which))

    def resumes(self, run: Descent, which: slice) -> bool:
        which, model = self._part(which)
        run.move_to(model)
        if len(run.curvatures) != len(run.penalty.cuts):  # At λ = 0 there are no groups.
            return False
        x, atoms = self.x[which], np.arange(self.x.shape[1])[run.order]
        is_in_order = np.array_equal(run.atoms, atoms)
        return is_in_order and np.array_equal(run.x.T.astype(x.dtype), x[:, atoms])

    def step(self) -> Report:
        report = super().step()
        return report._replace(record=NO_ADMM | report.record)

    def advance(self) -> None:
        self.open = self.open[:1] if self.blocks.joint else self.open
        super().advance()

    def round(self, signal: int) -> None:
        which, model = self._part(slice(signal, signal + 1))
        if signal not in self.runs:
            self.runs[signal] = Descent(model, self.x[which])
        run = self.runs[signal]
        share = self.allowance(run.widest) / (_SLOW_ROUNDS * len(self.open))
        self.record(which, *run.advance(self.target, share))

    def has_lost(self, run: Descent) -> bool:
        """Once its level has settled, a run stands for the signals that are yet to begin."""
        model, support, cost = self.model, run.widest, run.cost
        self.support = max(support, self.support)
        if run.error > self.target and model.regulariser.shrinkage and not self.blocks.l2:
            rank = model.operator.n_samples * run.x.itemsize // 8
            solves = 2 if run.is_equality else 1
            cost += solves * run.sweep_cost * costs.sweeps_ahead(run.support, rank)
        if run.is_slow:
            cost = max(cost, _SLOW_ROUNDS * run.round_cost)
        signals = len(self.open)
        begun = signals if signals <= AT_ONCE else 1
        waiting = (signals - begun) * run.has_settled * (cost + costs.rounds(model) / len(self.x))
        ahead = waiting + begun * cost * _still_to_do(run.error, self.target)
        return ahead > self.allowance(support)

    def is_slow(self) -> bool:
        """Whether the sweeps of every open run were cut short."""
        open_runs = [run for run in self.runs.values() if run.error > self.target]
        return bool(open_runs) and all(run.is_slow for run in open_runs)

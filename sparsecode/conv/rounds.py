"""The rounds of coordinate descent for a few signals, each of which stops by itself.

A round makes passes over the working set, and then scans all coefficients for those that should
join it. A signal that seems to meet the stopping rule waits for a proof, which the signals get
together.
"""

import copy

import numpy as np

from sparsecode.conv._descent_kernels import CYCLE
from sparsecode.conv.batch import Batch
from sparsecode.conv.levels import levels_for
from sparsecode.conv.majorant import majorant_for
from sparsecode.conv.proof import SHARE, WATCHED, Proof, Prover
from sparsecode.conv.scan import PASSED_OVER, Request
from sparsecode.conv.smooth_maps import SmoothMaps
from sparsecode.conv.standing import Standing
from sparsecode.conv.working_set import Level, WorkingSet
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, epsilon, ratios

_STAGE_SHARE = 0.99  # Of the best score at its position, which a coefficient must reach in a stage.
_SLACK, _STAGE_SLACK = 0.03, 0.15  # Of the level, by which a scan's scores may usually be off.
_REACH = 4  # After passes at some level, hardly any score exceeds this multiple of it.
# A round may have one cycle of passes more than the last, as its set is ever more worth solving.
_MOST_CYCLES = 16
_MAJORANT_CYCLES = 6  # Between two updates of a multiplier. After fewer, its errors can grow.
_LONGEST_ROUND = 3e10  # Multiply-adds: a fraction of a second, for Ctrl-C.
_REFRESH_PERIOD = 10  # Rounds after which q's rounding errors could show in a tight gap.
_PATIENCE = 16  # Rounds, after which a slow signal no longer holds up the others' proof.
_LEVEL_ERROR = 0.1  # Of the residual: the share by which unfinished passes misjudge the level.
_EXACT_FIT = 0.75  # A misfit of epsilon to this power, of the signal, counts as none.


class Rounds:
    """The model is without its smooth `maps`."""

    def __init__(
        self, batch: Batch, model: Model, start: Start | None, maps: SmoothMaps | None
    ) -> None:
        self.model = model
        self.work = WorkingSet(batch, model, None if start is None else start.x)
        self.majorant = majorant_for(model, self.work, maps, None if start is None else start.dual)
        self.prover = Prover(model, self.majorant)
        count = self.work.n_signals
        self.levels = levels_for(model, count, start is None, batch.dtype, not self.majorant)
        self.standing = Standing(count, _misfit_of_rounding(model) if maps else 0.0)
        self.objective = np.zeros(count)
        self.n_calls, self.n_rounds = 0, np.zeros(count, int)
        self.is_finished, self.is_ready, self.is_proven = np.zeros((3, count), bool)
        self.proof: Proof | None = None
        self.shortfall = np.inf  # The greatest factor by which a signal's misses must still fall.
        self.is_dense = False  # Whether the codes are heading for far more than a short list.

        everyone, guess = ~self.is_finished, self.levels.now
        self.tops, _ = self._renew(everyone, np.full(count, np.inf), self.levels.is_stage)
        self.levels.begin(self.tops)
        if (differs := self.levels.now != guess).any():
            self._renew(differs, self.tops, self.levels.is_stage)

    def prepare(self, rule: StoppingRule) -> None:
        self.levels.hurry(rule.max_iter // 2)
        self.standing.prepare(rule, not self.prover.is_capped, epsilon(self.work.batch.dtype))
        self.standing.land(self.levels.is_landing)

    def advance(self) -> None:
        """One round for the signals that need it, and a proof if that is due."""
        self._round()
        is_overdue = self.n_calls % _PATIENCE == 0 and self.is_ready.any()
        if is_overdue or (self.is_ready | self.is_finished).all():
            self._judge()

    def approach(self, rule: StoppingRule) -> None:
        """All rounds at once, until the residuals seem to meet the rule. Nothing is proven."""
        self.levels.skip_landings()
        self.prepare(rule)
        while self.n_calls < rule.max_iter and not self.is_ready.all():
            self._round()

    def certify(self) -> Proof:
        """The run goes on as if it had not been asked."""
        if self.proof is None or not self.is_proven.all():
            return self._prove(copy.copy(self.work), ~self.is_proven)
        return self.proof

    def _round(self) -> None:
        moving, standing, levels = ~(self.is_finished | self.is_ready), self.standing, self.levels
        solved, was_stage = levels.now, levels.is_stage
        gains = self._descend(moving)
        self._take_stock(moving)
        self.n_calls += 1
        self.n_rounds += moving
        self.is_proven &= ~moving
        tops, missed = self._renew(moving, np.maximum(solved, levels.now), was_stage)
        standing.record(moving, missed, gains)
        levels.note(tops, moving & (standing.n_nonzero == 0))

        shortfalls = standing.shortfalls(standing.proves_below)
        shortfalls = self._pooled(np.where(was_stage, np.inf, shortfalls))
        self.shortfall = float(shortfalls.max(where=moving, initial=1))
        self.is_ready |= moving & ((shortfalls <= 1) | levels.has_overstayed)

    @property
    def _step(self) -> float:
        return self.majorant.step if self.majorant else 1.0

    def _level(self, levels: Array) -> Level:
        return Level(levels * self._step, self.levels.scale * self._step)

    def _pooled(self, values: Array) -> Array:
        return self.majorant.pooled(values) if self.majorant else values

    def _descend(self, moving: Array) -> Array:
        """Returns by how much the passes have lowered their objective."""
        work, majorant, is_stage = self.work, self.majorant, self.levels.is_stage
        if majorant:
            is_short, gains = bool(is_stage.all()), np.zeros(len(moving))
            if self.n_calls and not is_short:
                majorant.begin_round(work)
            for _ in range(1 if is_short else _MAJORANT_CYCLES):
                gains += work.descend(self._level(self.levels.now), 0.0, CYCLE * moving)
                majorant.fit(work, moving)
        else:
            is_due = moving & ((self.n_rounds + 1) % _REFRESH_PERIOD == 0)
            if is_due.any():
                work.refresh(is_due)
            affordable = _LONGEST_ROUND // (CYCLE * work.batch.update_cost * len(work.entries) + 1)
            cycles = np.where(is_stage, 1, self.n_rounds + 1)
            cycles = np.minimum(cycles, min(_MOST_CYCLES, max(affordable, 1)))
            most = moving * (CYCLE * cycles + 1)  # The last pass is a full one.
            gains = work.descend(self._level(self.levels.now), self.standing.enough(), most)
        work.restart(is_stage)  # Momentum towards another λ's solution would mislead.
        return self._pooled(gains)

    def _take_stock(self, moved: Array) -> None:
        work, levels, standing = self.work, self.levels, self.standing
        norms, ridge, standing.n_nonzero = work.sizes()
        misfits = self.majorant.values() if self.majorant else work.misfits()
        is_penalised = self.prover.radius is None
        penalty = ridge + norms * is_penalised
        loss = fitted = misfits * (not self.model.constrained)
        # An offset that the filters cannot fit must not loosen the rule.
        if not (self.majorant or self.model.constrained or levels.is_stage.all()):
            fitted = np.maximum(loss - work.offset_misfits() * ~levels.is_stage, 0)
        lowered = np.abs(self._pooled(fitted + levels.scale * penalty)) + standing.negligible
        np.copyto(self.objective, loss + penalty, where=moved)
        np.copyto(standing.squares, 2 * self._step * lowered, where=moved)
        errors = _LEVEL_ERROR * np.sqrt(ratios(work.moves, standing.squares))
        levels.advance(moved, misfits, norms, errors)
        self.is_dense = levels.nears_exact_fit or (is_penalised and ridge.sum() > norms.sum())

    def _renew(self, wanted: Array, solved: Array, is_rough: Array) -> tuple[Array, Array]:
        """After passes at the levels `solved`. Returns the best scores, and the misses.

        A rough scan takes every other position, and only the best coefficient there.
        """
        work, step, capped = self.work, self._step, self.prover.is_capped
        thresholds = np.where(wanted, WATCHED * step * self.levels.now, PASSED_OVER)
        request = Request(
            thresholds,
            shares=np.where(is_rough, _STAGE_SHARE, SHARE * capped),
            reach=_REACH * step * solved + (0 if capped else np.inf),
            slack=np.where(is_rough, _STAGE_SLACK, _SLACK) * thresholds,
            colours=np.where(is_rough, self.n_rounds % 2, -1),
        )
        aim = self._level(self.levels.aim)
        scan, missed = work.renew(work.q, request, aim, keep=not self.n_calls)
        return scan.tops / step, self._reviewed(missed)

    def _reviewed(self, missed: Array) -> Array:
        return self.majorant.review(missed, self.standing.squares) if self.majorant else missed

    def _judge(self) -> None:
        """Prove the signals that are ready. Those that pass finish, or leave their landing."""
        ready, standing, is_landing = self.is_ready, self.standing, self.levels.is_landing
        proof = self._prove(self.work, ready)
        np.copyto(standing.missed, self._reviewed(proof.missed), where=ready)
        objective, bound = self._pooled(proof.objective), self._pooled(proof.bound)
        excesses = standing.excesses(objective, bound, proof.violation)
        if is_landing.any():
            self.prover.remember(proof, ready & is_landing)
            own = self.levels.excesses(proof.promise, proof.bound)
            excesses = np.where(is_landing, own, excesses)
        passed = ready & ~(excesses > 1)
        standing.wait(ready & ~passed, excesses)
        self.is_finished |= self._pooled(passed & ~is_landing & standing.meets_tol) == 1
        self.is_ready = np.zeros_like(ready)
        if (leaving := passed & is_landing).any():
            self._leave_landings(leaving)

    def _leave_landings(self, leaving: Array) -> None:
        levels, solved = self.levels, self.levels.now
        levels.lower(leaving)
        self.standing.land(leaving & levels.is_landing)
        self.standing.leave_landings(leaving & ~levels.is_landing)
        self.work.restart(leaving)
        _, missed = self._renew(leaving, solved, is_rough=leaving)
        np.copyto(self.standing.missed, missed, where=leaving)

    def _prove(self, work: WorkingSet, wanted: Array) -> Proof:
        aim = self._level(self.levels.aim)
        found = self.prover(work, aim, wanted, self.standing.rule.gap_tol)
        self.proof = found if self.proof is None else found.where(wanted, self.proof)
        self.is_proven |= wanted
        return self.proof


def _misfit_of_rounding(model: Model) -> float:
    """Smooth maps can fit a signal exactly, and then no relative gap closes."""
    rounding = epsilon(model.signal.dtype) ** _EXACT_FIT * double(model.signal)
    misfit = abs(model.loss.value(rounding) - model.loss.value(0 * rounding))
    return misfit if misfit < np.inf else 0.0

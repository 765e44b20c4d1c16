"""The rounds of coordinate descent for a few signals, each of which stops by itself.

A round makes passes over the working set, and then scans all coefficients for those that should
join it. A signal that seems to meet the stopping rule waits for a proof, which the signals get
together.
"""

import copy

import numpy as np

from sparsecode.conv._descent_kernels import CYCLE
from sparsecode.conv.frame import Frame
from sparsecode.conv.levels import BoundLevels, Levels
from sparsecode.conv.majorant import majorant_for
from sparsecode.conv.proof import SHARE, WATCHED, Proof, Prover, is_capped, radius_of
from sparsecode.conv.scan import PASSED_OVER, Request
from sparsecode.conv.smooth_maps import SmoothMaps
from sparsecode.conv.standing import TOL, Standing
from sparsecode.conv.working_set import Level, WorkingSet
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import CREEPING_MISS, PROMISED_GAP, StoppingRule, main_tolerance
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, epsilon, ratios

_STAGE_SHARE = 0.99  # Of the best score at its position, which a coefficient must reach in a stage.
_SLACK, _STAGE_SLACK = 0.03, 0.15  # Of the level, by which a scan's scores may usually be off.
_REACH = 4  # After passes at some level, hardly any score exceeds this multiple of it.
# A round may have one cycle of passes more than the last, as its set is ever more worth solving.
_MOST_CYCLES = 16
_MAJORANT_CYCLES = 6  # Between two updates of a multiplier. After fewer, its errors can grow.
_LONGEST_ROUND = 1e10  # Multiply-adds: a fraction of a second, for Ctrl-C.
_REFRESH_PERIOD = 10  # Rounds after which q's rounding errors could show in a tight gap.
_PATIENCE = 16  # Rounds, after which a slow signal no longer holds up the others' proof.
_LEVEL_ERROR = 0.1  # Of the residual: the share by which unfinished passes misjudge the level.
# A landing's dual point can be better than any later one, as only the large codes matter to it. So
# a landing lasts until the bound is this close to what it promises, or for so many rounds.
_LANDING_GAP, _LONGEST_LANDING = PROMISED_GAP / 3, 30
# Beside a spike, the residual says nothing about the rest of a picture. That needs about so many.
_USUAL_ROUNDS = 7


class Rounds:
    """The model is without its smooth `maps`."""

    def __init__(
        self, frame: Frame, model: Model, start: Start | None, maps: SmoothMaps | None
    ) -> None:
        self.model, self.radius, self.is_capped = model, radius_of(model), is_capped(model)
        work = self.work = WorkingSet(frame, model, None if start is None else start.x)
        self.majorant = majorant_for(model, work, maps, None if start is None else start.dual)
        count, cold = work.n_signals, start is None and not model.regulariser.leaves_free
        self.levels = Levels(count, cold, may_land=not self.majorant)
        if (bounds := model.loss.sigma if self.radius is None else self.radius) is not None:
            self.levels = BoundLevels(
                bounds, self.radius is None, start is None, epsilon(frame.dtype)
            )
        self.standing, self.prover = Standing(count), Prover(model, self.majorant)
        self.objective, self.n_calls = np.zeros(count), 0
        # Smooth maps can fit a signal exactly, and then no relative gap closes.
        rounded = epsilon(model.signal.dtype) ** 0.75 * double(model.signal)
        self.negligible = (
            abs(model.loss.value(rounded) - model.loss.value(0 * rounded)) if maps else 0.0
        )
        self.shortfall = np.inf  # The greatest factor by which a signal's misses must still fall.
        self.is_dense = False  # Whether the codes are heading for far more than a short list.
        self.n_rounds, self.landed_at = np.zeros((2, count), int)
        self.is_finished, self.is_ready, self.is_proven = np.zeros((3, count), bool)
        self.proof: Proof | None = None

        everyone, guess = ~self.is_finished, self.levels.now
        self.tops, _ = self._renew(everyone, np.full(count, np.inf), self.levels.is_stage)
        self.levels.begin(self.tops)
        if (differs := self.levels.now != guess).any():
            self._renew(differs, self.tops, self.levels.is_stage)

    def prepare(self, rule: StoppingRule) -> None:
        self.rule = rule
        self.levels.hurry(rule.max_iter // 2)
        self.standing.prepare(rule, not self.is_capped, epsilon(self.work.frame.dtype))
        self.standing.proves_below[self.levels.is_landing] = TOL

    def advance(self) -> None:
        """One round for the signals that need it."""
        moving, standing = ~(self.is_finished | self.is_ready), self.standing
        solved, was_stage = self.levels.now, self.levels.is_stage
        gains = self._descend(moving)
        self._take_stock(moving)
        self.n_rounds, self.n_calls = self.n_rounds + moving, self.n_calls + 1
        tops, missed = self._renew(moving, np.maximum(solved, self.levels.now), was_stage)
        standing.record(moving, missed, gains)
        self.levels.note(tops, moving & (standing.n_nonzero == 0))
        self.is_proven &= ~moving
        shortfalls = self._pooled(
            np.where(was_stage, np.inf, standing.shortfalls(standing.proves_below))
        )
        self.shortfall = float(shortfalls.max(where=moving, initial=1))
        self.is_ready |= moving & (shortfalls <= 1)
        self.is_ready |= self._has_overstayed
        is_overdue = self.n_calls % _PATIENCE == 0 and self.is_ready.any()
        if is_overdue or (self.is_ready | self.is_finished).all():
            self._judge()

    def certify(self) -> Proof:
        """The run goes on as if it had not been asked."""
        if self.proof is None or not self.is_proven.all():
            return self._prove(copy.copy(self.work), ~self.is_proven)
        return self.proof

    @property
    def _step(self) -> float:
        return self.majorant.step if self.majorant else 1.0

    @property
    def _has_overstayed(self) -> Array:
        return self.levels.is_landing & (self.n_rounds - self.landed_at >= _LONGEST_LANDING)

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
            if self.n_calls % _REFRESH_PERIOD == _REFRESH_PERIOD - 1:
                work.refresh()
            affordable = _LONGEST_ROUND // (CYCLE * work.frame.update_cost * len(work.entries) + 1)
            cycles = np.minimum(
                np.where(is_stage, 1, self.n_rounds + 1), min(_MOST_CYCLES, affordable)
            )
            most = moving * (CYCLE * cycles + 1)  # The last pass is a full one.
            gains = work.descend(self._level(self.levels.now), self.standing.enough(), most)
        work.restart(is_stage)  # Momentum towards another λ's solution would mislead.
        return self._pooled(gains)

    def _take_stock(self, moved: Array) -> None:
        work, levels, standing = self.work, self.levels, self.standing
        norms, ridge, standing.n_nonzero = work.sizes()
        misfits = self.majorant.values() if self.majorant else work.misfits()
        penalty = ridge + (norms if self.radius is None else 0)
        loss = own_loss = misfits * (not self.model.constrained)
        # An offset that the filters cannot fit must not loosen the rule.
        if not (self.majorant or self.model.constrained or levels.is_stage.all()):
            own_loss = np.maximum(loss - work.offset_misfits(), 0)
        squares = 2 * self._step * self._pooled(own_loss + levels.scale * penalty + self.negligible)
        np.copyto(self.objective, loss + penalty, where=moved)
        np.copyto(standing.squares, squares, where=moved)
        levels.advance(moved, misfits, norms, _LEVEL_ERROR * np.sqrt(ratios(work.moves, squares)))
        self.is_dense = levels.nears_exact_fit or (
            self.radius is None and ridge.sum() > norms.sum()
        )

    def _renew(self, wanted: Array, solved: Array, is_rough: Array) -> tuple[Array, Array]:
        """After passes at the levels `solved`. Returns the best scores, and the misses.

        A rough scan takes every other position, and only the best coefficient there.
        """
        levels, step, capped = self.levels, self._step, self.is_capped
        thresholds = np.where(wanted, WATCHED * step * levels.now, PASSED_OVER)
        request = Request(
            thresholds,
            shares=np.where(is_rough, _STAGE_SHARE, SHARE * capped),
            reach=_REACH * step * solved + (0 if capped else np.inf),
            slack=np.where(is_rough, _STAGE_SLACK, _SLACK) * thresholds,
            colours=np.where(is_rough, self.n_rounds % 2, -1),
        )
        scan, missed = self.work.renew(
            self.work.q, request, self._level(levels.aim), keep=not self.n_calls
        )
        return scan.tops / step, self._reviewed(missed)

    def _reviewed(self, missed: Array) -> Array:
        return self.majorant.review(missed, self.standing.squares) if self.majorant else missed

    def _judge(self) -> None:
        """Prove the signals that are ready. Those that pass finish, or leave their landing."""
        ready, standing, rule, is_landing = (
            self.is_ready,
            self.standing,
            self.rule,
            self.levels.is_landing,
        )
        proof = self._prove(self.work, ready)
        np.copyto(standing.missed, self._reviewed(proof.missed), where=ready)
        objective, bound = self._pooled(proof.objective), self._pooled(proof.bound)
        gaps = ratios(np.abs(objective - bound), np.abs(objective) + self.negligible)
        excesses = ratios(proof.violation, min(main_tolerance(rule), CREEPING_MISS))
        if rule.gap_tol is not None:
            excesses = np.fmax(excesses, ratios(gaps, rule.gap_tol))
        if is_landing.any():
            unproven = ratios(proof.promise - proof.bound, np.abs(proof.promise))
            excesses = np.where(is_landing, unproven / _LANDING_GAP, excesses)
            self.prover.remember(proof, ready & is_landing)
        failed = ready & (excesses > 1) & ~self._has_overstayed
        standing.wait(failed, excesses)
        is_within = rule.tol is None or standing.shortfalls(rule.tol) <= 1
        self.is_finished |= self._pooled(ready & ~failed & ~is_landing & is_within) == 1
        self._leave_landings(ready & ~failed & is_landing)
        self.is_ready = np.zeros_like(ready)

    def _leave_landings(self, leaving: Array) -> None:
        if leaving.any():
            levels, solved = self.levels, self.levels.now
            levels.lower(leaving)
            self.landed_at[leaving] = self.n_rounds[leaving]
            self.standing.proves_below[leaving & levels.is_landing] = TOL
            last = leaving & ~levels.is_landing
            self.standing.proves_below[last], self.standing.owed[last] = (
                self.standing.tol,
                _USUAL_ROUNDS,
            )
            self.work.restart(leaving)
            np.copyto(self.standing.missed, self._renew(leaving, solved, leaving)[1], where=leaving)

    def _prove(self, work: WorkingSet, wanted: Array) -> Proof:
        found = self.prover(work, self._level(self.levels.aim), wanted, self.rule.gap_tol)
        self.proof = found if self.proof is None else found.where(wanted, self.proof)
        self.is_proven |= wanted
        return self.proof

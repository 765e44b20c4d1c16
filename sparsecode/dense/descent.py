"""Coordinate descent on a working set, for a dense or a sparse matrix.

A round chooses the blocks of atoms that are in use or nearly so, sweeps over them, and then takes
one product with the whole matrix, which gives the gap and ranks the blocks for the next round.

Every form is solved as the penalised one, with the regulariser times a `level`. That starts where
the codes are zero and falls in steps, so that the support grows no larger than it must. It ends at
1, or where a bound is met.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsecode.core.stepper import NO_ADMM, Report, Start
from sparsecode.core.stopping import exact_gap
from sparsecode.dense import _descent_kernels as kernels
from sparsecode.dense import costs
from sparsecode.dense._descent_kernels import Penalty
from sparsecode.dense.columns import ColumnStore
from sparsecode.dense.descent_set import DescentSet
from sparsecode.dense.rounds import AT_ONCE, SignalRounds
from sparsecode.functions.term import Blocks
from sparsecode.model.bound_search import BoundSearch
from sparsecode.model.certificate import Scores, score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, norm, plain, ratio, ratios

_LEAST_GROWTH = 150  # Atoms in a round. Fewer would not repay its pass over the whole matrix.
_NEAR = 0.95  # The share of its threshold from which a block is worth bringing in.
_FALL = 6  # The factor by which a round's level may lie below the most urgent unused block's.
# By how much a round shrinks the moves while the level falls. With 0.1 the errors outlast a level,
# and bring in atoms that must leave again.
_ROUGH = 0.03
_SWEEPS_PER_DIGIT = 3  # On atoms that are not alike.
_MARGIN = 0.3  # A round that may be the last aims for this share of the wanted gap.
_LOWEST = 1e-12  # Of the first level. A bound that is still missed there cannot be met.
_SEARCH_STEPS = 8  # For a bound, on one working set.


def obstacle(model: Model) -> str | None:
    """What, if anything, keeps this method from the model."""
    blocks, squares = model.regulariser.blocks, model.loss.squares
    if not blocks:
        return "a regulariser other than the ℓ1 norm, joint or GroupL2"
    if not squares:
        return "a loss other than a sum of squares"
    if model.constrained and (blocks.joint or blocks.radius is not None):
        return "sigma together with joint, or with a bound on the ℓ1 norm"
    if blocks.l2 and blocks.radius is not None:
        return "l2 together with radius"
    uneven = squares.weights is not None and (squares.weights != squares.weights[0]).any()
    return "joint, if observed differs between the signals" if blocks.joint and uneven else None


def _penalty(blocks: Blocks, shape: tuple[int, ...]) -> tuple[Penalty, Array | slice]:
    """The regulariser as the kernels want it, and the order of the atoms that they assume."""
    order: Array | slice = slice(None)
    starts = np.arange(shape[1] + 1)
    if blocks.block_of is not None:
        order = np.argsort(blocks.block_of, kind="stable")
        starts = np.append(0, np.bincount(blocks.block_of).cumsum())
    thresholds, cuts = np.empty(shape[::-1]), np.empty(len(starts) - 1)
    thresholds[:], cuts[:] = blocks.l1.lam * blocks.l1.rows.T[order], blocks.cuts
    return Penalty(starts, cuts, thresholds, float(blocks.l2), blocks.l1.nonneg), order


class Descent:
    """One signal's run, or that of signals which `joint` couples. Residuals are scaled by √W."""

    def __init__(self, model: Model, x: Array) -> None:
        weights = model.squares.weights
        self.root = None if weights is None else np.sqrt(double(weights[0]))
        self.signal = plain(self._weighted(double(model.signal)))
        self.store, self.is_slow = ColumnStore(model.operator, self.root), False
        self.move_to(model)
        self.atoms = np.arange(model.code_shape[1])[self.order]
        self.x = np.array(x.T[self.order], self.signal.dtype, order="C")
        self.curvatures = np.zeros(len(self.penalty.cuts))
        used, self.residual = np.flatnonzero(self.x.any(1)), self.signal.copy()
        kernels.subtract(self.store[self.atoms[used]], self.x[used], self.residual)
        self._correlate(self.residual)

    def move_to(self, model: Model) -> None:
        """Go on with the same model under another λ."""
        blocks, sigma = model.regulariser.blocks, model.loss.sigma
        assert blocks is not None
        self.model, self.level, self.cost = model, np.inf, 0.0
        self.error = self.least_error = 1.0
        self.penalty, self.order = _penalty(blocks, model.code_shape)
        bound = blocks.radius if sigma is None else sigma
        self.is_equality = sigma is not None and not sigma[0]
        self.search = None if bound is None else BoundSearch(float(bound[0]), sigma is not None)

    def _weighted(self, rows: Array) -> Array:
        return rows if self.root is None else self.root * rows

    def _correlate(self, dual: Array) -> None:
        """The dual point is the residual, but for what an equality adds to the signal."""
        self.dual, self.c = dual, self.model.operator.adjoint(self._weighted(dual))

    def advance(self, target: float) -> tuple[Array, Scores, bool]:
        """One round. Returns the codes, their scores, and whether it has got anywhere."""
        before, c = self.level, plain(self.c.T[self.order])
        is_known = self.search is not None and before < np.inf
        used, urgency = kernels.survey(self.penalty, before if is_known else 1.0, self.x, c)
        lowest = self._lowest_level(float(urgency.max(where=urgency < np.inf, initial=0)))
        level, shift = self._aim(lowest)
        blocks, violators = self._choose(used, urgency, level)
        members, work = self._working_set(blocks, self.signal + shift)
        work.c = None if self.is_equality else c[members]
        # Solving further than the violators outside the set allow is wasted, unless it comes cheap.
        cheap = 0.1 ** ratio(costs.one_round(self.model), _SWEEPS_PER_DIGIT * work.sweep_cost)
        wanted = max(
            min(_ROUGH * violators, cheap), min(ratio(_MARGIN * target, self.error), _ROUGH)
        )
        if self.search is None:
            work.descend(level, wanted if level == 1 else _ROUGH, not self.is_slow)
        elif self.is_equality:
            self._meet_equality(
                work, level, wanted if level == before else max(min(cheap, _ROUGH), wanted)
            )
        else:
            level = self._meet_bound(work, level, lowest, wanted)
        self.x[members], self.curvatures[blocks], self.level = work.x, work.curvatures, level
        self.residual = work.residual - (work.target - self.signal)
        self._correlate(work.residual)

        self.cost, self.sweep_cost = self.cost + work.cost, work.sweep_cost
        self.is_slow, self.support = work.is_slow, int(np.count_nonzero(work.x.any(1)))
        self.is_growing = violators > _ROUGH
        self.has_settled = level == 1 or level > (1 - _ROUGH) * before
        x, scores = self._scored(*self._without_dust(target))
        is_better, self.least_error = (
            self.error < self.least_error,
            min(self.error, self.least_error),
        )
        has_moved = abs(level - before) > 1e-9 * level
        return x, scores, is_better or has_moved or self.is_slow or self.is_growing

    def _lowest_level(self, worst: float) -> float:
        """The further below the `worst` of the unused blocks, the more of them would enter."""
        if self.search is None:
            return max(min(worst / _FALL, self.level), 1.0)
        if self.level == np.inf:
            self.least_level = _LOWEST * (worst or 1.0)
            return (worst or 1.0) / _FALL
        return max(min(worst / _FALL, self.level), self.least_level)

    def _aim(self, lowest: float) -> tuple[float, Array | float]:
        """The next level, and what to add to the signal.

        An equality needs λ → 0, where θ = r / λ is lost in rounding. The method of multipliers
        gets there from any λ at which the support is right, by adding λθ to the signal.
        """
        if self.search is None or self.level == np.inf:
            return lowest, 0.0
        if not self.is_equality:
            return max(self.wanted_level, lowest), 0.0
        level = lowest if norm(self.residual) > _ROUGH * norm(self.dual) else self.level
        return level, level / self.level * self.dual

    def _choose(self, used: Array, urgency: Array, level: float) -> tuple[Array, float]:
        """The blocks in use and those closest to it; and the violators, as a share of the first."""
        (near,), count = (urgency > _NEAR * level).nonzero(), int(np.count_nonzero(used))
        violators = int(np.count_nonzero(urgency[near] > level))
        most = max(-(-_LEAST_GROWTH * len(used) // self.x.size), count)
        used[near if len(near) <= most else near[np.argpartition(-urgency[near], most)[:most]]] = (
            True
        )
        return used.nonzero()[0], violators / max(count, violators, 1)

    def _working_set(self, blocks: Array, target: Array) -> tuple[Array, DescentSet]:
        starts, cuts, thresholds, l2, nonneg = self.penalty
        members, starts = kernels.restrict(starts, blocks)
        penalty = Penalty(starts, cuts[blocks], thresholds[members], l2, nonneg)
        columns, curvatures = self.store[self.atoms[members]], self.curvatures[blocks]
        return members, DescentSet(columns, penalty, curvatures, self.x[members], target)

    def _meet_equality(self, work: DescentSet, level: float, reduction: float) -> None:
        """A step of the method of multipliers; and a second, if that costs less than a round."""
        work.descend(level, reduction, not self.is_slow)
        if work.cost < costs.one_round(self.model):
            work.aim_at(self.signal + work.residual)
            work.descend(level, reduction, not self.is_slow)

    def _without_dust(self, target: float) -> tuple[Array, Array]:
        """The codes and their residual. An equality's last spare codes only tend to zero."""
        if not self.is_equality:
            return self.x, self.residual
        lengths = np.sqrt(self.curvatures).repeat(np.diff(self.penalty.starts))
        sizes, share = (
            np.abs(self.x[:, 0]) * lengths,
            min(target, exact_gap(self.model.signal.dtype)),
        )
        dust = np.flatnonzero((sizes > 0) & (sizes < share * norm(self.signal)))
        x, residual = self.x.copy(), self.residual.copy()
        kernels.subtract(self.store[self.atoms[dust]], -x[dust], residual)
        x[dust] = 0
        return x, residual

    def _meet_bound(self, work: DescentSet, level: float, lowest: float, wanted: float) -> float:
        """Look for the level at which the working set meets the bound, down to `lowest`."""
        assert self.search is not None
        error, enough = self.error, wanted * self.error
        for _ in range(_SEARCH_STEPS):
            reduction = min(max(_ROUGH * error, ratio(enough, error)), _ROUGH)
            work.descend(level, reduction, not self.is_slow)
            size = norm(work.residual) if self.search.on_residual else work.l1_norm()
            self.wanted_level = self.search.next_lam(level, size, reduction * error)
            reached, level = level, self.wanted_level
            error = max(abs(level / reached - 1), reduction * error)
            if level < lowest or error <= enough or work.is_slow:
                break
        return reached

    def _scored(self, codes: Array, weighted_residual: Array) -> tuple[Array, Scores]:
        x = np.empty(self.model.code_shape, self.model.signal.dtype)
        x[:, self.order] = codes.T
        theta, c, residual = self._weighted(self.dual), self.c, None
        if x.dtype == self.x.dtype:
            residual = (
                weighted_residual if self.root is None else ratios(weighted_residual, self.root)
            )
        if self.model.constrained:
            theta, c = theta / self.level, c / self.level
        scores = score(self.model, x, theta, residual, c)
        if len(x) > 1:  # Only the total of coupled signals has a gap that closes.
            objective, bound = (np.full(len(x), each.mean()) for each in scores[1:3])
            scores = scores._replace(objective=objective, bound=bound)
        gap = ratio(abs(scores.objective[0] - scores.bound[0]), scores.objective[0])
        self.error = min(max(gap, scores.violation[0]), 1.0)
        return x, scores

    def likely_support(self) -> int:
        return self.support * 3 // 2 if self.is_growing else self.support


def _still_to_do(error: float, target: float) -> float:
    """The digits that are missing, as a share of those gained; but at most 1."""
    if error <= target:
        return 0.0
    return math.log(target / error) / math.log(error) if error**2 < target else 1.0


class DescentRounds(SignalRounds[Descent]):
    patience = 5  # The gap does not fall in every round.

    def __init__(
        self,
        model: Model,
        start: Start | None,
        allowance: Callable[[int], float] = lambda support: np.inf,
        runs: dict[int, Descent] | None = None,
    ) -> None:
        """It is losing once its sweeps cost more than the `allowance` for their support."""
        assert model.regulariser.blocks is not None
        self.blocks, self.allowance = model.regulariser.blocks, allowance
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
        is_in_order = np.array_equal(run.atoms, np.arange(len(run.atoms))[run.order])
        return is_in_order and np.array_equal(
            run.x.T.astype(self.x.dtype), self.x[which][:, run.order]
        )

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
        self.record(which, *self.runs[signal].advance(self.target))

    def has_lost(self, run: Descent) -> bool:
        """Once its level has settled, a run stands for the signals that are yet to begin."""
        model, support, cost = self.model, run.likely_support(), run.cost
        self.support = max(support, self.support)
        if run.error > self.target and model.regulariser.shrinkage and not self.blocks.l2:
            rank = model.operator.n_samples * run.x.itemsize // 8
            # An equality needs two solves, and has no λ to keep a growing support from filling up.
            solves, size = (2, support) if run.is_equality else (1, run.support)
            cost += solves * run.sweep_cost * costs.sweeps_ahead(size, rank)
        signals = len(self.open)
        begun = signals if signals <= AT_ONCE else 1
        waiting = (signals - begun) * run.has_settled * (cost + costs.rounds(model) / len(self.x))
        return waiting + begun * cost * _still_to_do(run.error, self.target) > self.allowance(
            support
        )

    def is_slow(self) -> bool:
        """Whether the sweeps of every open run were cut short."""
        open_runs = [run for run in self.runs.values() if run.error > self.target]
        return bool(open_runs) and all(run.is_slow for run in open_runs)

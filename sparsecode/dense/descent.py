"""Coordinate descent on a working set, for a dense or a sparse matrix.

A round chooses the blocks of atoms that are in use or nearly so, sweeps over them, and then takes
one product with the whole matrix, which gives the gap and ranks the blocks for the next round.

Every form is solved as the penalised one, with the regulariser times a `level`. That starts where
the codes are zero and falls in steps, so that the support grows no larger than it must. It ends at
1, or where a bound is met.
"""

import numpy as np

from sparsecode.core.stopping import exact_gap
from sparsecode.dense import _descent_kernels as kernels
from sparsecode.dense import costs
from sparsecode.dense._descent_kernels import Penalty
from sparsecode.dense.columns import ColumnStore
from sparsecode.dense.descent_set import DescentSet
from sparsecode.functions.term import Blocks
from sparsecode.model.bound_search import BoundSearch
from sparsecode.model.certificate import Scores, score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, norm, plain, ratio, ratios

_LEAST_GROWTH = 250  # Atoms in a round. Fewer would not repay its pass over the whole matrix.
_NEAR = 0.95  # The share of its threshold from which a block is worth bringing in.
_FALL = 6  # The factor by which a round's level may lie below the most urgent unused block's.
# By how much a round shrinks the moves while the level falls. With 0.1 the errors outlast a level,
# and bring in atoms that must leave again.
_ROUGH = 0.03
_SWEEPS_PER_DIGIT = 3  # On atoms that are not alike.
_MOST_DIGITS = 30  # Far more than any gap needs.
_MARGIN = 0.3  # A round that may be the last aims for this share of the wanted gap.
_SPARE = 1e-4  # And for this share of that, if the sweeps cost less than the rest of the round.
_LOWEST = 1e-12  # Of the first level. A bound that is still missed there cannot be met.
# If a round leaves the first share of an equality's miss, the next is to move θ by the second.
_STAGNANT, _STRIDE = 0.5, 0.1
_EXACT = 1e-13  # Of the signal: a miss that is only rounding.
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
        # The residual of an exact fit would say nothing about the level.
        self._correlate(self.signal if self.is_equality else self.residual)

    def move_to(self, model: Model) -> None:
        """Go on with the same model under another λ."""
        blocks, sigma = model.regulariser.blocks, model.loss.sigma
        assert blocks is not None
        self.model, self.level, self.cost = model, np.inf, 0.0
        self.error = self.least_error = 1.0
        self.widest, self.miss = 0, np.inf
        self.penalty, self.order = _penalty(blocks, model.code_shape)
        bound = blocks.radius if sigma is None else sigma
        self.is_equality = sigma is not None and not sigma[0]
        self.search = None if bound is None else BoundSearch(float(bound[0]), sigma is not None)

    def _weighted(self, rows: Array) -> Array:
        return rows if self.root is None else self.root * rows

    def _correlate(self, dual: Array) -> None:
        """The dual point is the residual, but for what an equality adds to the signal."""
        self.dual, self.c = dual, self.model.operator.adjoint(self._weighted(dual))

    def advance(self, target: float, allowance: float) -> tuple[Array, Scores, bool]:
        """One round, which is cut short at about the cost of the `allowance`.

        Returns the codes, their scores, and whether it has got anywhere.
        """
        before, c = self.level, plain(self.c.T[self.order])
        is_known = self.search is not None and before < np.inf
        used, urgency = kernels.survey(self.penalty, before if is_known else 1.0, self.x, c)
        lowest = self._lowest_level(float(urgency.max(where=urgency < np.inf, initial=0)))
        level, shift = self._aim(lowest)
        blocks, violators = self._choose(used, urgency, level)
        members, work = self._working_set(blocks, self.signal + shift)
        work.c, work.allowance = None if self.is_equality else c[members], allowance
        level = self._solve(work, level, lowest, violators, target)
        self.x[members], self.curvatures[blocks], self.level = work.x, work.curvatures, level
        self.residual = work.residual - (work.target - self.signal)
        self._correlate(work.residual)

        self.cost, self.sweep_cost = self.cost + work.cost, work.sweep_cost
        self.round_cost = work.cost
        self.is_slow, self.support = work.is_slow, int(np.count_nonzero(work.x.any(1)))
        self.is_growing = violators > _ROUGH
        self.has_settled = level == 1 or level > (1 - _ROUGH) * before
        # The largest support that a rival would meet. On the way to an exact fit, it shrinks again.
        likely = self.support if self.has_settled else self.support * 3 // 2
        self.widest = max(likely, self.widest if self.is_equality else 0)
        x, scores = self._scored(*self._without_dust(target))
        is_better = self.error < self.least_error
        self.least_error = min(self.error, self.least_error)
        has_moved = abs(level - before) > 1e-9 * level
        return x, scores, is_better or has_moved or self.is_slow or self.is_growing

    def _solve(
        self, work: DescentSet, level: float, lowest: float, violators: float, target: float
    ) -> float:
        """Solve on the set, no more closely than is useful. Returns the level that it ends at."""
        # Digits that cost as much as a round; and fewer, the less likely it is to be the last.
        digits = ratio(costs.one_round(self.model), _SWEEPS_PER_DIGIT * work.sweep_cost)
        cheap = 0.1 ** (min(digits, _MOST_DIGITS) * (1 - violators) ** 2)
        useful = min(_ROUGH * violators, cheap)  # The violators outside will undo any more.
        needed = ratio(_MARGIN * target, self.error)
        wanted = max(useful, min(needed, max(cheap, _SPARE * needed), _ROUGH))
        if self.search is None:
            work.descend(level, wanted if level == 1 else _ROUGH, not self.is_slow)
        elif self.is_equality:
            rough = max(min(cheap, _ROUGH), wanted)
            self._meet_equality(work, level, wanted if level == self.level else rough)
        else:
            return self._meet_bound(work, level, lowest, wanted)
        return level

    def _lowest_level(self, worst: float) -> float:
        """The further below the `worst` of the unused blocks, the more of them would enter."""
        if self.search is None:
            return max(min(worst / _FALL, self.level), 1.0)
        if self.level == np.inf:
            self.first_level = worst or 1.0
            self.least_level = _LOWEST * self.first_level
            is_near = self.x.any() and not self.is_equality  # A warm start shows its own level.
            return self.first_level / (1 if is_near else _FALL)
        return max(min(worst / _FALL, self.level), self.least_level)

    def _aim(self, lowest: float) -> tuple[float, Array | float]:
        """The next level, and what to add to the signal.

        An equality needs λ → 0, where θ = r / λ is lost in rounding. The method of multipliers
        gets there from any λ at which the support is right, by adding λθ to the signal. While a
        small code is missing, θ moves towards it in equal steps, which a lower λ lengthens.
        """
        if self.search is None or self.level == np.inf:
            return lowest, 0.0
        if not self.is_equality:
            return max(self.wanted_level, lowest), 0.0
        if self.is_slow:  # Steps from unfinished solves would diverge.
            return self.level, self.dual - self.residual
        before, self.miss = self.miss, norm(self.residual)
        share = ratio(self.miss, norm(self.dual))  # By which θ has moved.
        level = lowest if share > _ROUGH else self.level
        if self.miss < _EXACT * norm(self.signal):  # What is left of the gap is θ's rounding.
            level = self.least_level = min(_FALL**2 * self.level, self.first_level)
        elif share <= _ROUGH and self.miss > _STAGNANT * before:
            level = max(level * max(share / _STRIDE, _FALL**-2), self.least_level)
        return level, level / self.level * self.dual

    def _choose(self, used: Array, urgency: Array, level: float) -> tuple[Array, float]:
        """The blocks in use and those closest to it; and the violators, as a share of the first."""
        (near,), count = (urgency > _NEAR * level).nonzero(), int(np.count_nonzero(used))
        violators = int(np.count_nonzero(urgency[near] > level))
        most = max(-(-_LEAST_GROWTH * len(used) // self.x.size), count)
        if len(near) > most:
            near = near[np.argpartition(-urgency[near], most)[:most]]
        used[near] = True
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
        if work.cost < costs.one_round(self.model) and not work.is_slow:
            work.aim_at(self.signal + work.residual)
            work.descend(level, reduction, not self.is_slow)

    def _without_dust(self, target: float) -> tuple[Array, Array]:
        """The codes and their residual. An equality's last spare codes only tend to zero."""
        if not self.is_equality:
            return self.x, self.residual
        lengths = np.sqrt(self.curvatures).repeat(np.diff(self.penalty.starts))
        sizes = np.abs(self.x[:, 0]) * lengths
        share = min(target, exact_gap(self.model.signal.dtype))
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

    def _scored(self, codes: Array, misfit: Array) -> tuple[Array, Scores]:
        x = np.empty(self.model.code_shape, self.model.signal.dtype)
        x[:, self.order] = codes.T
        theta, c, residual = self._weighted(self.dual), self.c, None
        if x.dtype == self.x.dtype:
            residual = misfit if self.root is None else ratios(misfit, self.root)
        if self.model.constrained:
            theta, c = theta / self.level, c / self.level
        scores = score(self.model, x, theta, residual, c)
        if len(x) > 1:  # Only the total of coupled signals has a gap that closes.
            objective, bound = (np.full(len(x), each.mean()) for each in scores[1:3])
            scores = scores._replace(objective=objective, bound=bound)
        gap = ratio(abs(scores.objective[0] - scores.bound[0]), scores.objective[0])
        self.error = min(max(gap, scores.violation[0]), 1.0)
        return x, scores

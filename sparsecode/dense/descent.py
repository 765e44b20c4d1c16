"""Coordinate descent on a working set, for a dense or a sparse matrix.

A round chooses the blocks of atoms that are in use or nearly so, sweeps over them, and then takes
one product with the whole matrix, which gives the gap and ranks the blocks for the next round.

Every form is solved as the penalised one, with the regulariser times a `level`. That starts where
the codes are zero and falls in steps, so that the support grows no larger than it must. It ends at
1, or where a bound is met.
"""

from collections.abc import Callable

import numpy as np

from sparsecode.core.stepper import Start
from sparsecode.dense import _descent_kernels as kernels
from sparsecode.dense import costs
from sparsecode.dense._descent_kernels import Columns, Penalty
from sparsecode.dense.columns import ColumnStore
from sparsecode.dense.rounds import AT_ONCE, SignalRounds
from sparsecode.functions.term import Blocks
from sparsecode.model.bound_search import LONGEST_STEP, BoundSearch
from sparsecode.model.certificate import Scores, score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, norm, plain, ratio, ratios

_LEAST_GROWTH = 150  # Atoms in a round. Fewer would not repay its pass over the whole matrix.
_NEAR = 0.95  # The share of its threshold from which a block is worth bringing in.
_ROUGH = 0.03  # By how much a round shrinks the moves, while the set is still far from right.
_MARGIN = 0.3  # A round that may be the last aims for this share of the wanted gap.
_MEMORY = 20  # Sweeps that an extrapolation mixes. With 5, a large support needs twice as many.
_LEAST_MEMORY = 4
_MOST_SWEEPS, _LONGEST_CALL = 300, 2e8  # In one call; and its nanoseconds, for Ctrl-C.
_LOWEST = 1e-12  # Of the first level. A bound that is still missed there cannot be met.
_SEARCH_STEPS = 8  # In one round.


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
        weights, (n_atoms,) = model.squares.weights, model.operator.code_shape
        self.root = None if weights is None else np.sqrt(double(weights[0]))
        self.signal = plain(self._weighted(double(model.signal)))
        self.store = ColumnStore(model.operator, self.root)
        self.move_to(model)
        self.atoms, self.sizes = np.arange(n_atoms)[self.order], np.diff(self.penalty.starts)
        self.x = np.array(x.T[self.order], self.signal.dtype, order="C")
        self.curvatures = np.zeros(len(self.sizes))
        used = np.flatnonzero(self.x.any(1))
        self._correlate(self._residual(self.store[self.atoms[used]], self.x[used]))

    def move_to(self, model: Model) -> None:
        """Go on with the same model under another λ."""
        blocks, sigma = model.regulariser.blocks, model.loss.sigma
        assert blocks is not None
        self.model, self.level, self.error, self.cost = model, np.inf, 1.0, 0.0
        self.least_error = 1.0
        self.penalty, self.order = _penalty(blocks, model.code_shape)
        starts, cuts, thresholds, *_ = self.penalty
        self.scales = cuts + np.maximum.reduceat(thresholds.max(1), starts[:-1])
        bound = blocks.radius if sigma is None else sigma
        self.is_equality = sigma is not None and not sigma[0]
        self.search = None if bound is None else BoundSearch(float(bound[0]), sigma is not None)

    def _weighted(self, rows: Array) -> Array:
        return rows if self.root is None else self.root * rows

    def _residual(self, columns: Columns, x: Array) -> Array:
        residual = self.signal.copy()
        kernels.subtract(columns, x, residual)
        return residual

    def _correlate(self, residual: Array, shift: Array | float = 0.0) -> None:
        self.residual, self.shifted = residual, residual + shift
        self.c = self.model.operator.adjoint(self._weighted(self.shifted))

    def _urgency(self, level: float) -> Array:
        """About the level from which each block would stay at zero; exactly, near this one."""
        excess = np.empty(len(self.sizes))
        kernels.find_excess(self.penalty, level, plain(self.c.T[self.order]), excess)
        return level + ratios(excess, self.scales)

    def _lowest_level(self, outside: Array) -> float:
        """The further below the most urgent of the unused blocks, the more of them would enter."""
        worst = float(outside.max(where=self.scales > 0, initial=0))
        if self.search is None:
            return max(min(worst / LONGEST_STEP, self.level), 1.0)
        if self.level == np.inf:
            self.least_level = _LOWEST * (worst or 1.0)
            return (worst or 1.0) / LONGEST_STEP
        return max(min(worst, LONGEST_STEP * self.level) / LONGEST_STEP, self.least_level)

    def _choose(self, used: Array, outside: Array, level: float) -> tuple[Array, float]:
        """The blocks in use and those closest to it; and the share of violators among them."""
        near, chosen = np.flatnonzero(outside > _NEAR * level), used.copy()
        count, violators = np.count_nonzero(used), np.count_nonzero(outside[near] > level)
        most = max(-(-_LEAST_GROWTH * len(self.sizes) // self.x.size), count)
        chosen[
            near if len(near) <= most else near[np.argpartition(-outside[near], most)[:most]]
        ] = True
        return chosen, violators / max(count, violators, 1)

    def advance(self, target: float) -> tuple[Array, Scores, bool]:
        """One round. Returns the codes, their scores, and whether it has got anywhere."""
        before, used = self.level, np.logical_or.reduceat(self.x.any(1), self.penalty.starts[:-1])
        outside = self._urgency(1.0 if self.search is None or before == np.inf else before)
        outside[used] = 0
        lowest = self._lowest_level(outside)
        level, shift = self._aim(lowest)
        chosen, violators = self._choose(used, outside, level)
        wanted = max(_ROUGH * violators, min(ratio(_MARGIN * target, self.error), _ROUGH))
        work = _WorkingSet(self, chosen, plain(self.residual + shift))
        if self.search and not self.is_equality:
            self.level = self._search(work, level, lowest, wanted)
        else:
            self.level, is_last = level, level == (before if self.search else 1)
            work.descend(level, wanted if is_last else _ROUGH)
        self.x[work.members], self.curvatures[chosen] = work.x, work.curvatures
        self._correlate(self._residual(work.columns, work.x), shift)
        self.cost, self.sweep_cost = self.cost + work.cost, work.sweep_cost
        self.is_slow, self.support = work.is_unfinished, int(np.count_nonzero(work.x.any(1)))
        self.is_growing = violators > _ROUGH
        self.has_settled = self.level == 1 or self.level > before * (1 - _ROUGH)
        x, scores = self._scored()
        objective, bound = scores.objective.sum(), scores.bound.sum()
        self.error = min(max(ratio(abs(objective - bound), objective), scores.violation.max()), 1.0)
        moved = self.error < self.least_error or abs(self.level - before) > 1e-9 * self.level
        self.least_error = min(self.error, self.least_error)
        return x, scores, moved or work.is_unfinished or self.is_growing

    def likely_support(self) -> int:
        return self.support * 3 // 2 if self.is_growing else self.support

    def _aim(self, lowest: float) -> tuple[float, Array | float]:
        """The next level, and what to add to the signal.

        An equality needs λ → 0, where θ = r / λ is lost in rounding. The method of multipliers
        gets there from any λ at which the support is right, by adding λθ to the signal.
        """
        if self.search is None or self.level == np.inf:
            return lowest, 0.0
        if not self.is_equality:
            return max(self.wanted_level, lowest), 0.0
        level = lowest if norm(self.residual) > _ROUGH * norm(self.shifted) else self.level
        return level, level / self.level * self.shifted

    def _search(self, work: "_WorkingSet", level: float, lowest: float, wanted: float) -> float:
        """Look for the level at which the working set meets the bound, down to `lowest`."""
        assert self.search is not None
        error = self.error
        for _ in range(_SEARCH_STEPS):
            reduction = min(max(_ROUGH * error, wanted * self.error / error), _ROUGH)
            work.descend(level, reduction)
            size = norm(work.r) if self.search.on_residual else work.l1_norm()
            self.wanted_level = self.search.next_lam(level, size, reduction * error)
            reached, level = level, self.wanted_level
            error = max(abs(level / reached - 1), reduction * error)
            if level < lowest or error <= wanted * self.error:
                break
        return reached

    def _scored(self) -> tuple[Array, Scores]:
        x = np.empty(self.model.code_shape, self.model.signal.dtype)
        x[:, self.order] = self.x.T
        theta, residual = self._weighted(self.shifted), None
        if x.dtype == self.x.dtype:
            residual = self.residual if self.root is None else ratios(self.residual, self.root)
        scale = 1 / self.level if self.model.constrained else 1.0
        scores = score(self.model, x, scale * theta, residual, scale * self.c)
        # Only the total of coupled signals has a gap that closes.
        objective, bound = (np.full(len(x), each.mean()) for each in scores[1:3])
        return x, scores._replace(objective=objective, bound=bound)


class _WorkingSet:
    """The chosen blocks of a run, with their codes and the residual."""

    def __init__(self, run: Descent, chosen: Array, r: Array) -> None:
        self.members = np.flatnonzero(chosen.repeat(run.sizes))
        self.columns, self.x, self.r = run.store[run.atoms[self.members]], run.x[self.members], r
        self.penalty = run.penalty._replace(
            starts=np.append(0, run.sizes[chosen].cumsum()),
            cuts=run.penalty.cuts[chosen],
            thresholds=run.penalty.thresholds[self.members],
        )
        self.curvatures, zeros = run.curvatures[chosen], np.zeros_like(r[:1])
        kernels.find_curvatures(self.columns, self.penalty.starts, zeros, self.curvatures)
        self.entries, is_sparse = int(self.columns.count.sum()), len(self.columns.rows) > 0
        self.sweep_cost = (
            len(r) * r.itemsize / 8 * costs.sweep(len(self.x), self.entries, is_sparse)
        )
        self.cost, self.is_unfinished = 0.0, False

    def descend(self, level: float, reduction: float) -> None:
        starts, cuts, thresholds, l2, nonneg = self.penalty
        penalty = Penalty(starts, level * cuts, level * thresholds, level * l2, nonneg)
        each = self.sweep_cost
        most = int(min(max(ratio(_LONGEST_CALL, each), _MEMORY), _MOST_SWEEPS))
        # Mixing whole residuals must not cost more than a sweep does.
        memory = min(max(self.entries // self.r.shape[1], _LEAST_MEMORY), _MEMORY)
        arrays = self.curvatures, self.x, self.r
        sweeps = kernels.descend(self.columns, penalty, *arrays, reduction, most, memory)
        self.cost, self.is_unfinished = self.cost + sweeps * each, sweeps == most

    def l1_norm(self) -> float:
        return float(np.sum(self.penalty.thresholds * np.abs(self.x)))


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
        return np.array_equal(run.x.T.astype(self.x.dtype), self.x[which][:, run.order])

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
            cost += run.sweep_cost * costs.sweeps_ahead(run.support, rank)
        signals = len(self.open)
        begun = signals if signals <= AT_ONCE else 1
        waiting = (signals - begun) * run.has_settled * (cost + costs.rounds(model) / len(self.x))
        return waiting + (run.error > self.target) * begun * cost > self.allowance(support)

    def is_slow(self) -> bool:
        """Whether the sweeps of every open run were cut short."""
        open_runs = [run for run in self.runs.values() if run.error > self.target]
        return bool(open_runs) and all(run.is_slow for run in open_runs)

"""Coordinate descent for the group lasso: one group at a time, on a working set of groups."""

import numpy as np

from sparsecode.core.stepper import Start
from sparsecode.dense.active_set import Rounds, sample_weights
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.functions.shrinkage import soft
from sparsecode.model.certificate import score
from sparsecode.model.model import Model
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, double, plain, ratios, row_dots
from sparsecode.runtime.threads import parallel_map

_LEAST_GROWTH = 16  # Groups in a round. Fewer would not repay its pass over the whole matrix.
_NEAR = 0.9  # The share of its threshold from which a group is worth bringing in.
_PASSES = 6  # Between two extrapolations, which fit a combination of that many iterates.
_REDUCTION = 0.05  # Of the worst violation outside the set: solving further would be wasted.
_LONGEST_ROUND, _MOST_EXTRAPOLATIONS = 2e8, 50  # In multiply-adds, for Ctrl-C; and in any case.


def group_obstacle(model: Model) -> str | None:
    """What, if anything, keeps this method from the model."""
    if not model.regulariser.disjoint_groups:
        return "a matrix, unless the regulariser is GroupL2 with positive weights and no l2"
    if not isinstance(model.operator, DenseMatrix) or model.signal.dtype.kind == "c":
        return "complex data, a sparse matrix or an operator"
    return None if model.loss.smooth and model.loss.squares else "sigma, or another loss"


@kernel
def _curvature(atoms: Array) -> float:
    """Gershgorin's bound on the squared norm of a group's atoms, which are rows."""
    sums = np.zeros(len(atoms))
    for i in range(len(atoms)):
        for j in range(i + 1):
            overlap = 0.0
            for n in range(atoms.shape[1]):
                overlap += atoms[i, n] * atoms[j, n]
            sums[i] += abs(overlap)
            sums[j] += abs(overlap) * (i != j)
    return max(sums.max(), 1e-300)


@kernel
def _passes(
    atoms: Array, starts: Array, cuts: Array, l1: float, curvatures: Array, xs: Array, rs: Array
) -> float:
    """A proximal gradient step on each group in turn, from the first codes and residual.

    Each further row of `xs` and `rs` receives one pass. Returns the last one's largest move,
    relative to the group's threshold in `cuts`. A curvature of 0 is yet to be found.
    """
    for number in range(1, len(xs)):
        old, x, r, worst = xs[number - 1], xs[number], rs[number], 0.0
        r[:] = rs[number - 1]
        for g in range(len(cuts)):
            if curvatures[g] == 0:
                curvatures[g] = _curvature(atoms[starts[g] : starts[g + 1]])
            squares = moved = 0.0
            for m in range(starts[g], starts[g + 1]):
                pull = curvatures[g] * old[m]
                for n in range(len(r)):
                    pull += atoms[m, n] * r[n]
                x[m] = soft(pull, l1, False)
                squares += x[m] ** 2
            factor = max(1 - cuts[g] / np.sqrt(squares), 0.0) / curvatures[g]
            for m in range(starts[g], starts[g + 1]):
                x[m] *= factor
                change = x[m] - old[m]
                if change != 0:
                    moved += change**2
                    for n in range(len(r)):
                        r[n] -= change * atoms[m, n]
            worst = max(worst, curvatures[g] * np.sqrt(moved) / cuts[g])
    return worst


class _GroupSet:
    """One signal's working set."""

    def __init__(self, model: Model, x: Array) -> None:
        assert model.regulariser.disjoint_groups
        (forest, lam), operator = model.regulariser.disjoint_groups, model.operator
        self.model, self.x = model, double(x).copy()
        self.group_of = forest.group_of.astype(np.intp)
        self.cuts, self.l1 = lam * forest.weights, lam * forest.l1
        self.root = np.sqrt(sample_weights(model.squares.weights, operator.n_samples))[0]
        self.order = np.argsort(self.group_of, kind="stable")
        self.sizes, self.curvatures = np.bincount(self.group_of), np.zeros(len(self.cuts))
        self.members, self.atoms = np.zeros(0, np.intp), np.zeros((0, len(self.root)))
        self._correlate(double(model.signal) - operator.forward(self.x[None]))

    def _correlate(self, residual: Array) -> None:
        self.residual, self.theta = residual, self.model.loss.subgradient(residual)
        self.c = self.model.operator.adjoint(self.theta)

    def _lengths(self, values: Array) -> Array:
        return np.sqrt(np.bincount(self.group_of, values**2))

    def _choose(self) -> tuple[Array, float]:
        """The groups in use and those closest to it, and the worst violation among the latter."""
        chosen = self._lengths(self.x) > 0
        urgency = ~chosen * self._lengths((np.abs(self.c[0]) - self.l1).clip(0)) / self.cuts
        best = np.argsort(-urgency)[: max(_LEAST_GROWTH, chosen.sum())]
        chosen[best[urgency[best] > _NEAR]] = True
        return chosen, max(urgency.max() - 1, 0.0)

    def advance(self, target: float) -> None:
        chosen, violation = self._choose()
        members = self.order[chosen[self.group_of[self.order]]]
        if not len(members):
            return
        if not np.array_equal(members, self.members):
            atoms = plain(self.model.operator.columns(members), np.float64)
            self.members, self.atoms = members, np.multiply(atoms, self.root, out=atoms)
        self.x[members] = self._descend(chosen, max(_REDUCTION * violation, target))
        fitted = ratios(self.x[members] @ self.atoms, self.root)
        self._correlate(self.model.signal - fitted)

    def _descend(self, chosen: Array, enough: float) -> Array:
        starts, cuts = np.append(0, self.sizes[chosen].cumsum()), self.cuts[chosen]
        xs, rs = (np.empty((_PASSES + 1, size)) for size in self.atoms.shape)
        xs[0], rs[0], curvatures = (
            self.x[self.members],
            self.root * self.residual,
            self.curvatures[chosen],
        )
        affordable = int(_LONGEST_ROUND / (2 * _PASSES * self.atoms.size))
        for _ in range(min(affordable + 1, _MOST_EXTRAPOLATIONS)):
            if _passes(self.atoms, starts, cuts, self.l1, curvatures, xs, rs) <= enough:
                break
            # Anderson's extrapolation: the mixture of the iterates whose moves cancel best.
            moves = np.diff(xs, axis=0)
            overlaps = moves @ moves.T
            overlaps /= overlaps.trace() or 1.0
            mixture = np.linalg.solve(overlaps + 1e-13 * np.eye(_PASSES), np.ones(_PASSES))
            mixtures = np.array([mixture / mixture.sum(), np.eye(_PASSES)[-1]])
            x, r = mixtures @ xs[1:], mixtures @ rs[1:]
            penalty = np.sqrt(np.add.reduceat(x**2, starts[:-1], axis=1)) @ cuts
            objectives = row_dots(r, r) / 2 + penalty + self.l1 * np.abs(x).sum(1)
            better = int(objectives[0] > objectives[1] * (1 + 1e-14))
            xs[0], rs[0] = x[better], r[better]
        self.curvatures[chosen] = curvatures
        return xs[-1]


class GroupRounds(Rounds):
    def __init__(self, model: Model, start: Start | None) -> None:
        super().__init__(model, start)
        self.sets = [_GroupSet(model.take(slice(b, b + 1)), x) for b, x in enumerate(self.x)]

    def advance(self) -> None:
        parallel_map(self._round, self.open.tolist())

    def _round(self, signal: int) -> None:
        work, which = self.sets[signal], slice(signal, signal + 1)
        work.advance(self.target / 2)
        x = work.x[None].astype(self.x.dtype)
        residual = work.residual if x.dtype == np.float64 else None
        scores = score(work.model, x, work.theta, residual, work.c)
        self.record(which, x, scores, not scores.bound <= self.scores.bound[which])

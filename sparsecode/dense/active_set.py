"""Runs of the active-set method: rounds over the signals whose gap is still open."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsecode.core.stepper import Start
from sparsecode.dense import costs
from sparsecode.dense._basis import Atoms, Basis, padded
from sparsecode.dense._pivoting import Bound, Goal, Signals, code_signals
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.rounds import Rounds
from sparsecode.functions.sparsity import Ridge
from sparsecode.model.certificate import score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, plain, ratio, ratios, row_dots
from sparsecode.runtime.threads import parallel_map, split

CHUNK_ENTRIES = 1 << 18  # Coefficients for one task: enough to hide the interpreter, yet cached.
WORK_PER_CALL = 1e9  # Multiply-adds after which the kernel returns, to let Ctrl-C through.
_WORTH_SKIPPING = 0.1  # A smaller share of zero codes does not repay copying the other signals.
_RIDGE = 1e-10  # Of the atoms' energy: an l2 term that makes them independent, and little else.


def unsupported(model: Model) -> str | None:
    """What about the model rules out an active set, if anything."""
    if model.signal.dtype.kind == "c":
        return "complex data"
    if not model.regulariser.shrinkage:
        return "joint, or a regulariser other than the ℓ1 norm"
    if not model.loss.squares:
        return "a loss other than a sum of squares"
    _, l2, radius = model.shrinkage
    if model.constrained and radius is not None:
        return "a bound on both the residual and the ℓ1 norm"
    return "l2 together with sigma or radius" if l2 and model.lam is None else None


def form_and_bounds(model: Model) -> tuple[Bound, Array]:
    if model.loss.sigma is not None:
        return Bound.RESIDUAL, np.array(model.loss.sigma)
    if model.shrinkage.radius is not None:
        return Bound.NORM, np.array(model.shrinkage.radius)
    return Bound.NOTHING, np.zeros(len(model.signal))


def sample_weights(weights: Array | None, n_samples: int) -> Array:
    return np.ones((1, n_samples)) if weights is None else np.array(weights, np.float64, order="C")


def largest_useful_lam(model: Model, c: Array) -> Array:
    """For each signal, the λ below which some penalised atom's correlation c violates."""
    l1 = model.shrinkage.l1
    return ratios(l1.pull(c), l1.rows).max(1, where=l1.rows > 0, initial=0)


def pivot(model: Model, x: Array, lam: Array, warm: bool, budget: int, atoms: Atoms) -> Array:
    """Run the kernel on all the model's signals, in place on x and lam, and return θ.

    Under a bound, a λ of infinity stands for a search that has not begun.
    """
    matrix, (l1, l2, _) = model.operator, model.shrinkage
    assert isinstance(matrix, DenseMatrix)
    values, (n_samples, n_atoms) = plain(model.signal, np.float64), matrix.matrix.shape
    observed = sample_weights(model.squares.weights, n_samples)
    c = matrix.adjoint(model.squares.subgradient(values - matrix.forward(x) if warm else values))
    if warm and l2:
        c -= l2 * x
    (form, bounds), floor = form_and_bounds(model), lam
    if form != Bound.NOTHING:
        np.copyto(lam, 0.5 * largest_useful_lam(model, c), where=np.isinf(lam))
        floor = 1e-12 * np.sqrt(matrix.energy * row_dots(values, values)) / (l1.rows.max() or 1.0)
    norms, theta = padded(matrix.squared_norms(observed) + l2), np.empty(values.shape)
    signals = Signals(values, observed, l1.rows, norms, c, x, theta, lam, floor, bounds)
    goal = Goal(form.value, l1.nonneg, budget, warm or form != Bound.NOTHING, False)
    code_signals(atoms, goal, signals, Basis.empty(n_samples, n_atoms, costs.capacity(model)))
    return theta


def _atoms(model: Model) -> Atoms:
    assert isinstance(model.operator, DenseMatrix)
    weighted = model.squares.weights is not None
    return model.operator.atoms(len(model.signal), weighted, model.shrinkage.l2)


def lasso_codes(model: Model, budget: int) -> tuple[Array, Array]:
    """The codes and θ of the penalised form, in one round and with no certificate."""
    x, lam = np.zeros(model.code_shape), np.full(len(model.signal), model.shrinkage.l1.lam)
    return x, pivot(model, x, lam, False, budget, _atoms(model))


class BatchRounds(Rounds):
    """Each signal against the whole dictionary, in chunks on the thread pool."""

    def __init__(self, model: Model, start: Start | None) -> None:
        super().__init__(model, start)
        self.atoms, self.searching = _atoms(model), form_and_bounds(model)[0] != Bound.NOTHING
        self.lam = np.full(len(self.x), np.inf if self.searching else model.shrinkage.l1.lam)
        self.quiet, l1 = 0.0, model.shrinkage.l1
        if not self.searching and model.squares.weights is None:
            self.quiet = ratio(l1.lam * float(l1.rows.min()), model.operator.atom_lengths.max())

    def advance(self) -> None:
        n_atoms, capacity = self.x.shape[-1], costs.capacity(self.model)
        pivots = int(5 * WORK_PER_CALL / (capacity * (n_atoms + capacity)))
        each = capacity * max(2, capacity // 16)  # Large supports also see many more exchanges.
        most = max(min(CHUNK_ENTRIES // n_atoms, pivots // each), 1)
        budget, everything = min(self.budget, max(pivots, 20)), len(self.open) == len(self.x)
        tasks = split(len(self.open), 100 * (n_atoms + capacity), most=most)
        solve = self._solve if self.warm else self._solve_the_loud
        parallel_map(lambda at: solve(at if everything else self.open[at], budget), tasks)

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
        model, x, lam = self.model.take(which), self.x[which].astype(float), self.lam[which].copy()
        theta = pivot(model, x, lam, self.warm, budget, self.atoms)
        moved, self.lam[which] = np.abs(lam - self.lam[which]) > 1e-9 * lam, lam
        x = x.astype(self.x.dtype, copy=False)
        scores = score(model, x, theta)
        if not self.searching:  # Rounding can wreck a round on a nearly singular dictionary.
            before, at_zero = self.scores.objective[which], model.loss.values(double(model.signal))
            wrecked = ~(scores.objective <= 1.001 * np.minimum(before, at_zero))
            if wrecked.any():
                undone = wrecked & (before < np.inf)
                x[undone] = self.x[which][undone]
                if len(redone := np.flatnonzero(wrecked & ~undone)):
                    l1, l2, _ = (part := model.take(redone)).shrinkage
                    ridge = Ridge(l1, l2 + _RIDGE * model.operator.energy)
                    x[redone] = lasso_codes(replace(part, regulariser=ridge), budget)[0]
                scores = score(model, x)
        self.record(which, x, scores, moved)

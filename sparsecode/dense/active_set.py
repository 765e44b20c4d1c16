"""Runs of the active-set method: rounds over the signals whose gap is still open."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.stepper import Start
from sparsecode.dense import costs
from sparsecode.dense._basis import Atoms, Basis, padded
from sparsecode.dense._pivoting import Bound, Goal, Signals, code_signals
from sparsecode.dense._quick_pivoting import Batch, Terms, code_quickly
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.rounds import Rounds
from sparsecode.functions.sparsity import Ridge
from sparsecode.model.certificate import is_plain_lasso, score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, greatest, plain, ratio, ratios, row_dots
from sparsecode.runtime.threads import parallel_map, split

CHUNK_ENTRIES = 1 << 18  # Coefficients for one task: enough to hide the interpreter, yet cached.
WORK_PER_CALL = 1e9  # Multiply-adds after which the kernel returns, to let Ctrl-C through.
# Of the signal's length: the lowest λ of a search, in the first round and later. The first stops
# where θ = r / λ still has half its digits, for a bound that later rounds may be unable to give.
_LEAST_LAMS = 1e-8, 1e-13
_WORTH_SKIPPING = 0.1  # A smaller share of zero codes does not repay copying the other signals.
# If a trial ends while the supports still grow: their likely size, and the next trial's length.
_LIKELY_GROWTH, _LONGER_TRIAL = 2, 3
_SHARP = 2e-10  # A bound on the pull that exceeds λ by this share adds as much to the gap.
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


class _Pivoted(NamedTuple):
    theta: Array
    is_cut_short: bool  # Whether some signal has spent its budget.
    peaks: Array | None = None  # Sharp bounds on θ's pull on any atom, if they are known.


def _pivot(model: Model, x: Array, lam: Array, warm: bool, budget: int, atoms: Atoms) -> _Pivoted:
    """Run the kernel on all the model's signals, in place on x and lam.

    Under a bound, a λ of infinity stands for a search that has not begun.
    """
    matrix, (l1, l2, _) = model.operator, model.shrinkage
    assert isinstance(matrix, DenseMatrix)
    values, (n_samples, n_atoms) = plain(model.signal, np.float64), matrix.matrix.shape
    observed = sample_weights(model.squares.weights, n_samples)
    c = matrix.adjoint(model.squares.subgradient(values - matrix.forward(x) if warm else values))
    if warm and l2:
        c -= l2 * x
    (form, bounds), theta = form_and_bounds(model), np.empty(values.shape)
    is_plain = model.squares.weights is None and not l2
    norms = matrix.padded_norms if is_plain else padded(matrix.squared_norms(observed) + l2)
    least = _LEAST_LAMS[warm] * matrix.energy**0.5 / (l1.greatest or 1.0)
    signals = Signals(values, observed, l1.rows, norms, c, x, theta, lam, np.zeros(len(x)), bounds)
    goal = Goal(int(form), l1.nonneg, budget, warm or form != Bound.NOTHING, least, False)
    basis = Basis.empty(n_samples, n_atoms, costs.capacity(model))
    return _Pivoted(theta, code_signals(atoms, goal, signals, basis))


def _atoms(model: Model) -> Atoms:
    assert isinstance(model.operator, DenseMatrix)
    weighted = model.squares.weights is not None
    return model.operator.atoms(len(model.signal), weighted, model.shrinkage.l2)


def lasso_codes(model: Model, budget: int) -> tuple[Array, Array]:
    """The codes and θ of the penalised form, in one round and with no certificate."""
    x = np.zeros(model.code_shape)
    return x, _from_zero(model, x, budget, _atoms(model)).theta


def _from_zero(model: Model, x: Array, budget: int, atoms: Atoms) -> _Pivoted:
    """Fill x for the penalised form: by the quick kernel, as far as that can."""
    matrix, (l1, l2, _) = model.operator, model.shrinkage
    if not len(atoms.gram):
        return _pivot(model, x, np.full(len(x), l1.lam), False, budget, atoms)
    assert isinstance(matrix, DenseMatrix)
    values, capacity = plain(model.signal, np.float64), costs.capacity(model)
    theta, peaks = np.empty(values.shape), np.empty(len(x))
    batch = Batch(values, matrix.adjoint(values), l1.rows, x, theta, peaks)
    terms = Terms(float(l1.lam), float(l2), l1.nonneg, budget)
    code_quickly(matrix.with_cosines, batch, terms, capacity)
    if greatest(peaks) <= (1 + _SHARP) * l1.lam * l1.least:
        return _Pivoted(theta, False, peaks)
    is_cut_short = bool(np.isinf(peaks).any())
    if len(rest := np.flatnonzero(np.isnan(peaks))):
        codes, lam = x[rest], np.full(len(rest), l1.lam)
        found = _pivot(model.take(rest), codes, lam, False, budget, atoms)
        x[rest], theta[rest] = codes, found.theta
        is_cut_short |= found.is_cut_short
    return _Pivoted(theta, is_cut_short)


class BatchRounds(Rounds):
    """Each signal against the whole dictionary, in chunks on the thread pool."""

    def __init__(self, model: Model, start: Start | None, trial: float | None = None) -> None:
        """On `trial`, with so many pivots for a first few signals, it may lose to descent."""
        super().__init__(model, start)
        self.may_lose, self.trial = trial is not None, trial or math.inf
        self.atoms, self.searching = _atoms(model), form_and_bounds(model)[0] != Bound.NOTHING
        self.first_lam = np.inf if self.searching else model.shrinkage.l1.lam
        self.lam = np.full(len(self.x), self.first_lam)
        self.quiet = 0.0
        if not self.searching and model.squares.weights is None and len(self.x) > 1:
            assert isinstance(model.operator, DenseMatrix)
            l1 = model.shrinkage.l1
            self.quiet = ratio(l1.lam * l1.least, model.operator.padded_norms.max() ** 0.5)

    def advance(self) -> None:
        """If one task cannot hold them all, a few signals show how large the supports are."""
        capacity, count = costs.capacity(self.model), len(self.open)
        waiting = slice(0, count) if count == len(self.x) else self.open
        budget = min(self.budget, max(self._pivots(capacity), 20))
        first = 1 if count == 1 else min(count, max(self._task_size(capacity), costs.SAMPLE))
        while self.trial < budget:
            self.is_cut_short = False
            self._solve_all(waiting, slice(0, first), capacity, int(self.trial))
            if not self.is_cut_short:
                break
            if self._has_lost(_LIKELY_GROWTH * self._support(first)):
                return
            self.trial *= _LONGER_TRIAL
            if not self.warm:
                self.x[:first], self.lam[:first] = 0, self.first_lam
        else:
            self._solve_all(waiting, slice(0, first), capacity, budget)
        if first < count and not self._has_lost(support := self._support(first)):
            support = min(5 * support // 4 + 16, capacity)
            self._solve_all(waiting, slice(first, count), support, budget)
        self.trial, self.may_lose = math.inf, False

    def _support(self, first: int) -> int:
        return int(np.count_nonzero(self.x[self.open[:first]], axis=1).max())

    def _has_lost(self, support: int) -> bool:
        self.is_losing = self.may_lose and costs.favours_descent(self.model, support)
        if self.is_losing:
            self.score_the_rest()
        return self.is_losing

    def _pivots(self, support: int) -> int:
        """That a call may take."""
        return int(5 * WORK_PER_CALL / (support * (self.x.shape[-1] + support)))

    def _task_size(self, support: int) -> int:
        each = support * max(2, support // 16)  # Large supports also see many more exchanges.
        return max(min(CHUNK_ENTRIES // self.x.shape[-1], self._pivots(support) // each), 1)

    def _solve_all(self, waiting: slice | Array, part: slice, support: int, budget: int) -> None:
        if len(self.x) == 1:
            return self._solve(part, budget)
        solve = self._solve_the_loud if self.quiet and not self.warm else self._solve

        def task(at: slice) -> None:
            own = slice(part.start + at.start, part.start + at.stop)
            solve(own if isinstance(waiting, slice) else waiting[own], budget)

        work = 100 * (self.x.shape[-1] + support)
        parallel_map(task, split(part.stop - part.start, work, most=self._task_size(support)))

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
        whole = isinstance(which, slice) and which.stop - which.start == len(self.x)
        model = self.model if whole else self.model.take(which)
        # Until a round is recorded, a warm start must survive it.
        x = self.x[which].astype(float, copy=self.warm)
        moved: Array | bool = True
        if self.warm or self.searching:
            found = _pivot(model, x, lam := self.lam[which].copy(), self.warm, budget, self.atoms)
            moved = np.abs(lam - self.lam[which]) > 1e-9 * lam if self.warm else True
            self.lam[which] = lam
        else:
            found = _from_zero(model, x, budget, self.atoms)
        x, (theta, is_cut_short, peaks) = x.astype(self.x.dtype, copy=False), found
        if is_cut_short:
            self.is_cut_short = True
        if peaks is not None and is_plain_lasso(model, x):
            return self.record(which, x, score(model, x, theta, theta, peaks[:, None]), moved)
        scores = score(model, x, theta)
        if not self.searching and self._mend(which, model, x, scores.objective, budget):
            scores = score(model, x)
        self.record(which, x, scores, moved)

    def _mend(
        self, which: slice | Array, model: Model, x: Array, objective: Array, budget: int
    ) -> bool:
        """Rounding can wreck a round on a nearly singular dictionary. Returns whether it has."""
        before, at_zero = self.scores.objective[which], model.loss.values(double(model.signal))
        wrecked = ~(objective <= 1.001 * np.minimum(before, at_zero))
        if not wrecked.any():
            return False
        undone = wrecked & (before < np.inf)
        x[undone] = self.x[which][undone]
        if len(redone := np.flatnonzero(wrecked & ~undone)):
            l1, l2, _ = (part := model.take(redone)).shrinkage
            ridge = Ridge(l1, l2 + _RIDGE * model.operator.energy)
            x[redone] = lasso_codes(replace(part, regulariser=ridge), budget)[0]
        return True

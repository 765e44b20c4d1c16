"""Runs of the active-set method: rounds over the signals whose gap is still open."""

from dataclasses import replace

import numpy as np

from sparsecode.core.arrays import Array, double, epsilon, plain, ratios, row_dots
from sparsecode.core.loop import Certificate, Measure, Report, Stepper
from sparsecode.core.problem import Start
from sparsecode.core.threads import parallel_map, split
from sparsecode.dense._basis import Atoms, Basis, padded
from sparsecode.dense._pivoting import (
    NORM_BOUND,
    PENALTY,
    RESIDUAL_BOUND,
    Goal,
    Signals,
    code_signals,
)
from sparsecode.dense.matrix import MatrixFrame
from sparsecode.functions.losses import Ball
from sparsecode.model.model import Model, Scores

CHUNK_ENTRIES = 1 << 18  # Coefficients for one task: enough to hide the interpreter, yet cached.
WORK_PER_CALL = 1e9  # Multiply-adds after which the kernel returns, to let Ctrl-C through.


def unsupported(model: Model) -> str | None:
    """What about the model rules out an active set, if anything."""
    if model.signal.dtype.kind == "c":
        return "complex data"
    if model.regulariser.joint:
        return "joint"
    if model.regulariser.l2 and (model.constrained or model.regulariser.radius is not None):
        return "l2 together with sigma or radius"
    return None


def form_and_bounds(model: Model) -> tuple[int, Array]:
    if isinstance(model.fidelity, Ball):
        return RESIDUAL_BOUND, np.array(model.fidelity.sigma)
    if model.regulariser.radius is not None:
        return NORM_BOUND, np.array(model.regulariser.radius)
    return PENALTY, np.zeros(len(model.signal))


def sample_weights(weights: Array | None, n_samples: int) -> Array:
    return np.ones((1, n_samples)) if weights is None else np.array(weights, np.float64, order="C")


def largest_useful_lam(model: Model, c: Array) -> Array:
    """For each signal, the λ below which some penalised atom's correlation c violates."""
    weights = model.regulariser.weight_rows
    return ratios(model.regulariser.pull(c), weights).max(1, where=weights > 0, initial=0)


class Rounds(Stepper):
    """The bookkeeping that the batched and the working-set form share."""

    gap_period = 1
    max_iter = 10_000

    def __init__(self, model: Model, start: Start | None) -> None:
        self.model, self.constrained = model, model.constrained
        count, dtype = len(model.signal), model.signal.dtype
        self.tol = 1e-9 if dtype == np.float64 else 1e-6
        self.rounding = epsilon(dtype)
        self.x = np.zeros(model.code_shape, dtype)
        self.warm, self.lent = start is not None, False
        if start is not None:
            self.x[...] = np.maximum(start.x, 0) if model.regulariser.nonneg else start.x
        dual = np.zeros(model.signal.shape, dtype)
        objective, bound, violation = np.full((3, count), np.inf)
        self.scores = Scores(dual, objective, bound, violation, np.zeros(count, bool))
        self.open, self.failures = np.arange(count), np.zeros(count, int)
        self.least = np.full(count, np.inf)

    def prepare(self, tol: float, max_iter: int) -> None:
        self.target, self.budget = tol, max_iter

    def advance(self) -> None:
        """Work on the open signals, and `record` each."""
        raise NotImplementedError

    def record(self, which: slice | Array, x: Array, scores: Scores, moved: Array | bool) -> None:
        """Keep a round's outcome. Two rounds in a row without progress end a signal's turn."""
        better = moved | (scores.objective < (1 - 1e-13) * self.least[which])
        self.least[which] = np.where(better, scores.objective, self.least[which])
        self.failures[which] = np.where(better, 0, self.failures[which] + 1)
        self.x[which] = x
        for whole, part in zip(self.scores, scores, strict=True):
            whole[which] = part

    def step(self) -> Report:
        if self.lent:
            self.x, self.lent = self.x.copy(), False
            self.scores = self.scores._replace(dual=self.scores.dual.copy())
        self.advance()
        self.warm = True
        self.open = np.flatnonzero(self.still_open(slice(None)))
        known = self.model.summarise(self.x, self.scores)
        record = {"objective": known.objective, "gap": known.gap or 0.0}
        return Report(
            record,
            (Measure(max(known.open_gap, known.violation)),),
            not len(self.open) or known.infeasible,
        )

    def still_open(self, which: slice) -> Array:
        _, objective, bound, violation, infeasible = (part[which] for part in self.scores)
        errors = np.maximum(ratios(objective - bound, objective), violation)
        return (errors > self.target) & (self.failures[which] < 2) & ~infeasible

    def certify(self) -> Certificate:
        self.lent = True
        return self.model.summarise(self.x, self.scores)


def pivot(model: Model, atoms: Atoms, x: Array, lam: Array, warm: bool, budget: int) -> Array:
    """Run the kernel on all the model's signals, in place on x and lam, and return θ.

    Under a bound, a λ of infinity stands for a search that has not begun.
    """
    frame, regulariser = model.frame, model.regulariser
    assert isinstance(frame, MatrixFrame)
    values, (n_samples, n_atoms) = plain(model.signal, np.float64), frame.matrix.shape
    known = sample_weights(model.fidelity.weights, n_samples)
    c = frame.adjoint(model.fidelity.weigh(values - frame.forward(x) if warm else values))[:, 0]
    if warm and regulariser.l2:
        c -= regulariser.l2 * x[:, 0]
    (form, bounds), floor = form_and_bounds(model), lam
    if form != PENALTY:
        np.copyto(lam, 0.5 * largest_useful_lam(model, c), where=np.isinf(lam))
        floor = 1e-12 * np.sqrt(frame.energy * row_dots(values, values))
        floor /= regulariser.weights.max() or 1.0
    norms, theta = padded(frame.squared_norms(known) + regulariser.l2), np.empty(values.shape)
    signals = Signals(
        values, known, regulariser.weight_rows, norms, c, x[:, 0], theta, lam, floor, bounds
    )
    goal = Goal(form, regulariser.nonneg, budget, warm or form != PENALTY, False)
    code_signals(atoms, goal, signals, Basis.empty(n_samples, n_atoms, _capacity(model)))
    return theta


def _capacity(model: Model) -> int:
    n_atoms = model.code_shape[2]
    return n_atoms if model.regulariser.l2 else min(model.frame.n_samples, n_atoms)


class BatchRounds(Rounds):
    """Each signal against the whole dictionary, in chunks on the thread pool."""

    def __init__(self, model: Model, start: Start | None) -> None:
        super().__init__(model, start)
        assert isinstance(model.frame, MatrixFrame)
        count, regulariser = len(model.signal), model.regulariser
        self.atoms = model.frame.atoms(count, model.fidelity.weights is not None, regulariser.l2)
        self.searching = form_and_bounds(model)[0] != PENALTY
        self.lam = np.full(count, np.inf if self.searching else regulariser.lam)

    def advance(self) -> None:
        n_atoms, capacity = self.x.shape[-1], _capacity(self.model)
        pivots = int(5 * WORK_PER_CALL / (capacity * (n_atoms + capacity)))
        each = capacity * max(2, capacity // 16)  # Large supports also see many more exchanges.
        most = max(min(CHUNK_ENTRIES // n_atoms, pivots // each), 1)
        budget, everything = min(self.budget, max(pivots, 20)), len(self.open) == len(self.x)
        parallel_map(
            lambda part: self._solve(part if everything else self.open[part], budget),
            split(len(self.open), 100 * (n_atoms + capacity), most=most),
        )

    def _solve(self, which: slice | Array, budget: int) -> None:
        model, x, lam = (
            self.model.take(which),
            self.x[which].astype(float),
            np.array(self.lam[which]),
        )
        theta = pivot(model, self.atoms, x, lam, self.warm, budget)
        moved, self.lam[which] = np.abs(lam - self.lam[which]) > 1e-9 * lam, lam
        x = x.astype(self.x.dtype, copy=False)
        scores = model.score(x, theta)
        if not self.searching:
            # Rounding can wreck a round on a nearly singular dictionary.
            before, at_zero = (
                self.scores.objective[which],
                model.fidelity.value(double(model.signal)),
            )
            wrecked = ~(scores.objective <= 1.001 * np.minimum(before, at_zero))
            if wrecked.any():
                undone, redone = (
                    wrecked & (before < np.inf),
                    np.flatnonzero(wrecked & (before == np.inf)),
                )
                x[undone] = self.x[which][undone]
                if len(redone):
                    x[redone] = _with_ridge(model.take(redone), budget)
                scores = model.score(x)
        self.record(which, x, scores, moved)


def _with_ridge(model: Model, budget: int) -> Array:
    """The solution with just enough of an l2 term to make all atoms independent."""
    assert isinstance(model.frame, MatrixFrame)
    l2 = model.regulariser.l2 + 1e-10 * model.frame.energy
    x, weighted = np.zeros(model.code_shape), model.fidelity.weights is not None
    ridged = replace(model, regulariser=replace(model.regulariser, l2=l2))
    lam = np.full(len(x), model.regulariser.lam)
    pivot(ridged, model.frame.atoms(len(x), weighted, l2), x, lam, False, budget)
    return x

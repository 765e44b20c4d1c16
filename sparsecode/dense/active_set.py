"""Runs of the active-set method: rounds over the signals whose gap is still open."""

import numpy as np

from sparsecode.coding.fidelity import Ball
from sparsecode.coding.model import Model, Scores
from sparsecode.core.arrays import Array, double, epsilon, plain, ratios, row_dots
from sparsecode.core.loop import Certificate, Measure, Report, Stepper
from sparsecode.core.problem import Start
from sparsecode.core.threads import parallel_map, split
from sparsecode.dense._basis import Basis, padded
from sparsecode.dense._pivoting import (
    NORM_BOUND,
    PENALTY,
    RESIDUAL_BOUND,
    Goal,
    Signals,
    code_signals,
)
from sparsecode.dense.frame import MatrixFrame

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

    def prepare(self, tol: float, max_iter: int) -> None:
        self.target, self.budget = tol, max_iter

    def advance(self) -> None:
        """Work on the open signals, and `record` each."""
        raise NotImplementedError

    def record(self, which: slice | Array, x: Array, scores: Scores, moved: Array | bool) -> None:
        """Keep a round's outcome. Two rounds in a row without progress end a signal's turn."""
        better = moved | (scores.objective < (1 - 1e-13) * self.scores.objective[which])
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


class BatchRounds(Rounds):
    """Each signal against the whole dictionary, in chunks on the thread pool."""

    def __init__(self, model: Model, start: Start | None) -> None:
        super().__init__(model, start)
        assert isinstance(model.frame, MatrixFrame)
        self.frame, l2 = model.frame, model.regulariser.l2
        n_samples, n_atoms = self.frame.matrix.shape
        self.capacity = n_atoms if l2 else min(n_samples, n_atoms)
        self.atoms = self.frame.atoms(len(model.signal), model.fidelity.weights is not None, l2)
        self.lam = np.full(len(model.signal), model.regulariser.lam)

    def advance(self) -> None:
        n_atoms = self.x.shape[-1]
        most = min(CHUNK_ENTRIES // n_atoms, 5 * WORK_PER_CALL // self._work(self.capacity**2))
        tasks = split(len(self.open), self._work(100), most=max(int(most), 1))
        everything = len(self.open) == len(self.x)
        parallel_map(lambda part: self._solve(part if everything else self.open[part]), tasks)

    def _work(self, rows: float) -> float:
        return rows * (self.x.shape[-1] + self.capacity)

    def _solve(self, which: slice | Array) -> None:
        model, (n_samples, n_atoms) = self.model.take(which), self.frame.matrix.shape
        values, regulariser = plain(model.signal, np.float64), model.regulariser
        known = sample_weights(model.fidelity.weights, n_samples)
        x = double(self.x[which])
        residual = values - self.frame.forward(x) if self.warm else values
        c = self.frame.adjoint(model.fidelity.weigh(residual))[:, 0]
        if self.warm and regulariser.l2:
            c -= regulariser.l2 * x[:, 0]
        form, bounds = form_and_bounds(model)
        lam = floor = np.array(self.lam[which])
        if form != PENALTY:
            fresh = np.isinf(self.scores.objective[which])
            lam = np.where(fresh, 0.5 * largest_useful_lam(model, c), lam)
            floor = (
                1e-12
                * np.sqrt(self.frame.energy * row_dots(values, values))
                / regulariser.weights.max()
            )
        norms = padded(self.frame.squared_norms(known) + regulariser.l2)
        theta = np.empty(values.shape)
        signals = Signals(
            values, known, regulariser.weight_rows, norms, c, x[:, 0], theta, lam, floor, bounds
        )
        budget = min(self.budget, max(int(5 * WORK_PER_CALL // self._work(self.capacity)), 20))
        goal = Goal(form, regulariser.nonneg, budget, self.warm or form != PENALTY, False)
        code_signals(self.atoms, goal, signals, Basis.empty(n_samples, n_atoms, self.capacity))
        moved = np.abs(lam - self.lam[which]) > 1e-9 * lam
        self.lam[which] = lam
        x = x.astype(self.x.dtype, copy=False)
        self.record(which, x, model.score(x, theta), moved)

"""The active-set method for large dictionaries: pivot on a few atoms, check against all."""

from typing import Any

import numpy as np

from sparsecode.core.linalg import product
from sparsecode.core.stepper import Start
from sparsecode.dense import active_set
from sparsecode.dense._basis import Atoms, Basis, padded
from sparsecode.dense._pivoting import Bound, Goal, Signals, code_signals
from sparsecode.dense.active_set import WORK_PER_CALL, largest_useful_lam
from sparsecode.dense.products import looks_dense
from sparsecode.dense.rounds import SignalRounds
from sparsecode.model.certificate import score
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, ratios

_LEAST_GROWTH = 64  # Atoms in a round. Fewer would not repay its pass over the whole matrix.
_OPERATOR_GROWTH = 16  # With an operator that pass costs no more than one atom does.
_NEAR = 0.9  # The share of λ from which an atom is worth bringing in.
_DESCENT = 0.1  # A search for λ goes no lower than this share of the worst correlation.


class WorkingSet:
    """One signal's chosen atoms, scaled by √W, with their Gram matrix and the pivoting basis."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model, self.operator, (self.l1, self.l2, _) = model, model.operator, model.shrinkage
        n_samples = self.operator.n_samples
        self.root = np.sqrt(active_set.sample_weights(model.squares.weights, n_samples))
        self.values = self.root * double(model.signal)
        self.form, self.bound = active_set.form_and_bounds(model)
        self.lam = np.array([self.l1.lam if self.form == Bound.NOTHING else np.inf])
        self.settled = self.form == Bound.NOTHING
        self.chosen, self.x = np.zeros(0, np.intp), np.zeros(0)
        self.rows, self.gram = padded(np.zeros((0, n_samples))), np.zeros((0, 0))
        self.store = self.rows
        self.basis, self.resume = Basis.empty(n_samples, 1, 1), not x.any()
        if not self.resume:
            self._replace(self.chosen, np.flatnonzero(x))
            self.x = double(x[self.chosen])
        self.theta = self.root * self._residual()
        self.c = self.operator.adjoint(self.theta)

    def _residual(self) -> Array:
        return self.values - product(self.x[None], self.rows)[:, : self.values.shape[1]]

    def codes(self, dtype: np.dtype[Any]) -> Array:
        x = np.zeros(self.model.code_shape, dtype)
        x[0, self.chosen] = self.x
        return x

    def move_to(self, model: Model) -> None:
        """Go on with the same model under another λ."""
        self.model, self.l1 = model, model.shrinkage.l1
        self.lam = np.array([self.l1.lam])

    def advance(self, budget: int) -> bool:
        """Add the worst violators and solve again. Returns whether λ or the support moved."""
        lam, size, floor = self.lam.copy(), self.basis.size[0], self.lam
        if self.form != Bound.NOTHING:
            floor = _DESCENT * largest_useful_lam(self.model, self.c)
            self.lam = np.minimum(self.lam, floor / _DESCENT)
        self._grow(float(self.lam[0]), float(floor[0]))
        if not len(self.chosen):
            return False
        l2, ones = self.l2, np.ones_like(self.values)
        c = self.c.take(self.chosen, 1) - l2 * self.x
        if self.form == Bound.NORM or (self.form != Bound.NOTHING and self.bound[0] == 0):
            # After an exact fit, θ is no longer the residual.
            c = product(self.rows[:, : ones.size], self._residual().T).T
        weights = self.l1.rows.take(self.chosen, 1)
        norms = padded(self.gram.diagonal()[None] + l2)
        theta = np.empty_like(self.values)
        signals = Signals(
            self.values, ones, weights, norms, c, self.x[None], theta, self.lam, floor, self.bound
        )
        budget = min(budget, max(int(WORK_PER_CALL / len(self.chosen) ** 2), 20))
        goal = Goal(self.form.value, self.l1.nonneg, budget, True, 0.0, self.resume)
        code_signals(Atoms(self.rows, self.rows, padded(self.gram), l2), goal, signals, self.basis)
        self.settled = self.form == Bound.NOTHING or self.lam[0] > floor[0]
        self.resume, self.theta = True, self.root * theta
        self.c = self.operator.adjoint(self.theta)
        return bool(abs(self.lam - lam) > 1e-9 * self.lam) or self.basis.size[0] != size

    def outgrows(self, limit: float) -> bool:
        if self.basis.size[0] > limit:
            return True
        if self.operator.stores_atoms:
            return False
        violators = np.count_nonzero(self.l1.pull(self.c) > self.lam * self.l1.rows)
        return looks_dense(len(self.chosen), self.basis.size[0], int(violators), limit)

    def _grow(self, lam: float, floor: float) -> None:
        """Bring in the atoms closest to violating, in place of inactive ones far from it."""
        weights, active = self.l1.rows[0], self.basis.atom[: self.basis.size[0]]
        active = active if self.resume else np.flatnonzero(self.x)
        urgency = ratios(self.l1.pull(self.c[0]), weights)
        inside, urgency[self.chosen] = urgency[self.chosen], 0
        inside[active] = np.inf
        # Once a search has met its bound, more atoms can only raise λ.
        candidates = np.flatnonzero(urgency > (_NEAR * lam if self.settled else floor))
        least = max(_LEAST_GROWTH, min(self.values.size // 25, 120))
        most = max(least if self.operator.stores_atoms else _OPERATOR_GROWTH, len(active))
        if len(candidates) > most:
            candidates = candidates[np.argpartition(-urgency[candidates], most)[:most]]
        elif urgency.max() <= lam and self.settled:
            return
        kept = np.arange(len(self.chosen))
        if len(kept) > 3 * most:
            kept = np.sort(np.argsort(-inside)[: len(active) + most // 2])
        self._replace(kept, np.sort(candidates))

    def _make_room(self, kept: Array, extra: int) -> Array:
        """The kept rows and `extra` more. Spare rows cost nothing until they are touched."""
        size = len(kept) + extra
        if size > len(self.store) or len(kept) < len(self.rows):
            self.store = np.zeros((4 * size, self.rows.shape[1]))
            np.take(self.rows, kept, 0, self.store[: len(kept)], mode="clip")
        return self.store[:size]

    def _replace(self, kept: Array, new: Array) -> None:
        """Keep some of the chosen atoms, the active ones among them, and add others."""
        n_samples, old = self.values.shape[1], len(kept)
        rows = self._make_room(kept, len(new))
        gram = np.empty((len(rows),) * 2)
        keeps_all = old == len(self.chosen)
        gram[:old, :old] = self.gram if keeps_all else self.gram[np.ix_(kept, kept)]
        if len(new):
            np.multiply(self.operator.columns(new), self.root, out=rows[old:, :n_samples])
            gram[:, old:] = product(rows, rows[old:].T)
            gram[old:, :old] = gram[:old, old:].T
        capacity = len(rows) if self.l2 else min(len(rows), n_samples)
        before, basis = self.basis, Basis.empty(n_samples, len(rows), capacity)
        if k := before.size[0]:
            slots = np.searchsorted(kept, before.atom[:k])
            basis.size[0], basis.atom[:k] = k, slots
            basis.x[:k], basis.sign[:k] = before.x[:k], before.sign[:k]
            basis.h[:k, :k], basis.q[:k, :old] = (
                before.h[:k, :k],
                before.q[:k, slice(old) if keeps_all else kept],
            )
            if len(new):
                basis.q[:k, old : len(rows)] = product(before.h[:k, :k], gram[slots, old:])
        self.chosen = np.concatenate([self.chosen[kept], new])
        self.x = np.concatenate([self.x[kept], np.zeros(len(new))])
        self.rows, self.gram, self.basis = rows, gram, basis


class WorkingSetRounds(SignalRounds[WorkingSet]):
    def __init__(
        self,
        model: Model,
        start: Start | None,
        limit: float = np.inf,
        runs: dict[int, WorkingSet] | None = None,
    ) -> None:
        """It is losing once a support outgrows the `limit`."""
        super().__init__(model, start, runs)
        self.limit = limit

    def resumes(self, run: WorkingSet, which: slice) -> bool:
        run.move_to(self.model.take(which))
        return np.array_equal(run.codes(self.x.dtype), self.x[which])

    def has_lost(self, run: WorkingSet) -> bool:
        return run.outgrows(self.limit)

    def round(self, signal: int) -> None:
        which = slice(signal, signal + 1)
        if signal not in self.runs:
            self.runs[signal] = WorkingSet(self.model.take(which), self.x[signal])
        working = self.runs[signal]
        moved = working.advance(self.budget)
        x = working.codes(self.x.dtype)
        fitted = product(double(x[:, working.chosen]), working.rows)[:, : working.root.size]
        residual = ratios(working.values - fitted, working.root)
        scores = score(working.model, x, working.theta, residual, working.c)
        self.record(which, x, scores, moved)

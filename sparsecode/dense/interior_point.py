"""An interior-point method for min Σ v|e| + Σ w|x| + (l2 / 2)‖x‖² under Dx + e = s.

The unknowns z = (x, e) are treated alike. Each is the difference of two positive `parts`, and has
the slope g = (Dᵀθ − l2 · x, θ), which must keep the `slacks` w ∓ g positive. Newton's method drives
each product of a part and its slack to zero, all at the same pace. A non-negative unknown has only
the first part. An unpenalised one has neither, and needs g = 0.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsecode.core.linalg import gram
from sparsecode.core.stepper import NO_ADMM, Certificate, Measure, Report, Stepper
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.model.certificate import certify
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, epsilon, ratios

_SIGNS = np.array([1.0, -1.0])[:, None, None]
_TO_THE_BOUNDARY = 0.9995  # The share of the way that a step may go.
_DAMPING = 1e-14  # Of the normal matrix's diagonal, for atoms that depend on each other.
_DONE = 1e-13  # Of the objective. Smaller products leave the normal matrix to rounding.
_MOST_STEPS = 200  # Far more than a run needs, unless rounding has derailed it.


def obstacle(model: Model) -> str | None:
    """What, if anything, keeps this method from the model."""
    shrinkage = model.regulariser.shrinkage
    if not model.loss.shrinkage:
        return "a loss other than functions.L1"
    if not shrinkage or shrinkage.radius is not None:
        return "joint, radius, or a regulariser other than the ℓ1 norm"
    is_matrix = isinstance(model.operator, DenseMatrix) or model.operator.sparse is not None
    return None if is_matrix and model.signal.dtype.kind == "f" else "complex data or an operator"


class _Step(NamedTuple):
    z: Array
    theta: Array
    parts: Array
    slacks: Array


class InteriorStepper(Stepper):
    """Arrays have a row for each signal. In `parts` and `slacks`, the two signs come first."""

    gap_period, measures_gap = 1, True

    def __init__(self, model: Model) -> None:
        assert model.loss.shrinkage is not None
        (l1, l2, _), fidelity = model.shrinkage, model.loss.shrinkage.l1
        self.model, self.signal, self.n_atoms = model, double(model.signal), model.code_shape[1]
        self.rounding, self.n_iter = epsilon(model.signal.dtype), 0
        self.weights = self._joined(l1.lam * l1.rows, fidelity.lam * fidelity.rows)
        self.l2, nonneg = self._joined(l2, 0.0), self._joined(l1.nonneg, False)
        self.has = np.array([nonneg | (self.weights > 0), ~nonneg & (self.weights > 0)])
        self.count = np.maximum(self.has.sum((0, 2)), 1)[:, None]
        # Start with equal products, which are as large as a sample's loss at x = 0.
        costs = self.weights[:, self.n_atoms :]
        self.first = np.mean(costs * np.abs(self.signal), axis=1, keepdims=True)
        self.first[self.first == 0] = 1.0
        pull = self._joined(costs.mean(1, keepdims=True) * model.operator.atom_lengths, 1.0)
        self.scales = np.where(self.weights > 0, self.weights, np.where(pull > 0, pull, 1.0))
        self.slacks = np.array([self.scales] * 2)
        start = self._joined(0.0, self.signal)
        self.parts = self.has * (np.maximum(_SIGNS * start, 0) + self.first / self.scales)
        self.z, self.theta = self.parts[0] - self.parts[1], np.zeros_like(self.signal)
        self.is_open = np.ones((len(self.z), 1), bool)

    def _joined(self, codes: Array | float, samples: Array | float) -> Array:
        shapes = self.model.code_shape, self.signal.shape
        return np.hstack([*map(np.broadcast_to, (codes, samples), shapes)])

    def _factorised(self, curvatures: Array) -> tuple[Array, bool]:
        """For one signal: Dᵀ · diag(those of e) · D + diag(those of x)."""
        operator, root = self.model.operator, np.sqrt(curvatures[self.n_atoms :, None])
        if isinstance(operator, DenseMatrix):
            normal = gram(root * operator.matrix)
        else:
            scaled = (operator.sparse * root).tocsc()
            normal = (scaled.T @ scaled).toarray()
        diagonal, damping = normal.diagonal() + curvatures[: self.n_atoms], _DAMPING
        while True:
            np.fill_diagonal(normal, np.where(diagonal > 0, (1 + damping) * diagonal, 1.0))
            try:
                return scipy.linalg.cho_factor(normal, check_finite=False)
            except np.linalg.LinAlgError:
                if (damping := 100 * damping) > 1:
                    raise

    def step(self) -> Report:
        operator, m, has = self.model.operator, self.n_atoms, self.has
        parts, slacks, is_free = self.parts, self.slacks, ~has[0]
        slope = np.hstack([operator.adjoint(self.theta), self.theta]) - self.l2 * self.z
        miss = self.signal - operator.forward(self.z[:, :m]) - self.z[:, m:]
        slack_miss = has * (self.weights - _SIGNS * slope - slacks)
        stiffness = ~is_free / ((parts / slacks).sum(0) + is_free)
        curvatures = stiffness + self.l2
        factors = {b: self._factorised(curvatures[b]) for b in np.flatnonzero(self.is_open)}

        def newton(changes: Array) -> _Step:
            """The step that changes the products by so much: curvatures · Δz = Δ(Dᵀθ, θ) + pull."""
            drift = has * (changes - parts * slack_miss) / slacks
            pull = np.where(is_free, slope, stiffness * (drift[0] - drift[1]))
            dual = curvatures[:, m:] * miss - pull[:, m:]
            x = operator.adjoint(dual) + pull[:, :m]
            for b, factor in factors.items():
                x[b] = scipy.linalg.cho_solve(factor, x[b], check_finite=False)
            fitted = operator.forward(x)
            z, theta = np.hstack([x, miss - fitted]), dual - curvatures[:, m:] * fitted
            turn = _SIGNS * (stiffness * z - pull)
            return _Step(z, theta, drift + parts / slacks * turn, slack_miss - has * turn)

        products = parts * slacks
        bold = newton(-products)
        primal, dual = self._lengths(bold)
        reached = self._mean((parts + primal * bold.parts) * (slacks + dual * bold.slacks))
        centre = self._mean(products) * ratios(reached, self._mean(products)) ** 3
        step = newton(centre - products - bold.parts * bold.slacks)
        primal, dual = (_TO_THE_BOUNDARY * self.is_open * each for each in self._lengths(step))
        self.z, self.parts = self.z + primal * step.z, parts + primal * step.parts
        self.theta, self.slacks = self.theta + dual * step.theta, slacks + dual * step.slacks
        return self._report()

    def _mean(self, products: Array) -> Array:
        return products.sum((0, 2))[:, None] / self.count

    def _lengths(self, step: _Step) -> tuple[Array, Array]:
        """The longest steps, up to 1, that keep the parts and the slacks from going negative."""
        falls = -step.parts / (self.parts + ~self.has), -step.slacks / self.slacks
        primal, dual = (1 / each.max((0, 2), initial=1.0)[:, None] for each in falls)
        return (np.minimum(primal, dual),) * 2 if self.l2.any() else (primal, dual)

    def _report(self) -> Report:
        self.n_iter += 1
        self.objective = ((self.weights + self.l2 / 2 * abs(self.z)) * abs(self.z)).sum(1)[:, None]
        gaps = self.count * self._mean(self.parts * self.slacks)
        errors = gaps / np.maximum(self.objective, _DONE * self.count * self.first)
        self.is_open = errors > _DONE
        final = not self.is_open.any() or self.n_iter >= _MOST_STEPS
        return Report(
            NO_ADMM | {"objective": float(self.objective.sum())}, (Measure(errors.max()),), final
        )

    def certify(self) -> Certificate:
        """Of a code and its slack, the one that is relatively smaller is on its way to zero."""
        slack = np.where(self.has, self.slacks, np.inf).min(0) / self.scales
        size = np.abs(self.z) * self.scales * self.count
        vanishes = self.has[0] & (size <= np.where(self.has[0], slack, 0) * self.objective)
        x = np.where(vanishes, 0.0, self.z)[:, : self.n_atoms]
        return certify(
            self.model, np.maximum(x, 0) if self.model.regulariser.nonneg else x, self.theta
        )

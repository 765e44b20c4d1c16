"""A function under convex inequalities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from sparsecode.core import checks
from sparsecode.core.arrays import Array, inner, norm, ratio
from sparsecode.core.stepper import Certificate, Run, Start
from sparsecode.functions.protocol import Function, checked, require, value_and_gradient, value_of
from sparsecode.methods.choice import choose
from sparsecode.methods.subgradient import DualSubgradient, SubgradientStepper, bounded
from sparsecode.model.stated import Stated
from sparsecode.operators.matrices import Matrix, MatrixLike


class InequalityConstrained(Stated):
    """Minimise f(x) subject to g_i(x) ≤ b_i, by the dual projected subgradient method.

    Parameters
    ----------
    f : Function
    constraints : matrix or sequence of Function
        A matrix A, for Ax ≤ b; or the convex functions g_i.
    b : array_like
        The bounds, one for each constraint or one for all.
    minimiser : callable, optional
        Given multipliers y ≥ 0, returns an x that minimises f(x) + Σ y_i g_i(x). By default it
        is ``f.maximiser`` for a matrix, and L-BFGS on the gradients for functions. The gap is as
        accurate as this minimisation.
    method : "auto" or methods.DualSubgradient
    """

    def __init__(
        self,
        f: Function,
        constraints: MatrixLike | Sequence[Function],
        b: ArrayLike = 0.0,
        *,
        minimiser: Callable[[Array], Array] | None = None,
        method: str | DualSubgradient = "auto",
    ) -> None:
        self._f, self._minimiser = checked(f, "f"), minimiser
        self._shape = getattr(f, "shape", None)
        items: list[Any] = list(constraints) if isinstance(constraints, Sequence) else []
        listed = bool(items) and np.ndim(items[0]) == 0
        self._parts = [checked(g, "each of constraints") for g in items] if listed else []
        self._A = None if listed else Matrix(constraints, "constraints")
        count = len(self._parts) if self._A is None else self._A.shape[0]
        self._b = checks.shaped(np.full(count, b) if np.ndim(b) == 0 else b, "b", (count,))
        if self._A is not None:
            self._shape = self._A.shape[1:]
        if minimiser is None:
            for part in [f, *self._parts]:
                need = "gradient" if listed else "maximiser"
                require(part, "each function", "Without a minimiser, this problem", need)
        chosen = choose(method, (DualSubgradient,), "InequalityConstrained")
        self._method = chosen if isinstance(chosen, DualSubgradient) else DualSubgradient()

    def _begin(self, start: Start) -> Run:
        warm = start.dual is not None and start.dual.shape == self._b.shape
        y0 = np.maximum(np.asarray(start.dual), 0) if warm else np.zeros(len(self._b))
        stepper = SubgradientStepper(self._method, _Lagrangian(self, start.x, y0))
        return Run(self._method, stepper, self._method._stopping)


class _Lagrangian:
    inequalities = True

    def __init__(self, problem: InequalityConstrained, x0: Array, y0: Array) -> None:
        self.f, self.A, self.parts, self.b = problem._f, problem._A, problem._parts, problem._b
        self.minimiser, self.x, self.y0, self.size = problem._minimiser, x0, y0, norm(self.b)

    def _values(self, x: Array) -> Array:
        left = [value_of(g, x) for g in self.parts] if self.A is None else self.A.forward(x)
        return left - self.b

    def minimise(self, y: Array) -> tuple[Array, Array, float]:
        if self.minimiser is not None:
            self.x = bounded(self.minimiser(y.copy()))
        elif self.A is not None:
            self.x = bounded(self.f.maximiser(-self.A.adjoint(y)))
        else:
            self.x = bounded(self._descend(y))
        values = self._values(self.x)
        self.size = self.size or norm(values)
        return self.x, values, value_of(self.f, self.x) + inner(y, values)

    def _descend(self, y: Array) -> Array:
        def lagrangian(flat: Array) -> tuple[float, Array]:
            x = flat.reshape(self.x.shape)
            terms = [value_and_gradient(g, x) for g in [self.f, *self.parts]]
            values, gradients = zip(*terms, strict=True)
            return np.dot([1, *y], values), np.tensordot([1, *y], gradients, 1).ravel()

        options = {"ftol": 1e-15, "gtol": 0.0}
        found = minimize(lagrangian, self.x.ravel(), jac=True, method="L-BFGS-B", options=options)
        return found.x.reshape(self.x.shape)

    def certify(self, x: Array, y: Array, bound: float) -> Certificate:
        violation = ratio(norm(np.maximum(self._values(x), 0)), self.size)
        return Certificate(x, y.copy(), value_of(self.f, x), bound, violation)

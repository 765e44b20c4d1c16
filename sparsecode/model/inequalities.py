"""A function under convex inequalities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from sparsecode.core import checks
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.functions import Box
from sparsecode.functions.adapter import Inspected, checked, read_function
from sparsecode.functions.convex import require
from sparsecode.functions.protocol import Function
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Form
from sparsecode.methods.subgradient import DualSubgradient, SubgradientStepper, bounded
from sparsecode.model.stated import Stated, begin_form
from sparsecode.operators.matrices import Matrix, MatrixLike
from sparsecode.runtime.numerics import Array, double, inner, norm, ratio

_FIRST_STEP = 0.1  # Of the multipliers, once they are nearly right.


class InequalityConstrained(Stated):
    """Minimise f(x) subject to g_i(x) ≤ b_i.

    Parameters
    ----------
    f : Function
        From `sparsecode.functions`, or your own.
    constraints : matrix or sequence of Function
        A matrix A, for Ax ≤ b; or the convex functions g_i.
    b : array_like
        The bounds, one for each constraint or one for all.
    minimiser : callable, optional
        Given multipliers y ≥ 0, returns an x that minimises f(x) + Σ y_i g_i(x). By default it
        is ``f.maximiser`` for a matrix, and L-BFGS on the gradients for functions. The gap allows
        for L-BFGS's error if f has `strong_convexity`, and otherwise takes the minimum as exact.
    method : "auto" or methods.DualSubgradient
        "auto" solves Ax ≤ b as a `Composite` if f has a prox. Otherwise it starts the dual
        subgradient method from the multipliers that L-BFGS finds.

    References
    ----------
    Kim (2018), Algorithm 1.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f = sc.functions.SquaredDistance([2.0, 2.0])
    >>> sc.InequalityConstrained(f, [[1, 1]], b=2).solve().x.round(3).tolist()
    [1.0, 1.0]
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
        self._shape = Inspected(f).shape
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
                require(
                    read_function(part), "each function", "Without a minimiser, this problem", need
                )
        self._method = choose(method, (DualSubgradient,), "InequalityConstrained")

    def _arguments(self) -> dict[str, Any]:
        return {
            "f": self._f,
            "constraints": self._parts if self._A is None else self._A.matrix,
            "b": self._b,
            "minimiser": self._minimiser,
            "method": self._method,
        }

    def _begin(self, start: Start, dtype: np.dtype[Any]) -> Plan:
        f = read_function(self._f)
        if self._method == "auto" and self._A and self._minimiser is None and f.has_prox:
            form = Form(f=f, g=read_function(Box(upper=self._b)), A=self._A, x0=start.x)
            return begin_form(form, "auto", start, dtype)
        warm = start.dual is not None and start.dual.shape == self._b.shape
        y0 = np.maximum(np.asarray(start.dual), 0) if warm else np.zeros(len(self._b))
        lagrangian, method = _Lagrangian(self, start.x, y0, dtype), self._method
        if not isinstance(method, DualSubgradient):
            method = lagrangian.head_start()
        return iter(
            [Stage(method, partial(SubgradientStepper, method, lagrangian), method._stopping)]
        )


class _Lagrangian:
    inequalities = True
    shortfall = 0.0  # By how much the last minimisation may have missed the minimum.

    def __init__(self, problem: InequalityConstrained, x0: Array, y0: Array, dtype: Any) -> None:
        self.f, *self.parts = map(read_function, [problem._f, *problem._parts])
        self.A, self.b = problem._A, problem._b
        self.minimiser, self.x, self.y0, self.dtype = problem._minimiser, x0, y0, dtype
        # Where the bounds are zero, the constraints' values without a multiplier give the scale.
        self.size = norm(self.b) or norm(self.minimise(0 * y0)[1])

    def head_start(self) -> DualSubgradient:
        """Maximise the dual by L-BFGS. If it is smooth, no subgradient step is left to do."""

        def falling(y: Array) -> tuple[float, Array]:
            _, values, value = self.minimise(y)
            return -value, -values

        bounds, options = [(0, None)] * len(self.b), {"ftol": 1e-15, "gtol": 0.0}
        found = minimize(
            falling, self.y0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        self.y0 = found.x
        return DualSubgradient(step=_FIRST_STEP * norm(self.y0) or 1.0)

    def _values(self, x: Array) -> Array:
        left = [g.value(x) for g in self.parts] if self.A is None else self.A.forward(x)
        return left - self.b

    def minimise(self, y: Array) -> tuple[Array, Array, float]:
        if self.minimiser is not None:
            self.x = bounded(self.minimiser(y.copy()))
        elif self.A is not None:
            self.x = bounded(self.f.maximiser(-self.A.adjoint(y)))
        else:
            self.x = bounded(self._descend(y))
        values = self._values(self.x)
        return self.x, values, self.f.value(self.x) + inner(y, values) - self.shortfall

    def _descend(self, y: Array) -> Array:
        def lagrangian(flat: Array) -> tuple[float, Array]:
            x = flat.reshape(self.x.shape)
            terms = [g.value_and_gradient(x) for g in [self.f, *self.parts]]
            values, gradients = zip(*terms, strict=True)
            return np.dot([1, *y], values), np.tensordot([1, *y], gradients, 1).ravel()

        options = {"ftol": 1e-15, "gtol": 0.0}
        found = minimize(lagrangian, self.x.ravel(), jac=True, method="L-BFGS-B", options=options)
        if self.f.strong_convexity:
            self.shortfall = norm(lagrangian(found.x)[1]) ** 2 / (2 * self.f.strong_convexity)
        return found.x.reshape(self.x.shape)

    def certify(self, x: Array, y: Array, bound: float) -> Certificate:
        x = double(x.astype(self.dtype))
        violation = ratio(norm(np.maximum(self._values(x), 0)), self.size)
        return Certificate(x.astype(self.dtype), y.copy(), self.f.value(x), bound, violation)

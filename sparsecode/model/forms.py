"""A dense model as functions and a linear map, for the general methods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.core.arrays import Array, double
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.core.loop import Certificate
from sparsecode.core.problem import Start
from sparsecode.dense.column_frame import ColumnFrame
from sparsecode.dense.matrix import MatrixFrame
from sparsecode.functions.losses import Ball
from sparsecode.functions.sparsity import Regulariser
from sparsecode.methods.form import Form
from sparsecode.model.model import Model
from sparsecode.model.splitting import natural_rho


class _Sparsity:
    """g(x), on codes in the user's shape (M, K)."""

    def __init__(self, regulariser: Regulariser) -> None:
        self.regulariser, self.strong_convexity = regulariser, regulariser.l2
        self.separable = regulariser.separable

    def value(self, x: Array) -> float:
        return float(self.regulariser.value(_codes(x)).sum())

    def prox(self, v: Array, step: Any) -> Array:
        if np.ndim(step):  # Both separable terms are homogeneous, so a step can move into v.
            return (
                step
                * self._columns(self.regulariser.shrink(_codes(v / step), 1.0), v)
                / (1 + step * self.regulariser.l2)
            )
        return self._columns(self.regulariser.prox(_codes(v), step), v)

    @staticmethod
    def _columns(codes: Array, like: Array) -> Array:
        return codes[:, 0].T.reshape(like.shape)


def _codes(x: Array) -> Array:
    return np.atleast_2d(x.T)[:, None]


class _Dictionary:
    """√W D, from the user's codes to signals in rows."""

    def __init__(self, model: Model, shape: tuple[int, ...]) -> None:
        assert isinstance(model.frame, ColumnFrame)
        self.frame, self.shape, weights = model.frame, shape, model.fidelity.weights
        self.root: Any = 1.0 if weights is None else np.sqrt(double(weights))

    @property
    def norm(self) -> float:
        return self.frame.norm * float(np.max(self.root))

    def apply(self, x: Array) -> Array:
        return self.root * self.frame.forward(_codes(x))

    def apply_adjoint(self, y: Array) -> Array:
        return self.frame.adjoint(self.root * y)[:, 0].T.reshape(self.shape)


class _Misfit:
    """½‖√W(Dx − s)‖²."""

    quadratic = True

    def __init__(self, A: _Dictionary, b: Array) -> None:
        self.A, self.b = A, b

    @cached_property
    def lipschitz(self) -> float:
        return self.A.norm**2

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        residual = self.A.apply(x) - self.b
        return 0.5 * np.vdot(residual, residual).real, self.A.apply_adjoint(residual)

    def value(self, x: Array) -> float:
        return 0.5 * float(np.linalg.norm(self.A.apply(x) - self.b)) ** 2

    def gradient(self, x: Array) -> Array:
        return self.value_and_gradient(x)[1]

    def hessian(self, x: Array, direction: Array) -> Array:
        return self.A.apply_adjoint(self.A.apply(direction))

    def prox(self, v: Array, step: float) -> Array:
        A = self.A
        if isinstance(A.frame, MatrixFrame) and not np.ndim(A.root):
            return v + A.apply_adjoint(A.frame.resolve(self.b - A.apply(v), 1 / step))
        target = v + step * A.apply_adjoint(self.b)
        return conjugate_gradients(lambda d: d + step * self.hessian(v, d), target, v)


class _Within:
    """The indicator of ‖z − b‖ ≤ σ on each row."""

    def __init__(self, b: Array, sigma: Array) -> None:
        self.b, self.ball = b, Ball(b, sigma=sigma)

    def value(self, z: Array) -> float:
        return np.inf if self.ball.violation(z - self.b).any() else 0.0

    def prox(self, v: Array, step: float) -> Array:
        return self.b + self.ball.prox(v - self.b, step)


class _Certifier:
    """These methods approach the least residual slowly, so a stagnant one prompts a direct test."""

    def __init__(self, model: Model, root: Any) -> None:
        self.model, self.root, self.violation, self.stagnant = model, root, np.inf, 0

    def __call__(self, x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        model = self.model
        known = model.certify(
            _codes(x).copy(), -self.root * duals[0] if model.constrained else None
        )
        self.stagnant += known.violation > 0.9 * self.violation
        self.violation = known.violation
        return (
            replace(known, infeasible=True) if self.stagnant >= 5 and self._inconsistent else known
        )

    @cached_property
    def _inconsistent(self) -> bool:
        frame, signal = self.model.frame, double(self.model.signal)
        x = frame.least_squares(
            np.ones(self.model.code_shape, bool), self.root, self.root * signal, 1000
        )
        residual = signal - frame.forward(x.reshape(self.model.code_shape))
        return self.model.constrained and bool(self.model.proves_infeasible(residual).any())


def as_form(model: Model, start: Start | None, batch: tuple[int, ...]) -> Form:
    """Misfit plus sparsity; or, with a bound on the residual, sparsity under a constraint."""
    shape, dtype = (model.code_shape[2], *batch), np.result_type(model.signal, np.float64)
    A, sparsity = _Dictionary(model, shape), _Sparsity(model.regulariser)
    b = A.root * double(model.signal)
    x0 = np.zeros(shape, dtype) if start is None else start.x.reshape(*batch, -1).T.astype(dtype)
    theta = None if start is None or start.dual is None else double(start.dual)

    certify = _Certifier(model, A.root)
    shared: dict[str, Any] = {"x0": x0, "certifier": certify, "constrained": model.constrained}
    if not isinstance(model.fidelity, Ball):
        y0 = None if theta is None else model.frame.adjoint(theta)[:, 0].T.reshape(shape)
        lam, stiffness = model.regulariser.lam, natural_rho(model)
        return Form(f=_Misfit(A, b), g=sparsity, y0=y0, lam=lam, stiffness=stiffness, **shared)
    y0 = None if theta is None else -theta / np.where(A.root > 0, A.root, 1)
    shared |= {"f": sparsity, "A": A, "y0": y0, "stiffness": 2 * natural_rho(model)}
    if model.fidelity.sigma.any():
        return Form(g=_Within(b, model.fidelity.sigma), **shared)
    return Form(c=b, **shared)

"""Convex quadratic functions."""

from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array, double, epsilon, inner, norm
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.functions.losses import Squares
from sparsecode.functions.norms import SLACK
from sparsecode.functions.term import Term, View
from sparsecode.operators.matrices import Matrix, MatrixLike


class Zero:
    """The function that is 0 everywhere."""

    quadratic = separable = True
    lipschitz = 0.0

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: float | Array) -> Array:
        return v

    def gradient(self, x: Array) -> Array:
        return np.zeros_like(x)

    def hessian(self, x: Array, direction: Array) -> Array:
        return np.zeros_like(direction)

    def conjugate(self, y: Array) -> float:
        return np.inf if np.any(y) else 0.0

    def dual_scale(self, y: Array) -> float:
        return 0.0 if np.any(y) else 1.0


class SquaredDistance:
    """(weight / 2)‖x − centre‖²."""

    quadratic = separable = True

    def __init__(self, centre: ArrayLike = 0.0, weight: float = 1.0) -> None:
        self.centre = double(checks.array(centre, "centre", complex_ok=True))
        self.weight = self.lipschitz = self.strong_convexity = checks.positive(weight, "weight")
        self.shape = self.centre.shape or None

    def value(self, x: Array) -> float:
        return 0.5 * self.weight * norm(x - self.centre) ** 2

    def prox(self, v: Array, step: float | Array) -> Array:
        return self.centre + (v - self.centre) / (1 + step * self.weight)

    def gradient(self, x: Array) -> Array:
        return self.weight * (x - self.centre)

    def hessian(self, x: Array, direction: Array) -> Array:
        return self.weight * direction

    def maximiser(self, y: Array) -> Array:
        return self.centre + y / self.weight

    def conjugate(self, y: Array) -> float:
        return inner(y, self.centre + 0.5 * y / self.weight)

    def _as_loss(self, view: View, signal: Array, observed: Array | None) -> Term | None:
        if self.weight != 1:
            observed = self.weight * (np.ones_like(signal.real) if observed is None else observed)
        return None if self.centre.any() else Squares(observed)


class _Spectral:
    """½⟨x, Hx⟩ + ⟨h, x⟩ + constant, from the non-zero eigenpairs of H."""

    quadratic = True
    _linear: Array
    _constant: float
    _pairs: tuple[Array, Array]

    @property
    def _eigenpairs(self) -> tuple[Array, Array]:
        return self._pairs

    def _apply(self, gains: Array, v: Array) -> Array:
        vectors = self._eigenpairs[1]
        return vectors @ (gains * (vectors.conj().T @ v).T).T

    def prox(self, v: Array, step: float) -> Array:
        values, shifted = step * self._eigenpairs[0], v - step * self._linear
        return shifted - self._apply(values / (1 + values), shifted)

    def maximiser(self, y: Array) -> Array:
        return self._apply(1 / self._eigenpairs[0], y - self._linear)

    def conjugate(self, y: Array) -> float:
        slope = y - self._linear
        outside = norm(slope - self._apply(np.ones(len(self._eigenpairs[0])), slope))
        if outside > SLACK * (norm(y) + norm(self._linear)):
            return np.inf
        return 0.5 * inner(slope, self.maximiser(y)) - self._constant

    @property
    def strong_convexity(self) -> float:
        values, vectors = self._eigenpairs
        return float(values.min()) if len(values) == len(vectors) else 0.0


def _non_zero(values: Array, vectors: Array) -> tuple[Array, Array]:
    kept = values > len(vectors) * epsilon(np.float64) * values.max()
    return values[kept], vectors[:, kept]


class Quadratic(_Spectral):
    """½⟨x, Hx⟩ + ⟨h, x⟩, for a symmetric positive semidefinite matrix H."""

    def __init__(self, H: ArrayLike, h: ArrayLike | None = None) -> None:
        self.H, values, vectors = checks.semidefinite(H, "H")
        self._pairs, self.lipschitz = _non_zero(values, vectors), float(values.max())
        self.shape = values.shape
        self._linear = np.zeros(self.shape) if h is None else checks.shaped(h, "h", self.shape)
        self._constant = 0.0

    def value(self, x: Array) -> float:
        return inner(x, 0.5 * (self.H @ x) + self._linear)

    def gradient(self, x: Array) -> Array:
        return self.H @ x + self._linear

    def hessian(self, x: Array, direction: Array) -> Array:
        return self.H @ direction


class LeastSquares(_Spectral):
    """½‖Ax − b‖², for a matrix, a sparse matrix or a `LinearOperator`, and b (N,) or (N, K)."""

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        self._A, self.b = Matrix(A, "A"), double(checks.array(b, "b", ndim=(1, 2), complex_ok=True))
        if len(self.b) != self._A.shape[0]:
            raise ValueError(f"b must have A's {self._A.shape[0]} rows, got shape {self.b.shape}")
        self.shape = (self._A.shape[1], *self.b.shape[1:])
        self._linear, self._constant = -self._A.adjoint(self.b), 0.5 * inner(self.b, self.b)
        self._dense = isinstance(self._A.matrix, np.ndarray)

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        if not self._dense:
            raise ValueError("the conjugate of LeastSquares needs a dense matrix A")
        _, singular, rows = scipy.linalg.svd(double(self._A.matrix), full_matrices=False)
        return _non_zero(singular**2, rows.conj().T)

    @property
    def lipschitz(self) -> float:
        return self._A.norm**2

    @property
    def strong_convexity(self) -> float:
        return super().strong_convexity if self._dense else 0.0

    def value(self, x: Array) -> float:
        return 0.5 * norm(self._residual(x)) ** 2

    def _residual(self, x: Array) -> Array:
        return self._A.forward(checks.floats(x)) - self.b

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        residual = self._residual(x)
        return 0.5 * norm(residual) ** 2, self._A.adjoint(residual)

    def gradient(self, x: Array) -> Array:
        return self.value_and_gradient(x)[1]

    def hessian(self, x: Array, direction: Array) -> Array:
        return self._A.adjoint(self._A.forward(direction))

    def prox(self, v: Array, step: float) -> Array:
        if self._dense:
            return super().prox(v, step)
        target = v - step * self._linear
        return conjugate_gradients(lambda d: d + step * self.hessian(v, d), target, 0 * target)

    def conjugate(self, y: Array) -> float:
        return super().conjugate(y) if self._dense else np.inf

    def conjugate_along(self, x: Array, t: float) -> float:
        """Return an upper bound on f*(t ∇f(x)), exact at t = 1, that needs no factorisation."""
        theta = t * self._residual(x)
        return inner(theta, self.b + 0.5 * theta)

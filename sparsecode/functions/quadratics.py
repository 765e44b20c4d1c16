"""Convex quadratic functions."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.linalg import conjugate_gradients, scaled_svd
from sparsecode.core.pickling import Stored
from sparsecode.functions.norms import ROUNDING
from sparsecode.functions.term import Squares, Term
from sparsecode.functions.view import View
from sparsecode.operators.matrices import Matrix, MatrixLike
from sparsecode.runtime.numerics import Array, double, epsilon, inner, norm


class Zero(Stored):
    """The function that is 0 everywhere.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.Zero().prox(np.array([3.0]), 1.0).round(9).tolist()
    [3.0]
    """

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


class SquaredDistance(Stored):
    """(weight / 2)‖x − centre‖².

    Parameters
    ----------
    centre : array_like
        The point at which it is zero. It broadcasts against x.
    weight : float
        Its curvature.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.SquaredDistance([1, 1]).value(np.array([3, 1]))
    2.0
    """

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


class _Root(NamedTuple):
    """H = L V diag(values²) Vᴴ L, where the diagonal L leaves all of H's own diagonal at 1.

    In these units a short column cannot pass for rounding.
    """

    lengths: Array
    vectors: Array
    values: Array
    error: float  # The relative error of what is solved with it.


class _Spectral(Stored):
    """½⟨x, Hx⟩ + ⟨h, x⟩ + constant."""

    quadratic = True
    _linear: Array
    _constant: float

    @property
    def _root(self) -> _Root:
        raise NotImplementedError

    @property
    def _eigenpairs(self) -> tuple[Array, Array]:
        """Those of H that are not zero."""
        raise NotImplementedError

    def _outside(self, y: Array) -> bool:
        """Whether y − h lies outside the range of H, by more than its own rounding."""
        lengths, vectors, *_ = self._root
        slope, size = (y - self._linear).T / lengths, (np.abs(y) + np.abs(self._linear)).T / lengths
        return norm(slope - slope @ vectors.conj() @ vectors.T) > ROUNDING * norm(size)

    @cached_property
    def _slide(self) -> Array | float:
        """The part of h along which the function falls without end."""
        vectors = self._eigenpairs[1]
        bounded = not self._outside(0 * self._linear)
        return 0.0 if bounded else self._linear - vectors @ (vectors.conj().T @ self._linear)

    def prox(self, v: Array, step: float) -> Array:
        values, vectors = self._eigenpairs
        along, pull = (vectors.conj().T @ v).T, (vectors.conj().T @ self._linear).T
        inside = vectors @ ((along - step * pull) / (1 + step * values)).T
        return inside + (v - vectors @ along.T - step * self._slide if len(values) < len(v) else 0)

    def maximiser(self, y: Array) -> Array:
        lengths, vectors, values, _ = self._root
        along = ((y - self._linear).T / lengths) @ vectors.conj()
        return ((along / values**2) @ vectors.T / lengths).T

    def conjugate(self, y: Array) -> float:
        if self._outside(y):
            return np.inf
        gain = 0.5 * inner(y - self._linear, self.maximiser(y))
        return (1 + self._root.error) * gain - self._constant

    @property
    def strong_convexity(self) -> float:
        values, vectors = self._eigenpairs
        return float(values.min()) if len(values) == len(vectors) else 0.0


def _condition(values: Array) -> float:
    return float(values.max() / values.min()) if len(values) else 0.0


class Quadratic(_Spectral):
    """The quadratic ½⟨x, Hx⟩ + ⟨h, x⟩.

    Parameters
    ----------
    H : array_like
        A symmetric positive semidefinite matrix.
    h : array_like, optional
        A vector; by default zero.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.Quadratic(np.eye(2), [1, 0]).value(np.array([2, 0]))
    4.0
    """

    def __init__(self, H: ArrayLike, h: ArrayLike | None = None) -> None:
        self.H, values, _ = checks.semidefinite(H, "H")
        self.lipschitz, self.shape = float(values.max()), values.shape
        self._linear = np.zeros(self.shape) if h is None else checks.shaped(h, "h", self.shape)
        self._constant = 0.0

    def _arguments(self) -> dict[str, Any]:
        return {"H": self.H, "h": self._linear}

    @cached_property
    def _root(self) -> _Root:
        lengths = np.sqrt(np.where(self.H.diagonal().real > 0, self.H.diagonal().real, 1))
        values, vectors = np.linalg.eigh(self.H / lengths / lengths[:, None])
        kept = values > 10 * epsilon(np.float64) * values.max()
        error = 4 * epsilon(np.float64) * _condition(values[kept])
        return _Root(lengths, vectors[:, kept], np.sqrt(values[kept]), error)

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        (values, vectors), first = np.linalg.eigh(self.H), len(self.H) - len(self._root.values)
        return values[first:].clip(0), vectors[:, first:]

    def _as_squares(self) -> tuple[Matrix, Array] | None:
        """R and r for which this is ½‖Rx − r‖² plus a constant, if there are such."""
        (lengths, vectors, values, _), zero = self._root, 0 * self._linear
        if not len(values) or self._outside(zero):
            return None
        R = (vectors * values).conj().T * lengths
        return Matrix(R, "H"), R @ self.maximiser(zero)

    def value(self, x: Array) -> float:
        return inner(x, 0.5 * (self.H @ x) + self._linear)

    def gradient(self, x: Array) -> Array:
        return self.H @ x + self._linear

    def hessian(self, x: Array, direction: Array) -> Array:
        return self.H @ direction


class LeastSquares(_Spectral):
    """The sum of squares ½‖Ax − b‖².

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (N, M)
        The matrix.
    b : array_like, shape (N,) or (N, K)
        The data.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.LeastSquares([[1, 1]], [4]).value(np.array([1, 1]))
    2.0
    """

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        self._A, self.b = Matrix(A, "A"), double(checks.array(b, "b", ndim=(1, 2), complex_ok=True))
        if len(self.b) != self._A.shape[0]:
            raise ValueError(f"b must have A's {self._A.shape[0]} rows, got shape {self.b.shape}")
        self.shape = (self._A.shape[1], *self.b.shape[1:])
        self._linear, self._constant = -self._A.adjoint(self.b), 0.5 * inner(self.b, self.b)
        self._dense = self._A.is_dense

    def _arguments(self) -> dict[str, Any]:
        return {"A": self._A.matrix, "b": self.b}

    @cached_property
    def _root(self) -> _Root:
        if not self._dense:
            raise ValueError("the conjugate of LeastSquares needs a dense matrix A")
        matrix = double(self._A.matrix)
        lengths = np.where(matrix.any(0), np.linalg.norm(matrix, axis=0), 1)
        _, values, right = scaled_svd(matrix / lengths)
        return _Root(lengths, right, values, 4 * epsilon(np.float64) * _condition(values))

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        rank = len(self._root.values)
        _, singular, rows = scipy.linalg.svd(double(self._A.matrix), full_matrices=False)
        return singular[:rank] ** 2, rows[:rank].conj().T

    def _as_squares(self) -> tuple[Matrix, Array]:
        if not self._dense or len(self.b) <= self.shape[0]:
            return self._A, self.b
        Q, R = np.linalg.qr(double(self._A.matrix))
        return Matrix(R, "A"), Q.conj().T @ self.b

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
        if self._A.solves_exactly:
            return v - self._A.adjoint(self._A.solve_gram(self._residual(v), 1 / step))
        target = v - step * self._linear
        return conjugate_gradients(lambda d: d + step * self.hessian(v, d), target, 0 * target)

    @property
    def _matrix_free(self) -> bool:
        return not self._dense

    def conjugate(self, y: Array) -> float:
        return super().conjugate(y) if self._dense else np.inf

    def conjugate_along(self, x: Array, t: float) -> float:
        """Return an upper bound on f*(t ∇f(x)), exact at t = 1, that needs no factorisation.

        Parameters
        ----------
        x : ndarray
            The point of the gradient.
        t : float
            The multiple of the gradient.

        Returns
        -------
        float

        Examples
        --------
        >>> import numpy as np, sparsecode as sc
        >>> sc.functions.LeastSquares([[1, 1]], [4]).conjugate_along(np.array([1, 1]), 1.0)
        -6.0
        """
        theta = t * self._residual(x)
        return inner(theta, self.b + 0.5 * theta)

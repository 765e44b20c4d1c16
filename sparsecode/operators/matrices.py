"""A user's dense matrix, sparse matrix or operator, checked and made a `LinearMap`."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks
from sparsecode.core.linalg import EXACT, conjugated, product, spectral_norm
from sparsecode.operators.protocol import LinearMap, Operator, Synthesis
from sparsecode.operators.structured import Structured
from sparsecode.runtime.numerics import Array, Transform, norm

MatrixLike = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | Operator
_ADJOINT_ERROR = 1e-4  # Rounding in float32 stays below this, and a wrong adjoint lies far above.


def is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "matvec")


def _is_ours(operator: Any) -> bool:
    """Then it is tested, takes complex vectors, and returns a new array."""
    parts = getattr(operator, "args", ())
    is_listed = type(operator).__module__.startswith("sparsecode.")
    return isinstance(operator, Structured) and is_listed and all(map(_is_ours, parts))


class Matrix(LinearMap):
    """It applies to a vector, or to the columns of a matrix."""

    def __init__(self, matrix: Any, name: str) -> None:
        if scipy.sparse.issparse(matrix):
            if matrix.ndim != 2:
                raise ValueError(f"{name} must have 2 dimensions, got shape {matrix.shape}")
            dtype = checks.float_type(matrix.dtype)
            matrix = scipy.sparse.csc_array(matrix, dtype=dtype, copy=True)
            if matrix.nnz:
                checks.finite(matrix.data, f"the stored values of {name}")
        elif not is_operator(matrix):
            matrix = checks.array(matrix, name, ndim=[2], complex_ok=True)
        elif isinstance(matrix, type) or np.shape(getattr(matrix, "shape", ())) != (2,):
            raise TypeError(f"{name} must be an object with shape = (rows, columns)")
        self.matrix, self.name = matrix, name
        self.shape: tuple[int, int] = int(matrix.shape[0]), int(matrix.shape[1])
        if 0 in self.shape:
            raise ValueError(f"{name} must not be empty, got shape {self.shape}")
        if (found := getattr(matrix, "dtype", None)) is None:
            found = np.asarray(matrix.matvec(np.ones(self.shape[1]))).dtype
        self.dtype: np.dtype[Any] = np.dtype(checks.float_type(np.dtype(found)))
        if is_operator(matrix) and not _is_ours(matrix):
            self._check_products()

    def _check_products(self) -> None:
        rng = np.random.default_rng(0)
        parts = [1, 1j] if self.dtype.kind == "c" else [1]
        y, x = ((rng.normal(size=(n, len(parts))) @ parts).astype(self.dtype) for n in self.shape)
        try:
            back = self.adjoint(y)
        except (NotImplementedError, AttributeError) as error:
            raise TypeError(f"{self.name} must define rmatvec, its adjoint") from error
        image = checks.shaped(self.forward(x), f"the output of {self.name}", y.shape)
        checks.shaped(back, f"the output of {self.name}'s adjoint", x.shape)
        # A LinearOperator may have an approximate adjoint, as in tomography, at its author's risk.
        if not isinstance(self.matrix, LinearOperator):
            mismatch = abs(np.vdot(y, image).real - np.vdot(back, x).real)
            if mismatch > _ADJOINT_ERROR * norm(image) * norm(y):
                raise ValueError(f"{self.name}'s rmatvec must be the adjoint of its matvec")

    def forward(self, x: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return product(self.matrix, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        if is_operator(self.matrix):
            return self.by_vectors(self.matrix.matvec, x)
        return self.matrix @ x

    def adjoint(self, y: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            rows = product(conjugated(y).reshape(len(y), -1).T, self.matrix)
            return conjugated(rows).T.reshape(-1, *y.shape[1:])
        if is_operator(self.matrix):
            return self.by_vectors(self.matrix.rmatvec, y)
        return conjugated(self.matrix.T @ conjugated(y))

    def by_vectors(self, function: Transform, x: Array) -> Array:
        """Give a user's operator only what it surely expects: single vectors of its own kind."""
        if x.ndim == 2:
            return np.stack([self.by_vectors(function, column) for column in x.T]).T
        if _is_ours(self.matrix):
            return function(x)
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            return self.by_vectors(function, x.real) + 1j * self.by_vectors(function, x.imag)
        return np.array(function(np.ascontiguousarray(x)))  # It may reuse its buffer.

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self.estimated_norm(EXACT)

    def estimated_norm(self, tol: float) -> float:
        if (stated := getattr(self.matrix, "spectral_norm", None)) and not callable(stated):
            return checks.positive(stated, f"{self.name}'s spectral_norm")
        return spectral_norm(self.forward, self.adjoint, self.shape, self.dtype, tol)


class MatrixFree(Synthesis):
    """A sparse matrix or an operator as a dictionary. It is never made dense."""

    def __init__(self, operator: Matrix) -> None:
        self.operator, self.dtype = operator, operator.dtype
        self.n_samples, self.code_shape = operator.shape[0], operator.shape[1:]
        self.solves_exactly = hasattr(operator.matrix, "solve_gram")
        self.stores_atoms = not is_operator(operator.matrix)

    @property
    def matrix(self) -> Any:
        return self.operator.matrix

    def forward(self, x: Array) -> Array:
        return _rows(self.operator.forward(x.T), x)

    def adjoint(self, r: Array) -> Array:
        return _rows(self.operator.adjoint(r.T), r)

    def _estimated_norm(self, tol: float) -> float:
        return self.operator.estimated_norm(tol)

    def columns(self, atoms: Array) -> Array:
        if scipy.sparse.issparse(self.operator.matrix):
            return self.operator.matrix[:, atoms].toarray().T
        return super().columns(atoms)

    def solve_gram(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        if not self.solves_exactly or self.tight:
            return super().solve_gram(e, shift, guess)
        solve = self.operator.matrix.solve_gram
        return _rows(self.operator.by_vectors(lambda y: solve(y.copy(), shift), e.T), e)


def _rows(columns: Array, like: Array) -> Array:
    return np.array(columns.T, like.dtype, order="C")


class Scaled(LinearMap):
    """A multiple of the identity, on arrays of any shape."""

    def __init__(self, gain: float) -> None:
        self.gain, self.norm = gain, abs(gain)

    def forward(self, x: Array) -> Array:
        return x if self.gain == 1 else self.gain * x

    adjoint = forward

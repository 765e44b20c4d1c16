"""The one place where a user's matrix or operator is inspected. All else reads a `Matrix`."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks
from sparsecode.core.linalg import EXACT, conjugated, product, spectral_norm
from sparsecode.operators.band import Band
from sparsecode.operators.protocol import LinearMap, Operator, Synthesis, is_operator
from sparsecode.operators.structured import Structured
from sparsecode.runtime.numerics import Array, Transform, norm

MatrixLike: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | Operator
_ADJOINT_ERROR = 1e-4  # Rounding in float32 stays below this, and a wrong adjoint lies far above.


def _is_ours(operator: Any) -> bool:
    """Then it is tested, takes complex vectors, and returns a new array."""
    is_listed = type(operator).__module__.startswith("sparsecode.")
    return isinstance(operator, Structured) and is_listed and all(map(_is_ours, operator.args))


def _checked_sparse(matrix: Any, name: str) -> scipy.sparse.csc_array:
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have 2 dimensions, got shape {matrix.shape}")
    copy = scipy.sparse.csc_array(matrix, dtype=checks.float_type(matrix.dtype), copy=True)
    copy.sum_duplicates()
    if copy.nnz:
        checks.finite(copy.data, f"the stored values of {name}")
    return copy


class Matrix(LinearMap):
    """A dense matrix, a sparse one or an operator, on a vector or on the columns of a matrix."""

    def __init__(self, matrix: Any, name: str) -> None:
        self.is_sparse = scipy.sparse.issparse(matrix)
        self.is_dense = not self.is_sparse and not is_operator(matrix)
        if self.is_sparse:
            matrix = _checked_sparse(matrix, name)
        elif self.is_dense:
            matrix = checks.array(matrix, name, ndim=[2], complex_ok=True)
        self.matrix, self.name, self._is_ours = matrix, name, _is_ours(matrix)
        shape, dtype, norm, self._solve = (
            getattr(matrix, member, None)
            for member in ("shape", "dtype", "spectral_norm", "solve_gram")
        )
        if isinstance(matrix, type) or shape is None or np.shape(shape) != (2,):
            raise TypeError(f"{name} must be an object with shape = (rows, columns)")
        self.shape: tuple[int, int] = int(matrix.shape[0]), int(matrix.shape[1])
        if 0 in self.shape:
            raise ValueError(f"{name} must not be empty, got shape {self.shape}")
        if dtype is None:
            dtype = np.asarray(matrix.matvec(np.ones(self.shape[1]))).dtype
        self.dtype: np.dtype[Any] = np.dtype(checks.float_type(np.dtype(dtype)))
        self.solves_exactly = self._solve is not None
        self.stated_norm = None if callable(norm) else norm
        if not (self.is_dense or self.is_sparse or self._is_ours):
            self._check_products()

    def __getstate__(self) -> dict[str, Any]:
        return {"matrix": self.matrix, "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Matrix.__init__(self, state["matrix"], state["name"])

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
        if self.is_dense:
            return product(self.matrix, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        return self.matrix @ x if self.is_sparse else self._by_vectors(self.matrix.matvec, x)

    def adjoint(self, y: Array) -> Array:
        if self.is_dense:
            rows = product(conjugated(y).reshape(len(y), -1).T, self.matrix)
            return conjugated(rows).T.reshape(-1, *y.shape[1:])
        if self.is_sparse:
            return conjugated(self._transposed @ conjugated(y))
        return self._by_vectors(self.matrix.rmatvec, y)

    @cached_property
    def _transposed(self) -> Any:
        return self.matrix.T

    @cached_property
    def band(self) -> Band | None:
        return Band.of(self.matrix) if self.is_dense or self.is_sparse else None

    def solve_gram(self, y: Array, shift: float) -> Array:
        """(AAᴴ + shift · I)⁻¹y, if it `solves_exactly`. A user's solve may overwrite its vector."""
        solve: Any = self._solve
        return self._by_vectors(lambda vector: solve(vector.copy(), shift), y)

    def _by_vectors(self, function: Transform, x: Array) -> Array:
        """Give a user's operator only what it surely expects: single vectors of its own kind."""
        if x.ndim == 2:
            return np.stack([self._by_vectors(function, column) for column in x.T]).T
        if self._is_ours:
            return function(x)
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            return self._by_vectors(function, x.real) + 1j * self._by_vectors(function, x.imag)
        return np.array(function(np.ascontiguousarray(x)))  # It may reuse its buffer.

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self.estimated_norm(EXACT)

    def estimated_norm(self, tol: float) -> float:
        if self.stated_norm:
            return checks.positive(self.stated_norm, f"{self.name}'s spectral_norm")
        return spectral_norm(self.forward, self.adjoint, self.shape, self.dtype, tol)


def band_of(A: LinearMap) -> Band | None:
    return A if isinstance(A, Band) else A.band if isinstance(A, Matrix) else None


class MatrixFree(Synthesis):
    """A sparse matrix or an operator as a dictionary. It is never made dense."""

    def __init__(self, operator: Matrix) -> None:
        self.operator, self.dtype = operator, operator.dtype
        self.n_samples, self.code_shape = operator.shape[0], operator.shape[1:]
        self.solves_exactly = operator.solves_exactly
        self.stores_atoms = operator.is_dense or operator.is_sparse

    @property
    def matrix(self) -> Any:
        return self.operator.matrix

    @property
    def sparse(self) -> Any:
        return self.matrix if self.operator.is_sparse else None

    def forward(self, x: Array) -> Array:
        return _on_rows(self.operator.forward, x)

    def adjoint(self, r: Array) -> Array:
        return _on_rows(self.operator.adjoint, r)

    def _estimated_norm(self, tol: float) -> float:
        return self.operator.estimated_norm(tol)

    def columns(self, atoms: Array) -> Array:
        if self.operator.is_sparse:
            return self.operator.matrix[:, atoms].toarray().T
        return self.matrix.T[atoms] if self.operator.is_dense else super().columns(atoms)

    def rescaled(self, columns: Array | float, rows: Array | float) -> Synthesis:
        if self.sparse is None:
            return super().rescaled(columns, rows)
        scaled = self.sparse * np.reshape(rows, (-1, 1)) * np.reshape(columns, (1, -1))
        return MatrixFree(Matrix(scaled, self.operator.name))

    def solve_gram(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        if not self.solves_exactly or self.tight:
            return super().solve_gram(e, shift, guess)
        return _on_rows(lambda y: self.operator.solve_gram(y, shift), e)


def _on_rows(on_columns: Transform, rows: Array) -> Array:
    product = on_columns(rows[0])[None] if len(rows) == 1 else on_columns(rows.T).T
    return np.ascontiguousarray(product, rows.dtype)


class Scaled(LinearMap):
    """A multiple of the identity, on arrays of any shape."""

    def __init__(self, gain: float) -> None:
        self.gain, self.norm = gain, abs(gain)

    def forward(self, x: Array) -> Array:
        return x if self.gain == 1 else self.gain * x

    adjoint = forward

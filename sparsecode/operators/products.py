"""One view of a dense matrix, a sparse matrix or a `LinearOperator`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.linalg import conjugated, product, spectral_norm


class Linear:
    """A checked linear map, applied to a vector or to the columns of a matrix."""

    def __init__(self, matrix: Any, name: str) -> None:
        if scipy.sparse.issparse(matrix):
            if matrix.ndim != 2:
                raise ValueError(f"{name} must have 2 dimensions, got shape {matrix.shape}")
            matrix = scipy.sparse.csc_array(
                matrix, dtype=checks.float_type(matrix.dtype), copy=True
            )
            if matrix.nnz:
                checks.finite(matrix.data, f"the stored values of {name}")
        elif not isinstance(matrix, LinearOperator):
            matrix = checks.array(matrix, name, ndim=[2], complex_ok=True)
        self.matrix, self.name = matrix, name
        self.shape: tuple[int, int] = matrix.shape
        self.dtype: np.dtype[Any] = np.dtype(checks.float_type(np.dtype(matrix.dtype)))
        if 0 in self.shape:
            raise ValueError(f"{name} must not be empty, got shape {self.shape}")
        if isinstance(matrix, LinearOperator):
            self._check_products()

    def _check_products(self) -> None:
        try:
            back = self.apply_adjoint(np.ones(self.shape[0], self.dtype))
        except NotImplementedError:
            raise TypeError(f"{self.name} must define rmatvec, its adjoint") from None
        checks.finite(self.apply(np.ones(self.shape[1], self.dtype)), f"the output of {self.name}")
        checks.finite(back, f"the output of {self.name}'s adjoint")

    def apply(self, x: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return product(self.matrix, x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        if isinstance(self.matrix, LinearOperator):
            return self._by_vectors(self.matrix.matvec, x)
        return self.matrix @ x

    def apply_adjoint(self, y: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            rows = product(conjugated(y).reshape(len(y), -1).T, self.matrix)
            return conjugated(rows).T.reshape(-1, *y.shape[1:])
        if isinstance(self.matrix, LinearOperator):
            return self._by_vectors(self.matrix.rmatvec, y)
        return conjugated(self.matrix.T @ conjugated(y))

    def _by_vectors(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Give a user's operator only what it surely expects: single vectors of its own kind."""
        if x.ndim == 2:
            return np.stack([self._by_vectors(function, column) for column in x.T]).T
        if x.dtype.kind == "c" and self.dtype.kind != "c":
            return self._by_vectors(function, x.real) + 1j * self._by_vectors(function, x.imag)
        return np.asarray(function(np.ascontiguousarray(x)))

    @cached_property
    def norm(self) -> float:
        """An upper estimate of the largest singular value."""
        return spectral_norm(self.apply, self.apply_adjoint, self.shape, self.dtype)


class Scaled:
    """A multiple of the identity, on arrays of any shape."""

    def __init__(self, gain: float) -> None:
        self.gain, self.norm = gain, abs(gain)

    def apply(self, x: Array) -> Array:
        return x if self.gain == 1 else self.gain * x

    apply_adjoint = apply


class Map(Protocol):
    """What the splitting methods need of a linear map."""

    @property
    def norm(self) -> float: ...

    def apply(self, x: Array, /) -> Array: ...

    def apply_adjoint(self, y: Array, /) -> Array: ...

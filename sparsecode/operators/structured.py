"""What our own operators have in common: they know their norm and their cheap solves."""

from __future__ import annotations

from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks, old_pickles
from sparsecode.core.pickling import Stored
from sparsecode.operators.protocol import is_operator
from sparsecode.runtime.numerics import Array

old_pickles.accept_older_operators()


class Structured(Stored, LinearOperator):
    """A `LinearOperator` whose products with others keep what is known about it."""

    spectral_norm: float | None = None  # An upper bound, if one is known.
    args: tuple[Any, ...] = ()  # The operators that it is made of.
    _orthonormal_rows = False

    def _power(self) -> Array | None:
        """The eigenvalues of AᴴA, in the shape of the signal, if the FFT diagonalises it."""
        return None

    @property
    def _gain(self) -> float | None:
        """The number a, if AAᴴ = aI."""
        return 1.0 if self._orthonormal_rows else None

    def _solve_gram(self, y: Array, shift: float) -> Array:
        return y / (1 + shift)

    @property
    def _solves(self) -> bool:
        return self._orthonormal_rows

    @property
    def solve_gram(self) -> Any:
        """``solve_gram(y, shift)`` returns (AAᴴ + shift · I)⁻¹y. It exists where that is cheap."""
        if not self._solves:
            raise AttributeError("this operator has no cheap solve")
        return self._solve_gram

    def dot(self, x: Any) -> Any:
        return Product(self, x) if is_operator(x) else super().dot(x)

    def _adjoint(self) -> LinearOperator:
        return _Adjoint(self)


class _Adjoint(Structured):
    def __init__(self, operator: Structured) -> None:
        self.args, self.spectral_norm = (operator,), operator.spectral_norm
        self._orthonormal_rows = (
            operator._orthonormal_rows and operator.shape[0] == operator.shape[1]
        )
        super().__init__(operator.dtype, operator.shape[::-1])

    def __reduce_ex__(self, protocol: Any) -> Any:
        return attrgetter("H"), self.args

    def _matvec(self, x: Array) -> Array:
        return self.args[0].rmatvec(x)

    def _rmatvec(self, y: Array) -> Array:
        return self.args[0].matvec(y)

    def _adjoint(self) -> LinearOperator:
        return self.args[0]


class Product(Structured):
    def __init__(self, outer: Structured, inner: Any) -> None:
        if outer.shape[1] != inner.shape[0]:
            raise ValueError(f"cannot multiply operators of shapes {outer.shape} and {inner.shape}")
        self.args, known = (outer, inner), isinstance(inner, Structured)
        self._inner_cancels = known and bool(inner._gain)
        self._orthonormal_rows = outer._orthonormal_rows and known and inner._orthonormal_rows
        norms = outer.spectral_norm, inner.spectral_norm if known else None
        # The product of two norms can be far too large, unless one factor only rotates or samples.
        close = outer._orthonormal_rows or self._inner_cancels
        self.spectral_norm = norms[0] and norms[1] and norms[0] * norms[1] if close else None
        dtype = np.result_type(outer.dtype, getattr(inner, "dtype", float))
        super().__init__(dtype, (outer.shape[0], inner.shape[1]))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return methodcaller("dot", self.args[1]), self.args[:1]

    def _matvec(self, x: Array) -> Array:
        return self.args[0].matvec(self.args[1].matvec(x.ravel()))

    def _rmatvec(self, y: Array) -> Array:
        return self.args[1].rmatvec(self.args[0].rmatvec(y.ravel()))

    @property
    def _solves(self) -> bool:
        return self._inner_cancels and self.args[0]._solves

    def _solve_gram(self, y: Array, shift: float) -> Array:
        outer, inner = self.args
        return outer._solve_gram(y, shift / inner._gain) / inner._gain


_Product = Product  # Release b2dcf00 pickled it under this name.


def read_mask(mask: Any) -> Array:
    values = checks.array(mask, "mask")
    if values.ndim == 0 or not np.isin(values, (0, 1)).all() or not values.any():
        raise ValueError("mask must be an array of True and False, with at least one True")
    return values > 0


def in_precision_of(values: Array, like: Array) -> Array:
    """`values`, real or complex as they are, in the precision of `like`."""
    least = np.complex64 if values.dtype.kind == "c" else np.float32
    return values.astype(np.result_type(like.real, least), copy=False)

"""The indicators of a box and of an affine set."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import lsqr

from sparsecode.core import checks
from sparsecode.core.linalg import scaled_svd
from sparsecode.core.pickling import Stored
from sparsecode.functions.norms import ROUNDING, SLACK
from sparsecode.functions.term import Term, WeightedL1
from sparsecode.functions.view import View
from sparsecode.operators.matrices import Matrix, MatrixLike
from sparsecode.runtime.numerics import Array, double, inner, norm, ratios


class Box(Stored):
    """The indicator of lower ≤ x ≤ upper: zero where that holds, and infinite elsewhere.

    Parameters
    ----------
    lower : array_like
        It broadcasts against x, and may be −∞.
    upper : array_like
        Likewise, and may be ∞.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.Box(0, 1).prox(np.array([3.0, 0.5]), 1.0).round(9).tolist()
    [1.0, 0.5]
    """

    separable = True

    def __init__(self, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> None:
        self.lower, self.upper = checks.numeric(lower, "lower"), checks.numeric(upper, "upper")
        if not np.all(self.lower <= self.upper):
            raise ValueError("lower must not exceed upper, and neither may be NaN")

    def value(self, x: Array) -> float:
        return 0.0 if np.all(np.abs(x - self.prox(x, 1.0)) <= SLACK * np.abs(x)) else np.inf

    def prox(self, v: Array, step: float | Array) -> Array:
        if np.iscomplexobj(v) and (np.isfinite(self.lower).any() or np.isfinite(self.upper).any()):
            raise ValueError("Box needs real numbers; LinfBall bounds complex ones")
        return np.clip(v, self.lower, self.upper)

    def maximiser(self, y: Array) -> Array:
        return np.where(y > 0, self.upper, np.where(y < 0, self.lower, self.prox(y, 1.0)))

    def conjugate(self, y: Array) -> float:
        y = checks.floats(y)
        return float(ratios(y, ratios(1.0, self.maximiser(y))).sum())

    def _as_regulariser(self, view: View, lam: float) -> Term | None:
        nonneg = not self.lower.any() and np.isposinf(self.upper).all()
        return WeightedL1(view.spread(0.0, "weights"), nonneg=True) if nonneg else None


class AffineSet(Stored):
    """The indicator of Ax = b: zero where that holds, and infinite elsewhere.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator
        The constraint's matrix.
    b : array_like
        Its right-hand side.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.AffineSet([[1, 1]], [2]).prox(np.array([0.0, 0.0]), 1.0).round(9).tolist()
    [1.0, 1.0]
    """

    def __init__(self, A: MatrixLike, b: ArrayLike) -> None:
        self._A = Matrix(A, "A")
        self.b = double(checks.shaped(b, "b", self._A.shape[:1]))
        self.shape = self._A.shape[1:]
        self._inverse = None
        if self._A.is_dense:  # Scaled, so that no short row is dropped.
            left, values, right = scaled_svd(double(self._A.matrix).conj().T)
            self._inverse = (left / values) @ right.conj().T
        self._nearest = self._shortest(self.b)
        if norm(self._A.forward(self._nearest) - self.b) > 1e-6 * norm(self.b):
            raise ValueError("b must lie in the range of A, or the set is empty")

    def _arguments(self) -> dict[str, Any]:
        return {"A": self._A.matrix, "b": self.b}

    def _shortest(self, target: Array) -> Array:
        if self._inverse is not None:
            return self._inverse @ target
        limit = 100 + 10 * min(self._A.shape)
        return lsqr(self._A.matrix, target, atol=1e-15, btol=1e-15, conlim=0, iter_lim=limit)[0]

    def value(self, x: Array) -> float:
        return 0.0 if norm(x - self.prox(x, 1.0)) <= SLACK * norm(x) else np.inf

    def prox(self, v: Array, step: float) -> Array:
        return v + self._shortest(self.b - self._A.forward(checks.floats(v)))

    def conjugate(self, y: Array) -> float:
        outside = norm(y - self._shortest(self._A.forward(checks.floats(y))))
        return inner(y, self._nearest) if outside <= 10 * ROUNDING * norm(y) else np.inf

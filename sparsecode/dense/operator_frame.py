"""A dictionary that is a sparse matrix or only a pair of products. It is never made dense."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks
from sparsecode.core.arrays import Array, inner
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.dense.column_frame import ColumnFrame
from sparsecode.dense.matrix import MatrixFrame
from sparsecode.operators.products import Linear

_COPIED_BYTES = 1 << 22


class OperatorFrame(ColumnFrame):
    def __init__(self, operator: Linear) -> None:
        self.operator, self.dtype = operator, operator.dtype
        self.n_samples, self.code_shape = operator.shape[0], (1, operator.shape[1])

    def forward(self, x: Array) -> Array:
        return _rows(self.operator.apply(x[:, 0].T), x)

    def adjoint(self, r: Array) -> Array:
        return _rows(self.operator.apply_adjoint(r.T), r)[:, None]

    def columns(self, atoms: Array) -> Array:
        if scipy.sparse.issparse(self.operator.matrix):
            return self.operator.matrix[:, atoms].toarray().T
        units = (np.eye(1, self.code_shape[1], atom)[0] for atom in atoms)
        return np.array([self.operator.apply(unit) for unit in units])

    @cached_property
    def energy(self) -> float:  # type: ignore[override]
        r, c = self._probe
        return inner(c, c) / (len(r) * self.code_shape[1])

    def _resolve(self, e: Array, shift: float, guess: Array | None) -> Array:
        # A rough solve is enough: the guess improves, and so the error vanishes, as ADMM converges.
        first = np.zeros_like(e) if guess is None else guess
        return conjugate_gradients(lambda r: self.normal(r) + shift * r, e, first, 1e-2, 100)

    def can_project(self) -> bool:
        return self.tight is not None


def _rows(columns: Array, like: Array) -> Array:
    return np.array(columns.T, like.dtype, order="C")


def as_frame(dictionary: Any, name: str) -> ColumnFrame:
    """Check a user's matrix, sparse matrix or operator, and wrap it."""
    if scipy.sparse.issparse(dictionary) or isinstance(dictionary, LinearOperator):
        return OperatorFrame(Linear(dictionary, name))
    matrix = checks.numeric(dictionary, name, complex_ok=True, ndim=[2])
    usable = matrix.nbytes > _COPIED_BYTES and matrix.flags.forc and matrix.flags.aligned
    frame = MatrixFrame(matrix if usable else matrix.copy())
    if not 1e-150 < frame.energy < 1e150:  # One pass gives the energy and clears most matrices.
        checks.finite(matrix, name)
    return frame

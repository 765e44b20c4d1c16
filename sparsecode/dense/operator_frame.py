"""A dictionary that is a sparse matrix or only a pair of products. It is never made dense."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from sparsecode.core import checks
from sparsecode.core.arrays import Array, epsilon, inner, norm, ratios, row_dots
from sparsecode.core.operators import Linear
from sparsecode.dense.frame import ColumnFrame, MatrixFrame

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
    def _probe(self) -> tuple[Array, Array]:
        """Random signs r, and Dᴴr."""
        r = np.random.default_rng(0).choice([-1.0, 1.0], (2, self.n_samples))
        r = r.astype(np.result_type(r, self.dtype))
        return r, self.adjoint(r)

    @cached_property
    def energy(self) -> float:  # type: ignore[override]
        r, c = self._probe
        return inner(c, c) / (len(r) * self.code_shape[1])

    @cached_property
    def tight(self) -> float | None:
        """The number a, if DDᴴ = aI."""
        r, c = self._probe
        gain = inner(c, c) / inner(r, r)
        error = norm(self.forward(c) - gain * r)
        return gain if error < 100 * epsilon(self.dtype) * gain * norm(r) else None

    def resolve(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        """By conjugate gradients, until the guess's error has shrunk a hundredfold."""
        if self.tight:
            return e / (self.tight + shift)
        r = np.zeros_like(e) if guess is None else guess.copy()
        error = e - self.forward(self.adjoint(r)) - shift * r
        direction, squared = error, row_dots(error, error)
        enough = 1e-4 * squared
        for _ in range(100):
            if (squared <= enough).all():
                break
            image = self.forward(self.adjoint(direction)) + shift * direction
            length = ratios(squared, row_dots(direction, image))[:, None]
            r += length * direction
            error = error - length * image
            squared, before = row_dots(error, error), squared
            direction = error + ratios(squared, before)[:, None] * direction
        return r

    def can_project(self) -> bool:
        return self.tight is not None

    def project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        lengths = np.sqrt(row_dots(e, e))
        fitted = ratios(np.maximum(lengths - sigma, 0), lengths).astype(lengths.dtype)[:, None] * e
        return fitted / self.tight, fitted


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

"""Replacing nearly parallel unpenalised atoms by an orthonormal basis of what they span.

An intercept beside a column of dates is such a pair. Every method works on products of atoms, which
would square their condition.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsecode.core.arrays import Array, double, epsilon
from sparsecode.core.linalg import conjugated, scaled_svd
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.model.model import Model
from sparsecode.model.scaling import Change
from sparsecode.operators.protocol import Synthesis

_WELL_CONDITIONED = 100  # Atoms with a smaller condition can stay as they are.
_LOST = 100  # A direction within this many epsilons needs codes too large for the data's precision.


def orthonormal_free_atoms(model: Model, most: int) -> Change | None:
    """The change of variables, if there are up to `most` such atoms and they need it."""
    if not model.regulariser.shrinkage:
        return None
    (l1, l2, _), operator = model.shrinkage, model.operator
    free = np.zeros(0, int) if l1.free is None else np.flatnonzero(l1.free.all(0))
    if l1.nonneg or l2 or not 1 < len(free) <= most:
        return None
    atoms = double(operator.columns(free)).T
    basis, values, right = scaled_svd(atoms)
    size = int(np.sum(values > _LOST * epsilon(model.signal.dtype) * values.max(initial=0)))
    if not size or values[0] < _WELL_CONDITIONED * values[size - 1]:
        return None
    to_atoms, to_basis = (right / values)[:, :size], conjugated(basis[:, :size]).T @ atoms
    basis = np.pad(basis[:, :size], [(0, 0), (0, len(free) - size)])

    def convert(x: Array, matrix: Array) -> Array:
        out = x.copy()
        out[:, free] = 0
        out[:, free[: len(matrix)]] = x[:, free[: matrix.shape[1]]] @ matrix.T
        return out

    even = replace(model, operator=_with_atoms(operator, free, basis))
    return Change(even, partial(convert, matrix=to_basis), partial(convert, matrix=to_atoms))


def _with_atoms(operator: Synthesis, places: Array, atoms: Array) -> Synthesis:
    if not isinstance(operator, DenseMatrix):
        return _Replaced(operator, places, atoms)
    matrix = double(operator.matrix).copy()
    matrix[:, places] = atoms
    return DenseMatrix(matrix)


class _Replaced(Synthesis):
    def __init__(self, inner: Synthesis, places: Array, atoms: Array) -> None:
        self.inner, self.places, self.atoms = inner, places, atoms
        self.n_samples, self.code_shape, self.dtype = inner.n_samples, inner.code_shape, inner.dtype

    def forward(self, x: Array) -> Array:
        others = x.copy()
        others[:, self.places] = 0
        return (self.inner.forward(others) + x[:, self.places] @ self.atoms.T).astype(x.dtype)

    def adjoint(self, r: Array) -> Array:
        c = self.inner.adjoint(r)
        c[:, self.places] = r @ conjugated(self.atoms)
        return c

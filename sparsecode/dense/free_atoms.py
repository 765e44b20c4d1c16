"""Changes of variables for unpenalised atoms, which keep them from costing the others their digits.

Nearly parallel ones, such as an intercept beside a column of dates, are replaced by an orthonormal
basis: every method works on products of atoms, which would square their condition. And an offset
that they explain is taken out of the signal.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsecode.core.linalg import conjugated, scaled_svd
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.functions.losses import ResidualBound
from sparsecode.model.model import Model
from sparsecode.model.scaling import Change
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.numerics import Array, double, epsilon, norm

_WELL_CONDITIONED = 100  # Atoms with a smaller condition can stay as they are.
_DWARFED = 0.01  # Of the signal. A smaller rest has lost two digits to the offset.
_LOST = 100  # A direction within this many epsilons needs codes too large for the data's precision.


def _free_atoms(model: Model) -> Array:
    """Those whose codes may be anything at no cost."""
    shrinkage = model.regulariser.shrinkage
    if not shrinkage or shrinkage.l1.free is None or shrinkage.l1.nonneg or shrinkage.l2:
        return np.zeros(0, int)
    return np.flatnonzero(shrinkage.l1.free.all(0))


def without_offset(model: Model, most: int) -> Change | None:
    """The change of variables, if up to `most` such atoms explain nearly all of the signals.

    Not under an equality, which the rounding of the offset would make impossible to meet.
    """
    free = _free_atoms(model)
    if not 0 < len(free) <= min(most, model.operator.n_samples // 2):
        return None
    if model.loss.sigma is not None and not model.loss.sigma.all():
        return None
    signal, chosen = double(model.signal), np.zeros(model.code_shape, bool)
    chosen[:, free] = True
    seen = None if model.observed is None else model.observed > 0
    origin = model.operator.fit(chosen, seen, signal).x
    origin = double(origin.astype(model.signal.dtype))  # The result can then hold it.
    rest = (signal - model.operator.forward(origin)) * (True if seen is None else seen)
    if norm(rest) >= _DWARFED * norm(signal):
        return None
    rest, loss = rest.astype(model.signal.dtype), model.loss
    if loss.sigma is not None:
        loss = ResidualBound(model.squares, loss.sigma, rest)
    centred = replace(model, signal=rest, loss=loss)
    return Change(centred, lambda x: x - origin, lambda x: x + origin)


def orthonormal_free_atoms(model: Model, most: int) -> Change | None:
    """The change of variables, if there are up to `most` such atoms and they need it."""
    free, operator = _free_atoms(model), model.operator
    if not 1 < len(free) <= most:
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

"""A dictionary's atoms as coordinate descent reads them: each in one run of memory, times √W."""

import numpy as np

from sparsecode.dense._descent_kernels import Columns
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.numerics import Array, double, plain

_NO_ROWS = np.zeros(0, np.uint32)
_ROOM = 4  # Times the atoms in use. Spare memory costs nothing until it is touched.


class ColumnStore:
    """Reads a sparse or a column-major matrix in place, and copies other atoms as they are used."""

    def __init__(self, operator: Synthesis, root: Array | None) -> None:
        """`root` has the square root of each sample's weight."""
        self.operator, self.root, self.rows = operator, root, _NO_ROWS
        (n_atoms,), n_samples = operator.code_shape, operator.n_samples
        self.first, self.count = np.full(n_atoms, -1), np.full(n_atoms, n_samples)
        self.values, self.used = np.zeros(0, np.result_type(operator.dtype, float)), 0
        if (matrix := operator.sparse) is not None:
            self.rows = plain(matrix.indices, np.int32).view(np.uint32)
            self.values = plain(double(matrix.data) * (1 if root is None else root[self.rows]))
            self.first, self.count = matrix.indptr[:-1], np.diff(matrix.indptr)
        elif isinstance(operator, DenseMatrix) and root is None:
            atoms = operator.cast(self.values.dtype).T
            if atoms.flags.carray:
                self.values, self.first = atoms.reshape(-1), n_samples * np.arange(n_atoms)

    def __getitem__(self, atoms: Array) -> Columns:
        if (self.first[atoms] < 0).any():
            self._fetch(atoms)
        first, count = (each[atoms].astype(np.uintp) for each in (self.first, self.count))
        return Columns(self.values, self.rows, first, count)

    def _fetch(self, atoms: Array) -> None:
        n_samples, new = self.operator.n_samples, atoms[self.first[atoms] < 0]
        if self.used + n_samples * len(new) > len(self.values):
            self._keep_only(atoms[self.first[atoms] >= 0], _ROOM * len(atoms))
        place = self.values[self.used :][: n_samples * len(new)].reshape(-1, n_samples)
        place[:] = self.operator.columns(new)
        if self.root is not None:
            place *= self.root
        self.first[new] = self.used + n_samples * np.arange(len(new))
        self.used += place.size

    def _keep_only(self, kept: Array, room: int) -> None:
        n_samples = self.operator.n_samples
        old, slots = self.values.reshape(-1, n_samples), self.first[kept] // n_samples
        atoms = np.empty((min(room, len(self.first)), n_samples), old.dtype)
        np.take(old, slots, 0, atoms[: len(kept)], mode="clip")
        self.values, self.used = atoms.reshape(-1), n_samples * len(kept)
        self.first[:] = -1
        self.first[kept] = n_samples * np.arange(len(kept))

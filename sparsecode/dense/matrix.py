"""A dictionary stored as a dense matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from sparsecode.conv.stencil import Stencil
from sparsecode.core.arrays import Array, double, epsilon, inner, ratios, row_dots
from sparsecode.core.linalg import conjugated, product
from sparsecode.core.threads import blas_for, parallel_map, split
from sparsecode.dense._basis import Atoms, padded
from sparsecode.dense.column_frame import ColumnFrame
from sparsecode.functions.shrinkage import solve_secular
from sparsecode.operators.protocol import Frame

_STENCIL_ENTRIES = 1 << 17  # Beyond this the matrix leaves the L2 cache, and BLAS does better.
_LARGEST_GRAM = 8192


class MatrixFrame(ColumnFrame):
    """D (N, M). One eigendecomposition of the smaller Gram matrix serves every ρ."""

    def __init__(self, matrix: Array) -> None:
        self.matrix, self.dtype = matrix, matrix.dtype
        self.n_samples, n_atoms = matrix.shape
        self.code_shape = 1, n_atoms
        self._cache: dict[tuple[str, Any], Any] = {}

    @cached_property
    def energy(self) -> float:  # type: ignore[override]
        flat = self.cast(np.dtype(np.float64)).ravel("K")
        parts = parallel_map(lambda part: inner(flat[part], flat[part]), split(len(flat), 8))
        return sum(parts) / self.code_shape[1]

    def cast(self, dtype: np.dtype[Any]) -> Array:
        """The matrix in the precision of `dtype`."""
        return self._in_precision("matrix", self.matrix, dtype)

    def _in_precision(self, name: str, array: Array, dtype: np.dtype[Any]) -> Array:
        real = np.finfo(dtype).dtype
        wanted = np.result_type(real, np.complex64) if array.dtype.kind == "c" else real
        if (name, wanted) not in self._cache:
            self._cache[name, wanted] = array.astype(wanted, copy=False)
        return self._cache[name, wanted]

    def columns(self, atoms: Array) -> Array:
        if self.matrix.flags.f_contiguous:
            return self.matrix.T[atoms]
        out = np.empty((self.n_samples, len(atoms)), self.dtype)
        parallel_map(
            lambda part: np.take(self.matrix[part], atoms, 1, out[part], mode="clip"),
            split(self.n_samples, 100 * len(atoms)),
        )
        return out.T

    def atoms(self, n_signals: int, weighted: bool, l2: float = 0.0) -> Atoms:
        """The matrix as the pivoting kernels want it, with its Gram matrix if that will pay."""
        n_atoms = self.code_shape[1]
        shared = not weighted and n_atoms <= min(200 * n_signals, _LARGEST_GRAM)
        return Atoms(*self._padded, self._gram if shared else np.zeros((0, 1)), l2)

    @cached_property
    def _padded(self) -> tuple[Array, Array]:
        return padded(self.matrix.T), padded(self.matrix)

    @cached_property
    def _gram(self) -> Array:
        rows, columns = self._padded
        return padded(product(rows[:, : self.n_samples], columns))

    @cached_property
    def _squares(self) -> Array:
        return double(self.matrix) ** 2

    def squared_norms(self, known: Array) -> Array:
        """Σ W d² for each row W of sample weights and each atom d."""
        return product(known, self._squares)

    def stencil(self, n_signals: int, dtype: np.dtype[Any]) -> Stencil | None:
        real = dtype.kind == self.dtype.kind == "f"
        if not real or n_signals < 16 or self.matrix.size > _STENCIL_ENTRIES:
            return None
        if ("stencil", dtype) not in self._cache:
            self._cache["stencil", dtype] = Stencil(self.matrix, (), dtype)
        return self._cache["stencil", dtype]

    def forward(self, x: Array) -> Array:
        if stencil := self.stencil(len(x), x.dtype):
            return stencil.forward(x)
        matrix, codes = self.cast(x.dtype), x[:, 0]
        if matrix.size > _STENCIL_ENTRIES:
            used = np.flatnonzero(codes.any(0))
            if 0 < len(used) * 32 < matrix.shape[1]:
                return codes[:, used] @ self.columns(used).astype(matrix.dtype, copy=False)
        return _times(codes, matrix.T)

    def adjoint(self, r: Array) -> Array:
        return conjugated(_times(conjugated(r), self.cast(r.dtype)))[:, None]

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        """Of the smaller of DDᴴ and DᴴD."""
        matrix = self.cast(np.dtype(np.float64))
        thin = matrix if self.n_samples <= self.code_shape[1] else conjugated(matrix).T
        with blas_for(len(thin)):
            return scipy.linalg.eigh(thin @ conjugated(thin).T, driver="evd", check_finite=False)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """The non-zero eigenvalues of DDᴴ and their eigenvectors, (N, rank)."""
        power, vectors = self._eigenpairs
        kept = power > power[-1] * max(self.matrix.shape) * epsilon(np.float64)
        power, vectors = power[kept], vectors[:, kept]
        wide = len(vectors) == self.n_samples
        return power, vectors if wide else self.matrix @ (vectors / np.sqrt(power))

    def _resolve(self, e: Array, shift: float, guess: Array | None) -> Array:
        power, basis = self._spectrum
        outside = 0.0 if len(power) == self.n_samples else 1 / shift
        gain = 1 / (power + shift) - outside
        if len(e) > self.n_samples and 2 * len(power) > self.n_samples:
            inverse = product(conjugated(basis) * gain, basis.T) + outside * np.eye(self.n_samples)
            return product(e, inverse.astype(e.dtype))
        return self._unrotate(self._rotate(e) * gain, e.dtype) + outside * e

    def diagonalised(self, n_signals: int) -> tuple[Frame, Array, Array] | None:
        if self.dtype.kind == "c" or not self.n_samples <= min(n_signals, self.code_shape[1]):
            return None
        return self._diagonalised

    @cached_property
    def _diagonalised(self) -> tuple[Frame, Array, Array]:
        power, basis = self._eigenpairs
        return MatrixFrame(basis.T @ self.matrix), basis, np.maximum(power, 0)

    def can_project(self) -> bool:
        return True

    def _inverse_gram(self, dtype: np.dtype[Any]) -> Array | None:
        """(DDᴴ)⁻¹ if the rows are clearly independent. It is far cheaper than the eigenpairs."""
        if self.n_samples > self.code_shape[1]:
            return None
        matrix = self.cast(dtype)
        names = "potrf", "pocon", "potri"
        factor, condition, invert = scipy.linalg.get_lapack_funcs(names, [matrix])
        with blas_for(len(matrix)):
            gram = (matrix @ conjugated(matrix).T).T  # LAPACK's order, and so the conjugate.
            size = np.abs(gram).sum(0).max()
            upper, failed = factor(gram, overwrite_a=True)
            if failed or condition(upper, size)[0] < epsilon(dtype) ** 0.5:
                return None
            upper = invert(upper, overwrite_c=True)[0]
        inverse = upper + conjugated(upper).T
        inverse.flat[:: len(inverse) + 1] /= 2
        return inverse

    def _project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        if not sigma.any():
            if ("inverse", e.dtype) not in self._cache:
                self._cache["inverse", e.dtype] = self._inverse_gram(e.dtype)
            if (inverse := self._cache["inverse", e.dtype]) is not None:
                return _times(e, inverse), e
        power, rotated = self._spectrum[0], self._rotate(e)
        energy = np.abs(double(rotated)) ** 2
        unreachable = 0 if len(power) == self.n_samples else row_dots(e, e) - energy.sum(1)
        allowed = np.sqrt(np.maximum(sigma**2 - np.maximum(unreachable, 0), 0))
        r = rotated / (power + ratios(1.0, solve_secular(energy, power, allowed))[:, None])
        return self._unrotate(r, e.dtype), self._unrotate(r * power, e.dtype)

    def _rotate(self, e: Array) -> Array:
        basis = self._in_precision("basis", self._spectrum[1], e.dtype)
        return conjugated(_times(conjugated(e), basis))

    def _unrotate(self, rotated: Array, dtype: np.dtype[Any]) -> Array:
        return _times(
            rotated.astype(dtype), self._in_precision("basis", self._spectrum[1], dtype).T
        )


def _times(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, without making a complex copy of a real matrix."""
    if rows.dtype.kind == "c" and matrix.dtype.kind != "c":
        parts = product(np.concatenate([rows.real, rows.imag]), matrix)
        return parts[: len(rows)] + 1j * parts[len(rows) :]
    return product(rows, matrix)

"""A dictionary stored as a dense matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from sparsecode.conv.stencil import Stencil, Stencilled, whole_vectors
from sparsecode.core.linalg import conjugated, gram, product
from sparsecode.dense._basis import Atoms, padded
from sparsecode.dense._quick_pivoting import Dictionary, normalise
from sparsecode.functions.shrinkage import solve_secular
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import (
    UNEVEN,
    Array,
    Transform,
    aligned_zeros,
    double,
    epsilon,
    extremes,
    inner,
    is_uneven,
    ratios,
    row_dots,
)
from sparsecode.runtime.threads import blas_for, parallel_map, split

_CACHED_ENTRIES = 1 << 17  # Beyond this the matrix leaves the L2 cache, and BLAS beats the stencil.
_STENCIL_SIGNALS = 16  # Fewer do not fill one of the stencil's tiles.
_SPARSE_SHARE = 1 / 32  # Gathering up to this share of the atoms beats multiplying by them all.
_UNTHREADED = 10_000  # BLAS starts no threads for a sum this short, and need not be held.
_LINE = 8  # Doubles in a cache line.
_GLANCE = 16  # Columns from which to guess whether the rows differ in length.
_LARGEST_GRAM = 8192  # Atoms, at which the Gram matrix takes half a gigabyte.
_GRAM_BAND = 128  # Rows. With fewer, BLAS spends its time on packing.
_GRAM_ROWS_PER_SIGNAL = 200  # About how many rows of it one signal would otherwise compute.


@kernel
def _gather(matrix: Array, atoms: Array, first: int, stop: int, out: Array) -> None:
    """Columns into rows. A few samples at a time fill one cache line of each."""
    for top in range(first, stop, _LINE):
        for j in range(len(atoms)):
            for n in range(np.uintp(top), np.uintp(min(top + _LINE, stop))):
                out[j, n] = matrix[n, atoms[j]]


@kernel
def _corrections(rows: Array, aims: Array, x: Array) -> Array:
    """Σ (aim − row · x) · row. Each row is added while the next one arrives from memory."""
    out, miss, last = np.zeros_like(x), x[0] - x[0], len(rows) - 1
    for i in range(len(rows) + 1):
        before, row, fitted = rows[max(i - 1, 0)], rows[min(i, last)], x[0] - x[0]
        for m in range(len(x)):
            fitted += row[m] * x[m]
            out[m] += miss * before[m]
        miss = aims[min(i, last)] - fitted
    return out


class DenseMatrix(Stencilled):
    """D (N, M): filters with no extent. One eigendecomposition serves every ρ."""

    solves_exactly = stores_atoms = True

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix, ())
        self.matrix, self.code_shape, self.n_atoms = matrix, matrix.shape[1:], matrix.shape[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return DenseMatrix, (self.matrix,)

    @cached_property
    def energy(self) -> float:
        flat = self.cast(np.dtype(np.float64)).ravel("K")
        if len(flat) <= _UNTHREADED:
            return inner(flat, flat) / self.n_atoms
        parts = parallel_map(lambda part: inner(flat[part], flat[part]), split(len(flat), 4))
        return sum(parts) / self.n_atoms

    @cached_property
    def atom_lengths(self) -> Array:
        return np.linalg.norm(self.cast(np.dtype(np.float64)), axis=0)

    @cached_property
    def uneven_rows(self) -> Array | None:
        """A few columns clear most matrices, without a pass over all."""
        some = double(self.matrix[:, :: self.n_atoms // _GLANCE + 1])
        least, greatest = extremes(row_dots(some, some))
        if greatest < UNEVEN**2 * least:
            return None
        lengths = np.linalg.norm(self.cast(np.dtype(np.float64)), axis=1)
        return lengths if is_uneven(lengths) else None

    def rescaled(self, columns: Array | float, rows: Array | float) -> "DenseMatrix":
        return DenseMatrix(np.reshape(rows, (-1, 1)) * self.matrix * columns)

    def cast(self, dtype: np.dtype[Any]) -> Array:
        """The matrix in the precision of `dtype`."""
        return (
            self.matrix if dtype == self.dtype else self._in_precision("matrix", self.matrix, dtype)
        )

    def _in_precision(self, name: str, array: Array, dtype: np.dtype[Any]) -> Array:
        real = np.finfo(dtype).dtype
        wanted = np.result_type(real, np.complex64) if array.dtype.kind == "c" else real
        if (name, wanted) not in self._cache:
            self._cache[name, wanted] = array.astype(wanted, copy=False)
        return self._cache[name, wanted]

    def columns(self, atoms: Array) -> Array:
        if self.matrix.flags.f_contiguous:
            return self.matrix.T[atoms]
        out, atoms = np.empty((len(atoms), self.n_samples), self.dtype), atoms.astype(np.uintp)
        tasks = split(self.n_samples, 100 * len(atoms))
        parallel_map(lambda part: _gather(self.matrix, atoms, part.start, part.stop, out), tasks)
        return out

    def atoms(self, n_signals: int, weighted: bool, l2: float = 0.0) -> Atoms:
        """The matrix as the pivoting kernels want it."""
        rows, products = self._padded_atoms, self.gram(n_signals, weighted)
        return Atoms(rows, rows if len(products) else self.padded_conjugate, products, l2)

    @cached_property
    def with_cosines(self) -> Dictionary:
        """The matrix as the quick kernel wants it."""
        count, single = self.n_atoms, np.dtype(np.float32)
        cosines = aligned_zeros((count, whole_vectors(count, single)), single)
        atoms = Dictionary(
            self._padded_atoms, self._gram, cosines, np.empty(count), np.empty(count)
        )
        normalise(*atoms[1:])
        return atoms

    def gram(self, n_signals: int, weighted: bool) -> Array:
        """The padded Gram matrix if it will pay, and otherwise one without rows."""
        return self._gram if self.shares_gram(n_signals, weighted) else np.zeros((0, 1))

    def shares_gram(self, n_signals: int, weighted: bool) -> bool:
        return not weighted and self.n_atoms <= min(
            _GRAM_ROWS_PER_SIGNAL * n_signals, _LARGEST_GRAM
        )

    @cached_property
    def _padded_atoms(self) -> Array:
        return padded(self.matrix.T)

    @cached_property
    def padded_conjugate(self) -> Array:
        rows = padded(self.matrix)
        if np.iscomplexobj(self.matrix):  # In place, which saves a copy of the whole matrix.
            rows[:, rows.shape[1] // 2 :] *= -1
        return rows

    @cached_property
    def _gram(self) -> Array:
        if self.dtype.kind == "c":
            return padded(conjugated(gram(double(self.matrix))))
        rows, count = self._padded_atoms, self.n_atoms
        out = aligned_zeros((count, whole_vectors(count, rows.dtype)), rows.dtype)

        def fill(part: slice) -> None:
            """A band of rows up to the diagonal, and its mirror image."""
            np.matmul(rows[part], rows[: part.stop].T, out=out[part, : part.stop])
            if part.start:
                out[: part.start, part] = out[part, : part.start].T

        parallel_map(fill, split(count, rows.size / 2, most=_GRAM_BAND)[::-1])
        return out

    @cached_property
    def _squares(self) -> Array:
        matrix = double(self.matrix)
        return matrix.real**2 + matrix.imag**2 if np.iscomplexobj(matrix) else matrix**2

    def squared_norms(self, known: Array) -> Array:
        """Σ W|d|² for each row W of sample weights and each atom d."""
        return product(known, self._squares)

    @cached_property
    def padded_norms(self) -> Array:
        """Squared, in one row."""
        norms = np.zeros((1, whole_vectors(self.n_atoms, np.dtype(np.float64))))
        np.vecdot(self._padded_atoms, self._padded_atoms, out=norms[0, : self.n_atoms])
        return norms

    def stencil(self, n_signals: int, dtype: np.dtype[Any]) -> Stencil | None:
        real = dtype.kind == self.dtype.kind == "f"
        pays = n_signals >= _STENCIL_SIGNALS and self.matrix.size <= _CACHED_ENTRIES
        return self._prepared(Stencil, dtype) if real and pays else None

    def forward(self, x: Array) -> Array:
        if stencil := self.stencil(len(x), x.dtype):
            return stencil.forward(x)
        matrix = self.cast(x.dtype)
        if matrix.size > _CACHED_ENTRIES:
            used = np.flatnonzero(x.any(0))
            if 0 < len(used) < _SPARSE_SHARE * self.n_atoms:
                return x[:, used] @ self.columns(used).astype(matrix.dtype, copy=False)
        return _times(x, matrix.T)

    def adjoint(self, r: Array) -> Array:
        return conjugated(_times(conjugated(r), self.cast(r.dtype)))

    @cached_property
    def _eigenpairs(self) -> tuple[Array, Array]:
        """Of the smaller of DDᴴ and DᴴD."""
        matrix = self.cast(np.dtype(np.float64))
        thin = matrix if self.n_samples <= self.n_atoms else conjugated(matrix).T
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

    def gram_norm(self, dtype: np.dtype[Any]) -> float:
        return self.tight or float(self._eigenpairs[0][-1])

    def solve_gram(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        if self.tight:
            return super().solve_gram(e, shift)
        power, basis = self._spectrum
        outside = 0.0 if len(power) == self.n_samples else 1 / shift
        gain = 1 / (power + shift) - outside
        if len(e) > self.n_samples and 2 * len(power) > self.n_samples:
            inverse = product(conjugated(basis) * gain, basis.T) + outside * np.eye(self.n_samples)
            return product(e, inverse.astype(e.dtype))
        return self._unrotate(self._rotate(e) * gain, e.dtype) + outside * e

    @cached_property
    def diagonalised(self) -> tuple["DenseMatrix", Array, Array]:
        """For a real, wide matrix: UᵀD, the orthogonal U, and the diagonal of UᵀDDᵀU."""
        power, basis = self._eigenpairs
        return DenseMatrix(basis.T @ self.matrix), basis, np.maximum(power, 0)

    def can_project(self) -> bool:
        return True

    def _cholesky(self, dtype: np.dtype[Any]) -> Array | None:
        """The lower L with LLᴴ = DDᴴ, if the rows are clearly independent.

        It is far cheaper than the eigenpairs.
        """
        if self.n_samples > self.n_atoms:
            return None
        if ("cholesky", dtype) not in self._cache:
            matrix = self.cast(dtype)
            factor, condition = scipy.linalg.get_lapack_funcs(("potrf", "pocon"), [matrix])
            with blas_for(len(matrix)):
                outer = (matrix @ conjugated(matrix).T).T  # LAPACK's order, and so the conjugate.
                size = np.abs(outer).sum(0).max()
                upper, failed = factor(outer, overwrite_a=True)
                failed = failed or condition(upper, size)[0] < epsilon(dtype) ** 0.5
            self._cache["cholesky", dtype] = None if failed else upper.T
        return self._cache["cholesky", dtype]

    def projector(self, target: Array, sigma: Array) -> Transform:
        """With orthonormal rows in place of D's, each row is read once for both products."""
        is_plain = len(target) == 1 and target.dtype.kind == "f" and not sigma.any()
        if not is_plain or self.tight or (lower := self._cholesky(target.dtype)) is None:
            return super().projector(target, sigma)
        solve = scipy.linalg.get_blas_funcs("trsm", [lower])
        with blas_for(len(lower)):
            rows, aims = (
                solve(1, lower.T, each.T, side=1).T for each in (self.cast(target.dtype), target.T)
            )
        tasks = split(len(rows), rows[0].nbytes / 2)

        def correction(x: Array) -> Array:
            shares = parallel_map(lambda part: _corrections(rows[part], aims[part, 0], x[0]), tasks)
            return sum(shares[1:], shares[0])[None]

        return correction

    def project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        if self.tight:
            return super().project(e, sigma)
        if not sigma.any() and (lower := self._cholesky(e.dtype)) is not None:
            return scipy.linalg.cho_solve(
                (lower.T, False), conjugated(e).T, check_finite=False
            ).conj().T, e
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
        basis = self._in_precision("basis", self._spectrum[1], dtype)
        return _times(rotated.astype(dtype), basis.T)


def _times(rows: Array, matrix: Array) -> Array:
    """rows @ matrix, without making a complex copy of a real matrix."""
    if rows.dtype.kind == "c" and matrix.dtype.kind != "c":
        parts = product(np.concatenate([rows.real, rows.imag]), matrix)
        return parts[: len(rows)] + 1j * parts[len(rows) :]
    return product(rows, matrix)

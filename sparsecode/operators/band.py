"""Matrices whose rows each span a few neighbouring columns, and least squares with them.

The normal equations of k-th differences over L samples have the condition L²ᵏ, which float64 loses
for a parabola of a few hundred samples. So the rows are rotated into a triangle one by one, without
square roots (Gentleman, 1973). That takes any weights, zero and enormous ones too.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.jit import exact_kernel
from sparsecode.runtime.numerics import Array, plain

# A solve costs the square of the width for each row. Beyond these, products alone are cheaper.
_WIDEST, _COLUMNS_PER_WIDTH, _WIDTH_PER_ENTRY = 128, 8, 16


@exact_kernel
def _factorise(
    first: Array, order: Array, values: Array, weights: Array, triangle: Array, turns: Array
) -> None:
    """Rotate the rows into `triangle`, which holds each pivot, and then the rest of a unit row.

    A rotation's entry, cosine and sine go to `turns`. A row leaves behind in `weights` what weight
    it has once it is zero.
    """
    width = values.shape[2]
    row = np.empty(width)
    for b in range(len(weights)):
        own, upper = values[b % len(values)], triangle[b]
        for r in order:
            weight, start = weights[b, r], np.uintp(first[r])
            for j in range(width):
                row[j] = own[r, j]
            for j in range(width):
                at, entry = start + np.uintp(j), row[j]
                pivot = upper[at, 0] + weight * entry * entry
                cosine, sine = 1.0, 0.0
                if pivot > 0:
                    cosine, sine = upper[at, 0] / pivot, weight * entry / pivot
                upper[at, 0], weight = pivot, weight * cosine
                turns[b, r, j, 0], turns[b, r, j, 1], turns[b, r, j, 2] = entry, cosine, sine
                for k in range(np.uintp(1), np.uintp(width - j)):
                    mine, theirs = row[np.uintp(j) + k], upper[at, k]
                    row[np.uintp(j) + k] = mine - entry * theirs
                    upper[at, k] = cosine * theirs + sine * mine
            weights[b, r] = weight


@exact_kernel
def _solve(
    first: Array, order: Array, factors: tuple[Array, Array, Array], x: Array, of_rows: Array
) -> Array:
    """From the targets in `x` and `of_rows`, to the solution and the rows' weighted residuals.

    Returns the diagonal's weighted residuals. Both come from undoing the rotations, since under an
    enormous weight no digit of a row times x would be left.
    """
    triangle, turns, weights = factors
    width, of_diagonal = turns.shape[2], np.zeros_like(x)
    for b in range(len(x)):
        line, back, turn = x[b], of_diagonal[b], turns[b]
        for r in order:
            rest, start = of_rows[b, r], np.uintp(first[r])
            for j in range(width):
                held = line[start + np.uintp(j)]
                line[start + np.uintp(j)] = turn[r, j, 1] * held + turn[r, j, 2] * rest
                rest -= turn[r, j, 0] * held
            of_rows[b, r] = -weights[b, r] * rest
        for i in range(len(line) - 2, -1, -1):
            total = line[i]
            for k in range(min(width, len(line) - i) - 1, 0, -1):
                total -= triangle[b, np.uintp(i), np.uintp(k)] * line[np.uintp(i + k)]
            line[i] = total
        for r in order[::-1]:
            rest, start = of_rows[b, r], first[r]
            for j in range(width - 1, -1, -1):
                at, here = np.uintp(start + j), np.uintp(j)
                held = back[at]
                back[at] = turn[r, here, 1] * held - turn[r, here, 0] * rest
                rest += turn[r, here, 2] * held
            of_rows[b, r] = rest
    return of_diagonal


@dataclass(frozen=True)
class Band(LinearMap):
    """Row r holds values[r] from the column first[r] on. It acts on the first axis."""

    first: Array
    values: Array  # (rows, width); for `Factors`, there may be a matrix for each signal in front.
    n_columns: int

    @classmethod
    def identity(cls, n: int) -> "Band":
        return cls(np.arange(n), np.ones((n, 1)), n)

    @classmethod
    def of(cls, matrix: Any) -> "Band | None":
        """A dense or sparse matrix as a band, if it is real and narrow."""
        n_rows, n_columns = matrix.shape
        widest = min(_WIDEST, n_columns // _COLUMNS_PER_WIDTH)
        is_sparse = scipy.sparse.issparse(matrix)
        count = matrix.nnz if is_sparse else np.count_nonzero(matrix)
        if matrix.dtype.kind == "c" or not 0 < count <= widest * n_rows:
            return None
        entries = scipy.sparse.coo_array(matrix)
        rows, columns = (each.astype(np.intp) for each in entries.coords)
        first = np.full(n_rows, n_columns)
        np.minimum.at(first, rows, columns)
        width, fullest = int((columns - first[rows]).max()) + 1, np.bincount(rows).max()
        if width > min(widest, _WIDTH_PER_ENTRY * fullest):
            return None
        first, values = np.minimum(first, n_columns - width), np.zeros((n_rows, width))
        values[rows, columns - first[rows]] = entries.data
        return cls(first, values, n_columns)

    @classmethod
    def stacked(cls, bands: Sequence["Band"]) -> "Band":
        """One below the other."""
        if len(bands) == 1:
            return bands[0]
        batch = np.broadcast_shapes(*(each.values.shape[:-2] for each in bands))
        width, n_columns = max(each.width for each in bands), bands[0].n_columns
        firsts, blocks = [np.minimum(each.first, n_columns - width) for each in bands], []
        for band, first in zip(bands, firsts, strict=True):
            places = (band.first - first)[:, None] + np.arange(band.width)
            blocks.append(np.zeros((*batch, len(first), width)))
            blocks[-1][..., np.arange(len(first))[:, None], places] = band.values
        return cls(np.concatenate(firsts), np.concatenate(blocks, -2), n_columns)

    @property
    def width(self) -> int:
        return self.values.shape[-1]

    @cached_property
    def order(self) -> Array:
        """The rows from left to right. In that order they fill in nothing beyond the width."""
        return np.argsort(self.first, kind="stable")

    @cached_property
    def _columns(self) -> Array:
        return (self.first[:, None] + np.arange(self.width)).ravel()

    @cached_property
    def _matrix(self) -> Any:
        starts = self.width * np.arange(len(self.first) + 1)
        shape = len(self.first), self.n_columns
        return scipy.sparse.csr_array((self.values.ravel(), self._columns, starts), shape)

    @cached_property
    def _transposed(self) -> Any:
        return self._matrix.T

    def forward(self, x: Array) -> Array:
        return self._matrix @ x

    def adjoint(self, y: Array) -> Array:
        return self._transposed @ y

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        """Schur's bound, which differences and blurs all but attain."""
        sizes = np.abs(self.values)
        return float(sizes.sum(1).max() * np.bincount(self._columns, sizes.ravel()).max()) ** 0.5


class Factors:
    """Minimises Σ diagonal · (x − a)² + Σ weights · (Ax − b)², with a row for each signal.

    What the sums leave open stays at a.
    """

    def __init__(self, A: Band, diagonal: Array, weights: Array) -> None:
        self.A, (count, n_rows) = A, weights.shape
        triangle = np.zeros((count, A.n_columns, A.width))
        triangle[..., 0] = diagonal
        self.parts = (
            triangle,
            np.empty((count, n_rows, A.width, 3)),
            np.array(weights, float, order="C"),
        )
        values = plain(A.values).reshape(-1, n_rows, A.width)
        _factorise(A.first, A.order, values, self.parts[2], *self.parts[:2])

    def solve(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """x, diagonal · (x − a), and weights · (Ax − b)."""
        x, of_rows = np.array(a, float, order="C"), np.array(b, float, order="C")
        return x, _solve(self.A.first, self.A.order, self.parts, x, of_rows), of_rows

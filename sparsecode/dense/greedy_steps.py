"""Orthogonal matching pursuit step by step, for a path and for signals that share their atoms.

All signals advance together. Each chosen atom is made orthogonal to those before it, and row k of
`q` holds the products of all atoms with the k-th of these.
"""

import numpy as np

from sparsecode.core.linalg import conjugated
from sparsecode.dense.complex_omp import DEPENDENT, ROUNDING
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.runtime.numerics import Array, double, ratios, row_dots


class Steps:
    """The pursuit of signals (B, N). With `joint`, they all take the atom that serves them best."""

    def __init__(self, matrix: DenseMatrix, signals: Array, weights: Array | None, joint: bool):
        self.matrix, self.joint, values = matrix, joint, double(signals)
        alike = weights is None or (weights == weights[:1]).all()
        known = np.ones((1, matrix.n_samples)) if weights is None else double(weights)
        # Signals with the same atoms and the same weights share one basis.
        self.known = known[:1] if joint and alike else np.broadcast_to(known, values.shape)
        self.c, self.left = matrix.adjoint(known * values), row_dots(values, known * values)
        self.whole = self.known @ np.abs(double(matrix.matrix)) ** 2
        self.lengths = self.whole.copy()  # Squared, of each atom's part outside the span so far.
        self.q: list[Array] = []
        self.chosen: list[Array] = []
        self.along: list[Array] = []

    def run(self, count: int, sigma: Array, recursive: bool) -> None:
        noise = None
        for _ in range(min(count, *self.matrix.matrix.shape)):
            usable = self.lengths > DEPENDENT * self.whole
            scores = ratios(usable * np.abs(self.c) ** 2, self.lengths if recursive else self.whole)
            scores = scores.sum(0, keepdims=True) if self.joint else scores
            noise = ROUNDING * scores.max(1) if noise is None else noise
            wanting = self.left > sigma**2
            going = (scores.max(1) > noise) & (wanting.any() if self.joint else wanting)
            if not going.any():
                return
            atoms = np.broadcast_to(scores.argmax(1), len(usable))
            self._add(atoms, going & usable[np.arange(len(atoms)), atoms])

    def _add(self, atoms: Array, going: Array) -> None:
        """A signal that is not `going` gets a row of zeros, which changes nothing."""
        columns = double(self.matrix.columns(atoms)).astype(self.c.dtype)
        row = conjugated(self.matrix.adjoint(self.known * columns))
        for earlier in self.q:
            row -= conjugated(_picked(earlier, atoms)) * earlier
        scale = ratios(going[:, None], np.sqrt(_picked(self.lengths, atoms).clip(0)))
        row, along = row * scale, _picked(self.c, atoms) * scale
        self.c -= along * conjugated(row)
        self.lengths -= np.abs(row) ** 2
        self.left = self.left - np.abs(along[:, 0]) ** 2
        self.q, self.chosen, self.along = (
            [*self.q, row],
            [*self.chosen, atoms],
            [*self.along, along],
        )

    def codes(self, n_steps: int) -> Array:
        """(B, M): the least-squares fit on the atoms of the first steps."""
        x, signals = np.zeros_like(self.c), np.arange(len(self.c))
        for k in reversed(range(min(n_steps, len(self.q)))):
            rest = self.along[k][:, 0] - (self.q[k] * x).sum(1)
            pivot = _picked(self.q[k], self.chosen[k])[:, 0]
            x[signals, self.chosen[k]] += ratios(rest * (pivot != 0), pivot)
        return x


def _picked(rows: Array, atoms: Array) -> Array:
    """One entry of each row, as a column."""
    return np.take_along_axis(rows, atoms[:, None], 1)

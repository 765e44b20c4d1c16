"""The non-zeros of an image's codes, and pooling them over cells."""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.runtime.numerics import Array


class NonZeros(NamedTuple):
    shape: tuple[int, ...]  # (H, W, M)
    rows: Array
    columns: Array
    atoms: Array
    values: Array

    @classmethod
    def of(cls, x: Any, grid: tuple[int, ...], part: Any = np.s_[:, :]) -> "NonZeros":
        """From a sparse array with a row for each position of a grid, within a part of that."""
        entries, down, across = x.tocoo(), range(grid[0])[part[0]], range(grid[1])[part[1]]
        rows, columns = np.divmod(entries.row, grid[1])
        rows, columns = rows - down.start, columns - across.start
        kept = (rows >= 0) & (rows < len(down)) & (columns >= 0) & (columns < len(across))
        rows, columns, atoms = (
            each[kept].astype(np.int32) for each in (rows, columns, entries.col)
        )
        return cls((len(down), len(across), x.shape[1]), rows, columns, atoms, entries.data[kept])

    @classmethod
    def of_dense(cls, x: Array) -> "NonZeros":
        rows, columns, atoms = np.nonzero(x)
        return cls(x.shape, rows, columns, atoms, x[rows, columns, atoms])

    def pooled(self, cell: tuple[int, int], mean: bool) -> Array:
        """The largest or the mean magnitude in each cell."""
        sides = [
            np.diff([*range(0, n, side), n]) for n, side in zip(self.shape, cell, strict=False)
        ]
        out = np.zeros((*map(len, sides), self.shape[2]), self.values.dtype)
        cells = np.ravel_multi_index(
            (self.rows // cell[0], self.columns // cell[1], self.atoms), out.shape
        )
        (np.add if mean else np.maximum).at(out.reshape(-1), cells, np.abs(self.values))
        if mean:
            out /= np.outer(*sides)[..., None]
        return out

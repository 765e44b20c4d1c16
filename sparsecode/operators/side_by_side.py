"""A union of dictionaries."""

from __future__ import annotations

from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.operators.matrices import Matrix, MatrixFree, MatrixLike
from sparsecode.operators.structured import Structured, in_precision_of
from sparsecode.runtime.numerics import Array


class SideBySide(Structured):
    """The matrix [A B]: the atoms of A, and then those of B.

    It finds out whose rows are orthogonal and equally long, as those of a basis are. If that holds
    for all the parts, or for all but one that has a cheap solve, the whole has a cheap solve too.

    Parameters
    ----------
    A : array_like, sparse matrix or Operator
        The first part.
    B : array_like, sparse matrix or Operator
        The second, with as many rows.
    *more
        Further parts.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> cosines = sc.operators.DCT(np.ones(16, bool)).H
    >>> both = sc.operators.SideBySide(cosines, np.eye(16))
    >>> flat_with_a_spike = np.ones(16) + 3 * np.eye(16)[5]
    >>> np.flatnonzero(sc.BasisPursuit(both).solve(flat_with_a_spike).x).tolist()
    [0, 21]
    """

    def __init__(self, A: MatrixLike, B: MatrixLike, *more: MatrixLike) -> None:
        names = ["A", "B", *(f"part {number + 3}" for number in range(len(more)))]
        self._parts = [Matrix(*each) for each in zip((A, B, *more), names, strict=True)]
        shapes = [part.shape for part in self._parts]
        if len({rows for rows, _ in shapes}) > 1:
            raise ValueError(f"all parts must have the same number of rows, got shapes {shapes}")
        self.args, self._ends = (
            tuple(part.matrix for part in self._parts),
            np.cumsum(shapes, 0)[:, 1].tolist(),
        )
        dtype = np.result_type(*(part.dtype for part in self._parts))
        super().__init__(dtype, (shapes[0][0], self._ends[-1]))

    def _arguments(self) -> dict[str, Any]:
        first, *others = (part.matrix for part in self._parts)
        return {"A": first, "B": SideBySide(*others) if len(others) > 1 else others[0]}

    def _matvec(self, x: Array) -> Array:
        x = checks.floats(x).ravel()
        spans = zip(self._parts, self._ends, strict=True)
        total = reduce(add, (part.forward(x[end - part.shape[1] : end]) for part, end in spans))
        return in_precision_of(total, x)

    def _rmatvec(self, y: Array) -> Array:
        y = checks.floats(y).ravel()
        return in_precision_of(np.concatenate([part.adjoint(y) for part in self._parts]), y)

    @cached_property
    def _gains(self) -> tuple[float, list[Matrix]]:
        """The sum of a over the parts with AAᴴ = aI; and the other parts."""
        gains = [(MatrixFree(part).tight, part) for part in self._parts]
        return sum(gain or 0.0 for gain, _ in gains), [part for gain, part in gains if not gain]

    @property
    def _gain(self) -> float | None:
        gain, others = self._gains
        return None if others else gain

    @property
    def spectral_norm(self) -> float | None:  # type: ignore[override]
        gain, others = self._gains
        norms = [part.stated_norm or 0.0 for part in others]
        is_known = len(norms) < 2 and all(norms)  # The sum of two norms could be far too large.
        return (gain + sum(norm**2 for norm in norms)) ** 0.5 if is_known else None

    @property
    def _solves(self) -> bool:
        others = self._gains[1]
        return len(others) < 2 and all(part.solves_exactly for part in others)

    def _solve_gram(self, y: Array, shift: float) -> Array:
        gain, others = self._gains
        return others[0].solve_gram(y, gain + shift) if others else y / (gain + shift)

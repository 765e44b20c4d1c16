"""A sum of functions of separate blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.functions.protocol import Function, checked, has, offers, value_of
from sparsecode.runtime.numerics import Array


class Separable(Stored):
    """Σ f_i(x_i), where x is a vector of the blocks x_i, one after another.

    It has whichever features all its parts have, and works block by block. With
    `methods.DualSubgradient` that is dual decomposition.

    Parameters
    ----------
    parts : sequence of Function
        The functions f_i.
    shapes : sequence of int or tuple
        The size or shape of each block.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> f = sc.functions.Separable([sc.functions.L1(), sc.functions.Zero()], [1, 2])
    >>> f.value(np.array([-2.0, 5, 5]))
    2.0
    """

    def __init__(self, parts: Sequence[Function], shapes: Sequence[int | Sequence[int]]) -> None:
        if not parts or len(parts) != len(shapes):
            raise ValueError(f"parts and shapes must pair up, got {len(parts)} and {len(shapes)}")
        self.parts = [checked(part, "each of parts") for part in parts]
        self._shapes = [checks.window(shape, "shapes") for shape in shapes]
        self._ends = np.cumsum([math.prod(shape) for shape in self._shapes])
        self.shape = (int(self._ends[-1]),)
        for feature in ("prox", "gradient", "hessian", "conjugate", "maximiser"):
            if not self._all_have(feature):
                setattr(self, feature, None)
        self.quadratic = self._all_have("quadratic")

    def _arguments(self) -> dict[str, Any]:
        return {"parts": self.parts, "shapes": self._shapes}

    def _all_have(self, feature: str) -> bool:
        test = offers if feature == "conjugate" else has
        return all(test(part, feature) for part in self.parts)

    @property
    def lipschitz(self) -> float | None:
        return max(part.lipschitz for part in self.parts) if self._all_have("lipschitz") else None

    @property
    def strong_convexity(self) -> float:
        return min(getattr(part, "strong_convexity", 0.0) for part in self.parts)

    def split(self, x: Array) -> list[Array]:
        """Return the blocks of x.

        Parameters
        ----------
        x : ndarray
            The blocks, one after another.

        Returns
        -------
        list of ndarray

        Examples
        --------
        >>> import numpy as np, sparsecode as sc
        >>> f = sc.functions.Separable([sc.functions.L1(), sc.functions.Zero()], [1, 2])
        >>> [block.tolist() for block in f.split(np.arange(3))]
        [[0], [1, 2]]
        """
        blocks = np.split(np.asarray(x), self._ends[:-1])
        return [block.reshape(shape) for block, shape in zip(blocks, self._shapes, strict=True)]

    def _each(self, member: str, vectors: Sequence[Array], *others: Any) -> list[Any]:
        """What each part's method returns for its blocks of the vectors, if it has that method."""
        parts = zip(self.parts, *map(self.split, vectors), strict=True)
        return [getattr(f, member)(*blocks, *others) for f, *blocks in parts if has(f, member)]

    def value(self, x: Array) -> float:
        return sum(map(value_of, self.parts, self.split(x)))

    def prox(self, v: Array, step: float) -> Array:
        return join(*self._each("prox", [v], step))

    def gradient(self, x: Array) -> Array:
        return join(*self._each("gradient", [x]))

    def hessian(self, x: Array, direction: Array) -> Array:
        return join(*self._each("hessian", [x, direction]))

    def maximiser(self, y: Array) -> Array:
        return join(*self._each("maximiser", [y]))

    def conjugate(self, y: Array) -> float:
        return sum(self._each("conjugate", [y]))

    def dual_scale(self, y: Array) -> float:
        return min(self._each("dual_scale", [y]), default=1.0)


def join(*blocks: Array) -> Array:
    return np.concatenate([np.ravel(block) for block in blocks])

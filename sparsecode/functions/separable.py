"""A sum of functions of separate blocks."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.functions.adapter import checked, read_function
from sparsecode.functions.convex import Convex
from sparsecode.functions.protocol import Function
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
        parts_have = {
            "prox": [f.has_prox for f in self._functions],
            "gradient": [f.smooth for f in self._functions],
            "hessian": [f.has_hessian for f in self._functions],
            "conjugate": [f.conjugate is not None for f in self._functions],
            "maximiser": [f.has_maximiser for f in self._functions],
        }
        vars(self).update({member: None for member, flags in parts_have.items() if not all(flags)})
        self.quadratic = all(f.quadratic for f in self._functions)

    @cached_property
    def _functions(self) -> list[Convex]:
        return [read_function(part) for part in self.parts]

    def _arguments(self) -> dict[str, Any]:
        return {"parts": self.parts, "shapes": self._shapes}

    @property
    def lipschitz(self) -> float | None:
        slopes = [read_function(part).lipschitz for part in self.parts]
        return None if None in slopes else max(slope or 0.0 for slope in slopes)

    @property
    def strong_convexity(self) -> float:
        return min(read_function(part).strong_convexity for part in self.parts)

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

    def _blocks(self, x: Array) -> Iterator[tuple[Convex, Array]]:
        return zip(self._functions, self.split(x), strict=True)

    def value(self, x: Array) -> float:
        return sum(f.value(block) for f, block in self._blocks(x))

    def prox(self, v: Array, step: float) -> Array:
        return join(*(f.prox(block, step) for f, block in self._blocks(v)))

    def gradient(self, x: Array) -> Array:
        return join(*(f.gradient(block) for f, block in self._blocks(x)))

    def hessian(self, x: Array, direction: Array) -> Array:
        pairs = zip(self._blocks(x), self.split(direction), strict=True)
        return join(*(f.hessian(block, along) for (f, block), along in pairs))

    def maximiser(self, y: Array) -> Array:
        return join(*(f.maximiser(block) for f, block in self._blocks(y)))

    def conjugate(self, y: Array) -> float:
        return sum(f.conjugate(block) if f.conjugate else np.inf for f, block in self._blocks(y))

    def dual_scale(self, y: Array) -> float:
        return min(f.dual_scale(block) if f.dual_scale else 1.0 for f, block in self._blocks(y))


def join(*blocks: Array) -> Array:
    return np.concatenate([np.ravel(block) for block in blocks])

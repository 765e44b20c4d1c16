"""A sum of functions of separate blocks."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.functions.protocol import checked, has, value_of


class Separable:
    """Σ f_i(x_i), where x is a vector of the blocks x_i, one after another.

    It has whichever features all its parts have, and works block by block. With
    `methods.DualSubgradient` that is dual decomposition.

    Parameters
    ----------
    parts : sequence of Function
    shapes : sequence of int or tuple
        The size or shape of each block.
    """

    def __init__(self, parts: Sequence[Any], shapes: Sequence[int | Sequence[int]]) -> None:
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

    def _all_have(self, feature: str) -> bool:
        return all(has(part, feature) for part in self.parts)

    @property
    def lipschitz(self) -> float | None:
        return max(part.lipschitz for part in self.parts) if self._all_have("lipschitz") else None

    @property
    def strong_convexity(self) -> float:
        return min(getattr(part, "strong_convexity", 0.0) for part in self.parts)

    def split(self, x: Array) -> list[Array]:
        """Return the blocks of x."""
        blocks = np.split(np.asarray(x), self._ends[:-1])
        return [block.reshape(shape) for block, shape in zip(blocks, self._shapes, strict=True)]

    def _each(self, *vectors: Array) -> list[Any]:
        return list(zip(self.parts, *map(self.split, vectors), strict=True))

    def value(self, x: Array) -> float:
        return sum(value_of(part, block) for part, block in self._each(x))

    def prox(self, v: Array, step: float) -> Array:
        return join(*(part.prox(block, step) for part, block in self._each(v)))

    def gradient(self, x: Array) -> Array:
        return join(*(part.gradient(block) for part, block in self._each(x)))

    def hessian(self, x: Array, direction: Array) -> Array:
        return join(*(part.hessian(at, block) for part, at, block in self._each(x, direction)))

    def maximiser(self, y: Array) -> Array:
        return join(*(part.maximiser(block) for part, block in self._each(y)))

    def conjugate(self, y: Array) -> float:
        return sum(part.conjugate(block) for part, block in self._each(y))

    def dual_scale(self, y: Array) -> float:
        scales = (
            part.dual_scale(block) for part, block in self._each(y) if has(part, "dual_scale")
        )
        return min(scales, default=1.0)


def join(*blocks: Array) -> Array:
    return np.concatenate([np.ravel(block) for block in blocks])

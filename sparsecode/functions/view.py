"""Between the shapes that a user sees and the rows on which the solvers work."""

import math
from typing import NamedTuple

from sparsecode.core import checks
from sparsecode.runtime.numerics import Array, Transform


class View(NamedTuple):
    """How codes or signals in the user's shape map to rows, and back."""

    shape: tuple[int, ...]  # The user's.
    batch: tuple[int, ...]  # Those of the user's axes that count the signals.
    inward: Transform
    outward: Transform

    @property
    def n_signals(self) -> int:
        return math.prod(self.batch)

    def for_each_signal(self, sizes: Array, name: str) -> Array:
        """From sizes that have been checked, but for their shape."""
        return (
            sizes if sizes.shape == self.batch else checks.weights(sizes, name, self.batch)
        ).ravel()

    def spread(self, weights: Array | float, name: str) -> Array:
        """Weights that broadcast against the user's shape, as rows that do not repeat them."""
        rows = self.inward(checks.weights(weights, name, self.shape))
        repeated = 0  # The kernels cycle through the weights, so only leading axes can shrink.
        while repeated < rows.ndim - 1 and (not rows.strides[repeated] or rows.shape[repeated] < 2):
            repeated += 1
        return rows[(slice(1),) * repeated]

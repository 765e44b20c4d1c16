"""A better dual point, from removing the few largest violations of |Dᵀθ| ≤ λw one by one.

To scale all of θ down by its worst violation costs the bound about that much. But only a few
hundred coefficients come near the worst, and a projection on each of their constraints moves θ by
next to nothing. That typically shows a gap four times smaller, for the price of one correlation.
"""

import numpy as np

from sparsecode.conv import _screening_kernels as kernels
from sparsecode.conv.screening import nominees
from sparsecode.conv.stencil import Stencil
from sparsecode.functions.term import WeightedL1
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map

_NEAR = 0.97  # Of the threshold. A projection can push such a neighbour past it.
_ALLOWED = 0.25  # Of the wanted gap: the violation that is left for the scaling.
_ROUNDS, _PASSES = 3, 3  # The borders are wrapped anew for each round of passes over the list.


def trim(stencil: Stencil, l1: WeightedL1, theta: Array, movable: Array, gap: float) -> Array:
    """θ changes only in the samples where `movable` is 1."""
    source, weights = stencil.wrap(theta), l1.rows.astype(theta.dtype, copy=False)
    geometry, mask = stencil.geometry(len(theta)), stencil.wrap(movable)

    def nominate(part: slice) -> Array:
        band = stencil.band(part, geometry)
        return nominees(band, source, weights, _NEAR * l1.lam, l1.nonneg).view(np.uint8)

    lists = parallel_map(nominate, stencil.tasks(len(theta)))
    listed = np.concatenate(lists).view(kernels.candidate_type(theta.dtype))
    limits = l1.lam * (1 + _ALLOWED * gap), l1.lam
    for _ in range(_ROUNDS):
        moved = source.copy()
        for _ in range(_PASSES):
            kernels.trim(listed, stencil.short_runs, mask, limits, l1.nonneg, moved)
        theta = theta + stencil.fold(moved - source, len(theta))
        source = stencil.wrap(theta)
    return theta

"""A better dual point, from removing the few largest violations of |Dᵀθ| ≤ λw one by one.

To scale all of θ down by its worst violation costs the bound about that much. But only a few
hundred coefficients come near the worst, and a projection on each of their constraints moves θ by
next to nothing. That typically shows a gap four times smaller, for the price of one correlation.
"""

from functools import partial

import numpy as np

from sparsecode.conv import _list_kernels as kernels
from sparsecode.conv import _optimality_kernels as optimality
from sparsecode.conv.scan import PlainScanner
from sparsecode.conv.stencil import Stencil
from sparsecode.functions.term import WeightedL1
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map

_NEAR = 0.97  # Of the threshold. A projection can push such a neighbour past it.
_ROUNDS, _PASSES = 3, 3  # The borders are wrapped anew for each round of passes over the list.


def trim(stencil: Stencil, l1: WeightedL1, theta: Array, movable: Array) -> Array:
    """θ changes only in the samples where `movable` is 1."""
    dtype, layout = theta.dtype, stencil.layout(len(theta))
    source, mask = stencil.wrap(theta), stencil.wrap(movable)
    scan = partial(PlainScanner(stencil, len(theta), l1), source, _NEAR * l1.lam)
    named = np.concatenate(parallel_map(scan, stencil.tasks(len(theta))))
    nothing, steps = np.zeros(0, kernels.entry_type(dtype)), np.ones(stencil.n_atoms, dtype)
    entries = kernels.merge(nothing, named, l1.rows.astype(dtype), steps, layout, mask, np.zeros(1))
    penalty = np.array([[l1.lam, 0.0, 0.0, -np.inf if l1.nonneg else 0.0]], dtype)
    whole = np.array([[0, len(entries)]])
    for _ in range(_ROUNDS):
        moved = source.copy()
        optimality.trim(whole, entries, None, layout, mask, moved, penalty, _PASSES)
        theta = theta + stencil.fold(moved - source, len(theta))
        source = stencil.wrap(theta)
    return theta

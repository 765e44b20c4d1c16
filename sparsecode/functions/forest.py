"""Kernels for a sum of ℓ2 norms over groups that are disjoint or nested, plus an ℓ1 norm.

Such groups form a forest. The prox shrinks each group in turn, from the leaves to the roots
(Jenatton, Mairal, Obozinski and Bach, 2011). Only the groups' lengths need to travel up, and one
factor for each group travels down again. Codes are (rows, M), and the rows fill the vector lanes.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.functions.shrinkage import soft
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array

_BLOCK = 16  # Rows at a time: their lengths stay in the cache.
_NEWTON_STEPS, _ROUNDING = 60, 1e-14  # The steps end much sooner, once one is only rounding.


class Forest(NamedTuple):
    """G groups, each before its parent. The index G stands for "in no further group".

    The indices are unsigned, which spares the kernels a test for negative ones.
    """

    group_of: Array  # The smallest group of each atom.
    parents: Array
    weights: Array  # All positive.
    l1: float


@piece
def _own_squares(forest: Forest, v: Array, first: int, threshold: float, squares: Array) -> None:
    """Of each group's own atoms after a soft threshold, for the rows from `first` on."""
    for group in range(len(squares)):
        for i in range(_BLOCK):
            squares[group, i] = 0
    for i in range(min(_BLOCK, len(v) - first)):
        for m in range(v.shape[1]):
            size = max(np.float64(abs(v[np.uintp(first + i), m])) - threshold, 0.0)
            squares[forest.group_of[m], i] += size * size


@kernel
def forest_values(forest: Forest, x: Array, out: Array) -> None:
    squares, totals = np.empty((len(forest.parents) + 1, _BLOCK)), np.empty(_BLOCK)
    for first in range(0, len(x), _BLOCK):
        _own_squares(forest, x, first, 0.0, squares)
        totals[:] = 0
        for group in range(len(forest.parents)):
            parent, weight = forest.parents[group], forest.weights[group]
            for i in range(_BLOCK):
                totals[i] += weight * np.sqrt(squares[group, i])
            for i in range(_BLOCK):
                squares[parent, i] += squares[group, i]
        for i in range(min(_BLOCK, len(x) - first)):
            plain = np.abs(x[first + i]).sum() if forest.l1 else 0.0
            out[first + i] = totals[i] + forest.l1 * plain


@kernel
def forest_prox(forest: Forest, v: Array, step: float, out: Array) -> None:
    n_groups, threshold = len(forest.parents), step * forest.l1
    squares, factors = np.empty((n_groups + 1, _BLOCK)), np.ones((n_groups + 1, _BLOCK))
    left = np.empty(_BLOCK)
    for first in range(0, len(v), _BLOCK):
        _own_squares(forest, v, first, threshold, squares)
        for group in range(n_groups):
            parent, cut = forest.parents[group], step * forest.weights[group]
            for i in range(_BLOCK):
                length = np.sqrt(squares[group, i])
                left[i] = max(length - cut, 0.0)
                factors[group, i] = left[i] / max(length, 1e-300)
            for i in range(_BLOCK):
                squares[parent, i] += left[i] * left[i]
        for number in range(n_groups):
            child = np.uintp(n_groups - 1 - number)
            for i in range(_BLOCK):
                factors[child, i] *= factors[forest.parents[child], i]
        for i in range(min(_BLOCK, len(v) - first)):
            row = np.uintp(first + i)
            for m in range(v.shape[1]):
                out[row, m] = factors[forest.group_of[m], i] * soft(v[row, m], threshold, False)


@kernel
def forest_dual_norms(forest: Forest, y: Array, out: Array) -> None:
    """For each row, the least t for which the prox with step t gives zero on all the groups.

    What the prox leaves of a tree is convex in t and falls, so Newton's method rises to the root.
    Whatever it still leaves at the end, raising t by that over the root's weight removes.
    """
    n_groups = len(forest.parents)
    squares, slopes = np.empty(n_groups + 1), np.empty(n_groups + 1)  # −½ d(squares) / dt.
    for i in range(len(y)):
        t = 0.0
        for _ in range(_NEWTON_STEPS):
            squares[:] = slopes[:] = move = enough = 0.0
            for m, group in enumerate(forest.group_of):
                left = max(abs(y[i, m]) - t * forest.l1, 0.0)
                squares[group] += left**2
                slopes[group] += left * forest.l1
            for group, parent in enumerate(forest.parents):
                length, weight = np.sqrt(squares[group]), forest.weights[group]
                left = length - t * weight
                if left > 0:
                    slope = slopes[group] / length + weight
                    squares[parent] += left**2
                    slopes[parent] += left * slope
                    if parent == n_groups:
                        move, enough = max(move, left / slope), max(enough, left / weight)
            out[i], t = t + enough, t + move
            if move <= _ROUNDING * t:
                break

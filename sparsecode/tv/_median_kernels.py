"""The exact minimiser of Σ W|x − y| + Σ r|x[i+1] − x[i]|, by dynamic programming.

The least cost of the samples so far, as a function of the last level, is convex, and bends at
their values. A jump of cost r limits its slope to ±r, which takes bends away from both ends. Two
heaps find those ends. After Kolmogorov, Pock and Rolinek (2016).
"""

import numpy as np

from sparsecode.runtime.jit import exact_kernel, exact_piece
from sparsecode.runtime.numerics import Array


@exact_piece
def _lift(keys: Array, samples: Array, at: int, key: float, sample: int) -> None:
    """Put an entry into the heap's free place `at`, or as far above it as it belongs."""
    while at > 0 and key < keys[(at - 1) >> 1]:
        parent = (at - 1) >> 1
        keys[at], samples[at], at = keys[parent], samples[parent], parent
    keys[at], samples[at] = key, sample


@exact_piece
def _pop(keys: Array, samples: Array, size: int) -> None:
    """Remove the least entry, which leaves `size` of them."""
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1 + (keys[2 * at + 2] < keys[2 * at + 1])
        keys[at], samples[at], at = keys[child], samples[child], child
    _lift(keys, samples, at, keys[size], samples[size])


@exact_kernel
def _limits(y: Array, known: Array, radii: Array) -> Array:
    """(2, n): each level lies above the first, and its negative above the second."""
    n = len(y)
    keys, samples = np.empty((2, n)), np.empty((2, n), np.intp)
    limits, bends = np.full((2, n), -np.inf), 2 * known
    sizes, slopes = np.zeros(2, np.intp), np.zeros(2)
    for i in range(n):
        radius = radii[i] if i < n - 1 else 0.0
        for side in range(2):
            heap, owners, size = keys[side], samples[side], sizes[side] + 1
            _lift(heap, owners, size - 1, -y[i] if side else y[i], i)
            excess = slopes[side] + known[i] - radius
            slopes[side] = radius + min(excess, 0.0)
            while excess > 0 and size:
                taken = min(bends[owners[0]], excess)
                limits[side, i] = heap[0] if taken else limits[side, i]
                bends[owners[0]], excess = bends[owners[0]] - taken, excess - taken
                if not bends[owners[0]]:
                    size -= 1
                    _pop(heap, owners, size)
            sizes[side] = size
    return limits


@exact_kernel
def _dual_of(y: Array, known: Array, radii: Array, x: Array, u: Array) -> None:
    """Where x meets y, the running sum has a choice. So find its range first, and then go back."""
    lows, low, high = np.empty(len(u)), 0.0, 0.0
    for i in range(len(u)):
        low += known[i] if x[i] > y[i] else -known[i]
        high += -known[i] if x[i] < y[i] else known[i]
        least = radii[i] if x[i + 1] > x[i] else -radii[i]
        most = -radii[i] if x[i + 1] < x[i] else radii[i]
        low, high = min(max(low, least), most), min(max(high, least), most)
        lows[i], u[i] = low, high
    total = 0.0
    for i in range(len(u) - 1, -1, -1):
        total -= known[i + 1] * np.sign(x[i + 1] - y[i + 1])
        u[i] = total = min(max(total, lows[i]), u[i])


@exact_kernel
def solve_by_medians(y: Array, known: Array, radii: Array, x: Array, u: Array) -> None:
    """Fill x (B, n) and u (B, n − 1)."""
    for b in range(len(y)):
        limits, level = _limits(y[b], known[b], radii[b]), y[b, -1]
        for i in range(y.shape[1] - 1, -1, -1):
            x[b, i] = level = min(max(level, limits[0, i]), -limits[1, i])
        _dual_of(y[b], known[b], radii[b], x[b], u[b])

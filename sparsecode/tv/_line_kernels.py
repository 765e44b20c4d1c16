"""Kernels for 1-D total variation on signals (B, n), with dual variables (B, n − 1).

`known` (B, n) and `weights` (B, n − 1) are None for all ones, and have one row if it serves all.
"""

import numpy as np
from numba import types
from numba.extending import overload

from sparsecode.functions import taut_string as exact
from sparsecode.functions.taut_string import Pair, Weights, entry
from sparsecode.runtime.jit import exact_kernel, exact_piece, kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.tv._gap import line_gap


@exact_piece
def _gain(y: Array, known: Weights, radius: float, x: Array, i: int) -> Pair:
    """1 and what sample i adds to the sum; or at a jump, 0 and the sum's new value."""
    # Without a branch, which noise would make unpredictable.
    up, down = np.float64(x[i + 1] > x[i]), np.float64(x[i + 1] < x[i])
    level, rise = 1 - up - down, entry(known, i) * (np.float64(x[i]) - y[i])
    return level, level * rise + (up - down) * radius


@kernel
def dual_of(
    y: Array, known: Weights, lam: float, weights: Weights, total: float, x: Array, u: Array
) -> None:
    """The running sum of W(x − y). At a jump it is exactly ±λ, so that errors cannot add up."""
    for i in range(len(u)):
        radius = lam * entry(weights, i)
        kept, added = _gain(y, known, radius, x, i)
        total = kept * total + added
        u[i] = min(max(total, -radius), radius)


@kernel
def next_jump(x: Array, at: int, direction: int) -> int:
    """The first index from `at` on at which x differs from the sample before; or else 0 or n."""
    while 0 < at < len(x) and x[at] == x[at - 1]:
        at += direction
    return min(max(at, 0), len(x))


@exact_kernel
def running_sums(
    y: Array, known: Weights, lam: float, weights: Weights, x: Array, u: Array
) -> None:
    """u as `dual_of` has it, but blind to the jumps, one of which may be rounding's own."""
    for b in range(len(y)):
        seen, costs, total = _row(known, b), _row(weights, b), 0.0
        for i in range(u.shape[1]):
            radius = lam * entry(costs, i)
            total += entry(seen, i) * (x[b, i] - y[b, i])
            u[b, i] = total = min(max(total, -radius), radius)


def _row(values: Weights, b: int) -> Weights:
    """One signal's row, or None. Exists in compiled code only."""


@overload(_row)
def _compile_row(values, b):  # type: ignore[no-untyped-def]
    if isinstance(values, types.NoneType):
        return lambda values, b: None
    return lambda values, b: values[b % len(values)]


@exact_kernel
def solve_exactly(
    y: Array, known: Weights, lam: float, weights: Weights, box: Pair, x: Array, u: Array
) -> tuple[float, float]:
    """Fill x and u, and return the objective and the gap, while each signal is in the cache."""
    objective = gap = 0.0
    for b in range(len(y)):
        seen, costs = _row(known, b), _row(weights, b)
        if known is None:
            exact.taut_string(y[b], None, lam, costs, box, exact.FREE, x[b])
        else:
            exact.taut_string_with_gaps(y[b], seen, lam, costs, box, x[b])
        dual_of(y[b], seen, lam, costs, 0.0, x[b], u[b])
        value, share = line_gap(y[b], seen, lam, costs, box, exact.FREE, x[b], u[b])
        objective, gap = objective + value, gap + share
    return objective, gap


@kernel
def evaluate(
    y: Array, known: Weights, lam: float, weights: Weights, box: Pair, x: Array, u: Array
) -> tuple[float, float]:
    """Clip x to the box and u to feasibility, and return the objective and the gap."""
    objective = gap = 0.0
    for b in range(len(y)):
        costs = _row(weights, b)
        for i in range(x.shape[1]):
            x[b, i] = min(max(x[b, i], box[0]), box[1])
        for i in range(u.shape[1]):
            u[b, i] = min(max(u[b, i], -lam * entry(costs, i)), lam * entry(costs, i))
        value, share = line_gap(y[b], _row(known, b), lam, costs, box, exact.FREE, x[b], u[b])
        objective, gap = objective + value, gap + share
    return objective, gap


@piece
def _primal(y: Array, known: Weights, u: Array, x: Array) -> None:
    """x = y − Dᵀu / W."""
    last = len(u)
    x[0], x[last] = y[0] + u[0] / entry(known, 0), y[last] - u[last - 1] / entry(known, last)
    for i in range(last - 1):
        x[i + 1] = y[i + 1] + (u[i + 1] - u[i]) / entry(known, i + 1)


@kernel
def primal(y: Array, known: Weights, lam: float, weights: Weights, u: Array, x: Array) -> None:
    for b in range(len(y)):
        _primal(y[b], _row(known, b), u[b], x[b])


@kernel
def dual_step(
    y: Array, known: Weights, lam: float, weights: Weights, dual: Pair, u: Array, other: Array
) -> Array:
    """With η = u + factor · (u − other), set other = clip(η + step · Dx(η)).

    Returns ⟨η − new, new − u⟩, ‖new − η‖² and ‖new‖².
    """
    factor, step = dual
    x, uphill, moved, size = np.empty(y.shape[1]), 0.0, 0.0, 0.0
    for b in range(len(y)):
        now, point, costs = u[b], other[b], _row(weights, b)
        for i in range(len(now)):
            point[i] = now[i] + factor * (now[i] - point[i])
        _primal(y[b], _row(known, b), point, x)
        for i in range(len(now)):
            radius = lam * entry(costs, i)
            new = min(max(point[i] + step * (x[i + 1] - x[i]), -radius), radius)
            uphill += (point[i] - new) * (new - now[i])
            moved, size, point[i] = moved + (new - point[i]) ** 2, size + new**2, new
    return np.array([uphill, moved, size])


@exact_kernel
def smooth(
    y: Array, known: Weights, lam: float, weights: Weights, rho: float, target: Array, x: Array
) -> None:
    """Solve the tridiagonal system (W + ρDᵀD)x = Wy + ρDᵀ target.

    Each pivot is kept as its excess over ρ, which stays accurate however large ρ is.
    """
    n = y.shape[1]
    shares = np.empty(n)
    for b in range(len(y)):
        seen, excess, carried = _row(known, b), 0.0, 0.0
        for i in range(n - 1):
            excess, carried = excess + entry(seen, i), carried + entry(seen, i) * y[b, i]
            shares[i] = rho / (rho + excess)
            x[b, i] = shares[i] * (carried / rho - target[b, i])
            carried, excess = shares[i] * (carried + excess * target[b, i]), shares[i] * excess
        excess += entry(seen, n - 1)
        x[b, n - 1] = (carried + entry(seen, n - 1) * y[b, n - 1]) / excess if excess else 0.0
        for i in range(n - 2, -1, -1):
            x[b, i] += shares[i] * x[b, i + 1]

"""The exact minimiser of ½ Σ W(x − y)² + Σ λ_i |x[i+1] − x[i]|, in linear time.

The running sum of W·x is the shortest string through a tube of radius λ_i around the running sum
of W·y, and x is its slope. A scan finds it fastest, but looks at samples again after each bend,
which is quadratic on smooth data. So the scan has a budget, and a funnel of two convex chains
finishes what it leaves.

`known` (W) and `weights` may be None for all ones; Numba then compiles them away.
"""

import numpy as np

from sparsecode.runtime.jit import exact_kernel, exact_piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item

Pair = tuple[float, float]
Weights = Array | None
FREE = 0.0, 0.0  # The pins of a whole signal.


@exact_piece
def entry(values: Weights, i: int) -> float:
    return 1.0 if values is None else values[i]


@exact_piece
def _fill(x: Array, start: int, stop: int, level: float, box: Pair) -> None:
    level = min(max(level, box[0]), box[1])  # Only rounding can take it outside the data's range.
    for i in range(np.uintp(start), np.uintp(stop)):
        x[i] = level


@exact_piece
def _scan(
    y: Array, known: Weights, lam: float, weights: Weights, box: Pair, pins: Pair, x: Array
) -> tuple[int, float]:
    """Fill x while the budget lasts. Returns where it stopped, and the string's offset there."""
    last, start, offset, work, furthest = len(y) - 1, 0, -pins[0], 0, 0
    while start <= last and work <= 4 * (start + furthest):
        # Levels are relative to the first sample, so that a large mean costs no accuracy.
        base, rise, run = np.float64(item(y, start)), offset, 0.0
        low, high, low_at, high_at, k = -np.inf, np.inf, start, start, start
        floor = ceiling = 0.0
        while k < last:
            rise += entry(known, k) * (item(y, k) - base)
            run += entry(known, k)
            radius, inverse = lam * entry(weights, k), 1 / run
            floor, ceiling = (rise - radius) * inverse, (rise + radius) * inverse
            if floor > high or ceiling < low:
                break
            low_at, high_at = k if floor >= low else low_at, k if ceiling <= high else high_at
            low, high = floor if floor > low else low, ceiling if ceiling < high else high
            k += 1
        if k == last:
            rise += entry(known, k) * (item(y, k) - base) + pins[1]
            floor = ceiling = rise / (run + entry(known, k))
        work, furthest = work + k - start, max(furthest, k)
        if floor > high:
            end, level, offset = high_at, high, -lam * entry(weights, high_at)
        elif ceiling < low:
            end, level, offset = low_at, low, lam * entry(weights, low_at)
        else:
            end, level = k, floor
        _fill(x, start, end + 1, base + level, box)
        start = end + 1
    return start, offset


@exact_piece
def _extend(
    chains: Array, ends: Array, side: int, rise: float, run: float, k: int, box: Pair, x: Array
) -> None:
    """Add the wall's point k to one chain, and emit the other chain's edges that this bends around.

    chains[side] holds edges (rise, run, last index) from ends[2 · side] to ends[2 · side + 1], and
    ends[4] is the first sample not yet filled. Side 0 is the concave chain along the lower wall.
    """
    sign, other = 1 - 2 * side, 1 - side
    mine, theirs = chains[side], chains[other]
    first, last = ends[2 * side], ends[2 * side + 1]
    while last > first and sign * (rise * mine[last - 1, 1] - mine[last - 1, 0] * run) >= 0:
        last -= 1
        rise, run = rise + mine[last, 0], run + mine[last, 1]
    if last == first:
        first = last = 0
        at = ends[2 * other]
        while at < ends[2 * other + 1] and theirs[at, 2] < k:
            if sign * (rise * theirs[at, 1] - theirs[at, 0] * run) <= 0:
                break
            stop = int(theirs[at, 2]) + 1
            _fill(x, ends[4], stop, theirs[at, 0] / theirs[at, 1], box)
            rise, run, ends[4] = rise - theirs[at, 0], run - theirs[at, 1], stop
            at += 1
        ends[2 * other] = at
    elif first > last - first:  # A chain that follows the wall would creep through fresh memory.
        for at in range(last - first):
            for part in range(3):
                mine[at, part] = mine[first + at, part]
        first, last = 0, last - first
    mine[last, 0], mine[last, 1], mine[last, 2] = rise, run, k
    ends[2 * side], ends[2 * side + 1] = first, last + 1


@exact_kernel
def _funnel(
    y: Array,
    known: Weights,
    lam: float,
    weights: Weights,
    box: Pair,
    start: int,
    pins: Pair,
    x: Array,
) -> None:
    n, before, offset = len(y), 0.0, -pins[0]
    chains, ends = np.empty((2, n - start, 3)), np.zeros(5, np.intp)
    ends[4] = start
    for k in range(start, n):
        radius = lam * entry(weights, k) if k < n - 1 else 0.0
        run, widening = entry(known, k), radius - before
        rise = run * item(y, k) + offset + (pins[1] if k == n - 1 else 0.0)
        _extend(chains, ends, 0, rise - widening, run, k, box, x)
        _extend(chains, ends, 1, rise + widening, run, k, box, x)
        before, offset = radius, 0.0
    for at in range(ends[0], ends[1]):
        stop = int(chains[0, at, 2]) + 1
        _fill(x, ends[4], stop, chains[0, at, 0] / chains[0, at, 1], box)
        ends[4] = stop


@exact_kernel
def taut_string(
    y: Array, known: Weights, lam: float, weights: Weights, box: Pair, pins: Pair, x: Array
) -> None:
    """Fill x, for positive W. `box` is the range of the data.

    For a segment of a longer signal, `pins` are the dual variable just before and just after it.
    """
    start, offset = _scan(y, known, lam, weights, box, pins, x)
    if start < len(y):
        _funnel(y, known, lam, weights, box, start, (-offset, pins[1]), x)


@exact_kernel
def taut_string_with_gaps(
    y: Array, known: Array, lam: float, weights: Weights, box: Pair, x: Array
) -> None:
    """The same where W may be zero. A jump across a gap lies at its cheapest, central place."""
    seen = np.flatnonzero(known)
    cheapest, jumps = np.full(len(seen), np.inf), np.full(len(seen), len(y) - 1)
    for j in range(len(seen) - 1):
        for i in range(seen[j], seen[j + 1]):
            cost = entry(weights, i)
            if cost < cheapest[j] or (cost == cheapest[j] and 2 * i < seen[j] + seen[j + 1]):
                cheapest[j], jumps[j] = cost, i
    levels, start = np.empty(len(seen)), 0
    taut_string(y[seen].astype(np.float64), known[seen], lam, cheapest, box, FREE, levels)
    _fill(x, 0, len(x), 0.0, box)
    for j in range(len(seen)):
        _fill(x, start, jumps[j] + 1, levels[j], box)
        start = jumps[j] + 1

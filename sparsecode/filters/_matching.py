"""The search for the patches that are most like a given one."""

from typing import Any

import numpy as np

from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import count_bits, greater, item, lanes, load, lowest_bit, splat, store

RUN = 32  # Neighbours along a row that are compared at once: a multiple of any vector's lanes.
_RUNS_AT_ONCE = 4  # Independent sums, which hide the latency of a multiply-add.
_INFINITY_BITS = 0x7F800000


@piece
def _distances(planes: Array, taps: Array, centre: int, runs: Array, out: Array) -> None:
    """out[i, j] = the squared distance between the patches at `centre` and at runs[i] + j."""
    for i in range(0, len(runs), _RUNS_AT_ONCE):
        for j in range(0, RUN, lanes(planes)):
            at0, at1, at2, at3 = runs[i] + j, runs[i + 1] + j, runs[i + 2] + j, runs[i + 3] + j
            s0 = s1 = s2 = s3 = splat(planes, 0)
            for tap in taps:
                own = splat(planes, item(planes, centre + tap))
                d0, d1 = load(planes, at0 + tap) - own, load(planes, at1 + tap) - own
                d2, d3 = load(planes, at2 + tap) - own, load(planes, at3 + tap) - own
                s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
            for r, squares in enumerate((s0, s1, s2, s3)):
                store(out, (i + r) * RUN + j, squares)


@piece
def _count_below(values: Array, size: int, limit: float) -> int:
    count = 0
    for j in range(0, size, lanes(values)):
        count += count_bits(greater(splat(values, limit), load(values, j)))
    return count


@piece
def _take_between(
    values: Array, size: int, low: float, high: float, runs: Array, taken: int, group: Array
) -> int:
    """Append to group[:taken], while it has room, the corners whose value is in [low, high)."""
    for j in range(0, size, lanes(values)):
        some = load(values, j)
        bits = greater(splat(values, high), some) & ~greater(splat(values, low), some)
        while bits and taken < len(group):
            at = j + lowest_bit(bits)
            group[taken] = item(runs, at // RUN) + at % RUN
            taken, bits = taken + 1, bits & (bits - 1)
    return taken


@piece
def _as_float(bits: int) -> Any:
    return np.int32(bits).view(np.float32)


@piece
def _nearest(distances: Array, size: int, runs: Array, group: Array) -> None:
    """Fill `group` with the corners of the least of the first `size` distances.

    Counting is cheap in vectors, so this bisects for the cut-off, on the bits of the floats.
    """
    low, high = 0, _INFINITY_BITS
    while high - low > 1:
        middle = (low + high) // 2
        count = _count_below(distances, size, _as_float(middle))
        if count > len(group):
            high = middle
        else:
            low = middle
            if count == len(group):
                break
    taken = _take_between(distances, size, -np.inf, _as_float(low), runs, 0, group)
    if taken < len(group):  # There is a tie at the cut-off.
        _take_between(distances, size, _as_float(low), _as_float(high), runs, taken, group)


@kernel
def match(
    planes: Array, taps: Array, centres: Array, origins: Array, lines: Array, width: int, size: int
) -> Array:
    """The corners (len(centres), size) of the patches nearest to each centre, itself among them.

    `planes` is a flat float32 image with RUN spare values at its end, in which the patch at a
    corner holds planes[corner + taps]. The candidates for centre g are the corners
    origins[g] + lines[i] + j, for j < `width`.
    """
    per_line = -(-width // RUN)
    count = len(lines) * per_line
    runs = np.zeros(-(-count // _RUNS_AT_ONCE) * _RUNS_AT_ONCE, np.int64)
    distances = np.empty((len(runs), RUN), np.float32)
    groups = np.empty((len(centres), size), np.int64)
    for g, centre in enumerate(centres):
        for i, line in enumerate(lines):
            for part in range(per_line):
                runs[i * per_line + part] = origins[g] + line + part * RUN
        _distances(planes, taps, centre, runs, distances)
        for i, line in enumerate(lines):
            for j in range(width - (per_line - 1) * RUN, RUN):
                distances[(i + 1) * per_line - 1, j] = np.inf
            own = centre - origins[g] - line
            if 0 <= own < width:
                distances[i * per_line + own // RUN, own % RUN] = -1
        groups[g] = centre  # A valid corner for any place that overflowing distances leave empty.
        _nearest(distances, count * RUN, runs, groups[g])
    return groups

"""Kernels that correlate a residual with all filters, and keep only the large results."""

from typing import NamedTuple

import numpy as np

from sparsecode.conv._stencil_kernels import Band, correlate, locate_tile
from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item, lanes, load, load_first, splat, store


class Test(NamedTuple):
    """A coefficient scores gain · unit · |dᵀθ|, or without the bars if `one_sided`.

    It is named if that exceeds the `level`, and this `share` of the best score at its position.
    """

    gains: Array  # (rows, M), through which the positions cycle.
    units: Array  # (M,)
    one_sided: bool
    level: float
    share: float


@kernel
def to_pairs(theta: Array, factor: float, out: Array) -> None:
    """Round factor · θ to int16, and put samples i and i + 1 side by side in out[i]."""
    for i in range(len(out) - 1):
        low, high = np.int32(np.rint(theta[i] * factor)), np.int32(np.rint(theta[i + 1] * factor))
        out[i] = (low & 0xFFFF) | (high << 16)


@kernel
def nominate(band: Band, source: Array, test: Test, best: Array, out: Array) -> int:
    """Put each position's best score in `best`, and the named flat indices in `out`.

    Returns their number, or −1 if `out` is too short.
    """
    (gains, units, one_sided, level, share), lo, tile = test, band.lo, band.tile
    n_atoms, pitch, found, scores = len(units), tile.shape[1], 0, np.empty(tile.size, best.dtype)
    while lo < band.hi:
        at, count = locate_tile(band, lo)
        if found + count * n_atoms > len(out):
            return -1
        correlate(source, at, count, band, tile, 0)
        row, hopeful = lo % len(gains), 0
        for p in range(count):
            peak = splat(scores, 0)
            for m in range(0, n_atoms, lanes(tile)):
                c = simd.as_floats(load(tile, p * pitch + m)) * load_first(units, m, n_atoms - m)
                gain = load_first(gains, row * n_atoms + m, n_atoms - m)
                score = gain * (c if one_sided else simd.magnitude(c))
                store(scores, p * pitch + m, score)
                peak = simd.maximum(peak, score)
            best[np.uintp(lo + p)] = top = simd.largest(peak)
            row, hopeful = row + 1 if row + 1 < len(gains) else 0, hopeful | (top > level) << p
        while hopeful:
            p, hopeful = simd.lowest_bit(hopeful), hopeful & (hopeful - 1)
            limit = splat(scores, max(level, share * item(best, lo + p)))
            for word in range(0, n_atoms, 64):
                bits = 0
                for m in range(word, min(word + 64, n_atoms), lanes(tile)):
                    bits |= simd.greater(load(scores, p * pitch + m), limit) << (m - word)
                while bits:
                    out[np.uintp(found)] = (lo + p) * n_atoms + word + simd.lowest_bit(bits)
                    bits, found = bits & (bits - 1), found + 1
        lo += count
    return found


@kernel
def summits(named: Array, n_atoms: int, best: Array, level: float, strides: Array) -> Array:
    """The named coefficients whose position scores above the level, and is a local maximum."""
    count = 0
    for i in range(len(named)):
        position = named[i] // n_atoms
        score = item(best, position)
        is_summit = score > level
        for stride in strides:
            is_summit &= score >= item(best, max(position - stride, 0))
            is_summit &= score >= item(best, min(position + stride, len(best) - 1))
        named[count] = named[i]
        count += is_summit
    return named[:count]

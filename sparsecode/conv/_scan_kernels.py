"""Kernels that correlate a residual with all filters, and keep only the large results."""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv._spectral_kernels import STRETCH
from sparsecode.conv._stencil_kernels import TILE, Band, Geometry, correlate_in_cache
from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item, lanes, load, load_sums, splat, store

ZERO_BYTE = 128  # The unsigned byte that stands for a sample of zero.
NO_CEILINGS = np.zeros(0)


class Test(NamedTuple):
    """A coefficient scores gain · |dᵀθ|, or without the bars if `one_sided`.

    It is named if that exceeds its signal's level, and a share of the best score at its position.
    """

    gains: Array  # Flat (rows, M), through which the positions cycle; and one vector to spare.
    n_atoms: int
    one_sided: bool
    # For each signal. One with a negative level is passed over.
    levels: Array
    shares: Array
    # For a group of `joint`: its share of the threshold 1 / gain, and how far a score may be off.
    cut: float = 0.0
    slack: float = 0.0


class Sums(NamedTuple):
    """dᵀθ is (sum − offset) · unit · scale. Beyond the last filter, the units are zero."""

    offsets: Array  # For each filter,
    units: Array  # again for each filter,
    scales: Array  # and for each signal.
    steepest: float  # The largest product of a unit and a gain.


class Walk(NamedTuple):
    """The positions of a scan."""

    height: int  # The rows of each signal.
    # For each signal: −1 for all positions; otherwise 0 or 1, for one colour of a chessboard.
    colours: Array
    # If known: for each stretch of the source, what no sum that begins there exceeds in size.
    ceilings: Array = NO_CEILINGS


class Desk(NamedTuple):
    """One task's scratch space and results."""

    tiles: Array  # (members, TILE, M padded): the band's tiles, as the sums that they hold.
    scores: Array  # The same for the groups' scores and then each member's, with a tile to spare.
    tops: Array  # The best score of each signal.
    names: Array
    reached: Array  # The next position, and the number of names so far.


@kernel
def largest_samples(theta: Array, precision: Array, wanted: Array) -> Array:
    """For each signal that is wanted, the largest |θ| where the precision is not zero."""
    out, size, step = np.zeros(len(wanted)), len(theta) // len(wanted), lanes(theta)
    for signal in range(len(wanted)):
        peak = zero = splat(theta, 0)
        for i in range(signal * size, (signal + wanted[signal]) * size, step):
            left = (signal + 1) * size - i
            sizes = simd.magnitude(simd.load_first(theta, i, left))
            counted = simd.where_greater(simd.load_first(precision, i, left), zero, sizes)
            peak = simd.maximum(peak, counted)
        out[signal] = simd.largest(peak)
    return out


@kernel
def to_bytes(theta: Array, units: Array) -> Array:
    """Round θ to each signal's unit, and put the bytes of samples i, i + 1, i, i + 1 in out[i]."""
    out, size = np.empty(len(theta), np.int32), len(theta) // len(units)
    zero, least, most = np.float32(ZERO_BYTE + 0.5), np.float32(0), np.float32(255)
    for signal in range(len(units)):
        own, to = theta[signal * size : (signal + 1) * size], out[signal * size :]
        factor = theta.dtype.type(1 / units[signal])
        for i in range(size - 1 if units[signal] else 0):
            low = np.int32(max(min(own[i] * factor + zero, most), least))
            high = np.int32(max(min(own[i + 1] * factor + zero, most), least))
            to[i] = (low | high << 8) * 0x10001
    return out


@piece
def _least_sum(signal: int, sums: Sums, test: Test, tops: Array) -> Any:
    """Below this, as at most positions, a sum neither reaches the level nor raises the top."""
    return min(test.levels[signal], tops[signal]) / (sums.scales[signal] * sums.steepest)


@piece
def _is_below(ceilings: Array, at: int, count: int, limit: float) -> bool:
    """For at most one stretch's count of samples."""
    if count < 1 or not len(ceilings):
        return False
    return max(ceilings[at // STRETCH], ceilings[(at + count - 1) // STRETCH]) < limit


@piece
def _notable(count: int, limit: float, sums: Sums, test: Test, tiles: Array) -> int:
    """A bit for each position at which some sum is further than the limit from its offset."""
    bits = 0
    for p in range(count):
        found = False
        for m in range(0, test.n_atoms, lanes(sums.units)):
            own = load_sums(tiles, p * tiles.shape[2] + m)
            found |= simd.any_apart(own, load_sums(sums.offsets, m), limit)
        bits |= found << p
    return bits


@piece
def _score(
    tile: Array, at: int, row: int, scale: Any, sums: Sums, test: Test, scores: Array, to: int
) -> Any:
    """The scores of one position, from its sums and its row of the gains. Returns the best."""
    peak = splat(scores, 0)
    for m in range(0, test.n_atoms, lanes(scores)):
        c = simd.real_difference(load_sums(tile, at + m), load_sums(sums.offsets, m))
        c *= load(sums.units, m) * splat(scores, scale)
        score = load(test.gains, row + m) * (c if test.one_sided else simd.magnitude(c))
        store(scores, to + m, score)
        peak = simd.maximum(peak, score)
    return simd.largest(peak)


@piece
def _score_groups(scores: Array, at: int, row: int, level: Any, test: Test) -> Any:
    """From the members' scores in scores[1:], that of their group in scores[0]. Returns the best.

    It exceeds the level just if the group wants to move at that level, and then it is an upper
    bound on the level from which it does not.
    """
    peak = zero = splat(scores, 0)
    for m in range(0, test.n_atoms, lanes(scores)):
        cut = splat(scores, test.cut) * load(test.gains, row + m)
        limit = splat(scores, level) * simd.maximum(splat(scores, 1) - cut, zero)
        squares = largest = zero
        for member in range(1, len(scores)):
            own = load(scores, member * scores.shape[1] + at + m)
            over = simd.maximum(own - limit, zero)
            squares, largest = squares + over * over, simd.maximum(largest, own)
        score = simd.minimum(largest, limit) + simd.square_root(squares)
        store(scores, at + m, score)
        peak = simd.maximum(peak, score)
    return simd.largest(peak)


@piece
def _name(
    scores: Array, at: int, limit: Any, n_atoms: int, first: int, out: Array, found: int
) -> int:
    """Append `first` plus each filter whose score exceeds the limit."""
    for word in range(0, n_atoms, 64):
        bits = 0
        for m in range(word, min(word + 64, n_atoms), lanes(scores)):
            bits |= simd.greater(load(scores, at + m), splat(scores, limit)) << (m - word)
        while bits:
            out[np.uintp(found)] = first + word + simd.lowest_bit(bits)
            bits, found = bits & (bits - 1), found + 1
    return found


@piece
def _name_members(
    scores: Array, at: int, row: int, first: int, test: Test, groups: Array, out: Array, found: int
) -> int:
    """Append the members of these groups that come near their own threshold λw."""
    for atom in groups:
        limit = test.levels[0] * (1 - test.cut * test.gains[row + atom]) - test.slack
        for member in range(len(scores) - 1):
            out[found] = (first + atom) * (len(scores) - 1) + member
            found += scores[member + 1, at + atom] > limit
    return found


@piece
def _sift(
    positions: range, signal: int, members: int | None, sums: Sums, test: Test, desk: Desk
) -> None:
    """Name coefficients by the sums in the tiles."""
    (tiles, scores, tops, names, reached), n_atoms = desk, test.n_atoms
    pitch, level, scale = len(sums.units), test.levels[signal], sums.scales[signal]
    n_rows = (len(test.gains) - pitch) // n_atoms if len(test.gains) > n_atoms + pitch else 1
    best, hopeful, top, found = scores[0, TILE * pitch :], 0, tops[signal], reached[1]
    notable = (1 << len(positions)) - 1
    if members is None:
        least = _least_sum(signal, sums, test, tops)
        notable = _notable(len(positions), least, sums, test, tiles)
    while notable:
        p, notable = simd.lowest_bit(notable), notable & (notable - 1)
        position = positions.start + p * positions.step
        row = position % n_rows * n_atoms if n_rows > 1 else 0
        if members is None:
            peak = _score(tiles, p * tiles.shape[2], row, scale, sums, test, scores, p * pitch)
        else:
            for member in range(members):
                at, to = (member * TILE + p) * tiles.shape[2], (member + 1) * scores.shape[1]
                _score(tiles, at, row, scale, sums, test, scores, to + p * pitch)
            peak = _score_groups(scores, p * pitch, row, level, test)
        best[np.uintp(p)], top, hopeful = peak, max(top, peak), hopeful | (peak > level) << p
    while hopeful:
        p, hopeful = simd.lowest_bit(hopeful), hopeful & (hopeful - 1)
        position = positions.start + p * positions.step
        limit, first = max(level, test.shares[signal] * item(best, p)), position * n_atoms
        if members is None:
            found = _name(scores, p * pitch, limit, n_atoms, first, names, found)
        else:
            groups = names[len(names) - n_atoms :]
            groups = groups[: _name(scores, p * pitch, limit, n_atoms, 0, groups, 0)]
            row = position % n_rows * n_atoms
            found = _name_members(scores, p * pitch, row, first, test, groups, names, found)
    tops[signal], reached[1] = top, found


@kernel
def nominate(
    band: Band, source: Array, walk: Walk, members: int | None, sums: Sums, test: Test, desk: Desk
) -> None:
    """Scan from the position reached to the band's end, or until the room for names runs short."""
    (starts, width, stride, taps, run), lo = band.geometry, desk.reached[0]
    row, column = divmod(lo, width)
    signal, own_row = divmod(row, walk.height)
    while lo < band.hi and desk.reached[1] + desk.scores.size <= len(desk.names):
        colour, end = walk.colours[signal], min(lo - column + width, band.hi)
        if test.levels[signal] >= 0:
            step, skipped = (1, 0) if colour < 0 else (2, (own_row + column + colour) & 1)
            end = min(end, lo + step * TILE)
            geometry = Geometry(starts, width, step * stride, taps, run)
            positions = range(lo + skipped, end, step)
            at = starts[row] + (column + skipped) * stride
            least = _least_sum(signal, sums, test, desk.tops)
            if members is not None or not _is_below(walk.ceilings, at, end - lo - skipped, least):
                for member in range(len(desk.tiles)):
                    at = starts[row + member * walk.height] + (column + skipped) * stride
                    tile = band.tile[member]
                    own = Band(lo, end, geometry, band.packed, band.atoms, tile, band.found)
                    correlate_in_cache(source, at, len(positions), own)
                _sift(positions, signal, members, sums, test, desk)
        lo, column = end, column + end - lo
        if column == width:
            row, own_row, column = row + 1, own_row + 1, 0
        if own_row == walk.height:
            signal, own_row = signal + 1, 0
    desk.reached[0] = lo

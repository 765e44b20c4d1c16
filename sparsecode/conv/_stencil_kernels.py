"""Kernels for a dictionary whose atoms each touch a few samples at a fixed stride.

Position p of row j looks at the samples starts[j] + p · stride + taps[k] of a flat array. That
covers filters in any dimension, with or without channels, and a dense matrix applied to a batch.
Each kernel walks a band of positions in tiles whose correlations stay in the L1 cache.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.methods.admm_driver import Step
from sparsecode.runtime import simd
from sparsecode.runtime.jit import Kernel, kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import (
    item,
    lanes,
    load,
    load_first,
    magnitude,
    splat,
    store,
    store_first,
)

TILE = 16  # Positions at a time.


class Geometry(NamedTuple):
    starts: Array
    width: int  # Positions in a row.
    stride: int
    taps: Array
    run: int  # The taps come in contiguous runs of this length.


class Band(NamedTuple):
    """One task: the positions lo … hi − 1."""

    lo: int
    hi: int
    geometry: Geometry
    packed: Array  # (blocks, K, lanes): one vector of atoms for each tap.
    atoms: Array  # (M, K padded by a vector)
    tile: Array  # Scratch for correlations, (TILE, M padded).
    found: Array  # Scratch for indices, (M,).


class Threshold(NamedTuple):
    """The prox gain · (v − clip(v, floor − level · w, level · w)); a floor of −∞ is one-sided."""

    level: float
    gain: float
    floor: float


class Move(NamedTuple):
    """An ADMM step, with the threshold that made the old z and the one for the new."""

    step: Step
    old: Threshold
    new: Threshold


@piece
def locate_tile(band: Band, position: int) -> tuple[int, int]:
    """The first sample of the tile that begins at `position`, and its number of positions."""
    geometry = band.geometry
    row = position // geometry.width
    column = position - row * geometry.width
    count = min(TILE, geometry.width - column, band.hi - position)
    return item(geometry.starts, row) + column * geometry.stride, count


def _block_correlation(load_atoms: Kernel) -> Kernel:
    """For the atoms of one block that this function loads."""

    @piece
    def correlate_block(
        source: Array, at: int, count: int, band: Band, block: int, wanted: Array | None, ahead: int
    ) -> None:
        (_, _, stride, taps, _), packed, tile = band.geometry, band.packed, band.tile
        step, pitch, last = lanes(packed), tile.shape[1], at + (count - 1) * stride
        for p in range(0, count, 4):
            at0 = at + p * stride
            at1, at2 = min(at0 + stride, last), min(at0 + 2 * stride, last)
            at3 = min(at0 + 3 * stride, last)
            if wanted is not None:
                for line in range(0, 4 * step, step // 2):
                    simd.prefetch(wanted, ahead + p * step + line)
                for line in range(block * step // 2, 4 * stride, len(packed) * step // 2):
                    simd.prefetch(source, at0 + count * stride + line)
            c0 = c1 = c2 = c3 = splat(load_atoms(packed, 0), 0)
            for k in range(len(taps)):
                d, tap = load_atoms(packed, (block * len(taps) + k) * step), item(taps, k)
                c0 = simd.add_product(c0, splat(d, item(source, at0 + tap)), d)
                c1 = simd.add_product(c1, splat(d, item(source, at1 + tap)), d)
                c2 = simd.add_product(c2, splat(d, item(source, at2 + tap)), d)
                c3 = simd.add_product(c3, splat(d, item(source, at3 + tap)), d)
            to = p * pitch + block * step
            store(tile, to, c0)
            store(tile, to + pitch, c1)
            store(tile, to + 2 * pitch, c2)
            store(tile, to + 3 * pitch, c3)

    return correlate_block


_whole_block, _half_block = map(_block_correlation, (load, simd.load_register))


@piece
def correlate(source: Array, at: int, count: int, band: Band, wanted: Array, ahead: int) -> None:
    """tile[p, m] = Σ_k source[at + p · stride + taps[k]] · d_m[k], four positions at a time.

    Memory is idle meanwhile, so this also fetches a tile's worth of `wanted` for the caller.
    """
    for block in range(len(band.packed)):
        own = ahead + block * (count + 3 & -4) * lanes(band.packed)
        _whole_block(source, at, count, band, block, wanted, own)


@piece
def correlate_in_cache(source: Array, at: int, count: int, band: Band) -> None:
    """The same where only the arithmetic counts: a last block that is half empty costs half."""
    for block in range(len(band.packed)):
        if 2 * len(band.atoms) <= (2 * block + 1) * lanes(band.packed):
            _half_block(source, at, count, band, block, None, 0)
        else:
            _whole_block(source, at, count, band, block, None, 0)


@piece
def _deposit(codes: Array, first: int, at: int, band: Band, out: Array) -> None:
    """Add Σ_m codes[first + m] · d_m to the samples of one position, visiting only non-zeros."""
    taps, run, atoms, found = band.geometry.taps, band.geometry.run, band.atoms, band.found
    (n_atoms, pitch), count = atoms.shape, 0
    for word in range(0, n_atoms, 64):
        bits = 0
        for m in range(word, min(word + 64, n_atoms), lanes(codes)):
            sizes = magnitude(load_first(codes, first + m, n_atoms - m))
            bits |= simd.greater(sizes, splat(codes, 0)) << (m - word)
        while bits:
            found[count] = word + simd.lowest_bit(bits)
            bits, count = bits & (bits - 1), count + 1
    for k in range(0, len(taps) if count else 0, run):
        for j in range(0, run, lanes(atoms)):
            to = at + item(taps, k) + j
            summed = load_first(out, to, run - j)
            for i in range(count):
                atom = item(found, i)
                d = load(atoms, atom * pitch + k + j)
                summed += splat(d, item(codes, first + atom)) * d
            store_first(out, to, run - j, summed)


@piece
def _clip(v: Any, threshold: Any, floor: Any) -> Any:
    """What a soft threshold takes from v; a floor of minus infinity makes it one-sided."""
    return simd.maximum(simd.minimum(v, threshold), floor - threshold)


@piece
def _advance(
    v: Array, position: int, count: int, weights: Array | None, move: Move, tile: Array, sums: Array
) -> None:
    """One ADMM step for a tile, which holds Dᵀr on entry and the new z on return.

    Without weights there is no gain either, and Numba compiles a shorter loop.
    """
    n_atoms, pitch, step = v.shape[1], tile.shape[1], lanes(v)
    old_threshold, old_gain = splat(v, move.old.level), splat(v, move.old.gain)
    threshold, gain = splat(v, move.new.level), splat(v, move.new.gain)
    floor = splat(v, move.new.floor)
    rescale, alpha = splat(v, move.step.rescale), splat(v, move.step.alpha)
    primal = change = xx = zz = uu = l1 = splat(v, 0)
    for p in range(count):
        row = 0 if weights is None else (position + p) % len(weights)
        for m in range(0, n_atoms, step):
            at, left = (position + p) * n_atoms + m, n_atoms - m
            before = load_first(v, at, left)
            if weights is None:
                w, u_old = splat(v, 1), _clip(before, old_threshold, floor)
            else:
                w = load_first(weights, row * n_atoms + m, left)
                u_old = before - old_gain * (before - _clip(before, old_threshold * w, floor))
            z_old, shift = before - u_old, load(tile, p * pitch + m) - rescale * u_old
            x, after = z_old + shift, z_old + rescale * u_old + alpha * shift
            u = _clip(after, threshold * w, floor)
            if weights is not None:
                u = after - gain * (after - u)
            z = after - u
            store_first(v, at, left, after)
            store(tile, p * pitch + m, z)
            primal += (x - z) * (x - z)
            change += (z - z_old) * (z - z_old)
            xx += x * x
            zz += z * z
            uu += u * u
            l1 += w * magnitude(z)
    sums[0] += simd.total(primal)
    sums[1] += simd.total(change)
    sums[2] += simd.total(xx)
    sums[3] += simd.total(zz)
    sums[4] += simd.total(uu)
    sums[5] += simd.total(l1)


@kernel
def sweep(
    band: Band, out: Array, origin: int, source: Array, v: Array, weights: Array | None, move: Move
) -> Array:
    """Correlate, update v (positions, M) and add Dz to `out`, in one pass over v.

    With z = prox(v) and u = rescale · (v − z) from the old threshold, x = z − u + Dᵀr and
    v ← αx + (1 − α)z + u. Returns the sums of (x − z)², (z − z_old)², x², z², u² and w|z|.
    """
    lo, tile = band.lo, band.tile
    sums = np.zeros(6)
    while lo < band.hi:
        at, count = locate_tile(band, lo)
        correlate(source, at, count, band, v, lo * v.shape[1])
        _advance(v, lo, count, weights, move, tile, sums)
        for p in range(count):
            to = at + p * band.geometry.stride - origin
            _deposit(tile, p * tile.shape[1], to, band, out)
        lo += count
    return sums


@kernel
def synthesise(band: Band, out: Array, origin: int, codes: Array) -> None:
    """Add Dx to `out`, whose first entry is sample `origin`, for codes (positions, M)."""
    lo = band.lo
    while lo < band.hi:
        at, count = locate_tile(band, lo)
        for p in range(count):
            to = at + p * band.geometry.stride - origin
            _deposit(codes, (lo + p) * len(band.atoms), to, band, out)
        lo += count


@kernel
def analyse(band: Band, source: Array, out: Array) -> None:
    """out (positions, M) = Dᵀr."""
    n_atoms = out.shape[1]
    lo, tile = band.lo, band.tile
    while lo < band.hi:
        at, count = locate_tile(band, lo)
        correlate(source, at, count, band, out, lo * n_atoms)
        for p in range(count):
            for m in range(0, n_atoms, lanes(out)):
                c = load(tile, p * tile.shape[1] + m)
                store_first(out, (lo + p) * n_atoms + m, n_atoms - m, c)
        lo += count


@kernel
def find_peaks(band: Band, source: Array, out: Array, one_sided: bool) -> None:
    """out (positions,) = the largest of |Dᵀr| over the atoms, or of Dᵀr and 0."""
    lo, tile = band.lo, band.tile
    while lo < band.hi:
        at, count = locate_tile(band, lo)
        correlate(source, at, count, band, tile, 0)
        for p in range(count):
            peak = splat(tile, 0)
            for m in range(0, tile.shape[1], lanes(tile)):
                c = load(tile, p * tile.shape[1] + m)
                peak = simd.maximum(peak, c if one_sided else magnitude(c))
            out[lo + p] = simd.largest(peak)
        lo += count

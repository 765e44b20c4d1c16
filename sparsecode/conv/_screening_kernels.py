"""Kernels that run ADMM on a list of candidate coefficients."""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv._stencil_kernels import Band, Threshold, correlate, locate_tile
from sparsecode.methods.admm_driver import Step
from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import SHORT, item, lanes, load, load_first, load_short, splat, store


class ShortRuns(NamedTuple):
    """The filters in runs of SHORT samples. A source is padded so that every run can be read."""

    taps: Array  # Where each run starts.
    atoms: Array  # (M, len(taps) · SHORT), padded with zeros.


def candidate_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """A coefficient's flat index, first sample, atom, weight, and its v, z and share g of Dᵀq."""
    where = [("index", np.intp), ("at", np.intp), ("atom", np.int32)]
    return np.dtype([*where, *((name, dtype) for name in "wvzg")], align=True)


@piece
def _dot(source: Array, at: int, runs: ShortRuns, atom: int) -> float:
    taps, atoms = runs
    first = atom * atoms.shape[1]
    products = load_short(source, at + item(taps, 0)) * load_short(atoms, first)
    for k in range(1, len(taps)):
        products += load_short(source, at + item(taps, k)) * load_short(atoms, first + k * SHORT)
    return simd.total(products)


@kernel
def nominate(
    band: Band, source: Array, weights: Array, level: float, one_sided: bool, out: Array
) -> int:
    """List the coefficients where Dᵀq exceeds level · w, with Dᵀq as their v.

    Returns their number, or −1 if `out` is too short.
    """
    lo, tile, stride = band.lo, band.tile, band.geometry.stride
    n_atoms, pitch, found = weights.shape[1], tile.shape[1], 0
    while lo < band.hi:
        at, count = locate_tile(band, lo)
        if found + count * n_atoms > len(out):
            return -1
        correlate(source, at, count, band, tile, 0)
        row = lo % len(weights)
        for p in range(count):
            for m in range(0, n_atoms, lanes(tile)):
                c = load(tile, p * pitch + m)
                w = load_first(weights, row * n_atoms + m, n_atoms - m)
                bits = simd.greater(c if one_sided else simd.magnitude(c), splat(c, level) * w)
                while bits:
                    atom, new = m + simd.lowest_bit(bits), out[found]
                    new.index, new.at = (lo + p) * n_atoms + atom, at + p * stride
                    new.atom, new.w, new.v = atom, weights[row, atom], tile[p, atom]
                    bits, found = bits & (bits - 1), found + 1
            row = row + 1 if row + 1 < len(weights) else 0
        lo += count
    return found


@kernel
def merge(
    old: Array, named: Array, q: Array, runs: ShortRuns, threshold: float, out: Array
) -> tuple[int, int]:
    """Merge two sorted lists. An old candidate stays while its v still differs from Dᵀq.

    Returns the length of the list, and how many newcomers are past the threshold already.
    """
    i = j = size = late = 0
    while i < len(old) or j < len(named):
        if j == len(named) or (i < len(old) and old[i].index <= named[j].index):
            entry = old[i]
            again = j < len(named) and entry.index == named[j].index
            out[size] = entry
            size += again or entry.z != 0 or abs(entry.v - entry.g) > 1e-3 * threshold * entry.w
            i, j = i + 1, j + again
        else:
            out[size] = named[j]
            entry = out[size]
            late += abs(entry.v) > threshold * entry.w
            entry.v = entry.g = _dot(q, entry.at, runs, entry.atom)
            entry.z = 0
            size, j = size + 1, j + 1
    return size, late


@kernel
def advance(
    listed: Array, r: Array, runs: ShortRuns, prox: Threshold, step: Step, out: Array, origin: int
) -> Array:
    """One ADMM step on the candidates, adding Dz to `out`, whose first entry is sample `origin`.

    Returns the sums that the fused sweep does, less what the candidates would have contributed
    if they had been left out, and then the number of non-zeros.
    """
    (threshold, gain, floor), (_, rescale, alpha), (taps, atoms) = prox, step, runs
    active, count = np.empty(len(listed) + 1, np.intp), 0
    primal = change = xx = zz = uu = l1 = 0.0
    for i in range(len(listed)):
        entry = listed[i]
        c, limit = _dot(r, entry.at, runs, entry.atom), threshold * entry.w
        u, idle = rescale * (entry.v - entry.z), c - rescale * entry.g
        x, v = entry.z + c - u, entry.z + u + alpha * (c - u)
        g = rescale * entry.g + alpha * idle
        z = gain * (v - max(min(v, limit), floor - limit))
        primal += (x - z) ** 2 - idle**2
        change += (z - entry.z) ** 2
        xx += x**2 - idle**2
        zz += z**2
        uu += (v - z) ** 2 - g**2
        l1 += entry.w * abs(z)
        entry.v, entry.z, entry.g = v, z, g
        active[count] = i
        count += z != 0
    # Neighbours write to the same samples. Far-apart entries take turns, so that none waits.
    stride = count // 4 + 1
    for first in range(stride):
        for i in range(first, count, stride):
            entry = listed[active[i]]
            for k in range(len(taps)):
                d = load_short(atoms, entry.atom * atoms.shape[1] + k * SHORT)
                to = entry.at - origin + item(taps, k)
                store(out, to, load_short(out, to) + splat(d, entry.z) * d)
    return np.array([primal, change, xx, zz, uu, l1, count])


@kernel
def follow(q: Array, normal: Array, r: Array, fitted: Array, rescale: float, alpha: float) -> Array:
    """Step q and normal = DDᵀq, given fitted = DDᵀr. Returns ‖Dᵀ(r − rescale · q)‖² and ‖Dᵀq‖²."""
    moved = size = 0.0
    for i in range(len(q)):
        p, image = r[i] - rescale * q[i], fitted[i] - rescale * normal[i]
        new, new_image = rescale * q[i] + alpha * p, rescale * normal[i] + alpha * image
        q[i], normal[i] = new, new_image
        moved += p * image
        size += new * new_image
    return np.array([moved, size])


@kernel
def trim(
    listed: Array, runs: ShortRuns, mask: Array, limits: tuple, one_sided: bool, theta: Array
) -> None:
    """Where a correlation with θ exceeds the first limit, move θ along the atom to the second."""
    (taps, atoms), (allowed, wanted) = runs, limits
    for i in range(len(listed)):
        entry = listed[i]
        c = _dot(theta, entry.at, runs, entry.atom)
        if (c if one_sided else abs(c)) <= allowed * entry.w:
            continue
        first, length = entry.atom * atoms.shape[1], 0.0
        for k in range(len(taps)):
            d = load_short(atoms, first + k * SHORT)
            length += simd.total(d * d * load_short(mask, entry.at + item(taps, k)))
        move = (np.sign(c) * wanted * entry.w - c) / length if length else 0.0
        for k in range(len(taps)):
            at = entry.at + item(taps, k)
            d = load_short(atoms, first + k * SHORT) * load_short(mask, at)
            store(theta, at, load_short(theta, at) + splat(d, move) * d)

"""An orthonormal basis of the span of the active atoms, updated as atoms enter and leave.

Basis vector b_i is stored twice: as its products with all atoms, q[i] = Dᵀb_i, and as its
expansion h[i] in the active atoms. Row k, just past the basis, holds a candidate. With this,
adding an atom needs no triangular solve, and every loop is a sum of scaled rows.

All arrays are float64, and rows are padded with zeros to whole vectors.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.conv.stencil import whole_vectors
from sparsecode.runtime.jit import piece
from sparsecode.runtime.numerics import Array, aligned_zeros
from sparsecode.runtime.simd import item, lanes, load, splat, store

_DOUBLE = np.dtype(np.float64)


def padded(rows: Array) -> Array:
    """A float64 copy of a matrix with its rows padded to whole vectors.

    A complex row becomes its padded real parts, followed by its padded imaginary parts.
    """
    parts = (rows.real, rows.imag) if rows.dtype.kind == "c" else (rows,)
    (count, used), width = rows.shape, whole_vectors(rows.shape[1], _DOUBLE)
    out = aligned_zeros((count, len(parts) * width), _DOUBLE)
    for index, part in enumerate(parts):
        out[:, index * width : index * width + used] = part
    return out


class Atoms(NamedTuple):
    """A dictionary. Its Gram matrix has no rows if each column must be computed when needed."""

    rows: Array  # Dᵀ, (M, N)
    columns: Array  # D, (N, M); needed only without the Gram matrix
    gram: Array  # (M, M)
    l2: float  # Added to the Gram matrix's diagonal.


class Basis(NamedTuple):
    size: Array  # [k]
    q: Array  # (capacity + 1, M)
    h: Array  # (capacity + 1, capacity + 1)
    atom: Array  # The index, coefficient and sign of the atom in each slot.
    x: Array
    sign: Array
    c: Array  # (M,): the products of all atoms with the residual, less l2 · x.
    lengths: Array  # (M,): the squared distances of all atoms from the span.
    limit: Array  # (M,): scratch, like all below.
    score: Array
    along: Array  # (capacity + 1,)
    error: Array
    samples: Array  # (N,)

    @classmethod
    def empty(cls, n_samples: int, n_atoms: int, capacity: int) -> "Basis":
        n, m, k = (whole_vectors(size, _DOUBLE) for size in (n_samples, n_atoms, capacity + 1))
        wide, narrow = (aligned_zeros((capacity + 5, width), _DOUBLE) for width in (m, k))
        size, slots, samples = np.zeros(1, np.intp), np.zeros(k, np.intp), np.zeros(n)
        q, h, x, sign, along, error = (
            wide[4:],
            narrow[4:],
            narrow[0],
            narrow[1],
            narrow[2],
            narrow[3],
        )
        return cls(
            size, q, h, slots, x, sign, wide[0], wide[1], wide[2], wide[3], along, error, samples
        )


@piece
def add_rows(rows: Array, factors: Array, count: int, width: int, out: Array, to: int) -> None:
    """out[to : to + width] += Σ_{i < count} factors[i] · rows[i, :width]."""
    pitch, step = rows.shape[1], lanes(rows)
    bulk = width - width % (4 * step)
    for j in range(0, bulk, 4 * step):
        a, b = load(out, to + j), load(out, to + j + step)
        c, d = load(out, to + j + 2 * step), load(out, to + j + 3 * step)
        for i in range(count):
            factor, at = splat(rows, item(factors, i)), i * pitch + j
            a, b = a + factor * load(rows, at), b + factor * load(rows, at + step)
            c, d = c + factor * load(rows, at + 2 * step), d + factor * load(rows, at + 3 * step)
        store(out, to + j, a)
        store(out, to + j + step, b)
        store(out, to + j + 2 * step, c)
        store(out, to + j + 3 * step, d)
    for j in range(bulk, width, step):
        even, odd = load(out, to + j), splat(rows, 0)
        for i in range(0, count - 1, 2):
            even += splat(rows, item(factors, i)) * load(rows, i * pitch + j)
            odd += splat(rows, item(factors, i + 1)) * load(rows, (i + 1) * pitch + j)
        if count & 1:
            even += splat(rows, item(factors, count - 1)) * load(rows, (count - 1) * pitch + j)
        store(out, to + j, even + odd)


@piece
def add_row(rows: Array, i: int, factor: float, width: int, out: Array, to: int) -> None:
    """out[to : to + width] += factor · rows[i, :width]."""
    for j in range(0, width, lanes(rows)):
        term = splat(rows, factor) * load(rows, i * rows.shape[1] + j)
        store(out, to + j, load(out, to + j) + term)


@piece
def set_row(rows: Array, i: int, factor: float, width: int, out: Array, to: int) -> None:
    """out[to : to + width] = factor · rows[i, :width]."""
    for j in range(0, width, lanes(rows)):
        store(out, to + j, splat(rows, factor) * load(rows, i * rows.shape[1] + j))


@piece
def clear_row(rows: Array, i: int, width: int) -> None:
    for j in range(0, width, lanes(rows)):
        store(rows, i * rows.shape[1] + j, splat(rows, 0))


@piece
def dot(a: Array, b: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += item(a, i) * item(b, i)
    return total


@piece
def gram_row(atoms: Atoms, known: Array, p: int, basis: Basis) -> None:
    """Put the products of atom p with all atoms, under the sample weights, in the spare row."""
    k, width = basis.size[0], basis.q.shape[1]
    if len(atoms.gram):
        set_row(atoms.gram, p, 1.0, width, basis.q, k * width)
    else:
        for n in range(len(known)):
            basis.samples[n] = known[n] * atoms.rows[p, n]
        clear_row(basis.q, k, width)
        add_rows(atoms.columns, basis.samples, len(known), width, basis.q, k * width)
    basis.q[k, p] += atoms.l2


@piece
def propose(atoms: Atoms, known: Array, p: int, basis: Basis) -> float:
    """Fill the spare row with atom p less its projection on the basis.

    Returns the squared length of that remainder, or 0 if it is within rounding of nothing.
    """
    k, q, h = basis.size[0], basis.q, basis.h
    gram_row(atoms, known, p, basis)
    whole = q[k, p]
    for i in range(k):
        basis.along[i] = -item(q, i * q.shape[1] + p)
    add_rows(q, basis.along, k, q.shape[1], q, k * q.shape[1])
    clear_row(h, k, k + 1)
    add_rows(h, basis.along, k, k, h, k * h.shape[1])
    independent = q[k, p] > 1e-12 * whole and k + 1 < len(q)
    return q[k, p] if independent else 0.0


@piece
def count_share(i: int, factor: float, basis: Basis) -> None:
    """Add factor · q[i]² to the lengths."""
    for j in range(0, len(basis.c), lanes(basis.c)):
        share = load(basis.q, i * len(basis.c) + j)
        store(basis.lengths, j, load(basis.lengths, j) + splat(share, factor) * share * share)


@piece
def accept(p: int, x: float, sign: float, basis: Basis) -> None:
    """Make the proposed atom p active."""
    k, q, h = basis.size[0], basis.q, basis.h
    unit = 1 / np.sqrt(q[k, p])
    for j in range(0, q.shape[1], lanes(q)):
        share = splat(q, unit) * load(q, k * q.shape[1] + j)
        store(q, k * q.shape[1] + j, share)
        store(basis.lengths, j, load(basis.lengths, j) - share * share)
    set_row(h, k, unit, k, h, k * h.shape[1])
    for i in range(k):
        h[i, k] = 0.0
    h[k, k] = unit
    basis.atom[k], basis.x[k], basis.sign[k] = p, x, sign
    basis.size[0] = k + 1


@piece
def remove(slot: int, basis: Basis) -> None:
    """Drop an atom. One reflection leaves only the last basis vector with a share of it."""
    k, q, h, u = basis.size[0], basis.q, basis.h, basis.along
    last = k - 1
    for i in range(k):
        u[i] = h[i, slot]
    length = np.sqrt(dot(u, u, k))
    factor = -1 / (length * (length + abs(u[last])))
    u[last] += length if u[last] >= 0 else -length
    for rows, width in ((q, q.shape[1]), (h, k)):
        clear_row(rows, k, width)
        add_rows(rows, u, k, width, rows, k * rows.shape[1])
        for i in range(k):
            add_row(rows, k, factor * u[i], width, rows, i * rows.shape[1])
    count_share(last, 1.0, basis)
    for i in range(last):
        h[i, slot] = h[i, last]
    basis.atom[slot], basis.x[slot] = basis.atom[last], basis.x[last]
    basis.sign[slot], basis.size[0] = basis.sign[last], last


@piece
def solve(basis: Basis) -> float:
    """Put G⁻¹ · basis.error, for the active atoms' Gram matrix G, in the spare row of h.

    basis.along gets its coordinates in the basis. Returns errorᵀ G⁻¹ error.
    """
    k, h = basis.size[0], basis.h
    for i in range(k):
        basis.along[i] = dot(h[i], basis.error, k)
    clear_row(h, k, k)
    add_rows(h, basis.along, k, k, h, k * h.shape[1])
    return dot(basis.along, basis.along, k)


@piece
def add_atoms(atoms: Atoms, basis: Basis, values: Array, factor: float, out: Array) -> None:
    """out += factor · Σ values[slot] · (the atom in that slot)."""
    for slot in range(basis.size[0]):
        add_row(atoms.rows, basis.atom[slot], factor * values[slot], len(out), out, 0)


@piece
def find_residual(atoms: Atoms, basis: Basis, signal: Array, out: Array) -> None:
    for n in range(len(signal)):
        out[n] = signal[n]
    add_atoms(atoms, basis, basis.x, -1.0, out)


@piece
def weighted_dot(a: Array, b: Array, known: Array) -> float:
    total = 0.0
    for n in range(len(known)):
        total += known[n] * a[n] * b[n]
    return total

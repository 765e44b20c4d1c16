"""The kernel of orthogonal matching pursuit.

Each chosen atom is made orthogonal to those before it, and a row of q holds the products of all
atoms with the result. So a step needs no triangular solve; one at the end gives the codes.

Signals are coded in groups that take the same atoms. Except in a joint pursuit, a group is one
signal. A complex atom d is two real ones, d and i·d, which enter together. A complex row holds its
real parts and then its imaginary parts, as `padded` lays it out.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.conv.stencil import whole_vectors
from sparsecode.dense._basis import add_row, add_rows, clear_row, set_row
from sparsecode.dense._pivoting import best_score
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array, aligned_zeros
from sparsecode.runtime.simd import item, lanes, load, maximum, splat, store

# Of an atom's squared length. With less than the first outside the span, its score is damped,
# since rounding would inflate it. With less than the second, it lies within the span.
_NEARLY_DEPENDENT, _DEPENDENT = 1e-10, 1e-12
_ROUNDING = 1e-20  # Of the first score: a smaller one is rounding error.
_BLOCK = 8  # Rows of D that are read side by side. More would outrun the prefetcher and the cache.


class Atoms(NamedTuple):
    columns: Array  # (N, parts · M): the conjugate of D.
    gram: Array  # (M, parts · M): Dᴴd for each atom d; or no rows, if these are not to be stored.


class Signals(NamedTuple):
    """Where the first two have a single row, it serves every signal."""

    known: Array  # (B, N): the weights W of the samples.
    norms: Array  # (B, M padded): dᴴWd for each atom.
    c: Array  # (parts, B, M): DᴴWs.
    surplus: Array  # (B,): the squared residual, less its bound. The kernel updates it.
    sizes: Array  # (B,): the kernel puts the number of steps here.


class Group(NamedTuple):
    """The state of G signals. They have one span, or one each if their weights differ."""

    parts: tuple[int, ...]  # (0,), or (0, 1) for complex data. Its length is a constant to Numba.
    q: Array  # (spans, parts · steps, parts · M)
    lengths: Array  # (spans, M): what divides an atom's c² to give its score.
    floors: Array  # (spans, M): the least such divisor; infinite for an atom that has been tried.
    c: Array  # (G, parts · M): the products of all atoms with each residual.
    along: Array  # (G, parts · steps): each signal's coordinates in its span.
    chosen: Array  # (steps,)
    score: Array  # (M,): scratch, like the next.
    factors: Array

    @classmethod
    def empty(cls, n_atoms: int, steps: int, parts: int, size: int, spans: int) -> "Group":
        width, rows = whole_vectors(n_atoms, np.dtype(float)), parts * steps
        return cls(
            tuple(range(parts)),
            q=aligned_zeros((spans, rows, parts * width), float),
            lengths=aligned_zeros((spans, width), float),
            floors=aligned_zeros((spans, width), float),
            c=aligned_zeros((size, parts * width), float),
            along=np.zeros((size, rows)),
            chosen=np.zeros(steps, np.intp),
            score=aligned_zeros((width,), float),
            factors=np.zeros(max(rows, _BLOCK)),
        )


@piece
def _own(rows: Array, i: int) -> int:
    """The index of row i, or of the one row that all share."""
    return min(i, len(rows) - 1)


@piece
def _begin(signals: Signals, first: int, group: Group) -> None:
    width = len(group.score)
    for span in range(len(group.q)):
        norms = signals.norms[_own(signals.norms, first + span)]
        for m in range(0, width, lanes(norms)):
            whole = load(norms, m)
            floor = splat(norms, _NEARLY_DEPENDENT) * whole + splat(norms, 1e-300)
            store(group.lengths, span * width + m, whole)
            store(group.floors, span * width + m, floor)
    for g in range(len(group.c)):
        for part in range(len(group.parts)):
            source, target = signals.c[part, first + g], group.c[g, part * width :]
            for m in range(len(source)):
                target[m] = source[m]


@piece
def _is_wanting(surplus: Array, first: int, size: int) -> bool:
    wanting = False
    for b in range(first, first + size):
        wanting |= item(surplus, b) > 0
    return wanting


@piece
def _best_atom(group: Group) -> tuple[int, float]:
    """The atom with the largest sum of c² / length over the signals, and that sum."""
    score, width = group.score, len(group.score)
    peak = splat(score, 0)
    for g in range(len(group.c)):
        lengths, floors = group.lengths[_own(group.q, g)], group.floors[_own(group.q, g)]
        for row in range(g * len(group.parts), (g + 1) * len(group.parts)):
            for m in range(0, width, lanes(score)):
                c = load(group.c, row * width + m)
                total = c * c / maximum(load(lengths, m), load(floors, m))
                if row:
                    total += load(score, m)
                store(score, m, total)
                peak = maximum(total, peak)
    return best_score(score, peak)


@piece
def _set_times_i(q: Array, source: int, target: int) -> None:
    """q[target] = i · q[source]."""
    half = q.shape[1] // 2
    for m in range(0, half, lanes(q)):
        at, to = 2 * half * source + m, 2 * half * target + m
        store(q, to, splat(q, 0) - load(q, at + half))
        store(q, to + half, load(q, at))


@piece
def _add_complex_rows(rows: Array, factors: Array, count: int, out: Array, to: int) -> None:
    """out[to:] += Σ_{n < count} (a − ib)(c + id), with pairs a, b in `factors` and rows c + id."""
    half = rows.shape[1] // 2
    for m in range(0, half, lanes(rows)):
        real, imaginary = load(out, to + m), load(out, to + half + m)
        for n in range(count):
            a, b = splat(rows, item(factors, 2 * n)), splat(rows, item(factors, 2 * n + 1))
            c, d = load(rows, 2 * half * n + m), load(rows, 2 * half * n + half + m)
            real, imaginary = real + (a * c + b * d), imaginary + (a * d - b * c)
        store(out, to + m, real)
        store(out, to + half + m, imaginary)


@piece
def _put_products(atoms: Atoms, known: Array, p: int, k: int, q: Array, group: Group) -> None:
    """q[k] = DᴴWd, for atom p."""
    parts, width = len(group.parts), q.shape[1]
    if len(atoms.gram):
        set_row(atoms.gram, p, 1.0, width, q, k * width)
        return
    clear_row(q, k, width)
    for top in range(0, len(known), _BLOCK // parts):
        rows, count = atoms.columns[top:], min(_BLOCK // parts, len(known) - top)
        for n in range(count):
            for part in range(parts):
                entry = item(rows, n * width + part * len(group.score) + p)
                group.factors[parts * n + part] = item(known, top + n) * entry
        if parts == 2:
            _add_complex_rows(rows, group.factors, count, q, k * width)
        else:
            add_rows(rows, group.factors, count, width, q, k * width)


@piece
def _orthonormalise(p: int, k: int, span: int, recursive: bool, group: Group) -> bool:
    """Rid q[k] of its share in the rows above it. If nothing is left, it becomes zero."""
    q, lengths, width = group.q[span], group.lengths[span], group.q.shape[2]
    whole = q[k, p]
    for i in range(k):
        group.factors[i] = -item(q, i * width + p)
    add_rows(q, group.factors, k, width, q, k * width)
    is_independent = q[k, p] > _DEPENDENT * whole
    unit = splat(q, 1 / np.sqrt(q[k, p]) if is_independent else 0.0)
    for part in range(len(group.parts)):
        start = k * width + part * len(lengths)
        for m in range(0, len(lengths), lanes(q)):
            share = unit * load(q, start + m)
            store(q, start + m, share)
            if recursive:
                store(lengths, m, load(lengths, m) - share * share)
    if len(group.parts) == 2:
        _set_times_i(q, k, k + 1)
    return is_independent


@piece
def _project(p: int, k: int, g: int, group: Group) -> float:
    """Take from a signal its share along the newest atom. Returns the fall of its residual."""
    q, width, fall = group.q[_own(group.q, g)], group.c.shape[1], 0.0
    for part in range(len(group.parts)):
        amount = group.c[g, part * len(group.score) + p] / q[k, p] if q[k, p] else 0.0
        add_row(q, k + part, -amount, width, group.c, g * width)
        group.along[g, k + part] = amount
        fall += amount * amount
    return fall


@piece
def _put_codes(g: int, size: int, group: Group, x: Array) -> None:
    """x (parts, M) gets a signal's least-squares fit on the first atoms, by back-substitution."""
    q, values = group.q[_own(group.q, g)], group.factors
    parts, width = len(group.parts), len(group.score)
    for i in range(parts * size):
        values[i] = group.along[g, i]
    for slot in range(size - 1, -1, -1):
        for part in range(parts - 1, -1, -1):
            k, column = parts * slot + part, part * width + group.chosen[slot]
            value = values[k] / q[k, column] if q[k, column] else 0.0
            x[part, group.chosen[slot]] = value
            for i in range(parts * slot):
                values[i] -= value * item(q, i * q.shape[1] + column)


@kernel
def pursue(atoms: Atoms, signals: Signals, recursive: bool, group: Group, x: Array) -> None:
    """Add atoms to each group while any of its signals has a positive surplus.

    An atom's score is c² over the squared length of the whole atom or, if `recursive`, of its part
    outside the span so far, which makes the score the fall of the squared residual.
    x (B, T, parts, M) gets the codes after each of the last T steps that are allowed.
    """
    members, steps, kept = len(group.c), len(group.chosen), x.shape[1]
    for first in range(0, len(signals.surplus), members):
        _begin(signals, first, group)
        size, noise = 0, -1.0
        while size < steps and _is_wanting(signals.surplus, first, members):
            p, best = _best_atom(group)
            noise = _ROUNDING * best if noise < 0 else noise
            if best <= noise:
                break
            k, is_new = len(group.parts) * size, False
            for span in range(len(group.q)):
                known = signals.known[_own(signals.known, first + span)]
                _put_products(atoms, known, p, k, group.q[span], group)
                is_new |= _orthonormalise(p, k, span, recursive, group)
                group.floors[span, p] = np.inf
            if is_new:
                for g in range(members):
                    signals.surplus[first + g] -= _project(p, k, g, group)
                group.chosen[size] = p
                size += 1
        for g in range(members):
            signals.sizes[first + g] = size
            for t in range(kept):
                _put_codes(g, min(size, steps - kept + t + 1), group, x[first + g, t])

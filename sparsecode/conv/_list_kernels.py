"""Kernels on a list of coefficients, sorted by their flat index.

Coordinate descent, screened ADMM and the trimming of dual points all keep such a list. The kernels
work on a flat image q, such as W(s − Dx). A `mask` holds W in q's layout, or is None.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv._stencil_kernels import Geometry
from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array, aligned_zeros
from sparsecode.runtime.simd import SHORT, item, load_short, splat, store

UNROLLED = 8  # Runs in a block without loop overhead, so that several updates are in flight.


class Layout(NamedTuple):
    """Position p of row j begins at the sample starts[j] + p · stride."""

    starts: Array
    stride: int
    height: int  # The rows of each signal.
    members: int  # How many signals `joint` couples, or 1. They are the last axis of an index.
    row_kinds: Array  # The sum of these two picks a position's row of `mirrors`.
    column_kinds: Array
    mirrors: Array
    runs: Array  # Where each run of SHORT taps begins.
    atoms: Array  # (M, len(runs) · SHORT), padded with zeros.

    @classmethod
    def of(cls, geometry: Geometry, atoms: Array, dtype: np.dtype[Any]) -> "Layout":
        """For atoms (M, taps), with no mirror images. q must be padded for the last run."""
        lines = atoms.reshape(len(atoms), -1, geometry.run)
        offsets = np.arange(0, geometry.run, SHORT)
        padded = aligned_zeros((*lines.shape[:2], SHORT * len(offsets)), dtype)
        padded[..., : geometry.run] = lines
        return cls(
            geometry.starts,
            geometry.stride,
            height=len(geometry.starts),
            members=1,
            row_kinds=np.zeros(len(geometry.starts), np.intp),
            column_kinds=np.zeros(geometry.width, np.intp),
            mirrors=np.zeros((1, 1), np.intp),
            runs=(geometry.taps[:: geometry.run, None] + offsets).ravel(),
            atoms=padded.reshape(len(atoms), -1),
        )


def entry_type(dtype: np.dtype[Any], *more: str) -> np.dtype[Any]:
    """A coefficient's place, its weight w, its `step` 1 / ‖d‖², and its value x.

    `before` is what the method remembers of earlier values. With neither, the entry is idle.
    """
    where = [("index", np.intp), ("at", np.intp)]
    which = [("signal", np.int32), ("atom", np.int32), ("kind", np.int32)]
    # With `more` at the end, Numba would take one type for a subtype of the other, and warn.
    numbers = *more, "w", "step", "x", "before"
    return np.dtype([*where, *which, *((name, dtype) for name in numbers)], align=True)


@piece
def _product(q: Array, at: int, first: int, k: int, layout: Layout) -> Any:
    return load_short(q, at + item(layout.runs, k)) * load_short(layout.atoms, first + k * SHORT)


@piece
def dot(q: Array, at: int, atom: int, layout: Layout) -> Any:
    count, first = len(layout.runs), atom * layout.atoms.shape[1]
    even = odd = splat(load_short(layout.atoms, 0), 0)
    for block in range(count // UNROLLED):
        for k in range(0, UNROLLED, 2):
            even += _product(q, at, first, block * UNROLLED + k, layout)
            odd += _product(q, at, first, block * UNROLLED + k + 1, layout)
    for k in range(count - count % UNROLLED, count):
        even += _product(q, at, first, k, layout)
    return simd.total(even + odd)


@piece
def _energy(mask: Array, at: int, atom: int, layout: Layout) -> Any:
    """Σ W d²."""
    runs, atoms = layout.runs, layout.atoms
    squares = splat(load_short(atoms, 0), 0)
    for k in range(len(runs)):
        d = load_short(atoms, atom * atoms.shape[1] + k * SHORT)
        squares += load_short(mask, at + item(runs, k)) * d * d
    return simd.total(squares)


@piece
def _subtract_run(
    q: Array, mask: Array | None, at: int, first: int, k: int, factor: Any, layout: Layout
) -> None:
    to, d = at + item(layout.runs, k), load_short(layout.atoms, first + k * SHORT)
    if mask is not None:
        d = d * load_short(mask, to)
    store(q, to, load_short(q, to) - factor * d)


@piece
def _subtract_at(
    q: Array, mask: Array | None, at: int, atom: int, factor: Any, layout: Layout
) -> None:
    count, first = len(layout.runs), atom * layout.atoms.shape[1]
    for block in range(count // UNROLLED):
        for k in range(UNROLLED):
            _subtract_run(q, mask, at, first, block * UNROLLED + k, factor, layout)
    for k in range(count - count % UNROLLED, count):
        _subtract_run(q, mask, at, first, k, factor, layout)


@piece
def subtract_atom(q: Array, mask: Array | None, entry: Any, amount: Any, layout: Layout) -> None:
    """q −= amount · W d, at the entry's position and at its mirror images."""
    at, atom, kind = entry.at, entry.atom, entry.kind
    factor = splat(load_short(layout.atoms, 0), amount)
    _subtract_at(q, mask, at, atom, factor, layout)
    if kind:
        next_mirror = kind * layout.mirrors.shape[1]
        while item(layout.mirrors, next_mirror):
            _subtract_at(q, mask, at + item(layout.mirrors, next_mirror), atom, factor, layout)
            next_mirror += 1


@kernel
def subtract(bands: Array, entries: Array, layout: Layout, mask: Array | None, q: Array) -> None:
    """q −= W Dx, for the entries of each band (first, end)."""
    for band in range(len(bands)):
        for i in range(bands[band, 0], bands[band, 1]):
            if entries[i].x != 0:
                subtract_atom(q, mask, entries[i], entries[i].x, layout)


@piece
def clip(v: Any, limit: Any, floor: Any) -> Any:
    return max(min(v, limit), floor - limit)


@kernel
def first_from(entries: Array, indices: Array) -> Array:
    """For a table of rising indices, where the entries with at least each of them begin."""
    out, low, previous = np.empty(indices.shape, np.intp), 0, -1
    for row in range(len(indices)):
        for column in range(indices.shape[1]):
            high = low if indices[row, column] == previous else len(entries)
            previous = indices[row, column]
            while low < high:
                middle = (low + high) // 2
                is_before = entries[middle].index < indices[row, column]
                low, high = (middle + 1, high) if is_before else (low, middle)
            out[row, column] = low
    return out


@kernel
def non_zeros(entries: Array) -> tuple[Array, Array]:
    """Their indices and values."""
    indices, values, count = np.empty(len(entries), np.intp), np.empty(len(entries)), 0
    for i in range(len(entries)):
        indices[count], values[count] = entries[i].index, entries[i].x
        count += entries[i].x != 0
    return indices[:count], values[:count]


@piece
def _place(entry: Any, index: int, weights: Array, layout: Layout) -> None:
    """Fill in what follows from the index. Divisions are slow, so those by 1 are left out."""
    n_atoms, width, member, coefficient = weights.shape[1], len(layout.column_kinds), 0, index
    if layout.members > 1:
        coefficient, member = divmod(index, layout.members)
    position = np.intp(np.uintp(coefficient) // np.uintp(n_atoms))
    row = np.intp(np.uintp(position) // np.uintp(width))
    column, atom = position - row * width, coefficient - position * n_atoms
    entry.index, entry.atom = index, atom
    entry.signal = row // layout.height if row >= layout.height else 0
    entry.at = item(layout.starts, row + member * layout.height) + column * layout.stride
    entry.kind = item(layout.row_kinds, row) + item(layout.column_kinds, column)
    entry.w = item(weights, coefficient % weights.size if len(weights) > 1 else atom)


@kernel
def merge(
    old: Array,
    named: Array,
    weights: Array,
    steps: Array,
    layout: Layout,
    mask: Array | None,
    faded: Array,
) -> Array:
    """The old entries that are in use or named again, merged with idle ones for the other names.

    The names are sorted flat indices. The fields that a method has added start at zero.
    For each signal, a `before` of at most faded · w counts as zero. A negative one keeps all.
    """
    out, size, j = np.zeros(len(old) + len(named), old.dtype), 0, 0
    for i in range(len(old) + 1):
        index = old[i].index if i < len(old) else np.iinfo(np.int64).max
        while j < len(named) and item(named, j) < index:
            new = out[np.uintp(size)]
            _place(new, item(named, j), weights, layout)
            new.step = item(steps, new.atom)
            if mask is not None:
                new.step = 1 / _energy(mask, new.at, new.atom, layout)
            size, j = size + np.isfinite(new.step), j + 1
        if i < len(old):
            entry, is_named = old[np.uintp(i)], j < len(named) and item(named, j) == index
            least = item(faded, entry.signal)
            if is_named | (entry.x != 0) | (abs(entry.before) > least * entry.w) | (least < 0):
                out[np.uintp(size)] = entry
                size, j = size + 1, j + is_named
    return out[:size]

"""Kernels on a list of coefficients, sorted by position and then by atom.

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

_UNROLLED = 8  # Runs in a block without loop overhead, so that several updates are in flight.


class Layout(NamedTuple):
    """Position p of row j begins at the sample starts[j] + p · stride."""

    starts: Array
    stride: int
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
            row_kinds=np.zeros(len(geometry.starts), np.intp),
            column_kinds=np.zeros(geometry.width, np.intp),
            mirrors=np.zeros((1, 1), np.intp),
            runs=(geometry.taps[:: geometry.run, None] + offsets).ravel(),
            atoms=padded.reshape(len(atoms), -1),
        )


class Penalty(NamedTuple):
    """λw|x| + (l2 / 2)x², with a `floor` of 0, or of −∞ for x ≥ 0. All are in q's precision."""

    lam: Any
    l2: Any
    floor: Any

    @classmethod
    def of(cls, lam: float, l2: float, nonneg: bool, dtype: Any) -> "Penalty":
        return cls(*np.array([lam, l2, -np.inf if nonneg else 0.0], dtype))


def entry_type(dtype: np.dtype[Any], *more: str) -> np.dtype[Any]:
    """A coefficient's place, its weight w, its `step` 1 / ‖d‖², and its value x.

    `before` is what the method remembers of earlier values. With neither, the entry is idle.
    """
    where = [("position", np.intp), ("at", np.intp), ("atom", np.int32), ("kind", np.int32)]
    # With `more` at the end, Numba would take one type for a subtype of the other, and warn.
    numbers = *more, "w", "step", "x", "before"
    return np.dtype([*where, *((name, dtype) for name in numbers)], align=True)


@piece
def _product(q: Array, at: int, first: int, k: int, layout: Layout) -> Any:
    return load_short(q, at + item(layout.runs, k)) * load_short(layout.atoms, first + k * SHORT)


@piece
def dot(q: Array, at: int, atom: int, layout: Layout) -> Any:
    count, first = len(layout.runs), atom * layout.atoms.shape[1]
    even = odd = splat(load_short(layout.atoms, 0), 0)
    for block in range(count // _UNROLLED):
        for k in range(0, _UNROLLED, 2):
            even += _product(q, at, first, block * _UNROLLED + k, layout)
            odd += _product(q, at, first, block * _UNROLLED + k + 1, layout)
    for k in range(count - count % _UNROLLED, count):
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
def subtract_atom(q: Array, mask: Array | None, entry: Any, amount: Any, layout: Layout) -> None:
    """q −= amount · W d, at the entry's position and at its mirror images."""
    count, first = len(layout.runs), entry.atom * layout.atoms.shape[1]
    at, next_mirror = entry.at, entry.kind * layout.mirrors.shape[1]
    factor = splat(load_short(layout.atoms, 0), amount)
    while True:
        for block in range(count // _UNROLLED):
            for k in range(_UNROLLED):
                _subtract_run(q, mask, at, first, block * _UNROLLED + k, factor, layout)
        for k in range(count - count % _UNROLLED, count):
            _subtract_run(q, mask, at, first, k, factor, layout)
        offset = item(layout.mirrors, next_mirror)
        if offset == 0:
            return
        at, next_mirror = entry.at + offset, next_mirror + 1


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
def trim(
    bands: Array,
    entries: Array,
    layout: Layout,
    mask: Array | None,
    q: Array,
    penalty: Penalty,
    passes: int,
) -> None:
    """Where dᵀq exceeds λw, move q along the atom until it does not. The codes stay as they are."""
    for band in range(len(bands)):
        for _ in range(passes):
            for i in range(bands[band, 0], bands[band, 1]):
                entry = entries[np.uintp(i)]
                c = dot(q, entry.at, entry.atom, layout)
                excess = c - clip(c, penalty.lam * entry.w, penalty.floor)
                if excess != 0:
                    subtract_atom(q, mask, entry, excess * entry.step, layout)


@kernel
def merge(
    old: Array,
    named: Array,
    weights: Array,
    steps: Array,
    layout: Layout,
    mask: Array | None,
    faded: float,
) -> Array:
    """The old entries that are in use or named again, merged with idle ones for the other names.

    The names are sorted flat indices. The fields that a method has added start at zero.
    A `before` of at most faded · w counts as zero.
    """
    n_atoms, width = weights.shape[1], len(layout.column_kinds)
    out, size, j = np.zeros(len(old) + len(named), old.dtype), 0, 0
    for i in range(len(old) + 1):
        index = old[i].position * n_atoms + old[i].atom if i < len(old) else np.iinfo(np.int64).max
        while j < len(named) and named[j] < index:
            new, (position, atom) = out[size], divmod(named[j], n_atoms)
            row, column = divmod(position, width)
            new.position, new.atom = position, atom
            new.at = layout.starts[row] + column * layout.stride
            new.kind = layout.row_kinds[row] + layout.column_kinds[column]
            new.w, new.step = weights[position % len(weights), atom], steps[atom]
            if mask is not None:
                new.step = 1 / _energy(mask, new.at, atom, layout)
            size, j = size + np.isfinite(new.step), j + 1
        is_named = j < len(named) and named[j] == index
        if i < len(old) and (is_named or old[i].x != 0 or abs(old[i].before) > faded * old[i].w):
            out[size] = old[i]
            size, j = size + 1, j + is_named
    return out[:size]


@kernel
def measure(entries: Array, layout: Layout, q: Array, penalty: Penalty) -> tuple[float, int]:
    """Σ miss² / ‖d‖², and the number of non-zeros.

    A miss is the distance of dᵀq from the penalty's subdifferential. The sum is twice what updates
    of single coefficients would take off the objective.
    """
    missed, count = 0.0, 0
    for i in range(len(entries)):
        entry = entries[i]
        c = dot(q, entry.at, entry.atom, layout) - penalty.l2 * entry.x
        limit = penalty.lam * entry.w
        held = clip(c, limit, penalty.floor) if entry.x == 0 else np.copysign(limit, entry.x)
        missed, count = missed + (c - held) ** 2 * entry.step, count + (entry.x != 0)
    return missed, count


@kernel
def tally(
    entries: Array,
    weights: Array,
    layout: Layout,
    theta: Array,
    penalty: Penalty,
    size: int,
    out: Array,
) -> None:
    """For each signal of `size` positions: the penalty, the best score, and Σ (|dᵀθ| − λw)₊²."""
    for i in range(len(entries)):
        entry = entries[i]
        signal, c = entry.position // size, dot(theta, entry.at, entry.atom, layout)
        limit = penalty.lam * weights[entry.position % len(weights), entry.atom]
        pull, x = c if penalty.floor else abs(c), np.float64(abs(entry.x))
        out[signal, 0] += x * (limit + 0.5 * penalty.l2 * x)
        out[signal, 1] = max(out[signal, 1], pull / limit)
        out[signal, 2] += max(pull - limit, 0) ** 2

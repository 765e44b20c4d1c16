"""How far the listed coefficients are from optimal, and what that proves.

The penalty is λw|x| + (l2 / 2)x² for each entry, plus `cut` times the ℓ2 norm of each group.
Under `joint`, a group is the entries that share a position and a filter; otherwise it is one entry.
`members` is None without `joint`, so that Numba compiles no loop over a group.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv._list_kernels import Layout, clip, dot, subtract_atom
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item


class Penalty(NamedTuple):
    """One signal's, in q's precision. Kernels take an array with such a row for each signal."""

    lam: Any
    l2: Any
    cut: Any
    floor: Any  # 0, or −∞ for x ≥ 0.


@piece
def penalty_of(penalties: Array, signal: int) -> Penalty:
    row = penalties[np.uintp(signal)]
    return Penalty(row[0], row[1], row[2], row[3])


@piece
def group_end(entries: Array, first: int, members: int | None) -> int:
    end = first + 1
    if members is not None:
        limit = (entries[first].index // members + 1) * members
        while end < len(entries) and entries[end].index < limit:
            end += 1
    return end


@piece
def _excess(entry: Any, q: Array, layout: Layout, penalty: Penalty) -> Any:
    """By how much dᵀq lies beyond ±λw."""
    c = dot(q, entry.at, entry.atom, layout)
    return c - clip(c, penalty.lam * entry.w, penalty.floor)


@kernel
def trim(
    bands: Array,
    entries: Array,
    members: int | None,
    layout: Layout,
    mask: Array | None,
    q: Array,
    penalties: Array,
    passes: int,
) -> None:
    """Where dᵀq is too large, move q along the atom until it is not. The codes stay as they are."""
    for band in range(len(bands)):
        some = entries[bands[band, 0] : bands[band, 1]]
        for _ in range(passes if len(some) else 0):
            first, penalty = 0, penalty_of(penalties, some[0].signal)
            while first < len(some):
                end, share = group_end(some, first, members), q.dtype.type(1)
                if members is not None:
                    squares = 0.0
                    for i in range(first, end):
                        squares += _excess(some[i], q, layout, penalty) ** 2
                    share = q.dtype.type(1 - penalty.cut / max(np.sqrt(squares), penalty.cut))
                for i in range(first, end if share else first):
                    entry = some[np.uintp(i)]
                    excess = _excess(entry, q, layout, penalty)
                    if excess != 0:
                        subtract_atom(q, mask, entry, share * excess * entry.step, layout)
                first = end


@kernel
def measure(
    entries: Array, members: int | None, layout: Layout, q: Array, penalties: Array, wanted: Array
) -> Array:
    """For each signal that is `wanted`, Σ miss² / ‖d‖².

    A miss is the distance of dᵀq from the penalty's subdifferential. The sum is twice what updates
    of single coefficients would take off the objective.
    """
    out, first = np.zeros(len(penalties)), 0
    while first < len(entries):
        signal, end = entries[np.uintp(first)].signal, group_end(entries, first, members)
        if wanted[np.uintp(signal)]:
            penalty, missed, squares = penalty_of(penalties, signal), 0.0, 0.0
            bend, length = penalty.l2, 0.0
            if members is not None:
                for i in range(first, end):
                    length += np.float64(entries[i].x) ** 2
                bend += q.dtype.type(penalty.cut / np.sqrt(length) if length else 0)
            for i in range(first, end):
                entry = entries[np.uintp(i)]
                c = dot(q, entry.at, entry.atom, layout) - bend * entry.x
                limit = penalty.lam * entry.w
                held = np.copysign(limit, entry.x) if entry.x else clip(c, limit, penalty.floor)
                missed += (c - held) ** 2 * entry.step
                squares += (c - held) ** 2
            if members is not None and not length:
                missed *= (1 - penalty.cut / max(np.sqrt(squares), penalty.cut)) ** 2
            out[np.uintp(signal)] += missed
        first = end
    return out


@kernel
def peaks(
    bands: Array,
    entries: Array,
    members: int | None,
    weights: Array,
    layout: Layout,
    theta: Array,
    penalties: Array,
) -> Array:
    """For each signal: the best score, and the sum of the squared excesses over the penalty.

    θ divided by that score is feasible on the list. A group's score is an upper bound on the least
    such factor, and exact if just one member exceeds λw.
    """
    out = np.zeros((len(penalties), 2))
    for band in range(len(bands)):
        some, first = entries[bands[band, 0] : bands[band, 1]], 0
        while first < len(some):
            signal, end = some[first].signal, group_end(some, first, members)
            penalty, squares, least, room = penalty_of(penalties, signal), 0.0, np.inf, np.inf
            for i in range(first, end):
                entry = some[np.uintp(i)]
                c = dot(theta, entry.at, entry.atom, layout)
                limit = penalty.lam * _exact_weight(entry, weights, layout)
                over = (c if penalty.floor else abs(c)) - limit
                squares, least = squares + max(over, 0.0) ** 2, min(least, limit)
                room = min(room, max(-over, 0.0))
            excess = np.sqrt(squares) - room - penalty.cut
            out[signal, 0] = max(out[signal, 0], 1 + excess / (least + penalty.cut))
            out[signal, 1] += max(excess, 0.0) ** 2
            first = end
    return out


@piece
def _exact_weight(entry: Any, weights: Array, layout: Layout) -> float:
    at = entry.index // layout.members % weights.size if len(weights) > 1 else entry.atom
    return item(weights, at)


@kernel
def norms(
    edges: Array, entries: Array, members: int | None, weights: Array, layout: Layout
) -> Array:
    """For each signal: Σ w|x|, ½ Σ x², Σ ‖group‖ and the number of non-zeros."""
    out = np.empty((4, len(edges)))
    for signal in range(len(edges)):
        own = entries[edges[signal, 0] : edges[signal, -1]]
        l1 = squares = lengths = 0.0
        first = used = 0
        while first < len(own):
            end, group = group_end(own, first, members), 0.0
            for i in range(first, end):
                entry = own[np.uintp(i)]
                l1 += _exact_weight(entry, weights, layout) * abs(entry.x)
                group, used = group + np.float64(entry.x) ** 2, used + (abs(entry.x) > 0)
            if members is not None:
                lengths += np.sqrt(group)
            first, squares = end, squares + group
        out[0, signal], out[1, signal] = l1, squares / 2
        out[2, signal], out[3, signal] = lengths, used
    return out


@kernel
def misfits(spans: Array, q: Array, precision: Array) -> Array:
    """For each signal's span of samples, ½ Σ precision · q²."""
    out = np.empty(len(spans))
    for signal in range(len(spans)):
        total = 0.0
        for i in range(spans[signal, 0], spans[signal, -1]):
            total += np.float64(item(q, i) * item(precision, i)) * item(q, i)
        out[signal] = total / 2
    return out

"""A long signal with few jumps, which no thread can share, solved on the means of its blocks.

Within a block, the dual variable strays from a straight line by at most half the sum of the
samples' distances from their mean. A block in which that cannot take it to ±λ holds no jump. The
others are opened into their samples, until none is left.
"""

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.functions.taut_string import FREE, Pair, taut_string
from sparsecode.runtime.jit import exact_kernel, kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv._gap import line_gap
from sparsecode.tv._line_kernels import dual_of
from sparsecode.tv.segments import WORK

_BLOCK = 32  # Samples. Longer blocks stray further, and so more of them must be opened.
_GLANCE = 64  # Blocks that show whether this is worth a try.
_ROOM = 6  # Times that a block strays. With a smaller λ, too many are opened.
_MOST_OPEN = 0.2  # Of the blocks. With more, the plain solve is faster.
_MOST_ROUNDS = 6  # Two or three are usual.


@kernel
def _summarise(blocks: Array, means: Array, strays: Array) -> None:
    for j in range(len(blocks)):
        total = distance = 0.0
        for i in range(_BLOCK):
            total += blocks[j, i]
        for i in range(_BLOCK):
            distance += abs(blocks[j, i] - total / _BLOCK)
        means[j], strays[j] = total / _BLOCK, distance / 2


def _summaries(blocks: Array) -> Array:
    found = np.empty((2, len(blocks)))
    parallel_map(
        lambda part: _summarise(blocks[part], *found[:, part]), split(len(blocks), 4 * _BLOCK)
    )
    return found


@exact_kernel
def _expand(
    y: Array, lam: float, levels: Array, lengths: Array, dual: Array, x: Array, u: Array
) -> None:
    """From runs of samples and the dual variable around each, to x and u after each sample."""
    at = np.uintp(0)
    for j in range(len(levels)):
        total = dual[j]
        for _ in range(int(lengths[j])):
            total += levels[j] - y[at]
            x[at], u[at] = levels[j], min(max(total, -lam), lam)
            at += np.uintp(1)
        u[at - np.uintp(1)] = dual[j + 1]


def _certified(
    y: Array, lam: float, box: Pair, levels: Array, lengths: Array, dual: Array
) -> Certificate:
    x, u, stops = np.empty_like(y), np.empty(len(y)), lengths.cumsum()

    def work(runs: slice) -> Pair:
        part = slice(int(stops[runs.start] - lengths[runs.start]), int(stops[runs.stop - 1]))
        around = dual[runs.start : runs.stop + 1]
        _expand(y[part], lam, levels[runs], lengths[runs], around, x[part], u[part])
        return line_gap(
            y[part], None, lam, None, box, (around[0], around[-1]), x[part], u[part][:-1]
        )

    tasks = split(len(levels), WORK * len(y) / len(levels))
    objective, gap = np.sum(parallel_map(work, tasks), axis=0)
    for at in (int(stops[runs.stop - 1]) for runs in tasks[:-1]):
        objective += lam * abs(float(x[at]) - float(x[at - 1]))
    return Certificate(x[None], u[None, :-1], float(objective), float(objective - gap))


def _may_suit(glance: Array, lam: float) -> bool:
    """A smooth signal jumps in most blocks, and so does a noisy one at a small λ."""
    distance = np.abs(glance - glance.mean(1, keepdims=True)).mean()
    return bool(
        np.abs(np.diff(glance)).mean() > distance / 2 and _BLOCK * distance / 2 < lam / _ROOM
    )


def solve_on_blocks(y: Array, lam: float, box: Pair) -> Certificate | None:
    """The exact solution, as (1, n); or None, if too many blocks may hold a jump."""
    whole = len(y) - len(y) % _BLOCK
    blocks, rest = y[:whole].reshape(-1, _BLOCK), y[whole:]
    if not _may_suit(blocks[:: len(blocks) // _GLANCE + 1], lam):
        return None
    (means, strays), is_open = _summaries(blocks), np.zeros(len(blocks), bool)
    values, lengths, firsts = means, np.full(len(means), float(_BLOCK)), np.arange(len(means) + 1)
    for _ in range(_MOST_ROUNDS):
        values, lengths = np.append(values, rest), np.append(lengths, np.ones(len(rest)))
        levels, dual = np.empty(len(values)), np.zeros(len(values) + 1)
        taut_string(values, lengths, lam, None, box, FREE, levels)
        dual_of(values, lengths, lam, None, 0.0, levels, dual[1:-1])
        ends = np.abs(dual[firsts])
        room = lam - np.maximum(ends[:-1], ends[1:])
        if np.all(is_open | (strays <= room)):
            return _certified(y, lam, box, levels, lengths, dual)
        is_open |= 2 * strays > room  # Opening moves the dual variable a little.
        if is_open.mean() > _MOST_OPEN:
            break
        counts = np.where(is_open, _BLOCK, 1)
        values, opened = means.repeat(counts), is_open.repeat(counts)
        values[opened] = blocks[is_open].ravel()
        lengths, firsts = np.where(opened, 1.0, _BLOCK), np.append(0, counts.cumsum())
    return None

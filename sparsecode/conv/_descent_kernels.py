"""The passes of coordinate descent over a list of coefficients, shared out among threads.

A pass extrapolates the codes and the residual by a momentum, and then updates coefficients one by
one. Most of the error sits in a few of them, so only every third pass visits them all. In the
others, a coefficient that hardly moves just coasts on its momentum, which is nearly free.

Each signal has its own momentum, and ends its passes by itself.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv._list_kernels import Layout, clip, dot, subtract_atom
from sparsecode.conv._optimality_kernels import Penalty, group_end, penalty_of
from sparsecode.conv._page_kernels import (
    AGAIN,
    IDLE,
    MOVE,
    PAGE,
    PLACE,
    STEP,
    WORD,
    W,
    X,
    coast,
    copy_back,
    fill_pages,
    put,
    rise_of_length,
    slot,
)
from sparsecode.runtime import atomics
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array, aligned_zeros
from sparsecode.runtime.simd import item, lowest_bit, prefetch

CYCLE = 3  # Passes from one full pass to the next. After more, coasting overshoots.
# Of the mean move: below the first a coefficient coasts, and above the second it is visited twice.
_CALM, _RESTLESS = 0.25, 2.5
# After k passes that lowered the objective, the momentum is k / (k + _RAMP), up to a limit.
_RAMP, _MOST_MOMENTUM = 3, 0.97
# Neighbours share samples, and would wait for each other's stores. So each stretch of a list is
# taken in strides of about its golden section; the stretches keep their order, and q stays cached.
_STRETCH = 160
_STRIDES = np.array(
    [
        next(s for s in range(round(0.382 * n), n + 2) if math.gcd(s, n) == 1)
        for n in range(_STRETCH + 1)
    ]
)
_EXTRAPOLATE, _EVEN_BANDS, _ODD_BANDS, _REVIEW = range(4)  # The phases of a pass.
# What each band finds in a pass: the change of the objective, Σ ‖d‖² · move², and two counts.
_CHANGE, _MOVES, _UPDATES, _N_USED = range(4)

PROGRESS = np.dtype(
    [
        ("streak", np.int64),  # Passes since the objective last rose.
        ("passes", np.int64),
        ("last_pass", np.int64),
        ("updates", np.float64),
        ("gain", np.float64),  # By how much the objective has fallen.
        ("enough", np.float64),  # The passes end once Σ ‖d‖² · move² is this small.
        ("moves", np.float64),  # That sum, in the last full pass,
        ("mean_move", np.float64),  # and its share for each group in use.
    ]
)


class State(NamedTuple):
    entries: Array  # Each keeps the size of its last `move`.
    layout: Layout
    q: Array
    before: Array  # q one pass earlier.
    precision: Array  # 1 / W on the observed samples, and 0 on all others and on the halo.
    penalties: Array


class Schedule(NamedTuple):
    """What the threads of `descend` share. All but the last three have a row for each signal."""

    edges: Array  # The first entry of each band, and the end.
    samples: Array  # The same for each band's share of q.
    turns: Array  # How often each task has been claimed; and last, how many have been done.
    findings: Array  # A row for each band.
    progress: Array  # A record of type PROGRESS.
    places: Array
    pages: Array  # Each band begins a new one.
    marks: Array  # Three words for each page: which groups each sweep visits.

    @classmethod
    def of(cls, edges: Array, samples: Array, progress: Array, dtype: Any) -> "Schedule":
        n_signals, n_bands = len(edges), edges.shape[1] - 1
        turns = np.zeros((n_signals, 2 * n_bands + 2), np.int64)
        marks = np.empty((edges[-1, -1] // WORD + edges.size, AGAIN + 1), np.int64)
        pages = aligned_zeros((len(marks) * PAGE,), dtype)
        findings = np.empty((n_signals, n_bands, _N_USED + 1))
        places = np.empty(edges[-1, -1], PLACE)
        return cls(edges, samples, turns, findings, progress, places, pages, marks)


@piece
def _extrapolate(q: Array, before: Array, precision: Array, momentum: Any) -> Any:
    """Returns the change of the misfit."""
    change = q.dtype.type(0)
    for i in range(len(q)):
        now, move = q[i], momentum * (q[i] - before[i])
        q[i], before[i] = now + move, now
        change += precision[i] * move * (now + now + move)
    return change / 2


@piece
def _shrunk(pages: Array, at: int, c: Any, step: Any, penalty: Penalty) -> Any:
    v = item(pages, at + X) + step * c
    return v - clip(v, step * penalty.lam * item(pages, at + W), penalty.floor)


@piece
def _update(
    entries: Array,
    places: Array,
    pages: Array,
    first: int,
    members: int | None,
    state: State,
    mask: Array | None,
    penalty: Penalty,
) -> tuple[Any, Any]:
    """Minimise over one group. Returns the change of the objective, and Σ ‖d‖² · move²."""
    end, one = group_end(entries, first, members), np.float32(1)
    c = step = item(pages, slot(first) + STEP)
    for i in range(first, end):
        place = places[np.uintp(i)]
        c = dot(state.q, place.at, place.atom, state.layout)
        if members is not None:
            step = min(step, item(pages, slot(i) + STEP))
            put(pages, slot(i) + MOVE, c)  # Kept there for the moment.
    gain = one
    change = moves = old_squares = rise = state.q.dtype.type(0)
    if members is not None:
        length = moves
        for i in range(first, end):
            length += _shrunk(pages, slot(i), item(pages, slot(i) + MOVE), step, penalty) ** 2
        gain *= one - step * penalty.cut / max(np.sqrt(length), step * penalty.cut)
    for i in range(first, end):
        at = slot(i)
        old, c = item(pages, at + X), c if members is None else item(pages, at + MOVE)
        x = gain * _shrunk(pages, at, c, step, penalty)
        if penalty.l2:
            x /= one + step * penalty.l2
        if x != old:
            subtract_atom(state.q, mask, places[np.uintp(i)], x - old, state.layout)
            moves += (x - old) * (x - old) / item(pages, at + STEP)
            change += penalty.lam * item(pages, at + W) * (abs(x) - abs(old)) - c * (x - old)
            rise += (x - old) * (x + old)
        put(pages, at + X, x)
        put(pages, at + MOVE, abs(x - old))
        old_squares += old * old
    if members is not None:
        change += penalty.cut * rise_of_length(old_squares, rise)
    return change + (moves + penalty.l2 * rise) * np.float32(0.5), moves


@piece
def _visit(
    entries: Array,
    places: Array,
    pages: Array,
    members: int | None,
    state: State,
    mask: Array | None,
    penalty: Penalty,
    progress: Any,
    marks: Array,
    findings: Array,
    queue: Array,
) -> None:
    """Update a band's busy groups; in a full pass the idle too; and again those that moved most."""
    change, n_updates = 0.0, 0
    restless = state.q.dtype.type(_RESTLESS * progress.mean_move if progress.passes else 0)
    findings[_MOVES], marks[:, AGAIN] = 0, 0
    for sweep in range(AGAIN + 1):
        word = len(marks) if sweep == IDLE and progress.passes % CYCLE else 0
        while word < len(marks):
            count = turn = 0
            while word < len(marks) and count <= len(queue) - WORD:
                bits = marks[word, sweep]
                while bits:
                    queue[np.uintp(count)] = first = WORD * word + lowest_bit(bits)
                    prefetch(places, first)
                    bits, count = bits & (bits - 1), count + 1
                word += 1
            gains = moves = state.q.dtype.type(0)
            stride = _STRIDES[count]
            for _ in range(count):
                first, turn = item(queue, turn), turn + stride
                turn -= count if turn >= count else 0
                gained, moved = _update(
                    entries, places, pages, first, members, state, mask, penalty
                )
                gains, moves = gains + gained, moves + moved
                if sweep != AGAIN:
                    bit = (moved > restless) << (first & WORD - 1)
                    marks[np.uintp(first) // np.uintp(WORD), AGAIN] |= bit
            change, n_updates = change + gains, n_updates + count
            findings[_MOVES] += moves if sweep != AGAIN else 0
    findings[_CHANGE], findings[_UPDATES] = findings[_CHANGE] + change, n_updates


@piece
def _review(progress: Any, findings: Array) -> None:
    """After a pass: build up momentum while the objective falls, and decide whether to go on."""
    change = moves = used = 0.0
    for band in range(len(findings)):
        change, moves = change + findings[band, _CHANGE], moves + findings[band, _MOVES]
        used += findings[band, _N_USED]
        progress.updates += findings[band, _UPDATES]
    progress.streak = (progress.streak + 1) * (change <= 0)
    progress.gain -= change
    if progress.passes % CYCLE == 0:
        progress.moves, progress.mean_move = moves, moves / max(used, 1.0)
        if moves <= progress.enough and progress.passes:
            progress.last_pass = progress.passes + 1
    progress.passes += 1


@piece
def _do(
    phase: int,
    signal: int,
    band: int,
    schedule: Schedule,
    members: int | None,
    state: State,
    mask: Array | None,
    queue: Array,
) -> None:
    progress, real = schedule.progress[signal], state.q.dtype.type
    first, end = schedule.edges[signal, band], schedule.edges[signal, band + 1]
    entries, places = state.entries[first:end], schedule.places[first:end]
    findings = schedule.findings[signal, band]
    word = first // WORD + signal * len(schedule.findings[signal]) + band
    marks = schedule.marks[word : word + (len(entries) + WORD - 1) // WORD]
    pages, penalty = schedule.pages[word * PAGE :], penalty_of(state.penalties, signal)
    momentum = real(min(progress.streak / (progress.streak + _RAMP), _MOST_MOMENTUM))
    if progress.passes == progress.last_pass:
        copy_back(pages, entries)
    elif phase == _EXTRAPOLATE:
        if not progress.passes:
            fill_pages(entries, pages, places)
        own = slice(schedule.samples[signal, band], schedule.samples[signal, band + 1])
        arrays = state.q[own], state.before[own], state.precision[own]
        findings[_CHANGE] = _extrapolate(*arrays, momentum)
    elif phase == _REVIEW:
        _review(progress, schedule.findings[signal])
    else:
        calm = real(_CALM * progress.mean_move if progress.passes % CYCLE else 0)
        change, findings[_N_USED] = coast(entries, members, pages, penalty, momentum, calm, marks)
        findings[_CHANGE] += change
        _visit(
            entries, places, pages, members, state, mask, penalty, progress, marks, findings, queue
        )


@kernel
def descend(
    place: float, schedule: Schedule, members: int | None, state: State, mask: Array | None
) -> None:
    """Do passes, together with whichever threads make this call with another `place` in [0, 1).

    A thread begins at its place among the signals. In each phase it claims what bands it can,
    again from its place, and then waits for the others. It may give up waiting, since the thread
    that ends a phase always goes on.
    """
    n_signals, n_bands, _ = schedule.findings.shape
    queue, n_tasks = np.empty(_STRETCH, np.intp), 2 * n_bands + 1
    for visited in range(n_signals):
        signal = (visited + int(place * n_signals)) % n_signals
        turns, number, is_in_step = schedule.turns[signal], 0, True
        progress = schedule.progress[signal]
        while is_in_step and number <= progress.last_pass and progress.last_pass:
            task = 0
            # After the last pass, the first phase copies the pages back.
            for phase in range(_REVIEW + 1 if number < progress.last_pass else 1):
                first = 1 if phase == _ODD_BANDS else 0
                step = 1 if phase == _EXTRAPOLATE else n_bands if phase == _REVIEW else 2
                count = (n_bands - first + step - 1) // step
                for k in range(count):
                    own = (k + int(place * count)) % count
                    if atomics.claim(turns, task + own, number):
                        band = first + step * own
                        _do(phase, signal, band, schedule, members, state, mask, queue)
                        atomics.increment(turns, n_tasks)
                task += count
                is_in_step = atomics.wait_for(turns, n_tasks, number * n_tasks + task)
                if not is_in_step:
                    break
            number += 1

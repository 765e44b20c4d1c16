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
from sparsecode.runtime import atomics
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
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
# The sweeps of a pass. Their groups are marked by bits and not listed, since a processor may hold
# back every load while the address of a store depends on an unfinished update.
_BUSY, _IDLE, _AGAIN = range(3)
_WORD = 64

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
    """What the threads of `descend` share. All but `marks` have a row for each signal."""

    edges: Array  # The first entry of each band, and the end.
    samples: Array  # The same for each band's share of q.
    turns: Array  # How often each task has been claimed; and last, how many have been done.
    findings: Array  # A row for each band.
    progress: Array  # A record of type PROGRESS.
    marks: Array  # Three words for every 64 entries of a band: which groups each sweep visits.

    @classmethod
    def of(cls, edges: Array, samples: Array, progress: Array) -> "Schedule":
        n_signals, n_bands = len(edges), edges.shape[1] - 1
        turns = np.zeros((n_signals, 2 * n_bands + 2), np.int64)
        marks = np.empty((edges[-1, -1] // _WORD + edges.size, _AGAIN + 1), np.int64)
        findings = np.empty((n_signals, n_bands, _N_USED + 1))
        return cls(edges, samples, turns, findings, progress, marks)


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
def _coast(
    entries: Array, members: int | None, penalty: Penalty, momentum: Any, calm: Any, marks: Array
) -> tuple[float, int]:
    """Extrapolate the codes. Returns the change of the penalty, and the number of groups in use.

    The first entry of a group gets a bit in the `marks`: as idle, or else as busy unless its last
    move and its speed are `calm` and it keeps its signs.
    """
    first, n_used, change, lag = 0, 0, 0.0, np.float32(1) - momentum
    for word in range(len(marks)):
        busy = idle = 0
        l1 = rest = np.float32(0)
        while first < min(_WORD * (word + 1), len(entries)):
            end, is_idle, is_calm = group_end(entries, first, members), True, True
            squares = rise = np.float32(0)
            for i in range(first, end):
                entry = entries[np.uintp(i)]
                x, speed = entry.x, entry.x - entry.before
                ahead, unrest = x + momentum * speed, max(entry.move, lag * abs(speed))
                entry.x, entry.before = ahead, x
                rests = (x == 0) & (speed == 0)
                is_idle &= rests
                is_calm &= (unrest * unrest < calm * entry.step) & (rests | (ahead * x > 0))
                l1 += entry.w * (abs(ahead) - abs(x))
                squares, rise = squares + x * x, rise + (ahead - x) * (ahead + x)
            rest += _rest_of_change(members, penalty, squares, rise)
            busy |= (not (is_idle | is_calm)) << (first & _WORD - 1)
            idle |= is_idle << (first & _WORD - 1)
            first, n_used = end, n_used + 1 - is_idle
        marks[word, _BUSY], marks[word, _IDLE] = busy, idle
        change += penalty.lam * l1 + rest
    return change, n_used


@piece
def _rest_of_change(members: int | None, penalty: Penalty, squares: Any, rise: Any) -> Any:
    """Of the penalty beyond the ℓ1 norm, if a group's sum of `squares` has this `rise`."""
    change = penalty.l2 * rise * np.float32(0.5)
    if members is not None and rise != 0:
        change += penalty.cut * rise / (np.sqrt(abs(squares + rise)) + np.sqrt(squares))
    return change


@piece
def _shrunk(entry: Any, c: Any, step: Any, penalty: Penalty) -> Any:
    v = entry.x + step * c
    return v - clip(v, step * penalty.lam * entry.w, penalty.floor)


@piece
def _update(
    entries: Array,
    first: int,
    members: int | None,
    state: State,
    mask: Array | None,
    penalty: Penalty,
) -> tuple[Any, Any]:
    """Minimise over one group. Returns the change of the objective, and Σ ‖d‖² · move²."""
    end, one = group_end(entries, first, members), np.float32(1)
    c = step = entries[np.uintp(first)].step
    for i in range(first, end):
        entry = entries[np.uintp(i)]
        c, step = dot(state.q, entry.at, entry.atom, state.layout), min(step, entry.step)
        if members is not None:
            entry.move = c  # Kept there for the moment.
    gain = one
    change = moves = old_squares = squares = state.q.dtype.type(0)
    if members is not None:
        length = moves
        for i in range(first, end):
            length += _shrunk(entries[i], entries[i].move, step, penalty) ** 2
        gain *= one - step * penalty.cut / max(np.sqrt(length), step * penalty.cut)
    for i in range(first, end):
        entry = entries[np.uintp(i)]
        old, c = entry.x, c if members is None else entry.move
        x = gain * _shrunk(entry, c, step, penalty)
        if penalty.l2:
            x /= one + step * penalty.l2
        if x != old:
            subtract_atom(state.q, mask, entry, x - old, state.layout)
            moves += (x - old) * (x - old) / entry.step
            change += penalty.lam * entry.w * (abs(x) - abs(old)) - c * (x - old)
            squares += (x - old) * (x + old)
        entry.x, entry.move, old_squares = x, abs(x - old), old_squares + old * old
    rest = _rest_of_change(members, penalty, old_squares, squares)
    return change + moves * np.float32(0.5) + rest, moves


@piece
def _visit(
    entries: Array,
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
    findings[_MOVES], marks[:, _AGAIN] = 0, 0
    for sweep in range(_AGAIN + 1):
        word = len(marks) if sweep == _IDLE and progress.passes % CYCLE else 0
        while word < len(marks):
            count = turn = 0
            while word < len(marks) and count <= len(queue) - _WORD:
                bits = marks[word, sweep]
                while bits:
                    queue[np.uintp(count)] = first = _WORD * word + lowest_bit(bits)
                    prefetch(entries, first)
                    bits, count = bits & (bits - 1), count + 1
                word += 1
            gains = moves = state.q.dtype.type(0)
            stride = _STRIDES[count]
            for _ in range(count):
                first, turn = item(queue, turn), turn + stride
                turn -= count if turn >= count else 0
                gained, moved = _update(entries, first, members, state, mask, penalty)
                gains, moves = gains + gained, moves + moved
                if sweep != _AGAIN:
                    bit = (moved > restless) << (first & _WORD - 1)
                    marks[np.uintp(first) // np.uintp(_WORD), _AGAIN] |= bit
            change, n_updates = change + gains, n_updates + count
            findings[_MOVES] += moves if sweep != _AGAIN else 0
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
    entries, findings = state.entries[first:end], schedule.findings[signal, band]
    word = first // _WORD + signal * len(schedule.findings[signal]) + band
    marks = schedule.marks[word : word + (len(entries) + _WORD - 1) // _WORD]
    penalty = penalty_of(state.penalties, signal)
    momentum = real(min(progress.streak / (progress.streak + _RAMP), _MOST_MOMENTUM))
    if phase == _EXTRAPOLATE:
        own = slice(schedule.samples[signal, band], schedule.samples[signal, band + 1])
        arrays = state.q[own], state.before[own], state.precision[own]
        findings[_CHANGE] = _extrapolate(*arrays, momentum)
    elif phase == _REVIEW:
        _review(progress, schedule.findings[signal])
    else:
        calm = real(_CALM * progress.mean_move if progress.passes % CYCLE else 0)
        change, findings[_N_USED] = _coast(entries, members, penalty, momentum, calm, marks)
        findings[_CHANGE] += change
        _visit(entries, members, state, mask, penalty, progress, marks, findings, queue)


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
        while is_in_step and number < schedule.progress[signal].last_pass:
            task = 0
            for phase in range(_REVIEW + 1):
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

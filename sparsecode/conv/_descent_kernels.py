"""The passes of coordinate descent over a list of coefficients, shared out among threads."""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv._list_kernels import Layout, Penalty, clip, dot, subtract_atom
from sparsecode.runtime import atomics
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item

_RELAXATION = np.float32(1.2)  # Of each step. With momentum on top, 1.5 can oscillate.
# After k passes that lowered the objective, the momentum is k / (k + _RAMP), up to a limit.
_RAMP, _MOST_MOMENTUM = 5, 0.9
_STRETCH, _STRIDE = 128, 49  # Their ratio is near the golden one, which keeps visits far apart.
_EXTRAPOLATE, _EVEN_BANDS, _ODD_BANDS, _MISFIT, _REVIEW = range(5)  # The phases of a pass.

COURSE = np.dtype(
    {"names": ["streak", "passes", "last_pass", "missed", "objective"], "formats": list("iiidd")}
)


class State(NamedTuple):
    entries: Array
    layout: Layout
    q: Array
    before: Array  # q one pass earlier.
    precision: Array  # 1 / W on the observed samples, and 0 on all others and on the halo.


class Team(NamedTuple):
    """What the threads of `descend` share."""

    ranges: Array  # For each task, its first sample or entry, and the end.
    phases: Array  # The first task of each phase, and the number of tasks.
    turns: Array  # How often each task has been claimed; and last, how many have been done.
    sums: Array  # For each task, its share of the moves, of the objective, and of λΣw|x| in that.
    course: Array  # One record of type COURSE.
    enough: float  # The passes end once their moves are this small.


@piece
def _updated(entry: Any, x: Any, state: State, penalty: Penalty) -> Any:
    """The coefficient's next value, if it is x now."""
    step = _RELAXATION * entry.step
    v = x + step * dot(state.q, entry.at, entry.atom, state.layout)
    shrunk = v - clip(v, step * penalty.lam * entry.w, penalty.floor)
    return shrunk / (np.float32(1) + step * penalty.l2) if penalty.l2 else shrunk


@piece
def _sort_out(entries: Array, first: int, end: int, busy: Array, idle: Array) -> tuple[int, int]:
    """List the entries that are or just were non-zero, and the others. Returns their numbers.

    Neighbours share samples, and would wait for each other's stores. So each short stretch of the
    list is taken in strides; the stretches keep their order, which keeps q in the cache.
    """
    n_busy = n_idle = 0
    for base in range(first, end, _STRETCH):
        for turn in range(_STRETCH):
            i = base + turn * _STRIDE % _STRETCH
            if i < end:
                entry = entries[np.uintp(i)]
                is_busy = (entry.x != 0) | (entry.before != 0)
                busy[np.uintp(n_busy)] = idle[np.uintp(n_idle)] = i
                n_busy, n_idle = n_busy + is_busy, n_idle + 1 - is_busy
    return n_busy, n_idle


@piece
def _pass(
    band: Array, state: State, mask: Array | None, penalty: Penalty, momentum: Any, lists: Array
) -> tuple[Any, float, float]:
    """Visit a band's non-zeros, then its zeros, and then the non-zeros again.

    q has been extrapolated by the momentum already, and each x follows at its first visit.
    Returns Σ ‖d‖² · move² of the first visits, without the relaxation; Σ w|x|; and Σ x².
    """
    entries, layout, q, busy, idle = state.entries, state.layout, state.q, lists[0], lists[1]
    n_busy, n_idle = _sort_out(entries, band[0], band[1], busy, idle)
    kept, moved, l1, l2 = 0, 0.0, 0.0, 0.0
    for i in range(n_busy):
        entry = entries[np.uintp(item(busy, i))]
        ahead, entry.before = entry.x + momentum * (entry.x - entry.before), entry.x
        entry.x = x = _updated(entry, ahead, state, penalty)
        subtract_atom(q, mask, entry, x - ahead, layout)
        busy[np.uintp(kept)] = item(busy, i)
        kept, moved = kept + (x != 0), moved + (x - ahead) * (x - ahead) / entry.step
    for i in range(n_idle):
        entry = entries[np.uintp(item(idle, i))]
        x = _updated(entry, entry.x, state, penalty)
        if x != 0:
            subtract_atom(q, mask, entry, x, layout)
            entry.x, busy[kept], kept, moved = x, idle[i], kept + 1, moved + x * x / entry.step
    for i in range(kept):
        entry = entries[np.uintp(item(busy, i))]
        old, x = entry.x, _updated(entry, entry.x, state, penalty)
        subtract_atom(q, mask, entry, x - old, layout)
        entry.x, l1, l2 = x, l1 + np.float64(entry.w) * abs(x), l2 + np.float64(x) * x
    return moved / _RELAXATION**2, l1, l2


@piece
def _extrapolate(q: Array, before: Array, momentum: Any) -> None:
    for i in range(len(q)):
        q[i], before[i] = q[i] + momentum * (q[i] - before[i]), q[i]


@piece
def _misfit(q: Array, precision: Array) -> float:
    total = 0.0
    for i in range(len(q)):
        total += np.float64(q[i] * q[i] * precision[i])
    return 0.5 * total


@piece
def _review(team: Team) -> None:
    """After a pass: build up momentum while the objective falls, and decide whether to go on."""
    course, missed, objective = team.course[0], 0.0, 0.0
    for task in range(len(team.sums)):
        missed, objective = missed + team.sums[task, 0], objective + team.sums[task, 1]
    course.streak = (course.streak + 1) * (objective <= course.objective)
    course.missed, course.objective, course.passes = missed, objective, course.passes + 1
    if missed <= team.enough and course.passes > 1:
        course.last_pass = course.passes


@piece
def _do(
    phase: int,
    task: int,
    team: Team,
    state: State,
    mask: Array | None,
    penalty: Penalty,
    lists: Array,
) -> None:
    streak, span, sums = team.course[0].streak, team.ranges[task], team.sums[task]
    momentum = state.q.dtype.type(min(streak / (streak + _RAMP), _MOST_MOMENTUM))
    if phase == _EXTRAPOLATE:
        _extrapolate(state.q[span[0] : span[1]], state.before[span[0] : span[1]], momentum)
    elif phase == _MISFIT:
        sums[1] = _misfit(state.q[span[0] : span[1]], state.precision[span[0] : span[1]])
    elif phase == _REVIEW:
        _review(team)
    else:
        sums[0], l1, l2 = _pass(span, state, mask, penalty, momentum, lists)
        sums[1], sums[2] = penalty.lam * l1 + 0.5 * penalty.l2 * l2, penalty.lam * l1


@kernel
def descend(place: float, team: Team, state: State, mask: Array | None, penalty: Penalty) -> None:
    """Do passes, together with whichever threads make this call with another `place` in [0, 1).

    In each phase a thread claims what tasks it can, beginning at its place, and then waits for the
    others. It may give up waiting, since the thread that ends a phase always goes on.
    """
    phases, turns, n_tasks, number = team.phases, team.turns, len(team.ranges), 0
    bands = team.ranges[phases[_EVEN_BANDS] : phases[_ODD_BANDS + 1]]
    lists = np.empty((2, np.max(bands[:, 1] - bands[:, 0]) + 1), np.intp)
    while number < team.course[0].last_pass:
        for phase in range(len(phases) - 1):
            count = phases[phase + 1] - phases[phase]
            for k in range(count):
                task = phases[phase] + (k + int(place * count)) % count
                if atomics.claim(turns, task, number):
                    _do(phase, task, team, state, mask, penalty, lists)
                    atomics.increment(turns, n_tasks)
            if not atomics.wait_for(turns, n_tasks, number * n_tasks + phases[phase + 1]):
                return
        number += 1

"""Coordinate descent on some columns of a matrix, with Anderson's extrapolation after each sweep.

The objective is ½‖r‖² + Σ thresholds · |x| + Σ_blocks cut · ‖x_block‖ + (l2 / 2)‖x‖², for codes
x (atoms, K) and the residual r (K, N). A block is a run of atoms, in all K signals.

The iterate is the step δ away from the first x, with its image u = Aδ. Their rounding errors are
relative to the step. So a comparison of two objectives still means something at a gap of 1e-9, and
A and u may be in single precision.
"""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.functions.shrinkage import modulus, soft
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import item

_DAMPING = 1e-10  # Of the overlaps' diagonal: it keeps nearly equal moves from cancelling.
_TINY = 1e-300
_ROUNDING = 1e-15  # Of the codes: a shorter move is noise.


class Columns(NamedTuple):
    """Column j is values[first[j] : first[j] + sizes[j]], in those `rows`; if none, in all."""

    values: Array
    rows: Array  # Unsigned, like the next two, which spares the test for a negative index.
    first: Array
    sizes: Array

    def part(self, columns: slice) -> "Columns":
        return Columns(self.values, self.rows, self.first[columns], self.sizes[columns])


class Penalty(NamedTuple):
    starts: Array  # The first atom of each block, and then the number of atoms.
    cuts: Array
    thresholds: Array  # (atoms, K)
    l2: float
    nonneg: bool


class _Point(NamedTuple):
    step: Array  # δ
    image: Array  # u


@piece
def _square(value: Any) -> float:
    return (value.conjugate() * value).real


@piece
def _correlate(columns: Columns, j: int, signals: Array, k: int) -> Any:
    values, rows, first, count = columns.values, columns.rows, columns.first[j], columns.sizes[j]
    total = other = signals.dtype.type(0)
    if not len(rows):
        for n in range(count):
            total += values[first + n].conjugate() * signals[k, n]
        return total
    one, last = np.uintp(1), first + count - np.uintp(1)
    while first + one <= last and count:  # Two sums, since each must wait for its last term.
        total += values[first].conjugate() * signals[k, rows[first]]
        other += values[first + one].conjugate() * signals[k, rows[first + one]]
        first += one + one
    if count & one:
        total += values[last].conjugate() * signals[k, rows[last]]
    return total + other


@piece
def _add(columns: Columns, j: int, change: Any, signals: Array, k: int) -> None:
    values, rows, first = columns.values, columns.rows, columns.first[j]
    factor = signals.dtype.type(change)
    if len(rows):
        for i in range(first, first + columns.sizes[j]):
            signals[k, rows[i]] += factor * values[i]
    else:
        for n in range(columns.sizes[j]):
            signals[k, n] += factor * values[first + n]


@piece
def _add_then_correlate(columns: Columns, i: int, change: Any, j: int, signal: Array) -> Any:
    """In one pass for dense columns, so that column j arrives from memory while i is added."""
    values, added, read = columns.values, columns.first[i], columns.first[j]
    factor, total = signal.dtype.type(change), signal.dtype.type(0)
    for n in range(columns.sizes[j]):
        signal[0, n] = value = signal[0, n] + factor * values[added + n]
        total += values[read + n].conjugate() * value
    return total


@kernel
def subtract(columns: Columns, x: Array, r: Array) -> None:
    """r −= Ax."""
    for j in range(len(x)):
        for k in range(len(r)):
            if x[j, k] != 0:
                _add(columns, j, -x[j, k], r, k)


@kernel
def correlate(columns: Columns, r: Array, c: Array) -> None:
    """c = Aᴴr."""
    for j in range(len(c)):
        for k in range(len(r)):
            c[j, k] = _correlate(columns, j, r, k)


@kernel
def pack(columns: Columns, out: Array) -> None:
    """Copy the values of one column after another."""
    place = np.uintp(0)
    for j in range(len(columns.first)):
        for n in range(columns.sizes[j]):
            out[place + n] = columns.values[columns.first[j] + n]
        place += columns.sizes[j]


@kernel
def find_curvatures(columns: Columns, starts: Array, zeros: Array, curvatures: Array) -> None:
    """Gershgorin's bound on each block's squared norm, where it is still 0. `zeros` is (1, N)."""
    for block in range(len(curvatures)):
        if curvatures[block] > 0:
            continue
        curvatures[block] = 1e-300
        for j in range(starts[block], starts[block + 1]):
            _add(columns, j, 1.0, zeros, 0)
            total = 0.0
            for other in range(starts[block], starts[block + 1]):
                total += abs(_correlate(columns, other, zeros, 0))
            _add(columns, j, -1.0, zeros, 0)
            curvatures[block] = max(curvatures[block], total)


@kernel
def survey(penalty: Penalty, level: float, x: Array, c: Array) -> tuple[Array, Array]:
    """Which blocks are in use; and for the others, from about which level on they would stay 0.

    The level multiplies the penalty. The estimate is exact at the `level` given, and for a plain
    norm. It is infinite for an unpenalised block whose correlations c are not zero.
    """
    used, urgency = np.zeros(len(penalty.cuts), np.bool_), np.zeros(len(penalty.cuts))
    for block in range(len(used)):
        squares, peak, threshold, cut = 0.0, -np.inf, 0.0, penalty.cuts[block]
        for j in range(penalty.starts[block], penalty.starts[block + 1]):
            for k in range(c.shape[1]):
                used[block] |= x[j, k] != 0
                pull = c[j, k].real if penalty.nonneg else modulus(c[j, k])
                over = pull - level * penalty.thresholds[j, k]
                squares, peak = squares + max(over, 0.0) ** 2, max(peak, over)
                threshold = max(threshold, penalty.thresholds[j, k])
        excess = (np.sqrt(squares) if peak > 0 else peak) - level * cut
        if not used[block] and (excess or cut + threshold):
            urgency[block] = max(level + excess / (cut + threshold), 0.0)
    return used, urgency


@kernel
def restrict(starts: Array, blocks: Array) -> tuple[Array, Array]:
    """The atoms of some blocks, and where each block starts among them."""
    own = np.zeros(len(blocks) + 1, np.intp)
    for i, block in enumerate(blocks):
        own[i + 1] = own[i] + starts[block + 1] - starts[block]
    atoms = np.empty(own[-1], np.intp)
    for i, block in enumerate(blocks):
        for j in range(own[i], own[i + 1]):
            atoms[j] = starts[block] + j - own[i]
    return atoms, own


@piece
def _sweep_atoms(
    columns: Columns,
    penalty: Penalty,
    curvatures: Array,
    x: Array,
    c: Array,
    at: _Point,
    move: Array,
) -> None:
    """For one signal and no cuts: minimise over each atom in turn. `move` gets the changes."""
    waiting, factor = 0, 0 * c[0, 0]
    for j in range(len(x)):
        curvature, before = curvatures[j], at.step[j, 0]
        gain = 1 / (curvature + penalty.l2)
        if factor != 0:
            fitted = _add_then_correlate(columns, waiting, factor, j, at.image)
        else:
            fitted = _correlate(columns, j, at.image, 0)
        pull = curvature * (x[j, 0] + before) + (c[j, 0] - fitted)
        at.step[j, 0] = step = gain * soft(pull, penalty.thresholds[j, 0], penalty.nonneg) - x[j, 0]
        move[j, 0] = step - before
        if not len(columns.rows):
            waiting, factor = j, step - before
        elif step != before:
            _add(columns, j, step - before, at.image, 0)
    if factor != 0:
        _add(columns, waiting, factor, at.image, 0)


@piece
def _sweep_blocks(
    columns: Columns,
    penalty: Penalty,
    curvatures: Array,
    x: Array,
    c: Array,
    at: _Point,
    move: Array,
) -> None:
    """A proximal gradient step on each block in turn. `move` gets the changes."""
    for block, curvature in enumerate(curvatures):
        atoms = range(penalty.starts[block], penalty.starts[block + 1])
        squares, gain = 0.0, 1 / (curvature + penalty.l2)
        for j in atoms:
            for k in range(x.shape[1]):
                slope = c[j, k] - _correlate(columns, j, at.image, k)
                pull = curvature * (x[j, k] + at.step[j, k]) + slope
                move[j, k] = soft(pull, penalty.thresholds[j, k], penalty.nonneg)
                squares += _square(move[j, k])
        if penalty.cuts[block] > 0:
            gain *= max(1 - penalty.cuts[block] / np.sqrt(squares), 0.0)
        for j in atoms:
            for k in range(x.shape[1]):
                step = gain * move[j, k] - x[j, k]
                move[j, k], at.step[j, k] = step - at.step[j, k], step
                if move[j, k] != 0:
                    _add(columns, j, move[j, k], at.image, k)


@piece
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += (a[i].conjugate() * b[i]).real
    return total


@piece
def _find_mixture(overlaps: Array, count: int, scratch: Array, shares: Array) -> None:
    """The shares, which sum to 1, in which the first `count` moves cancel best."""
    for i in range(count):
        for j in range(count):
            scratch[i, j] = overlaps[i, j]
        scratch[i, i] *= 1 + _DAMPING
        shares[i] = 1.0
    for i in range(count):
        for below in range(i + 1, count):
            factor = scratch[below, i] / scratch[i, i]
            shares[below] -= factor * shares[i]
            for j in range(count):
                scratch[below, j] -= factor * scratch[i, j]
    total = 0.0
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            shares[i] -= scratch[i, j] * shares[j]
        shares[i] /= scratch[i, i]
        total += shares[i]
    for i in range(count):
        shares[i] /= total


@piece
def _mix(history: Array, last: Array, shares: Array, count: int, out: Array) -> None:
    """As the last one plus differences, so that the rounding of a share spoils only those."""
    for i in range(len(out)):
        out[i] = last[i]
    for number in range(count):
        share = out.dtype.type(shares[number])
        for i in range(len(out)):
            out[i] += share * (history[number, i] - last[i])


@piece
def _clear(columns: Columns, x: Array, j: int, k: int, at: _Point) -> None:
    value, at.step[j, k] = x[j, k] + at.step[j, k], -x[j, k]
    if modulus(value) > _ROUNDING * modulus(x[j, k]):
        _add(columns, j, -value, at.image, k)


@piece
def _stop_atoms(columns: Columns, penalty: Penalty, x: Array, plain: _Point, bold: _Point) -> None:
    """Make zero whatever the extrapolation carries across a kink, or away from one."""
    for k in range(x.shape[1]):
        for j in range(len(x)):
            before, after = x[j, k] + plain.step[j, k], x[j, k] + bold.step[j, k]
            is_stopped = (before == 0) | penalty.nonneg | (penalty.thresholds[j, k] > 0)
            if is_stopped & (after != 0) & ((before.conjugate() * after).real <= 0):
                _clear(columns, x, j, k, bold)


@piece
def _stop_blocks(columns: Columns, penalty: Penalty, x: Array, plain: _Point, bold: _Point) -> None:
    """Likewise for a block that it turns round."""
    for block, cut in enumerate(penalty.cuts):
        atoms, agreement = range(penalty.starts[block], penalty.starts[block + 1]), 0.0
        for j in atoms:
            for k in range(x.shape[1]):
                before, after = x[j, k] + plain.step[j, k], x[j, k] + bold.step[j, k]
                agreement += (before.conjugate() * after).real
        if agreement < 0 < cut:
            for j in atoms:
                for k in range(x.shape[1]):
                    _clear(columns, x, j, k, bold)


@piece
def _rise(penalty: Penalty, x: Array, c: Array, plain: _Point, bold: _Point) -> float:
    """From `plain` to `bold`, but for the cuts. Each |a| − |b| is (a² − b²) / (|a| + |b|)."""
    rise = 0.0
    for n in range(plain.image.size):
        a, b = item(bold.image, n), item(plain.image, n)
        rise += 0.5 * ((a - b).conjugate() * (a + b)).real
    for i in range(x.size):
        a, b = item(x, i) + item(bold.step, i), item(x, i) + item(plain.step, i)
        change = (item(bold.step, i) - item(plain.step, i)).conjugate()
        growth = (change * (a + b)).real
        rise += item(penalty.thresholds, i) * (growth / (modulus(a) + modulus(b) + _TINY))
        rise += penalty.l2 / 2 * growth - (change * item(c, i)).real
    return rise


@piece
def _rise_of_cuts(penalty: Penalty, x: Array, plain: _Point, bold: _Point) -> float:
    rise, width = 0.0, x.shape[1]
    for block, cut in enumerate(penalty.cuts):
        growth = after = before = 0.0
        for i in range(width * penalty.starts[block], width * penalty.starts[block + 1]):
            a, b = item(x, i) + item(bold.step, i), item(x, i) + item(plain.step, i)
            growth += ((item(bold.step, i) - item(plain.step, i)).conjugate() * (a + b)).real
            after, before = after + _square(a), before + _square(b)
        rise += cut * growth / (np.sqrt(after) + np.sqrt(before) + _TINY)
    return rise


@piece
def _copy(source: Array, target: Array) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@kernel
def descend(
    columns: Columns,
    penalty: Penalty,
    curvatures: Array,
    x: Array,
    c: Array,
    zeros: Array,
    reduction: float,
    most: int,
    memory: int,
) -> tuple[Array, int]:
    """Sweep until a move is `reduction` times the first. Returns δ, and the number of sweeps.

    c is Aᴴr. `zeros` is like r, in the columns' precision. The extrapolation mixes the outcomes of
    the last `memory` sweeps.
    """
    noise, roots, has_blocks = 0.0, np.empty(x.size), len(curvatures) < x.size
    for block, curvature in enumerate(curvatures):
        has_blocks |= penalty.cuts[block] > 0
        for i in range(x.shape[1] * penalty.starts[block], x.shape[1] * penalty.starts[block + 1]):
            roots[i] = np.sqrt(curvature)
            noise += _ROUNDING**2 * curvature * _square(item(x, i))
    steps, moves = np.empty((memory, x.size), x.dtype), np.empty((memory, x.size), x.dtype)
    images, overlaps = np.empty((memory, zeros.size), zeros.dtype), np.empty((memory, memory))
    scratch, shares = np.empty_like(overlaps), np.empty(memory)
    now, bold = (
        _Point(np.zeros_like(x), zeros),
        _Point(np.empty_like(x), np.empty_like(zeros)),
    )
    sweeps, enough = 0, 0.0
    while True:
        slot, sweeps = sweeps % memory, sweeps + 1
        count, move = min(sweeps, memory), moves[slot]
        if has_blocks:
            _sweep_blocks(columns, penalty, curvatures, x, c, now, move.reshape(x.shape))
        else:
            _sweep_atoms(columns, penalty, curvatures, x, c, now, move.reshape(x.shape))
        for i in range(len(move)):
            move[i] *= roots[i]
        for other in range(count):
            overlaps[slot, other] = overlaps[other, slot] = _inner(move, moves[other])
        if sweeps == 1:
            enough = max(reduction**2 * overlaps[0, 0], noise)
        if not overlaps[slot, slot] > enough or sweeps == most:
            break
        _copy(now.step.reshape(-1), steps[slot])
        _copy(now.image.reshape(-1), images[slot])
        _find_mixture(overlaps, count, scratch, shares)
        _mix(steps, steps[slot], shares, count, bold.step.reshape(-1))
        _mix(images, images[slot], shares, count, bold.image.reshape(-1))
        _stop_atoms(columns, penalty, x, now, bold)
        rise = 0.0
        if has_blocks:
            _stop_blocks(columns, penalty, x, now, bold)
            rise = _rise_of_cuts(penalty, x, now, bold)
        if rise + _rise(penalty, x, c, now, bold) < 0:
            now, bold = bold, now
    return now.step, sweeps

"""The lasso by an active set: min ½‖√W(Dx − s)‖² + λ Σ w|x| + (l2 / 2)‖x‖².

The worst violator of |c| ≤ λw enters, and grows while the active atoms keep c = λw · sign. An
atom whose coefficient reaches zero on the way leaves. Every step lowers the objective, and an
atom that depends on the active ones simply replaces one of them. This is the dual method of
Goldfarb and Idnani, applied to the projection that is the lasso's dual.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sparsecode.dense import _basis
from sparsecode.dense._basis import Atoms, Basis, accept, add_atoms, add_row, propose, solve
from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import lanes, load, magnitude, maximum, splat, store


class Bound(IntEnum):
    """What is bounded. λ is then searched for, until the bound is met."""

    NOTHING, RESIDUAL, NORM = range(3)


class Goal(NamedTuple):
    form: int  # The value of a `Bound`.
    nonneg: bool
    budget: int  # The most atoms that may enter for one signal.
    polish: bool  # Whether to refine the result against the true residual.
    least_lam: float  # For a signal of length 1. Below it, a search would only find rounding.
    resume: bool  # Whether the basis already holds the signal's active atoms.


class Signals(NamedTuple):
    """One row for each signal. `known`, `weights` and `norms` may have one row for all."""

    values: Array  # (B, N)
    known: Array  # (B, N): the sample weights W.
    weights: Array  # (B, M)
    norms: Array  # (B, M padded): the atoms' squared norms, plus l2.
    c: Array  # (B, M): DᵀW(s − Dx) − l2 · x for the x below.
    x: Array  # (B, M): the start, then the result.
    theta: Array  # (B, N): receives the dual point.
    lam: Array  # (B,): where the search starts, if that is known; then where it ended.
    floor: Array  # (B,): the lowest λ to try.
    bound: Array  # (B,)


@piece
def best_score(scores: Array, peak: object) -> tuple[int, float]:
    """The index and value of the largest score, given the lanewise maxima."""
    top = simd.largest(peak)
    for j in range(0, len(scores), lanes(scores)):
        below = simd.greater(splat(scores, top), load(scores, j))
        if below != (1 << lanes(scores)) - 1:
            return j + simd.lowest_bit(~below), top
    return 0, 0.0


@piece
def _worst_violator(basis: Basis, norms: Array, nonneg: bool) -> tuple[int, float]:
    """The atom with the largest (violation / distance from the span)²: the steepest edge.

    A little of the atom's whole length is added, or nearly dependent atoms would always win.
    """
    peak = zero = splat(norms, 0)
    for j in range(0, len(norms), lanes(norms)):
        c = load(basis.c, j)
        excess = maximum((c if nonneg else magnitude(c)) - load(basis.limit, j), zero)
        length = maximum(load(basis.lengths, j), zero) + splat(c, 0.05) * load(norms, j)
        score = excess * excess / (length + splat(c, 1e-300))
        store(basis.score, j, score)
        peak = maximum(score, peak)
    return best_score(basis.score, peak)


@piece
def _first_to_vanish(basis: Basis, sign: float, longest: float) -> tuple[int, float]:
    """The slot that first reaches zero along sign · (spare row of h), or −1, and that distance."""
    k, slot = basis.size[0], -1
    for i in range(k):
        speed, size = -sign * basis.sign[i] * basis.h[k, i], abs(basis.x[i])
        if size < longest * speed:
            slot, longest = i, size / speed
    return slot, longest


@piece
def _release(slot: int, lam: float, weights: Array, basis: Basis) -> None:
    basis.limit[basis.atom[slot]] = lam * weights[basis.atom[slot]]
    _basis.remove(slot, basis)


@piece
def _enter(
    atoms: Atoms, known: Array, weights: Array, lam: float, p: int, norm: float, basis: Basis
) -> None:
    """Grow atom p, of this squared norm, until it violates no more."""
    sign, x = 1.0 if basis.c[p] > 0 else -1.0, 0.0
    basis.limit[p] = np.inf
    while True:
        k, length = basis.size[0], propose(atoms, known, p, basis)
        curvature = length or max(abs(basis.q[k, p]), 1e-15 * norm)
        full = (sign * basis.c[p] - lam * weights[p]) / curvature
        slot, distance = _first_to_vanish(basis, sign, full)
        if slot < 0 and not length:  # A dependent atom that only rounding made look good.
            return
        x += sign * distance
        add_row(basis.h, k, sign * distance, k, basis.x, 0)
        add_row(basis.q, k, -sign * distance, len(basis.c), basis.c, 0)
        if slot < 0:
            accept(p, x, sign, basis)
            return
        _release(slot, lam, weights, basis)


@piece
def _settle(weights: Array, lam: float, basis: Basis) -> bool:
    """Restore c = λw · sign on the active atoms. Returns whether any of them had to leave."""
    before = basis.size[0]
    for m in range(len(weights)):
        basis.limit[m] = lam * weights[m]
    for i in range(before):
        basis.limit[basis.atom[i]] = np.inf
    for k in range(before, 0, -1):
        for i in range(k):
            basis.error[i] = basis.c[basis.atom[i]] - lam * weights[basis.atom[i]] * basis.sign[i]
        solve(basis)
        slot, distance = _first_to_vanish(basis, 1.0, 1.0)
        add_row(basis.h, k, distance, k, basis.x, 0)
        for i in range(k):
            basis.along[i] *= -distance
        _basis.add_rows(basis.q, basis.along, k, len(basis.c), basis.c, 0)
        if slot < 0:
            break
        _release(slot, lam, weights, basis)
    return basis.size[0] < before


@piece
def _restart(atoms: Atoms, known: Array, x: Array, basis: Basis) -> None:
    """Build the basis for the non-zeros of x, giving up those that depend on the others."""
    basis.size[0] = 0
    for p in range(len(x)):
        if x[p] == 0:
            continue
        if propose(atoms, known, p, basis):
            accept(p, x[p], 1.0 if x[p] > 0 else -1.0, basis)
        else:
            _basis.gram_row(atoms, known, p, basis)
            add_row(basis.q, basis.size[0], x[p], len(basis.c), basis.c, 0)


@piece
def _polish(atoms: Atoms, known: Array, weights: Array, lam: float, basis: Basis, r: Array) -> None:
    """One step of iterative refinement. Updating r itself keeps it accurate however small it is."""
    k = basis.size[0]
    for i in range(k):
        p = basis.atom[i]
        pull = _basis.weighted_dot(atoms.rows[p], r, known) - atoms.l2 * basis.x[i]
        basis.error[i] = pull - lam * weights[p] * basis.sign[i]
    solve(basis)
    add_row(basis.h, k, 1.0, k, basis.x, 0)
    add_atoms(atoms, basis, basis.h[k], -1.0, r)


@piece
def _slope(weights: Array, basis: Basis) -> tuple[float, float]:
    """−d(Σ w|x|)/dλ and Σ w|x|. Leaves −dx/dλ in the spare row of h."""
    l1 = 0.0
    for i in range(basis.size[0]):
        basis.error[i] = weights[basis.atom[i]] * basis.sign[i]
        l1 += basis.error[i] * basis.x[i]
    return solve(basis), l1


@piece
def _fits_exactly(
    atoms: Atoms, signal: Array, known: Array, lam: float, basis: Basis, r: Array
) -> bool:
    """If λ can go to 0 on this support and leave no residual, go there; r becomes dual."""
    k, rest, peak = basis.size[0], basis.samples, 0.0
    for n in range(len(r)):
        rest[n] = r[n]
    add_atoms(atoms, basis, basis.h[k], -lam, rest)
    if _basis.weighted_dot(rest, rest, known) > 1e-22 * _basis.weighted_dot(signal, signal, known):
        return False
    for i in range(k):
        peak = max(peak, abs(basis.x[i]))
    for i in range(k):
        if basis.sign[i] * (basis.x[i] + lam * basis.h[k, i]) < -1e-11 * peak:
            return False
    for i in range(k):
        x = basis.x[i] + lam * basis.h[k, i]
        basis.x[i] = x if basis.sign[i] * x > 1e-13 * peak else 0.0
    for n in range(len(r)):
        r[n] -= rest[n]
    return True


@piece
def _code(atoms: Atoms, goal: Goal, signals: Signals, b: int, basis: Basis, r: Array) -> int:
    """Solve for signal b, and leave its residual in r. Returns what is left of the budget."""
    signal, known = signals.values[b], signals.known[b % len(signals.known)]
    weights = signals.weights[b % len(signals.weights)]
    norms = signals.norms[b % len(signals.norms)]
    _basis.set_row(signals.norms, b % len(signals.norms), 1.0, len(norms), basis.lengths, 0)
    for i in range(basis.size[0]):
        _basis.count_share(i, -1.0, basis)
    lam, bound, budget = signals.lam[b], signals.bound[b], goal.budget
    energy = _basis.weighted_dot(signal, signal, known)
    noise, floor = 1e-29 * energy, max(signals.floor[b], goal.least_lam * np.sqrt(energy))
    if lam == np.inf:
        lam = 0.0
        for m in range(len(weights)):
            if weights[m] > 0:
                lam = max(lam, 0.5 * (basis.c[m] if goal.nonneg else abs(basis.c[m])) / weights[m])
    first, low, high, predicted = lam, 0.0, np.inf, False
    for _ in range(200):
        changed = _settle(weights, lam, basis)
        while budget > 0:
            p, violation = _worst_violator(basis, norms, goal.nonneg)
            if violation <= noise:
                break
            _enter(atoms, known, weights, lam, p, norms[p], basis)
            budget, changed = budget - 1, True
        _basis.find_residual(atoms, basis, signal, r)
        maybe_last = goal.form != Bound.RESIDUAL or bound == 0 or (predicted and not changed)
        if goal.polish and (maybe_last or lam <= 1e-6 * first):
            _polish(atoms, known, weights, lam, basis, r)
        signals.lam[b] = lam
        if goal.form == Bound.NOTHING or (predicted and not changed):
            return budget
        # While the support stays, ‖r‖² is linear in λ² and Σ w|x| is linear in λ.
        slope, l1 = _slope(weights, basis)
        if goal.form == Bound.RESIDUAL:
            room = bound**2 - _basis.weighted_dot(r, r, known)
            wanted = np.sqrt(max(lam**2 + room / slope, 0.0)) if slope else 0.0
        else:
            room = l1 - bound
            wanted = lam + room / slope if slope else 0.0
        reaches_zero = bound == 0 if goal.form == Bound.RESIDUAL else wanted <= 0
        if reaches_zero and _fits_exactly(atoms, signal, known, lam, basis, r):
            return budget
        if budget <= 0 or (room >= 0 and not slope) or (room < 0 and lam <= floor):
            return budget
        low, high = (lam, high) if room > 0 else (low, lam)
        lowest = min(max(0.25 * lam, floor), lam)  # A working set may start below its floor.
        predicted = max(low, lowest) <= wanted <= high
        lam = wanted if predicted else max(np.sqrt(low * high), lowest)
    return budget


@kernel
def code_signals(atoms: Atoms, goal: Goal, signals: Signals, basis: Basis) -> bool:
    """Solve for each signal in turn. Returns whether any has spent its budget."""
    r, is_cut_short = np.zeros(len(basis.samples)), False
    for b in range(len(signals.values)):
        x, known = signals.x[b], signals.known[b % len(signals.known)]
        for m in range(len(x)):
            basis.c[m] = signals.c[b, m]
        if not goal.resume:
            _restart(atoms, known, x, basis)
        is_cut_short |= _code(atoms, goal, signals, b, basis, r) <= 0
        for m in range(len(x)):
            x[m] = 0.0
        for i in range(basis.size[0]):
            x[basis.atom[i]] = basis.x[i] if basis.x[i] * basis.sign[i] > 0 else 0.0
        for n in range(len(known)):
            signals.theta[b, n] = known[n] * r[n]
    return is_cut_short

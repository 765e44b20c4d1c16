"""The active set of `_pivoting.py`, made quick for its commonest use: a known λ, a start at zero,
and signals that share a Gram matrix G.

Most of a pivot goes into pricing, the search for the atom that is to enter. Here that runs in
single precision, and one pricing serves for as long as its ranking proves true. The codes come from
the inverse of the active atoms' Gram matrix, in double precision, and an exact pricing confirms
them at the end. That inverse is less stable than a basis, so the kernel gives up on a signal that
it cannot confirm.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.dense._basis import add_row, add_rows, clear_row, dot, set_row
from sparsecode.dense._pivoting import best_score
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array, epsilon
from sparsecode.runtime.simd import item, lanes, load, magnitude, maximum, splat, store

_STILL_TRUE = 0.3  # An atom enters if its violation is this share of what the pricing found.
_DEPENDENT = 1e-10  # Of an atom's squared length. A smaller distance from the span is rounding.
_FAINT = 1e-6  # Of the signal's length: limits that single precision could not tell from zero.
_MOST_CHECKS = 6  # Exact pricings. A signal that needs more is beyond single precision.
_EPSILON = epsilon(np.float64)
_TINY = 1e-150  # The length that stands in for that of a zero signal.


class Dictionary(NamedTuple):
    """Rows are padded to whole vectors."""

    rows: Array  # Dᵀ, (M, N)
    gram: Array  # (M, M)
    cosines: Array  # The same for atoms of length 1, in float32.
    lengths: Array  # (M,), not padded.
    shortness: Array  # 1 / length, or 0 for a zero atom.


class Batch(NamedTuple):
    """One row for each signal. `weights` may have one row for all."""

    values: Array  # (B, N)
    c: Array  # (B, M): Dᵀs.
    weights: Array  # (B, M)
    x: Array  # (B, M): zeros, which receive the codes.
    residuals: Array  # (B, N)
    peaks: Array  # (B,): receives a bound on the residual's pull on any atom, or NaN for giving up.


class Terms(NamedTuple):
    lam: float
    l2: float
    nonneg: bool
    budget: int  # The most atoms that may enter for one signal.


class _Signal(NamedTuple):
    c: Array
    weights: Array
    length: float


class _Active(NamedTuple):
    """For k active atoms, row k of `inverse` is spare."""

    atom: Array
    x: Array
    sign: Array
    products: Array  # Scratch, for each slot.
    inverse: Array


class _Prices(NamedTuple):
    """In float32, as if the atoms and the signal had length 1; but for `exact`."""

    start: Array  # The correlations with the signal.
    limits: Array
    violations: Array
    codes: Array  # For each slot.
    exact: Array  # The correlations with the residual, in float64.


@piece
def _less_rows(start: Array, rows: Array, which: Array, factors: Array, k: int, out: Array) -> None:
    """out = start − Σ_{i < k} factors[i] · rows[which[i]]."""
    width, step = rows.shape[1], lanes(rows)
    bulk = width - width % (4 * step)
    for j in range(0, bulk, 4 * step):
        a, b = load(start, j), load(start, j + step)
        c, d = load(start, j + 2 * step), load(start, j + 3 * step)
        for i in range(k):
            factor, at = splat(rows, item(factors, i)), item(which, i) * width + j
            a, b = a - factor * load(rows, at), b - factor * load(rows, at + step)
            c, d = c - factor * load(rows, at + 2 * step), d - factor * load(rows, at + 3 * step)
        store(out, j, a)
        store(out, j + step, b)
        store(out, j + 2 * step, c)
        store(out, j + 3 * step, d)
    for j in range(bulk, width, step):
        a = load(start, j)
        for i in range(k):
            a -= splat(rows, item(factors, i)) * load(rows, item(which, i) * width + j)
        store(out, j, a)


@piece
def _price(
    atoms: Dictionary, unit: float, nonneg: bool, active: _Active, k: int, prices: _Prices
) -> None:
    """Estimate by how much each atom violates its limit. `unit` is 1 / ‖s‖."""
    out = prices.violations
    for i in range(k):
        prices.codes[i] = unit * item(active.x, i) * item(atoms.lengths, item(active.atom, i))
    _less_rows(prices.start, atoms.cosines, active.atom, prices.codes, k, out)
    for j in range(0, len(out), lanes(out)):
        c = load(out, j)
        store(out, j, (c if nonneg else magnitude(c)) - load(prices.limits, j))
    for i in range(k):
        out[np.uintp(active.atom[i])] = 0


@piece
def _largest(values: Array) -> tuple[int, float]:
    peak = splat(values, 0)
    for j in range(0, len(values), lanes(values)):
        peak = maximum(load(values, j), peak)
    return best_score(values, peak)


@piece
def _find_direction(active: _Active, k: int) -> None:
    """Put the inverse times the `products` in its spare row."""
    clear_row(active.inverse, k, k)
    add_rows(active.inverse, active.products, k, k, active.inverse, k * active.inverse.shape[1])


@piece
def _drop(slot: int, active: _Active, k: int) -> float:
    """Eliminate an atom, also from the direction. Returns what that adds to its curvature."""
    inverse, width, last = active.inverse, active.inverse.shape[1], k - 1
    factor = 1 / inverse[slot, slot]
    gain = factor * inverse[k, slot] ** 2
    for i in range(k + 1):
        if i != slot:
            add_row(inverse, slot, -factor * item(inverse, i * width + slot), k, inverse, i * width)
    set_row(inverse, last, 1.0, k, inverse, slot * width)
    set_row(inverse, k, 1.0, k, inverse, last * width)
    for i in range(k):
        inverse[i, np.uintp(slot)] = item(inverse, i * width + last)
    active.atom[slot], active.x[slot] = active.atom[last], active.x[last]
    active.sign[slot] = active.sign[last]
    return gain


@piece
def _border(curvature: float, active: _Active, k: int) -> None:
    """Give the inverse a row and a column for the atom whose direction is in the spare row."""
    inverse, width, factor = active.inverse, active.inverse.shape[1], 1 / curvature
    for i in range(k):
        share = factor * item(inverse, k * width + i)
        add_row(inverse, k, share, k, inverse, i * width)
        inverse[i, np.uintp(k)] = -share
    set_row(inverse, k, -factor, k, inverse, k * width)
    inverse[k, k] = factor


@piece
def _enter(p: int, sign: float, violation: float, energy: float, active: _Active, k: int) -> int:
    """Grow atom p, whose `products` are known. Returns the new k, or −1 if it is dependent."""
    _find_direction(active, k)
    inverse, x = active.inverse, 0.0
    curvature = max(energy - dot(inverse[k], active.products, k), _EPSILON * energy)
    while True:
        slot, distance = -1, violation / curvature
        for i in range(k):
            speed = sign * item(active.sign, i) * item(inverse, k * inverse.shape[1] + i)
            if abs(item(active.x, i)) < distance * speed:
                slot, distance = i, abs(item(active.x, i)) / speed
        add_row(inverse, k, -sign * distance, k, active.x, 0)
        x, violation = x + sign * distance, violation - distance * curvature
        if slot < 0:
            break
        curvature += _drop(slot, active, k)
        k -= 1
    if not curvature > _DEPENDENT * energy or k + 1 == len(inverse):
        return -1
    _border(curvature, active, k)
    active.atom[k], active.x[k], active.sign[k] = p, x, sign
    return k + 1


@piece
def _pull(gram: Array, c: Array, p: int, active: _Active, k: int) -> float:
    """Atom p's exact correlation with the residual. It leaves its `products`."""
    for i in range(k):
        active.products[i] = item(gram, p * gram.shape[1] + item(active.atom, i))
    return item(c, p) - dot(active.products, active.x, k)


@piece
def _check(
    atoms: Dictionary, signal: _Signal, terms: Terms, active: _Active, k: int, prices: _Prices
) -> bool:
    """Price exactly, and allow for rounding. Returns whether the active atoms are on their limits.

    It leaves their misses as `products`, and bounds on all the pulls as `exact`.
    """
    c, sizes, miss = prices.exact, signal.length, 0.0
    for m in range(len(signal.c)):
        c[m] = signal.c[m]
    _less_rows(c, atoms.gram, active.atom, active.x, k, c)
    for i in range(k):
        p, x = np.uintp(active.atom[i]), active.x[i]
        c[p] -= terms.l2 * x
        active.products[i] = c[p] - terms.lam * signal.weights[p] * active.sign[i]
        sizes += abs(x) * (atoms.lengths[p] + terms.l2 * atoms.shortness[p])
        miss = max(miss, abs(active.products[i]) * atoms.shortness[p])
    rounding, unit = (4 + np.sqrt(atoms.rows.shape[1])) * _EPSILON * sizes, 1 / signal.length
    for m in range(len(signal.c)):
        pull = c[m] if terms.nonneg else abs(c[m])
        excess = atoms.shortness[m] * (pull - terms.lam * signal.weights[m])
        prices.violations[m], c[m] = unit * (excess - rounding), pull + rounding * atoms.lengths[m]
    return miss <= rounding


@piece
def _code(
    atoms: Dictionary, signal: _Signal, terms: Terms, active: _Active, prices: _Prices
) -> int:
    """Returns the size of the support, or −1 for giving up.

    It leaves bounds on the pulls as the `exact` prices, with an infinite one if the budget ran out.
    """
    unit, k, budget, checks = 1 / signal.length, 0, terms.budget, 0
    for m in range(len(signal.c)):
        prices.start[m] = unit * atoms.shortness[m] * signal.c[m]
        prices.limits[m] = unit * atoms.shortness[m] * terms.lam * signal.weights[m]
    if _largest(prices.limits)[1] < _FAINT:
        return -1
    is_exact = False  # Whether the prices are.
    while checks < _MOST_CHECKS:
        if not is_exact:
            _price(atoms, unit, terms.nonneg, active, k, prices)
        before = budget
        while True:
            p, expected = _largest(prices.violations)
            if expected <= 0:
                break
            pull = _pull(atoms.gram, signal.c, p, active, k)
            violation = (pull if terms.nonneg else abs(pull)) - terms.lam * signal.weights[p]
            if not unit * atoms.shortness[p] * violation > _STILL_TRUE * expected + _EPSILON:
                break
            k = _enter(p, np.sign(pull), violation, atoms.gram[p, p] + terms.l2, active, k)
            prices.violations[p], budget = 0, budget - 1
            if k < 0 or not budget:
                prices.exact[0] = np.inf
                return k
        if budget < before:
            is_exact = False
        elif is_exact:
            return k if expected <= 0 else -1
        elif _check(atoms, signal, terms, active, k, prices):
            is_exact, checks = True, checks + 1
        else:  # One step of iterative refinement.
            _find_direction(active, k)
            add_row(active.inverse, k, 1.0, k, active.x, 0)
            checks += 1
    return -1


@kernel
def code_quickly(atoms: Dictionary, batch: Batch, terms: Terms, capacity: int) -> None:
    """Solve for each signal in turn, with at most `capacity` atoms."""
    n_samples, slots = batch.values.shape[1], capacity + lanes(atoms.gram)
    slots -= slots % lanes(atoms.gram)
    narrow = np.zeros((capacity + 4, slots))
    wide = np.zeros((4, atoms.cosines.shape[1]), np.float32)
    active = _Active(np.zeros(slots, np.intp), narrow[0], narrow[1], narrow[2], narrow[3:])
    prices = _Prices(wide[0], wide[1], wide[2], wide[3], np.zeros(atoms.gram.shape[1]))
    r = np.zeros(atoms.rows.shape[1])
    for b in range(len(batch.values)):
        for n in range(n_samples):
            r[n] = batch.values[b, n]
        length = max(np.sqrt(dot(r, r, n_samples)), _TINY)
        signal = _Signal(batch.c[b], batch.weights[b % len(batch.weights)], length)
        k = _code(atoms, signal, terms, active, prices)
        for i in range(k):
            if not active.x[i] * active.sign[i] >= 0:
                k = -1
        for i in range(k):
            batch.x[b, active.atom[i]] = active.x[i]
        _less_rows(r, atoms.rows, active.atom, active.x, k, r)
        for n in range(n_samples):
            batch.residuals[b, n] = r[n]
        batch.peaks[b] = _largest(prices.exact)[1] if k >= 0 else np.nan


@kernel
def normalise(gram: Array, cosines: Array, lengths: Array, shortness: Array) -> None:
    """Fill in the rest of a `Dictionary`."""
    for m in range(len(gram)):
        lengths[m] = np.sqrt(gram[m, m])
        shortness[m] = 1 / lengths[m] if lengths[m] else 0.0
    for p in range(len(gram)):
        for m in range(len(gram)):
            cosines[p, m] = shortness[p] * gram[p, m] * shortness[m]

"""Filling the gaps of a signal so that a linear predictor errs least (Janssen et al., 1986).

The predictor is fitted to the samples around a gap, by Burg's method. The filling that suits it
best then solves a banded system. Where gaps are dense, the two steps take turns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsecode.arrays.stretches import runs
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map

_HIGHEST_ORDER = 1024  # The solve costs its square for each missing sample.
_DITHER = 1e-4  # Of the signal's size. Without it, a pure tone would make the system singular.
_RIDGE = 1e-12  # Keeps rounding from making it indefinite.
_GROWING = 0.125, 0.35, 1, 1  # Shares of the order. A first filling misleads a long predictor.
_REFITS = 2  # Where the known stretches are long enough for a first fit of their own.


class Reach(NamedTuple):
    """How many samples on either side of a gap the predictor learns from, and its order."""

    context: int
    order: int


@kernel
def _burg(x: Array, known: Array, order: int) -> Array:
    """The filter that gives the error of the prediction, from the stretches that are `known`."""
    forward, backward, valid = x * known, x * known, known.copy()
    a, n = np.zeros(order + 1), len(x)
    a[0] = 1
    for m in range(1, order + 1):
        ahead, flags, cross, energy = forward[m:], known[m:], 0.0, 0.0
        for i in range(n - m):
            valid[i] *= flags[i]
            cross += valid[i] * ahead[i] * backward[i]
            energy += valid[i] * (ahead[i] * ahead[i] + backward[i] * backward[i])
        if energy == 0:
            break
        k = -2 * cross / energy
        for i in range(n - m):
            ahead[i], backward[i] = ahead[i] + k * backward[i], backward[i] + k * ahead[i]
        for j in range(m // 2 + 1):
            a[j], a[m - j] = a[j] + k * a[m - j], a[m - j] + k * a[j]
    return a


@piece
def _precision(sums: Array, last: int, i: int, j: int) -> float:
    """The entry, for i ≤ j, of the inverse covariance of a predictor's process on 0 … last."""
    order = len(sums) - 1
    return sums[min(i, last - j, order), j - i] if j - i <= order else 0.0


@kernel
def _system(x: Array, missing: Array, at: Array, a: Array) -> tuple[Array, Array]:
    """The equations of the most probable x[at]: the matrix's lower bands, and the right side."""
    order, last, sums = len(a) - 1, len(x) - 1, np.empty((len(a), len(a)))
    padded, known = np.append(a, np.zeros(order)), np.where(missing, 0.0, x)
    sums[0] = a[0] * a
    for k in range(1, len(a)):  # sums[k, lag] adds up a[m] · a[m + lag] over m ≤ k.
        shifted = padded[k:]
        for lag in range(len(a)):
            sums[k, lag] = sums[k - 1, lag] + a[k] * shifted[lag]
    count = (np.searchsorted(at, at + len(a)) - np.arange(len(at))).max()
    bands, target = np.zeros((len(at), count)), np.zeros(len(at))
    for row, i in enumerate(at):
        for j in range(max(i - order, 0), min(i + order, last) + 1):
            target[row] -= _precision(sums, last, min(i, j), max(i, j)) * known[j]
        for k in range(min(count, len(at) - row)):
            bands[row, k] = _precision(sums, last, i, at[row + k])
        bands[row, 0] *= 1 + _RIDGE
    return bands.T, target


def _interpolate(x: Array, missing: Array, a: Array) -> None:
    if len(at := np.flatnonzero(missing)):
        _, solution, failed = scipy.linalg.lapack.dpbsv(
            *_system(x, missing, at, a), lower=1, overwrite_ab=1
        )
        if not failed:
            x[at] = solution


def _predicted(first: Array, missing: Array, order: int, beyond: Array | None) -> Array:
    """One window. `beyond` is ±1 where the truth lies above or below the first filling."""
    mean = first[~missing].mean()
    size = np.abs(first - mean).max()
    if not size:
        return first
    order = max(min(order, int((~missing).sum()) // 3), 1)
    limits = (first - mean) / size
    x, dither = limits.copy(), np.random.default_rng(0).normal(0, _DITHER, len(first))
    spans = np.diff(runs(~missing))[:, 0]
    is_sparse = beyond is None and np.maximum(spans - order, 0).sum() >= order
    for number, share in enumerate([1] * _REFITS if is_sparse else _GROWING):
        known = ~missing if is_sparse and not number else np.ones(len(first))
        a = _burg(x + dither, known.astype(float), max(int(share * order), 1))
        _interpolate(x, missing, a)
        if beyond is not None and share == 1 and (short := beyond * (x - limits) < 0).any():
            x[short] = limits[short]
            _interpolate(x, missing & ~short, a)
    return mean + size * x


def predicted_filling(
    first: Array,
    missing: Array,
    reach_for: Callable[[int], Reach | None],
    beyond: Array | None = None,
) -> Array:
    """For one channel, from a first filling. A gap whose length has no reach keeps that."""
    gaps, tasks, out = runs(missing).tolist(), [], first.astype(float)
    while gaps:
        start, stop = gaps.pop()
        if (reach := reach_for(stop - start)) is None:
            continue
        # Gaps close by share one predictor, unless they need a longer one.
        while gaps and stop - gaps[-1][0] <= reach.context:
            if (other := reach_for(gaps[-1][1] - gaps[-1][0])) is None or other > reach:
                break
            start = gaps.pop()[0]
        tasks.append((start, stop, reach))

    def work(task: tuple[int, int, Reach]) -> None:
        start, stop, (context, order) = task
        window = slice(max(start - context, 0), stop + context)
        if not missing[window].all():
            signs = None if beyond is None else beyond[window]
            x = _predicted(
                first[window].astype(float), missing[window], min(order, _HIGHEST_ORDER), signs
            )
            out[start:stop] = x[start - window.start : stop - window.start]

    parallel_map(work, tasks)
    return np.where(missing, out, first)

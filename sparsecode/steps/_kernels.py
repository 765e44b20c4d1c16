"""Kernels on the running sums (2, C, n + 1) of a signal's weights, and of its weighted values.

A cut's gain is by how much it lowers the weighted sum of squares.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array

_SHIFTS = 2  # Windows of one length overlap, so that each step is near the middle of one.
_MOST_STARTS = 256  # Kept by `best_cuts`. It bounds the time where there are many weak candidates.
_TINY = 1e-300


class Price(NamedTuple):
    """Of a plateau of length l: fixed − per_log · log(l) + for_skew / √l + for_tails / l."""

    fixed: float
    per_log: float
    for_skew: float
    for_tails: float


@piece
def _for_length(price: Price, length: int) -> float:
    return (price.for_skew * np.sqrt(length) + price.for_tails) / length - price.per_log * np.log(
        length
    )


@piece
def _gains(sums: Array, start: int, stop: int, out: Array) -> None:
    """out[k] for the cut before sample start + k, of the samples from `start` to `stop`."""
    for k in range(stop - start):
        out[k] = 0.0
    for c in range(sums.shape[1]):
        weights, totals = sums[0, c, start : stop + 1], sums[1, c, start : stop + 1]
        first, last, before = weights[0], weights[-1], totals[0]
        mean = (totals[-1] - before) / max(last - first, _TINY)
        for k in range(stop - start):
            left, right = weights[k] - first, last - weights[k]
            excess = totals[k] - before - mean * left
            gain = excess * excess * (last - first) / (left * right)
            out[k] += gain if left * right > 0 else 0.0


@piece
def _best(gains: Array, count: int) -> int:
    best, greatest = 0, 0.0
    for k in range(count):
        if gains[k] > greatest:
            best, greatest = k, gains[k]
    return best


@kernel
def window_gains(sums: Array, shortest: int) -> Array:
    """For each sample, the most that a cut before it gains in a window in which it is the best.

    The windows have every length 2ᵏ · shortest (Kovács, Li, Bühlmann and Munk, 2023).
    """
    n, length = sums.shape[2] - 1, shortest
    found, gains = np.zeros(n), np.empty(n)
    while length < 2 * n or length == shortest:
        for start in range(0, n, length // _SHIFTS):
            stop = min(start + length, n)
            _gains(sums, start, stop, gains)
            best = _best(gains, stop - start)
            found[start + best] = max(found[start + best], gains[best])
        length *= 2
    return found


@kernel
def best_splits(sums: Array, edges: Array) -> Array:
    """The best cut between each two edges."""
    cuts, gains = edges[:-1].copy(), np.empty(sums.shape[2])
    for j in range(len(cuts)):
        _gains(sums, edges[j], edges[j + 1], gains)
        cuts[j] += _best(gains, edges[j + 1] - edges[j])
    return cuts


@kernel
def recentre(sums: Array, edges: Array, counts: Array, fewest: int, variance: float) -> None:
    """Move each inner edge to the median of its posterior, which errs less than the mode does."""
    odds = np.empty(sums.shape[2])
    for j in range(1, len(edges) - 1):
        start, stop = edges[j - 1], edges[j + 1]
        _gains(sums, start, stop, odds)
        for k in range(stop - start):
            at = counts[start + k]
            odds[k] *= min(at - counts[start], counts[stop] - at) >= fewest
        top, total = odds[_best(odds, stop - start)], 0.0
        for k in range(stop - start if top > 0 else 0):
            below = (odds[k] - top) / (2 * variance)
            total += np.exp(below) if below > -20 and odds[k] > 0 else 0.0
            odds[k] = total
        if top > 0:
            edges[j] = start + np.searchsorted(odds[: stop - start], total / 2)


@kernel
def best_cuts(weights: Array, means: Array, counts: Array, fewest: int, price: Price) -> Array:
    """Optimal partitioning of blocks (m, C), which drops starts that cannot win, as PELT does.

    A plateau costs its sum of squares, plus its price. `counts` (m + 1,) has
    the samples before each block. Returns, for each block, where the plateau before it begins.
    """
    m, channels = means.shape
    previous, starts = np.zeros(m + 1, np.intp), np.zeros(_MOST_STARTS, np.intp)
    costs, levels = np.zeros(_MOST_STARTS), np.zeros((_MOST_STARTS, 2, channels))
    slack = price.per_log * np.log(max(counts[-1], 1))  # The most that length can make up for.
    live = 1
    for j in range(m):
        least = np.inf
        for s in range(live):
            for c in range(channels):
                held, error = levels[s, 0, c], means[j, c] - levels[s, 1, c]
                share = weights[j, c] / max(held + weights[j, c], _TINY)
                costs[s] += held * share * error * error
                levels[s, 0, c], levels[s, 1, c] = (
                    held + weights[j, c],
                    levels[s, 1, c] + share * error,
                )
            length = counts[j + 1] - counts[starts[s]]
            cost = costs[s] + _for_length(price, length) if length >= fewest else np.inf
            if cost < least:
                least, previous[j + 1] = cost, starts[s]
        least, kept, worst = least + price.fixed, 0, 0
        for s in range(live):
            if costs[s] <= least + slack:
                starts[kept], costs[kept] = starts[s], costs[s]
                for c in range(channels):
                    levels[kept, 0, c], levels[kept, 1, c] = levels[s, 0, c], levels[s, 1, c]
                worst, kept = kept if costs[kept] > costs[worst] else worst, kept + 1
        live = kept
        if least < np.inf:
            new, live = (worst, live) if live == _MOST_STARTS else (live, live + 1)
            starts[new], costs[new], levels[new] = j + 1, least, 0.0
    return previous

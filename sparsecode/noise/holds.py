"""Signals in which each reading is repeated, as when a logger polls faster than its sensor reads.

The repeats share one error. So the noise is measured, and removed, on the readings alone.
"""

import numpy as np

from sparsecode.runtime.numerics import Array

# A clean staircase has runs too, and to take it for noise would erase it. It has fewer runs, or
# only a few levels, or longer runs whose levels are drawn at random.
_FEWEST_READINGS, _FEWEST_LEVELS = 20, 9
_BRIEF, _MANY = 8, 50  # So many runs of at most this mean length are held, whatever their levels.
_CHANCE = 3  # Standard errors of a correlation.
_REGULAR = 0.6  # The share of the runs that last one period. Others are equal readings in a row.
_FEWEST_HELD = 0.05  # Of the readings. Fewer repeats hardly bias an estimate.
_MOST_TO_NEIGHBOURS = 0.75  # Of the changes. With more, the noise is below the rounding.


def _exceeds_chance(levels: Array, lengths: Array) -> bool:
    """Rounded values also tie by chance, but less often than they move to a neighbouring level.

    Ties at the commonest level and at the extremes are silence and clipping.
    """
    known = ~np.isnan(levels)
    distinct, ranks = np.unique(levels[known], return_inverse=True)
    if len(distinct) < _FEWEST_LEVELS:
        return False
    to_neighbours = np.mean(np.abs(np.diff(ranks)) == 1)
    resting = np.isin(ranks, [0, int(np.bincount(ranks).argmax()), len(distinct) - 1])
    held = np.mean(lengths[known][~resting] > 1)
    return bool(to_neighbours < min(held - _FEWEST_HELD, _MOST_TO_NEIGHBOURS))


def _follow_a_signal(levels: Array) -> bool:
    """Whether neither the levels nor their jumps are independent, as those of a staircase are."""

    def has_memory(line: Array) -> bool:
        line = line - line.mean()
        sums = np.abs([line[lag:] @ line[:-lag] for lag in (1, 2)])
        return bool(sums.max() > _CHANCE * (line @ line) / len(line) ** 0.5)

    return has_memory(levels) and has_memory(np.diff(levels))


def are_irregular(starts: Array) -> bool:
    """Whether the readings are unevenly spaced, as when each gap was filled with the last one."""
    lengths = np.diff(starts)
    return bool(lengths.min() == 1 and np.ptp(lengths) > 1)


def reading_starts(values: Array) -> Array | None:
    """For a signal (n, C) with held samples, the index at which each reading begins."""
    missing = np.isnan(values)
    changes = (values[1:] != values[:-1]) & ~(missing[1:] & missing[:-1])
    starts = np.append(0, np.flatnonzero(changes.any(1)) + 1)
    if not _FEWEST_READINGS <= len(starts) <= (1 - _FEWEST_HELD) * len(values):
        return None
    lengths = np.diff(starts, append=len(values))
    levels = values[starts, changes.sum(0).argmax()]
    if not _exceeds_chance(levels, lengths):
        return None
    usual = lengths[np.abs(lengths - np.quantile(lengths, 0.3, method="lower")) <= 1]
    is_regular = len(usual) >= _REGULAR * len(starts) and usual.min() > 1
    period = usual.mean() if is_regular else lengths.mean()
    is_brief = period <= _BRIEF and len(starts) >= _MANY
    if not (is_brief or (is_regular and _follow_a_signal(levels[~np.isnan(levels)]))):
        return None
    if not is_regular:
        return starts
    counts = np.maximum(np.rint(lengths / period), 1).astype(int)
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return starts.repeat(counts) + within * lengths.repeat(counts) // counts.repeat(counts)

"""Signals in which each reading is repeated, as when a logger polls faster than its sensor reads.

The repeats share one error. So the noise is measured, and removed, on the readings alone.
"""

import numpy as np

from sparsecode.runtime.numerics import Array

# A clean staircase has runs too. It has fewer of them, or longer ones, or only a few levels.
_FEWEST_READINGS, _FEWEST_LEVELS, _READINGS_PER_HOLD = 20, 9, 4
_LONGEST_IRREGULAR = 8  # Samples in a mean run, if no period shows that a clock is at work.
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
    if not _exceeds_chance(values[starts, changes.sum(0).argmax()], lengths):
        return None
    usual = lengths[np.abs(lengths - np.quantile(lengths, 0.3, method="lower")) <= 1]
    period = usual.mean()
    if len(usual) < _REGULAR * len(starts) or usual.min() == 1:
        return starts if lengths.mean() <= _LONGEST_IRREGULAR else None
    if len(starts) < _READINGS_PER_HOLD * period:
        return None
    counts = np.maximum(np.rint(lengths / period), 1).astype(int)
    within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return np.repeat(starts, counts) + within * np.repeat(lengths, counts) // np.repeat(
        counts, counts
    )

"""The level of white noise in a signal whose samples are unevenly spaced in time.

Taken as even, such a signal seems to jerk from sample to sample, and that passes for noise.
"""

import numpy as np

from sparsecode.noise.holds import reading_starts
from sparsecode.runtime.numerics import MAD, Array
from sparsecode.tv.trends import DividedDifferences

_ORDERS = 1, 2, 3, 4  # Of the differences in which the noise is sought.
_CLOSEST, _ENOUGH = 0.3, 300  # The share of those that count, by their span; and the least number.
_TAIL = 3.5  # Deviations. A larger difference holds a jump.
_SAME_LEVEL = 0.9  # Times that lower the level by less than this explain none of it.


def _level(times: Array, line: Array) -> float:
    """From the differences of close samples, at the order that leaves the least of the signal."""
    levels = []
    for order in _ORDERS[: max(len(line) - 1, 0) // 2]:
        band, spans = DividedDifferences(times, order).band, times[order:] - times[:-order]
        sizes = np.abs(band.forward(line)) / np.linalg.norm(band.values, axis=1)
        sizes = sizes[spans <= np.quantile(spans, min(max(_CLOSEST, _ENOUGH / len(spans)), 1))]
        levels.append(np.sqrt(np.mean(sizes[sizes <= _TAIL * np.median(sizes) / MAD] ** 2)))
    return float(min(levels, default=0.0))


def level_at(times: Array, line: Array) -> tuple[float, bool]:
    """The level, and whether it is lower for the times than it would be without them."""
    at = reading_starts(line[:, None])
    at = np.arange(len(line)) if at is None else at
    at = at[~np.isnan(line[at])]
    in_time, in_order = (_level(each, line[at]) for each in (times[at], np.arange(len(at))))
    return min(in_time, in_order), in_time < _SAME_LEVEL * in_order

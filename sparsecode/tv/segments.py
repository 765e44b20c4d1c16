"""One long signal on several threads, by cutting it where the dual variable is certain.

Strings cannot cross. So if the string through a window, pinned to one wall of the tube at both
ends, touches the other wall, then the true string touches that wall there too.
"""

from itertools import pairwise

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.core.stepper import Certificate
from sparsecode.core.threads import parallel_map, split
from sparsecode.functions.taut_string import Pair, taut_string
from sparsecode.tv._gap import line_gap
from sparsecode.tv._line_kernels import dual_of

_WINDOW = 4096  # Samples searched for a cut: enough for most signals, and a negligible cost.
LONG = 100_000  # Samples from which a second thread repays the cutting.


def _cut_after(y: Array, lam: float, start: int) -> list[tuple[int, float]]:
    """The first sample of a new segment and the dual variable before it, if one can be found."""
    window = y[start : start + _WINDOW]
    x = np.empty_like(window)
    for pin in (lam, -lam):
        taut_string(window, None, lam, None, (-np.inf, np.inf), (pin, pin), x)
        touches = np.flatnonzero(np.sign(pin) * np.diff(x) < 0)
        if len(touches):
            return [(start + int(touches[0]) + 1, -pin)]
    return []


def solve_in_segments(y: Array, lam: float, box: Pair) -> Certificate:
    """The exact solution for one unweighted signal, as (1, n)."""
    x, u = np.empty_like(y), np.empty(len(y) - 1)
    parts = split(len(y), 100, most=max(len(y) // 16, LONG))
    cuts = [cut for part in parts[1:] for cut in _cut_after(y, lam, part.start)]

    def work(ends: tuple[tuple[int, float], tuple[int, float]]) -> None:
        (start, before), (stop, after) = ends
        taut_string(y[start:stop], None, lam, None, box, (before, after), x[start:stop])
        dual_of(y[start:stop], None, lam, None, before, x[start:stop], u[start : stop - 1])
        u[stop - 1 : stop] = after

    parallel_map(work, list(pairwise([(0, 0.0), *cuts, (len(y), 0.0)])))
    objective, gap = line_gap(y, None, lam, None, box, x, u)
    return Certificate(x[None], u[None], objective, objective - gap)

"""One long signal on several threads, by cutting it where the dual variable is certain.

Strings cannot cross. So if the string through a window, pinned to one wall of the tube at both
ends, touches the other wall, then the true string touches that wall there too.
"""

from itertools import pairwise

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.functions.taut_string import Pair, taut_string
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv._gap import line_gap
from sparsecode.tv._line_kernels import dual_of

_WINDOW = 4096  # Samples searched for a cut: enough for most signals, and a negligible cost.
_WINDOWS_PER_SEGMENT = 12  # A long window costs this small a share of the segment after it.
LONG = 100_000  # Samples from which a second thread repays the cutting.

Cut = tuple[int, float]  # The first sample of a segment, and the dual variable before it.


def _cut_after(y: Array, lam: float, start: int, size: int, pin: float) -> Cut | None:
    """A cut within a window of this size, whose ends are pinned to one wall."""
    window = y[start : start + size]
    x = np.empty_like(window)
    taut_string(window, None, lam, None, (-np.inf, np.inf), (pin, pin), x)
    touches = np.flatnonzero(np.sign(pin) * np.diff(x) < 0)
    return (start + int(touches[0]) + 1, -pin) if len(touches) else None


def _cuts(y: Array, lam: float) -> list[Cut]:
    """Short windows serve most signals. A smooth one at a large λ needs a few long ones."""

    def search(start: int, size: int) -> Cut | None:
        # Where the signal rises, the string follows the wall at +λ, so the other is pinned first.
        pin = -lam if y[min(start + size, len(y)) - 1] > y[start] else lam
        return _cut_after(y, lam, start, size, pin) or _cut_after(y, lam, start, size, -pin)

    parts = split(len(y), 100, most=max(len(y) // 16, LONG))
    cuts = [search(part.start, _WINDOW) for part in parts[1:]]
    if not any(cuts) and len(parts := split(len(y), 100)) > 1:
        size = len(y) // len(parts) // _WINDOWS_PER_SEGMENT
        cuts = parallel_map(lambda part: search(part.start - size // 2, size), parts[1:])
    return [cut for cut in cuts if cut]


def solve_in_segments(y: Array, lam: float, box: Pair) -> Certificate:
    """The exact solution for one unweighted signal, as (1, n)."""
    x, u = np.empty_like(y), np.empty(len(y) - 1)

    def work(ends: tuple[Cut, Cut]) -> None:
        (start, before), (stop, after) = ends
        taut_string(y[start:stop], None, lam, None, box, (before, after), x[start:stop])
        dual_of(y[start:stop], None, lam, None, before, x[start:stop], u[start : stop - 1])
        u[stop - 1 : stop] = after

    parallel_map(work, list(pairwise([(0, 0.0), *_cuts(y, lam), (len(y), 0.0)])))
    objective, gap = line_gap(y, None, lam, None, box, x, u)
    return Certificate(x[None], u[None], objective, objective - gap)

"""One long signal on several threads.

Each thread solves a segment, with a guess at the dual variable where it is cut. A guess was right
if x jumps its way there. Otherwise the stretch between two jumps around the cut is solved again,
and that is right once those jumps have kept their directions.
"""

from itertools import pairwise

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.functions.taut_string import Pair, taut_string
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv._gap import line_gap
from sparsecode.tv._line_kernels import dual_of, next_jump

LONG = 40_000  # Samples from which a second thread repays its waking.
WORK = 300  # For each sample, in multiply-adds.
_FIRST_REACH, _FURTHER = 256, 3  # Samples on either side of a cut, and how they grow.

Cut = tuple[int, float]  # The first sample of a segment, and the dual variable before it.


class _Segments:
    def __init__(self, y: Array, lam: float, box: Pair) -> None:
        self.y, self.lam, self.box = y, lam, box
        self.x, self.u = np.empty_like(y), np.empty(len(y) - 1)

    def guess(self, at: int) -> Cut:
        """Where a smooth signal rises, the string follows the wall at +λ."""
        return at, self.lam if self.y[at] > self.y[at - 1] else -self.lam

    def solve(self, ends: tuple[Cut, Cut]) -> None:
        (start, before), (stop, after) = ends
        part = slice(start, stop)
        taut_string(self.y[part], None, self.lam, None, self.box, (before, after), self.x[part])

    def holds(self, cut: Cut) -> bool:
        at, pin = cut
        return not pin or np.sign(pin) * (self.x[at] - self.x[at - 1]) >= 0

    def jump(self, start: int, direction: int) -> Cut:
        """The first one from `start` on, or else the end of the signal."""
        at = next_jump(self.x, start, direction)
        return at, self.lam * float(np.sign(self.x[at] - self.x[at - 1])) if 0 < at < len(
            self.x
        ) else 0.0

    def mend(self, cut: Cut, later: dict[int, float]) -> None:
        """It removes those of the `later` cuts that it solves across."""
        ends, reach = (cut, cut), _FIRST_REACH
        while not all(map(self.holds, ends)):
            start, stop = self.jump(cut[0] - reach, -1), self.jump(cut[0] + reach, 1)
            start, stop = min(start, ends[0]), max(stop, ends[1])
            while stop[0] in later:
                stop = self.jump(stop[0] + 1, 1)
            reach = _FURTHER * max(cut[0] - start[0], stop[0] - cut[0])
            # With so few jumps, a stretch seldom holds, and costs nearly as much as the whole.
            ends = (start, stop) if reach < len(self.x) / 2 else ((0, 0.0), (len(self.x), 0.0))
            self.solve(ends)
        for at in [at for at in later if at < ends[1][0]]:
            del later[at]

    def certify(self, ends: tuple[Cut, Cut]) -> Pair:
        """The objective and the gap of a segment between two jumps, with the first of them."""
        (start, before), (stop, after) = ends
        y, x, u = self.y[start:stop], self.x[start:stop], self.u[start : stop - 1]
        dual_of(y, None, self.lam, None, before, x, u)
        self.u[stop - 1 : stop] = after
        objective, gap = line_gap(y, None, self.lam, None, self.box, (before, after), x, u)
        return objective + before * (float(x[0]) - float(self.x[start - 1])), gap


def solve_in_segments(y: Array, lam: float, box: Pair) -> Certificate:
    """The exact solution for one unweighted signal, as (1, n)."""
    segments, starts = _Segments(y, lam, box), [part.start for part in split(len(y), WORK)[1:]]
    first, last, guesses = (0, 0.0), (len(y), 0.0), dict(map(segments.guess, starts))
    parallel_map(segments.solve, list(pairwise([first, *guesses.items(), last])))
    while guesses:
        at = min(guesses)
        segments.mend((at, guesses.pop(at)), guesses)
    jumps = sorted({first, last, *(segments.jump(start, 1) for start in starts)})
    objective, gap = np.sum(parallel_map(segments.certify, list(pairwise(jumps))), axis=0)
    return Certificate(segments.x[None], segments.u[None], float(objective), float(objective - gap))

"""Mehrotra's predictor and corrector, on a sum of terms.

That each z is Ax, and that the multipliers balance, holds at the start, and Newton's steps keep it
so. Neither is measured again: the enormous weights of the last steps would magnify its rounding.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import NO_ADMM, Certificate, Measure, Report, Stepper
from sparsecode.core.stopping import ROUNDING_GAP, StoppingRule, exact_gap
from sparsecode.methods import InteriorPoint
from sparsecode.model.banded.terms import BandTerm, along
from sparsecode.operators.band import Band, Factors
from sparsecode.runtime.numerics import Array, ratios
from sparsecode.runtime.threads import parallel_map

_TO_THE_BOUNDARY = 0.99  # The share of the way that a step may go.
_DONE = 1e-13  # Of the objective: a smaller gap is rounding.
_SHORTEST = 1e-8  # A shorter step means that rounding has taken over, or that nothing is feasible.
_MOST_STEPS = 300  # Several times what a run needs.
_NO_STIFFNESS = 1e-50  # Of the largest: that of a weight which only stands in for zero.
_DAMPING = 1e-11  # Far above rounding, and so small that the gap does not feel it.
_COPIES = 8  # Of the band, in the rows, the triangle and the rotations.


class _Direction(NamedTuple):
    x: Array
    imbalance: Array
    fall: Array  # These two are the `Trial` of all the terms.
    cross: Array


class CentralPath:
    """Some signals on their way, from x (signals, n). At most one term is of the identity."""

    def __init__(self, x: Array, terms: Sequence[BandTerm], size: float = 0.0) -> None:
        """`size` is a typical objective, for a start that costs nothing but may be infeasible."""
        self.start, self.shift, self.terms = x, np.zeros(x.shape), terms
        self.degree = max(sum(term.degree for term in terms), 1)
        self.objective: Array = np.sum([term.cost() for term in terms], 0)
        self.first = np.where(self.objective > 0, self.objective, size)
        self.is_open, self.miss = self.first > 0, np.ones(len(x))
        self.errors, self.imbalance = 1.0 * self.is_open, np.zeros(x.shape)
        self.reach = np.zeros(len(x))  # The first range of x that is not zero.
        self.loose: Array | None = None  # The unknowns that have no stiffness of their own.
        for term in terms:
            term.begin(np.where(self.is_open, self.first, 1.0) / self.degree)

    @property
    def x(self) -> Array:
        return self.start + self.shift

    def _newton(self) -> Callable[[Array | None], _Direction]:
        """Factorise, and return what solves for a centre."""
        stiffness = {term: term.stiffness() for term in self.terms}
        zeros = np.zeros(self.shift.shape)
        own = next((term for term in self.terms if term.rows is None), None)
        banded = {term: term.rows for term in self.terms if term.rows is not None}
        diagonal, damping = stiffness[own] if own else zeros, None
        if self.loose is None:
            self.loose = diagonal <= _NO_STIFFNESS * diagonal.max(1, keepdims=True)
        if (loose := self.loose).any():
            damping = self._damping()
            diagonal = np.where(loose, damping, diagonal)
        weights = _side_by_side([stiffness[term] for term in banded])
        factors = Factors(Band.stacked(list(banded.values())), diagonal, weights)

        def solve(centre: Array | None) -> _Direction:
            near, imbalance = own.target(centre) if own else zeros, zeros
            if damping is not None:
                near = np.where(loose, self.imbalance / damping, near)
            targets = _side_by_side([term.target(centre) for term in banded])
            dx, on_x, on_rows = factors.solve(near, targets)
            if damping is not None:
                imbalance, on_x = np.where(loose, [on_x, zeros], [zeros, on_x])
            trials = [own.trial(on_x)] if own else []
            for term, rows in banded.items():
                trials.append(term.trial(on_rows[:, : len(rows.first)]))
                on_rows = on_rows[:, len(rows.first) :]
            falls, crosses = np.array(trials).swapaxes(0, 1)
            return _Direction(dx, imbalance, falls.max(0), crosses.sum(0))

        return solve

    def _damping(self) -> Array:
        """A stiffness for the loose unknowns. If nothing else holds them, rounding moves them.

        The multipliers then miss their balance by a little, which the next step makes up for.
        """
        reach = self.reach = np.where(self.reach > 0, self.reach, np.ptp(self.x, axis=1))
        energy = np.maximum(self.objective, _DONE * self.first) / self.start.shape[1]
        return (_DAMPING * np.where(energy > 0, energy, 1) / np.where(reach > 0, reach, 1) ** 2)[
            :, None
        ]

    @np.errstate(all="ignore")  # A signal whose step is NaN stays where it is.
    def step(self) -> None:
        gap, solve = sum(term.gap for term in self.terms), self._newton()
        bold = solve(None)
        length = 1 / np.maximum(bold.fall, 1)
        left = (1 - length + length**2 * ratios(bold.cross, gap)).clip(_SHORTEST, 1)
        step = solve(gap / self.degree * left**3)
        length = 1 / np.maximum(step.fall / _TO_THE_BOUNDARY, 1)
        self.is_open &= length > _SHORTEST
        length = np.where(self.is_open, length, 0.0)
        for term in self.terms:
            term.move(length)
        self.shift += along(step.x, length)
        self.imbalance += along(step.imbalance, length)
        self.miss *= 1 - length
        self.objective = np.sum([term.cost() for term in self.terms], 0)
        gap = sum(term.gap for term in self.terms)
        errors = ratios(
            gap + self.miss * self.first, np.maximum(self.objective, _DONE * self.first)
        )
        self.errors = np.where(self.is_open, errors, self.errors)
        self.is_open &= errors > _DONE


def _side_by_side(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else np.hstack(arrays)


class BandedStepper(Stepper):
    """The parts of a batch step side by side."""

    gap_period, measures_gap = 1, True

    def __init__(
        self, paths: list[CentralPath], certify: Callable[[list[CentralPath]], Certificate]
    ) -> None:
        self.paths, self._certify, self.n_iter = paths, certify, 0
        self.best: Certificate | None = None

    @property
    def error(self) -> float:
        return max(float(path.errors.max()) for path in self.paths)

    def step(self) -> Report:
        parallel_map(CentralPath.step, [path for path in self.paths if path.is_open.any()])
        self.n_iter += 1
        final = self.n_iter >= _MOST_STEPS or not any(path.is_open.any() for path in self.paths)
        objective = sum(float(path.objective.sum()) for path in self.paths)
        return Report(NO_ADMM | {"objective": objective}, (Measure(self.error),), final)

    def certify(self) -> Certificate:
        """The best so far, as the last steps may be lost in rounding."""
        now = self._certify(self.paths)
        if self.best is None or not self.best.improves_on(now) or not self.is_good_enough():
            self.best = now
        return self.best

    def is_good_enough(self) -> bool:
        """If the path has ended, what is left of the gap is rounding, which no method mends."""
        return self.error <= ROUNDING_GAP


def banded_stage(
    begin: Callable[[], BandedStepper], entries: float, dtype: np.dtype[Any]
) -> Stage[BandedStepper]:
    """`entries` counts those of all the signals' bands, and `dtype` is the result's."""
    stopping = StoppingRule(gap_tol=exact_gap(dtype), max_iter=100_000)
    return Stage(InteriorPoint(), begin, stopping, memory=8 * _COPIES * entries)

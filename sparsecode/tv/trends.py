"""The whole 1-D model: differences of any order at any times, channels, and either misfit.

Its gap is as in `_gap.py`. Where the misfit is flat or linear, what Dᵀu has beyond its slope is
multiplied by how far the solution can lie from x. For steps, that is at most the data's range. A
trend can go anywhere, so each method offers a u that leaves only rounding there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from sparsecode.core.loop import iterate
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate
from sparsecode.core.stopping import Options
from sparsecode.functions.shrinkage import group_norms
from sparsecode.model.banded.groups import GroupsTerm
from sparsecode.model.banded.stepper import BandedStepper, CentralPath, banded_stage
from sparsecode.model.banded.terms import AbsoluteTerm, BandTerm, SquaresTerm
from sparsecode.operators.band import Band
from sparsecode.runtime.numerics import Array, double, epsilon, inner, plain, ratios
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv._median_kernels import solve_by_medians

_ENTRIES_AT_ONCE = 20_000  # Of a batch's bands. The arrays of a step then stay in the cache.
_EXACT_FIT, _ROUNDINGS = 1e-12, 10  # Relative errors: of a fit, and in epsilons of each value of x.


@dataclass(frozen=True)
class DividedDifferences:
    """D₁ = Δ and Dₖ₊₁ = Δ (k / (t[i + k] − t[i])) Dₖ, along axis 1 (Tibshirani, 2014)."""

    times: Array
    order: int

    @cached_property
    def _rates(self) -> list[Array]:
        times = self.times[:, None]
        return [k / (times[k:] - times[:-k]) for k in range(1, self.order)]

    def forward(self, x: Array) -> Array:
        for rates in self._rates:
            x = rates * np.diff(x, axis=1)
        return np.diff(x, axis=1)

    def adjoint(self, u: Array) -> Array:
        for rates in reversed(self._rates):
            u = -rates * np.diff(u, axis=1, prepend=0, append=0)
        return -np.diff(u, axis=1, prepend=0, append=0)

    def integrated(self, d: Array) -> Array:
        """The u with Dᵀu = d, for a d that is orthogonal to the polynomials that D removes."""
        for rates in self._rates:
            d = -np.cumsum(d, axis=1)[:, :-1] / rates
        return -np.cumsum(d, axis=1)[:, :-1]

    @cached_property
    def band(self) -> Band:
        values = np.ones((len(self.times), 1))
        for rates in [np.ones(1), *self._rates]:
            rows, values = rates * values, np.zeros((len(values) - 1, values.shape[1] + 1))
            values[:, 1:] = rows[1:]
            values[:, :-1] -= rows[:-1]
        return Band(np.arange(len(values)), values, len(self.times))


@dataclass(frozen=True)
class Trends:
    """Signals (B, n, C). The dual variable is (B, n − order, C)."""

    y: Array
    known: Array  # Shaped as y.
    radii: Array  # (B, n − order, 1): λ times the weights.
    D: DividedDifferences
    absolute: bool  # Whether the misfit is the ℓ1 norm.
    dtype: np.dtype[Any]  # Of the result.

    def part(self, signals: slice) -> "Trends":
        return replace(
            self, y=self.y[signals], known=self.known[signals], radii=self.radii[signals]
        )

    def misfit(self, x: Array) -> float:
        errors = np.abs(x - self.y)
        return inner(self.known, errors if self.absolute else errors**2 / 2)

    def evaluate(self, x: Array, u: Array) -> Certificate:
        """A u that is too long shrinks as a whole. To clip it would spoil Dᵀu by far more."""
        rounded, u = x.astype(self.dtype), u * (self.radii > 0)
        x = double(rounded)
        u /= ratios(group_norms(u, 2), self.radii).max(1, keepdims=True, initial=1.0)
        steps, d, errors = self.D.forward(x), self.D.adjoint(u), x - self.y
        misfit, cost = self.misfit(x), inner(self.radii, group_norms(steps, 2))
        reach = _range(self.y) + _range(x) + np.abs(errors)
        if self.absolute:
            excess = np.maximum(np.abs(d) - self.known, 0)
            gap = misfit + inner(d, errors) + inner(excess, reach)
        else:
            slopes = np.abs(self.known * errors + d)
            gap = np.where(self.known > 0, ratios(slopes**2 / 2, self.known), slopes * reach).sum()
        objective = misfit + cost
        bound = objective - float(gap) - (cost - inner(u, steps))
        return Certificate(rounded, u, objective, max(bound, 0.0), negligible=self._rounding(x))

    def lam_max(self) -> float:
        """As a multiple of the present λ."""
        if self.known_solution():
            return 0.0
        u = self._median_dual() if self.absolute else self.D.integrated(self._off_polynomial())
        return float(ratios(group_norms(u, 2), self.radii).max())

    def _median_dual(self) -> Array:
        """From a solve under radii that no dual variable can reach."""
        radii = 2 * group_norms(self.D.integrated(self.known), 2)
        dual = iterate(
            iter([replace(self, radii=radii).interior_stage()]), Options(), warn=False
        ).dual
        assert dual is not None
        return dual

    def _off_polynomial(self) -> Array:
        """The weighted residuals of each channel's best single piece."""
        times = self.D.times
        basis = chebvander(2 * (times - times[0]) / np.ptp(times) - 1, self.D.order - 1)
        grams = np.einsum("bnc,ni,nj->bcij", self.known, basis, basis)
        moments = np.einsum("bnc,ni->bci", self.known * self.y, basis)
        x = np.einsum("bcij,bcj,ni->bnc", np.linalg.pinv(grams), moments, basis)
        return self.known * (self.y - x)

    def known_solution(self) -> Certificate | None:
        """The data, if nothing pulls on them."""
        if self.radii.any() and self.D.forward(self.y).any():
            return None
        u = np.zeros((*self.radii.shape[:2], self.y.shape[2]), self.y.dtype)
        return Certificate(self.y.astype(self.dtype), u, 0.0, 0.0)

    def _rounding(self, x: Array) -> float:
        """If x fits the data but for rounding, what an exact polynomial would cost in floats."""
        error = _ROUNDINGS * epsilon(np.float64) * np.abs(x).max()
        if np.abs(x - self.y).max(where=self.known > 0, initial=0) > _EXACT_FIT * np.abs(x).max():
            return 0.0
        return float(error * (np.abs(self.D.band.values).sum(1, keepdims=True) * self.radii).sum())

    def with_plateaus(self, x: Array, u: Array) -> Certificate:
        """Of a jump and its dual variable's room, the relatively smaller is on its way to zero."""
        found = self.evaluate(x, u)
        if self.D.order > 1:
            return found
        costs = self.radii * group_norms(np.diff(x, axis=1), 2)
        room = 1 - ratios(group_norms(u, 2), self.radii)
        begins = np.ones(x.shape[:2], bool)
        begins[:, 1:] = ((costs * costs.size > room * found.objective) | (self.radii == 0))[..., 0]
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=begins.size)
        levels = np.add.reduceat(x.reshape(begins.size, -1), starts) / lengths[:, None]
        flat = self.evaluate(levels.repeat(lengths, 0).reshape(x.shape), u)
        return flat if flat.error <= 2 * found.error else found

    @property
    def channels(self) -> int:
        """Real ones."""
        return self.y[0, 0].nbytes // 8

    def by_medians(self) -> Certificate:
        """Exact, for real steps in one channel under the ℓ1 misfit."""
        x, u = np.empty(self.y.shape), np.empty(self.radii.shape)
        arrays = [plain(each[..., 0]) for each in (self.y, self.known, self.radii, x, u)]
        tasks = split(len(x), 300 * self.y.shape[1])
        parallel_map(lambda part: solve_by_medians(*(each[part] for each in arrays)), tasks)
        return self.evaluate(x, u)

    def _terms(self) -> list[BandTerm]:
        count, A = len(self.y), self.D.band
        steps, radii = plain(self.D.forward(self.y)).view(float), self.radii[..., 0]
        variation: BandTerm
        if self.channels == 1:
            variation = AbsoluteTerm(A, steps[..., 0], radii)
        else:
            variation = GroupsTerm(A, steps, radii)
        known, parts = self.known.reshape(count, -1), self.y.itemsize // 8
        if not self.absolute:
            known = known.repeat(parts, 1)
            return [SquaresTerm(None, np.zeros(known.shape), known), variation]
        if parts == 1:
            return [AbsoluteTerm(None, np.zeros(known.shape), known), variation]
        errors = np.zeros((*known.shape, parts))
        return [GroupsTerm(Band.identity(known.shape[1]), errors, known), variation]

    def interior_stage(self) -> Stage[BandedStepper]:
        def as_signals(parts: Sequence[Array]) -> Array:
            whole = plain(np.concatenate(parts)).reshape(len(self.y), -1)
            return whole.view(self.y.dtype).reshape(len(self.y), -1, self.y.shape[2])

        def certify(paths: list[CentralPath]) -> Certificate:
            x, u = zip(*((path.x, path.terms[1].u) for path in paths), strict=True)
            return self.with_plateaus(as_signals(x), as_signals(u))

        def begin() -> BandedStepper:
            tasks = split(len(self.y), 100 * entries, most=max(_ENTRIES_AT_ONCE // entries, 1))
            parts = map(self.part, tasks)
            paths = [
                CentralPath(plain(p.y).view(float).reshape(len(p.y), -1), p._terms()) for p in parts
            ]
            return BandedStepper(paths, certify)

        entries = self.D.band.values.size * self.channels**2
        return banded_stage(begin, len(self.y) * entries, self.dtype)


def _range(x: Array) -> Array:
    """The diameter of each channel's values, or for complex ones a bound on it."""
    return np.hypot(*(np.ptp(part, axis=1, keepdims=True) for part in (x.real, x.imag)))

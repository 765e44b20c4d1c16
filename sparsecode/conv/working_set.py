"""A short list of convolutional coefficients, with the residual that they leave.

Everything is scaled by powers of two, so that the filters, the signal and the mask are about 1.
Work is cut into bands along the first axis. Neighbouring bands share samples, so the even ones run
side by side and then the odd ones. The bands depend on the shape alone, so the number of threads
has no effect on the result.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsecode.conv import _descent_kernels as passes
from sparsecode.conv import _list_kernels as kernels
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.halo import Halo, power_of_two
from sparsecode.conv.scan import Named
from sparsecode.core import checks
from sparsecode.model.model import Model
from sparsecode.runtime.jit import Kernel
from sparsecode.runtime.numerics import Array, double, ratios
from sparsecode.runtime.simd import SHORT
from sparsecode.runtime.threads import get_num_threads, parallel_map, split

# A band has at least this many positions, and this many filter lengths. Thinner bands would use
# more cores, but the seams between them converge more slowly.
_BAND_POSITIONS, _BAND_LENGTHS = 4096, 3
_RUN_COST = 16  # The time to visit one run of a filter, in the multiply-adds that `split` counts.


class Outcome(NamedTuple):
    """Of some passes."""

    passes: int
    missed: float  # An estimate of `WorkingSet.missed`, from the last of them.
    objective: float


class WorkingSet:
    """The `entries`, sorted by position and atom, and q = W(s − Dx)."""

    missed = math.inf  # As `measure` has it, after the last `renew`.
    n_nonzero = 0

    def __init__(self, model: Model, x: Array | None) -> None:
        assert isinstance(model.operator, FilterBank)
        (l1, l2, _), weights, dtype = model.shrinkage, model.squares.weights, model.signal.dtype
        halo = self.halo = Halo(model.operator.filters, model.operator.shape)
        self.model, self.n_signals = model, len(model.signal)
        self.layout, self.cuts = halo.layout(self.n_signals, dtype), _cuts(halo, self.n_signals)
        self.unit = power_of_two(checks.peak(model.signal))
        self.mask_unit = 1.0 if weights is None else power_of_two(float(weights.max()))
        self.objective_unit = self.mask_unit * self.unit**2
        self.lam = l1.lam / (self.mask_unit * self.unit * halo.unit)
        self.l2, self.weights = l2 / (self.mask_unit * halo.unit**2), l1.rows.astype(dtype)
        self.steps = ratios(1.0, np.vecdot(self.layout.atoms, self.layout.atoms)).astype(dtype)
        self.mask = None if weights is None else halo.spread(weights, self.mask_unit, dtype)
        self._adopt(self._first_entries(x))
        self.q = self._residual(self.layout, self.mask)
        self.before, self.course = self.q.copy(), np.zeros(1, passes.COURSE)
        self.precision = np.zeros_like(self.q)
        known = None if self.mask is None else halo.inside(self.mask)
        halo.inside(self.precision)[...] = 1 if known is None else ratios(known > 0, known)

    def _penalty(self, factor: float = 1.0, dtype: Any = None) -> kernels.Penalty:
        nonneg = self.model.regulariser.nonneg
        return kernels.Penalty.of(factor * self.lam, self.l2, nonneg, dtype or self.weights.dtype)

    def _first_entries(self, x: Array | None) -> Array:
        entries: Array = np.zeros(0, kernels.entry_type(self.weights.dtype))
        if x is not None:
            allowed = x > 0 if self.model.regulariser.nonneg else x != 0
            entries = self._merged(entries, np.flatnonzero(allowed))
            values = x.reshape(-1, x.shape[-1])[entries["position"], entries["atom"]]
            entries["x"] = entries["before"] = double(values) * (self.halo.unit / self.unit)
        return entries

    def _merged(self, old: Array, named: Array) -> Array:
        return kernels.merge(old, named, self.weights, self.steps, self.layout, self.mask, 0.0)

    def _adopt(self, entries: Array) -> None:
        self.entries, self.positions = entries, np.ascontiguousarray(entries["position"])
        edges = np.searchsorted(self.positions, self.cuts)
        bands = np.stack([edges[:-1], edges[1:]], axis=1)
        self.colours = bands[::2].copy(), bands[1::2].copy()

    def _tasks(self, bands: Array, visits: float) -> list[slice]:
        """Shares of these bands, for that many visits to each entry."""
        entries = np.sum(bands[:, 1] - bands[:, 0])
        work = visits * _RUN_COST * len(self.layout.runs) * entries
        return split(len(bands), work / len(bands)) if entries else []

    def _in_bands(self, kernel: Kernel, visits: int, *arguments: Any) -> None:
        for bands in self.colours:
            tasks = [bands[part] for part in self._tasks(bands, visits)]
            parallel_map(lambda some: kernel(some, self.entries, *arguments), tasks)

    def _residual(self, layout: kernels.Layout, mask: Array | None) -> Array:
        q = self.halo.spread(self.model.signal, self.unit, layout.atoms.dtype)
        if mask is not None:
            q *= mask
        self._in_bands(kernels.subtract, 1, layout, mask, q)
        return q

    def refresh(self) -> None:
        """Rid q of the rounding errors that its updates have piled up."""
        fresh = self._residual(self.layout, self.mask)
        self.q, self.before = fresh, self.before + (fresh - self.q)

    def descend(self, factor: float, enough: float, most: int) -> Outcome:
        """With λ times this factor, do `most` passes, or until the misses are small `enough`."""
        (even, odd), course = self.colours, self.course[0]
        ends = np.arange(len(even) + 1) * len(self.q) // len(even)
        samples = np.stack([ends[:-1], ends[1:]], axis=1)
        phases = [samples, even, odd, samples, np.zeros((1, 2), np.intp)]
        ranges, firsts = np.concatenate(phases), np.cumsum([0, *map(len, phases)])
        turns, sums = np.zeros(len(ranges) + 1, np.int64), np.zeros((len(ranges), 3))
        course["passes"], course["last_pass"], course["objective"] = 0, most, math.inf
        team = passes.Team(ranges, firsts, turns, sums, self.course, enough)
        state = passes.State(self.entries, self.layout, self.q, self.before, self.precision)
        arguments = team, state, self.mask, self._penalty(factor)
        count = min(len(self._tasks(even, 4 * most)), get_num_threads()) or 1
        parallel_map(lambda k: passes.descend(k / count, *arguments), range(count))
        course["streak"] *= factor == 1  # Momentum towards another λ's solution would mislead.
        objective = course["objective"] - (factor - 1) / factor * sums[:, 2].sum()
        return Outcome(int(course["passes"]), float(course["missed"]), float(objective))

    def trimmed(self, count: int) -> Array:
        """A better dual point than q, by so many passes of what `trimming.py` describes."""
        theta = self.q.copy()
        self._in_bands(kernels.trim, count, self.layout, self.mask, theta, self._penalty(), count)
        return theta

    def renew(self, named: list[Named]) -> None:
        """Replace the zeros by the named coefficients, and measure `missed` and `n_nonzero`."""
        penalty = self._penalty()

        def work(task: Named) -> tuple[Any, ...]:
            first, end = np.searchsorted(
                self.positions, [task.positions.start, task.positions.stop]
            )
            entries = self._merged(self.entries[first:end], task.indices)
            return entries.view(np.uint8), *kernels.measure(entries, self.layout, self.q, penalty)

        size = len(self.entries) + sum(len(each.indices) for each in named)
        shared = len(split(size + 1, 2 * _RUN_COST * len(self.layout.runs))) > 1
        outcomes = parallel_map(work, named) if shared else map(work, named)
        lists, missed, counts = zip(*outcomes, strict=True)
        self._adopt(np.concatenate(lists).view(self.entries.dtype))
        self.missed, self.n_nonzero = sum(missed), sum(counts)

    @cached_property
    def _exact_layout(self) -> kernels.Layout:
        return self.halo.layout(self.n_signals, np.dtype(np.float64))

    def tally(self, theta: Array) -> Array:
        """For each signal, what `kernels.tally` finds, in the user's units."""
        weights, out = self.model.shrinkage.l1.rows, np.zeros((self.n_signals, 3))
        exact = self._exact_layout, double(theta), self._penalty(dtype=float)
        kernels.tally(self.entries, weights, *exact, self.model.code_shape[1], out)
        return out * [self.objective_unit, 1, (self.mask_unit * self.unit * self.halo.unit) ** 2]

    def codes(self) -> scipy.sparse.coo_array:
        """x in the user's units, with a row for each position of each signal."""
        used = np.flatnonzero(self.entries["x"] != 0)
        values = double(self.entries["x"][used]) * (self.unit / self.halo.unit)
        entries = values.astype(self.q.dtype), (self.positions[used], self.entries["atom"][used])
        return scipy.sparse.coo_array(entries, (self.cuts[-1], self.halo.n_atoms))

    def residual(self) -> Array:
        """s − Dx in the user's units and in double precision."""
        return self.signals(self._residual(self._exact_layout, None), self.unit)

    def signals(self, flat: Array, unit: float) -> Array:
        """From the halo's layout to (B, samples), in double precision and times this unit."""
        return np.multiply(self.halo.inside(flat), unit, dtype=float).reshape(self.n_signals, -1)


def _cuts(halo: Halo, n_signals: int) -> Array:
    """The first position of each band, and the end. Around a circle their number must be even."""
    length, size = halo.shape[0], math.prod(halo.shape)
    line = size // length
    least = _BAND_LENGTHS * (halo.margins[0] + 1) + SHORT * (len(halo.shape) == 1)
    count = 2 * (length // max(least, _BAND_POSITIONS // line) // 2)
    if count < 4:  # Two bands could not run side by side, but whole signals can.
        return np.r_[: n_signals : -(-_BAND_POSITIONS // size), n_signals] * size
    return np.arange(n_signals * count + 1) * length // count * line

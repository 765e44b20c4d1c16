"""A short list of convolutional coefficients, with the residual that they leave.

The signals that `joint` couples count as one, of which they are the `members`.
"""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from sparsecode.conv import _descent_kernels as passes
from sparsecode.conv import _list_kernels as kernels
from sparsecode.conv import _optimality_kernels as optimality
from sparsecode.conv.batch import Batch, sample_weights
from sparsecode.conv.scan import Request, Scan, Scanner
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, ratios
from sparsecode.runtime.threads import get_num_threads, parallel_map, split

Outcome = TypeVar("Outcome")
_SHARED_WORK = 1 / 6  # For `split`: what takes under a millisecond is best left on one core.
_ALL = slice(None)


class Level(NamedTuple):
    """For each signal, the factors on the penalty's norms and on its `l2`."""

    norms: Array
    l2: Array


class Sizes(NamedTuple):
    """Of each signal's codes."""

    norms: Array  # The penalty without `l2`,
    ridge: Array  # and the rest of it.
    n_nonzero: Array


class WorkingSet:
    """The `entries`, and q = W(s − Dx), in the batch's units. All else is in the user's."""

    def __init__(self, batch: Batch, model: Model, x: Array | None) -> None:
        blocks, weights, dtype = model.regulariser.blocks, sample_weights(model), batch.dtype
        assert blocks is not None
        self.batch, self.halo, self.members = batch, batch.halo, batch.members
        self.signal = model.signal.astype(dtype, copy=False)
        self.n_signals = len(model.signal) // (self.members or 1)
        self.layout = batch.layout(self.n_signals, dtype)
        self.exact_weights, self.weights = blocks.l1.rows, blocks.l1.rows.astype(dtype)
        geometry, (lam, _, cut, _) = self.halo.geometry(len(self.signal)), batch.penalty
        thresholds = lam * blocks.l1.rows, blocks.l1.nonneg, cut
        self.scanner = Scanner(batch.correlators, geometry, *thresholds, self.members)
        self.mask = None
        if weights is not None:
            self.mask = self.halo.spread(double(weights), batch.mask_unit, dtype)
        self.precision = np.zeros(len(self.signal) * self.halo.size, dtype)
        known = None if self.mask is None else self.halo.inside(self.mask)
        self.halo.inside(self.precision)[...] = 1 if known is None else ratios(known > 0, known)
        self.first_indices, self.samples = batch.bands(self.n_signals)
        self._adopt(self._first_entries(x))
        self.q = self._residual(self.layout, self.mask)
        self.before, self.progress = self.q.copy(), np.zeros(self.n_signals, passes.PROGRESS)
        self._scanned = 0.0

    def _first_entries(self, x: Array | None) -> Array:
        entries: Array = np.zeros(0, kernels.entry_type(self.batch.dtype, "move"))
        if x is not None:
            ordered = x if self.members is None else np.moveaxis(x, 0, -1)
            allowed = ordered > 0 if self.batch.penalty.floor else ordered != 0
            entries = self._merged(entries, np.flatnonzero(allowed), np.zeros(self.n_signals))
            values = double(ordered.ravel()[entries["index"]])
            entries["x"] = entries["before"] = values / self.batch.code_unit
        return entries

    def _merged(self, old: Array, named: Array, faded: Array) -> Array:
        arguments = self.weights, self.batch.steps, self.layout, self.mask
        return kernels.merge(old, named, *arguments, faded)

    def _adopt(self, entries: Array) -> None:
        self.entries, self.edges = entries, kernels.first_from(entries, self.first_indices)

    def _penalties(self, level: Level, dtype: Any = None) -> Array:
        rows = np.empty((self.n_signals, 4), dtype or self.batch.dtype)
        lam, l2, cut, rows[:, 3] = self.batch.penalty
        rows[:, 0], rows[:, 1], rows[:, 2] = lam * level.norms, l2 * level.l2, cut * level.norms
        return rows

    def _in_bands(
        self, function: Callable[[Array], Outcome], updates: float, wanted: Array | slice
    ) -> list[Outcome]:
        """Call it on rows (first, end) of entries, each of which costs about so many updates."""
        edges, outcomes = self.edges[wanted], []
        bands = np.stack([edges[:, :-1], edges[:, 1:]], axis=-1)
        each = _SHARED_WORK * updates * self.batch.update_cost * len(self.entries) / self.edges.size
        for colour in range(min(bands.shape[1], 2)):
            own = np.ascontiguousarray(bands[:, colour::2]).reshape(-1, 2)
            outcomes += parallel_map(function, [own[part] for part in split(len(own), each)])
        return outcomes

    def _residual(
        self, layout: kernels.Layout, mask: Array | None, wanted: Array | slice = _ALL
    ) -> Array:
        q = self.halo.spread(self.signal, self.batch.signal_unit, layout.atoms.dtype)
        if mask is not None:
            q *= mask
        arguments = self.entries, layout, mask, q
        self._in_bands(lambda some: kernels.subtract(some, *arguments), 0.5, wanted)
        return q

    def refresh(self, wanted: Array) -> None:
        """Rid these signals' q of the rounding errors that its updates have piled up."""
        fresh = self._residual(self.layout, self.mask, wanted)
        self._replace_q(np.where(wanted.repeat(len(fresh) // len(wanted)), fresh, self.q), 0.0)

    def aim_at(self, slope: Array, carried: float = 0.0) -> None:
        """Put another slope in q's place. The momentum takes up this share of the change."""
        self._replace_q(self.spread(slope), carried)

    def _replace_q(self, fresh: Array, carried: float) -> None:
        self.before += (1 - carried) * (fresh - self.q)
        self.q = fresh

    def descend(self, level: Level, enough: Array | float, most: Array) -> Array:
        """For each signal, do `most` passes, or until Σ ‖d‖² · move² is small `enough`.

        Returns by how much the objective has fallen.
        """
        edges, progress, unit = self.edges, self.progress, self.batch.objective_unit
        progress["passes"] = progress["gain"] = 0
        progress["last_pass"], progress["enough"] = most, enough / unit
        arrays = self.q, self.before, self.precision, self._penalties(level)
        state = passes.State(self.entries, self.layout, *arrays)
        schedule = passes.Schedule.of(edges, self.samples, progress, self.q.dtype)
        arguments = schedule, self.members, state, self.mask
        side_by_side = edges.shape[1] // 2 * len(edges)
        work = _SHARED_WORK * self.batch.update_cost * np.dot(most, edges[:, -1] - edges[:, 0])
        count = len(split(side_by_side, work / side_by_side))
        count = count if count == 1 else min(count, get_num_threads())
        parallel_map(lambda k: passes.descend(k / count, *arguments), range(count))
        return unit * progress["gain"]

    @property
    def moves(self) -> Array:
        """Σ ‖d‖² · move² in each signal's last full pass."""
        return self.batch.objective_unit * self.progress["moves"]

    def restart(self, wanted: Array) -> None:
        """Drop the momentum of these signals."""
        self.progress["streak"][wanted] = 0

    def trimmed(self, theta: Array, level: Level, wanted: Array, count: int) -> Array:
        """A better dual point, by so many passes of what `trimming.py` describes."""
        theta, penalties = theta.astype(self.q.dtype), self._penalties(level)
        arguments = self.entries, self.members, self.layout, self.mask, theta, penalties, count
        self._in_bands(lambda some: optimality.trim(some, *arguments), count, wanted)
        return theta

    def renew(self, theta: Array, request: Request, level: Level, keep: bool) -> tuple[Scan, Array]:
        """Scan θ, and let what that names replace the zeros, or join them if they are to `keep`.

        Also returns, for the signals scanned, twice what single updates would gain at this level.
        """
        scan, penalties = self.scanner(theta, self.precision, request), self._penalties(level)
        wanted, positions = request.levels >= 0, self.n_signals * math.prod(self.halo.shape)
        faded = np.where(wanted & (not keep), 0.0, -1.0)

        def work(part: slice) -> tuple[Array, Array]:
            ends = np.array([[part.start, part.stop]]) * self.batch.stride
            old = self.entries[slice(*kernels.first_from(self.entries, ends)[0])]
            entries = self._merged(old, scan.names(part), faded)
            arguments = self.members, self.layout, self.q, penalties, wanted
            # As bytes, since NumPy joins records field by field.
            return entries.view(np.uint8), optimality.measure(entries, *arguments)

        tasks = split(positions, _SHARED_WORK * scan.cost)
        lists, missed = zip(*parallel_map(work, tasks), strict=True)
        joined = lists[0] if len(lists) == 1 else np.concatenate(lists)
        self._adopt(joined.view(self.entries.dtype))
        self._scanned += scan.cost * positions + self.batch.update_cost * len(self.entries)
        return scan, np.sum(missed, axis=0) * self.batch.objective_unit

    @property
    def spent(self) -> float:
        """The time so far, in the multiply-adds of a scan."""
        updates = self.progress["updates"].sum() * (self.members or 1)
        return float(self._scanned + updates * self.batch.update_cost)

    def sizes(self) -> Sizes:
        arguments = self.entries, self.members, self.exact_weights, self.layout
        l1, squares, lengths, n_nonzero = optimality.norms(self.edges, *arguments)
        lam, l2, cut, _ = self.batch.penalty
        unit = self.batch.objective_unit
        return Sizes(unit * lam * l1 + unit * cut * lengths, unit * l2 * squares, n_nonzero)

    def misfits(self) -> Array:
        """½ Σ q² / W for each signal."""
        return self.batch.objective_unit * optimality.misfits(self.samples, self.q, self.precision)

    def offset_misfits(self) -> Array:
        """The part of those that a constant in each channel would remove."""
        axes = tuple(range(1, 1 + len(self.halo.shape)))
        pulls = self.halo.inside(self.q).sum(axes, float)
        counts: Any = math.prod(self.halo.shape)
        if self.mask is not None:
            counts = self.halo.inside(self.mask).sum(axes, float)
        squares = ratios(pulls**2, counts).reshape(self.n_signals, -1).sum(1)
        return self.batch.objective_unit * squares / 2

    def peaks(self, theta: Array, level: Level, wanted: Array) -> tuple[Array, Array]:
        """What `optimality.peaks` finds, for θ in double precision and in q's layout and units."""
        layout = self.batch.layout(self.n_signals, theta.dtype)
        penalties = self._penalties(level, float)
        arguments = self.entries, self.members, self.exact_weights, layout, theta, penalties
        found = self._in_bands(lambda some: optimality.peaks(some, *arguments), 2, wanted)
        scores, excesses = np.transpose(found)
        return scores.max(1), excesses.sum(1) * (self.batch.slope_unit * self.halo.unit) ** 2

    def rounded(self, gains: Array, dtype: np.dtype[Any]) -> Self:
        """A copy, without its q, whose codes are times their signal's gain and fit this type."""
        twin, entries = copy.copy(self), self.entries
        if dtype != self.batch.dtype or (gains != 1).any():
            twin.entries = entries.view(np.uint8).copy().view(entries.dtype)
            twin.entries["x"] = (entries["x"] * gains[entries["signal"]]).astype(dtype)
        return twin

    def codes(self) -> tuple[Array, Array]:
        """The flat indices of the non-zeros in (signals, positions, M), and their values."""
        indices, values = kernels.non_zeros(self.entries)
        if self.members is not None:
            coefficients, members = np.divmod(indices, self.members)
            indices = members * math.prod(self.halo.shape) * self.halo.n_atoms + coefficients
        return indices, values * self.batch.code_unit

    def residual(self, wanted: Array | slice = _ALL, dtype: Any = None) -> Array:
        """s − Dx in rows, of which only those that are wanted are right."""
        layout = self.batch.layout(self.n_signals, np.dtype(dtype or self.batch.dtype))
        return self._rows(self._residual(layout, None, wanted), self.batch.signal_unit)

    def slope(self, theta: Array) -> Array:
        """From the layout and units of q to rows."""
        return self._rows(theta, self.batch.slope_unit)

    def spread(self, slope: Array, dtype: Any = None) -> Array:
        """The reverse of `slope`."""
        return self.halo.spread(slope, self.batch.slope_unit, dtype or self.batch.dtype)

    def _rows(self, flat: Array, unit: float) -> Array:
        return (unit * self.halo.inside(flat)).reshape(self.n_signals, -1)

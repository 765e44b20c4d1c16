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
from sparsecode.conv.frame import Frame, sample_weights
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
    """The `entries`, and q = W(s − Dx), in the frame's units. All else is in the user's."""

    def __init__(self, frame: Frame, model: Model, x: Array | None) -> None:
        blocks, weights, dtype = model.regulariser.blocks, sample_weights(model), frame.dtype
        assert blocks is not None
        self.frame, self.halo, self.members = frame, frame.halo, frame.members
        self.signal, self.n_signals = (
            model.signal.astype(dtype, copy=False),
            len(model.signal) // (self.members or 1),
        )
        self.layout, self.exact_weights = frame.layout(self.n_signals, dtype), blocks.l1.rows
        self.weights, (lam, _, cut, floor) = blocks.l1.rows.astype(dtype), frame.penalty
        geometry = self.halo.geometry(len(self.signal))
        self.scanner = Scanner(
            frame.correlators, geometry, lam * blocks.l1.rows, bool(floor), cut, self.members
        )
        self.mask = (
            None
            if weights is None
            else self.halo.spread(weights.astype(dtype), frame.mask_unit, dtype)
        )
        self.precision = np.zeros(len(self.signal) * self.halo.size, dtype)
        known = None if self.mask is None else self.halo.inside(self.mask)
        self.halo.inside(self.precision)[...] = 1 if known is None else ratios(known > 0, known)
        self.first_indices, self.samples = frame.bands(self.n_signals)
        self._adopt(self._first_entries(x))
        self.q = self._residual(self.layout, self.mask)
        self.before, self.progress = self.q.copy(), np.zeros(self.n_signals, passes.PROGRESS)
        self._scanned = 0.0

    def _first_entries(self, x: Array | None) -> Array:
        entries: Array = np.zeros(0, kernels.entry_type(self.frame.dtype, "move"))
        if x is not None:
            ordered = x if self.members is None else np.moveaxis(x, 0, -1)
            allowed = ordered > 0 if self.frame.penalty.floor else ordered != 0
            entries = self._merged(entries, np.flatnonzero(allowed), keep=True)
            values = double(ordered.ravel()[entries["index"]])
            entries["x"] = entries["before"] = values / self.frame.code_unit
        return entries

    def _merged(self, old: Array, named: Array, keep: bool) -> Array:
        steps, faded = self.frame.steps, -1.0 if keep else 0.0
        return kernels.merge(old, named, self.weights, steps, self.layout, self.mask, faded)

    def _adopt(self, entries: Array) -> None:
        self.entries, self.edges = entries, kernels.first_from(entries, self.first_indices)

    def _penalties(self, level: Level, dtype: Any = None) -> Array:
        rows = np.empty((self.n_signals, 4), dtype or self.frame.dtype)
        lam, l2, cut, rows[:, 3] = self.frame.penalty
        rows[:, 0], rows[:, 1], rows[:, 2] = lam * level.norms, l2 * level.l2, cut * level.norms
        return rows

    def _in_bands(
        self, function: Callable[[Array], Outcome], updates: float, wanted: Array | slice
    ) -> list[Outcome]:
        """Call it on rows (first, end) of entries, each of which costs about so many updates."""
        edges, outcomes = self.edges[wanted], []
        bands = np.stack([edges[:, :-1], edges[:, 1:]], axis=-1)
        each = _SHARED_WORK * updates * self.frame.update_cost * len(self.entries) / self.edges.size
        for colour in range(min(bands.shape[1], 2)):
            own = np.ascontiguousarray(bands[:, colour::2]).reshape(-1, 2)
            outcomes += parallel_map(function, [own[part] for part in split(len(own), each)])
        return outcomes

    def _residual(
        self, layout: kernels.Layout, mask: Array | None, wanted: Array | slice = _ALL
    ) -> Array:
        q = self.halo.spread(self.signal, self.frame.signal_unit, layout.atoms.dtype)
        if mask is not None:
            q *= mask
        self._in_bands(
            lambda some: kernels.subtract(some, self.entries, layout, mask, q), 0.5, wanted
        )
        return q

    def refresh(self, slope: Array | None = None, carried: float = 0.0) -> None:
        """Rid q of the rounding errors that its updates have piled up, or replace it by `slope`.

        The momentum takes up this `carried` share of the change.
        """
        fresh = self._residual(self.layout, self.mask) if slope is None else self.spread(slope)
        self.before += (1 - carried) * (fresh - self.q)
        self.q = fresh

    def descend(self, level: Level, enough: Array | float, most: Array) -> Array:
        """For each signal, do `most` passes, or until Σ ‖d‖² · move² is small `enough`.

        Returns by how much the objective has fallen.
        """
        (n_signals, n_edges), progress, unit = (
            self.edges.shape,
            self.progress,
            self.frame.objective_unit,
        )
        progress["passes"] = progress["gain"] = 0
        progress["last_pass"], progress["enough"] = most, enough / unit
        schedule = passes.Schedule.of(self.edges, self.samples, progress)
        arrays = self.q, self.before, self.precision, self._penalties(level)
        state, bands = passes.State(self.entries, self.layout, *arrays), n_edges // 2 * n_signals
        work = (
            _SHARED_WORK
            * self.frame.update_cost
            * np.dot(most, self.edges[:, -1] - self.edges[:, 0])
        )
        count = len(split(bands, work / bands))
        count = count if count == 1 else min(count, get_num_threads())
        parallel_map(
            lambda k: passes.descend(k / count, schedule, self.members, state, self.mask),
            range(count),
        )
        return unit * progress["gain"]

    @property
    def moves(self) -> Array:
        """Σ ‖d‖² · move² in each signal's last full pass."""
        return self.frame.objective_unit * self.progress["moves"]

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

        def work(part: slice) -> tuple[Array, Array]:
            ends = np.array([[part.start, part.stop]]) * self.frame.stride
            old = self.entries[slice(*kernels.first_from(self.entries, ends)[0])]
            entries = self._merged(old, scan.names(part), keep)
            arguments = self.members, self.layout, self.q, penalties, wanted
            return entries.view(np.uint8), optimality.measure(entries, *arguments)

        tasks = split(positions, _SHARED_WORK * scan.cost)
        lists, missed = zip(*parallel_map(work, tasks), strict=True)
        self._adopt(
            (lists[0] if len(lists) == 1 else np.concatenate(lists)).view(self.entries.dtype)
        )
        self._scanned += scan.cost * positions + self.frame.update_cost * len(self.entries)
        return scan, np.sum(missed, axis=0) * self.frame.objective_unit

    @property
    def work(self) -> float:
        """The time so far, in the multiply-adds of a scan."""
        updates = self.progress["updates"].sum() * (self.members or 1)
        return float(self._scanned + updates * self.frame.update_cost)

    def sizes(self) -> Sizes:
        found = optimality.norms(
            self.edges, self.entries, self.members, self.exact_weights, self.layout
        )
        (l1, squares, lengths, n_nonzero), (lam, l2, cut, _) = found, self.frame.penalty
        unit = self.frame.objective_unit
        return Sizes(unit * lam * l1 + unit * cut * lengths, unit * l2 * squares, n_nonzero)

    def misfits(self) -> Array:
        """½ Σ q² / W for each signal."""
        return self.frame.objective_unit * optimality.misfits(self.samples, self.q, self.precision)

    def offset_misfits(self) -> Array:
        """The part of those that a constant in each channel would remove."""
        axes = tuple(range(1, 1 + len(self.halo.shape)))
        pulls = self.halo.inside(self.q).sum(axes, float)
        counts = (
            math.prod(self.halo.shape)
            if self.mask is None
            else self.halo.inside(self.mask).sum(axes, float)
        )
        return (
            self.frame.objective_unit
            / 2
            * ratios(pulls**2, counts).reshape(self.n_signals, -1).sum(1)
        )

    def peaks(self, theta: Array, level: Level, wanted: Array) -> tuple[Array, Array]:
        """What `optimality.peaks` finds, for θ in double precision and in q's layout and units."""
        layout, penalties = (
            self.frame.layout(self.n_signals, theta.dtype),
            self._penalties(level, float),
        )
        arguments = self.entries, self.members, self.exact_weights, layout, theta, penalties
        found = self._in_bands(lambda some: optimality.peaks(some, *arguments), 2, wanted)
        scores, excesses = np.transpose(found)
        return scores.max(1), excesses.sum(1) * (self.frame.slope_unit * self.halo.unit) ** 2

    def rounded(self, gains: Array, dtype: np.dtype[Any]) -> Self:
        """A copy, without its q, whose codes are times their signal's gain and fit this type."""
        twin, entries = copy.copy(self), self.entries
        if dtype != self.frame.dtype or (gains != 1).any():
            twin.entries = entries.view(np.uint8).copy().view(entries.dtype)
            twin.entries["x"] = (entries["x"] * gains[entries["signal"]]).astype(dtype)
        return twin

    def codes(self) -> tuple[Array, Array]:
        """The flat indices of the non-zeros in (signals, positions, M), and their values."""
        indices, values = kernels.non_zeros(self.entries)
        if self.members is not None:
            coefficients, members = np.divmod(indices, self.members)
            indices = members * math.prod(self.halo.shape) * self.halo.n_atoms + coefficients
        return indices, values * self.frame.code_unit

    def residual(self, wanted: Array | slice = _ALL, dtype: Any = None) -> Array:
        """s − Dx in rows, of which only those that are wanted are right."""
        layout = self.frame.layout(self.n_signals, np.dtype(dtype or self.frame.dtype))
        return self._rows(self._residual(layout, None, wanted), self.frame.signal_unit)

    def slope(self, theta: Array) -> Array:
        """From the layout and units of q to rows."""
        return self._rows(theta, self.frame.slope_unit)

    def spread(self, slope: Array, dtype: Any = None) -> Array:
        """The reverse of `slope`."""
        return self.halo.spread(slope, self.frame.slope_unit, dtype or self.frame.dtype)

    def _rows(self, flat: Array, unit: float) -> Array:
        return (unit * self.halo.inside(flat)).reshape(self.n_signals, -1)

"""The full correlation that finds which coefficients belong in a list.

A coefficient's score is |dᵀθ| / λw, so that one above 1 wants to move. The scan only nominates, and
whatever it names is then computed in full precision. So each signal gets the fastest correlator
whose errors are small beside λ.
"""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from sparsecode.conv import _scan_kernels as kernels
from sparsecode.conv._stencil_kernels import TILE, Geometry
from sparsecode.conv.correlators import Bytes, Correlator, Piece, Pieces, plain_sums
from sparsecode.conv.stencil import Stencil, whole_vectors
from sparsecode.functions.term import WeightedL1
from sparsecode.runtime.numerics import Array, aligned_zeros, epsilon, ratios

PASSED_OVER = -1.0  # As a level.
_LARGEST_GAIN = 1e20  # Stands in for the infinite gain of an unpenalised coefficient.


class Request(NamedTuple):
    """Name what scores above a level, and a share of its position's best. All go by signal."""

    levels: Array
    shares: Array
    reach: Array  # No score is expected above this.
    slack: Array  # By how much the scores may be off.
    colours: Array  # As the kernels' `Walk` has them.
    is_proof: bool = False  # Whether the errors must be bounded, and not just be usually small.


class _Task(NamedTuple):
    """What the kernel needs, but for the positions."""

    stencil: Stencil
    sum_type: np.dtype[Any]
    walk: kernels.Walk
    members: int | None
    sums: kernels.Sums
    test: kernels.Test

    def nominees(self, pieces: Iterator[Piece], tops: Array) -> Iterator[Array]:
        """Their names, in as many arrays as it takes. It also raises each signal's top score."""
        count, real = self.members or 1, self.sums.units.dtype
        scores = aligned_zeros((count + 1, (TILE + 1) * len(self.sums.units) + TILE), real)
        for part, geometry, source, ceilings in pieces:
            band = self.stencil.band(part, geometry, count)
            walk = self.walk._replace(ceilings=ceilings)
            reached, room = np.array([part.start, 0]), 2 * count * (part.stop - part.start)
            while reached[0] < part.stop:
                names, reached[1] = np.empty(room + scores.size, np.intp), 0
                desk = kernels.Desk(band.tile.view(self.sum_type), scores, tops, names, reached)
                kernels.nominate(band, source, walk, self.members, self.sums, self.test, desk)
                yield names[: reached[1]]


def gains_of(thresholds: Array) -> Array:
    return np.minimum(ratios(1.0, thresholds), _LARGEST_GAIN)


def _padded(gains: Array, real: np.dtype[Any]) -> Array:
    spare = np.zeros(whole_vectors(gains.shape[1], real))
    return np.concatenate([gains.ravel(), spare], dtype=real)


class PlainScanner:
    """In a stencil's own precision, for signals as its `wrap` has them."""

    def __init__(self, stencil: Stencil, n_signals: int, l1: WeightedL1) -> None:
        self.stencil, self.geometry = stencil, stencil.geometry(n_signals)
        self.gains, self.one_sided = _padded(gains_of(l1.rows), stencil.dtype), l1.nonneg
        self.walk = kernels.Walk(len(self.geometry.starts), np.array([-1]))
        self.sums = plain_sums(gains_of(l1.rows.min(0)), stencil.dtype)

    def __call__(self, source: Array, level: float, positions: slice) -> Array:
        """Name the coefficients at these positions whose correlation exceeds level · w."""
        real, n_atoms = self.stencil.dtype, self.stencil.n_atoms
        levels, shares, tops = np.array([[level], [0], [0]], real)
        test = kernels.Test(self.gains, n_atoms, self.one_sided, levels, shares)
        task = _Task(self.stencil, real, self.walk, None, self.sums, test)
        piece = Piece(positions, self.geometry, source)
        return np.concatenate([*task.nominees(iter([piece]), tops)])


class Scan:
    """One scan, which threads share out by positions."""

    def __init__(self, request: Request) -> None:
        self.request, self.errors = request, np.zeros(len(request.levels))
        self.cost = 0.0  # Multiply-adds for each position.
        self.tasks: list[tuple[_Task, Pieces]] = []
        self._tops = [self.errors.copy()]

    def names(self, positions: slice) -> Array:
        """Sorted flat indices."""
        lists = [np.zeros(0, np.intp)]
        for task, pieces in self.tasks:
            self._tops.append(tops := np.zeros_like(task.test.levels))
            lists += task.nominees(pieces(positions), tops)
        names = np.concatenate(lists)
        return names if len(self.tasks) == 1 else np.sort(names, kind="stable")

    @property
    def tops(self) -> Array:
        """Each signal's best score, once all positions have been named."""
        return np.max(self._tops, axis=0)

    @property
    def unnamed(self) -> Array:
        """Of a proof: what no true score exceeds, but for those named."""
        limits = np.maximum(self.request.levels, self.request.shares * self.tops)
        return (limits + self.errors) * (1 + 8 * epsilon(np.float32))


class Scanner:
    """`thresholds` are λw, in rows through which the positions cycle; `cut` is that of `joint`."""

    def __init__(
        self,
        correlators: list[Correlator],
        geometry: Geometry,
        thresholds: Array,
        one_sided: bool,
        cut: float = 0.0,
        members: int | None = None,
    ) -> None:
        self.correlators, self.geometry, self.one_sided = correlators, geometry, one_sided
        self.cut, self.members, self.n_atoms = cut, members, thresholds.shape[1]
        self.gains = cache(partial(_padded, gains_of(thresholds + cut)))

    def __call__(self, theta: Array, precision: Array, request: Request) -> Scan:
        """θ counts where the `precision` is not zero. Both are in the halo's layout."""
        left = request.levels >= 0
        peaks = kernels.largest_samples(theta, precision.astype(theta.dtype, copy=False), left)
        scan = Scan(request)
        for correlator in self.correlators:
            if request.is_proof and isinstance(correlator, Bytes):
                continue
            errors = (self.members or 1) ** 0.5 * correlator.errors(peaks, request.reach)
            own = left if correlator is self.correlators[-1] else left & (errors <= request.slack)
            if own.any():
                self._add(scan, correlator, theta, peaks * own, own, errors)
                if not (left := left & ~own).any():
                    break
        return scan

    def _add(
        self,
        scan: Scan,
        correlator: Correlator,
        theta: Array,
        peaks: Array,
        own: Array,
        errors: Array,
    ) -> None:
        """Let this correlator scan its `own` signals."""
        request, real = scan.request, correlator.real
        sums, pieces = correlator.prepare(theta, self.geometry, peaks, request.reach)
        levels = np.where(own, request.levels, PASSED_OVER).astype(real)
        limits = levels, request.shares.astype(real), self.cut, errors.item(0)
        test = kernels.Test(self.gains(real), self.n_atoms, self.one_sided, *limits)
        walk = kernels.Walk(correlator.halo.height, request.colours)
        task = _Task(correlator.stencil, correlator.sum_type, walk, self.members, sums, test)
        scan.tasks.append((task, pieces))
        scan.errors += own * errors
        scanned = np.count_nonzero(own) - np.count_nonzero(request.colours[own] >= 0) / 2
        scan.cost += correlator.cost * (self.members or 1) * scanned / len(own)

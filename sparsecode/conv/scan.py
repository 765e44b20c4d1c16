"""The full correlation that finds which coefficients belong in a list.

A coefficient's score is |dᵀθ| / λw, so that one above 1 wants to move. The scan only nominates, and
whatever it names is then computed in full precision. So it can run on 16-bit integers, at twice the
speed of float32, as long as their rounding is small beside λ.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsecode.conv import _scan_kernels as kernels
from sparsecode.conv._stencil_kernels import Band, Geometry
from sparsecode.conv.halo import Halo
from sparsecode.conv.stencil import Stencil, whole_vectors
from sparsecode.core import checks
from sparsecode.functions.term import WeightedL1
from sparsecode.runtime.numerics import Array, epsilon, ratio, ratios
from sparsecode.runtime.threads import parallel_map, split

# A sample is at most this, and a filter's magnitudes add up to at most that: sums fit in 32 bits.
_SAMPLE_RANGE, _FILTER_RANGE = 2**13 - 1, 2**18
_WORK = 1 / 6  # Of a product, for `split`: a scan of under a millisecond is best left on one core.
_ROUGH = 100  # The bound on the error is that of the worst case, at the largest sample.
_LARGEST_GAIN = 1e20  # Stands in for the infinite gain of an unpenalised coefficient.


class Named(NamedTuple):
    positions: slice
    indices: Array  # Flat, into (all positions, M).


class Scan(NamedTuple):
    named: list[Named]
    best: Array  # The best score at each position.
    unnamed: Array  # For each signal, what no other coefficient's true score exceeds.


class _Filters(NamedTuple):
    stencil: Stencil
    geometry: Geometry
    units: Array  # What a sum of 1 stands for, for each filter.
    error: float  # The most by which a correlation can be off, for samples up to 1.


def _nominees(band: Band, source: Array, test: kernels.Test, best: Array) -> Array:
    """The flat indices of the band's coefficients that pass the test."""
    found, room = -1, 2 * (band.hi - band.lo)
    while found < 0:
        indices = np.empty(room + band.tile.size, np.intp)
        found, room = kernels.nominate(band, source, test, best, indices), 8 * room
    return indices[:found]


def _gains(thresholds: Array) -> Array:
    return np.minimum(ratios(1.0, thresholds), _LARGEST_GAIN)


class PlainScanner:
    """In a stencil's own precision, for signals as its `wrap` has them."""

    def __init__(self, stencil: Stencil, n_signals: int, l1: WeightedL1) -> None:
        self.stencil, self.geometry = stencil, stencil.geometry(n_signals)
        self.gains, self.one_sided = _gains(l1.rows).astype(stencil.dtype), l1.nonneg
        self.best = np.empty(n_signals * stencil.positions, stencil.dtype)

    def __call__(self, source: Array, level: float, positions: slice) -> Array:
        """Name the coefficients at these positions whose correlation exceeds level · w."""
        units = np.ones(self.stencil.n_atoms, self.stencil.dtype)
        test = kernels.Test(self.gains, units, self.one_sided, float(level), 0.0)
        return _nominees(self.stencil.band(positions, self.geometry), source, test, self.best)


class Scanner:
    """`thresholds` are λw, in rows through which the positions cycle."""

    def __init__(self, halo: Halo, n_signals: int, thresholds: Array, one_sided: bool) -> None:
        self.halo, self.n_signals, self.one_sided = halo, n_signals, one_sided
        self.gains = _gains(thresholds).astype(np.float32)
        self.largest_gain, self.geometry = float(self.gains.max()), halo.geometry(n_signals)
        self.rows = halo.filters.reshape(-1, halo.run, halo.n_atoms)
        self.sizes = np.abs(self.rows).sum((0, 1), dtype=float)

    @cached_property
    def _narrow(self) -> _Filters:
        halo, n_taps = self.halo, len(self.halo.taps)
        tallest = np.abs(self.rows).max((0, 1)) / np.iinfo(np.int16).max
        units = np.maximum(self.sizes / max(_FILTER_RANGE - n_taps, 1), tallest)
        whole = np.zeros((len(self.rows), halo.run + halo.run % 2, halo.n_atoms), np.int32)
        whole[:, : halo.run] = np.rint(ratios(self.rows, units))
        pairs = (whole[:, ::2] & 0xFFFF | whole[:, 1::2] << 16).reshape(-1, 1, halo.n_atoms)
        taps = halo.taps.reshape(-1, halo.run)[:, ::2].flatten()
        error = 0.51 * float(np.max(n_taps * units + self.sizes / _SAMPLE_RANGE))
        stencil = Stencil(pairs, (len(pairs),), pairs.dtype)
        return _Filters(stencil, self.geometry._replace(taps=taps), units, error)

    def _wide(self, dtype: np.dtype) -> _Filters:
        error = (len(self.halo.taps) + 2) * epsilon(dtype) * float(self.sizes.max())
        stencil = Stencil(self.halo.filters, self.halo.shape, dtype)
        return _Filters(stencil, self.geometry, np.ones(self.halo.n_atoms), error)

    def __call__(
        self, theta: Array, level: float, share: float, precision: float, rough: bool
    ) -> Scan:
        """Name what scores above the level, and this share of its position's best score.

        The scores may be off by `precision`, unless even θ's own type allows no better. A `rough`
        scan is for scores far above 1, and may be off by more.
        """
        size, filters, source, real = (
            checks.peak(self.halo.inside(theta)),
            self._narrow,
            theta,
            np.float32,
        )
        if filters.error * size * self.largest_gain <= precision * (_ROUGH if rough else 1):
            source = np.zeros(len(theta), np.int32)
            kernels.to_pairs(
                theta, theta.dtype.type(ratio(_SAMPLE_RANGE, size or math.inf)), source
            )
            units = filters.units * size / _SAMPLE_RANGE
        else:
            filters, real = self._wide(theta.dtype), theta.dtype.type
            units = filters.units
        gains = self.gains.astype(real, copy=False)
        test = kernels.Test(gains, units.astype(real), self.one_sided, float(level), float(share))
        best = np.empty(self.n_signals * math.prod(self.halo.shape), real)

        def work(part: slice) -> Named:
            band = filters.stencil.band(part, filters.geometry)
            return Named(part, _nominees(band, source, test, best))

        each = len(filters.geometry.taps) * whole_vectors(self.halo.n_atoms, source.dtype)
        named = parallel_map(work, split(len(best), each * _WORK))
        top = best.reshape(self.n_signals, -1).max(1).astype(float)
        unnamed = np.maximum(level, share * top) + filters.error * size * self.largest_gain
        return Scan(named, best, unnamed * (1 + 8 * epsilon(np.float32)))

    def summits(self, scan: Scan, level: float) -> Scan:
        """Only the local maxima above this level. Their neighbours mostly say the same thing."""
        shape, n_atoms = self.halo.shape, self.halo.n_atoms
        strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
        named = [
            Named(part, kernels.summits(indices, n_atoms, scan.best, float(level), strides))
            for part, indices in scan.named
        ]
        return Scan(named, scan.best, scan.unnamed + scan.best.max())

"""The ways to correlate a residual with all filters, from the fastest to the most exact.

Each hands the scan's kernel a stencil and the samples to apply it to, and says how far off the
result can be.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.conv import _scan_kernels as kernels
from sparsecode.conv._stencil_kernels import Geometry
from sparsecode.conv.halo import Halo
from sparsecode.conv.stencil import Stencil, whole_vectors
from sparsecode.runtime.numerics import Array, epsilon, ratios

_BYTE, _WORD = 127, 32767  # The largest magnitudes.
# A filter's length in whole numbers. More would leave the samples too few of a sum's 16 bits.
_FILTER_LENGTH = 160
_ROUNDING = 12**-0.5  # The usual error of rounding to a whole number.
_CREST = 4  # The largest sample of a residual over its usual one.
# An FFT spans this many filter lengths, so that the overlap of its blocks costs little.
_BLOCK_LENGTHS, _LEAST_BLOCK = 6, 1024
_BATCH = 1 << 18  # Correlations at a time, which stay in the cache.
_FFT_COST = 9  # Multiply-adds that take as long as a transform does, for each sample and log₂ size.
_FFT_ROUNDINGS = 6  # Of ‖θ‖ ‖d‖ for each log₂ size: two in each of three transforms.


class Piece(NamedTuple):
    """Some positions, with the samples that the stencil finds them in."""

    positions: slice
    geometry: Geometry
    source: Array


Pieces = Callable[[slice], Iterator[Piece]]


class Correlator(ABC):
    """For θ in a halo's layout, and for scores with at most these `gains` for each filter.

    Its arguments go by signal: the `peaks` of |θ|, and a `reach` that hardly any score exceeds.
    """

    cost: float  # For each position, in multiply-adds of float32.

    def __init__(self, halo: Halo, gains: Array, real: np.dtype[Any]) -> None:
        self.halo, self.gains, self.real, self.sum_type = halo, gains, real, real
        self.pitch = whole_vectors(halo.n_atoms, real)

    @property
    @abstractmethod
    def stencil(self) -> Stencil: ...

    @abstractmethod
    def errors(self, peaks: Array, reach: Array) -> Array:
        """Of each signal's scores."""

    @abstractmethod
    def prepare(
        self, theta: Array, geometry: Geometry, peaks: Array, reach: Array
    ) -> tuple[kernels.Sums, Pieces]:
        """A signal with a peak of zero is not wanted."""

    def _plain_sums(self, n_signals: int) -> kernels.Sums:
        return self._unscaled._replace(scales=np.ones(n_signals, self.real))

    @cached_property
    def _unscaled(self) -> kernels.Sums:
        return plain_sums(self.gains, self.real)


def plain_sums(gains: Array, real: np.dtype[Any]) -> kernels.Sums:
    """Sums that are the correlations themselves, for each filter's largest gain."""
    units = (np.arange(whole_vectors(len(gains), real)) < len(gains)).astype(real)
    steepest = float(gains.max()) * (1 + 4 * epsilon(real))
    return kernels.Sums(np.zeros_like(units), units, np.ones(1, real), steepest)


class Direct(Correlator):
    """In floating point."""

    def __init__(self, halo: Halo, gains: Array, real: np.dtype[Any]) -> None:
        super().__init__(halo, gains, real)
        self.cost = len(halo.taps) * self.pitch * real.itemsize / 4

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil(self.halo.filters, self.halo.shape, self.real)

    def errors(self, peaks: Array, reach: Array) -> Array:
        roundings = len(self.halo.taps) + 4
        return peaks * (roundings * epsilon(self.real) * np.max(self.halo.l1_norms * self.gains))

    def prepare(
        self, theta: Array, geometry: Geometry, peaks: Array, reach: Array
    ) -> tuple[kernels.Sums, Pieces]:
        source = theta.astype(self.real, copy=False)
        return self._plain_sums(len(peaks)), lambda part: iter([Piece(part, geometry, source)])


class Bytes(Correlator):
    """In 8-bit integers, at twice the speed of float32. Its errors are the usual, not the worst."""

    def __init__(self, halo: Halo, gains: Array) -> None:
        super().__init__(halo, gains, np.dtype(np.float32))
        self.sum_type, n_pairs = np.dtype(np.int16), len(halo.taps) // halo.run * -(-halo.run // 2)
        self.cost = n_pairs * whole_vectors(halo.n_atoms, self.sum_type)

    @cached_property
    def _pairs(self) -> Array:
        """The filters as (pairs of neighbouring taps, M, 2)."""
        rows = self.halo.filters.reshape(-1, self.halo.run, self.halo.n_atoms)
        even = np.zeros((len(rows), self.halo.run + self.halo.run % 2, self.halo.n_atoms))
        even[:, : self.halo.run] = rows
        return even.reshape(-1, 2, self.halo.n_atoms).swapaxes(1, 2)

    @cached_property
    def _units(self) -> Array:
        """What 1 stands for in each filter: the same score. A pair times 255 fits in 16 bits."""
        tallest = np.abs(self._pairs).sum(2).max(0)
        least = np.maximum(tallest / _BYTE, self.halo.lengths / _FILTER_LENGTH)
        return (np.max(least * self.gains) or 1.0) / self.gains

    @cached_property
    def _whole(self) -> Array:
        whole = np.zeros((len(self._pairs), self.pitch, 2), np.int8)
        whole[:, : self.halo.n_atoms] = np.rint(ratios(self._pairs, self._units[:, None]))
        return whole

    @cached_property
    def stencil(self) -> Stencil:
        lanes = self._whole.reshape(len(self._whole), 1, -1).view(np.int32)
        return Stencil(lanes, (len(lanes),), lanes.dtype)

    @cached_property
    def _sums(self) -> kernels.Sums:
        offsets = kernels.ZERO_BYTE * self._whole.sum((0, 2), dtype=np.int64)
        units = np.zeros(self.pitch, np.float32)
        units[: self.halo.n_atoms] = self._units
        return kernels.Sums(offsets.astype(np.int16), units, units, self._score_unit)

    @cached_property
    def _score_unit(self) -> float:
        return float(self._units[0] * self.gains[0])

    @cached_property
    def _largest_scores(self) -> tuple[float, float]:
        """For samples up to 1, and for a window of length 1."""
        return float(np.max(self.halo.l1_norms * self.gains)), float(
            np.max(self.halo.lengths * self.gains)
        )

    @cached_property
    def _taps(self) -> Array:
        return self.halo.taps.reshape(-1, self.halo.run)[:, ::2].flatten()

    def _sample_units(self, peaks: Array, reach: Array) -> Array:
        """Large enough for the samples to fit in a byte, and the sums in 16 bits."""
        scores = np.minimum(peaks * self._largest_scores[0], reach)
        return np.maximum(peaks / _BYTE, scores / (_WORD * self._score_unit))

    def errors(self, peaks: Array, reach: Array) -> Array:
        of_samples = _ROUNDING * self._largest_scores[1] * self._sample_units(peaks, reach)
        window = math.sqrt(len(self.halo.taps)) / _CREST
        return np.hypot(of_samples, _ROUNDING * self._score_unit * window * peaks)

    def prepare(
        self, theta: Array, geometry: Geometry, peaks: Array, reach: Array
    ) -> tuple[kernels.Sums, Pieces]:
        units = self._sample_units(peaks, reach)
        source, paired = kernels.to_bytes(theta, units), geometry._replace(taps=self._taps)
        sums = self._sums._replace(scales=units.astype(np.float32))
        return sums, lambda part: iter([Piece(part, paired, source)])


class Spectral(Correlator):
    """By FFT, in overlapping blocks of the flat layout. The stencil only gathers the results."""

    def __init__(self, halo: Halo, gains: Array, real: np.dtype[Any]) -> None:
        super().__init__(halo, gains, real)
        self.span = int(halo.taps[-1]) // halo.channels + 1
        wanted = min(max(_BLOCK_LENGTHS * self.span, _LEAST_BLOCK), halo.size // halo.channels)
        self.block = 1 << (wanted - 1).bit_length()
        self.hop = self.block - self.span + 1
        samples = halo.size / halo.channels / math.prod(halo.shape) * self.block / self.hop
        transforms = (halo.n_atoms + halo.channels) * math.log2(self.block)
        each = samples * _FFT_COST * (transforms + 4 * halo.n_atoms * halo.channels)
        self.cost = (each + halo.n_atoms * self.pitch) * real.itemsize / 4

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil(np.eye(self.halo.n_atoms)[:, None], (self.halo.n_atoms,), self.real)

    @cached_property
    def _responses(self) -> Array:
        """(C, M, frequencies)"""
        halo = self.halo
        flat = np.zeros((self.span * halo.channels, halo.n_atoms), self.real)
        flat[halo.taps] = halo.filters.reshape(-1, halo.n_atoms)
        lines = np.moveaxis(flat.reshape(self.span, halo.channels, -1), 0, -1)
        return scipy.fft.rfft(lines, self.block).conj()

    def errors(self, peaks: Array, reach: Array) -> Array:
        size = peaks.max() * math.sqrt(self.block * self.halo.channels)  # A block may span signals.
        roundings = _FFT_ROUNDINGS * math.log2(self.block) + self.halo.channels + 4
        error = size * roundings * epsilon(self.real) * np.max(self.halo.lengths * self.gains)
        return np.full(len(peaks), error)

    def prepare(
        self, theta: Array, geometry: Geometry, peaks: Array, reach: Array
    ) -> tuple[kernels.Sums, Pieces]:
        halo, width = self.halo, geometry.width
        lines = np.zeros((len(theta) // halo.channels + 2 * self.block, halo.channels), self.real)
        rows = lines.reshape(-1)[: len(theta)].reshape(len(peaks), -1, halo.size)
        np.multiply(theta.reshape(rows.shape), halo.filled, out=rows, casting="same_kind")
        rows[peaks == 0] = 0
        starts, members = geometry.starts // halo.channels, rows.shape[1]
        count = max(_BATCH // (halo.n_atoms * self.hop), 1) * self.hop
        plane = halo.size // halo.channels

        def pieces(part: slice) -> Iterator[Piece]:
            for lo in range(part.start, part.stop, count):
                hi = min(lo + count, part.stop)
                first, last = (starts[p // width] + p % width for p in (lo, hi - 1))
                ranges = [(first + m * plane, last + m * plane) for m in range(members)]
                maps = np.stack([self._correlations(lines, *each) for each in ranges])
                shifts = np.arange(len(starts)) // halo.height % members * (maps[0].size - plane)
                taps = np.arange(halo.n_atoms) * maps.shape[-1]
                own = Geometry(starts - first + shifts, width, 1, taps, 1)
                yield Piece(slice(lo, hi), own, maps.reshape(-1))

        return self._plain_sums(len(peaks)), pieces

    def _correlations(self, lines: Array, first: int, last: int) -> Array:
        """(M, samples from `first` to at least `last`)"""
        blocks = sliding_window_view(lines, self.block, axis=0)[first : last + 1 : self.hop]
        spectra = scipy.fft.rfft(blocks)
        products = self._responses[0, :, None] * spectra[:, 0]
        for channel in range(1, self.halo.channels):
            products += self._responses[channel, :, None] * spectra[:, channel]
        maps = scipy.fft.irfft(products, self.block, overwrite_x=True)
        return maps[..., : self.hop].reshape(len(maps), -1)


def correlators(halo: Halo, gains: Array) -> list[Correlator]:
    """The cheapest in each precision; and before them the one in bytes, if it is cheaper still."""
    exact = [
        min(Direct(halo, gains, real), Spectral(halo, gains, real), key=lambda each: each.cost)
        for real in map(np.dtype, (np.float32, np.float64))
    ]
    return [rough, *exact] if (rough := Bytes(halo, gains)).cost <= exact[0].cost else exact

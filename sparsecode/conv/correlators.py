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

from sparsecode.conv import _scan_kernels as kernels
from sparsecode.conv import _spectral_kernels as spectral
from sparsecode.conv._stencil_kernels import Geometry
from sparsecode.conv.halo import Halo
from sparsecode.conv.stencil import Stencil, whole_vectors
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, epsilon, plain, ratios

_BYTE, _WORD = 127, 32767  # The largest magnitudes.
# A filter's length in whole numbers. More would leave the samples too few of a sum's 16 bits.
_FILTER_LENGTH = 160
_ROUNDING = 12**-0.5  # The usual error of rounding to a whole number.
_CREST = 4  # The largest sample of a residual over its usual one.
# An FFT spans this many filter lengths, so that the overlap of its blocks costs little.
_BLOCK_LENGTHS, _LEAST_BLOCK = 4, 2048
_BATCH = 1 << 18  # Correlations at a time, which stay in the cache.
_FFT_COST = 7  # Multiply-adds that take as long as a transform does, for each sample and log₂ size.
_FFT_WASTE = 2  # The early scans want every other position, but a transform yields them all.
_FFT_ROUNDINGS = 6  # Of ‖θ‖ ‖d‖ for each log₂ size: two in each of three transforms.


class Piece(NamedTuple):
    """Some positions, with the samples that the stencil finds them in."""

    positions: slice
    geometry: Geometry
    source: Array
    ceilings: Array = kernels.NO_CEILINGS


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


def _whole_registers(count: int, dtype: np.dtype[Any]) -> int:
    """A vector is two of them."""
    return whole_vectors(2 * count, dtype) // 2


def plain_sums(gains: Array, real: np.dtype[Any]) -> kernels.Sums:
    """Sums that are the correlations themselves, for each filter's largest gain."""
    units = (np.arange(whole_vectors(len(gains), real)) < len(gains)).astype(real)
    steepest = float(gains.max()) * (1 + 4 * epsilon(real))
    return kernels.Sums(np.zeros_like(units), units, np.ones(1, real), steepest)


class Direct(Correlator):
    """In floating point."""

    def __init__(self, halo: Halo, gains: Array, real: np.dtype[Any]) -> None:
        super().__init__(halo, gains, real)
        self.cost = len(halo.taps) * _whole_registers(halo.n_atoms, real) * real.itemsize / 4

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
        self.cost = n_pairs * _whole_registers(halo.n_atoms, self.sum_type)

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
        used = plain(self._whole[:, : self.halo.n_atoms + self.halo.n_atoms % 2])
        lanes = used.reshape(len(used), 1, -1).view(np.int32)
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
        norms, lengths = self.halo.l1_norms * self.gains, self.halo.lengths * self.gains
        return float(norms.max()), float(lengths.max())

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
    """By FFT, in overlapping blocks of the flat layout. The stencil only gathers the results.

    Complex transforms are the faster by far, so two blocks make up one complex signal.
    """

    def __init__(self, halo: Halo, gains: Array, real: np.dtype[Any]) -> None:
        super().__init__(halo, gains, real)
        self.span, length = int(halo.taps[-1]) // halo.channels + 1, halo.size // halo.channels
        wanted = min(
            max(_BLOCK_LENGTHS * self.span, _LEAST_BLOCK),
            length // 2 + self.span + spectral.STRETCH,
        )
        self.block = 1 << (wanted - 1).bit_length()
        self.hop = (self.block - self.span + 1) // spectral.STRETCH * spectral.STRETCH
        samples = length / math.prod(halo.shape) * self.block / self.hop
        transforms = (halo.n_atoms + halo.channels) * math.log2(self.block)
        each = samples * _FFT_COST * (transforms + 4 * halo.n_atoms * halo.channels)
        self.cost = each * real.itemsize / 4

    @cached_property
    def stencil(self) -> Stencil:
        return Stencil(np.eye(self.halo.n_atoms)[:, None], (self.halo.n_atoms,), self.real)

    @cached_property
    def _filled(self) -> Array:
        """What lies in the spare samples would only add to the rounding errors."""
        return self.halo.filled.astype(self.real)

    @cached_property
    def _responses(self) -> Array:
        """(M, C, frequencies), with the factor of the inverse transform."""
        halo = self.halo
        flat = np.zeros((self.span * halo.channels, halo.n_atoms), self.real)
        flat[halo.taps] = halo.filters.reshape(-1, halo.n_atoms)
        lines = flat.reshape(self.span, halo.channels, -1).T
        return plain(scipy.fft.fft(lines, self.block, norm="forward")).view(self.real)

    def errors(self, peaks: Array, reach: Array) -> Array:
        # A pair of blocks may span signals.
        size = peaks.max() * math.sqrt(2 * self.block * self.halo.channels)
        roundings = _FFT_ROUNDINGS * math.log2(self.block) + self.halo.channels + 4
        error = size * roundings * epsilon(self.real) * np.max(self.halo.lengths * self.gains)
        return np.full(len(peaks), error)

    def prepare(
        self, theta: Array, geometry: Geometry, peaks: Array, reach: Array
    ) -> tuple[kernels.Sums, Pieces]:
        halo, pair, width = self.halo, 2 * self.hop, geometry.width
        rows = theta.astype(self.real, copy=False).reshape(len(peaks), -1, halo.size) * self._filled
        rows[peaks == 0] = 0
        lines, members = rows.reshape(-1, halo.channels), rows.shape[1]
        starts, plane = geometry.starts // halo.channels, halo.size // halo.channels
        member_of_row = np.arange(len(starts)) // halo.height % members

        def pieces(part: slice) -> Iterator[Piece]:
            """The pairs lie on a fixed grid, so that the threads' parts change no rounding."""
            lo, last = part.start, starts[(part.stop - 1) // width] + (part.stop - 1) % width
            while lo < part.stop:
                first = (starts[lo // width] + lo % width) // pair * pair
                count = pair * (min(_BATCH // halo.n_atoms, last - first) // pair + 1)
                row = int(starts.searchsorted(first + count)) - 1
                hi = min(row * width + min(first + count - starts[row], width), part.stop)
                maps = np.empty((members, halo.n_atoms, count), self.real)
                for member, out in enumerate(maps):
                    ceilings = self._correlate(lines[first + member * plane :], out)
                own_starts = starts - first + member_of_row * (maps[0].size - plane)
                own = Geometry(own_starts, width, 1, np.arange(halo.n_atoms) * count, 1)
                yield Piece(slice(lo, hi), own, maps.reshape(-1), ceilings)
                lo = hi

        return self._plain_sums(len(peaks)), pieces

    def _correlate(self, lines: Array, maps: Array) -> Array:
        """Fill the maps (M, samples), and return their ceilings.

        The inverse transform is the conjugate of the forward one of the conjugates.
        """
        n_pairs, dtype = maps.shape[1] // (2 * self.hop), np.result_type(self.real, np.complex64)
        pairs = fft.buffer((n_pairs, self.halo.channels, self.block), dtype, 1)
        spectral.pair_up(lines, self.hop, pairs.view(self.real))
        spectra = fft.transformed(pairs, 1).view(self.real)
        products = fft.buffer((n_pairs, len(maps), self.block), dtype, 1)
        spectral.multiply(spectra, self._responses, products.view(self.real))
        return spectral.unpair(fft.transformed(products, 1).view(self.real), self.hop, maps)


def correlators(halo: Halo, gains: Array) -> list[Correlator]:
    """The cheapest in each precision; and before them the one in bytes, if it is cheaper still."""
    single, double = (
        (Direct(halo, gains, real), Spectral(halo, gains, real))
        for real in map(np.dtype, (np.float32, np.float64))
    )
    exact: list[Correlator] = [min(ways, key=lambda way: way.cost) for ways in (single, double)]
    rough, (direct, by_fft) = Bytes(halo, gains), single
    return [rough, *exact] if rough.cost <= min(direct.cost, _FFT_WASTE * by_fft.cost) else exact

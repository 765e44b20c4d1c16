"""Small blocks of a sample, and the choice of those that hold nothing but noise.

A sample is an array (windows, D, H, W, C) of float64, with NaN where a value is missing.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.runtime.numerics import Array

_VALUES = 800_000  # In the blocks of one channel. More would cost time and hardly add precision.
_CHANNELS, _LEAST_SHARE = 4, 0.1  # More channels than this share those values, to spare memory.
_FLAT_SHARE = 0.15  # Few pictures have less flat ground than this.
_SHORTLIST = 6  # Times as many blocks as `smoothest` keeps.
_ENOUGH = 60  # Blocks that give a level to a few per cent.
_CLIPPED_ALL_OVER = 0.8  # The share of clipped blocks beyond which the rest are not typical.
_OUTLIER = 4  # Noise alone seldom has this many times its usual energy in a block.


def _extent(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Long enough to resolve a spectrum, and short enough to fit between edges."""
    if shape[:2] == (1, 1):
        return 1, 1, min(shape[2], max(16, min(128, shape[2] // 32)))
    return tuple(map(min, (4, 8, 8), shape))


def _basis(extent: tuple[int, ...]) -> Array:
    """The DCT, as columns. A signal's blocks are tapered, or a tone would leak everywhere."""
    basis = reduce(np.kron, [scipy.fft.dct(np.eye(n), norm="ortho") for n in extent])
    if extent[:2] == (1, 1):
        basis = basis * np.hanning(len(basis) + 2)[1:-1, None]
        basis /= np.linalg.norm(basis, axis=0)
    return basis


def _around(grid: Array, reach: list[int]) -> Array:
    """The mean over the blocks that surround each one without overlapping it; NaN if none do."""
    ring = np.zeros([1, *(2 * n + 1 for n in reach)])
    ring[0][tuple(slice(None, None, max(n, 1)) for n in reach)] = 1
    ring[(0, *reach)] = 0
    known = np.isfinite(grid)
    sums, counts = (
        scipy.ndimage.correlate(each, ring, mode="constant")
        for each in (np.where(known, grid, 0), 1.0 * known)
    )
    return np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0)


def _close_gaps(sample: Array) -> Array:
    """Push the known values together. White noise stays white, and flat ground flat."""
    for axis in (3, 2, 1):
        gaps = np.isnan(sample)
        sample = np.take_along_axis(sample, np.argsort(gaps, axis=axis, kind="stable"), axis)
        longest = int((~gaps).sum(axis).max((0, 1, 2)).min())
        sample = sample.take(np.arange(max(longest, 1)), axis)
    return sample


def _unclipped(sample: Array) -> Array:
    """Without the highest values, and the lowest if they are negative, as in a clipped sound."""
    low, high = np.nanmin(sample, (0, 1, 2, 3)), np.nanmax(sample, (0, 1, 2, 3))
    return np.where((sample == high) | ((sample == low) & (low < 0)), np.nan, sample)


def _usable(blocks: "Blocks") -> int:
    return int(np.sum(~(blocks.at_ceiling | blocks.still)))


@dataclass(frozen=True)
class Blocks:
    """N blocks of n values in C channels, with their neighbourhoods."""

    extent: tuple[int, ...]
    coefficients: Array  # (N, C, n): the DCT of the block less its mean.
    means: Array  # (N, C)
    surroundings: Array  # (N, C): the energy of the blocks around it.
    at_floor: Array  # (N, C): whether it holds the channel's lowest value.
    at_ceiling: Array  # (N, C)
    still: Array  # (N, C): whether it is constant, or next to a block that is.
    repeats: Array  # (N, C): the share of its values that equal the next one.

    @classmethod
    def cut(cls, sample: Array) -> "Blocks":
        """The blocks in which nothing is missing. If too few are whole, the gaps are closed."""
        blocks = cls._cut(sample)
        is_signal = blocks.extent[:2] == (1, 1)  # Its blocks are long, so a loud one clips in all.
        if is_signal and len(blocks) >= _ENOUGH and np.mean(blocks.at_ceiling) > _CLIPPED_ALL_OVER:
            return max([cls._cut(_close_gaps(_unclipped(sample))), blocks], key=_usable)
        if len(blocks) < _ENOUGH and np.isnan(sample).any():
            return max(blocks, cls._cut(_close_gaps(sample)), key=len)
        return blocks

    @classmethod
    def _cut(cls, sample: Array) -> "Blocks":
        extent = _extent(sample.shape[1:4])
        size, dimensions = math.prod(extent), max(sum(n > 1 for n in extent), 1)
        budget = _VALUES * max(min(_CHANNELS / sample.shape[-1], 1), _LEAST_SHARE)
        spacing = (sample[..., 0].size * size / budget) ** (1 / dimensions)
        stride = max(math.ceil(spacing), max(extent) // 4) | 1  # Odd, to miss a JPEG's own grid.
        steps = [min(stride, n) for n in extent[:2]] + [stride]
        grid = sliding_window_view(sample, extent, (1, 2, 3))
        grid = grid[(slice(None), *(slice(None, None, step) for step in steps))]
        values = grid.reshape(*grid.shape[:5], size)
        means, low, high = values.mean(-1), values.min(-1), values.max(-1)
        centred = (values - means[..., None]).reshape(-1, size)
        coefficients = (centred @ _basis(extent)).reshape(values.shape)
        reach = [-(-n // step) * (n > 1) for n, step in zip(extent, steps, strict=True)]
        energy = np.moveaxis(np.vecdot(coefficients, coefficients), -1, 0)
        around = np.stack([_around(each, reach) for each in energy], axis=-1)
        fields = (
            coefficients,
            means,
            np.where(np.isnan(around), np.moveaxis(energy, 0, -1), around),
            low == np.fmin.reduce(sample, (0, 1, 2, 3)),
            high == np.fmax.reduce(sample, (0, 1, 2, 3)),
            scipy.ndimage.maximum_filter(low == high, [1, *(2 * n + 1 for n in reach), 1]),
            (values[..., 1:] == values[..., :-1]).sum(-1) / size,
        )
        whole = np.isfinite(means).all(-1)
        return cls(extent, *(field[whole] for field in fields))

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, index: Array | tuple[slice, slice]) -> "Blocks":
        """Some of the blocks, or some of the channels."""
        names = list(self.__dataclass_fields__)[1:]
        return Blocks(self.extent, *(getattr(self, name)[index] for name in names))

    def channel(self, c: int) -> "Blocks":
        return self[:, c : c + 1]

    def scaled(self, scales: Array) -> "Blocks":
        """With each channel divided by its scale."""
        scaled, energies = self.coefficients / scales[:, None], self.surroundings / scales**2
        return replace(self, coefficients=scaled, means=self.means / scales, surroundings=energies)

    @cached_property
    def frequencies(self) -> Array:
        """Of the coefficients, where 1 is the highest along one axis."""
        return np.linalg.norm(np.indices(self.extent).reshape(3, -1).T / self.extent, axis=1)

    @property
    def upper_half(self) -> Array:
        return self.frequencies >= np.median(self.frequencies)

    @property
    def top_edge(self) -> float:
        """Where the highest quarter of the frequencies begins."""
        return float(np.quantile(self.frequencies, 0.75))

    def power(self, band: Array | slice = slice(None)) -> Array:
        """The mean square (N,) of each block's coefficients in a band."""
        some = self.coefficients[..., band]
        return np.einsum("ncf,ncf->n", some, some) / (some.shape[1] * some.shape[2])

    def level(self, band: Array) -> float:
        """The variance of white noise in a band, by a median that passes over stripes and tones."""
        power = np.mean(self.coefficients[..., band] ** 2, axis=(0, 1))
        median_to_mean = (1 - 2 / (9 * len(self))) ** -3  # Of χ², by Wilson and Hilferty.
        return float(np.median(power) * median_to_mean) if band.any() else 0.0

    def live(self, *, keep_floor: bool = False) -> "Blocks":
        """Without padding, silence and clipping, all of which hide noise, as far as some remain."""
        blocks = self
        for name in ("still", "at_ceiling") if keep_floor else ("still", "at_ceiling", "at_floor"):
            keep = ~getattr(blocks, name).any(1)
            if keep.sum() >= min(_ENOUGH, len(blocks) / 2):
                blocks = blocks[keep]
        return blocks

    def smoothest(self, share: float) -> "Blocks":
        """The flat blocks that have the least in their own lower frequencies.

        In white noise those say nothing of the upper ones, and in a texture they say much.
        """
        flat = self.flattest(_SHORTLIST * share)
        ranking = np.argsort(flat.power(~self.upper_half), kind="stable")
        return flat[ranking[: max(int(share * len(self)), _ENOUGH)]]

    def flattest(self, share: float = _FLAT_SHARE) -> "Blocks":
        """The blocks with the quietest surroundings, less any that hold an edge or a star.

        To choose them by their own energy would choose the weakest noise too.
        """
        power, count = self.power(), max(int(share * len(self)), _ENOUGH)
        calm = np.flatnonzero(power <= _OUTLIER * np.quantile(power, 2 * _FLAT_SHARE))
        flat = self[calm[np.argsort(self.surroundings[calm].sum(1), kind="stable")[:count]]]
        for band in (slice(None), self.upper_half):
            flat = flat[flat.power(band) <= _OUTLIER * np.median(flat.power(band))]
        return flat

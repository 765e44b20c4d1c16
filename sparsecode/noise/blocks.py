"""Small blocks of a sample, and the choice of those that hold nothing but noise."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsecode.runtime.numerics import Array, ratios

_FLAT_SHARE = 0.15  # Few pictures have less flat ground than this.
_SHORTLIST = 6  # Times as many blocks as `smoothest` keeps.
ENOUGH = 60  # Blocks that give a level to a few per cent.
_POINTED = 7  # A kurtosis. Noise has 3, speckle up to 6, and a lone star 15 or more.
_QUIET = 0.2  # The quantile that is taken for usual. Where edges abound, the median is one.
_LEVEL = 0.15  # The logarithms of white noise's upper half scatter by less, beyond chance.
_OUTLIER = 4  # Noise alone seldom has this many times its usual energy in a block.


@cache
def _frequencies(extent: tuple[int, ...]) -> tuple[Array, float, float]:
    """Those of a block's coefficients, their median, and their upper quartile."""
    frequencies = np.linalg.norm(np.indices(extent).reshape(3, -1).T / extent, axis=1)
    return frequencies, float(np.median(frequencies)), float(np.quantile(frequencies, 0.75))


@cache
def cosines(extent: tuple[int, ...]) -> Array:
    """The DCT, as columns. A signal's blocks are tapered, or a tone would leak everywhere."""
    basis = reduce(np.kron, [scipy.fft.dct(np.eye(n), norm="ortho") for n in extent])
    if extent[:2] == (1, 1):
        basis = basis * np.hanning(len(basis) + 2)[1:-1, None]
        basis /= np.linalg.norm(basis, axis=0)
    return basis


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
    places: Array  # (N, 3): its centre, from 0 to 1 along each axis of the frame.
    numbers: Array  # (N,): its position among all the blocks of the sample.

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, index: Array) -> "Blocks":
        if index.dtype == bool and index.all():
            return self
        names = list(self.__dataclass_fields__)[1:]
        return Blocks(self.extent, *(getattr(self, name)[index] for name in names))

    def channel(self, c: int) -> "Blocks":
        names = list(self.__dataclass_fields__)[1:-2]
        return replace(self, **{name: getattr(self, name)[:, c : c + 1] for name in names})

    @property
    def is_signal(self) -> bool:
        return self.extent[:2] == (1, 1)

    def scaled(self, scales: Array) -> "Blocks":
        """Divided by a scale for each channel (C,), or for each block (N, 1)."""
        scaled, energies = self.coefficients / scales[..., None], self.surroundings / scales**2
        return replace(self, coefficients=scaled, means=self.means / scales, surroundings=energies)

    def thinned(self, most: int) -> "Blocks":
        """At most so many, spread evenly, that vary in every channel if any do."""
        lit = self.energies.all(1)
        chosen = np.flatnonzero(lit | ~lit.any())
        return self[chosen[np.linspace(0, len(chosen) - 1, min(most, len(chosen))).astype(int)]]

    @cached_property
    def energies(self) -> Array:
        """(N, C)"""
        return np.vecdot(self.coefficients, self.coefficients)

    @cached_property
    def brightness(self) -> Array:
        """The coefficients (N, n) of the channels' common component."""
        return self.coefficients.sum(1) / self.means.shape[1] ** 0.5

    @property
    def frequencies(self) -> Array:
        """Of the coefficients, where 1 is the highest along one axis."""
        return _frequencies(self.extent)[0]

    @property
    def upper_half(self) -> Array:
        return self.frequencies >= _frequencies(self.extent)[1]

    @property
    def top_edge(self) -> float:
        """Where the highest quarter of the frequencies begins."""
        return _frequencies(self.extent)[2]

    def power(self, band: Array | slice = slice(None)) -> Array:
        """The mean square (N,) of each block's coefficients in a band."""
        some = self.coefficients[..., band]
        return np.einsum("ncf,ncf->n", some, some) / (some.shape[1] * some.shape[2])

    def skewness(self) -> float:
        """Of the common component's values about each block's mean."""
        values = self.brightness @ cosines(self.extent).T
        squares = values * values
        return float(ratios(np.mean(squares * values), np.mean(squares) ** 1.5))

    def end_in_white(self) -> bool:
        """Whether the upper half of one channel's spectrum is level."""
        powers = np.mean(self.coefficients[:, 0, self.upper_half] ** 2, axis=0)
        scatter = np.var(np.log(ratios(powers, powers.mean()) + 1e-12))
        return bool(scatter < 2 / len(self) + _LEVEL**2)

    def centred(self) -> "Blocks":
        """With means that weigh a block's values as its upper frequencies do: its rim less."""
        if self.is_signal:
            return self
        basis = cosines(self.extent)
        weights = np.mean(basis[:, self.upper_half] ** 2, axis=1)
        return replace(self, means=self.means + self.coefficients @ (weights @ basis))

    def without_points(self) -> "Blocks":
        """Without those whose finest detail lies in a few values, as a star's does."""
        upper = self.upper_half
        squares = (self.coefficients[..., upper] @ cosines(self.extent)[:, upper].T) ** 2
        fourth, second = np.vecdot(squares, squares) / squares.shape[2], squares.mean(2)
        spread = fourth.sum(1) <= _POINTED * np.sum(second**2, axis=1)
        return self[spread] if spread.sum() >= ENOUGH and not self.is_signal else self

    def level(self, band: Array) -> float:
        """The variance of white noise in a band, by a median that passes over stripes and tones."""
        power = np.mean(self.coefficients[..., band] ** 2, axis=(0, 1))
        median_to_mean = (1 - 2 / (9 * len(self))) ** -3  # Of χ², by Wilson and Hilferty.
        return float(np.median(power) * median_to_mean) if band.any() else 0.0

    def are_live(self, *, keep_floor: bool = False) -> Array:
        """Which are not padding, silence or clipping, which hide noise; as far as some remain."""
        live = np.ones(len(self), bool)
        for hidden in (self.still, self.at_ceiling, self.at_floor)[: 3 - keep_floor]:
            rest = live & ~hidden.any(1)
            if rest.sum() >= min(ENOUGH, live.sum() / 2):
                live = rest
        return live

    def live(self, *, keep_floor: bool = False) -> "Blocks":
        return self[self.are_live(keep_floor=keep_floor)]

    def smoothest(self, share: float) -> "Blocks":
        """The flat blocks that have the least in their own lower frequencies.

        In white noise those say nothing of the upper ones, and in a texture they say much.
        """
        count = max(int(share * len(self)), ENOUGH)
        flat = self.flattest(_SHORTLIST * (share if self.is_signal else count / len(self)))
        ranking = np.argsort(flat.power(~self.upper_half), kind="stable")
        return flat[ranking[:count]]

    def flattest(self, share: float = _FLAT_SHARE) -> "Blocks":
        """The blocks with the quietest surroundings, less any that hold an edge or a star.

        To choose them by their own energy would choose the weakest noise too.
        """
        power, count = self.energies.sum(1), max(int(share * len(self)), ENOUGH)
        calm = np.flatnonzero(power <= _OUTLIER * np.quantile(power, 2 * _FLAT_SHARE))
        flat = self[calm[np.argsort(self.surroundings[calm].sum(1), kind="stable")[:count]]]
        for band in (slice(None), self.upper_half):
            power = flat.power(band)
            flat = flat[power <= _OUTLIER * np.sort(power)[int(_QUIET * len(power))]]
        return flat

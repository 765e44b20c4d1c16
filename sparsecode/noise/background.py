"""What lasts all through a signal: its steady tones, and the spectrum of its pauses.

Whether that is noise depends on what else there is. A lone tone or a drift is the signal itself.
Under something that comes and goes, a steady hiss is noise, and so are tones at the pitch of the
mains. In a sample of the noise alone, all of it is.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.ndimage

from sparsecode.noise.bands import Bands, envelope
from sparsecode.noise.cutting import cut
from sparsecode.noise.mains import at_mains_pitch, fills_pauses
from sparsecode.noise.power import cosine_frequencies, power_at
from sparsecode.noise.spectrum import Spectrum
from sparsecode.noise.tones import FRAMES, steady_tones, without_tones
from sparsecode.runtime.numerics import Array

SHORTEST = 512  # Samples. Fewer show no background.
WELL_MEASURED = 0.15  # The relative error of a band whose power can show a colour.
_CHANCE = 4  # Standard errors.
_BURSTS = 1.6  # The mean over the floor, in a band with a foreground.
_FAINTEST = 0.02  # Of the variance of all else. Less is no foreground.
_MATTERS = 0.004  # Of the variance. A fainter floor may be the tail of the signal itself.
_GAUSSIAN = 1.2  # The most by which `Bands.calm` exceeds the floor, if that is noise.
_JUDGED = 0.07, 0.45  # Frequencies: above most of a signal, and below an anti-aliasing filter.
# The ratio of powers from which a spectrum is not white. A signal adds some colour of its own.
_COLOURED, _COLOURED_BESIDE_SIGNAL = 2.0, 4.0
# Below this frequency, a signal's own slow part cannot be told from noise. So the noise is taken to
# rise no faster than just above it, and than pink noise does.
_SLOWEST, _STEEPEST = 0.05, 1.1
_HIDDEN = 4  # A floor this many times higher is the signal's, and hides the noise.
_STEEPEST_ALONE = 5.0  # Likewise from band to band in a sample. A slow wave in it rises faster.
_FINER = 0.8  # Tones from longer frames count if they leave no more than this of the variance.
_RESONANCE = 1.5  # Standard errors. What a band has beyond them is its own.
_OTHER = 4  # Two recordings of one signal seldom differ by this factor in a band.


@dataclass(frozen=True)
class Background:
    windows: Array  # (count, n), of one channel and without gaps.
    n_frames: int = FRAMES  # In which a tone must show.

    @cached_property
    def tones(self) -> Array:
        return steady_tones(self.windows, self.n_frames)

    def _without(self, tones: Array) -> Array:
        return np.array([without_tones(line, tones) for line in self.windows])

    @cached_property
    def _toneless(self) -> Array:
        return self._without(self.tones)

    @cached_property
    def bands(self) -> Bands:
        return Bands.of(self._toneless)

    @cached_property
    def foreground(self) -> float:
        """The variance of what comes and goes. It takes a wide band to show a brief event."""
        octaves = Bands.of(self._toneless, ratio=2**0.5)
        bursts = np.log(octaves.mean / octaves.floor / _BURSTS) > _CHANCE * octaves.error
        return float(np.sum((octaves.mean - octaves.floor) * octaves.shares, where=bursts))

    @cached_property
    def hum(self) -> Array:
        """The tones of the mains, if something else is the signal."""
        hum = at_mains_pitch(self.tones)
        if not len(hum) or not self.foreground:
            return hum[:0]
        rest = self._without(hum)
        is_faint = self.foreground < _FAINTEST * np.var(self.windows - rest)
        return hum if not is_faint and fills_pauses(self.windows, rest, hum[0]) else hum[:0]

    @cached_property
    def _in_pauses(self) -> Array:
        """The power at the bands' frequencies, from blocks that fit between heartbeats."""
        blocks = cut(self._toneless[:, None, None, :, None]).live()
        if not len(blocks):  # The channel is constant.
            return self.bands.mean
        floor = Spectrum(blocks).measured()[0]
        return power_at(self.bands.frequencies, cosine_frequencies(len(floor)), floor)

    @property
    def is_coloured_noise(self) -> bool:
        """Whether the pauses of a foreground hold Gaussian noise, and that is not white."""
        bands = self.bands
        judged = (bands.frequencies > _JUDGED[0]) & (bands.frequencies < _JUDGED[1])
        is_gaussian = np.median((bands.calm / bands.floor)[judged]) < _GAUSSIAN
        is_coloured = not is_level(self._in_pauses[judged], _COLOURED_BESIDE_SIGNAL)
        if not (self.foreground and is_gaussian and is_coloured and self._rising is not None):
            return False
        return bool(self.power_beside_signal() @ bands.shares > _MATTERS * np.var(self._toneless))

    @cached_property
    def _floor(self) -> Array:
        return envelope(self.bands, self.bands.floor, from_below=True)

    @cached_property
    def _rising(self) -> Array | None:
        """How high the slow part of the noise may be; or None, if the signal may lie there."""
        frequencies = self.bands.frequencies
        edge, above = power_at(_SLOWEST * np.array([1.0, 2]), frequencies, self._in_pauses)
        rising = edge * (_SLOWEST / frequencies) ** np.clip(np.log2(edge / above), 0, _STEEPEST)
        is_hidden = np.any((self._floor > _HIDDEN * rising) & (frequencies < _SLOWEST))
        return rising if (self.foreground or len(self.tones)) and not is_hidden else None

    def power_beside_signal(self) -> Array:
        """Of the noise, at the bands' frequencies."""
        slow = np.minimum(self._floor, self._in_pauses if self._rising is None else self._rising)
        return np.where(self.bands.frequencies < _SLOWEST, slow, self._in_pauses)

    def as_sample(self) -> "Background":
        """A sample of noise can be too short to part its tones in many frames, and needs few."""
        finer = Background(self.windows, n_frames=2)
        has_more = len(finer.tones) and finer._toneless.var() < _FINER * self._toneless.var()
        return finer if has_more else self

    def power_alone(self) -> Array:
        """The same, if the windows hold nothing but noise."""
        bands = self.bands
        power = envelope(bands, bands.mean, from_below=False)
        off = np.log(bands.mean / power)  # A resonance is sharper than the envelope can bend.
        power *= np.exp(np.sign(off) * (np.abs(off) - _RESONANCE * bands.error).clip(0))
        steepest = bands.frequencies**_STEEPEST_ALONE
        slow = slice(np.sum(bands.error > WELL_MEASURED), None, -1)
        power[slow] = np.minimum.accumulate((power * steepest)[slow]) / steepest[slow]
        return power.clip(np.finfo(float).tiny)

    def is_more_than(self, tones: Array, frequencies: Array, power: Array) -> bool:
        """Whether the windows hold all of a sample with these tones and bands, and more."""
        rest = self._without(tones)
        bands = Bands.of(rest)
        lower, upper = (
            power_at(bands.frequencies, frequencies, extreme(power, 3))
            for extreme in (scipy.ndimage.minimum_filter1d, scipy.ndimage.maximum_filter1d)
        )
        # The sample may have been shorter, and then its lowest bands were measured worse.
        error = np.maximum(bands.error, np.sqrt(frequencies[0] / bands.frequencies))
        margin = np.maximum(_OTHER, np.exp(np.minimum(_CHANCE * error, 50)))
        new, lacking = (
            float(np.sum(excess * bands.shares, where=excess > 0))
            for excess in (bands.mean - margin * upper, lower - margin * bands.mean)
        )
        enough = _FAINTEST * (np.var(self.windows - rest) + lower @ bands.shares)
        return bool(new > enough > lacking)


def is_level(power: Array, within: float = _COLOURED) -> bool:
    return bool(power.max(initial=0) < within * power.min(initial=np.inf))

"""Steady tones in a signal, such as the hum of the mains: finding them, and following them.

Frequencies are in cycles for each sample.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.arrays.stretches import bridged
from sparsecode.operators.band import Factors
from sparsecode.runtime.numerics import Array, ratios
from sparsecode.tv.trends import DividedDifferences

FRAMES, _LONGEST, _SHORTEST = 6, 16_384, 64  # At least so many frames, of a length between these.
_STEADY = 0.25  # A tone is there in all but this share of the frames.
_SELDOM, _FADING = 0.05, 0.3  # In fewer frames does it fall to this share, as a voice would.
_STANDS_OUT, _NEIGHBOURS = 8.0, 33  # Times the median of so many frequencies. Noise seldom does.
_SLOWEST = 3  # Cycles in a frame. A slower tone cannot be told from drift.
_FAINTEST = 1e-6  # Of the strongest tone's power. Less is its leakage.
_MOST_TONES = 100
_MOST_MISSING = 0.25  # Of a frame that shows a tone.
_CYCLES = 6  # Of the closest beat between two tones, in each frame of the tracking.
_WIDTHS = 3.0 ** np.arange(8)  # In frames: over which a tone may keep its amplitude and its phase.
_AS_GOOD = 1.3  # The widest wins whose error on hidden frames is within this factor of the least.
_OFF_PITCH = 0.01  # By so much may a tone differ from its pitch in another recording,
_SWELL = 2.5  # and by this factor may it swell.
_ROUNDS = 3


def _frames(line: Array, length: int, hop: int) -> Array:
    frames = sliding_window_view(line, length)[::hop]
    taper = np.hanning(length + 2)[1:-1]
    return (frames - (frames @ taper / taper.sum())[:, None]) * (2 * taper / taper.sum())


def steady_tones(windows: Array, n_frames: int) -> Array:
    """The rising frequencies of the tones that last through windows (count, n) of one channel."""
    longest = min(windows.size // n_frames, windows.shape[1], _LONGEST)
    if longest < _SHORTEST:
        return np.zeros(0)
    length = scipy.fft.prev_fast_len(longest)
    frames = np.concatenate([_frames(line, length, length // 2) for line in windows])
    powers = np.abs(scipy.fft.rfft(frames)) ** 2 + np.finfo(float).tiny
    least, power, usual = np.quantile(powers, [_SELDOM, _STEADY, 0.5], axis=0)
    around = scipy.ndimage.median_filter(power, _NEIGHBOURS, mode="mirror")
    # On a steep slope, the median is no higher than one of the sides.
    sides = np.maximum(np.roll(power, _SLOWEST), np.roll(power, -_SLOWEST))
    stands_out = _STANDS_OUT * max(FRAMES / n_frames, 1)  # In fewer frames, noise scatters more.
    peaks = power == scipy.ndimage.maximum_filter1d(power, 5)
    peaks &= (power > stands_out * np.maximum(around, sides / 2)) & (least > _FADING * power)
    at = np.flatnonzero(peaks[_SLOWEST:-_SLOWEST]) + _SLOWEST
    at = at[np.argsort(-power[at])[:_MOST_TONES]]
    if not len(at) or least[at[0]] < _FADING * usual[at[0]]:  # It beats, or dies away.
        return np.zeros(0)
    at = np.sort(at[power[at] > _FAINTEST * power[at[0]]])
    before, top, after = np.log([power[at - 1], power[at], power[at + 1]])
    return (at + ratios(after - before, 2 * (2 * top - before - after))) / length


def _smoothed(values: Array, weights: Array, widths: Array) -> Array:
    """Whittaker's smoother on each complex row, which carries on in a line through a loud spell."""
    band = DividedDifferences(np.arange(float(values.shape[1])), 2).band
    stiffness = np.outer(np.tile(widths**4 * weights.mean(1), 2), np.ones(len(band.first)))
    factors = Factors(band, np.tile(weights, (2, 1)), stiffness)
    real, imaginary = np.split(
        factors.solve(np.vstack([values.real, values.imag]), 0 * stiffness)[0], 2
    )
    return real + 1j * imaginary


def _weights(errors: Array, whole: Array) -> Array:
    """Frames in which something else sounds at a tone's frequency say little about the tone."""
    power = scipy.ndimage.uniform_filter1d(np.abs(errors) ** 2, 3, axis=1).clip(0)
    quiet = np.quantile(power[:, whole], _STEADY, axis=1, keepdims=True) + np.finfo(float).tiny
    return whole * 2 * quiet / np.maximum(power, 2 * quiet)


def _turning(values: Array, weights: Array, most: Array) -> Array:
    """For each row, the phase by which it advances in a frame."""
    size = scipy.fft.next_fast_len(16 * values.shape[1])
    turns = 2 * np.pi * scipy.fft.fftfreq(size)
    fits = np.abs(scipy.fft.fft(weights * values, size)) * (np.abs(turns) <= most[:, None])
    return turns[fits.argmax(1)]


def _followed(values: Array, whole: Array, most_turning: Array) -> tuple[Array, Array]:
    """From the frames' values (tones, frames): each tone's turning, and amplitudes without it."""
    number = np.arange(values.shape[1])
    weights, hidden = _weights(values, whole), number // 2 % 3 == 1
    for _ in range(_ROUNDS):
        turning = _turning(values, weights, most_turning)
        still = values * np.exp(-1j * turning[:, None] * number)
        widths = _WIDTHS[3 * len(number) > _WIDTHS]
        trials = (_smoothed(still, weights * ~hidden, np.full(len(still), w)) for w in widths)
        errors = [np.sum(weights * hidden * np.abs(trial - still) ** 2, 1) for trial in trials]
        good = np.less_equal(errors, _AS_GOOD * np.min(errors, 0))
        amplitudes = _smoothed(still, weights, widths[len(widths) - 1 - np.argmax(good[::-1], 0)])
        weights = _weights(still - amplitudes, whole)
    # What is not there in the quietest frames is no steady tone.
    most = _SWELL * np.quantile(np.abs(values[:, whole]), 2 * _SELDOM, axis=1, keepdims=True)
    return turning, amplitudes * np.minimum(ratios(most, np.abs(amplitudes)), 1)


def without_tones(line: Array, frequencies: Sequence[float] | Array) -> Array:
    """Each tone is taken out as it wanders in amplitude and in pitch. NaN stays."""
    if not len(frequencies) or len(line) < _SHORTEST:
        return line
    closest = np.diff([0, *frequencies, 1 - frequencies[-1]]).min()
    hop = int(np.clip(_CYCLES / closest / 2, _SHORTEST / 8, len(line) // (FRAMES + 1)))
    whole = sliding_window_view(np.isnan(line), 2 * hop)[::hop].mean(1) <= _MOST_MISSING
    if not whole.any():
        return line
    rates, frames = 2 * np.pi * np.asarray(frequencies), _frames(bridged(line), 2 * hop, hop)
    phases = np.outer(np.arange(2 * hop), rates)
    starts = hop * np.arange(len(frames))
    values = (frames @ np.cos(phases) - 1j * (frames @ np.sin(phases))).T
    values *= np.exp(-1j * np.outer(rates, starts))
    turning, amplitudes = _followed(values, whole, _OFF_PITCH * hop * rates)
    # A straight line from frame to frame. The first and the last go on to the ends.
    samples = np.arange(len(line))
    places = (samples - hop + 0.5) / hop
    before = places.astype(int).clip(0, len(frames) - 2)
    out, past = line.copy(), places - before
    for rate, turn, amplitude in zip(rates, turning, amplitudes, strict=True):
        here = amplitude[before] + past * np.diff(amplitude)[before]
        out -= (here * np.exp(1j * (rate * samples + turn * places))).real
    return out

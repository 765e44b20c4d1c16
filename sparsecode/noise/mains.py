"""Whether steady tones are the hum of the mains, or a signal's own.

To take out a tone that was the signal is far worse than to leave some hum. So the tones must have
the right pitch, and be what is heard in the pauses of something else.
"""

import numpy as np

from sparsecode.runtime.numerics import Array

# An array does not tell its sampling rate, so the mains may lie wherever a usual rate puts them.
_INSTRUMENTS = np.array([250, 256, 360, 500, 512, 1000, 1024, 2000, 2048])
_SOUND = np.array([8, 11.025, 12, 16, 22.05, 24, 32, 44.1, 48, 88.2, 96]) * 1000
_MAINS, _BUZZ = np.array([[50], [60]]), np.array([[100], [120]])  # A rectifier doubles the pitch.
_PITCHES = np.concatenate([_MAINS / _INSTRUMENTS, _MAINS / _SOUND, _BUZZ / _SOUND], None)
_OFF_PITCH = 0.015  # The mains keep to 1%, and a short recording measures them little better.
_OFF_HARMONIC = 0.03  # Of the spacing.
_MOMENT = 32  # Samples, or one period of the hum if that is longer.
_QUIET, _LOUD, _CONTRAST = 0.15, 0.92, 8.0  # Quantiles of the moments' variance, and their ratio.
_QUIETER = 0.9  # Taking out hum leaves the pauses at most so loud.


def _harmonics(tones: Array, pitch: float) -> Array:
    """Each one that is found makes the pitch more exact for the next."""
    found = []
    for tone in tones:
        number = round(tone / pitch)
        if number and abs(tone / pitch - number) < _OFF_HARMONIC * number**0.5:
            found.append(tone)
            pitch = tone / number
    return np.array(found)


def at_mains_pitch(tones: Array) -> Array:
    """The largest family of harmonics that the mains could have made."""
    pitches = tones[np.abs(tones[:, None] / _PITCHES - 1).min(1) < _OFF_PITCH]
    return max((_harmonics(tones, pitch) for pitch in pitches), key=len, default=pitches)


def fills_pauses(windows: Array, rest: Array, pitch: float) -> bool:
    """Whether the `rest` of windows (count, n) has loud spells and pauses, which the tones filled.

    Clicks and steps are too brief for loud spells, and a sweep has no pauses. Where a tone only
    changes its phase, the whole is no louder. The harmonics of a pulse are tones too, but to take
    them out makes its pauses loud.
    """
    length = max(round(1 / pitch), _MOMENT)
    whole = windows.shape[1] // length * length
    given, left = (each[:, :whole].reshape(-1, length).var(1) for each in (windows, rest))
    quiet, loud = np.quantile(left, [_QUIET, _LOUD])
    added = given[left >= loud].mean() - given[left <= quiet].mean()
    lag = round(0.5 / pitch)
    before, after = (np.quantile(np.abs(x[:, lag:] - x[:, :-lag]), 0.3) for x in (windows, rest))
    return bool(loud > _CONTRAST * quiet and added > loud / 2 and after < _QUIETER * before)

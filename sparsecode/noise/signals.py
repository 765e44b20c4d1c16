"""The noise of a 1-D signal, which may also have held samples, hum and a colour of its own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsecode.arrays.stretches import bridged, runs
from sparsecode.noise.background import SHORTEST, WELL_MEASURED, Background, is_level
from sparsecode.noise.fitting import fit
from sparsecode.noise.holds import are_irregular, reading_starts
from sparsecode.noise.model import NoiseModel, Tones, white_noise
from sparsecode.noise.power import cosine_frequencies, power_at
from sparsecode.noise.stillness import still
from sparsecode.noise.tones import without_tones
from sparsecode.noise.uneven import level_at
from sparsecode.runtime.numerics import Array

_MOST_CHANNELS = 32  # Each has its background measured. More are a spectrum rather than a sound.
_SHORTEST_BESIDE_SIGNAL = 2048  # Samples. In fewer, patches reach the slow part of the noise too.
_STIRRING = 0.1  # Of the variance. So much may come and go in a sample of a real room.
_MOST_MISSING = 0.2  # Of a channel. Wider fillings would pass for pauses.


def _readings(windows: Array) -> Array:
    """Windows (count, n, C) without their held samples, and padded to one length."""
    lines = [line if (at := reading_starts(line)) is None else line[at] for line in windows]
    padded = np.full((len(lines), max(map(len, lines)), windows.shape[2]), np.nan)
    for row, line in zip(padded, lines, strict=True):
        row[: len(line)] = line
    return padded


def _backgrounds(windows: Array) -> list[Background]:
    """One for each channel; or none, if the windows do not show them.

    A channel that is mostly missing counts as silent. Where all are silent there is no noise, so
    only the longest stretch of a window counts.
    """
    windows = np.where(np.isnan(windows).mean(1, keepdims=True) > _MOST_MISSING, 0.0, windows)
    stretches = [_longest(window, ~still(window[None, None])[0, 0].all(1)) for window in windows]
    longest = max(map(len, stretches))
    if longest < SHORTEST or windows.shape[2] > _MOST_CHANNELS:
        return []
    whole = np.array([each for each in stretches if len(each) == longest])
    return [Background(np.array(list(map(bridged, lines)))) for lines in np.moveaxis(whole, 2, 0)]


def _longest(window: Array, live: Array) -> Array:
    edges = runs(live)
    return window[slice(*edges[np.diff(edges).argmax()])] if len(edges) else window[:0]


def _table(backgrounds: list[Background], power: Callable[[Background], Array]) -> Array:
    return np.array([backgrounds[0].bands.frequencies, *map(power, backgrounds)])


def _coloured(backgrounds: list[Background], table: Array, tones: Tones) -> NoiseModel:
    frequencies = cosine_frequencies(backgrounds[0].windows.shape[1])
    sigma = [power_at(frequencies, table[0], power).mean() ** 0.5 for power in table[1:]]
    levels = white_noise(np.where([np.ptp(each.windows) > 0 for each in backgrounds], sigma, 0))
    return replace(levels, kind="correlated", _tones=tones, _power=table)


def _as_tuples(tones: list[Array]) -> Tones:
    return tuple(tuple(each.tolist()) for each in tones) if any(map(len, tones)) else ()


def _with_alternative(model: NoiseModel, backgrounds: list[Background]) -> NoiseModel:
    """Add what holds if the sample is nothing but noise, if it may be, and that says more."""
    backgrounds = [each.as_sample() for each in backgrounds]
    if any(each.foreground > _STIRRING * each.windows.var() for each in backgrounds):
        return model
    tones = _as_tuples([each.tones for each in backgrounds])
    table = _table(backgrounds, Background.power_alone)
    measured = backgrounds[0].bands.error < WELL_MEASURED
    if not tones and all(is_level(power[measured]) for power in table[1:]):
        return model
    sample = _table(backgrounds, lambda each: each.bands.mean)
    return replace(model, _alone=_coloured(backgrounds, table, tones), _sample=sample)


def fit_signal(windows: Array, kind: str) -> NoiseModel:
    """For windows (count, n, C), with NaN where a value is missing."""
    signal = np.concatenate(windows)
    starts = reading_starts(signal) if kind in ("auto", "white") else None
    if starts is not None and are_irregular(starts):
        return white_noise([level_at(np.arange(len(line)), line)[0] for line in signal.T])
    windows = _readings(windows)
    backgrounds = _backgrounds(windows) if kind in ("auto", "correlated") else []
    for c, background in enumerate(backgrounds):
        for line in windows[..., c] if len(background.hum) else []:
            line[still(line[None, None, :, None]).ravel()] = np.nan
            line[:] = without_tones(line, background.hum)
    hum = _as_tuples([each.hum for each in backgrounds])
    model = replace(fit(windows[:, None, None], kind), _tones=hum)
    if not backgrounds or any(model.gain):
        return model
    joins_neighbours = model._spectrum is not None and model._spectrum.shape[2] > 1
    is_coloured = joins_neighbours or any(each.is_coloured_noise for each in backgrounds)
    if is_coloured and windows.shape[1] >= _SHORTEST_BESIDE_SIGNAL:
        model = _coloured(backgrounds, _table(backgrounds, Background.power_beside_signal), hum)
    return _with_alternative(model, backgrounds)


def as_applied(model: NoiseModel, windows: Array) -> NoiseModel:
    """A model's sample was noise alone, if the signal of these windows holds more than it did."""
    if model._alone is None or model._sample is None:
        return model
    (frequencies, *powers), tones = model._sample, model._alone._tones
    for c, background in enumerate(_backgrounds(_readings(windows))):
        if background.is_more_than(np.array(tones[c] if tones else []), frequencies, powers[c]):
            return model._alone
    return model

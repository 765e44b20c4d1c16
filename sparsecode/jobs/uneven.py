"""Denoising and filling a signal whose samples are unevenly spaced in time.

No one way suits all such signals. Taken in order, as if even, the samples keep their jumps and
their repeating shapes. A spline in time follows what is smooth. An even grid shows oscillations.
So each is tried, and at each place they are weighed by Stein's unbiased estimate of their error.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.ndimage

from sparsecode.gaps.candidates import best_blend
from sparsecode.noise.holds import reading_starts
from sparsecode.noise.spikes import without_spikes
from sparsecode.operators.band import Factors
from sparsecode.runtime.numerics import Array, Transform
from sparsecode.tv.one_d import TV1D
from sparsecode.tv.trends import DividedDifferences

_SPLINE_ORDER, _NARROWEST, _WIDER = 3, 0.25, 1.5  # And the splines' widths, in median steps.
_STEPS_LAM = 2.5  # Deviations, as in `denoise(method="tv")`.
_LONGEST_GAP = 16  # On the grid. A longer one is cut short, as nothing reaches across it anyway.
_NUDGE = 0.1  # Deviations: the size of the probe that shows how far a filter follows the noise.
_REGION = 384  # Samples over which errors are compared. Over fewer, chance picks the filter.
_TEMPERATURE = 12.0  # Variances. Errors that differ by less are not told apart.
_HIDDEN = 10  # One known sample in so many is hidden, to try the fillings on.


def _splines(times: Array) -> Iterator[Transform]:
    band = DividedDifferences(times, _SPLINE_ORDER).band
    spans = (times[None, _SPLINE_ORDER:] - times[:-_SPLINE_ORDER]) / _SPLINE_ORDER

    def smoothed(factors: Factors, line: Array) -> Array:
        return factors.solve(line[None], np.zeros_like(spans))[0][0]

    for width in _NARROWEST * _WIDER ** np.arange(np.log(_REGION / _NARROWEST) / np.log(_WIDER)):
        weights = width ** (2 * _SPLINE_ORDER) / spans
        yield partial(smoothed, Factors(band, np.ones((1, len(times))), weights))


def _on_grid(times: Array, pilot: Transform, even: Transform, line: Array) -> Array:
    """The grid holds the pilot, and where it has samples, what the pilot has left of them."""
    from scipy.interpolate import Akima1DInterpolator, CubicSpline  # Slow to load.

    times = np.append(0, np.cumsum(np.minimum(np.diff(times), _LONGEST_GAP)))
    smooth, nearest = pilot(line), np.rint(times).astype(int)
    grid = np.arange(nearest[-1] + 1)
    rest = np.bincount(nearest, line - smooth) / np.bincount(nearest).clip(1)
    base = Akima1DInterpolator(times, smooth, method="makima", extrapolate=True)(grid)
    return smooth + CubicSpline(grid, even(base + rest) - base)(times)


def denoise_at(times: Array, line: Array, sigma: float, even: Transform, despike: bool) -> Array:
    """`even` removes white noise of that level from evenly spaced samples. NaN stays."""
    starts = reading_starts(line[:, None])
    starts = np.arange(len(line)) if starts is None else starts
    readings = line[starts].astype(float)
    known = ~np.isnan(readings)
    if not sigma or known.sum() <= 2 * _SPLINE_ORDER:
        return line.copy()
    at, noisy = times[starts][known], readings[known]
    at = at / np.median(np.diff(at))
    noisy = without_spikes(noisy[None], sigma)[0] if despike else noisy
    probe = _NUDGE * sigma * np.random.default_rng(0).choice([-1, 1], len(noisy))

    def tried(smooth: Transform) -> tuple[Array, Array]:
        """The estimate, and the sum of its errors around each sample, less a constant."""
        clean = smooth(noisy)
        following = probe * (smooth(noisy + probe) - clean) / _NUDGE**2
        errors = ((clean - noisy) ** 2 + 2 * following) / sigma**2
        return clean, min(_REGION, len(noisy)) * scipy.ndimage.uniform_filter1d(errors, _REGION)

    pilot: Transform = np.asarray
    blend, least = _Blend(*tried(pilot)), np.inf
    for spline in _splines(at):
        blend.add(*(found := tried(spline)))
        if found[1].mean() < least:
            least, pilot = found[1].mean(), spline
    blend.add(*tried(even))
    blend.add(*tried(partial(_on_grid, at, pilot, even)))
    blend.add(*tried(lambda values: TV1D(_STEPS_LAM * sigma).solve(values).x))
    readings[known] = blend.total / blend.weight
    return readings.repeat(np.diff(starts, append=len(line))).astype(line.dtype)


class _Blend:
    """A running mean with the weights exp(−error / temperature), kept relative to the least."""

    def __init__(self, estimate: Array, errors: Array) -> None:
        self.total, self.weight, self.least = estimate, np.ones(len(estimate)), errors

    def add(self, estimate: Array, errors: Array) -> None:
        least = np.minimum(self.least, errors)
        old, new = (np.exp((least - each) / _TEMPERATURE) for each in (self.least, errors))
        self.total, self.weight = old * self.total + new * estimate, old * self.weight + new
        self.least = least


def fill_at(times: Array, line: Array, even: Transform) -> Array:
    """Fill the NaN: by `even`, by a cubic or by a line in time, as hidden samples favour them."""
    from scipy.interpolate import Akima1DInterpolator  # Slow to load.

    def fillings(gappy: Array) -> Array:
        known = ~np.isnan(gappy)
        at, values = times[known], gappy[known]
        cubic = Akima1DInterpolator(at, values, method="makima")(times.clip(at[0], at[-1]))
        return np.array([np.interp(times, at, values), cubic, even(gappy)])

    known = np.flatnonzero(~np.isnan(line))
    if len(known) < 2 * _HIDDEN:
        return np.interp(times, times[known], line[known]).astype(line.dtype)
    hidden, trial = known[_HIDDEN // 2 :: _HIDDEN], line.copy()
    trial[hidden] = np.nan
    weights = best_blend([0, 1, 2], fillings(trial)[:, hidden] - line[hidden])
    filled = np.array(list(weights.values())) @ fillings(line)[list(weights)]
    return np.where(np.isnan(line), filled, line).astype(line.dtype)

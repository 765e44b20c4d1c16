"""Denoising one tile: all that the data need before and after a filter for even noise."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsecode.arrays.tiling import Tile
from sparsecode.filters.even import Filter, without_even_noise
from sparsecode.filters.groups import Site
from sparsecode.gaps.smooth import roughly_filled
from sparsecode.jobs.uneven import denoise_at
from sparsecode.noise.advice import advice_on
from sparsecode.noise.channels import CONSTANT, distinct_channels
from sparsecode.noise.equaliser import Equaliser
from sparsecode.noise.field import Flattening, smooth_levels
from sparsecode.noise.holds import are_irregular, reading_starts
from sparsecode.noise.model import NoiseModel, white_noise
from sparsecode.noise.spikes import STANDS_OUT, without_spikes
from sparsecode.noise.stillness import STILL_RUN, still
from sparsecode.noise.tones import without_tones
from sparsecode.noise.tracks import find_tracks
from sparsecode.runtime.numerics import Array, as_planes, cast, with_nan

# The most deviations of the noise that float64 can filter. A larger value is a marker, or has no
# noise to lose.
_DOUBLE_RANGE = 1e12
_FLUX_LOSS = 0.02  # The share that rounding may take without a warning.


@dataclass
class WindowDenoiser:
    filter: Filter
    uses_spectrum: bool  # If not, the filter takes the noise for white.
    dtype: np.dtype[Any]  # Of the result.
    despike: bool
    keep_still: bool  # Whether to leave padding, silence and saturated regions as they are.
    frame: tuple[int, ...]  # The shape (D, H, W) of the whole.
    said: set[str] = field(default_factory=set)  # The topics of the warnings so far.

    def __call__(self, tile: Tile, window: Array, model: NoiseModel) -> Array:
        if window.shape[:-2] != (1,) or (starts := reading_starts(window[0])) is None:
            return self._humless(tile, window, model)
        readings, lengths = window[:, starts], np.diff(starts, append=window.shape[1])
        if model.kind == "white" and are_irregular(starts):
            lines = zip(readings[0].T, model.sigma, strict=True)
            clean = np.stack([self._in_time(tile, starts, *each) for each in lines], 1)[None]
        else:
            clean = self._humless(tile, readings, model)
        if self.keep_still:
            clean[:, lengths > max(STILL_RUN, 2 * np.median(lengths))] = np.nan
        return clean.repeat(lengths, 1)

    def by_map(self, tile: Tile, window: Array, sigma: Array) -> Array:
        """For white noise whose deviation is given at every value."""
        sigma = with_nan(sigma)
        if np.any(sigma < 0):
            raise ValueError(f"sigma must not be negative, got {np.nanmin(sigma)}")
        noisy = (sigma > 0) & (sigma < np.inf)
        if not noisy.any():
            return np.full(window.shape, np.nan)
        levels = smooth_levels(np.where(noisy, sigma, np.nan).reshape(-1, *sigma.shape[-3:]))
        typical = np.median(levels, axis=(0, 1, 2))
        window = np.where(sigma < np.inf, window, np.nan)
        clean = self._each_channel(tile, window, white_noise(typical), levels / typical)
        return np.where(noisy, clean, np.nan)

    def _in_time(self, tile: Tile, times: Array, line: Array, sigma: float) -> Array:
        def as_if_even(noisy: Array) -> Array:
            quiet = tile._replace(progress=tile.progress.part(0))
            clean = self._each_channel(quiet, noisy[None, :, None], white_noise([sigma]))[0, :, 0]
            return np.where(np.isnan(clean), noisy, clean)

        return denoise_at(times, line, sigma, as_if_even, self.despike)

    def _humless(self, tile: Tile, window: Array, model: NoiseModel) -> Array:
        """What the filter leaves alone, such as a spike, still loses its hum."""
        if not model._tones or window.shape[:-2] != (1,):
            return self._each_channel(tile, window, model)
        live = np.where(still(window[None])[0], np.nan, window)
        calm = np.stack(list(map(without_tones, live[0].T, model._tones)), 1)[None]
        calm = np.where(np.isnan(calm), window, calm)
        clean = self._each_channel(tile, calm, model)
        return np.where(np.isnan(clean), calm, clean)

    def _each_channel(
        self, tile: Tile, window: Array, model: NoiseModel, factors: Array | None = None
    ) -> Array:
        """`factors` (D, H, W, C) on the model's σ take the place of its own field."""
        values = np.moveaxis(as_planes(window.reshape(-1, *window.shape[-3:])), 0, -1)
        out = np.full_like(values, np.nan)
        noisy = [c for c in range(values.shape[3]) if _has_noise(values[..., c], model.sigma[c])]
        distinct, sources = distinct_channels(_some(values, noisy))
        if distinct:
            chosen, site = [noisy[i] for i in distinct], Site((0, *tile.origin)[-3:], tile.progress)
            equaliser = Equaliser(model, chosen)
            if factors is None:
                factors = equaliser.field(self.frame, site.origin, values.shape[:3])
            else:
                factors = factors[..., chosen]
            clean = self._denoised(_some(values, chosen), equaliser, factors, site)
            for c, source in zip(noisy, sources, strict=True):
                if source != CONSTANT:
                    out[..., c] = clean[..., source]
        for c in range(values.shape[3]):
            if self.despike and c not in noisy:
                calm = without_spikes(values[..., c], 0.0)
                out[..., c] = np.where(calm == values[..., c], np.nan, calm)
            if self.dtype.kind in "iu" and "flux" not in self.said:
                self._warn_if_flux_is_lost(out[..., c], values[..., c])
        return out.reshape(window.shape)

    def _denoised(
        self, given: Array, equaliser: Equaliser, factors: Array | None, site: Site
    ) -> Array:
        """Channels (D, H, W, C) that all differ, with NaN where the input is to stay."""
        values = equaliser.without_stripes(given)
        even, spikes, stays = self._calmed(values, equaliser, factors)
        flattening = Flattening.of(even, factors)
        even = flattening.inward(even)
        if advice := advice_on(even, spikes & (not self.despike), equaliser.model):
            self._warn("little", advice)
        even = without_even_noise(even, equaliser, self.filter, self.uses_spectrum, site)
        seen = np.nanmin(given, (0, 1, 2)), np.nanmax(given, (0, 1, 2))
        clean = equaliser.outward(flattening.outward(even)).clip(*seen)
        if equaliser.counts_photons:
            stays |= equaliser.impossible(values) & ~spikes
        elif self.keep_still and not equaliser.compressed:  # Darkness and JPEG make noisy ones.
            stays |= still(given)
        if any(equaliser.model.gain):
            clean = equaliser.with_flux(clean, np.where(stays | spikes, np.nan, values)).clip(*seen)
        clean[stays if self.despike else stays | spikes] = np.nan
        return clean

    def _calmed(
        self, values: Array, equaliser: Equaliser, factors: Array | None
    ) -> tuple[Array, Array, Array]:
        """The stabilised values with spikes and gaps filled; and where each of those were."""
        even = equaliser.inward(values)
        spikes, gaps = np.zeros_like(even, bool), np.zeros_like(even, bool)
        for c, plane in enumerate(np.moveaxis(even, -1, 0)):
            level = np.ones(1) if factors is None else factors[..., min(c, factors.shape[3] - 1)]
            calm = without_spikes(plane, level.min())
            if factors is not None:
                calm = np.where(np.abs(calm - plane) > STANDS_OUT * level, calm, plane)
            gaps[..., c] = filled = ~(np.abs(calm) < _DOUBLE_RANGE)
            spikes[..., c] = equaliser.stand_out(c, values[..., c], calm, (calm != plane) & ~filled)
            if self.despike:
                tracks = find_tracks(np.where(filled, np.nan, values[..., c]), plane / level.max())
                spikes[..., c] |= tracks
                filled = filled | tracks
            plane[...] = roughly_filled(calm, filled)
        return even, spikes, gaps

    def _warn(self, topic: str, message: str) -> None:
        if topic not in self.said:
            self.said.add(topic)
            warnings.warn(message, stacklevel=2)

    def _warn_if_flux_is_lost(self, clean: Array, given: Array) -> None:
        exact, floor = clean[~np.isnan(clean)], np.fmin.reduce(given, None)
        flux, loss = np.sum(exact - floor), np.sum(exact - cast(exact, self.dtype))
        # Rounding that errs both ways leaves a sum of about √size / 3.
        if abs(loss) > max(_FLUX_LOSS * flux, 2 * exact.size**0.5):
            self._warn(
                "flux",
                f"rounding the result to {self.dtype} changes its flux by {-loss / flux:+.0%}; "
                "to keep it, denoise a float copy, or give the command --float",
            )


def _some(values: Array, channels: list[int]) -> Array:
    return values if len(channels) == values.shape[3] else values[..., channels]


def _has_noise(plane: Array, sigma: float) -> bool:
    """Whether float64 can hold noise of this level beside any of the values."""
    sizes = np.abs(plane)
    overflows = np.fmax.reduce(sizes, None) > 1e200 * sigma
    return bool(np.fmin.reduce(sizes, None) < _DOUBLE_RANGE * sigma and not overflows)

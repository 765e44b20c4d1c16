"""Denoising one tile: all that the data need before and after a filter for even noise."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsecode.arrays.tiling import Tile
from sparsecode.filters.coloured import without_coloured_noise
from sparsecode.filters.groups import Site
from sparsecode.filters.stars import with_stars
from sparsecode.gaps.smooth import roughly_filled
from sparsecode.jobs.uneven import denoise_at
from sparsecode.noise.channels import CONSTANT, components, distinct_channels
from sparsecode.noise.covariance import Covariance
from sparsecode.noise.holds import are_irregular, reading_starts
from sparsecode.noise.model import Equaliser, NoiseModel, white_noise
from sparsecode.noise.spikes import without_spikes
from sparsecode.noise.stillness import STILL_RUN, still
from sparsecode.noise.tones import without_tones
from sparsecode.runtime.numerics import Array, cast

Filter = Callable[[Array, Covariance, Site], Array]

_SINGLE_RANGE = 2000  # The most deviations of the noise that float32 filters without loss.
_DOUBLE_RANGE = 1e12  # Likewise for float64. A larger value is a marker, or has no noise to lose.
_FLUX_LOSS = 0.02  # The share that rounding may take without a warning.


@dataclass
class WindowDenoiser:
    filter: Filter
    uses_spectrum: bool  # If not, the filter takes the noise for white.
    dtype: np.dtype[Any]  # Of the result.
    despike: bool
    keep_still: bool  # Whether to leave padding, silence and saturated regions as they are.
    warned: bool = False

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

    def _each_channel(self, tile: Tile, window: Array, model: NoiseModel) -> Array:
        values = window.reshape(-1, *window.shape[-3:])
        out = np.full(values.shape, np.nan)
        noisy = [c for c in range(values.shape[3]) if _has_noise(values[..., c], model.sigma[c])]
        distinct, sources = distinct_channels(values[..., noisy])
        if distinct:
            chosen, site = [noisy[i] for i in distinct], Site((0, *tile.origin)[-3:], tile.progress)
            clean = self._denoised(values[..., chosen], Equaliser(model, chosen), site)
            for c, source in zip(noisy, sources, strict=True):
                if source != CONSTANT:
                    out[..., c] = clean[..., source]
        for c in range(values.shape[3]):
            if self.despike and c not in noisy:
                calm = without_spikes(values[..., c], 0.0)
                out[..., c] = np.where(calm == values[..., c], np.nan, calm)
            if self.dtype.kind in "iu" and not self.warned:
                self._warn_if_flux_is_lost(out[..., c], values[..., c])
        return out.reshape(window.shape)

    def _denoised(self, values: Array, equaliser: Equaliser, site: Site) -> Array:
        """Channels (D, H, W, C) that all differ, with NaN where the input is to stay."""
        even = equaliser.inward(values)
        spikes, stays = np.zeros((2, *values.shape), bool)
        for c, plane in enumerate(np.moveaxis(even, -1, 0)):
            calm = without_spikes(plane, 1.0)
            stays[..., c] = ~(np.abs(calm) < _DOUBLE_RANGE)
            spikes[..., c] = (calm != plane) & ~stays[..., c]
            plane[...] = roughly_filled(calm, stays[..., c])
        noise = equaliser.covariance() if self.uses_spectrum else Covariance.white(even.shape[3])
        is_signal = even.shape[:2] == (1, 1)
        if self.uses_spectrum and is_signal and (powers := equaliser.powers(even.shape[2])):
            clean = equaliser.outward(self._in_bands(even, powers, site))
        else:
            clean = equaliser.outward(self._filtered(even, noise, site))
        if equaliser.counts_photons:
            stays |= equaliser.impossible(values) & ~spikes
            clean = equaliser.with_flux(clean, np.where(stays | spikes, np.nan, values))
        elif self.keep_still and not equaliser.compressed:  # Darkness and JPEG make noisy ones.
            stays |= still(values)
        for plane, given in zip(np.moveaxis(clean, -1, 0), np.moveaxis(values, -1, 0), strict=True):
            plane.clip(np.nanmin(given), np.nanmax(given), out=plane)
        clean[stays if self.despike else stays | spikes] = np.nan
        return clean

    def _filtered(self, even: Array, noise: Covariance, site: Site) -> Array:
        centre, rotation = even.mean((0, 1, 2)), components(even.shape[3])
        deviations, noise = np.sqrt(noise.variances), noise.normalised()
        parts = (even - centre) @ (rotation / deviations)
        parts = parts.astype(np.float32) if np.ptp(parts) < _SINGLE_RANGE else parts
        clean = with_stars(parts, self.filter(parts, noise, site), noise)
        return clean @ (rotation * deviations).T + centre

    def _in_bands(self, even: Array, powers: list[Array], site: Site) -> Array:
        def for_white(line: Array) -> Array:
            share = site.part(0.5 / len(powers))
            return self._filtered(line[None, None, :, None], Covariance.white(1), share)[0, 0, :, 0]

        pairs = zip(even[0, 0].T, powers, strict=True)
        return np.stack([without_coloured_noise(*pair, for_white) for pair in pairs], 1)[None, None]

    def _warn_if_flux_is_lost(self, clean: Array, given: Array) -> None:
        exact, floor = clean[~np.isnan(clean)], np.fmin.reduce(given, None)
        flux, loss = np.sum(exact - floor), np.sum(exact - cast(exact, self.dtype))
        # Rounding that errs both ways leaves a sum of about √size / 3.
        if abs(loss) > max(_FLUX_LOSS * flux, 2 * exact.size**0.5):
            self.warned = True
            warnings.warn(
                f"rounding the result to {self.dtype} changes its flux by {-loss / flux:+.0%}; "
                "to keep it, denoise a float copy, or give the command --float",
                stacklevel=2,
            )


def _has_noise(plane: Array, sigma: float) -> bool:
    """Whether float64 can hold noise of this level beside any of the values."""
    sizes = np.abs(plane)
    overflows = np.fmax.reduce(sizes, None) > 1e200 * sigma
    return bool(np.fmin.reduce(sizes, None) < _DOUBLE_RANGE * sigma and not overflows)

"""Choosing the simplest kind of noise that fits a sample, and measuring it."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.noise.channels import CONSTANT, components, distinct_channels
from sparsecode.noise.evidence import joins_channels, joins_neighbours
from sparsecode.noise.jpeg import jpeg_error
from sparsecode.noise.model import Equaliser, NoiseModel, white_noise
from sparsecode.noise.photons import Line, are_dim_counts, photon_line
from sparsecode.noise.spectrum import Spectrum, noise_band
from sparsecode.noise.spikes import without_spikes
from sparsecode.runtime.numerics import MAD, Array

KINDS = "auto", "white", "poisson", "correlated"

# By this factor the variance must rise with brightness to count as photon noise. A camera's
# correlated noise rises and falls again, which `Spectrum.assumed` allows for.
_RISE, _RISE_IF_CORRELATED = 1.6, 2.5
# Channels whose levels are within this factor share one. White levels are measured more closely.
_SAME_LEVEL, _SAME_IF_CORRELATED = 1.12, 2.0
_WHITE_SHARE = 0.03  # Of the blocks. Few suffice, as half of all their coefficients count.
_DRAWN = 0.75  # Where this share of the values equals its neighbour, there is no noise to measure.


def fit(sample: Array, kind: str) -> NoiseModel:
    """The noise of a sample (windows, D, H, W, C) of float64, with NaN where a value is missing."""
    distinct, sources = distinct_channels(sample)
    if not distinct:
        return white_noise(np.zeros(len(sources)))
    sample = sample[..., distinct]
    model = _fit_distinct(sample, kind)
    if kind == "auto" and model.kind != "correlated" and sample.shape[1] > 1:
        model = _within_frames(sample) or model
    return _for_all_channels(model, sources)


def _within_frames(stack: Array) -> NoiseModel | None:
    """A camera's noise is correlated within each frame only, which hides it in 3-D.

    The differences of frames have the same noise, without the texture that stands still.
    """
    for frames in (stack, np.diff(stack, axis=1) / 2**0.5):
        model = fit(frames.reshape(-1, 1, *stack.shape[2:]), "auto")
        if model.kind == "correlated":
            return model
    return None


def _for_all_channels(model: NoiseModel, sources: Array) -> NoiseModel:
    def spread(values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(0.0 if source == CONSTANT else values[source] for source in sources)

    spectrum = model._spectrum
    shared = None if spectrum is None else spectrum[..., sources, :][..., sources]
    sigma, gain, offset = map(spread, (model.sigma, model.gain, model.offset))
    return replace(model, sigma=sigma, gain=gain, offset=offset, _spectrum=shared)


def _quantum(values: Array) -> float:
    """The step between the values of data that were once whole numbers; else next to nothing."""
    levels = np.unique(values.flat[:: values.size // 200_000 * 6 + 1])
    steps = np.diff(levels[~np.isnan(levels)])
    return float(steps.min()) if len(steps) else float(np.nanmax(values) - np.nanmin(values))


def _despiked(plane: Array, quantum: float) -> Array:
    steps = np.abs(np.diff(plane)).ravel()[:: plane.size // 50_000 + 1]
    steps = steps[steps > 0]
    rough = np.median(steps) / (MAD * 2**0.5) if len(steps) else 0.0
    return without_spikes(plane, max(float(rough), quantum))


def _white_level(blocks: Blocks) -> float:
    """σ of one channel, from the upper frequencies of its flat blocks."""
    live = blocks.live()
    if live.repeats.mean() > _DRAWN:
        return 0.0
    return live.smoothest(_WHITE_SHARE).level(blocks.upper_half) ** 0.5


def _pooled(levels: Array, within: float) -> Array:
    alike = levels.max() <= within * levels.min()
    return np.full_like(levels, np.sqrt(np.mean(levels**2))) if alike else levels


class _Measured(NamedTuple):
    """A sample without its spikes, and the first things that are known of each channel."""

    sample: Array
    blocks: Blocks
    channels: list[Blocks]
    quanta: list[float]
    levels: Array  # Of white noise.


def _fit_distinct(sample: Array, kind: str) -> NoiseModel:
    planes = np.moveaxis(sample, -1, 0)
    quanta = [_quantum(plane) for plane in planes]
    calm = np.stack([_despiked(*pair) for pair in zip(planes, quanta, strict=True)], axis=-1)
    blocks = Blocks.cut(calm)
    if not len(blocks) or len(blocks.frequencies) < 2:
        warnings.warn("too few known values to measure the noise; give sigma", stacklevel=2)
        return white_noise(np.zeros(len(planes)))
    channels = [blocks.channel(c) for c in range(len(planes))]
    found = _Measured(calm, blocks, channels, quanta, np.array(list(map(_white_level, channels))))
    if kind == "white":
        return white_noise(_pooled(found.levels, _SAME_LEVEL))
    if kind == "poisson":
        return _as_photon_noise(found)

    eight_bits = np.nanmax(planes) - np.nanmin(planes) < 255.5 * min(quanta)
    step = min(quanta) if eight_bits else None
    jpeg = jpeg_error(sample, step) if step else 0.0
    if jpeg or found.levels.all():
        return _as_correlated(found, step, jpeg, kind == "correlated") or _uncorrelated(found)
    noisy = (found.levels > 0) | np.array(list(map(are_dim_counts, channels, quanta)))
    if noisy.any() and not noisy.all():  # A mask or an overlay must not hide the others' noise.
        sources = np.where(noisy, noisy.cumsum() - 1, CONSTANT)
        return _for_all_channels(_fit_distinct(sample[..., noisy], kind), sources)
    return _uncorrelated(found)


def _as_correlated(
    found: _Measured, step: float | None, jpeg: float, forced: bool
) -> NoiseModel | None:
    """The model if neighbours share their noise. `step` is that of 8-bit data, or None."""
    if jpeg:
        scales = np.full(len(found.channels), step)
    else:
        powers = [each.live().flattest().power().mean() for each in found.channels]
        scales = _pooled(np.sqrt(powers), _SAME_IF_CORRELATED)
    spectrum = Spectrum(found.blocks.scaled(scales).live())
    forced = forced and bool(noise_band(found.blocks).any())
    if forced or joins_neighbours(spectrum, step and step / scales.max(), jpeg > 0):
        model = _correlated(spectrum, scales, jpeg)
        return model if jpeg else _with_brightness(model, found.sample, found.channels)
    return _compressed(found.levels, jpeg) if jpeg else None


def _uncorrelated(found: _Measured) -> NoiseModel:
    """White or photon noise, which the channels may yet share."""
    pairs = zip(found.channels, found.quanta, strict=True)
    lines = [photon_line(each, quantum, _RISE) for each, quantum in pairs]
    if any(lines):
        model = _with_lines(white_noise(found.levels), lines, found.channels)
    else:
        model = white_noise(_pooled(found.levels, _SAME_LEVEL))
    return _with_channel_covariance(model, found.sample)


def _as_photon_noise(found: _Measured) -> NoiseModel:
    """On the user's word, so with ever less evidence until there is a line."""
    lines = [
        photon_line(each, quantum, 1.0)
        or photon_line(each, quantum, 1.0, each.upper_half)
        or _through_zero(each, level)
        for each, quantum, level in zip(found.channels, found.quanta, found.levels, strict=True)
    ]
    return _with_lines(white_noise(found.levels), lines, found.channels)


def _through_zero(blocks: Blocks, level: float) -> Line | None:
    """For counts of one brightness, which show only one point of their line."""
    mean = blocks.live(keep_floor=True).flattest().means.mean()
    return Line(float(level**2 / mean), 0.0) if mean > 0 and level > 0 else None


def _with_lines(model: NoiseModel, lines: list[Line | None], channels: list[Blocks]) -> NoiseModel:
    """The model, with the line of each channel that has one."""
    sigma, gain, offset = map(list, (model.sigma, model.gain, model.offset))
    for c, line in enumerate(lines):
        if line is not None:
            gain[c], offset[c] = line
            typical = channels[c].live(keep_floor=True).means.mean()
            sigma[c] = float(max(line.gain * typical + line.offset, line.gain**2 / 100) ** 0.5)
    return NoiseModel("poisson", tuple(sigma), tuple(gain), tuple(offset))


def _between_channels(power: Array, extent: tuple[int, ...]) -> Array:
    """From the power (C, n) of the components to the channels' covariance (*extent, C, C)."""
    rotation = components(len(power))
    return np.einsum("ck,kf,dk->fcd", rotation, power, rotation).reshape(*extent, len(power), -1)


def _equalised(model: NoiseModel, sample: Array) -> Spectrum:
    even = Equaliser(model, list(range(sample.shape[-1]))).inward(sample)
    return Spectrum(Blocks.cut(even).live())


def _with_channel_covariance(model: NoiseModel, sample: Array) -> NoiseModel:
    """For noise that is white within each channel, but may be shared between them."""
    if sample.shape[-1] == 1 or not all(model.sigma):
        return model
    spectrum = _equalised(model, sample)
    if not joins_channels(spectrum):
        return model
    power = np.median(spectrum.floor[:, spectrum.blocks.upper_half], axis=1, keepdims=True)
    shared = _between_channels(power / power.mean(), (1, 1, 1))
    return replace(model, kind="correlated", _spectrum=shared)


def _correlated(spectrum: Spectrum, scales: Array, jpeg: float) -> NoiseModel:
    """From the spectrum of the channels divided by `scales`."""
    channels, extent = len(scales), spectrum.blocks.extent
    added = (jpeg / scales[0]) ** 2
    variances = np.diagonal(_between_channels(spectrum.measured(), extent), 0, 3, 4).mean((0, 1, 2))
    level = np.sqrt(variances.mean() + added)
    assumed = _between_channels(spectrum.assumed(channels * added), extent) / level**2
    white = white_noise(scales * level)
    return replace(white, kind="correlated", _spectrum=assumed, _compressed=jpeg > 0)


def _compressed(levels: Array, jpeg: float) -> NoiseModel:
    """For a JPEG whose flat ground is texture: only the error of compression is certain."""
    white = white_noise(np.full_like(levels, np.hypot(levels.mean(), jpeg)))
    spectrum = len(levels) * np.eye(len(levels))[None, None, None]
    return replace(white, kind="correlated", _spectrum=spectrum, _compressed=True)


def _with_brightness(model: NoiseModel, sample: Array, channels: list[Blocks]) -> NoiseModel:
    """For correlated noise that may be photon noise too, as in a resampled or raw picture."""
    band = noise_band(channels[0])
    lines = [photon_line(each, 0.0, _RISE_IF_CORRELATED, band) for each in channels]
    if not all(lines):
        return model
    in_band = _with_lines(model, lines, channels)
    even = _correlated(_equalised(in_band, sample), np.ones(len(channels)), 0.0)
    factor = even.offset[0]  # From the variance in the band to that of a value.
    lines = [line and Line(factor * line.gain, factor * line.offset) for line in lines]
    return replace(_with_lines(model, lines, channels), kind="correlated", _spectrum=even._spectrum)

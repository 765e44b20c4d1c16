"""Fitting the model of the noise to a sample.

    y = x + curve(x) · field(position) · (noise with some spectrum) + stripes + outliers

The outliers and the stripes are taken out first, and pixels without data are left out. The level
is then fitted for the spectrum of the flat ground. If that ground is white, or is judged to be a
texture, the level is fitted for white noise instead.
"""

import warnings
from dataclasses import replace

import numpy as np

from sparsecode.noise import rician
from sparsecode.noise.advice import with_doubt
from sparsecode.noise.blocks import Blocks
from sparsecode.noise.channels import CONSTANT, distinct_channels
from sparsecode.noise.correlation import Ground, compressed, with_shared_channels
from sparsecode.noise.cubes import MANY_BANDS, without_scene
from sparsecode.noise.cutting import Frame, cut
from sparsecode.noise.jpeg import jpeg_error
from sparsecode.noise.model import NoiseModel, white_noise
from sparsecode.noise.photons import counted_blocks
from sparsecode.noise.sample import Sample, pooled
from sparsecode.noise.spikes import without_spikes
from sparsecode.noise.stripes import Stripes, destriped, measure_stripes
from sparsecode.runtime.numerics import MAD, Array, as_planes

KINDS = "auto", "white", "poisson", "correlated", "speckle", "rician"

_DRAWN = 0.75  # Where this share of the values equals its neighbour, there is no noise to measure.
_LIKE_BACKGROUND = 0.75, 1.35  # The noise in the rest of a magnitude image, over its background's.
_TEXTURED = 1.1  # Two measures of white noise seldom differ by more.
_LEAST_CLEAR = 60  # Blocks above that background, in which to measure it.


def fit(sample: Array, kind: str, frame: Frame | None = None) -> NoiseModel:
    """The noise of a sample (windows, D, H, W, C) of float64, with NaN where a value is missing."""
    distinct, sources = distinct_channels(sample)
    if not distinct:
        return white_noise(np.zeros(len(sources)))
    sample = sample[..., distinct]
    model = _fit_distinct(sample, kind, frame)
    if kind == "auto" and model._spectrum is None and sample.shape[1] > 1:
        model = _between_frames(sample, model)
    return _for_all_channels(model, sources)


def _between_frames(stack: Array, model: NoiseModel) -> NoiseModel:
    """The differences of frames have their noise, without the texture that stands still."""
    moving = fit(np.diff(stack, axis=1).reshape(-1, 1, *stack.shape[2:]) / 2**0.5, "auto")
    if moving._spectrum is None or any(moving.gain):
        return model
    if model.kind == "rician":
        return replace(model, _spectrum=moving._spectrum, _advice="")
    return replace(moving, _stripes=model._stripes)


def _for_all_channels(model: NoiseModel, sources: Array) -> NoiseModel:
    def spread(values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(0.0 if source == CONSTANT else values[source] for source in sources)

    spectrum = model._spectrum
    return replace(
        model,
        sigma=spread(model.sigma),
        gain=spread(model.gain),
        offset=spread(model.offset),
        _spectrum=None if spectrum is None else spectrum[..., sources, :][..., sources],
        _curves=model._curves and tuple(model._curves[source] for source in sources),
        _stripes=model._stripes and tuple(model._stripes[source] for source in sources),
    )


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


def _calmed(sample: Array, kind: str) -> tuple[Array, Array, tuple[Stripes, ...]]:
    """The sample without spikes and stripes; each channel's quantum; and its stripes, if any."""
    planes = as_planes(sample)
    quanta = np.array([_quantum(plane) for plane in planes])
    calm = list(map(_despiked, planes, quanta))
    may_be_striped = kind != "white" and len(calm) < MANY_BANDS
    stripes = tuple(map(measure_stripes, calm)) if may_be_striped else ()
    if all(level is None for levels in stripes for level in levels):
        return np.stack(calm, axis=-1), quanta, ()
    return np.stack(list(map(destriped, calm, stripes)), axis=-1), quanta, stripes


def _fit_distinct(sample: Array, kind: str, frame: Frame | None) -> NoiseModel:
    values, quanta, stripes = _calmed(sample, kind)
    blocks, none = cut(values, frame), white_noise(np.zeros(len(quanta)))
    if not len(blocks) or len(blocks.frequencies) < 2:
        warnings.warn("too few known values to measure the noise; give sigma", stacklevel=2)
        return none

    channels = [blocks.channel(c) for c in range(len(quanta))]
    lowest, least = np.nanmin(values, (0, 1, 2, 3)), np.nanmin(sample)
    counted = np.array(list(map(counted_blocks, channels, quanta, lowest)))
    are_dim = (2 * counted > np.count_nonzero(blocks.energies, axis=0)) & (lowest == 0)
    if kind in ("auto", "poisson") and are_dim.all():
        return _single_photons(blocks, quanta)
    step = float(quanta.min()) if np.nanmax(sample) - least < 255.5 * quanta.min() else None
    jpeg = jpeg_error(sample, step) if step and kind in ("auto", "correlated") else 0.0
    noisy = np.array([each.repeats[each.are_live()].mean() <= _DRAWN for each in channels])
    noisy |= counted > 0
    if not jpeg and not noisy.all():  # A mask or an overlay must not hide the others' noise.
        sources = np.where(noisy, noisy.cumsum() - 1, CONSTANT)
        rest = _fit_distinct(sample[..., noisy], kind, frame) if noisy.any() else none
        return _for_all_channels(rest, sources)

    live = blocks.live(keep_floor=bool(counted.all()))
    found = Sample(values, frame, live, kind, quanta, np.where(counted, lowest, 0), step)
    model = _as_rician(found) if kind == "rician" or (least >= 0 and not jpeg) else None
    model = model or _measured(found, jpeg)
    return replace(model, kind="rician" if kind == "rician" else model.kind, _stripes=stripes)


def _single_photons(blocks: Blocks, quanta: Array) -> NoiseModel:
    """Too few for a block to be Gaussian; but the step between the values is the gain."""
    typical = blocks.live(keep_floor=True).means.mean(0)
    sigma = np.sqrt(np.maximum(quanta * typical, quanta**2 / 100))
    return NoiseModel("poisson", tuple(sigma.tolist()), tuple(quanta.tolist()), (0.0,) * len(sigma))


def _as_rician(sample: Sample) -> NoiseModel | None:
    """If there is an empty background, and the rest has the noise that it implies."""
    is_told = sample.kind == "rician"
    if not is_told and (sample.kind != "auto" or sample.blocks.is_signal):
        return None
    if sample.blocks.extent[0] > 1:  # Flat ground is easier to find in a slice than in a slab.
        sample = sample.frames
    sigma = np.zeros(len(sample.quanta))
    for c, quantum in enumerate(sample.quanta):
        if not (level := rician.background_level(sample.blocks.channel(c), quantum)):
            return None
        sigma[c] = level
    model = replace(white_noise(sigma), kind="rician")
    # The background's spectrum is wider than that of the noise on a signal.
    clear = sample.blocks[np.all(sample.blocks.means > rician.CLEAR * sigma, axis=1)]
    if len(clear) < _LEAST_CLEAR:
        return model if is_told else None
    means, (least, most) = np.quantile(clear.means, [0.5, 0.95], axis=0), _LIKE_BACKGROUND
    for reading in (_measured, _uncorrelated):  # The background can unmask a texture.
        rest = reading(replace(sample, blocks=clear))
        usual, bright = np.sqrt(np.abs(rest.gain * means + rest.offset)) / sigma
        if np.all((usual > least) & (usual < most) & (bright < most**2)):
            return replace(model, _spectrum=rest._spectrum)
        if rest._spectrum is None:
            break
    return model if is_told else None


def _measured(sample: Sample, jpeg: float = 0.0) -> NoiseModel:
    ground, is_told = Ground(sample, jpeg), sample.kind == "correlated"
    if len(sample.quanta) >= MANY_BANDS and not is_told:
        return _uncorrelated(replace(sample, blocks=without_scene(sample.blocks)))
    if sample.kind in ("white", "poisson") or not ground.can_be_measured:
        return _uncorrelated(sample)
    odds, margin = ground.verdict
    if odds > 0 or is_told:
        return ground.model(margin)
    model = compressed(sample, jpeg) if jpeg else _uncorrelated(sample)
    return with_doubt(model, ground)


def _uncorrelated(sample: Sample) -> NoiseModel:
    """Noise that is white within each channel."""
    if not sample.blocks.energies.all(1).any():
        return white_noise(sample.white_levels())
    levels = sample.levels()
    model = sample.calibrated(sample.model(levels))
    if levels.curve == "constant" and levels.field is None:
        # The smoothest blocks give the level more exactly, unless even they hold texture. The
        # mixture knows nothing of a signal's tones.
        mixed = np.inf if sample.blocks.is_signal else _TEXTURED * np.array(model.sigma)
        model = white_noise(pooled(np.minimum(pooled(sample.white_levels()), mixed)))
    may_share = 1 < len(model.sigma) < MANY_BANDS and sample.kind not in ("white", "poisson")
    return with_shared_channels(model, sample) if may_share and all(model.sigma) else model

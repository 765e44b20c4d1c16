"""The filters of `denoise`.

Each takes components (D, H, W, C), with the brightness first, whose noise has variance 1. Only
`by_patches` also uses its spectrum.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from sparsecode.conv.bpdn import ConvBPDN
from sparsecode.filters.groups import Grouping, Site, Triple, threshold_cosines, wiener
from sparsecode.filters.patchwise import pursue_patches
from sparsecode.filters.tikhonov import tikhonov_split
from sparsecode.noise.channels import components
from sparsecode.noise.covariance import Covariance
from sparsecode.noise.cubes import MANY_BANDS
from sparsecode.runtime.numerics import Array, ratios
from sparsecode.tv.one_d import TV1D
from sparsecode.tv.two_d import TV2D, TV3D


class _Patches(NamedTuple):
    """The sizes for one kind of data. Larger groups or smaller strides gain little."""

    pilot_extent: Triple
    pilot_stride: int
    mixing: Grouping  # Mixes the patches of one component.
    joint: Grouping  # Mixes the values of a patch, over several components.
    coarse: Grouping  # For the smaller images. It must not reach past the margin of a tile.
    grain: float = 0.35  # Patches are compared on the estimate plus this much of the noise.
    strength: float = 1.0  # Times the noise that each pass assumes.


_NEAR, _ALONG, _AROUND = (1, 32, 32), (1, 1, 1024), (11, 11, 16)
_GREY = _Patches(
    pilot_extent=(1, 8, 8),
    pilot_stride=2,
    mixing=Grouping((1, 8, 8), size=48, stride=7, window=_NEAR, mix_patches=True, channels=1),
    joint=Grouping((1, 6, 6), size=32, stride=6, window=_NEAR),
    coarse=Grouping((1, 8, 8), size=48, stride=7, window=(1, 15, 15), mix_patches=True, channels=1),
)
_COLOUR = _GREY._replace(joint=Grouping((1, 4, 4), size=64, stride=4, window=_NEAR, channels=4))
_CUBE = _COLOUR._replace(pilot_stride=4)
_BLOTCHES = _COLOUR.joint._replace(window=_GREY.coarse.window)
_SIGNAL = _Patches(
    pilot_extent=(1, 1, 32),
    pilot_stride=4,
    mixing=Grouping((1, 1, 48), size=64, stride=12, window=_ALONG, mix_patches=True, channels=1),
    joint=Grouping((1, 1, 32), size=48, stride=8, window=_ALONG, channels=2),
    coarse=Grouping((1, 1, 48), 64, stride=12, window=(1, 1, 512), mix_patches=True, channels=1),
    grain=1.0,
    strength=1.15,
)
_VOLUME = _Patches(
    pilot_extent=(4, 4, 4),
    pilot_stride=2,
    mixing=Grouping((4, 4, 4), size=48, stride=3, window=_AROUND, mix_patches=True, channels=1),
    joint=Grouping((3, 3, 3), size=48, stride=3, window=_AROUND, channels=3),
    coarse=Grouping((3, 3, 3), size=32, stride=3, window=(5, 5, 5), mix_patches=True, channels=1),
)


class _Schedule(NamedTuple):
    """Each pass puts some of the noise back, and filters with the last estimate as its pilot.

    The fixed point of that is a weighted shrinkage of each group's singular values.
    """

    passes: int
    levels: tuple[float, float]  # The noise that the first and the last pass assume.
    overshoot: float  # Each pass goes this much further, which stands in for more passes.
    thoroughness: int  # Multiplies the windows, and divides the strides.
    least_mixed: int = 0  # Patches in a group that is mixed.


_FAST = _Schedule(passes=3, levels=(0.78, 0.42), overshoot=0.36, thoroughness=1)
_BEST = _Schedule(passes=5, levels=(0.66, 0.42), overshoot=0.28, thoroughness=2, least_mixed=64)
# Most principal components of a cube are either far above the noise or hardly above it. Further
# passes and the smaller images gain nothing on those.
_BRIEF = _FAST._replace(passes=2, levels=(0.75, 0.5))
_PUT_BACK = 0.6, 0.24  # Of the noise, in the first pass and the last. More keeps more detail.
_JOINT_LEVEL = 0.91  # The joint filter shrinks harder at the same level; this evens the two out.
_THRESHOLD = 2.1  # Low for a final estimate, but no pass brings back what the pilot has lost.
_COMPARED = 3  # Components on which patches are compared. Further ones hold mostly noise.
_HALVINGS = 2
_COARSE_LEVEL = 1.3  # A smaller image gets a single pass, which therefore has to be firm.
_HANDOVER = 3.0  # The blur, in pixels, that parts the coarse image's band from the fine one's.
_COLOUR_HANDOVER = 1.5  # Blotches of colour are seen better from afar.
# The λ of total variation, in deviations of the noise. More neighbours each need to pull less.
_SIGNAL_LAM, _IMAGE_LAM, _VOLUME_LAM = 2.5, 0.75, 0.6


def _patches_for(shape: tuple[int, ...]) -> _Patches:
    if shape[0] > 1:
        return _VOLUME
    if shape[1] == 1:
        return _SIGNAL
    return _GREY if shape[3] == 1 else _COLOUR if shape[3] < MANY_BANDS else _CUBE


def _fitted(grouping: Grouping, shape: tuple[int, ...]) -> Grouping:
    """With smaller patches, if the data are too small to hold half a group of these."""
    extent = np.minimum(grouping.extent, shape[:3])
    while extent.max() > 2 and 2 * np.prod(np.subtract(shape[:3], extent) + 1) < grouping.size:
        extent[extent.argmax()] -= 1
    return grouping._replace(extent=tuple(extent.tolist()))


def _in_components(atoms: Array, count: int) -> Array:
    """Atoms (h, w, C, M) for `count` components; grey ones, if they are for other channels."""
    rotated = components(atoms.shape[2]).T @ atoms
    return rotated if atoms.shape[2] == count else rotated[:, :, :1]


def _pilot(atoms: Array | None, noisy: Array, noise: Covariance, site: Site) -> Array:
    """A first estimate, which codes each patch on its own."""
    patches, count = _patches_for(noisy.shape), noisy.shape[3]
    atoms = None if atoms is None else _in_components(atoms, count)
    jointly = 1 if atoms is None else atoms.shape[2]
    pilot, share = np.empty_like(noisy), site.part(jointly / count)
    for first in range(0, count, jointly):
        some = slice(first, first + jointly)
        if atoms is None:
            grid = patches.pilot_extent, patches.pilot_stride
            pilot[..., some] = threshold_cosines(
                noisy[..., some], noise.of(some), _THRESHOLD, *grid, share
            )
        else:
            pilot[0, ..., some] = pursue_patches(noisy[0, ..., some].copy(), atoms, share.progress)
    return pilot


def _refine(
    noisy: Array, clean: Array, noise: Covariance, schedule: _Schedule, site: Site
) -> Array:
    """The two forms of the filter take turns, as each mends the faults of the other."""
    patches, wider = _patches_for(noisy.shape), schedule.thoroughness
    for number in range(schedule.passes):
        at = number / (schedule.passes - 1)
        put_back = float(np.interp(at, (0, 1), _PUT_BACK))
        level = float(np.interp(at, (0, 1), schedule.levels))
        grouping = patches.mixing._replace(size=max(patches.mixing.size, schedule.least_mixed))
        if number % 2:
            grouping, level = patches.joint, _JOINT_LEVEL * level
        deep, down, across = grouping.window
        stride, window = -(-grouping.stride // wider), (deep, wider * down, wider * across)
        grouping = _fitted(grouping._replace(stride=stride, window=window), noisy.shape)
        residual = noisy - clean
        guide = clean[..., :_COMPARED] + patches.grain * residual[..., :_COMPARED]
        data, here = clean + put_back * residual, site.part(1 / schedule.passes).shifted(2 * number)
        filtered = wiener(data, clean, guide, noise, patches.strength * level, grouping, here)
        clean = filtered + schedule.overshoot * (filtered - clean)
    return clean


def _halved(image: Array, axes: list[int]) -> Array:
    for axis in axes:
        first = np.arange(0, image.shape[axis], 2)
        image = (image.take(first, axis) + image.take(first + 1, axis, mode="clip")) / 2
    return image


def _without_blotches(small: Array, clean: Array, noise: Covariance, site: Site) -> Array:
    """Colour noise is wide, and only the brightness can say which colours are the scene's."""
    for number in range(2):
        guide, here = clean[..., :_COMPARED], site.part(0.5).shifted(2 * number)
        clean = wiener(small, clean, guide, noise, _COARSE_LEVEL, _BLOTCHES, here)
    return clean


def _with_coarse_band(
    noisy: Array, clean: Array, noise: Covariance, site: Site, halvings: int = _HALVINGS
) -> Array:
    """Patches cannot see noise that is wider than they are; a half-size image has that band."""
    patches = _patches_for(noisy.shape)
    extent = patches.pilot_extent
    axes = [axis for axis in range(3) if extent[axis] > 1 and noisy.shape[axis] >= 4 * extent[axis]]
    if not halvings or not axes:
        site.progress.advance()
        return clean
    noise, site = noise.halved(axes), site.halved(axes)
    deviations, noise = np.sqrt(noise.variances).astype(noisy.dtype), noise.normalised()
    small = _halved(noisy, axes) / deviations
    fine, handovers = _halved(clean, axes) / deviations, np.full(clean.shape[3], _HANDOVER)
    if patches is _COLOUR and noise.has_blotches:
        coarse = _without_blotches(small, fine, noise, site.part(0.7))
        handovers[1:] = _COLOUR_HANDOVER
    else:
        pilot = _pilot(None, small, noise, site.part(0.1))
        guide = pilot[..., :_COMPARED]
        coarse = wiener(small, pilot, guide, noise, _COARSE_LEVEL, patches.coarse, site.part(0.6))
    coarse = _with_coarse_band(small, coarse, noise, site.part(0.3), halvings - 1)
    corrections = np.moveaxis(deviations * (coarse - fine), -1, 0)
    out = clean.copy()
    for c, (correction, blur) in enumerate(zip(corrections, handovers, strict=True)):
        for axis in axes:
            correction = scipy.ndimage.gaussian_filter1d(correction.repeat(2, axis), blur, axis)
        out[..., c] += correction[tuple(map(slice, clean.shape[:3]))]
    return out


def by_patches(
    atoms: Array | None, best: bool, noisy: Array, noise: Covariance, site: Site
) -> Array:
    """Without `atoms`, the first estimate is in cosines."""
    pilot = _pilot(atoms, noisy, noise, site.part(0.1))
    if _patches_for(noisy.shape) is _CUBE and noise.is_white and not best:
        return _refine(noisy, pilot, noise, _BRIEF, site.part(0.9))
    clean = _refine(noisy, pilot, noise, _BEST if best else _FAST, site.part(0.75))
    return _with_coarse_band(noisy, clean, noise, site.part(0.15))


def by_one_pass(noisy: Array, other: Array, number: int, origin: tuple[int, ...]) -> Array:
    """For white noise, with an `other` estimate as half of the pilot. Each number has its form."""
    patches, noise = _patches_for(noisy.shape), Covariance.white(noisy.shape[3])
    site = Site(origin).shifted(number)
    pilot = (_pilot(None, noisy, noise, site) + other) / 2
    guide = (pilot + patches.grain * (noisy - pilot))[..., :_COMPARED]
    grouping, level = (patches.joint, _JOINT_LEVEL) if number % 2 else (patches.mixing, 1.0)
    return wiener(noisy, pilot, guide, noise, level, _fitted(grouping, noisy.shape), site)


def by_filters(filters: Array, noisy: Array, noise: Covariance, site: Site) -> Array:
    """Mirrored borders keep the circular convolution from wrapping one edge into the other."""
    (image,), filters = noisy, _in_components(filters, noisy.shape[3])
    if filters.shape[2] != image.shape[2]:
        filters = np.concatenate([filters * unit[:, None] for unit in np.eye(image.shape[2])], -1)
    widths = [(n - 1, n - 1) for n in filters.shape[:2]]
    low, high = tikhonov_split(np.pad(image, [*widths, (0, 0)], "symmetric"), 3, channel_axis=-1)
    units = ratios(filters, np.sqrt((filters**2).sum((0, 1, 2))))
    # ADMM, stopped early, restores 0.1 dB better than the exact codes do.
    problem = ConvBPDN(units, 2.5, channel_axis=-1, method="admm")
    with site.progress.creeping() as callback:
        x = problem.solve(high, tol=3e-2, callback=callback).x
    (top, _), (left, _) = widths
    inside = slice(top, top + len(image)), slice(left, left + image.shape[1])
    return (low + problem.reconstruct(x))[None, *inside]


def by_variation(noisy: Array, noise: Covariance, site: Site) -> Array:
    depth, height, _, channels = noisy.shape
    with site.progress.creeping() as callback:
        if depth == height == 1:
            return TV1D(_SIGNAL_LAM, axis=2).solve(noisy).x
        kind, lam = (TV2D, _IMAGE_LAM) if depth == 1 else (TV3D, _VOLUME_LAM)
        problem = kind(lam * channels**0.5, channel_axis=-1)
        return problem.solve(noisy, tol=1e-3, callback=callback).x

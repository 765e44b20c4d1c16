"""Carrying texture through large holes, with the picture's own patches (Wexler et al., 2007).

From a small copy of the picture up to the whole, two steps take turns: each patch in the hole finds
its match outside, and each pixel becomes the mean of what the matches hold there. Patches also
compare how rough they are (Newson et al., 2017), or smooth ones would win every vote.
"""

import numpy as np
import scipy.ndimage

from sparsecode.arrays.grid import touching
from sparsecode.arrays.tiling import Window
from sparsecode.gaps._patch_match import SIDE, search, vote
from sparsecode.gaps.smooth import deeper_than, whole_filling
from sparsecode.runtime.numerics import Array

DEPTH = 5  # A hole is large if it has a pixel further than this from all known ones.
CONTEXTS = 96, 256  # The least and the most pixels around a hole from which patches are taken.
_COARSEST_DEPTH = 8  # Halving stops once patches on the rim reach the middle of the hole.
_FEWEST_SOURCES = 400  # With fewer whole patches, a small copy has too little to choose from.
_ROUGHNESS = 4.0  # Its weight beside that of the colours.
_ROUNDS = 12, 5  # On the smallest copy and on the whole; those between get a number between.
_SEARCHES = 2  # In each round: one down the image, and one up.
_FINAL_TAPER = 0.5  # Pixels. The last vote is so narrow that the texture stays sharp.
_SEAM_BLUR = 3.0  # Pixels. Only a mismatch at least this wide is carried into the hole.


def large_holes(missing: Array) -> tuple[Array, list[tuple[int, Window]]]:
    """Labels of the holes, without the thin gaps that touch them; and each one's label and box."""
    inside = deeper_than(DEPTH, missing)
    labels = scipy.ndimage.label(missing & scipy.ndimage.maximum_filter(inside, 4 * DEPTH + 1))[0]
    boxes = scipy.ndimage.find_objects(labels)
    return labels, [
        (n, box) for n, box in enumerate(boxes, 1) if (inside[box] & (labels[box] == n)).any()
    ]


def _halved(array: Array) -> Array:
    even = np.pad(array, [(0, len(array) % 2), (0, array.shape[1] % 2), (0, 0)], "edge")
    return (even[::2, ::2] + even[1::2, ::2] + even[::2, 1::2] + even[1::2, 1::2]) / 4


def _patches_touching(marked: Array) -> Array:
    return touching(marked[..., None], (SIDE, SIDE))[: 1 - SIDE, : 1 - SIDE]


def _roughness(image: Array, unknown: Array, width: int) -> Array:
    """The mean slope down and across, over the known pixels nearby."""
    grey, known = image.mean(-1), 1 - scipy.ndimage.maximum_filter(unknown, 3).astype(np.float32)
    slopes = [np.abs(np.diff(grey, axis=n, append=grey.take([-1], n))) for n in (0, 1)]
    shares = scipy.ndimage.uniform_filter(known, width).clip(1e-3)
    return np.stack(
        [scipy.ndimage.uniform_filter(known * each, width) / shares for each in slopes], -1
    )


def _pyramid(image: Array, hole: Array, unknown: Array) -> list[tuple[Array, Array, Array]]:
    """From the whole down: the features, the hole, and the patches that may be copied."""
    masks = [np.stack([hole, unknown], -1).astype(np.float32)]
    while deeper_than(_COARSEST_DEPTH, masks[-1][..., 0] > 0).any():
        smaller = _halved(masks[-1])
        if np.count_nonzero(~_patches_touching(smaller[..., 1] > 0)) < _FEWEST_SOURCES:
            break
        masks.append(smaller)
    rough = _roughness(image, unknown, max(2 ** (len(masks) - 1), 3))
    features, levels = np.dstack([image, _ROUGHNESS * image.shape[2] ** 0.5 * rough]), []
    for mask in masks:
        usable = ~_patches_touching(mask[..., 1] > 0)
        levels.append((np.array(features, np.float32, order="C"), mask[..., 0] > 0, usable))
        features = _halved(features)
    return levels


def _mean(image: Array, targets: Array, sources: Array, weights: Array, taper: Array) -> Array:
    sums = vote(image, targets, sources, weights.astype(np.float32), taper.astype(np.float32))
    return np.divide(sums[..., :-1], sums[..., -1:], out=image.copy(), where=sums[..., -1:] > 0)


def _weights(distances: Array, depths: Array) -> Array:
    """Good matches count most, and so do patches near the rim, which see the most that is true."""
    scale = 2 * np.quantile(distances, 0.75) + 1e-12
    return np.exp(-np.minimum(distances / scale, 10)) * 1.3 ** -np.minimum(depths, 2 * SIDE)


def _first_sources(usable: Array, coarser: Array | None) -> Array:
    """Twice the matches of the smaller copy, or else random ones."""
    places = np.argwhere(usable)
    sources = places[np.random.default_rng(0).integers(len(places), size=usable.shape)]
    if coarser is not None:
        corners, last = np.moveaxis(np.indices(usable.shape), 0, -1), np.subtract(usable.shape, 1)
        parents = ((corners - SIDE // 2) // 2).clip(0, np.subtract(coarser.shape[:2], 1))
        scaled = (corners + 2 * (coarser[*np.moveaxis(parents, -1, 0)] - parents)).clip(0, last)
        sources = np.where(usable[*np.moveaxis(scaled, -1, 0)][..., None], scaled, sources)
    return np.ascontiguousarray(sources)


def _without_seam(image: Array, painted: Array, hole: Array) -> Array:
    """Spread into the hole what the matches get wrong on the known pixels around it."""
    ring = scipy.ndimage.maximum_filter(hole, 5) & ~hole
    widths = _SEAM_BLUR, _SEAM_BLUR, 0
    misses = scipy.ndimage.gaussian_filter(ring[..., None] * (image - painted), widths)
    misses /= scipy.ndimage.gaussian_filter(ring[..., None].astype(np.float32), widths).clip(1e-3)
    near = scipy.ndimage.distance_transform_edt(hole, return_indices=True)
    fading = np.exp(-near[0] / (2 * SIDE))[..., None]
    return painted + fading * scipy.ndimage.gaussian_filter(misses[*near[1]], widths)


def textured(image: Array, hole: Array, unknown: Array) -> Array | None:
    """New values for the `hole` of an image (H, W, C), from the patches clear of all `unknown`.

    None if there is no such patch.
    """
    if min(hole.shape) < SIDE or _patches_touching(unknown).all():
        return None
    levels, sources, flat = _pyramid(image, hole, unknown), None, np.ones((SIDE, SIDE))
    for number, (features, gap, usable) in enumerate(reversed(levels)):
        targets = np.ascontiguousarray(np.argwhere(_patches_touching(gap)))
        depths = scipy.ndimage.distance_transform_cdt(gap)[*(targets + SIDE // 2).T]
        is_first, sources = sources is None, _first_sources(usable, sources)
        if is_first:
            features = whole_filling(features, np.broadcast_to(gap[..., None], features.shape))
        else:
            features[gap] = _mean(features, targets, sources, np.ones(len(targets)), flat)[gap]
        for turn in range(round(np.interp(number, (0, max(len(levels) - 1, 1)), _ROUNDS))):
            for seed in range(turn * _SEARCHES, (turn + 1) * _SEARCHES):
                distances = search(features, targets, usable, sources, max(usable.shape), seed)
            weights = _weights(distances, depths)
            features[gap] = _mean(features, targets, sources, weights, flat)[gap]
    bell = np.exp(-0.5 * ((np.arange(SIDE) - SIDE // 2) / _FINAL_TAPER) ** 2)
    assert sources is not None
    painted = _mean(features, targets, sources, weights, np.outer(bell, bell))
    return _without_seam(image, painted[..., : image.shape[2]], hole)

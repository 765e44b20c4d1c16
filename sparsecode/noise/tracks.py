"""The tracks of cosmic rays: bright, thin, and sharper than optics can draw.

Sharpness is the curvature of the logarithm of the light above the sky, across a crest. For a star
with a Gaussian profile of deviation w it is 1 / w², wherever in a pixel the star lies and however
bright it is. So the frame's own stars show how sharp a crest may be.
"""

import math

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.runtime.numerics import MAD, Array, ratios

_SKY, _SCENE = 3, 6  # Pixels to each side, in which the sky and the scene's scatter are measured.
# In deviations of the noise, or of the scene if that scatters more: what may be light, a crest, and
# a crest whose sharpness is hardly blunted by the noise.
_FAINT, _BRIGHT, _PLAIN = 1.5, 10.0, 20.0
_CREST = 0.25  # Of the brightest pixel nearby. What is fainter may be the flank of a star.
_LEAST_STARS, _SHARPEST = 5, 0.7  # The quantile of the round peaks that passes over galaxies.
_COARSE = 2.0  # The sharpness that is assumed without stars: that of one 1.7 pixels wide.
_FACTOR, _MARGIN = 1.3, 0.9  # By these, noise and seeing make one star sharper than the others.
_GAP = 4  # Hits are so many times as common as crests within the margin below them.
_THIN, _LONG = 2.5, 7  # So many pixels in a row of this sharpness are no stars, however coarse.
_AT_ONCE = 20_000  # Crests, to spare memory.
_IN_PLANE = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])
_SIDES = scipy.ndimage.generate_binary_structure(2, 1)[None]


def _around(padded: Array, places: Array, reach: int) -> Array:
    """The squares (N, 2 reach + 1, 2 reach + 1) about places (3, N)."""
    squares = sliding_window_view(padded, (2 * reach + 1,) * 2, (1, 2))
    return squares[places[0], places[1] - reach, places[2] - reach]


def _medians(groups: Array) -> Array:
    """Of what is known in each. It is several times faster than `np.nanmedian`."""
    ranked = np.sort(groups.reshape(len(groups), math.prod(groups.shape[1:])))
    return ranked[np.arange(len(ranked)), np.count_nonzero(~np.isnan(ranked), axis=1) // 2]


def _crests(even: Array) -> Array:
    """Places (3, N) that are the highest of three along an axis, and well above one of them."""
    found = np.zeros(even.shape, bool)
    for axis in (1, 2):
        pair = np.roll(even, 1, axis), np.roll(even, -1, axis)
        found |= (even >= np.maximum(*pair)) & (even > np.minimum(*pair) + _BRIGHT / 2)
    return np.array(np.nonzero(found))


def _sections(values: Array, even: Array, places: Array) -> tuple[Array, Array]:
    """The places that stand out; and three values down and across (2, N, 3), in deviations."""
    significance = even[tuple(places)] - _medians(_around(even, places, _SKY))
    places, significance = places[:, significance > _BRIGHT], significance[significance > _BRIGHT]
    near = _around(values, places, 2) - _medians(_around(values, places, _SKY))[:, None, None]
    scene = _around(values, places, _SCENE)
    steps = np.hstack([each[:, 2:] - each[:, :-2] for each in (scene, scene.swapaxes(1, 2))])
    heights = near[:, 2, 2]
    units = np.maximum(heights / significance, _medians(np.abs(steps)) / (MAD * 2**0.5))
    clear = heights > np.maximum(_BRIGHT * units, _CREST * np.fmax.reduce(near, (1, 2), initial=0))
    near = near[clear] / units[clear, None, None]
    return places[:, clear], np.array([near[:, 1:4, 2], near[:, 2, 1:4]])


def _curvatures(sections: Array) -> Array:
    before, middle, after = np.moveaxis(np.log(sections.clip(0) + _FAINT), -1, 0)
    return 2 * middle - before - after


def _of_stars(values: Array, even: Array) -> float:
    """Their sharpness. A hit is seldom both round and lit on all four sides."""
    known = np.nan_to_num(even, nan=-np.inf)
    are_peaks = even == scipy.ndimage.maximum_filter(known, (1, 5, 5))
    places = np.array(np.nonzero(are_peaks))
    places = places[:, :: places.shape[1] // _AT_ONCE + 1]
    significance = even[tuple(places)] - _medians(_around(even, places, _SCENE))
    places, significance = places[:, significance > _PLAIN], significance[significance > _PLAIN]
    near = _around(values, places, 1) - _medians(_around(values, places, _SCENE))[:, None, None]
    sections = np.array([near[..., 1], near[:, 1]]) * ratios(significance, near[:, 1, 1])[:, None]
    least, most = np.sort(_curvatures(sections), axis=0)
    stars = most[np.all(sections > 2 * _FAINT, axis=(0, 2)) & (most < least + _MARGIN)]
    return float(np.quantile(stars, _SHARPEST)) if len(stars) >= _LEAST_STARS else _COARSE


def _limit(of_stars: float, plain: Array) -> float:
    """The first gap above the stars in the sharpness of the `plain` crests."""
    limit = _FACTOR * of_stars + _MARGIN
    while _GAP * np.sum((plain > limit - _MARGIN) & (plain <= limit)) > np.sum(plain > limit):
        limit += _MARGIN / 3
    return limit


def _with_flanks(crests: Array, even: Array) -> Array:
    """The charge leaks up to two pixels to each side of a crest."""
    tracks = scipy.ndimage.binary_dilation(crests, _SIDES, 2) & ~np.isnan(even)
    skies = _medians(_around(even, np.array(np.nonzero(tracks)), _SKY))
    tracks[tracks] = even[tracks] > skies + _FAINT
    return tracks


def find_tracks(values: Array, even: Array) -> Array:
    """Where planes (D, H, W) hold a track. `even` is the same, with noise of variance 1."""
    crests, rim = np.zeros(values.shape, bool), [(0, 0), (_SCENE, _SCENE), (_SCENE, _SCENE)]
    if min(values.shape[1:]) <= _SCENE:
        return crests
    values, even = (np.pad(each, rim, constant_values=np.nan) for each in (values, even))
    places, crests = _crests(even), np.pad(crests, rim)
    batches = np.array_split(places, places.shape[1] // _AT_ONCE + 1, axis=1)
    found = [_sections(values, even, batch) for batch in batches]
    places, sections = (np.concatenate(each, axis=1) for each in zip(*found, strict=True))
    sharpness = np.where(sections[..., 1] == sections.max(2), _curvatures(sections), 0).max(0)
    has_flanks = sections[..., ::2].max((0, 2)) > 2 * _FAINT  # Or else it goes as a spike.
    limit = _limit(_of_stars(values, even), sharpness[has_flanks & (sections[0, :, 1] > _PLAIN)])

    crests[tuple(places)] = sharpness > min(limit, _THIN) - _MARGIN / 2
    labels, count = scipy.ndimage.label(crests, _IN_PLANE)
    thin, too_sharp = (
        np.bincount(labels[tuple(places)], each, count + 1)
        for each in (sharpness > _THIN, (sharpness > limit) & has_flanks)
    )
    tracks = _with_flanks(((too_sharp > 0) | (thin >= _LONG))[labels], even)
    return tracks[:, _SCENE:-_SCENE, _SCENE:-_SCENE]

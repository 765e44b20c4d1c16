"""The tracks of cosmic rays: bright, thin, and sharper than optics can draw.

A track's crest falls to the sky within one pixel on at least one side. A star that is sampled too
coarsely does so too, but it is round.
"""

import numpy as np
import scipy.ndimage

from sparsecode.runtime.numerics import MAD, Array

_REACH = 3  # Pixels from a crest to the sky on either side.
_AROUND = 6  # Pixels to each side, in which the scatter of the scene is measured.
_BRIGHT, _FLANK = 10.0, 2.0  # Deviations of the noise.
# A crest's fall over what is left at its foot. Optics with a width of two pixels give at most 3.
_CLIFF = 5.0
_SHEER = 25.0  # The same, for a hit that is not long. No star wider than 1.3 pixels reaches it.
_CREST = 0.25  # Of the brightest pixel nearby. What is fainter may be the flank of a star.
_LONG = 4  # Pixels of a crest.
_IN_PLANE = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])
_SIDES = scipy.ndimage.generate_binary_structure(2, 1)[None]


def _sharpness(values: Array, even: Array, places: tuple[Array, ...], axis: int) -> Array:
    """At each place, across `axis`: the fall of a crest over the clutter at its foot; else 0."""

    def across(planes: Array) -> Array:
        index = list(places)
        line = places[axis] + np.arange(-_REACH, _REACH + 1)[:, None]
        index[axis] = line.clip(0, planes.shape[axis] - 1)
        return planes[tuple(index)]

    section, in_noise = across(values), across(even)
    crest, sharpness = section[_REACH], np.zeros(len(places[0]))
    for side in (1, -1):
        sky, rim, foot, _, _, _, beyond = section[::side]
        fall, significance = crest - foot, in_noise[_REACH] - in_noise[_REACH - side]
        clutter = np.max(np.abs([foot - rim, rim - sky, (beyond - sky) / 2]), axis=0)
        steep = np.divide(fall, clutter, out=np.full_like(fall, np.inf), where=clutter > 0)
        is_crest = (significance > _BRIGHT) & (crest >= section.max(0))
        sharpness = np.maximum(sharpness, np.where(is_crest, np.minimum(steep, significance), 0))
    return sharpness


def _around(values: Array, places: tuple[Array, ...], reach: int) -> Array:
    """The squares (N, 2 reach + 1, 2 reach + 1) about some places, with the border repeated."""
    plane, row, column = (each[:, None, None] for each in places)
    offsets, (_, height, width) = np.arange(-reach, reach + 1), values.shape
    rows = (row + offsets[:, None]).clip(0, height - 1)
    return values[plane, rows, (column + offsets).clip(0, width - 1)]


def _clear_of_clutter(values: Array, places: tuple[Array, ...]) -> Array:
    """Whether each place is a crest, and far above the scatter of the scene around it."""
    around, near = _around(values, places, _AROUND), _around(values, places, 2)
    sky = np.nanmedian(near.reshape(len(near), -1), axis=1)
    both = around[:, 2:] - around[:, :-2], around[..., 2:] - around[..., :-2]
    steps = np.abs(np.hstack([each.reshape(len(near), -1) for each in both]))
    scatter = np.sort(steps)[:, steps.shape[1] // 2] / (MAD * 2**0.5)
    height = values[places] - sky
    return (height > _BRIGHT * scatter) & (height > _CREST * (np.nanmax(near, (1, 2)) - sky))


def _with_flanks(crests: Array, even: Array) -> Array:
    """The charge leaks up to two pixels to each side of a crest."""
    tracks = scipy.ndimage.binary_dilation(crests, _SIDES, 2) & ~np.isnan(even)
    places = np.nonzero(tracks)
    sky = np.nanmedian(_around(even, places, _REACH).reshape(-1, (2 * _REACH + 1) ** 2), axis=1)
    tracks[places] = even[places] > sky + _FLANK
    return tracks


def find_tracks(values: Array, even: Array) -> Array:
    """Where planes (D, H, W) hold a track. `even` is the same, with noise of variance 1."""
    crests = np.zeros(values.shape, bool)
    lowest = scipy.ndimage.minimum_filter(np.nan_to_num(even, nan=np.inf), (1, 3, 3))
    places = np.nonzero(even > lowest + _BRIGHT)
    sharpness = np.array([_sharpness(values, even, places, axis) for axis in (1, 2)])
    thin = sharpness.max(0) > _CLIFF / 2
    if min(values.shape[1:]) <= 2 * _REACH or not thin.any():
        return crests
    thin[thin] = _clear_of_clutter(values, tuple(each[thin] for each in places))
    places, sharpness = tuple(each[thin] for each in places), sharpness[:, thin]
    crests[places] = True

    labels, count = scipy.ndimage.label(crests, _IN_PLANE)
    lengths = np.bincount(labels[places], sharpness.max(0) > _CLIFF, count + 1)
    all_round = np.zeros(count + 1)
    np.maximum.at(all_round, labels[places], sharpness.min(0))
    is_spike = np.bincount(labels[places], minlength=count + 1) == 1  # Those go anyway.
    is_track = (lengths >= _LONG) | ((all_round > _SHEER) & ~is_spike)
    # Where coarse stars abound, some of them are sheer, and some stand in short rows.
    too_sharp = is_track | (all_round > _SHEER)
    if np.sum((all_round > _CLIFF / 2) & ~too_sharp) > 2 * too_sharp.sum():
        is_track = lengths >= 2 * _LONG
    return _with_flanks(is_track[labels], even)

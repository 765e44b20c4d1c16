"""Giving point sources back the flux that a filter took.

A star is like no other patch nearby, so its group takes it partly for noise.
"""

from functools import reduce

import numpy as np
import scipy.ndimage

from sparsecode.noise.covariance import Covariance
from sparsecode.runtime.numerics import Array

_PROFILE = np.array([0.2, 0.6, 0.2])  # The sharpest star that optics make.
_REACH = 3  # Pixels from a star to the sky around it.
_DETECTION = 4.5  # Deviations above that sky, which noise reaches at three pixels in a million.
_EVEN_SKY = 3.0  # Times the noise. On ground that varies more, a peak is rather a highlight,
_LOSS = 0.5  # and gets its core back only if the filter took so many deviations from it.
_WINGS = 0.4  # Times the noise: a star reaches as far as it is this much above the sky.


def with_stars(noisy: Array, clean: Array, noise: Covariance) -> Array:
    """`clean` (D, H, W, C), with the noisy values again in the pixels of each star."""
    axes = [axis for axis in range(3) if noisy.shape[axis] > 2 * _REACH]
    if len(axes) < 2:  # In a signal, every crest of a fast wave would count.
        return clean
    core = [3 if axis in axes else 1 for axis in range(3)]
    weights = reduce(np.kron, [_PROFILE] * len(axes))
    deviation = np.sqrt(weights @ noise.of(slice(1)).matrix(core) @ weights)
    seen = noisy[..., 0]
    for axis in axes:
        seen = scipy.ndimage.correlate1d(seen, _PROFILE, axis)

    reach = np.array([_REACH * (axis in axes) for axis in range(3)])
    inside = tuple(slice(n, length - n) for n, length in zip(reach, noisy.shape, strict=False))
    bright = np.ones(seen[inside].shape, bool)
    for axis in axes:  # A first look, along the axes, leaves few candidates.
        for step in (-_REACH, _REACH):
            beside = np.roll(clean[..., 0], step, axis)
            bright &= seen[inside] > beside[inside] + _DETECTION * deviation
    places = np.argwhere(bright) + reach

    def around(image: Array, offsets: Array) -> Array:
        return image[tuple(np.moveaxis(places[:, None] + offsets, -1, 0))]

    box = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    distances = np.abs(box).max(1)
    near, ring, peaks = box[distances <= 1], box[distances == _REACH], seen[tuple(places.T)]
    sky, fitted = around(clean[..., 0], ring), around(clean[..., 0], near) @ weights
    unevenness = np.ptp(sky, axis=1)
    is_star = (
        (peaks >= around(seen, near).max(1))
        & (peaks - sky.max(1) > np.maximum(_DETECTION * deviation, unevenness))
        & ((unevenness < _EVEN_SKY) | (peaks > fitted + _LOSS * deviation))
    )
    lit = around(clean[..., 0], box) > np.median(sky, axis=1, keepdims=True) + _WINGS
    star = is_star[:, None] & ((distances <= 1) | (lit & (unevenness < _EVEN_SKY)[:, None]))
    where = tuple((places[:, None] + box)[star].T)
    clean[where] = noisy[where]
    return clean

"""Point spread functions, from a file or from a few numbers."""

import math
from dataclasses import replace

import numpy as np

from sparsecode.cli.options import Common
from sparsecode.io.files import FileError
from sparsecode.io.pictures import is_picture, read_picture
from sparsecode.io.signals import read_signals
from sparsecode.runtime.numerics import Array

_GAUSSIAN_REACH = 3.5  # Deviations. Beyond them lies less than a thousandth of the light.
_POINTS_PER_PIXEL = 8  # Along a path of motion.


def _distances(reach: int, sides: tuple[int, ...], flag: str) -> Array:
    """From the centre of a grid that reaches this far each way."""
    if 2 * reach + 1 > min(sides):
        size = f"{2 * reach + 1} across, which is larger than the image, of shape {sides}"
        raise ValueError(f"{flag} gives a PSF {size}")
    return np.sqrt(sum(np.ix_(*[np.arange(-reach, reach + 1.0) ** 2] * len(sides))))


def gaussian(width: float, sides: tuple[int, ...]) -> Array:
    distances = _distances(math.ceil(_GAUSSIAN_REACH * width), sides, "--gaussian")
    return np.exp(-0.5 * (distances / width) ** 2)


def disc(radius: float, sides: tuple[int, ...]) -> Array:
    """A pixel on the rim counts by about the share of it that lies inside."""
    return np.clip(radius + 0.5 - _distances(math.ceil(radius - 0.5), sides, "--disc"), 0, 1)


def motion(length: float, degrees: float, sides: tuple[int, ...]) -> Array:
    """A straight path. The angle runs anticlockwise from the horizontal; a signal has none."""
    if len(sides) == 1:
        return np.clip(
            length / 2 + 0.5 - _distances(math.ceil(length / 2 - 0.5), sides, "--motion"), 0, 1
        )
    direction = np.array([-math.sin(math.radians(degrees)), math.cos(math.radians(degrees))])
    reach = np.ceil(np.abs(direction) * length / 2 - 0.5).clip(0)
    if any(2 * reach + 1 > sides[-2:]):
        raise ValueError(f"--motion gives a PSF that is larger than the image, of shape {sides}")
    count = _POINTS_PER_PIXEL * math.ceil(length)
    path = np.outer(direction, ((np.arange(count) + 0.5) / count - 0.5) * length)
    edges = [np.arange(-n - 0.5, n + 1) for n in reach]
    return np.histogramdd(path.T, edges)[0].reshape(
        *[1] * (len(sides) - 2), *(2 * reach + 1).astype(int)
    )


def read_psf(path: str, ndim: int, common: Common) -> Array:
    """A picture's channels are averaged. A table is one matrix."""
    if is_picture(path):
        pixels = read_picture(path, common.max_size).displayed().pixels.mean(-1)
        values = pixels[0] if len(pixels) == 1 else pixels
    else:
        values = read_signals(path, replace(common.reading, columns=None), matrix=True).values
    if not isinstance(values, np.ndarray):
        raise FileError(path, "must hold a dense array, to serve as a PSF")
    if values.size == max(values.shape) and ndim == 1:
        return values.ravel()
    return values.reshape((1,) * (ndim - values.ndim) + values.shape)

"""What is decided once for a whole image, from a sample of it: its contrast and its noise."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.lazy import call
from sparsecode.imaging.canvas import Canvas
from sparsecode.imaging.overlap import Overlap

_SAMPLE = 600_000  # Pixels.
_PATCHES = 40_000


class Contrast(NamedTuple):
    """Maps most of an image's values to [0, 1], the range for which the defaults are tuned."""

    low: float
    spread: float

    @classmethod
    def of(cls, values: Array) -> "Contrast":
        values = values.ravel()[:: values.size // 100_000 + 1].astype(np.float64)
        if not values.size:
            return cls(0.0, 1.0)
        low, high = np.quantile(values, [0.001, 0.999])
        return cls(float(low), float(high - low or np.ptp(values) or abs(low) or 1))

    def inward(self, values: Array, dtype: Any) -> Array:
        return ((values.astype(np.float64) - self.low) / self.spread).astype(dtype, order="C")

    def outward(self, values: Array) -> Array:
        return values.astype(np.float64) * self.spread + self.low


def sample_windows(pixels: Any) -> list[Any]:
    """The image itself if it is small, or else windows spread evenly over it."""
    height, width = pixels.shape[:2]
    if height * width <= _SAMPLE:
        return [pixels]
    counts = (5, 5) if min(height, width) > 750 else (1, 25) if width > height else (25, 1)
    short = min(height, width, 150)
    sides = [
        short if count == 1 else min(n // count, _SAMPLE // 25 // short)
        for n, count in zip((height, width), counts, strict=True)
    ]
    starts = [
        ((np.arange(count) + 0.5) * n / count - side / 2).astype(int).tolist()
        for n, side, count in zip((height, width), sides, counts, strict=True)
    ]
    return [pixels[top : top + sides[0], left : left + sides[1]] for top, left in product(*starts)]


def noise_level(*windows: Array) -> float:
    """σ, from the eigenvalues of the patches' covariance.

    Structure lives in a few large ones. The rest scatter evenly about σ², so the large ones are
    dropped until the mean of the others is their median (Chen, Zhu and Heng, 2015).
    """
    stack = checks.finite(np.array(windows, np.float64), "the image")
    height, width, channels = stack.shape[1:]
    room = max(int((stack.size / 100) ** (1 / 2 if height > 1 else 1)), 2)
    patches = Overlap((height, width, 1), (min(room, 7),) * 2 if height > 1 else (1, min(room, 32)))
    corners = patches.corners(1)
    corners = corners[:: len(corners) * len(stack) * channels // _PATCHES + 1]
    planes = np.moveaxis(stack, -1, 1).reshape(-1, height, width, 1)
    rows = np.concatenate(
        [patches.gather(np.ascontiguousarray(plane), corners) for plane in planes]
    )
    unclipped = ~((rows == stack.min()) | (rows == stack.max())).any(1)  # Clipping hides noise.
    rows = rows[unclipped] if unclipped.sum() > 50 * patches.size else rows
    if len(rows) < 2 or patches.size < 2:
        return 0.0
    values = np.maximum(np.linalg.eigvalsh(np.cov(rows.T)), 0)
    while (len(values) > 1 and values.mean() > np.median(values) * (1 + 1e-9)) or len(
        values
    ) == patches.size:
        values = values[:-1]
    return float(np.sqrt(values.mean()))


def estimate_noise(image: Any, *, channel_axis: int | None = None) -> float:
    """Return the standard deviation of the white noise in an image or a signal, in its units."""
    return call(noise_level, *sample_windows(Canvas.read(image, "image", channel_axis).pixels))

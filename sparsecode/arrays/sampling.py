"""What is decided once for a whole image is decided on a sample of it."""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from sparsecode.runtime.numerics import Array, with_nan

JPEG_BLOCK = 8  # Pixels along a side.
SAMPLE = 600_000  # Pixels.
_WINDOWS = 25
_LEAST_WINDOW = 32 * 32  # Pixels. A smaller one would hold few blocks.
_GLANCE = 7  # Every so many values of a row show whether a window is empty.


class Contrast(NamedTuple):
    """Maps most of an image's values to [0, 1], the range for which the defaults are tuned."""

    low: float
    spread: float
    least: float = math.inf
    greatest: float = -math.inf

    @classmethod
    def of(cls, values: Array) -> "Contrast":
        if not values.size:
            return cls(0.0, 1.0)
        least, greatest = float(values.min()), float(values.max())
        some = values.ravel()[:: values.size // 100_000 + 1].astype(np.float64)
        low, high = np.quantile(some, [0.001, 0.999])
        return cls(float(low), float(high - low or np.ptp(some) or abs(low) or 1), least, greatest)

    def inward(self, values: Array, dtype: Any) -> Array:
        return ((values.astype(np.float64) - self.low) / self.spread).astype(dtype, order="C")

    def outward(self, values: Array) -> Array:
        return values.astype(np.float64) * self.spread + self.low


def sample_spans(shape: tuple[int, ...], most: int = SAMPLE) -> list[tuple[slice, ...]]:
    """The whole image if it has at `most` so many pixels, or else windows spread evenly over it."""
    if math.prod(shape) <= most:
        return [tuple(slice(0, n) for n in shape)]
    windows = min(_WINDOWS, most / _LEAST_WINDOW)
    sides, counts, area = {}, {}, most / windows
    for taken, axis in enumerate(np.argsort(shape)):  # What a short axis cannot take, passes on.
        share = 1 / (len(shape) - taken)
        sides[axis] = min(shape[axis], int(area**share))
        counts[axis] = min(shape[axis] // sides[axis], round(windows**share))
        area, windows = area / sides[axis], windows / counts[axis]
    centres = [(np.arange(counts[axis]) + 0.5) * n / counts[axis] for axis, n in enumerate(shape)]
    return list(product(*(_spans(at - sides[i] / 2, sides[i]) for i, at in enumerate(centres))))


def spans_with_content(pixels: Array, most: int) -> list[tuple[slice, ...]]:
    """As `sample_spans`, but where those fall mostly on padding, windows that do not."""

    def varies(window: tuple[slice, ...]) -> bool:
        glance = pixels[window][..., ::_GLANCE, :]
        glance = with_nan(glance).reshape(-1, pixels.shape[-1])
        return bool(np.any(np.fmin.reduce(glance) < np.fmax.reduce(glance)))

    spans = sample_spans(pixels.shape[:-1], most)
    if len(spans) == 1 or 2 * sum(map(varies, spans)) >= len(spans):
        return spans
    sides = [span.stop - span.start for span in spans[0]]
    pairs = zip(pixels.shape, sides, strict=False)
    everywhere = [_spans(np.linspace(0, n - side, -(-n // side) + 1), side) for n, side in pairs]
    found = list(filter(varies, product(*everywhere)))
    return found[:: len(found) // (len(spans) + 1) + 1] or spans


def _spans(near: Array, side: int) -> list[slice]:
    """They start on one grid, so that the blocks of a JPEG lie alike in all."""
    starts = np.unique(near.astype(int))
    return [slice(start, start + side) for start in (starts - starts % JPEG_BLOCK).tolist()]

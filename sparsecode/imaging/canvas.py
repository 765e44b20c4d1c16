"""A user's image or signal as (H, W, C), where a signal has H = 1, and the way back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.lazy import is_lazy


@dataclass(frozen=True)
class Canvas:
    pixels: Any  # A NumPy or Dask array in the user's dtype; no copy is made.
    ndim: int
    channel_axis: int | None

    @classmethod
    def read(cls, image: Any, name: str, channel_axis: int | None) -> "Canvas":
        if not is_lazy(image):
            checks.numeric(
                image[..., :1] if type(image) in (np.ndarray, np.memmap) and image.ndim else image,
                name,
            )
            image = np.asarray(image)
        elif image.dtype.kind not in "biuf" or not image.size > 0:
            raise ValueError(
                f"{name} must be a Dask array of real numbers with a known, full shape"
            )
        ndim = image.ndim - (channel_axis is not None)
        if ndim not in (1, 2):
            hint = "; for colour, set channel_axis" if ndim == 3 else ""
            raise ValueError(
                f"{name} must be a 1-D signal or a 2-D image, got shape {image.shape}{hint}"
            )
        if channel_axis is not None:
            channel_axis = checks.axis(channel_axis, "channel_axis", image.ndim)
        canvas = cls(None, ndim, channel_axis)
        return cls(canvas.arrange(image), ndim, channel_axis)

    def arrange(self, array: Any) -> Any:
        moved = (
            array[..., None]
            if self.channel_axis is None
            else np.moveaxis(array, self.channel_axis, -1)
        )
        return moved[None] if self.ndim == 1 else moved

    def restore(self, pixels: Any) -> Any:
        pixels = pixels[0] if self.ndim == 1 else pixels
        return (
            pixels[..., 0]
            if self.channel_axis is None
            else np.moveaxis(pixels, -1, self.channel_axis)
        )


def white_of(dtype: np.dtype[Any]) -> float:
    """The value that stands for 1: the largest of an 8-bit or 16-bit type."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else 1.0

"""A user's signal, image or volume with its channels last, and the way back.

An image is (H, W, C), a signal (1, N, C), and a volume (D, H, W, C).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.runtime.lazy import concatenated, is_lazy, moved_axis
from sparsecode.runtime.numerics import Array

MOST_COLOURS = 4  # A last axis this short is far more often colour than the side of a volume.


class Locator(NamedTuple):
    """Finds a value of a canvas in the user's own array."""

    name: str
    axes: tuple[int | None, ...]  # For each of the user's axes, the canvas's; None if dropped.
    channels: int

    def refuse(self, window: Array, bad: Array, origin: Sequence[int], rule: str) -> None:
        """Raise for the first value that is `bad` in a window that begins at `origin`."""
        if bad.any():
            at = np.unravel_index(bad.argmax(), bad.shape)
            on_canvas = np.add(at, (*origin, 0)).tolist()
            on_canvas[-1] %= self.channels
            index = tuple(0 if axis is None else on_canvas[axis] for axis in self.axes)
            raise ValueError(f"{self.name} {rule}, but holds {window[at]} at index {index}")


@dataclass(frozen=True)
class Canvas:
    pixels: Any  # A NumPy, masked or Dask array in the user's dtype; real data are not copied.
    name: str  # Of the user's argument.
    ndim: int
    channel_axis: int | None
    dropped: tuple[int, ...] = ()  # Axes of length 1, counted without that of the channels.
    parts: int = 1  # 2 for complex data, whose imaginary parts are channels after the real ones.
    chunks: Any = None  # Of the user's Dask array.

    @classmethod
    def read(cls, image: Any, name: str, channel_axis: int | None) -> "Canvas":
        if not is_lazy(image):
            data = image.data if np.ma.isMaskedArray(image) else image
            large = type(data) in (np.ndarray, np.memmap) and data.ndim and data.size
            # The check copies whole numbers, so it gets only a few of them.
            checks.numeric(data[..., :1] if large else data, name, complex_ok=True)
            image = image if np.ma.isMaskedArray(image) else np.asarray(image)
        elif image.dtype.kind not in "biufc" or not image.size > 0:
            raise ValueError(f"{name} must be a Dask array of numbers, of known, full shape")
        ndim = image.ndim - (channel_axis is not None)
        like_colour = ndim == 3 and channel_axis is None and image.shape[-1] <= MOST_COLOURS
        if not 1 <= ndim <= 3 or like_colour:
            kinds = "a 1-D signal, a 2-D image or a 3-D volume"
            hint = "; for colour, set channel_axis" if ndim > 2 and channel_axis is None else ""
            raise ValueError(f"{name} must be {kinds}, got shape {image.shape}{hint}")
        if channel_axis is not None:
            channel_axis = checks.axis(channel_axis, "channel_axis", image.ndim)
        canvas = cls(None, name, ndim, channel_axis, parts=1 + (image.dtype.kind == "c"))
        chunks = image.chunks if is_lazy(image) else None
        return replace(canvas, pixels=canvas.arrange(image), chunks=chunks)

    def squeezed(self) -> "Canvas":
        """Without axes of length 1, so that a column is a signal and a single slice an image."""
        lengths = self.pixels.shape[:-1]
        dropped = tuple(axis for axis, n in enumerate(lengths) if n == 1)[: self.ndim - 1]
        if not dropped:
            return self
        canvas = replace(self, ndim=self.ndim - len(dropped), dropped=dropped)
        return replace(canvas, pixels=canvas.arrange(self.restore(self.pixels)))

    def arrange(self, array: Any) -> Any:
        """From the user's layout. A mask for complex data is repeated for each part."""
        axis = self.channel_axis
        moved = array[..., None] if axis is None else moved_axis(array, axis, -1)
        moved = moved[self._at_dropped(0)] if self.dropped else moved
        if self.parts == 2:
            is_complex = moved.dtype.kind == "c"
            moved = concatenated([moved.real, moved.imag] if is_complex else [moved, moved], -1)
        return moved[None] if self.ndim == 1 else moved

    def restore(self, pixels: Any) -> Any:
        pixels = pixels[0] if self.ndim == 1 else pixels
        if self.parts == 2:
            half = pixels.shape[-1] // 2
            pixels = pixels[..., :half] + pixels[..., half:] * np.complex64(1j)
        pixels = pixels[self._at_dropped(None)] if self.dropped else pixels
        axis = self.channel_axis
        return pixels[..., 0] if axis is None else moved_axis(pixels, -1, axis)

    def _at_dropped(self, index: int | None) -> tuple[Any, ...]:
        axes = range(max(self.dropped) + 1)
        return tuple(index if axis in self.dropped else slice(None) for axis in axes)

    def result(self, pixels: Any) -> Any:
        """In the layout of the user's array, and in its chunks."""
        restored = self.restore(pixels)
        return restored if self.chunks is None else restored.rechunk(self.chunks)

    @property
    def user_shape(self) -> tuple[int, ...]:
        lengths = *self.pixels.shape[:-1], self.pixels.shape[-1] // self.parts
        return tuple(1 if axis is None else lengths[axis] for axis in self.locator.axes)

    @property
    def locator(self) -> Locator:
        axes: list[int | None] = [1] if self.ndim == 1 else list(range(self.ndim))
        for axis in self.dropped:
            axes.insert(axis, None)
        if self.channel_axis is not None:
            axes.insert(self.channel_axis, -1)
        channels = self.pixels.shape[-1] // self.parts
        return Locator(self.name, tuple(axes), channels)


def white_of(dtype: np.dtype[Any]) -> float:
    """The value that stands for 1: the largest of an 8-bit or 16-bit type."""
    return float(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else 1.0

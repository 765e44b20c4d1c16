"""An image file's pixels, with all that is needed to write them back alike."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from sparsecode.io.images import copies, exif
from sparsecode.runtime.numerics import Array, cast, ratios

PROFILE, EXIF, XMP = "the colour profile", "EXIF", "XMP"
RESOLUTION, NODATA, POLARITY = "the resolution", "the nodata value", "that zero is white"
VALIDITY = "the mask of the pixels without data"
_ROUNDED = 1e-5  # A number that was printed with six digits lies this close to its value.


class Native(Protocol):
    """What only the file's own format can hold."""

    @property
    def facts(self) -> tuple[str, ...]:
        """Its parts, as a warning names them."""

    def without_copies(self) -> "Native":
        """Without the parts in which a copy of the picture could lie; itself, if it has none."""


class Scaling(NamedTuple):
    """The file stores whole numbers n, which stand for slope · n + intercept."""

    slope: float
    intercept: float
    dtype: np.dtype[Any]

    def values(self, stored: Any) -> Array:
        return np.asarray(stored, float) * self.slope + self.intercept

    def stored(self, values: Any) -> Array:
        return cast((np.asarray(values, float) - self.intercept) / self.slope, self.dtype)


@dataclass(frozen=True)
class Picture:
    pixels: Array  # (pages, H, W, C), in the file's own units.
    alpha: Array | None = None  # (pages, H, W, 1)
    profile: bytes | None = None
    premultiplied: bool = False
    bits: int | None = None  # If the file has fewer than the dtype, as 12 of 16.
    scaling: Scaling | None = None
    zero_is_white: bool = False
    nodata: float | None = None
    valid: Array | None = None  # (pages, H, W, 1): False where a mask says that there are no data.
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None  # Across and down.
    stack: tuple[tuple[str, int], ...] = ()  # The pages' axes, such as T and Z, with their lengths.
    ndim: int = 2  # 1 for a spectrum, held as one row; 3 if the format itself means a volume.
    native: Native | None = None
    unread: tuple[str, ...] = ()  # Parts of the file that no output will have.
    conversion: str | None = None  # How reading has changed the values, if it has.

    @property
    def channel_axis(self) -> int | None:
        return -1 if self.pixels.shape[-1] > 1 else None

    @property
    def pages(self) -> list[Array]:
        """Each page as (H, W) or (H, W, C)."""
        return list(self.pixels if self.channel_axis else self.pixels[..., 0])

    @property
    def stack_shape(self) -> tuple[int, ...]:
        pages = len(self.pixels)
        return tuple(n for _, n in self.stack) or (pages,) * (pages > 1)

    @property
    def facts(self) -> list[str]:
        """The names of all that it holds beside its pixels."""
        named = {PROFILE: self.profile, EXIF: self.exif, XMP: self.xmp, RESOLUTION: self.dpi}
        named_too = {NODATA: self.nodata is not None, POLARITY: self.displayed().zero_is_white}
        named_too[VALIDITY] = self.valid is not None and self.alpha is None
        own = self.native.facts if self.native else ()
        return [*(name for name, fact in (named | named_too).items() if fact), *own, *self.unread]

    @property
    def white(self) -> int:
        """The largest value of its whole numbers, or 1."""
        if self.pixels.dtype.kind not in "iu":
            return 1
        return 2**self.bits - 1 if self.bits else np.iinfo(self.pixels.dtype).max

    def voids(self) -> Array | None:
        """Where the file declares that it has no data, if anywhere."""
        if self.nodata is None and self.valid is None:
            return None
        voids = np.broadcast_to(False if self.valid is None else ~self.valid, self.pixels.shape)
        voids = voids if self.nodata is None else voids | equal_to(self.pixels, self.nodata)
        return voids if voids.any() else None

    def valid_but_for(self, voids: Array) -> "Picture":
        """With the mask, and the alpha that may go with it, closed where a hole has been filled."""
        if self.valid is None:
            return self
        filled, alpha = ~self.valid & ~voids, self.alpha
        if alpha is not None:
            alpha = np.where(filled, np.asarray(self.white, alpha.dtype), alpha)
        return replace(self, valid=self.valid | filled, alpha=alpha)

    def without_copies(self) -> "Picture":
        """Without the metadata that may show the picture as it was, in whatever form."""
        bare = replace(
            self,
            exif=self.exif and exif.without_blobs(self.exif),
            xmp=self.xmp and copies.without_encoded(self.xmp),
            native=self.native and self.native.without_copies(),
        )
        if (bare.exif, bare.xmp) == (self.exif, self.xmp) and bare.native is self.native:
            return self
        note = "the binary metadata, in which the old picture could lie"
        return replace(bare, unread=(*self.unread, note))

    def displayed(self) -> "Picture":
        """With zero as black, unless the type has no white to count down from."""
        if not self.zero_is_white or self.pixels.dtype.kind not in "bu":
            return self
        pixels = (self.white - self.pixels).astype(self.pixels.dtype)
        return replace(self, pixels=pixels, zero_is_white=False)

    def upright(self, orientation: int) -> "Picture":
        """Turned as this orientation of EXIF and TIFF says, with metadata that say it is done."""
        sideways = orientation in (5, 6, 7, 8)

        def turned(samples: Array) -> Array:
            samples = samples.swapaxes(1, 2) if sideways else samples
            samples = samples[:, :, ::-1] if orientation in (2, 3, 6, 7) else samples
            return samples[:, ::-1] if orientation in (3, 4, 7, 8) else samples

        return replace(
            self,
            pixels=turned(self.pixels),
            alpha=None if self.alpha is None else turned(self.alpha),
            valid=None if self.valid is None else turned(self.valid),
            exif=self.exif and exif.upright(self.exif, sideways),
            xmp=self.xmp and copies.without_thumbnails(exif.upright_xmp(self.xmp)),
            dpi=self.dpi[::-1] if self.dpi and sideways else self.dpi,
        )

    def for_screen(self, dtype: np.dtype[Any], transparent: bool) -> Array:
        """The one page as (H, W) or (H, W, samples), for a format of grey or RGB, and alpha."""
        colours = 3 if self.pixels.shape[-1] >= 3 else 1
        samples, alpha = self.displayed().pixels[0, ..., :colours], self.alpha
        if alpha is not None and self.premultiplied:
            samples = ratios(samples, alpha[0]).clip(0, 1)
        planes = [samples] if alpha is None or not transparent else [samples, alpha[0]]
        samples = np.concatenate([self._converted(each, dtype) for each in planes], axis=-1)
        return np.ascontiguousarray(samples[..., 0] if samples.shape[-1] == 1 else samples)

    def _converted(self, samples: Array, dtype: np.dtype[Any]) -> Array:
        if samples.dtype == dtype and (self.bits or 8) >= 8:
            return samples
        levels = np.nan_to_num(samples / (self.white if samples.dtype.kind in "iu" else 1))
        return np.rint(np.clip(levels, 0, 1) * np.iinfo(dtype).max).astype(dtype)


def equal_to(samples: Array, marker: float) -> Array:
    if np.isnan(marker):
        return ~np.isfinite(samples)
    with np.errstate(over="ignore"):  # A value beyond the type's range marks nothing.
        return np.asarray(samples == marker)


def nearest_marker(samples: Array, marker: float) -> float:
    """The end of a floating type's range is often given with too few digits: -3.40282e+38."""
    for dtype in (np.float32, np.float64) if samples.dtype.kind == "f" else ():
        end = math.copysign(float(np.finfo(dtype).max), marker)
        if abs(marker / end - 1) < _ROUNDED and not equal_to(samples, marker).any():
            return end
    return marker


def page_picture(samples: Array, **facts: Any) -> Picture:
    """From one page (H, W) or (H, W, samples), whose second or fourth sample is alpha."""
    samples = np.atleast_3d(samples)[None]
    if samples.shape[-1] in (1, 3):
        return Picture(samples, **facts)
    return Picture(samples[..., :-1], samples[..., -1:], **facts)


def array_picture(values: Array, axes: str, **facts: Any) -> Picture:
    """From an array (..., H, W) or (N,). `axes` names the others, from the innermost."""
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    pixels = values.reshape(-1, *(1, *values.shape)[-2:], 1)
    names = axes.ljust(values.ndim, "Q")
    stack = tuple(zip(names, values.shape[-3::-1] if values.ndim > 2 else (), strict=False))[::-1]
    # These formats have NaN for what lies outside the detector or the mask.
    holed = values.dtype.kind == "f" and not np.isfinite(values).all()
    facts = {"nodata": np.nan if holed else None, "ndim": min(values.ndim, 2)} | facts
    return Picture(pixels, stack=stack, **facts)

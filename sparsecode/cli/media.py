"""An input file as a list of images or signals to work on, and the way back to a file."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sparsecode.arrays.canvas import white_of
from sparsecode.cli.backups import safeguarded
from sparsecode.cli.options import Common
from sparsecode.cli.voids import Voids
from sparsecode.io import picture_writing
from sparsecode.io.clock import Clock, read_clock
from sparsecode.io.files import FileError, same_file, suffix_of
from sparsecode.io.images.picture import Picture
from sparsecode.io.images.tiff_layout import Layout
from sparsecode.io.pictures import is_picture, read_picture
from sparsecode.io.signals import SOUNDS, Signals, check_suffix, read_signals, write_signals
from sparsecode.io.sound import Sound
from sparsecode.runtime.numerics import Array

_NO_VOLUME = "--volume needs a stack of several pages, or a 3-D array"


@dataclass(frozen=True)
class Media:
    """`items` are a picture's pages or volumes, the one image in an array, or columns of signals.

    They have NaN in the `voids`.
    """

    path: str
    source: Picture | Signals
    items: list[Array]
    voids: Voids
    channel_axis: int | None = None
    volume: bool = False  # Whether each item is (D, H, W, C).
    floated: bool = False  # Whether whole numbers have become floats, in the same units.
    keeps_voids: bool = True  # Whether the output has no data where the input has none.

    @classmethod
    def read(cls, path: str, common: Common) -> "Media":
        """Without --volume or --pages, the format itself says what a stack is."""
        if not is_picture(path):
            return cls._of_signals(path, read_signals(path, common.reading), common)
        if common.columns is not None:
            raise FileError(path, "is an image, so --columns does not apply")
        as_stack = common.volume is not None
        picture = read_picture(path, common.max_size, common.variable, as_stack)
        volume = common.volume if as_stack else common.takes_volumes and picture.ndim == 3
        return cls.of_picture(path, picture, bool(volume), common.nodata)

    @classmethod
    def _of_signals(cls, path: str, signals: Signals, common: Common) -> "Media":
        values = signals.values
        if not isinstance(values, np.ndarray) or values.dtype.kind == "c":
            raise FileError(path, "must hold a dense array of real numbers")
        is_rgb = values.shape[2 + bool(common.volume) :] == (3,)
        voids = Voids(None).and_marked(values, common.nodata, is_rgb)
        values = voids.as_nan(values)
        if common.volume:
            if values.ndim not in (3, 4) or len(values) < 2:
                raise FileError(path, _NO_VOLUME)
            return cls(path, signals, [values.reshape(*values.shape[:3], -1)], voids, -1, True)
        if values.ndim == 3 and values.shape[-1] in (1, 3):
            return cls(path, signals, [values], voids, -1)
        if values.ndim > 2:
            message = f"holds shape {values.shape}, which is no signal and no image"
            raise FileError(path, f"{message}; denoise takes a stack with --volume")
        if values.ndim == 2 and not signals.sampled:
            return cls(path, signals, [values], voids)
        if signals.table and len(values) == 1 and values.size > 1 and signals.table.header:
            raise FileError(path, "has one sample in each column; signals must run downwards")
        columns = [values[0]] if len(values) == 1 else list(np.atleast_2d(values.T))
        return cls(path, signals, columns, voids)

    @classmethod
    def of_picture(
        cls, path: str, picture: Picture, volume: bool = False, nodata: float | None = None
    ) -> "Media":
        voids = Voids.declared(picture.voids(), picture.nodata)
        voids = voids.and_marked(picture.pixels, nodata, picture.pixels.shape[-1] == 3)
        values = voids.as_nan(picture.pixels)
        if volume:
            if len(values) < 2:
                raise FileError(path, _NO_VOLUME)
            volumes = [values[pages] for pages in _volumes(picture)]
            return cls(path, picture, volumes, voids, -1, True)
        items = values if picture.channel_axis else values[..., 0]
        items = items[:, 0] if picture.ndim == 1 else items
        return cls(path, picture, list(items), voids, picture.channel_axis)

    def in_floats(self) -> "Media":
        """The same values, to be written without rounding."""
        source, dtype = self.source, np.result_type(self.items[0], np.float32)
        if isinstance(source, Picture) and (source.pixels.dtype.kind != "f" or source.scaling):
            alpha = None if source.alpha is None else (source.alpha / source.white).astype(dtype)
            source = replace(
                source, pixels=source.pixels.astype(dtype), alpha=alpha, bits=None, scaling=None
            )
        elif isinstance(source, Picture) or source.values.dtype.kind == "f":
            return self
        items = [item.astype(dtype) for item in self.items]
        return replace(self, source=source, items=items, floated=True)

    @property
    def is_image(self) -> bool:
        return self.items[0].ndim > 1

    @property
    def alpha(self) -> Array | None:
        return self.source.alpha if isinstance(self.source, Picture) else None

    @property
    def sound(self) -> Sound | None:
        return self.source.sound if isinstance(self.source, Signals) else None

    @cached_property
    def clock(self) -> Clock | None:
        source = self.source
        if not isinstance(source, Signals) or source.table is None or len(source.values) == 1:
            return None
        return read_clock(source.table, source.columns)

    @property
    def uneven_times(self) -> Array | None:
        return None if self.clock is None else self.clock.uneven_times

    @property
    def names(self) -> list[str]:
        """Of the signals."""
        source, numbers = self.source, range(len(self.items))
        if (
            isinstance(source, Signals)
            and source.table
            and source.table.header
            and len(source.values) > 1
        ):
            return [source.table.header[j].strip() for j in source.columns]
        return [f"signal {number + 1}" for number in numbers]

    @property
    def white(self) -> float:
        """The value that stands for 1."""
        source = self.source
        if isinstance(source, Picture) and source.bits:
            return source.white
        return white_of(self.items[0].dtype)

    def has_voids(self) -> bool:
        return self.voids.where is not None

    def without_copies(self) -> "Media":
        """The same, without the metadata in which a copy of the picture could lie."""
        source = self.source
        return (
            replace(self, source=source.without_copies()) if isinstance(source, Picture) else self
        )

    def opaque(self, where: Array) -> "Media":
        """The same, without transparency in these pixels."""
        source = self.source
        if not isinstance(source, Picture) or source.alpha is None:
            return self
        solid = np.asarray(source.white, source.alpha.dtype)
        alpha = np.where(where[..., None], solid, source.alpha)
        return replace(self, source=replace(source, alpha=alpha))

    def check_target(self, path: str) -> None:
        """Fail before the work if the result cannot be written, and say what would be lost."""
        source, in_place = self.source, same_file(path, self.path)
        rounds = suffix_of(path) in SOUNDS or (
            picture_writing.is_writable(path) and not picture_writing.holds_floats(path)
        )
        if self.floated and rounds:
            instead = ".tif" if isinstance(source, Picture) else ".npy"
            raise FileError(path, f"cannot hold what --float gives; use {instead}")
        if isinstance(source, Signals):
            check_suffix(path, source)
            if (lost := ", ".join(source.losses(path))) and in_place:
                raise FileError(path, f"replacing it would lose {lost}; name another file")
            notes = [f"{path}: will not hold {lost} of {self.path}"] * bool(lost)
            conversion = source.sound and source.sound.conversion
        else:
            if in_place and isinstance(source.native, Layout) and source.native.companions:
                raise FileError(
                    path, "is one of several files that refer to each other; name another"
                )
            notes = [f"{path}: {loss}" for loss in picture_writing.losses(path, source)]
            conversion = source.conversion
            if self.has_voids() and self.keeps_voids and picture_writing.is_lossy(path):
                notes.append(f"{path}: its compression blurs the holes in the data; use .tif")
        for note in notes + [f"{self.path}: {conversion}"] * bool(conversion):
            warnings.warn(note, stacklevel=2)

    def write(self, path: str, items: list[Array]) -> None:
        source = self.source
        with safeguarded(path, self.path):
            if isinstance(source, Signals):
                write_signals(path, self._values(source, items), source)
            else:
                picture_writing.write_picture(path, self._picture(source, items))

    def _values(self, signals: Signals, items: list[Array]) -> Array:
        values, old = np.stack(items, axis=-1).reshape(signals.values.shape), signals.values
        if not self.voids.markers:
            return values
        old = old.astype(values.dtype) if self.floated else old
        return self.voids.stored(values, old, self.voids.left_in(values, self.keeps_voids), None)

    def _picture(self, picture: Picture, items: list[Array]) -> Picture:
        values = np.stack(items).reshape(picture.pixels.shape)
        if self.volume:
            values = values[np.argsort(_volumes(picture), None)]
        left = self.voids.left_in(values, self.keeps_voids)
        top = picture.white if picture.bits else None
        picture = replace(picture, pixels=self.voids.stored(values, picture.pixels, left, top))
        return (
            picture if left is None else picture.valid_but_for(np.asarray(left.any(-1))[..., None])
        )


def _volumes(picture: Picture) -> Array:
    """The pages of each volume. They run along Z, or else along time, and not across channels."""
    axes = "".join(name for name, _ in picture.stack) or "Z"
    depth = next((axes.rindex(name) for name in "ZTQI" if name in axes), len(axes) - 1)
    pages = np.moveaxis(np.arange(len(picture.pixels)).reshape(picture.stack_shape), depth, -1)
    return pages.reshape(-1, pages.shape[-1])

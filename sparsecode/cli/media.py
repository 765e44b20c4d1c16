"""An input file as a list of images or signals to work on, and the way back to a file."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import click
import numpy as np

from sparsecode.cli.options import Common
from sparsecode.core.arrays import Array, cast
from sparsecode.io.files import FileError, check_writable
from sparsecode.io.picture_writing import losses, write_picture
from sparsecode.io.pictures import Picture, is_picture, read_picture
from sparsecode.io.signals import Signals, check_suffix, read_signals, write_signals
from sparsecode.tiles.canvas import white_of


@dataclass(frozen=True)
class Media:
    """`items` are a picture's pages, the one image in an array, or the columns of signals."""

    path: str
    source: Picture | Signals
    items: list[Array]
    channel_axis: int | None = None
    floated: bool = False  # Whether whole numbers have become floats, in the same units.

    @classmethod
    def read(cls, path: str, common: Common, volume: bool = False) -> "Media":
        """With `volume`, the one item is the whole stack, as (D, H, W, C)."""
        if is_picture(path):
            if common.columns is not None:
                raise FileError(path, "is an image, so --columns does not apply")
            picture = read_picture(path, common.max_size)
            if volume:
                return cls._stack(path, picture, picture.pixels)
            return cls(path, picture, picture.pages, picture.channel_axis)
        signals = read_signals(path, common.reading)
        values = signals.values
        if not isinstance(values, np.ndarray) or values.dtype.kind == "c":
            raise FileError(path, "must hold a dense array of real numbers")
        if volume:
            return cls._stack(path, signals, values[..., None] if values.ndim == 3 else values)
        if values.ndim == 3 and values.shape[-1] in (1, 3):
            return cls(path, signals, [values], -1)
        if values.ndim > 2:
            message = f"holds shape {values.shape}, which is no signal and no image"
            raise FileError(path, f"{message}; denoise takes a stack with --volume")
        if values.ndim == 2 and not signals.sampled:
            return cls(path, signals, [values])
        if signals.table and len(values) == 1 and values.size > 1 and signals.table.header:
            raise FileError(path, "has one sample in each column; signals must run downwards")
        columns = [values[0]] if len(values) == 1 else list(np.atleast_2d(values.T))
        return cls(path, signals, columns)

    @classmethod
    def _stack(cls, path: str, source: Picture | Signals, values: Array) -> "Media":
        if values.ndim != 4 or len(values) < 2:
            raise FileError(path, "--volume needs a TIFF of several pages, or a 3-D array")
        return cls(path, source, [values], -1)

    def in_floats(self) -> "Media":
        """The same values, to be written without rounding."""
        source, given = self.source, self.items[0].dtype
        if given.kind == "f":
            return self
        dtype = np.result_type(given, np.float32)
        if isinstance(source, Picture):
            alpha = source.alpha
            alpha = None if alpha is None else (alpha / white_of(alpha.dtype)).astype(dtype)
            source = replace(source, pixels=source.pixels.astype(dtype), alpha=alpha)
        items = [item.astype(dtype) for item in self.items]
        return replace(self, source=source, items=items, floated=True)

    @property
    def is_image(self) -> bool:
        return self.items[0].ndim > 1

    def check_target(self, path: str) -> None:
        """Fail before the work if the result cannot be written, and say what would be lost."""
        if self.floated and path.lower().endswith((".png", ".jpg", ".jpeg", ".wav")):
            instead = ".tif" if isinstance(self.source, Picture) else ".npy"
            raise FileError(path, f"cannot hold what --float gives; use {instead}")
        if isinstance(self.source, Signals):
            check_suffix(path, self.source)
            if lost := ", ".join(self.source.losses(path)):
                if Path(path).resolve() == Path(self.path).resolve():
                    raise FileError(path, f"replacing it would lose {lost}; name another file")
                warnings.warn(f"{path}: will not hold {lost} of {self.path}", stacklevel=2)
            return
        for loss in losses(path, self.source):
            warnings.warn(f"{path}: this format {loss}", stacklevel=2)

    def opaque(self, where: Array) -> "Media":
        """The same, without transparency in these pixels."""
        source = self.source
        if not isinstance(source, Picture) or source.alpha is None:
            return self
        solid = cast(np.asarray(white_of(source.alpha.dtype)), source.alpha.dtype)
        alpha = np.where(where[..., None], solid, source.alpha)
        return replace(self, source=replace(source, alpha=alpha))

    def write(self, path: str, items: list[Array]) -> None:
        source = self.source
        if isinstance(source, Picture):
            pages = [cast(page, source.pixels.dtype) for page in items]
            write_picture(path, source.with_pages(pages))
        else:
            write_signals(path, np.stack(items, axis=-1).reshape(source.values.shape), source)


def _writable_suffix(source: str) -> str:
    suffix = Path(source).suffix
    return ".png" if suffix.lower() in (".bmp", ".gif", ".webp") else suffix


def refuse_replacing(target: str, *sources: str) -> None:
    """For outputs of another nature than their inputs, which could not stand in for them."""
    if any(Path(source).resolve() == Path(target).resolve() for source in sources):
        raise FileError(target, "is also an input, which would be lost; name another file")


def pair_up(paths: Sequence[str], suffix: str | None = None) -> list[tuple[str, str]]:
    """IN OUT, or several inputs and a folder, as pairs whose outputs can all be written."""
    if len(paths) < 2:
        raise click.UsageError("give an input and an output, or several inputs and a folder")
    *sources, target = paths
    if Path(target).is_dir():
        names = [Path(source).stem + (suffix or _writable_suffix(source)) for source in sources]
        pairs = list(zip(sources, (str(Path(target, name)) for name in names), strict=True))
        for source, output in pairs:
            if names.count(Path(output).name) > 1:
                raise FileError(output, "two inputs would both be written here")
            if Path(source).resolve() == Path(output).resolve():
                raise FileError(output, "would replace its input; name the file itself to do that")
    elif len(sources) > 1 or target.endswith(("/", "\\")):
        raise FileError(target, "must be an existing folder, to hold the outputs")
    else:
        pairs = [(sources[0], target)]
    for source, output in pairs:
        Path(source).stat()
        check_writable(output)
    return pairs

"""Overlapping tiles of an image (H, W, C) or a volume (D, H, W, C), in turn or on Dask."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import numpy as np

from sparsecode.runtime.lazy import (
    Call,
    Window,
    as_array,
    call_all,
    concatenated,
    cut,
    is_lazy,
)
from sparsecode.runtime.memory import tile_budget
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.progress import Progress, progress_bar


class Tile(NamedTuple):
    core: Window  # What the tile is responsible for, in the image.
    outer: Window  # The core with its margin, in the image.
    inner: Window  # The core, within `outer`.
    progress: Progress  # The tile's stretch of the bar.

    @property
    def origin(self) -> tuple[int, ...]:
        return tuple(span.start for span in self.outer)


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, ...]
    edges: tuple[list[int], ...]
    margin: int

    @classmethod
    def plan(
        cls, pixels: Any, bytes_each: float, margin: int, multiple: int, memory: int | str | None
    ) -> "Tiling":
        """The fewest even tiles whose pixels, at `bytes_each`, fit the budget; or Dask's chunks.

        Tiles start at multiples of `multiple`, so that their grids of patches agree.
        """
        shape, margin = pixels.shape[:-1], -(-margin // multiple) * multiple
        area = tile_budget(memory) / bytes_each
        sides = list(shape)
        if math.prod(shape) > area:
            side = _longest_side(shape, area)
            sides = [n if n <= side else int(side) - 2 * margin for n in shape]
            if any(
                side < min(n, max(margin, multiple)) for side, n in zip(sides, shape, strict=True)
            ):
                least = bytes_each / 1e6 * math.prod(min(n, 3 * margin + multiple) for n in shape)
                raise MemoryError(f"memory must be at least {math.ceil(least)} MB, for one tile")
        chunks = pixels.chunks if is_lazy(pixels) else [(n,) for n in shape]
        edges = (
            _edges(_chunk_edges(lengths, 2 * margin, multiple), side, multiple)
            for side, lengths in zip(sides, chunks, strict=False)
        )
        return cls(shape, tuple(edges), margin)

    @classmethod
    def whole(cls, pixels: Any) -> "Tiling":
        """A single tile."""
        shape = pixels.shape[:-1]
        return cls(shape, tuple([0, n] for n in shape), 0)

    @property
    def count(self) -> int:
        return math.prod(len(edges) - 1 for edges in self.edges)

    def wrapped(self, pixels: Any) -> Any:
        """The image with a periodic margin along each axis that is cut, for `tiles(wrap=True)`."""
        for axis, edges in enumerate(self.edges):
            if len(edges) > 2 and self.margin:
                spans = slice(-self.margin, None), slice(None), slice(self.margin)
                pixels = concatenated([pixels[*[slice(None)] * axis, at] for at in spans], axis)
        return pixels

    def tiles(self, wrap: bool = False) -> Iterator[Tile]:
        def spans(edges: list[int]) -> Iterator[tuple[slice, slice, slice]]:
            margin = self.margin * (len(edges) > 2)
            for start, stop in pairwise(edges):
                first = start if wrap else max(start - margin, 0)
                lead = margin if wrap else start - first
                outer = slice(first, first + lead + stop - start + margin)
                yield slice(start, stop), outer, slice(lead, lead + stop - start)

        for along_axes in product(*map(spans, self.edges)):
            core, outer, inner = zip(*along_axes, strict=True)
            yield Tile(core, outer, inner, Progress())

    def each(
        self,
        function: Callable[..., Any],
        *arrays: Any,
        shared: Sequence[Any] = (),
        own: Callable[[Tile], Any] | None = None,
        wrap: bool = False,
        progress: bool = False,
    ) -> Iterator[Any]:
        """function(tile, *windows, *shared) for each tile; these are tasks if anything is lazy.

        With `own`, a last argument is own(tile). The function moves the bar, by `tile.progress`.
        """

        def call_for(tile: Tile) -> Call:
            arguments = *(cut(array, tile.outer) for array in arrays), *shared
            return function, tile, *arguments, *([own(tile)] if own else [])

        with progress_bar(progress and not any(map(is_lazy, arrays)), 1, "%") as bar:
            tiles = [each._replace(progress=bar.part(1 / self.count)) for each in self.tiles(wrap)]
            yield from call_all(list(map(call_for, tiles)))

    def assemble(
        self, parts: Iterable[Any], depth: int, dtype: Any, shrink: int = 1, masked: bool = False
    ) -> Any:
        """Join the tiles' cores, each reduced by the factor `shrink`, into one array."""
        out: Any = None
        tasks = []
        for part, tile in zip(parts, self.tiles(), strict=True):
            if not isinstance(part, np.ndarray):
                tasks.append(part)
                continue
            if out is None:
                out = np.empty((*(-(-n // shrink) for n in self.shape), depth), dtype)
                if isinstance(part, np.ma.MaskedArray):
                    out = np.ma.array(out, mask=False, fill_value=part.fill_value)
            out[tuple(slice(at.start // shrink, -(-at.stop // shrink)) for at in tile.core)] = part
        if out is not None:
            return out
        chunks = [np.diff([-(-at // shrink) for at in edges]).tolist() for edges in self.edges]
        like = (np.ma if masked else np).empty((0,) * (len(chunks) + 1), dtype)
        return as_array(tasks, [*chunks, [depth]], like)

    def map(self, function: Callable[..., Array], *arrays: Any, **options: Any) -> Any:
        """Apply function(tile, *windows), which returns a window like the first array's."""
        parts, first = self.each(partial(_core_of, function), *arrays, **options), arrays[0]
        return self.assemble(parts, first.shape[-1], first.dtype)


def _core_of(function: Callable[..., Array], tile: Tile, *windows: Any) -> Array:
    return function(tile, *windows)[tile.inner].copy()


def _longest_side(shape: tuple[int, ...], area: float) -> float:
    """Of the most even tile of this area. Short axes stay whole, and leave more to the others."""
    side = 0.0
    for taken, n in enumerate(sorted(shape)):
        side = area ** (1 / (len(shape) - taken))
        if n > side:
            break
        area /= n
    return side


def _chunk_edges(lengths: Sequence[int], least: int, multiple: int) -> list[int]:
    """The chunks' edges, moved to multiples. Chunks shorter than `least` join their neighbours."""
    edges, n = [0], sum(lengths)
    for edge in accumulate(lengths):
        edge = round(edge / multiple) * multiple
        if edge - edges[-1] >= max(least, 1) and n - edge >= max(least / 2, 1):
            edges.append(edge)
    return [*edges, n]


def _edges(fixed: list[int], side: int, multiple: int) -> list[int]:
    """The fixed edges, and as many even ones between them as keep each tile within `side`."""
    edges = [0]
    for start, stop in pairwise(fixed):
        units = -(-(stop - start) // multiple)
        count = 1 if side >= stop - start else -(-units // max(side // multiple, 1))
        edges += [min(start + units * i // count * multiple, stop) for i in range(1, count + 1)]
    return edges

"""Overlapping tiles of an image (H, W, C), worked on in turn or handed to Dask."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.core.lazy import as_array, call, is_lazy
from sparsecode.core.loop import progress_bar
from sparsecode.core.memory import tile_budget

Window = tuple[slice, slice]


class Tile(NamedTuple):
    core: Window  # What the tile is responsible for, in the image.
    outer: Window  # The core with its margin, in the image.
    inner: Window  # The core, within `outer`.


@dataclass(frozen=True)
class Tiling:
    shape: tuple[int, int]
    edges: tuple[list[int], list[int]]
    margin: int

    @classmethod
    def plan(
        cls, pixels: Any, bytes_each: float, margin: int, multiple: int, memory: int | str | None
    ) -> "Tiling":
        """The fewest even tiles whose pixels, at `bytes_each`, fit the budget and Dask's chunks.

        Tiles start at multiples of `multiple`, so that their grids of patches agree.
        """
        shape, margin = pixels.shape[:2], -(-margin // multiple) * multiple
        area = tile_budget(memory) / bytes_each
        sides = list(shape)
        if math.prod(shape) > area:
            side = max(math.sqrt(area), area / min(shape))
            sides = [n if n <= side else int(side) - 2 * margin for n in shape]
            if any(
                side < min(n, max(margin, multiple)) for side, n in zip(sides, shape, strict=True)
            ):
                least = bytes_each * math.prod(min(n, 3 * margin + multiple) for n in shape)
                raise MemoryError(
                    f"memory must be at least {math.ceil(least / 1e6)} MB, for one tile"
                )
        if is_lazy(pixels):
            sides = [
                min(side, max(max(chunks) + multiple - 1, 2 * margin))
                for side, chunks in zip(sides, pixels.chunks, strict=False)
            ]
        down, across = (_edges(n, side, multiple) for n, side in zip(shape, sides, strict=True))
        return cls(shape, (down, across), margin)

    @property
    def count(self) -> int:
        return (len(self.edges[0]) - 1) * (len(self.edges[1]) - 1)

    def wrapped(self, pixels: Any) -> Any:
        """The image with a periodic margin along each axis that is cut, for `tiles(wrap=True)`."""
        widths = [(self.margin * (len(edges) > 2),) * 2 for edges in self.edges]
        return np.pad(pixels, [*widths, (0, 0)], "wrap") if self.count > 1 else pixels

    def tiles(self, wrap: bool = False) -> Iterator[Tile]:
        def spans(edges: list[int]) -> Iterator[tuple[slice, slice, slice]]:
            margin = self.margin * (len(edges) > 2)
            for start, stop in pairwise(edges):
                first = start if wrap else max(start - margin, 0)
                lead = margin if wrap else start - first
                yield (
                    slice(start, stop),
                    slice(first, first + lead + stop - start + margin),
                    slice(lead, lead + stop - start),
                )

        for down, across in product(*map(spans, self.edges)):
            yield Tile(*zip(down, across, strict=True))

    def each(
        self,
        function: Callable[..., Any],
        *arrays: Any,
        shared: Sequence[Any] = (),
        wrap: bool = False,
        progress: bool = False,
    ) -> Iterator[tuple[Tile, Any]]:
        """function(inner, *windows, *shared) for each tile; these are tasks if anything is lazy."""
        with progress_bar(progress, self.count, "tile") as advance:
            for tile in self.tiles(wrap):
                windows = (array[tile.outer] for array in arrays)
                yield tile, call(partial(function, tile.inner), *windows, *shared)
                advance()

    def assemble(
        self,
        parts: Iterator[tuple[Tile, Any]],
        depth: int,
        dtype: Any,
        shrink: tuple[int, int] = (1, 1),
    ) -> Any:
        """Join the tiles' cores, each reduced by the factors `shrink`, into one array."""
        out: Any = None
        blocks = []
        for tile, part in parts:
            window = tuple(
                slice(each.start // n, -(-each.stop // n))
                for each, n in zip(tile.core, shrink, strict=True)
            )
            if not isinstance(part, np.ndarray):
                blocks.append(
                    [as_array(part, (*(each.stop - each.start for each in window), depth), dtype)]
                )
                continue
            if out is None:
                out = np.empty(
                    (*(-(-side // n) for side, n in zip(self.shape, shrink, strict=True)), depth),
                    dtype,
                )
            out[window] = part
        if not blocks:
            return out
        import dask.array

        width = len(self.edges[1]) - 1
        return dask.array.block(
            [blocks[first : first + width] for first in range(0, len(blocks), width)]
        )

    def map(
        self, function: Callable[..., Array], *arrays: Any, dtype: Any = None, **options: Any
    ) -> Any:
        """Apply a function from windows to an image of the first array's shape."""
        parts = self.each(partial(_core_of, function), *arrays, **options)
        return self.assemble(parts, arrays[0].shape[2], dtype or arrays[0].dtype)


def _core_of(function: Callable[..., Array], inner: Window, *windows: Any) -> Array:
    return np.ascontiguousarray(function(*windows)[inner])


def _edges(n: int, side: int, multiple: int) -> list[int]:
    if side >= n:
        return [0, n]
    units = -(-n // multiple)
    count = -(-units // max(side // multiple, 1))
    return [min(units * i // count * multiple, n) for i in range(count + 1)]

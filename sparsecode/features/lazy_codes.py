"""The codes of a Dask array: certified and saved tile by tile, so that no worker holds them all."""

import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby, product
from operator import attrgetter, methodcaller
from pathlib import Path
from typing import Any, NamedTuple

import dask
import numpy as np
from dask.delayed import Delayed

from sparsecode.arrays.tiling import Tiling
from sparsecode.features.codes import Codes, save_codes
from sparsecode.features.tile_codes import GapSums, TileCodes, joined_codes, joined_non_zeros
from sparsecode.io.archive import InPieces
from sparsecode.io.files import FileError, PathLike, check_writable, sibling
from sparsecode.runtime.lazy import cut, later, later_all
from sparsecode.runtime.numerics import Array


class LazyCodes(Delayed):
    """A delayed `Codes`, whose `objective`, `gap` and `save` do not gather the coefficients."""

    __slots__ = ("_codes", "_figures", "_fixed", "_lows", "_shape", "_tiling")

    def __init__(
        self, tiling: Tiling, parts: list[Any], low: Any, shape: Any, filters: Array, lam: float
    ) -> None:
        self._shape, self._fixed = shape, (filters, lam)
        self._tiling = tiling
        self._lows = [cut(low, tile.core) for tile in tiling.tiles()]
        codes = later_all([(TileCodes.without_images, part) for part in parts])
        self._figures = _figures(tiling, parts, codes, low, filters, lam)
        self._codes = codes
        whole = later(_joined, filters, lam, shape, low, self._figures, *codes)
        super().__init__(whole.key, whole.dask, layer=whole.__dask_layers__()[0])

    def __reduce__(self) -> Any:
        return Delayed, (self.key, self.dask, None, self.__dask_layers__()[0])

    @property
    def objective(self) -> Any:
        return self._figures[0]

    @property
    def gap(self) -> Any:
        return self._figures[1]

    def fetch(self) -> Codes:
        """Compute the codes, and join them in this process rather than on a worker."""
        lows = later_all([(np.asarray, low) for low in self._lows])
        figures, parts, lows = dask.compute(self._figures, self._codes, lows, optimize_graph=False)
        low = self._tiling.assemble(lows, lows[0].shape[-1], lows[0].dtype)
        return _joined(*self._fixed, self._shape, low, figures, *parts)

    def save(self, path: PathLike) -> Any:
        """A task that writes the file of `Codes.save`. All the workers must see its folder.

        Each writes its tiles beside the file, and one then copies them into it, a few at a time.
        """
        target = Path(os.path.abspath(path))
        scratch, width = sibling(target), self._tiling.shape[1]
        pairs = zip(self._codes, self._lows, strict=True)
        files = later_all([(_write_tile, target, scratch, width, *pair) for pair in pairs])
        return later(_merge, target, self._shape, *self._fixed, self._figures, *files)


def _joined(filters: Array, lam: float, shape: Any, low: Array, figures: Any, *parts: Any) -> Codes:
    x = joined_codes(parts, low.shape)
    facts = {"filters": filters, "lam": lam, "objective": figures[0], "gap": figures[1]}
    return Codes(coefficients=x, lowpass=low.reshape(shape), **facts)


def _figures(
    tiling: Tiling, parts: list[Any], codes: list[Any], like: Any, filters: Array, lam: float
) -> Any:
    """A task for the objective and the gap of the whole image."""
    if tiling.count == 1:
        return later(attrgetter("objective", "gap"), parts[0])
    duals = later_all([(attrgetter("dual"), part) for part in parts])
    theta = tiling.wrapped(tiling.assemble(duals, like.shape[-1], like.dtype))
    counts = [len(edges) - 1 for edges in tiling.edges]
    calls = []
    for tile, part, (row, column) in zip(
        tiling.tiles(True), parts, np.ndindex(*counts), strict=True
    ):
        # A filter reaches down and to the right, so the tiles above and to the left reach in here.
        near = set(product({row, (row - 1) % counts[0]}, {column, (column - 1) % counts[1]}))
        others = [codes[i * counts[1] + j] for i, j in sorted(near)]
        work = partial(GapSums.of_tile, filters, tiling.shape, tile)
        calls.append((work, cut(theta, tile.outer), part, *others))
    return later(partial(GapSums.figures, lam), *later_all(calls))


class _TileFile(NamedTuple):
    path: Path
    top: int  # The tile's first row.
    non_zeros: int

    def read(self, name: str) -> Array:
        with np.load(self.path) as stored:
            return stored[name]


def _write_tile(target: Path, scratch: Path, width: int, part: TileCodes, low: Array) -> _TileFile:
    check_writable(target)
    scratch.mkdir(exist_ok=True)
    path = scratch / f"{secrets.token_hex(8)}.npz"
    positions, atoms, values = joined_non_zeros([part], width)
    np.savez(path, positions=positions, atoms=atoms, values=values, lowpass=low)
    return _TileFile(path, part.core[0].start, len(values))


def _bands(files: Sequence[_TileFile]) -> Iterator[Array]:
    """The smooth part, in the order of the file: a row of tiles at a time."""
    for _, row in groupby(files, attrgetter("top")):
        yield np.concatenate([file.read("lowpass") for file in row], axis=1)


def _merge(
    target: Path, shape: Any, filters: Array, lam: float, figures: Any, *files: _TileFile
) -> None:
    try:
        if not all(file.path.exists() for file in files):
            raise FileError(target, "must lie in a folder that all the workers share")
        total = (sum(file.non_zeros for file in files),)
        entries = {
            name: InPieces(total, map(methodcaller("read", name), files))
            for name in ("positions", "atoms", "values")
        }
        facts = {"filters": filters, "lam": lam, "objective": figures[0], "gap": figures[1]}
        save_codes(target, **entries, lowpass=InPieces(shape, _bands(files)), **facts)
    finally:
        shutil.rmtree(files[0].path.parent, ignore_errors=True)

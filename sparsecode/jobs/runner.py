"""What all jobs share: reading the user's array, and working through it in tiles.

The work on a tile sees float64, with NaN for whatever is missing. It need not know whether the
user's array is masked, complex, of whole numbers, or spread over a Dask cluster.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsecode.arrays.canvas import Canvas, Locator
from sparsecode.arrays.tiling import Tile, Tiling
from sparsecode.core import checks
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import is_masked_type
from sparsecode.runtime.numerics import Array, cast, with_nan

COMPLEX, IMAGE, VOLUME = "complex data", "an image", "a volume"

# work(tile, values, *arguments) returns new values of the same shape, with NaN where the input is
# to stay; or None if all of it is. It may move `tile.progress`.
Work = Callable[..., Array | None]


@dataclass(frozen=True)
class Job:
    name: str
    argument: str  # The name of the user's array.
    refusals: Mapping[str, str] = field(default_factory=dict)  # From a kind of data to the reason.

    def read(self, data: Any, channel_axis: int | None) -> Canvas:
        canvas = Canvas.read(data, self.argument, channel_axis)
        if canvas.parts == 2:
            self.admit(COMPLEX)
        if canvas.ndim > 1:
            hint = ". If one axis holds channels, set channel_axis" if channel_axis is None else ""
            self.admit(IMAGE if canvas.ndim == 2 else VOLUME, hint)
        return canvas

    def admit(self, kind: str, hint: str = "") -> None:
        """Raise if the job cannot take this kind of data."""
        if kind in self.refusals:
            error = TypeError if kind == COMPLEX else ValueError
            raise error(f"{self.name} cannot take {kind}: {self.refusals[kind]}{hint}")


def known_values(
    window: Array, locator: Locator, origin: Sequence[int], missing: Array | None = None
) -> Array:
    """A float64 copy of a canvas's window, with NaN for what is masked or `missing`."""
    values = with_nan(window)
    if missing is not None:
        np.copyto(values, np.nan, where=missing)
    if window.dtype.kind != "f" or checks.is_in_range(checks.peak(values)):
        return values
    locator.refuse(values, np.isinf(values), origin, "must be finite or NaN")
    checks.finite(np.nan_to_num(values), locator.name)
    if values.shape[-1] > locator.channels:  # NaN in one part makes a complex value missing.
        real, imaginary = np.split(np.isnan(values), 2, axis=-1)
        np.copyto(values, np.nan, where=np.tile(real | imaginary, 2))
    return values


@dataclass(frozen=True)
class _TileRun:
    work: Work
    locator: Locator
    dtype: np.dtype[Any]
    keeps_mask: bool

    def __call__(self, tile: Tile, window: Array, *arguments: Any) -> Array:
        return self.hiding(tile, window, None, *arguments)

    def hiding(self, tile: Tile, window: Array, missing: Array | None, *arguments: Any) -> Array:
        values = known_values(window, self.locator, tile.origin, missing)
        with quiet_blas(), tile.progress.completing() as progress:
            new = self.work(tile._replace(progress=progress), values, *arguments)
        core = window[tile.inner]
        out = np.array(core, self.dtype)
        if new is not None:
            changed = ~np.isnan(new[tile.inner])
            np.copyto(out, cast(np.where(changed, new[tile.inner], 0), self.dtype), where=changed)
        if self.keeps_mask and isinstance(core, np.ma.MaskedArray):
            return np.ma.array(out, mask=core.mask.copy(), fill_value=core.fill_value)
        return out


def run(
    work: Work,
    canvas: Canvas,
    tiling: Tiling,
    *,
    shared: Sequence[Any] = (),
    own: Callable[[Tile], Any] | None = None,
    missing: Any = None,
    fills: bool = False,
    dtype: Any = None,
    progress: bool = False,
) -> Any:
    """The canvas's pixels after the work on each tile; a Dask array if anything is lazy.

    The work's further arguments are those of `Tiling.each`. `missing` hides more values from it.
    The result has the canvas's dtype by default, and its mask unless the work `fills` every gap.
    """
    pixels = canvas.pixels
    each = _TileRun(work, canvas.locator, np.dtype(dtype or pixels.dtype), keeps_mask=not fills)
    function, arrays = (each, [pixels]) if missing is None else (each.hiding, [pixels, missing])
    parts = tiling.each(function, *arrays, shared=shared, own=own, progress=progress)
    masked = each.keeps_mask and is_masked_type(pixels)
    return tiling.assemble(parts, pixels.shape[-1], each.dtype, masked=masked)

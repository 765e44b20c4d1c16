"""The samples that a file, or --nodata, declares to be holes in the data."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsecode.io.images.picture import equal_to, nearest_marker
from sparsecode.runtime.numerics import Array, cast


class _Marker(NamedTuple):
    value: float
    is_rgb: bool = False  # All three must then have the value: pure red has no hole in its green.

    def find(self, samples: Array) -> Array:
        found = equal_to(samples, self.value)
        return np.broadcast_to(found.all(-1, keepdims=True), found.shape) if self.is_rgb else found


@dataclass(frozen=True)
class Voids:
    where: Array | None  # In the shape of the file's samples; None if there is no hole.
    markers: tuple[_Marker, ...] = ()  # What a reader would take for one.

    @classmethod
    def declared(cls, where: Array | None, nodata: float | None) -> "Voids":
        return cls(where, () if nodata is None else (_Marker(nodata),))

    def and_marked(self, samples: Array, value: float | None, is_rgb: bool) -> "Voids":
        if value is None:
            return self
        marker = _Marker(nearest_marker(samples, value), is_rgb)
        found = marker.find(samples)
        found = found if self.where is None else found | self.where
        return Voids(found if found.any() else None, (*self.markers, marker))

    def as_nan(self, samples: Array) -> Array:
        if self.where is None:
            return samples
        return np.where(self.where, np.nan, samples.astype(np.result_type(samples, np.float32)))

    def left_in(self, results: Array, kept: bool) -> Array | None:
        """The holes of the output: all if they are `kept`, or else those that were not filled."""
        return None if self.where is None else self.where & (kept or np.isnan(results))

    def stored(self, results: Array, old: Array, left: Array | None, top: int | None) -> Array:
        """The results in the type of the `old` samples, which stay in the holes that are `left`.

        Whole numbers end at `top`, if that is given. No other one may come to equal a marker.
        """
        samples = cast(results if left is None else np.where(left, 0, results), old.dtype)
        samples = samples if top is None else samples.clip(max=top)
        for marker in self.markers if old.dtype.kind in "iu" else ():
            is_top = marker.value == (top or np.iinfo(old.dtype).max)
            samples = np.where(
                marker.find(samples), samples - 1 if is_top else samples + 1, samples
            )
        return samples if left is None else np.where(left, old, samples)

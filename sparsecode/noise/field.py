"""How the level of the noise changes across a picture: a smooth factor, kept on a coarse grid."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from sparsecode.runtime.numerics import Array

_KNOTS = 25  # Along each axis. Between them, a polynomial of degree 4 is straight to a per cent.
_JITTER = 1.0  # Pixels. A wider blur would carry a seam's loud side into its quiet one.
_LOCAL = 25  # Pixels. Twice over, such a mean has no noise to speak of, and stays within a margin.
_SHORTEST = 48  # Pixels. An axis holds too few blocks below this to show a trend.


def varying_axes(shape: Sequence[int]) -> list[int]:
    """A signal has none: what grows louder in it is more often the signal than the noise."""
    axes = [axis for axis, n in enumerate(shape) if n >= _SHORTEST]
    return axes if len(axes) > 1 else []


def field_basis(places: Array, axes: list[int], degree: int) -> Array:
    """Legendre's polynomials (count, N) at places (N, 3) in [0, 1], by rising degree from 1."""
    tables = [np.polynomial.legendre.legvander(2 * places[:, axis] - 1, degree).T for axis in axes]
    orders = sorted(product(range(degree + 1), repeat=len(axes)), key=sum)
    columns = [
        np.prod([table[k] for table, k in zip(tables, order, strict=True)], axis=0)
        for order in orders
        if 0 < sum(order) <= degree
    ]
    return np.array(columns)


def knots(axes: list[int]) -> Array:
    """The places (d, h, w, 3) of the grid."""
    lines = [np.linspace(0, 1, _KNOTS if axis in axes else 1) for axis in range(3)]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)


def field_on(grid: Array, frame: Sequence[int], origin: Sequence[int], box: Sequence[int]) -> Array:
    """The grid of a whole frame, interpolated at the pixels of a box; it broadcasts to the box."""
    for axis, count in enumerate(grid.shape):
        if count > 1:
            at = (origin[axis] + np.arange(box[axis]) + 0.5) * (count - 1) / frame[axis]
            shares = (1 - np.abs(at - np.arange(count)[:, None])).clip(0)
            grid = np.moveaxis(np.moveaxis(grid, axis, -1) @ shares, -1, axis)
    return grid


def field_at(grid: Array, places: Array) -> Array:
    """The grid, interpolated at places (N, 3) in [0, 1]."""
    return scipy.ndimage.map_coordinates(grid, (places * np.subtract(grid.shape, 1)).T, order=1)


def smooth_levels(sigma: Array) -> Array:
    """A user's map (D, H, W, C) of deviations, without gaps and without jitter.

    To divide by a rough map would print it on the scene. The local mean of the variance is kept.
    """
    out = np.ones(sigma.shape)
    size = [3 if n > 1 else 1 for n in sigma.shape[:3]]
    for c, plane in enumerate(np.moveaxis(sigma, -1, 0)):
        if (gaps := np.isnan(plane)).all():
            continue
        if gaps.any():
            plane = plane[tuple(scipy.ndimage.distance_transform_edt(gaps, None, False, True))]
        plane = scipy.ndimage.median_filter(plane, [1, *size[1:]])  # A bad pixel sets no level.
        peak, widths = plane.max(), [_JITTER * (n > 1) for n in size]
        out[..., c] = peak * scipy.ndimage.gaussian_filter((plane / peak) ** 2, widths) ** 0.5
    return out


class Flattening(NamedTuple):
    """Divides an image (D, H, W, C) by a field about its local mean, so that no ramp arises."""

    field: Array | None
    local: Array | float = 0.0

    @classmethod
    def of(cls, image: Array, field: Array | None) -> "Flattening":
        if field is None:
            return cls(None)
        size = [1 if n == 1 else _LOCAL for n in field.shape[:3]]
        for _ in range(2):
            image = scipy.ndimage.uniform_filter(image, [*size, 1])
        return cls(field, image * (1 / field.mean() - 1 / field))

    def inward(self, image: Array) -> Array:
        return image if self.field is None else image / self.field + self.local

    def outward(self, image: Array) -> Array:
        return image if self.field is None else (image - self.local) * self.field

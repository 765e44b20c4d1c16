"""Smooth fillings: biharmonic in an image, and a line in a signal.

Only the rim of a wide hole is solved for. Its inside comes from a guide, which is the filling of a
smaller image. So time and memory stay linear in the hole's area, and tiles agree on its inside.
"""

from functools import reduce

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.sparse.linalg import spsolve

from sparsecode.arrays.stretches import runs
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.runtime.numerics import Array

SHRINK = 4  # From an image to its guide.
RIM = 3 * SHRINK  # The guide is sound a few of its own pixels from the edge of a hole.
_REDUCTION, _MOST_STEPS = 1e-4, 400  # Of conjugate gradients. The rim needs about 150.
_OFF_CENTRE = 0.2  # Of a block's side: known pixels that lie further from its centre misplace it.
_LONGEST_CUBIC = 600  # Samples. Across a longer gap, a cubic swings wildly.


def deeper_than(depth: int, missing: Array) -> Array:
    """Where no known pixel is this near."""
    size = (2 * depth + 1, 2 * depth + 1, 1)[: missing.ndim]
    return scipy.ndimage.minimum_filter(missing, size, mode="nearest")


def in_any_channel(missing: Array) -> Array:
    return reduce(np.logical_or, np.moveaxis(missing, -1, 0))


def roughly_filled(plane: Array, missing: Array) -> Array:
    """With a local mean in each gap, for a filter to pass over."""
    if not missing.any():
        return plane
    if missing.all():
        return np.zeros_like(plane)
    nearest = scipy.ndimage.distance_transform_edt(missing, None, False, True)
    plane = plane[tuple(nearest)]
    for _ in range(3):
        plane = np.where(missing, scipy.ndimage.uniform_filter(plane, 3), plane)
    return plane


def without_gaps(image: Array) -> Array:
    """An image (H, W, C) with its NaN roughly filled."""
    planes = [roughly_filled(plane, np.isnan(plane)) for plane in np.moveaxis(image, -1, 0)]
    return np.stack(planes, -1)


def shrunk(values: Array, missing: Array) -> Array:
    """The means of blocks, with NaN where a block has no mean that stands for its centre."""
    sides = [min(n, SHRINK) for n in missing.shape[:2]]
    widths = [*((0, -n % side) for n, side in zip(missing.shape, sides, strict=False)), (0, 0)]

    def sums(array: Array) -> Array:
        padded = np.pad(array, widths)
        return padded.reshape(
            -1, sides[0], padded.shape[1] // sides[1], sides[1], array.shape[2]
        ).sum((1, 3), float)

    known = ~missing
    counts, means = sums(known), sums(np.where(known, values, 0))
    whole, centred = counts == sides[0] * sides[1], counts > 0
    for axis, side in enumerate(sides):
        place: Array = np.indices(known.shape, sparse=True)[axis]
        centred &= (
            np.abs(sums(known * (place % side - (side - 1) / 2))) <= _OFF_CENTRE * side * counts
        )
    usable = whole
    for fallback in (centred, counts > 0):  # A poorer mean serves only where no better one is near.
        usable = usable | (fallback & ~scipy.ndimage.maximum_filter(usable, (3, 3, 1)))
    return np.divide(means, counts, out=np.full_like(means, np.nan), where=usable)


def enlarged(guide: Array, offset: tuple[int, ...], shape: tuple[int, ...]) -> Array:
    """The guide on a window of the image that begins `offset` pixels into it."""
    for axis in range(2):
        last = guide.shape[axis] - 1
        at = (np.arange(shape[axis]) + offset[axis] + 0.5) / SHRINK - 0.5
        before = np.clip(at.astype(int), 0, max(last - 1, 0))
        share = np.expand_dims((at - before) * (last > 0), (1, 2) if axis == 0 else 1)
        guide = (1 - share) * guide.take(before, axis) + share * guide.take(
            before + 1, axis, mode="clip"
        )
    return guide


def _laplacian(free: Array) -> tuple[scipy.sparse.csr_array, Array]:
    """The rows of the Laplacian that hold a free pixel, and those pixels. Borders are mirrored."""
    height, width = free.shape
    down, across = np.nonzero(scipy.ndimage.binary_dilation(free))
    steps = [(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)]
    columns = [
        (down + i).clip(0, height - 1) * width + (across + j).clip(0, width - 1) for i, j in steps
    ]
    entries = (
        np.tile([-4.0, 1, 1, 1, 1], len(down)),
        np.ravel(columns, "F"),
        5 * np.arange(len(down) + 1),
    )
    return scipy.sparse.csr_array(entries, (len(down), free.size)), np.flatnonzero(free)


def _bend_least(planes: Array, free: Array, direct: bool) -> None:
    """Change the `free` pixels of planes (H, W, C), in place, to give the least Laplacian."""
    rows, at = _laplacian(free)
    flat, part = planes.reshape(free.size, -1), rows[:, at]
    back, pull = part.T.tocsr(), -(rows @ flat)
    if direct:
        flat[at] += spsolve(back @ part, back @ pull).reshape(len(at), -1)
    else:
        target = back @ pull
        flat[at] += conjugate_gradients(
            lambda v: back @ (part @ v), target, 0 * target, _REDUCTION, _MOST_STEPS
        )


def _channel_groups(missing: Array) -> list[slice]:
    """Channels that have the same gaps share their work."""
    shared = (missing == missing[..., :1]).all()
    return [slice(None)] if shared else [slice(c, c + 1) for c in range(missing.shape[2])]


def smooth_filling(values: Array, missing: Array, guide: Array | None) -> Array:
    """`guide` has the shape of the values. Without one, wide holes are solved whole."""
    out = values.astype(float)
    if guide is not None:
        inside = deeper_than(RIM, missing) & np.isfinite(guide)
        if len(values) == 1:  # A line needs no guide where the window holds both ends of its gap.
            from_left, from_right = (np.logical_and.accumulate(missing[:, ::n], 1) for n in (1, -1))
            inside &= from_left | from_right[:, ::-1]
        out = np.where(missing & np.isfinite(guide), guide, out)
        missing = missing & ~inside
    for group in _channel_groups(missing):
        free, planes = missing[..., group][..., 0], np.ascontiguousarray(out[..., group])
        if free.all() or not free.any():
            continue
        planes[np.isnan(planes)] = planes[~free].mean()
        if len(free) == 1:
            for line in planes[0].T:
                line[free[0]] = np.interp(
                    np.flatnonzero(free), np.flatnonzero(~free), line[~free[0]]
                )
        else:
            _bend_least(planes, free, direct=guide is None and bool(deeper_than(RIM, free).any()))
        out[..., group] = planes
    return out.astype(values.dtype)


def cubic_filling(line: Array, missing: Array) -> Array:
    """For a signal, from its smooth filling, which stays in the long gaps."""
    out = line.astype(float)
    for c in range(line.shape[2]):
        free, plane = missing[..., c].copy(), out[..., c : c + 1].copy()
        gaps = runs(free[0])
        for start, stop in gaps[np.diff(gaps)[:, 0] > _LONGEST_CUBIC]:
            free[0, start:stop] = False
        if free.any() and not free.all():
            _bend_least(plane, free, direct=True)
            out[..., c : c + 1] = plane
    return out.astype(line.dtype)


def whole_filling(values: Array, missing: Array) -> Array:
    """The smooth filling of an image that is small enough to need no tiles."""
    guide = None
    if deeper_than(RIM, missing).any() and max(missing.shape[:2]) > SHRINK:
        small = shrunk(values, missing)
        guide = enlarged(whole_filling(small, np.isnan(small)), (0, 0), values.shape)
    return smooth_filling(values, missing, guide)

"""Kernels that gather patches as the rows of a matrix, and add them back.

Images are flat. Whatever is written to needs a register of spare values at its end.
"""

from typing import NamedTuple

from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import load_register, load_register_first, register_lanes, splat, store

SPARE = 32  # Values: more than any register holds.


class Layout(NamedTuple):
    """The patch at a corner holds image[corner + lines[i] + j], for j < run."""

    lines: Array
    run: int
    taper: Array  # The weight of each of a patch's values in the average of the estimates.


class Sums(NamedTuple):
    """Flat images, from which the average is `values` / `weights`."""

    values: Array
    weights: Array
    at_corners: Array  # The patches' weights, before `spread_weights`.


@kernel
def gather(image: Array, corners: Array, layout: Layout, rows: Array) -> None:
    lines, run, width = layout.lines, layout.run, register_lanes(rows)
    for k, corner in enumerate(corners):
        for i, line in enumerate(lines):
            source, target = corner + line, k * rows.shape[1] + i * run
            store(rows, target, load_register_first(image, source, run))
            for j in range(width, run, width):
                store(rows, target + j, load_register_first(image, source + j, run - j))


@piece
def _add_patch(rows: Array, at: int, weight: float, corner: int, layout: Layout, to: Array) -> None:
    for i, line in enumerate(layout.lines):
        for j in range(0, layout.run, register_lanes(to)):
            values = load_register_first(rows, at + i * layout.run + j, layout.run - j)
            target = corner + line + j
            store(to, target, load_register(to, target) + splat(values, weight) * values)


@kernel
def scatter(rows: Array, corners: Array, weights: Array, layout: Layout, sums: Sums) -> None:
    """Add rows, which already carry the taper, to the sums."""
    for k, corner in enumerate(corners):
        _add_patch(rows, k * rows.shape[1], weights[k], corner, layout, sums.values)
        sums.at_corners[corner] += weights[k]


@kernel
def spread_weights(layout: Layout, sums: Sums) -> None:
    """A patch is in many groups, so its weights are first summed and then spread only once."""
    for corner, weight in enumerate(sums.at_corners):
        if weight != 0:
            _add_patch(layout.taper, 0, weight, corner, layout, sums.weights)

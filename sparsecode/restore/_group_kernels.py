"""Kernels that gather patches as the rows of a matrix, filter them, and add them back.

Images are flat, with a register of spare values at the end. Matrices are padded as
`_small_matrices` asks.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.core.jit import kernel, piece
from sparsecode.core.simd import (
    count_bits,
    greater,
    load_register,
    load_register_first,
    magnitude,
    register_lanes,
    splat,
    store,
    total,
    where_greater,
)
from sparsecode.restore._small_matrices import invert, multiply, upper_gram

# This many roundings of its trace go on a Gram matrix's diagonal, so that it can be inverted. They
# count as signal: beside something very bright, the filter tends to leave the data alone.
_ROUNDING = 8


class Layout(NamedTuple):
    """The patch at a corner holds image[corner + lines[i] + j], for j < run."""

    lines: Array
    run: int
    taper: Array  # The weight of each of a patch's values in the average of the estimates.


class Sums(NamedTuple):
    """Flat images, from which the average is `values` / `weights`."""

    values: Array
    weights: Array
    at_corners: Array  # The patches' weights, before `_spread_weights`.


class Scratch(NamedTuple):
    """For k patches of n values, and a filter of order m, which is either k or n."""

    pilot: Array  # (k + 1, n): gathering spills into the next row.
    data: Array  # (k + 1, n)
    noise: Array  # (k, n)
    transposed: Array  # (n, k)
    gram: Array  # (m, 2m)
    inverse: Array  # (m, m)
    product: Array  # (m, m)
    mean: Array  # (n,)
    weights: Array  # (k,)


@kernel
def _gather(image: Array, corners: Array, layout: Layout, rows: Array) -> None:
    lines, run, width = layout.lines, layout.run, register_lanes(rows)
    for k, corner in enumerate(corners):
        for i, line in enumerate(lines):
            source, target = corner + line, k * rows.shape[1] + i * run
            store(rows, target, load_register_first(image, source, run))
            for j in range(width, run, width):
                store(rows, target + j, load_register_first(image, source + j, run - j))


@kernel
def _centre(rows: Array, count: int, mean: Array) -> None:
    """Take their mean from the first `count` rows."""
    pitch = rows.shape[1]
    for j in range(0, pitch, register_lanes(rows)):
        average = splat(load_register(rows, 0), 0)
        for k in range(count):
            average += load_register(rows, k * pitch + j)
        average *= splat(average, 1 / count)
        store(mean, j, average)
        for k in range(count):
            store(rows, k * pitch + j, load_register(rows, k * pitch + j) - average)


@piece
def _add_patch(rows: Array, at: int, weight: float, corner: int, layout: Layout, to: Array) -> None:
    for i, line in enumerate(layout.lines):
        for j in range(0, layout.run, register_lanes(to)):
            values = load_register_first(rows, at + i * layout.run + j, layout.run - j)
            target = corner + line + j
            store(to, target, load_register(to, target) + splat(values, weight) * values)


@kernel
def _scatter(rows: Array, corners: Array, weights: Array, layout: Layout, sums: Sums) -> None:
    """Add rows, which already carry the taper, to the sums."""
    for k, corner in enumerate(corners):
        _add_patch(rows, k * rows.shape[1], weights[k], corner, layout, sums.values)
        sums.at_corners[corner] += weights[k]


@kernel
def _spread_weights(layout: Layout, sums: Sums) -> None:
    """A patch is in many groups, so its weights are first summed and then spread only once."""
    for corner, weight in enumerate(sums.at_corners):
        if weight != 0:
            _add_patch(layout.taper, 0, weight, corner, layout, sums.weights)


@piece
def _add_to_diagonal(gram: Array, order: int, ridge: float, epsilon: float) -> None:
    trace = 0.0
    for i in range(order):
        trace += gram[i, i]
    for i in range(order):
        gram[i, i] += ridge + _ROUNDING * epsilon * trace


@kernel
def _across_values(k: int, n: int, ridge: float, covariance: Array, scratch: Scratch) -> None:
    """noise = data (XᵀX + ridge · N)⁻¹ N, for the pilot X (k, n) and the noise's covariance N.

    An empty `covariance` stands for the identity. A group weighs less the more it keeps.
    """
    gram, remover = scratch.gram, scratch.inverse
    upper_gram(scratch.pilot, k, n, gram)
    _add_to_diagonal(gram, n, 0.0 if len(covariance) else ridge, np.finfo(gram.dtype).eps)
    for i in range(len(covariance)):
        for j in range(0, covariance.shape[1], register_lanes(gram)):
            row, at = load_register(covariance, i * covariance.shape[1] + j), i * gram.shape[1] + j
            store(gram, at, load_register(gram, at) + splat(row, ridge) * row)
    invert(gram, n, remover)
    if len(covariance):
        multiply(scratch.inverse, covariance, n, n, scratch.product)
        remover = scratch.product
    multiply(scratch.data, remover, k, n, scratch.noise)
    freedom = 0.0
    for i in range(n):
        freedom += 1 - ridge * remover[i, i]
    for i in range(k):
        scratch.weights[i] = 1 / (1 + abs(freedom))


@kernel
def _across_patches(k: int, n: int, ridge: float, scratch: Scratch) -> None:
    """noise = (XXᵀ + ridge · I)⁻¹ data, for the pilot X (k, n).

    Each estimate is then a mixture of the patches, and weighs by the inverse of the noise left.
    """
    gram, remover = scratch.gram, scratch.inverse
    for i in range(k):
        for j in range(n):
            scratch.transposed[j, i] = scratch.pilot[i, j]
    upper_gram(scratch.transposed, n, k, gram)
    _add_to_diagonal(gram, k, ridge, np.finfo(gram.dtype).eps)
    invert(gram, k, remover)
    multiply(remover, scratch.data, k, k, scratch.noise)
    for i in range(k):
        squares = splat(load_register(remover, 0), 0)
        for j in range(0, remover.shape[1], register_lanes(remover)):
            row = load_register(remover, i * remover.shape[1] + j)
            squares += row * row
        left = 1 - 2 * ridge * remover[i, i] + ridge**2 * total(squares)
        scratch.weights[i] = 1 / (1 / k + abs(left))


@kernel
def filter_groups(
    noisy: Array,
    pilot: Array,
    groups: Array,
    mix_patches: bool,
    variance: float,
    covariance: Array,
    layout: Layout,
    scratch: Scratch,
    sums: Sums,
) -> None:
    """Add to the sums the Wiener estimate of each group (a row of corners) of `noisy`."""
    k, n, pitch = groups.shape[1], len(layout.lines) * layout.run, scratch.data.shape[1]
    ridge, data = variance * (n if mix_patches else k), scratch.data
    for group in groups:
        _gather(pilot, group, layout, scratch.pilot)
        _centre(scratch.pilot, k, scratch.mean)
        _gather(noisy, group, layout, data)
        _centre(data, k, scratch.mean)
        if mix_patches:
            _across_patches(k, n, ridge, scratch)
        else:
            _across_values(k, n, ridge, covariance, scratch)
        for j in range(0, pitch, register_lanes(data)):
            mean, taper = load_register(scratch.mean, j), load_register(layout.taper, j)
            for at in range(j, k * pitch, pitch):
                noise = splat(mean, ridge) * load_register(scratch.noise, at)
                store(data, at, taper * (mean + load_register(data, at) - noise))
        _scatter(data, group, scratch.weights, layout, sums)
    _spread_weights(layout, sums)


@kernel
def threshold_patches(
    noisy: Array,
    corners: Array,
    analysis: Array,
    synthesis: Array,
    limits: Array,
    layout: Layout,
    scratch: Scratch,
    sums: Sums,
) -> None:
    """Add to the sums each patch without those of its coefficients that are within `limits`.

    The coefficients are patch @ analysis, and `synthesis` leads back to a tapered patch. A sparser
    patch holds less noise, and weighs more.
    """
    n, (batch, pitch) = len(layout.lines) * layout.run, scratch.noise.shape
    codes = scratch.noise
    for first in range(0, len(corners), batch):
        some = corners[first : first + batch]
        _gather(noisy, some, layout, scratch.data)
        multiply(scratch.data, analysis, len(some), n, codes)
        for k in range(len(some)):
            kept = 0
            for j in range(0, pitch, register_lanes(codes)):
                row, limit = load_register(codes, k * pitch + j), load_register(limits, j)
                kept += count_bits(greater(magnitude(row), limit))
                store(codes, k * pitch + j, where_greater(magnitude(row), limit, row))
            scratch.weights[k] = 1 / max(kept, 1)
        multiply(codes, synthesis, len(some), n, scratch.pilot)
        _scatter(scratch.pilot, some, scratch.weights, layout, sums)
    _spread_weights(layout, sums)

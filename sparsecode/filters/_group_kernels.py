"""Kernels that filter patches. Matrices are padded as `_small_matrices` asks."""

from typing import NamedTuple

import numpy as np

from sparsecode.arrays.patch_kernels import Layout, Sums, gather, scatter, spread_weights
from sparsecode.filters._small_matrices import invert, multiply, upper_gram
from sparsecode.runtime import simd
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import load_register, magnitude, register_lanes, splat, store

# This many roundings of its trace go on a Gram matrix's diagonal, so that it can be inverted. They
# count as signal: beside something very bright, the filter tends to leave the data alone.
_ROUNDING = 8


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


Workspace = tuple[Layout, Scratch, Sums]
Wiener = tuple[bool, float, Array]  # Whether to mix patches; the noise's variance and covariance.
Transform = tuple[Array, Array, Array]  # The analysis and synthesis matrices, and the limits.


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
        left = 1 - 2 * ridge * remover[i, i] + ridge**2 * simd.total(squares)
        scratch.weights[i] = 1 / (1 / k + abs(left))


@kernel
def filter_groups(
    noisy: Array, pilot: Array, groups: Array, wiener: Wiener, workspace: Workspace
) -> None:
    """Add to the sums the Wiener estimate of each group (a row of corners) of `noisy`."""
    (mix_patches, variance, covariance), (layout, scratch, sums) = wiener, workspace
    k, n, pitch = groups.shape[1], len(layout.lines) * layout.run, scratch.data.shape[1]
    ridge, data = variance * (n if mix_patches else k), scratch.data
    for group in groups:
        gather(pilot, group, layout, scratch.pilot)
        _centre(scratch.pilot, k, scratch.mean)
        gather(noisy, group, layout, data)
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
        scatter(data, group, scratch.weights, layout, sums)
    spread_weights(layout, sums)


@kernel
def threshold_patches(
    noisy: Array, corners: Array, transform: Transform, workspace: Workspace
) -> None:
    """Add to the sums each patch without those of its coefficients that are within `limits`.

    The coefficients are patch @ analysis, and `synthesis` leads back to a tapered patch. A sparser
    patch holds less noise, and weighs more.
    """
    (analysis, synthesis, limits), (layout, scratch, sums) = transform, workspace
    n, (batch, pitch) = len(layout.lines) * layout.run, scratch.noise.shape
    codes = scratch.noise
    for first in range(0, len(corners), batch):
        some = corners[first : first + batch]
        gather(noisy, some, layout, scratch.data)
        multiply(scratch.data, analysis, len(some), n, codes)
        for k in range(len(some)):
            kept = 0
            for j in range(0, pitch, register_lanes(codes)):
                row, limit = load_register(codes, k * pitch + j), load_register(limits, j)
                kept += simd.count_bits(simd.greater(magnitude(row), limit))
                store(codes, k * pitch + j, simd.where_greater(magnitude(row), limit, row))
            scratch.weights[k] = 1 / max(kept, 1)
        multiply(codes, synthesis, len(some), n, scratch.pilot)
        scatter(scratch.pilot, some, scratch.weights, layout, sums)
    spread_weights(layout, sums)

"""Thresholding and projection, for real and complex arrays.

Codes are (rows, M). Weights are (period, M), and row i uses row i mod period of them.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, plain, ratios
from sparsecode.runtime.threads import parallel_map, split


def modulus(value: Any) -> Any:
    """|value|, without the guard against overflow that slows `abs`. In compiled code only."""


@overload(modulus)
def _compile_modulus(value):  # type: ignore[no-untyped-def]
    if isinstance(value, types.Complex):
        return lambda value: np.sqrt(np.float64(value.real) ** 2 + np.float64(value.imag) ** 2)
    return lambda value: abs(value)


def soft(value: Any, threshold: float, nonneg: bool) -> Any:
    """Move `value` towards zero by `threshold`. Exists in compiled code only."""


@overload(soft)
def _compile_soft(value, threshold, nonneg):  # type: ignore[no-untyped-def]
    def of_real(value, threshold, nonneg):  # type: ignore[no-untyped-def]
        below = 0.0 if nonneg else min(value + threshold, 0.0)
        return max(value - threshold, 0.0) + below

    def of_complex(value, threshold, nonneg):  # type: ignore[no-untyped-def]
        size = modulus(value)
        kept = 1 - threshold / size if size > threshold else 0.0
        return complex(kept * value.real, kept * value.imag)

    return of_complex if isinstance(value, types.Complex) else of_real


@kernel
def _shrink(
    v: Array, weights: Array, first: int, threshold: float, nonneg: bool, out: Array
) -> None:
    for i in range(v.shape[0]):
        w = weights[(first + i) % len(weights)]
        for m in range(v.shape[1]):
            out[i, m] = soft(v[i, m], threshold * w[m], nonneg)


@kernel
def _weighted_l1(x: Array, weights: Array, first: int, out: Array) -> None:
    for i in range(x.shape[0]):
        w = weights[(first + i) % len(weights)]
        total = 0.0
        for m in range(x.shape[1]):
            total += w[m] * modulus(x[i, m])
        out[i] = total


def shrink(v: Array, weights: Array, threshold: float, nonneg: bool = False) -> Array:
    """The soft threshold of v at threshold · weights; with `nonneg`, only its positive part."""
    rows = np.ascontiguousarray(v).reshape(-1, weights.shape[1])
    out = np.empty(rows.shape, rows.dtype)
    tasks, level = split(len(rows), 10 * rows.shape[1]), float(threshold)
    parallel_map(lambda at: _shrink(rows[at], weights, at.start, level, nonneg, out[at]), tasks)
    return out.reshape(v.shape)


def weighted_l1(x: Array, weights: Array) -> Array:
    """Σ_m weights · |x| for each row, in float64."""
    rows = np.ascontiguousarray(x).reshape(-1, weights.shape[1])
    out = np.empty(len(rows))
    tasks = split(len(rows), 10 * rows.shape[1])
    parallel_map(lambda part: _weighted_l1(rows[part], weights, part.start, out[part]), tasks)
    return out


def group_norms(v: Array, axis: int | tuple[int, ...]) -> Array:
    """The Euclidean norms along `axis`, which stays as an axis of length 1."""
    return np.sqrt((v * v.conj()).real.sum(axis, keepdims=True))


def shrink_groups(v: Array, threshold: Array | float, axis: int | tuple[int, ...]) -> Array:
    """Shorten each vector along `axis` by `threshold`: the prox of the ℓ2,1 norm."""
    lengths = group_norms(v, axis)
    return v * ratios(np.maximum(lengths - threshold, 0), lengths).astype(lengths.dtype)


@kernel
def _l1_threshold(sizes: Array, weights: Array, radius: float) -> float:
    """The t ≥ 0 at which Σ w (size − t·w)₊ is the radius. It overwrites both arrays.

    Each pass solves for t as if all the remaining entries survived, which is too low, and drops
    those that fail even that threshold (Michelot, 1986).
    """
    count, threshold = len(sizes), 0.0
    while True:
        kept, mass, slope = 0, 0.0, 0.0
        for i in range(count):
            size, weight = sizes[i], weights[i]
            if size > threshold * weight > 0 or (threshold == 0 and weight > 0):
                sizes[kept], weights[kept], kept = size, weight, kept + 1
                mass, slope = mass + weight * size, slope + weight * weight
        if mass <= radius or (mass - radius) / slope <= threshold:
            return threshold
        count, threshold = kept, (mass - radius) / slope


@kernel
def _project_l1(v: Array, weights: Array, radii: Array, out: Array) -> None:
    for b in range(len(v)):
        own = weights[b % len(weights)]
        threshold = _l1_threshold(np.abs(v[b]).astype(np.float64), own.copy(), radii[b])
        for i in range(v.shape[1]):
            out[b, i] = soft(v[b, i], threshold * own[i], False) if radii[b] or not own[i] else 0


def project_l1(v: Array, weights: Array, radii: Array) -> Array:
    """Project each row of v (B, n) on Σ weights · |x| ≤ radius. Weights broadcast against v."""
    out, weights = np.empty(v.shape, v.dtype), np.broadcast_to(weights, v.shape)
    weights = plain(weights if weights.strides[0] else weights[:1], np.float64)
    _project_l1(plain(v), weights, plain(radii, np.float64), out)
    return out


def solve_secular(energy: Array, offsets: Array, radii: Array) -> Array:
    """For each row the t ≥ 0 with Σ energy / (1 + t · offsets)² = radius², 0 if that is inside.

    This is the multiplier of a projection on an ellipsoid. Newton's method on the reciprocal
    norm, which is concave in t, rises to the root from below. Offsets are positive wherever
    there is energy, and a radius of zero gives infinity.
    """
    t = np.zeros(len(energy))
    for _ in range(60):
        damping = 1 / (1 + t[:, None] * offsets)
        terms = energy * damping**2
        squared = terms.sum(1)
        excess = np.where(radii > 0, np.maximum(ratios(np.sqrt(squared), radii) - 1, 0), 0)
        if excess.max() < 1e-13:
            break
        t += ratios(excess * squared, (terms * damping * offsets).sum(1))
    return np.where(radii > 0, t, np.inf)

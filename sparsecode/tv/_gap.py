"""The duality gap of total-variation problems, as a sum of terms that are each non-negative.

For |u| ≤ λ and d = Dᵀu, the gap is Σ(λ|Dx| − u · Dx) plus, for each sample,
h(x) + d·x − min_t (h(t) + d·t). The solution lies within the data's range, so t may be confined to
that box. This keeps the bound finite where h is flat or only linear.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.functions.taut_string import Pair, Weights, entry
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array, double, ratios


class Variation(NamedTuple):
    lam: float
    isotropic: bool
    absolute: bool  # Whether the misfit is the ℓ1 norm.


@piece
def _sample(x: float, y: float, known: float, d: float, box: Pair, absolute: bool) -> Pair:
    """h(x), and the sample's share of the gap."""
    error, below, above = np.float64(x) - y, box[0] - y, box[1] - y
    if absolute or known == 0:
        least = min(0.0, known * abs(below) + d * below, known * abs(above) + d * above)
        return known * abs(error), known * abs(error) + d * error - least
    return 0.5 * known * error**2, 0.5 * (known * error + d) ** 2 / known


@kernel
def line_gap(
    y: Array,
    known: Weights,
    lam: float,
    weights: Weights,
    box: Pair,
    pins: Pair,
    x: Array,
    u: Array,
) -> Pair:
    """The objective and the gap for one signal (n,) and a feasible u (n − 1,) between its pins."""
    n, last = len(y), len(y) - 1
    d = pins[0] - (u[0] if last else pins[1])
    objective, gap = _sample(x[0], y[0], entry(known, 0), d, box, False)
    for i in range(n - 2):
        value, share = _sample(x[i + 1], y[i + 1], entry(known, i + 1), u[i] - u[i + 1], box, False)
        objective, gap = objective + value, gap + share
    if last:
        value, share = _sample(
            x[last], y[last], entry(known, last), u[last - 1] - pins[1], box, False
        )
        objective, gap = objective + value, gap + share
    for i in range(last):
        jump = np.float64(x[i + 1]) - x[i]
        cost = lam * entry(weights, i) * abs(jump)
        objective, gap = objective + cost, gap + (cost - u[i] * jump)
    return objective, gap


@kernel
def image_gap(
    lo: int, hi: int, y: Array, known: Weights, model: Variation, box: Pair, x: Array, u: Array
) -> Pair:
    """The objective and the gap of some rows, with everything laid out as in `_image_kernels`."""
    (lam, isotropic, absolute), (_, channels, depth, height, width) = model, y.shape
    sizes, d, across = np.empty(width), np.empty(width), np.zeros(width)
    objective = gap = 0.0
    for row in range(lo, hi):
        b, k, i = row // (depth * height), row // height % depth, row % height
        for j in range(width):
            sizes[j] = 0.0
        for c in range(channels):
            here, below, data = x[b, c, k, i], x[b, c, k, min(i + 1, height - 1)], y[b, c, k, i]
            down_u, across_u = u[-2, b, c, k, i], u[-1, b, c, k, i]
            spread(u, b, c, k, i, d)
            for j in range(width - 1):
                across[j] = np.float64(here[j + 1]) - here[j]
            for j in range(width):
                down = np.float64(below[j]) - here[j]
                sizes[j] += down**2 + across[j] ** 2 if isotropic else abs(down) + abs(across[j])
                weight = 1.0 if known is None else known[b, c, k, i, j]
                value, share = _sample(here[j], data[j], weight, d[j], box, absolute)
                objective += value
                gap += share - down_u[j] * down - across_u[j] * across[j]
            for j in range(width if k + 1 < depth else 0):
                deep = np.float64(x[b, c, k + 1, i, j]) - here[j]
                sizes[j] += deep**2 if isotropic else abs(deep)
                gap -= u[0, b, c, k, i, j] * deep
        for j in range(width):
            cost = lam * (np.sqrt(sizes[j]) if isotropic else sizes[j])
            objective, gap = objective + cost, gap + cost
    return objective, gap


@piece
def spread(u: Array, b: int, c: int, k: int, i: int, out: Array) -> None:
    """One row of Dᵀu. The index −1, before a first row or slice, finds zeros."""
    above, down, across = u[-2, b, c, k, i - 1], u[-2, b, c, k, i], u[-1, b, c, k, i]
    out[0] = above[0] - down[0] - across[0]
    for j in range(len(out) - 1):
        out[j + 1] = above[j + 1] - down[j + 1] + across[j] - across[j + 1]
    behind, deep = u[0, b, c, k - 1, i], u[0, b, c, k, i]
    for j in range(len(out) if len(u) == 3 else 0):
        out[j] += behind[j] - deep[j]


def complex_misfit(
    y: Array, known: Array | None, absolute: bool, x: Array, d: Array
) -> tuple[float, float]:
    """For complex samples, the sums of what `_sample` gives. A disc takes the place of the box."""
    weights, error = np.broadcast_to(1.0 if known is None else known, y.shape), double(x) - y
    diameter, linear = 2 * np.abs(y - y.mean()).max(), absolute | (weights == 0)
    values = weights * (np.abs(error) if absolute else 0.5 * np.abs(error) ** 2)
    excess = np.maximum(np.abs(d) - weights, 0)
    kinked = values + (d.conj() * error).real + excess * diameter
    curved = ratios(0.5 * np.abs(weights * error + d) ** 2, weights)
    return float(values.sum()), float(np.where(linear, kinked, curved).sum())

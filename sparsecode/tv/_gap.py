"""The duality gap of total-variation problems, as a sum of terms that are each non-negative.

For |u| ≤ λ and d = Dᵀu, the gap is Σ(λ|Dx| − u · Dx) plus, for each sample,
h(x) + d·x − min_t (h(t) + d·t). The solution lies within the data's range, so t may be confined to
that box. This keeps the bound finite where h is flat or only linear.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.core.jit import kernel, piece
from sparsecode.functions.taut_string import Pair, Weights, entry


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
    y: Array, known: Weights, lam: float, weights: Weights, box: Pair, x: Array, u: Array
) -> Pair:
    """The objective and the gap for one signal (n,) and a feasible u (n − 1,)."""
    n, last = len(y), len(y) - 1
    objective, gap = _sample(x[0], y[0], entry(known, 0), -u[0] if last else 0.0, box, False)
    for i in range(n - 2):
        value, share = _sample(x[i + 1], y[i + 1], entry(known, i + 1), u[i] - u[i + 1], box, False)
        objective, gap = objective + value, gap + share
    if last:
        value, share = _sample(x[last], y[last], entry(known, last), u[last - 1], box, False)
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
    """The objective and the gap of rows lo … hi − 1 of images (B, C, H, W), counted over B and H.

    u is (2, B, C, H, W), down then across, and is zero where there is no difference.
    """
    (lam, isotropic, absolute), (_, channels, height, width) = model, y.shape
    sizes, d, across = np.empty(width), np.empty(width), np.zeros(width)
    objective = gap = 0.0
    for row in range(lo, hi):
        b, i = divmod(row, height)
        for j in range(width):
            sizes[j] = 0.0
        for c in range(channels):
            here, below, data = x[b, c, i], x[b, c, min(i + 1, height - 1)], y[b, c, i]
            down_u, across_u = u[0, b, c, i], u[1, b, c, i]
            spread(u[0, b, c, i - 1], down_u, across_u, d)
            for j in range(width - 1):
                across[j] = np.float64(here[j + 1]) - here[j]
            for j in range(width):
                down = np.float64(below[j]) - here[j]
                sizes[j] += down**2 + across[j] ** 2 if isotropic else abs(down) + abs(across[j])
                weight = 1.0 if known is None else known[b, c, i, j]
                value, share = _sample(here[j], data[j], weight, d[j], box, absolute)
                objective += value
                gap += share - down_u[j] * down - across_u[j] * across[j]
        for j in range(width):
            cost = lam * (np.sqrt(sizes[j]) if isotropic else sizes[j])
            objective, gap = objective + cost, gap + cost
    return objective, gap


@piece
def spread(above: Array, down: Array, across: Array, out: Array) -> None:
    """One row of Dᵀu. For the first row, `above` is the last row of u, which is zero."""
    out[0] = above[0] - down[0] - across[0]
    for j in range(len(out) - 1):
        out[j + 1] = above[j + 1] - down[j + 1] + across[j] - across[j + 1]

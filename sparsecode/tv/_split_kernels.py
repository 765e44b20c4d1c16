"""ADMM's steps on the differences of images (B, C, D, H, W), for rows lo … hi − 1 over B, D and H.

These differences wrap around, so that the FFT diagonalises the x-step. The ones that cross the
border cost nothing, which leaves the problem as it is without them.
"""

import numpy as np

from sparsecode.methods.admm_driver import Step
from sparsecode.runtime.jit import kernel, piece
from sparsecode.runtime.numerics import Array


@piece
def _differences(x: Array, k: int, i: int, side: int, out: Array) -> int:
    """Of one channel, across (−1), down (−2) or deep (−3). Returns how many of them count."""
    (depth, height, width), here = x.shape, x[k, i]
    if side == -1:
        for j in range(width - 1):
            out[j] = here[j + 1] - here[j]
        out[width - 1] = here[0] - here[width - 1]
        return width - 1
    beside = x[k, (i + 1) % height] if side == -2 else x[(k + 1) % depth, i]
    for j in range(width):
        out[j] = beside[j] - here[j]
    return width * (i + 1 < height if side == -2 else k + 1 < depth)


@kernel
def shrink_differences(
    lo: int, hi: int, x: Array, step: Step, lam: float, group_of: Array, z: Array, u: Array
) -> Array:
    """v = αDx + (1 − α)z + u, then z = shrink(v) and u = v − z. Returns the `Sums`.

    At each pixel, one norm spans the directions and channels that have one number in `group_of`.
    """
    (_, channels, depth, height, width), real = x.shape, x.dtype.type
    alpha, rescale, threshold = real(step.alpha), real(step.rescale), real(lam / step.rho)
    steps = np.empty((len(z), channels, width), x.dtype)
    groups = np.empty((group_of[-1, -1] + 1, width), x.dtype)
    counted, sums = np.empty(len(z), np.int64), np.zeros(5)
    for row in range(lo, hi):
        b, k, i = row // (depth * height), row // height % depth, row % height
        groups[:] = 0
        for side in range(-len(z), 0):
            for c in range(channels):
                rise, old, v = steps[side, c], z[side, b, c, k, i], u[side, b, c, k, i]
                counted[side] = _differences(x[b, c], k, i, side, rise)
                shares = groups[group_of[side, c]]
                for j in range(width):
                    v[j] = rescale * v[j] + old[j] + alpha * (rise[j] - old[j])
                for j in range(counted[side]):
                    shares[j] += v[j] * v[j]
        for group in range(len(groups)):
            shares = groups[group]
            for j in range(width):
                shares[j] = threshold / max(np.sqrt(shares[j]), threshold)
        primal = change = xx = zz = uu = real(0)
        for side in range(-len(z), 0):
            for c in range(channels):
                rise, old, v = steps[side, c], z[side, b, c, k, i], u[side, b, c, k, i]
                count, shares = counted[side], groups[group_of[side, c]]
                for j in range(width):
                    dual = v[j] * shares[j] * real(j < count)
                    new = v[j] - dual
                    primal, change = primal + (rise[j] - new) ** 2, change + (old[j] - new) ** 2
                    xx, zz, uu = xx + rise[j] ** 2, zz + new**2, uu + dual**2
                    old[j], v[j] = new, dual
        for n, part in enumerate((primal, change, xx, zz, uu)):
            sums[n] += part
    return sums


@piece
def _add(z: Array, u: Array, z_before: Array, u_before: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] += z_before[j] - u_before[j] - z[j] + u[j]


@kernel
def spread_differences(lo: int, hi: int, out: Array, z: Array, u: Array) -> None:
    """out = Dᵀ(z − u). The index −1 is what wraps around."""
    _, channels, depth, height, width = out.shape
    for row in range(lo, hi):
        n, k, i = row // (depth * height), row // height % depth, row % height
        for c in range(channels):
            line, a, b = out[n, c, k, i], z[-1, n, c, k, i], u[-1, n, c, k, i]
            line[0] = a[-1] - b[-1] - a[0] + b[0]
            for j in range(width - 1):
                line[j + 1] = a[j] - b[j] - a[j + 1] + b[j + 1]
            down, dual = z[-2, n, c, k], u[-2, n, c, k]
            _add(down[i], dual[i], down[i - 1], dual[i - 1], line)
            if len(z) == 3:
                deep, its_dual = z[0, n, c], u[0, n, c]
                _add(deep[k, i], its_dual[k, i], deep[k - 1, i], its_dual[k - 1, i], line)

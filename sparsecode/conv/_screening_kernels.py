"""Kernels that run ADMM on a list of candidate coefficients.

An entry's x is ADMM's z, and its g is its share of Dᵀq. Its `before` is v − g: what its non-zero
values of earlier steps have left in v.
"""

import numpy as np

from sparsecode.conv._list_kernels import Layout, dot, subtract_atom
from sparsecode.conv._stencil_kernels import Threshold
from sparsecode.methods.admm_driver import Step
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array


@kernel
def enrol(entries: Array, layout: Layout, old: Array, new: Array, prox: Threshold) -> int:
    """Give the newcomers their g, by the `old` q. Returns how many the `new` q makes non-zero."""
    late = 0
    for i in range(len(entries)):
        entry = entries[i]
        if entry.g == 0:
            entry.g = dot(old, entry.at, entry.atom, layout)
            c = dot(new, entry.at, entry.atom, layout)
            late += (c if prox.floor else abs(c)) > prox.level * entry.w
    return late


@kernel
def advance(
    entries: Array, layout: Layout, r: Array, prox: Threshold, step: Step, out: Array
) -> Array:
    """One ADMM step on the candidates, adding Dz to `out`.

    Returns the sums that the fused sweep does, less what the candidates would have contributed
    if they had been left out, and then the number of non-zeros.
    """
    (threshold, gain, floor), (_, rescale, alpha) = prox, step
    active, count = np.empty(len(entries) + 1, np.intp), 0
    primal = change = xx = zz = uu = l1 = 0.0
    for i in range(len(entries)):
        entry = entries[i]
        c, limit = dot(r, entry.at, entry.atom, layout), threshold * entry.w
        u, idle = rescale * (entry.g + (entry.before - entry.x)), c - rescale * entry.g
        x, v = entry.x + c - u, entry.x + u + alpha * (c - u)
        g = rescale * entry.g + alpha * idle
        z = gain * (v - max(min(v, limit), floor - limit))
        primal += (x - z) ** 2 - idle**2
        change += (z - entry.x) ** 2
        xx += x**2 - idle**2
        zz += z**2
        uu += (v - z) ** 2 - g**2
        l1 += entry.w * abs(z)
        entry.before, entry.x, entry.g = v - g, z, g
        active[count] = i
        count += z != 0
    # Neighbours write to the same samples. Far-apart entries take turns, so that none waits.
    stride = count // 4 + 1
    for first in range(stride):
        for i in range(first, count, stride):
            entry = entries[active[i]]
            subtract_atom(out, None, entry, -entry.x, layout)
    return np.array([primal, change, xx, zz, uu, l1, count])


@kernel
def follow(q: Array, normal: Array, r: Array, fitted: Array, rescale: float, alpha: float) -> Array:
    """Step q and normal = DDᵀq, given fitted = DDᵀr. Returns ‖Dᵀ(r − rescale · q)‖² and ‖Dᵀq‖²."""
    moved = size = 0.0
    for i in range(len(q)):
        p, image = r[i] - rescale * q[i], fitted[i] - rescale * normal[i]
        new, new_image = rescale * q[i] + alpha * p, rescale * normal[i] + alpha * image
        q[i], normal[i] = new, new_image
        moved += p * image
        size += new * new_image
    return np.array([moved, size])

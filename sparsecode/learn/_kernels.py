"""The statistics of sparse codes, and the update of the atoms from them.

Atoms are (h, w, C, M), on a circular grid (H, W). A matrix is the case h = w = 1 with C = N, and
1-D filters are the case h = H = 1. The misfit is a quadratic in the atoms, with the coefficients

    products (M, 2h − 1, 2w − 1, M):  Σ_p conj(x_m[p]) · x_n[p + shift]
    targets  (M, h, w, C):            Σ_p conj(x_m[p]) · s[p + tap]

whose size does not depend on the amount of data.
"""

import numpy as np

from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.simd import greater, item, lanes, load_first, lowest_bit, magnitude, splat


@kernel
def compress(x: Array) -> tuple[Array, Array, Array]:
    """Codes (positions, M) as the three arrays of the CSR format."""
    n_atoms, starts, count = x.shape[1], np.zeros(len(x) + 1, np.int64), 0
    atoms, values = np.empty(x.size, np.int64), np.empty(x.size)
    for p in range(len(x)):
        for first in range(0, n_atoms, lanes(x)):
            sizes = magnitude(load_first(x, p * n_atoms + first, n_atoms - first))
            bits = greater(sizes, splat(x, 0))
            while bits:
                atoms[count] = m = first + lowest_bit(bits)
                values[count], bits, count = x[p, m], bits & (bits - 1), count + 1
        starts[p + 1] = count
    return starts, atoms[:count], values[:count]


@kernel
def accumulate(
    x: tuple[Array, Array, Array], signal: Array, products: Array, targets: Array
) -> None:
    """Add the statistics of codes, as `compress` gives them, for a signal (H, W, C)."""
    (starts, atoms, values), (height, width, channels) = x, signal.shape
    _, h, w, _ = targets.shape
    for p in range(height * width):
        top, left = divmod(p, width)
        for k in range(starts[p], starts[p + 1]):
            m, value = np.uintp(atoms[k]), np.conj(values[k])
            for i in range(1 - h, h):
                row = top + i + (height if top + i < 0 else -height if top + i >= height else 0)
                for j in range(1 - w, w):
                    column = left + j
                    column += width if column < 0 else -width if column >= width else 0
                    q = np.uintp(row * width + column)
                    for other in range(starts[q], starts[q + np.uintp(1)]):
                        n = np.uintp(item(atoms, other))
                        products[m, i + h - 1, j + w - 1, n] += value * item(values, other)
                    if i >= 0 and j >= 0:
                        for c in range(channels):
                            targets[m, i, j, c] += value * signal[row, column, c]


@kernel
def update_atoms(
    products: Array, targets: Array, slopes: Array, nonneg: bool, zero_mean: bool, atoms: Array
) -> None:
    """One projected gradient step of length 1 / slope on each atom in turn, on the unit sphere.

    Here atoms are (C, h, w, M), and `products` has its shifts reversed, so that each sum runs
    over contiguous memory. For a matrix the step is the exact minimiser.
    """
    channels, h, w, n_atoms = atoms.shape
    new = np.empty((channels, h, w), atoms.dtype)
    for m in range(n_atoms):
        if slopes[m] == 0:
            continue
        for c in range(channels):
            for i in range(h):
                for j in range(w):
                    fitted = atoms.dtype.type(0)
                    for k in range(h):
                        row = m * (2 * h - 1) + h - 1 - i + k
                        line = (row * (2 * w - 1) + w - 1 - j) * n_atoms
                        plane = (c * h + k) * w * n_atoms
                        for n in range(w * n_atoms):
                            fitted += item(products, line + n) * item(atoms, plane + n)
                    value = atoms[c, i, j, m] + (targets[m, i, j, c] - fitted) / slopes[m]
                    new[c, i, j] = max(value.real, 0.0) if nonneg else value
        for c in range(channels if zero_mean else 0):
            new[c] -= new[c].mean()
        length = np.sqrt(np.sum((new * np.conj(new)).real))
        if length > 0:
            for c, i, j in np.ndindex(channels, h, w):
                atoms[c, i, j, m] = new[c, i, j] / length

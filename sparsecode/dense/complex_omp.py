"""Orthogonal matching pursuit for complex data, which the real kernel's vectors cannot hold."""

import numpy as np

from sparsecode.dense.active_set import sample_weights
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, double, row_dots
from sparsecode.runtime.threads import parallel_map, split

DEPENDENT = 1e-10  # Of an atom's squared length: with less outside the span, it lies within it.
ROUNDING = 1e-20  # Of the first score: a smaller one is rounding error.


@kernel
def _squares(values: Array) -> Array:
    return values.real**2 + values.imag**2


@kernel
def _pursue(
    atoms: Array, known: Array, s: Array, left: float, count: int, recursive: bool, x: Array
) -> float:
    """Code one signal with atoms (M, N), and return what is `left` of its surplus.

    Row k of q holds the products of all atoms with the k-th orthonormalised chosen atom.
    """
    c, whole = np.conj(atoms @ np.conj(known * s)), _squares(atoms) @ known
    q, lengths = np.empty((count, len(atoms)), atoms.dtype), whole.copy()
    chosen, along = np.empty(count, np.int64), np.empty(count, atoms.dtype)
    k, noise = 0, -1.0
    while left > 0 and k < count:
        scores = _squares(c) / (lengths if recursive else whole)
        scores[lengths <= DEPENDENT * whole] = 0
        p = np.argmax(scores)
        noise = ROUNDING * scores[p] if noise < 0 else noise
        if scores[p] <= noise:
            break
        q[k], length = atoms @ np.conj(known * atoms[p]), np.sqrt(lengths[p])
        for i in range(k):
            q[k] -= np.conj(q[i, p]) * q[i]
        q[k] /= length
        chosen[k], along[k] = p, c[p] / length
        c -= along[k] * np.conj(q[k])
        lengths -= _squares(q[k])
        left, lengths[p], k = left - abs(along[k]) ** 2, 0, k + 1
    for i in range(k - 1, -1, -1):
        for j in range(i + 1, k):
            along[i] -= q[i, chosen[j]] * along[j]
        along[i] /= q[i, chosen[i]]
        x[chosen[i]] = along[i]
    return left


def pursue_complex(
    matrix: Array, signals: Array, weights: Array | None, count: int, sigma: Array, recursive: bool
) -> tuple[Array, Array]:
    """The codes and the surpluses, as for `omp.pursue`."""
    atoms, values = np.array(matrix.T, complex, order="C"), np.ascontiguousarray(double(signals))
    known, count = sample_weights(weights, len(matrix)), min(count, *matrix.shape)
    x, surplus = np.zeros((len(values), len(atoms)), complex), row_dots(values, known * values)
    surplus -= sigma**2

    def work(part: slice) -> None:
        for b in range(part.start, part.stop):
            seen = known[b % len(known)]
            surplus[b] = _pursue(atoms, seen, values[b], surplus[b], count, recursive, x[b])

    parallel_map(work, split(len(x), 8 * (count + 1) * matrix.size))
    return x.astype(signals.dtype, copy=False), surplus

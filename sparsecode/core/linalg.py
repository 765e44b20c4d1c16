"""Matrix products on the thread pool, so that BLAS's threads and ours never compete."""

from functools import reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from sparsecode.runtime.numerics import Array, Transform, epsilon, inner
from sparsecode.runtime.threads import parallel_map, split

_DEPENDENT = 10 * epsilon(np.float64)  # Columns that are equal leave a singular value of about 1 ε.
# Tolerances of a squared norm. The rough one needs a third of the products, and few vectors.
EXACT, ROUGH, _ROUGH_VECTORS = 1e-4, 0.1, 8


def product(a: Array, b: Array) -> Array:
    """a @ b for two matrices."""
    rows, columns = len(a), b.shape[1]
    if rows * b.size < 100_000:
        return a @ b
    out = np.empty((rows, columns), np.result_type(a, b))
    least = out.itemsize // 2  # A thin product is bound by reading its large factor.
    if rows >= columns:
        tasks = split(rows, a.shape[1] * max(columns, least))
        parallel_map(lambda part: np.matmul(a[part], b, out=out[part]), tasks)
    else:
        tasks = split(columns, a.shape[1] * max(rows, least))
        parallel_map(lambda part: np.matmul(a, b[:, part], out=out[:, part]), tasks)
    return out


def gram(a: Array) -> Array:
    """aᴴa."""
    tasks = split(len(a), a.shape[1] ** 2 / 2)
    return reduce(iadd, parallel_map(lambda part: conjugated(a[part]).T @ a[part], tasks))


def conjugated(a: Array) -> Array:
    """The complex conjugate; a real array is not copied."""
    return a.conj() if a.dtype.kind == "c" else a


def scaled_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, σ and V with matrix · V = U · diag(σ), where U is an orthonormal basis of the range.

    The columns are scaled to one length first, so that a short one cannot pass for rounding. Only
    a direction that is lost in the rounding of the entries themselves is left out.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    left, values, right = np.linalg.svd(matrix / lengths, full_matrices=False)
    kept = values > _DEPENDENT * values.max(initial=0)
    return left[:, kept], values[kept], conjugated(right[kept]).T / lengths[:, None]


def spectral_norm(
    forward: Transform,
    adjoint: Transform,
    shape: tuple[int, int],
    dtype: np.dtype[Any],
    tol: float = EXACT,
) -> float:
    """The largest singular value of a linear map, by Lanczos, rounded up by its tolerance."""
    size, dtype = min(shape), np.result_type(dtype, np.float64)
    first, second = (adjoint, forward) if size == shape[0] else (forward, adjoint)
    if size <= 32:
        gram = np.array([second(first(unit)) for unit in np.eye(size, dtype=dtype)])
        return float(np.linalg.norm(gram, 2)) ** 0.5
    start = np.random.default_rng(0).standard_normal(size).astype(dtype)
    image = second(first(start))
    gain = float(np.linalg.norm(image) / np.linalg.norm(start))
    if np.linalg.norm(image - gain * start) <= 1e-12 * gain * np.linalg.norm(start):
        return gain**0.5  # The Gram matrix is a multiple of the identity, perhaps zero.
    operator = LinearOperator((size, size), lambda v: second(first(v)) / gain, dtype=dtype)
    vectors = _ROUGH_VECTORS if tol >= ROUGH else None
    top = eigsh(operator, 1, v0=start, ncv=vectors, tol=tol, return_eigenvectors=False)[0]
    return float(gain * top * (1 + tol)) ** 0.5


def conjugate_gradients(
    apply: Transform,
    target: Array,
    guess: Array,
    reduction: float = 1e-13,
    max_iter: int | None = None,
) -> Array:
    """Solve apply(x) = target, for a positive semidefinite map on arrays of any shape.

    Stops once the guess's residual has shrunk by `reduction`, or to rounding.
    """
    x, error = guess, target - apply(guess)
    direction, squared = error, inner(error, error)
    enough = max(reduction**2 * squared, epsilon(error.dtype) ** 2 * inner(target, target))
    for _ in range(max_iter or 100 + 10 * target.size):
        if squared <= enough or (curvature := inner(direction, image := apply(direction))) <= 0:
            break
        x, error = x + squared / curvature * direction, error - squared / curvature * image
        squared, before = inner(error, error), squared
        direction = error + squared / before * direction
    return x

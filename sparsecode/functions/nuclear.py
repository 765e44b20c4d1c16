"""The nuclear norm, which favours matrices of low rank."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from sparsecode.core import checks
from sparsecode.core.linalg import conjugated, gram, product
from sparsecode.functions.norms import Norm
from sparsecode.runtime.numerics import Array, double, ratio
from sparsecode.runtime.threads import blas_for

# The Gram matrix gives singular values far sooner than an SVD, but one that is this share of the
# largest has only half its digits right.
_LEAST_SHARE = 1e-4


def _tall(x: Array) -> Array:
    if np.ndim(x) != 2:
        raise ValueError(f"Nuclear needs a matrix, got shape {np.shape(x)}")
    matrix = double(checks.floats(x))
    return matrix if len(matrix) >= matrix.shape[1] else matrix.T


def _right_singular(tall: Array, threshold: float) -> tuple[Array, Array]:
    """The singular values, right at least down to `threshold`, and their vectors as columns."""
    squares = gram(tall)
    with blas_for(len(squares)):
        powers, vectors = scipy.linalg.eigh(squares, driver="evd", check_finite=False)
        if threshold >= _LEAST_SHARE * np.sqrt(powers[-1]):
            return np.sqrt(powers.clip(0)), vectors
        _, values, rows = np.linalg.svd(np.linalg.qr(tall, "r"))
    return values, conjugated(rows).T


class Nuclear(Norm):
    """λ times the sum of a matrix's singular values.

    Parameters
    ----------
    lam : float
        The weight λ.

    References
    ----------
    Cai, Candès and Shen (2010).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.Nuclear().prox(np.diag([3.0, 0.5]), 1.0).round(9).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    def __init__(self, lam: float = 1.0) -> None:
        self.lam = checks.at_least(lam, "lam")

    def value(self, x: Array) -> float:
        # In the basis of the Gram matrix the columns are orthogonal, and their lengths add up.
        tall = _tall(x)
        columns = product(tall, _right_singular(tall, np.inf)[1])
        lengths = np.sqrt(np.einsum("ij,ij->j", conjugated(columns), columns).real)
        # The small ones are not orthogonal. Their lengths are too large, but mostly negligible.
        small = lengths < _LEAST_SHARE * lengths.max()
        if lengths[small].sum() > 1e-12 * lengths.max():
            lengths[small] = np.linalg.svdvals(columns[:, small])
        return self.lam * float(lengths.sum())

    def prox(self, v: Array, step: float) -> Array:
        tall, threshold = _tall(v), self.lam * step
        values, vectors = _right_singular(tall, threshold)
        kept = values > threshold
        basis, factors = vectors[:, kept], 1 - threshold / values[kept]
        x = product(product(tall, basis * factors), conjugated(basis).T)
        return (x if x.shape == np.shape(v) else x.T).astype(checks.floats(v).dtype, copy=False)

    def _dual_norm(self, y: Array) -> float:
        return ratio(float(_right_singular(_tall(y), np.inf)[0].max()), self.lam)

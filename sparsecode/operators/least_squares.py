"""Least squares on some atoms, with columns scaled first, and with an estimate of its own error."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from sparsecode.core.linalg import conjugated, scaled_svd
from sparsecode.runtime.numerics import Array, Transform, epsilon, norm, ratios, row_dots

_ROUNDING = 4 * epsilon(np.float64)
_MAX_ITER = 1000  # Of LSQR. If it needs more, `doubt` says so.


class Fit(NamedTuple):
    x: Array
    rest: Array  # The target less the fit: orthogonal to the atoms.
    doubt: Array  # For each signal, how far `rest` may be from being exactly so.


def by_factorisation(columns: Array, targets: Array) -> Fit:
    """For atoms (N, k), and any number of targets (B, N)."""
    left, values, right = scaled_svd(columns)
    along, condition = targets @ conjugated(left), values[0] / values[-1] if len(values) else 0.0
    once = targets - along @ left.T
    rest = once - (once @ conjugated(left)) @ left.T  # The first pass leaves the target's rounding.
    doubt = _ROUNDING * condition * np.sqrt(row_dots(once, once))
    return Fit((along / values) @ right.T, rest if len(values) < len(left) else 0 * rest, doubt)


def by_products(forward: Transform, adjoint: Transform, lengths: Array, target: Array) -> Fit:
    """For atoms of about these lengths, and one flat target."""
    scales = np.where(lengths > 0, ratios(1.0, lengths), 1.0)
    scaled = LinearOperator(
        (len(target), len(scales)),
        lambda x: forward(scales * x),
        lambda r: scales * adjoint(r),
        dtype=target.dtype,
    )
    x, *_, size, condition, _, _, _ = lsqr(scaled, target, 0, 1e-15, 1e-15, 0, _MAX_ITER)
    rest = target - scaled @ x
    # What still correlates with the atoms could all lie along the weakest of their directions.
    pull = norm(scaled.H @ rest) / (size or 1.0) + _ROUNDING * norm(target)
    return Fit(scales * x, rest, np.array([max(condition, 1.0) * pull]))

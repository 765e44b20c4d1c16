"""Proximal steps in a metric, and the metric in which ADMM needs one step.

After Y. Ran, *Equilibrate Parametrization*. The optimal metric is computed **from the solution**,
so it is no way to find one. It explains ADMM's speed, it can precondition a nearby problem, and
on a known support its one step is the linear solve behind ``ADMM(finish=True)``.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.functions.adapter import read_function
from sparsecode.functions.convex import require
from sparsecode.functions.protocol import Function
from sparsecode.methods.subproblem import Subproblem, as_matrix
from sparsecode.operators.matrices import Matrix, MatrixLike, Scaled
from sparsecode.runtime.numerics import Array, double, norm, ratios

__all__ = ["equilibrate_prox", "one_step", "optimal_metric"]


def equilibrate_prox(f: Function, v: ArrayLike, S: ArrayLike) -> Array:
    """Return S · argmin_z f(z) + ½‖Sz − v‖², which is the prox of f ∘ S⁻¹ at v.

    Parameters
    ----------
    f : Function
        From `sparsecode.functions`, or your own.
    v : array_like
        The point.
    S : array_like
        A non-zero number; an array of them in v's shape, for a diagonal map; or, for a vector v, a
        matrix with independent columns. The metric is SᵀS.

    Returns
    -------
    ndarray

    References
    ----------
    Ran (2023), eq. 5.8.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.metric.equilibrate_prox(sc.functions.L1(), [3.0], S=2).round(9).tolist()
    [2.5]
    """
    point, scale = double(checks.array(v, "v")), double(checks.array(S, "S"))
    if point.ndim == 1 and scale.ndim == 2:
        if len(scale) != len(point) or np.linalg.matrix_rank(scale) < scale.shape[1]:
            raise ValueError(f"S must have {len(point)} rows and independent columns")
        problem = Subproblem(read_function(f, "f"), Matrix(scale, "S"), reduction=1e-13)
        return scale @ problem.solve(1.0, scale.T @ point, np.zeros(scale.shape[1]))
    if not scale.all() or scale.shape not in ((), point.shape):
        raise ValueError(f"S must be a number or have shape {point.shape}, and hold no zero")
    problem = Subproblem(read_function(f, "f"), Scaled(1.0), W=scale**2, reduction=1e-13)
    return scale * problem.solve(1.0, scale * point, point / scale)


def optimal_metric(x: ArrayLike, y: ArrayLike, F: MatrixLike | None = None) -> Array:
    """Return M = |y / Fx| for a solution x of f(x) + λ‖Fx‖₁ and its multiplier y.

    Parameters
    ----------
    x : array_like
        The solution.
    y : array_like
        For `BPDN` it is ``D.T @ result.dual``, and for `Composite` it is ``result.dual``.
    F : array_like, optional
        The matrix inside the ℓ1 norm; by default the identity.

    Returns
    -------
    ndarray
        The diagonal of M. It is infinite where Fx is zero; with an `F`, zero to within rounding.

    References
    ----------
    Ran (2023), Proposition 8.1.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.metric.optimal_metric(x=[2.0, 0.0], y=[1.0, 0.5]).tolist()
    [0.5, inf]
    """
    fx = double(checks.array(x, "x", complex_ok=True))
    if F is not None:
        fx = Matrix(F, "F").forward(fx)
        fx = np.where(np.abs(fx) > 1e-13 * np.abs(fx).max(), fx, 0)
    return np.where(fx == 0, np.inf, ratios(np.abs(checks.shaped(y, "y", fx.shape)), np.abs(fx)))


def one_step(f: Function, metric: ArrayLike, F: MatrixLike | None = None) -> Array:
    """Return argmin f(x) + ½‖Fx‖²_M: ADMM's first x from zero, in the diagonal metric M.

    With the optimal metric this is the solution. The system is formed densely, so keep the problem
    small.

    Parameters
    ----------
    f : Function
        With `gradient` and `hessian`.
    metric : array_like
        The diagonal of M. An infinite entry forces a zero in Fx.
    F : array_like, optional
        The matrix inside the ℓ1 norm; by default the identity.

    Returns
    -------
    ndarray

    References
    ----------
    Ran (2023), Claims 8.1 and 8.2.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f = sc.functions.SquaredDistance([3.0, 0.5])
    >>> metric = sc.metric.optimal_metric(x=[2.0, 0.0], y=[1.0, 0.5])
    >>> sc.metric.one_step(f, metric).round(9).tolist()
    [2.0, 0.0]
    """
    require(smooth := read_function(f, "f"), "f", "one_step", "gradient", "hessian")
    weights = double(checks.numeric(metric, "metric", ndim=[1]))
    operator = None if F is None else Matrix(F, "F")
    x = np.zeros(len(weights) if operator is None else operator.shape[1])
    matrix = np.eye(len(x)) if operator is None else as_matrix(operator.forward, x)
    if not (weights >= 0).all() or len(weights) != len(matrix):
        raise ValueError(f"metric must hold {len(matrix)} numbers, none negative or NaN")
    # With y = M · Fx as unknowns, and each such row divided by 1 + M, nothing is infinite.
    slack = 1 / (1 + weights)
    rows = np.hstack([(1 - slack)[:, None] * matrix, -np.diag(slack)])
    for _ in range(50):  # Newton's method; a quadratic f needs one step.
        hessian = as_matrix(partial(smooth.hessian, x), x)
        system = np.vstack([np.hstack([hessian, matrix.conj().T]), rows])
        target = np.concatenate([hessian @ x - smooth.gradient(x), np.zeros(len(rows))])
        before, x = x, np.linalg.lstsq(system, target)[0][: len(x)]
        if smooth.quadratic or norm(x - before) <= 1e-12 * norm(x):
            break
    return np.where(np.isinf(weights), 0, x) if operator is None else x

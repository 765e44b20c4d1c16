"""Orthogonal matching pursuit for many signals."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.result import ConvergenceWarning
from sparsecode.dense import _pursuit as kernels
from sparsecode.dense._basis import padded
from sparsecode.dense.active_set import CHUNK_ENTRIES, sample_weights
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.problem import as_columns, as_rows, down_columns, read_columns
from sparsecode.functions.term import Squares
from sparsecode.runtime.numerics import Array, complex_if, double, epsilon, row_dots
from sparsecode.runtime.threads import parallel_map, split


class Rules(NamedTuple):
    """How atoms are chosen: `omp`'s selection="residual", and its `joint`."""

    recursive: bool = True
    joint: bool = False


class Pursuit(NamedTuple):
    path: Array  # (B, T, M): the codes after each of the last T steps.
    surplus: Array  # By how much each squared residual still exceeds σ², up to rounding.
    sizes: Array  # The number of steps that each signal took.


def pursue(
    matrix: DenseMatrix,
    signals: Array,
    weights: Array | None,
    count: int,
    sigma: Array,
    rules: Rules,
    kept_steps: int = 1,
) -> Pursuit:
    """Code signals (B, N), which are complex only if the matrix is."""
    (n_samples, n_atoms), n_signals = matrix.matrix.shape, len(signals)
    steps, parts = min(count, n_samples, n_atoms), 1 + np.iscomplexobj(signals)
    members = n_signals if rules.joint else 1
    atoms = kernels.Atoms(
        matrix.padded_conjugate, matrix.gram(n_signals // members, weights is not None)
    )
    x = np.zeros((n_signals, kept_steps, parts, n_atoms), signals.real.dtype)
    surplus, sizes = np.zeros(n_signals), np.zeros(n_signals, np.intp)

    def work(part: slice) -> None:
        values = double(signals[part])
        known = sample_weights(None if weights is None else weights[part], n_samples)
        known = known[:1] if rules.joint and (known == known[0]).all() else known
        weighted = values if weights is None else known * values
        surplus[part] = row_dots(values, weighted) - sigma[part] ** 2
        norms, c = padded(matrix.squared_norms(known)), matrix.adjoint(weighted)
        c = np.stack([c.real, c.imag]) if parts == 2 else c[None]
        some = kernels.Signals(known, norms, c, surplus[part], sizes[part])
        group = kernels.Group.empty(n_atoms, steps, parts, members, min(len(known), members))
        kernels.pursue(atoms, some, rules.recursive, group, x[part])

    work_each = parts**2 * (n_samples + steps**2) * n_atoms
    tasks = split(n_signals, work_each, most=max(CHUNK_ENTRIES // n_atoms, 1))
    parallel_map(work, [slice(0, n_signals)] if rules.joint else tasks)
    return Pursuit(x[:, :, 0] + 1j * x[:, :, 1] if parts == 2 else x[:, :, 0], surplus, sizes)


def _warn_if_short(residuals: Array, signals: Array, squares: Squares, sigma: Array) -> None:
    lengths = squares.lengths(residuals)
    short = lengths > sigma + epsilon(signals.dtype) ** 0.5 * squares.lengths(double(signals))
    if short.any():
        worst = np.argmax(short * (lengths - sigma))
        message = (
            f"omp cannot reach sigma for {short.sum()} of the signals, as no further atom helps; "
            f"the worst keeps a residual of {lengths[worst]:.3g} for sigma={sigma[worst]:.3g}"
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def omp(
    D: ArrayLike,
    signal: ArrayLike,
    *,
    n_nonzero: int | None = None,
    sigma: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    selection: str = "residual",
    joint: bool = False,
    return_path: bool = False,
) -> Array:
    """Code signals greedily, by orthogonal matching pursuit.

    Atoms are added one at a time, with a least-squares fit on all chosen so far, until there are
    `n_nonzero` of them or ‖Dx − s‖ ≤ `sigma`. The problem is not convex, so there is no gap.
    A `ConvergenceWarning` says so if the atoms cannot bring a residual down to `sigma`.

    Parameters
    ----------
    D : array_like, shape (N, M)
        Real or complex. Its atoms need not have unit norm.
    signal : array_like, shape (N,) or (N, K)
        One signal, or one in each column.
    n_nonzero : int, optional
        The most atoms for each signal.
    sigma : float or array_like of shape (K,), optional
        The residual norm at which to stop. Give this, `n_nonzero`, or both.
    observed : array_like, optional
        True, or a weight, where a sample is known.
    selection : {"residual", "correlation"}
        Take the atom that lowers the residual most, or the one at the smallest angle to it.
    joint : bool
        Give all the columns the same atoms, chosen for the sum of their squared residuals: the
        simultaneous pursuit. It goes on until every column is within its `sigma`.
    return_path : bool
        Return the codes after each step, along a new last axis. A signal that has finished
        repeats its last codes.

    Returns
    -------
    ndarray, shape (M,) or (M, K)

    References
    ----------
    Pati, Rezaiifar and Krishnaprasad (1993). Tropp, Gilbert and Strauss (2006).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.omp(np.eye(3), [1, -3, 2], n_nonzero=2).tolist()
    [0.0, -3.0, 2.0]
    """
    if n_nonzero is None and sigma is None:
        raise TypeError("omp needs n_nonzero or sigma, to know when to stop")
    matrix = DenseMatrix(checks.array(D, "D", ndim=[2], complex_ok=True))
    values = read_columns(signal, "signal", matrix.n_samples, (1, 2), matrix)
    values, known = checks.samples(values, down_columns(observed, values.ndim))
    batch = values.shape[1:]
    weights = None if known is None else as_rows(known)
    count = matrix.n_samples if n_nonzero is None else checks.count(n_nonzero, "n_nonzero", least=0)
    bounds = checks.weights(0.0 if sigma is None else sigma, "sigma", batch).ravel()
    recursive = checks.choice(selection, "selection", ("residual", "correlation")) == "residual"
    rows, rules = as_rows(values), Rules(recursive, checks.flag(joint, "joint"))
    return_path = checks.flag(return_path, "return_path")
    matrix = DenseMatrix(complex_if(matrix.matrix, rows.dtype))
    path, surplus, sizes = pursue(matrix, rows, weights, count, bounds, rules)
    x = path[:, -1]
    left = np.flatnonzero(surplus > 0) if sigma is not None else np.zeros(0, int)
    left = left if n_nonzero is None else left[np.count_nonzero(x[left], axis=1) < count]
    if len(left):
        residuals = rows[left] - double(x[left]) @ matrix.matrix.T
        _warn_if_short(residuals, rows[left], Squares(weights).take(left), bounds[left])
    if not return_path:
        return as_columns(x, batch)
    steps = int(sizes.max())  # Only now is it known how long the path is.
    path = pursue(matrix, rows, weights, steps, bounds, rules, steps).path
    return np.ascontiguousarray(np.moveaxis(path, -1, 0)).reshape(matrix.n_atoms, *batch, steps)

"""Orthogonal matching pursuit for many signals."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.result import ConvergenceWarning
from sparsecode.dense._basis import Atoms, Basis, accept, add_row, padded, propose
from sparsecode.dense._pivoting import best_score
from sparsecode.dense.active_set import CHUNK_ENTRIES, sample_weights
from sparsecode.dense.complex_omp import pursue_complex
from sparsecode.dense.greedy_steps import Steps
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.problem import as_columns, as_rows, down_columns, read_columns
from sparsecode.functions.term import Squares
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, double, epsilon, row_dots
from sparsecode.runtime.simd import lanes, load, maximum, splat, store
from sparsecode.runtime.threads import parallel_map, split


@kernel
def _pursue(
    atoms: Atoms, signals: tuple[Array, ...], recursive: bool, basis: Basis, x: Array
) -> None:
    """Add atoms to each row of x while `surplus`, the squared residual less its bound, is positive.

    The next atom has the largest c² / length². That is the squared length of the whole atom or,
    if `recursive`, of its part outside the span so far, which makes the score the residual's fall.
    """
    known, norms, c, surplus = signals
    banned, width, tiny = basis.limit, len(basis.c), splat(norms, 1e-300)
    for b in range(len(x)):
        whole, left, noise = norms[b % len(norms)], surplus[b], -1.0
        basis.size[0] = 0
        for m in range(c.shape[1]):
            basis.c[m], basis.lengths[m], banned[m] = c[b, m], whole[m], 0.0
        while left > 0 and basis.size[0] + 1 < len(basis.q):
            peak = splat(norms, 0)
            for j in range(0, width, lanes(norms)):
                length = load(basis.lengths, j) if recursive else load(whole, j)
                length = maximum(length, splat(norms, 1e-10) * load(whole, j) + tiny)
                score = load(basis.c, j) * load(basis.c, j) / (length + load(banned, j))
                store(basis.score, j, score)
                peak = maximum(score, peak)
            p, best = best_score(basis.score, peak)
            noise = 1e-20 * best if noise < 0 else noise
            if best <= noise:
                break
            k, length = basis.size[0], propose(atoms, known[b % len(known)], p, basis)
            banned[p] = np.inf
            if not length:
                continue
            step = basis.c[p] / length
            left -= step * basis.c[p]
            add_row(basis.h, k, step, k, basis.x, 0)
            add_row(basis.q, k, -step, width, basis.c, 0)
            accept(p, step, 1.0, basis)
        surplus[b] = left
        for i in range(basis.size[0]):
            x[b, basis.atom[i]] = basis.x[i]


class Pursuit(NamedTuple):
    x: Array  # (B, M)
    surplus: Array  # By how much each squared residual still exceeds σ², up to rounding.


def pursue(
    matrix: DenseMatrix,
    signals: Array,
    weights: Array | None,
    count: int,
    sigma: Array,
    recursive: bool = True,
) -> Pursuit:
    """Code the signals (B, N), from arguments that are already checked."""
    if signals.dtype.kind == "c":
        return Pursuit(*pursue_complex(matrix.matrix, signals, weights, count, sigma, recursive))
    n_samples, n_atoms = matrix.matrix.shape
    atoms = matrix.atoms(len(signals), weights is not None)
    capacity = min(count, n_samples, n_atoms)
    x, surplus = np.zeros((len(signals), n_atoms), signals.dtype), np.zeros(len(signals))

    def work(part: slice) -> None:
        values = double(signals[part])
        known = sample_weights(None if weights is None else weights[part], n_samples)
        weighted = values if weights is None else known * values
        surplus[part] = row_dots(values, weighted) - sigma[part] ** 2
        norms, c = padded(matrix.squared_norms(known)), matrix.adjoint(weighted)
        basis = Basis.empty(n_samples, n_atoms, capacity)
        _pursue(atoms, (known, norms, c, surplus[part]), recursive, basis, x[part])

    work_each = (n_samples + capacity**2) * n_atoms
    parallel_map(work, split(len(x), work_each, most=max(CHUNK_ENTRIES // n_atoms, 1)))
    return Pursuit(x, surplus)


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
    rows = as_rows(values)
    if checks.flag(joint, "joint") | checks.flag(return_path, "return_path"):
        (steps := Steps(matrix, rows, weights, joint)).run(count, bounds, recursive)
        x, surplus = steps.codes(count).astype(rows.dtype), steps.left - bounds**2
    else:
        x, surplus = pursue(matrix, rows, weights, count, bounds, recursive)
    left = np.flatnonzero(surplus > 0) if sigma is not None else np.zeros(0, int)
    left = left if n_nonzero is None else left[np.count_nonzero(x[left], axis=1) < count]
    if len(left):
        residuals = rows[left] - double(x[left]) @ matrix.matrix.T
        _warn_if_short(residuals, rows[left], Squares(weights).take(left), bounds[left])
    if not return_path:
        return as_columns(x, batch)
    path = np.empty((matrix.n_atoms, *batch, len(steps.chosen)), x.dtype)
    for done in range(len(steps.chosen)):
        path[..., done] = as_columns(steps.codes(done + 1), batch)
    return path

"""Calls of the active set's kernels, on all the signals of a model and all its atoms."""

from typing import NamedTuple

import numpy as np

from sparsecode.dense import costs
from sparsecode.dense._basis import Atoms, Basis, padded
from sparsecode.dense._pivoting import Bound, Goal, Signals, code_signals
from sparsecode.dense._quick_pivoting import Batch, Terms, code_quickly
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, greatest, plain, ratios

CHUNK_ENTRIES = 1 << 18  # Coefficients for one task: enough to hide the interpreter, yet cached.
WORK_PER_CALL = 1e9  # Multiply-adds after which the kernel returns, to let Ctrl-C through.
# Of the signal's length: the lowest λ of a search, in the first round and later. The first stops
# where θ = r / λ still has half its digits, for a bound that later rounds may be unable to give.
_LEAST_LAMS = 1e-8, 1e-13
_SHARP = 2e-10  # A bound on the pull that exceeds λ by this share adds as much to the gap.


def unsupported(model: Model) -> str | None:
    """What about the model rules out an active set, if anything."""
    if model.signal.dtype.kind == "c":
        return "complex data"
    if not model.regulariser.shrinkage:
        return "joint, or a regulariser other than the ℓ1 norm"
    if not model.loss.squares:
        return "a loss other than a sum of squares"
    _, l2, radius = model.shrinkage
    if model.constrained and radius is not None:
        return "a bound on both the residual and the ℓ1 norm"
    return "l2 together with sigma or radius" if l2 and model.lam is None else None


def form_and_bounds(model: Model) -> tuple[Bound, Array]:
    if model.loss.sigma is not None:
        return Bound.RESIDUAL, np.array(model.loss.sigma)
    if model.shrinkage.radius is not None:
        return Bound.NORM, np.array(model.shrinkage.radius)
    return Bound.NOTHING, np.zeros(len(model.signal))


def sample_weights(weights: Array | None, n_samples: int) -> Array:
    return np.ones((1, n_samples)) if weights is None else np.array(weights, np.float64, order="C")


def largest_useful_lam(model: Model, c: Array) -> Array:
    """For each signal, the λ below which some penalised atom's correlation c violates."""
    l1 = model.shrinkage.l1
    return ratios(l1.pull(c), l1.rows).max(1, where=l1.rows > 0, initial=0)


class Pivoted(NamedTuple):
    theta: Array
    is_cut_short: bool  # Whether some signal has spent its budget.
    peaks: Array | None = None  # Sharp bounds on θ's pull on any atom, if they are known.


def pivot(model: Model, x: Array, lam: Array, warm: bool, budget: int, atoms: Atoms) -> Pivoted:
    """Run the kernel on all the model's signals, in place on x and lam.

    Under a bound, a λ of infinity stands for a search that has not begun.
    """
    matrix, (l1, l2, _) = model.operator, model.shrinkage
    assert isinstance(matrix, DenseMatrix)
    values, (n_samples, n_atoms) = plain(model.signal, np.float64), matrix.matrix.shape
    observed = sample_weights(model.squares.weights, n_samples)
    c = matrix.adjoint(model.squares.subgradient(values - matrix.forward(x) if warm else values))
    if warm and l2:
        c -= l2 * x
    (form, bounds), theta = form_and_bounds(model), np.empty(values.shape)
    is_plain = model.squares.weights is None and not l2
    norms = matrix.padded_norms if is_plain else padded(matrix.squared_norms(observed) + l2)
    least = _LEAST_LAMS[warm] * matrix.energy**0.5 / (l1.greatest or 1.0)
    signals = Signals(values, observed, l1.rows, norms, c, x, theta, lam, np.zeros(len(x)), bounds)
    goal = Goal(int(form), l1.nonneg, budget, warm or form != Bound.NOTHING, least, False)
    basis = Basis.empty(n_samples, n_atoms, costs.capacity(model))
    return Pivoted(theta, code_signals(atoms, goal, signals, basis))


def kernel_atoms(model: Model) -> Atoms:
    assert isinstance(model.operator, DenseMatrix)
    weighted = model.squares.weights is not None
    return model.operator.atoms(len(model.signal), weighted, model.shrinkage.l2)


def lasso_codes(model: Model, budget: int) -> tuple[Array, Array]:
    """The codes and θ of the penalised form, in one round and with no certificate."""
    x = np.zeros(model.code_shape)
    return x, pivot_from_zero(model, x, budget, kernel_atoms(model)).theta


def pivot_from_zero(model: Model, x: Array, budget: int, atoms: Atoms) -> Pivoted:
    """Fill x for the penalised form: by the quick kernel, as far as that can."""
    matrix, (l1, l2, _) = model.operator, model.shrinkage
    if not len(atoms.gram):
        return pivot(model, x, np.full(len(x), l1.lam), False, budget, atoms)
    assert isinstance(matrix, DenseMatrix)
    values, capacity = plain(model.signal, np.float64), costs.capacity(model)
    theta, peaks = np.empty(values.shape), np.empty(len(x))
    batch = Batch(values, matrix.adjoint(values), l1.rows, x, theta, peaks)
    terms = Terms(float(l1.lam), float(l2), l1.nonneg, budget)
    code_quickly(matrix.with_cosines, batch, terms, capacity)
    if greatest(peaks) <= (1 + _SHARP) * l1.lam * l1.least:
        return Pivoted(theta, False, peaks)
    is_cut_short = bool(np.isinf(peaks).any())
    if len(rest := np.flatnonzero(np.isnan(peaks))):
        codes, lam = x[rest], np.full(len(rest), l1.lam)
        found = pivot(model.take(rest), codes, lam, False, budget, atoms)
        x[rest], theta[rest] = codes, found.theta
        is_cut_short |= found.is_cut_short
    return Pivoted(theta, is_cut_short)

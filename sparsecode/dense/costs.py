"""What each method is likely to cost on a matrix, in nanoseconds of one ordinary core.

"auto" compares the work that coordinate descent has done with what a rival would need at the
support found so far. Giving way once the two are equal wastes at most half the time. Work is
counted and not timed, so that a result never depends on how busy the machine was. An estimate that
is off by a factor of 2 only moves the moment of the hand-over.
"""

import math

from sparsecode.dense.matrix import DenseMatrix
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import greatest

SAMPLE = 2  # Signals of a batch that show how large its supports are.
_STREAMED = 0.3  # A multiply-add whose factor comes from memory, as in a product with a vector.
_SPARSE = 1.0  # The same through an index.
_BLOCKED = 0.03  # One in a product of matrices.
_COORDINATE = 50  # The threshold and the extrapolation of one coefficient.
_ROUND = 4e5  # The interpreter's share of a round on a working set.
_ROUNDS = 5  # That a working set usually needs.
_EXCHANGES = 2  # Pivots for each atom of the final support.
_QUICKER = 4  # The factor by which `_quick_pivoting` cuts the cost of pricing.
_COPYING = 12  # Products, in whose time the pivoting kernels get their copies of the matrix.
_SMALL_SUPPORT = 20  # Most are larger.
_ITERATIONS = 500  # That a first-order method usually needs.
_FULLEST = 0.99  # A support that looks full is often done after a thousand sweeps.


def _weight(model: Model) -> int:
    return 2 if model.signal.dtype.kind == "c" else 1


def product(model: Model) -> float:
    """With one vector."""
    matrix, entries = model.operator.sparse, model.operator.n_samples * model.code_shape[1]
    return _weight(model) * (_STREAMED * entries if matrix is None else _SPARSE * matrix.nnz)


def sweep(atoms: int, entries: int, sparse: bool) -> float:
    """Of coordinate descent, for one signal. A sparse column is read twice, a dense one once."""
    return _COORDINATE * atoms + entries * (2 * _SPARSE if sparse else _STREAMED)


def one_round(model: Model) -> float:
    """What a round on working sets costs, whichever method solves on them."""
    n_signals = len(model.signal)
    is_joint = n_signals > 1 and (blocks := model.regulariser.blocks) and blocks.joint
    return _ROUND * (1 if is_joint else n_signals) + n_signals * product(model)


def rounds(model: Model) -> float:
    return _ROUNDS * one_round(model)


def capacity(model: Model) -> int:
    """The largest support."""
    n_atoms = model.code_shape[1]
    return n_atoms if model.regulariser.strong_convexity else min(model.operator.n_samples, n_atoms)


def _pivoting_on_a_set(model: Model, support: int) -> float:
    """For one signal: the Gram matrix of twice the support, and the pivots; less the `rounds`."""
    copy_and_gram = model.operator.n_samples * support * (10 * _STREAMED + 4 * _BLOCKED * support)
    pivots = _crowding(model, support) * _EXCHANGES * _STREAMED * 1.2 * support**3
    is_equality = model.loss.sigma is not None and not greatest(model.loss.sigma)
    return copy_and_gram + (2 if is_equality else 1) * pivots  # Its λ has further to fall.


def _crowding(model: Model, support: int) -> float:
    """A nearly full support sees more exchanges."""
    return 1 + 2 * min(support / model.operator.n_samples, 1) ** 4


def _pivoting_on_all(model: Model, support: int, count: int) -> tuple[float, float]:
    """What all signals share: padded copies, and perhaps the Gram matrix. And so many's pivots."""
    if not isinstance(matrix := model.operator, DenseMatrix):
        return math.inf, math.inf
    (n_signals, n_atoms), each = model.code_shape, product(model)
    # The matrix and the basis are read from the cache, at twice the speed.
    shared, row, priced = _COPYING * each, _EXCHANGES * each / 2, n_atoms / 2
    if matrix.shares_gram(n_signals, model.squares.weights is not None):
        shared, row = shared + n_atoms**2 * (_BLOCKED * matrix.n_samples / 2 + 10 * _STREAMED), 0.0
        priced /= 1 if model.lam is None else _QUICKER
    entries = count * _crowding(model, support) * support
    return shared, entries * (row + _STREAMED * support * (priced + support) / 2)


def pivoting(model: Model, support: int) -> tuple[float, float]:
    """For all the signals: with working sets, and without."""
    support = min(max(support, _SMALL_SUPPORT), capacity(model))
    on_sets = rounds(model) + len(model.signal) * _pivoting_on_a_set(model, support)
    return on_sets, sum(_pivoting_on_all(model, support, len(model.signal)))


def trial(model: Model) -> float:
    """The pivots for each of a few signals that cost no more than working sets for all would."""
    support, allowance, count = capacity(model), rounds(model), min(len(model.signal), SAMPLE)
    while sum(_pivoting_on_all(model, support, count)) > allowance:
        support = 3 * support // 4
        if support < _SMALL_SUPPORT:
            return 0
    return math.inf if support == capacity(model) else _EXCHANGES * support


def favours_descent(model: Model, support: int) -> bool:
    """Over going on with the pivots for all the signals, if the atoms are not too alike."""
    (n_signals, n_samples), support = model.signal.shape, min(support, capacity(model))
    each = sweeps_ahead(support, n_samples) * 2 * sweep(support, support * n_samples, False)
    return rounds(model) + n_signals * each < _pivoting_on_all(model, support, n_signals)[1]


def _iterations(model: Model) -> int:
    """A sparse matrix has no projection, without which ADMM needs more."""
    return _ITERATIONS if model.operator.sparse is None else 3 * _ITERATIONS


def first_order(model: Model) -> float:
    """For all the signals. With a dense matrix that is ADMM, which begins by factorising."""
    (n_signals, n_atoms), n_samples = model.code_shape, model.operator.n_samples
    short, entries = min(n_samples, n_atoms), n_samples * n_atoms
    others = _ROUND / 4 + 5 * n_signals * n_atoms
    if model.operator.sparse is not None:
        # On the penalised form, a product gains no more than a sweep, which costs less.
        iteration = 2 * n_signals * product(model) + others
        return _iterations(model) * iteration if model.constrained else math.inf
    blocked = _weight(model) ** 2 * _BLOCKED
    products = 2 * (product(model) + (n_signals - 1) * blocked * entries)
    if model.constrained:  # Cholesky's factors replace the eigenvectors, all in single precision.
        return (blocked * short * (entries / 2 + short**2) + _ITERATIONS * (products + others)) / 2
    return blocked * short * (entries / 2 + 10 * short**2) + _ITERATIONS * (products + others)


def iterations_for(model: Model, cost: float) -> float:
    """Those of a first-order method that have this cost."""
    return _iterations(model) * cost / first_order(model)


def suits_interior_point(model: Model) -> bool:
    """On a linear program it needs about 20 factorisations, and ADMM thousands of iterations."""
    (n_signals, n_atoms), matrix = model.code_shape, model.operator.sparse
    n_samples = model.operator.n_samples
    gram = _BLOCKED * n_samples * n_atoms**2 if matrix is None else 5 * matrix.nnz**2 / n_samples
    step = gram / 2 + _BLOCKED * n_atoms**3 / 3 + 10 * product(model) + _ROUND / 8
    iteration = 2 * product(model) * (1 + (n_signals - 1) * _BLOCKED / _STREAMED) + _ROUND / 4
    return 20 * n_signals * step <= 10 * _ITERATIONS * (iteration + 20 * model.signal.size)


def sweeps_ahead(support: int, rank: int) -> float:
    """About 5√κ, for the condition κ that so many random atoms have in so many dimensions."""
    root = min(math.sqrt(support / rank), _FULLEST)
    return 5 * (1 + root) / (1 - root)

"""What coding a chunk of data tells the learner. Chunks add up, on threads or across machines."""

from collections.abc import Callable
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np

from sparsecode.arrays import grid
from sparsecode.conv import descent
from sparsecode.conv.costs import suits_descent
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.plan import ConvSolvers
from sparsecode.conv.sparse import add_filters, as_sparse
from sparsecode.core.loop import iterate
from sparsecode.core.stopping import Options, overridden
from sparsecode.dense.active_set import lasso_codes, unsupported
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.plan import DenseSolvers
from sparsecode.functions.term import WeightedL1
from sparsecode.functions.view import View
from sparsecode.learn._kernels import accumulate, compress
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.runtime.numerics import Array, double, plain, ratios, row_dots

_SPARES = 16  # Badly fitted windows kept to replace dead atoms.
_ROUGH = Options(tol=2e-2, max_iter=60)  # Exact convolutional codes would teach no more.
_ROUGH_RULE = overridden(descent.STOPPING, _ROUGH)


Compressed = tuple[Array, Array, Array]


class Chunk(NamedTuple):
    """A signal (H, W, C), zero where it is unobserved. For a matrix, each of W is one signal."""

    values: Array
    known: Array | None


class Statistics(NamedTuple):
    products: Array
    targets: Array
    objective: float
    size: int  # The number of positions.
    n_nonzero: int
    spares: Array  # (count, h, w, C), the worst fitted first.

    def plus(self, other: "Statistics") -> "Statistics":
        sums = map(add, self[:-1], other[:-1])
        return Statistics._make([*sums, _largest(np.concatenate([self.spares, other.spares]))])


def _largest(windows: Array) -> Array:
    return windows[np.argsort(-row_dots(windows, windows), kind="stable")[:_SPARES]]


def windows_at(values: Array, corners: Array, extent: tuple[int, ...]) -> Array:
    """The circular windows (count, h, w, C) with these flat top-left corners."""
    if values.dtype.kind == "c":
        return windows_at(plain(values).view(values.real.dtype), corners, extent).view(values.dtype)
    wrapped = np.pad(values, [*((0, side - 1) for side in extent), (0, 0)], "wrap")
    top, left = np.divmod(corners % values[..., 0].size, values.shape[1])
    rows = grid.gather(wrapped, extent, (top * wrapped.shape[1] + left) * values.shape[2])
    return rows.reshape(len(corners), *extent, -1)


def _model(chunk: Chunk, atoms: Array, lam: float, convolutional: bool, nonneg: bool) -> Model:
    height, width, channels = chunk.values.shape
    flat = (1, -1) if convolutional else (width, channels)
    known = None if chunk.known is None else chunk.known.reshape(flat)
    operator = FilterBank(atoms, (height, width)) if convolutional else DenseMatrix(atoms[0, 0])
    l1 = WeightedL1(np.ones((1, atoms.shape[-1])), lam, nonneg)
    signal = chunk.values + 0j if atoms.dtype.kind == "c" else chunk.values
    return Model.lasso(operator, signal.reshape(flat), l1, known)


def lam_max(chunk: Chunk, atoms: Array, convolutional: bool, nonneg: bool) -> float:
    model = _model(chunk, atoms, 1.0, convolutional, nonneg)
    return float(model.operator.peaks(model.loss.subgradient(double(model.signal)), nonneg).max())


def _rough_codes(model: Model, solvers: Callable[..., Solvers]) -> Any:
    codes = View(model.code_shape, model.code_shape[:1], np.asarray, np.asarray)
    plan = solvers(None, model, codes).plan("auto")
    return iterate(plan, _ROUGH, (as_sparse, np.asarray), warn=False).x


def _compressed(x: Any) -> Compressed:
    return x.indptr.astype(np.int64), x.indices.astype(np.int64), double(x.data)


def _by_filters(model: Model, atoms: Array, chunk: Chunk) -> tuple[Compressed, Array]:
    """The codes, and what they fit."""
    if descent.unsupported(model) or not suits_descent(model, None):
        x = _rough_codes(model, ConvSolvers)
    else:
        x = as_sparse(descent.Descent(model, None).rough_codes(_ROUGH_RULE))
    fitted = np.zeros(chunk.values.shape, model.signal.dtype)
    add_filters(x, atoms, fitted)
    return _compressed(x), fitted.reshape(1, -1)


def _by_matrix(model: Model, atoms: Array, chunk: Chunk) -> tuple[Compressed, Array]:
    if unsupported(model):
        x = _rough_codes(model, partial(DenseSolvers, options=_ROUGH))
        return _compressed(x), x @ atoms[0, 0].T
    x, residual = lasso_codes(model, 4 * atoms.shape[-1])
    fitted = model.signal - residual if model.observed is None else model.operator.forward(x)
    return compress(x), fitted


def gather(chunk: Chunk, atoms: Array, lam: float, convolutional: bool, nonneg: bool) -> Statistics:
    """Code one chunk with atoms (h, w, C, M). The learner has no use for a certificate."""
    (height, width, channels), (h, w, _, n_atoms) = chunk.values.shape, atoms.shape
    model = _model(chunk, atoms, lam, convolutional, nonneg)
    signal, known = model.signal, model.observed
    codes, fitted = (_by_filters if convolutional else _by_matrix)(model, atoms, chunk)
    residual = model.loss.subgradient(signal - fitted)
    misfit = 0.5 * np.sum(model.squares.dual_lengths(residual) ** 2)
    objective = misfit + lam * np.abs(codes[2]).sum()
    if known is not None:
        # Filling in what the codes predict majorises the weighted misfit by an unweighted one.
        residual = ratios(residual, known.max())
        signal = (fitted + residual).astype(signal.dtype)
    products = np.zeros((n_atoms, 2 * h - 1, 2 * w - 1, n_atoms), atoms.dtype)
    targets, count = np.zeros((n_atoms, h, w, channels), atoms.dtype), len(codes[2])
    accumulate(codes, plain(signal).reshape(chunk.values.shape), products, targets)

    residual = residual.reshape(chunk.values.shape)
    errors = row_dots(residual.reshape(-1, channels), residual.reshape(-1, channels))
    worst = np.argsort(-errors)[: _SPARES * h * w : h * w] - (h // 2 * width + w // 2)
    spares = _largest(windows_at(residual, worst, (h, w)))
    return Statistics(products, targets, objective, height * width, count, spares)

"""What coding a piece of data tells the learner. Pieces add up, on threads or across machines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsecode.conv.auto import conv_admm
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.core.arrays import Array, plain, ratios, row_dots
from sparsecode.core.loop import Options, iterate
from sparsecode.dense.active_set import lasso_codes
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.functions.sparsity import WeightedL1
from sparsecode.learn._kernels import accumulate
from sparsecode.methods import ADMM
from sparsecode.model.model import Model

_SPARES = 16  # Badly fitted windows kept to replace dead atoms.
_ROUGH = Options(tol=2e-2, max_iter=60)  # Exact convolutional codes would teach no more.


class Piece(NamedTuple):
    """A signal (H, W, C), zero where it is unobserved. For a matrix, each of W is one signal."""

    values: Array
    known: Array | None


@dataclass(frozen=True)
class Statistics:
    products: Array
    targets: Array
    objective: float
    size: int  # The number of positions.
    n_nonzero: int
    spares: Array  # (count, h, w, C), the worst fitted first.

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.products + other.products,
            self.targets + other.targets,
            self.objective + other.objective,
            self.size + other.size,
            self.n_nonzero + other.n_nonzero,
            _largest(np.concatenate([self.spares, other.spares])),
        )


def _largest(windows: Array) -> Array:
    return windows[np.argsort(-row_dots(windows, windows), kind="stable")[:_SPARES]]


def windows_at(values: Array, corners: Array, extent: tuple[int, ...]) -> Array:
    """The circular windows (count, h, w, C) with these flat top-left corners."""
    top, left = np.divmod(corners[:, None, None], values.shape[1])
    i, j = np.indices(extent)
    return values[(top + i) % len(values), (left + j) % values.shape[1]]


def gather(piece: Piece, atoms: Array, lam: float, convolutional: bool) -> Statistics:
    """Code one piece with atoms (h, w, C, M). The learner has no use for a certificate."""
    (height, width, channels), (h, w, _, n_atoms) = piece.values.shape, atoms.shape
    flat = (1, -1) if convolutional else (width, channels)
    signal = piece.values.reshape(flat)
    known = None if piece.known is None else piece.known.reshape(flat)
    operator = FilterBank(atoms, (height, width)) if convolutional else DenseMatrix(atoms[0, 0])
    model = Model.lasso(operator, signal, WeightedL1(np.ones((1, n_atoms)), lam), known)
    if convolutional:
        x = iterate(conv_admm(model, ADMM(), None), _ROUGH, warn=False).x
        residual = model.loss.subgradient(signal - operator.forward(x))
    else:
        x, residual = lasso_codes(model, 4 * n_atoms)
    objective = 0.5 * np.sum(model.squares.dual_lengths(residual) ** 2) + model.regulariser.value(x)
    if known is not None:
        # Filling in what the codes predict majorises the weighted misfit by an unweighted one.
        residual = ratios(residual, known.max())
        signal = (operator.forward(x) + residual).astype(signal.dtype)
    products = np.zeros((n_atoms, 2 * h - 1, 2 * w - 1, n_atoms))
    targets, maps = np.zeros((n_atoms, h, w, channels)), x.reshape(height, width, n_atoms)
    count = accumulate(maps, plain(signal).reshape(piece.values.shape), products, targets)

    residual = residual.reshape(piece.values.shape)
    errors = row_dots(residual.reshape(-1, channels), residual.reshape(-1, channels))
    worst = np.argsort(-errors)[: _SPARES * h * w : h * w] - (h // 2 * width + w // 2)
    spares = _largest(windows_at(residual, worst, (h, w)))
    return Statistics(products, targets, objective, height * width, count, spares)

"""Least squares on a given support."""

import numpy as np
import scipy.optimize

from sparsecode.core.arrays import Array, double
from sparsecode.dense.column_frame import ColumnFrame
from sparsecode.dense.matrix import MatrixFrame
from sparsecode.model.model import Model


def refit(model: Model, support: Array) -> Array:
    """The codes (B, M) that fit the model's signals best on `support`; the shortest, if many."""
    frame, weights = model.frame, model.fidelity.weights
    assert isinstance(frame, ColumnFrame)
    x = np.zeros(support.shape, model.signal.dtype)
    for b in np.flatnonzero(support.any(1)):
        root = 1.0 if weights is None else np.sqrt(double(weights[b]))
        atoms, target = np.flatnonzero(support[b]), root * double(model.signal[b])
        if model.regulariser.nonneg:
            x[b, atoms] = scipy.optimize.nnls((root * frame.columns(atoms)).T, target)[0]
        elif isinstance(frame, MatrixFrame):
            x[b, atoms] = np.linalg.lstsq((root * double(frame.columns(atoms))).T, target)[0]
        else:
            x[b, atoms] = frame.least_squares(support[b][None, None], root, target[None])
    return x

"""What the problems with a matrix have in common: their shapes and their checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.plan import DenseSolvers
from sparsecode.dense.specialists import Runs
from sparsecode.functions.view import View
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.model.model import Model
from sparsecode.model.objective import Objective
from sparsecode.model.problem import CodingProblem, Data
from sparsecode.operators.matrices import Matrix, MatrixFree
from sparsecode.operators.protocol import Synthesis, is_operator
from sparsecode.runtime.lazy import is_lazy, shape_of
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, complex_if

_COPIED_BYTES = 1 << 22  # A dictionary up to this size is copied, so that its owner may change it.


def read_dictionary(dictionary: Any, name: str) -> DenseMatrix | MatrixFree:
    if scipy.sparse.issparse(dictionary) or is_operator(dictionary):
        return MatrixFree(Matrix(dictionary, name))
    matrix = checks.numeric(dictionary, name, complex_ok=True, ndim=[2])
    usable = matrix.nbytes > _COPIED_BYTES and matrix.flags.forc and matrix.flags.aligned
    operator = DenseMatrix(matrix if usable else matrix.copy())
    if not 1e-150 < operator.energy < 1e150:  # One pass gives the energy and clears most matrices.
        checks.finite(matrix, name)
    return operator


def read_columns(
    value: Any, name: str, length: int, ndims: Sequence[int], dictionary: Synthesis
) -> Array:
    """A vector or columns of this length, unchecked for NaN, and complex if the dictionary is."""
    array = checks.numeric(value, name, complex_ok=True)
    if array.ndim not in ndims or len(array) != length:
        shapes = " or ".join([f"({length},)", f"({length}, K)"][n - 1] for n in ndims)
        other = {1: "; BPDN takes a single signal", 2: "; MMVBPDN takes many signals"}
        hint = other.get(array.ndim, "") if array.ndim not in ndims else ""
        raise ValueError(
            f"{name} must have shape {shapes} to match the dictionary, got {array.shape}{hint}"
        )
    return complex_if(array, dictionary.dtype)


def as_rows(columns: Array) -> Array:
    return columns.T if columns.ndim == 2 else columns[None]


def as_columns(rows: Array, batch: tuple[int, ...]) -> Array:
    return rows.reshape(*batch, -1).T


def down_columns(values: Any, ndim: int) -> Any:
    """Let a vector of weights apply to every column, where NumPy would lay it along the rows."""
    if ndim == 2 and len(shape_of(values)) == 1:
        return (values if is_lazy(values) else np.asarray(values))[:, None]
    return values


class DenseProblem(CodingProblem):
    _signal_ndims: ClassVar[tuple[int, ...]]
    _methods: ClassVar[tuple[type, ...]]
    _if_too_large = "solve fewer columns at once, or give MMVBPDN a Dask array"
    _runs: Runs | None = None

    def __init__(self, matrix: Any, name: str, objective: Objective, method: str | Method) -> None:
        self._objective, self._operator = objective.checked(), read_dictionary(matrix, name)
        self._method = choose(method, self._methods, type(self).__name__)
        (n_atoms,), weights = self._operator.code_shape, self._objective.weights
        if weights is not None and weights.shape[:1] not in [(), (1,), (n_atoms,)]:
            raise ValueError(
                f"weights must have a row for each of {n_atoms} atoms, got {weights.shape}"
            )

    def _arguments(self) -> dict[str, Any]:
        matrix = self._operator.matrix  # BasisPursuit calls it A.
        return self._objective.arguments() | {"D": matrix, "A": matrix, "method": self._method}

    def reconstruct(self, x: ArrayLike) -> Array:
        """Return the signals that codes stand for: the dictionary times `x`.

        Parameters
        ----------
        x : array_like, shape (M,) or (M, K)
            The codes.

        Returns
        -------
        ndarray, shape (N,) or (N, K)

        Examples
        --------
        >>> import sparsecode as sc
        >>> sc.BPDN([[1, 2], [0, 1]]).reconstruct([1, 1]).tolist()
        [3.0, 1.0]
        """
        codes = read_columns(x, "x", self._operator.code_shape[0], (1, 2), self._operator)
        signals = self._operator.forward(as_rows(checks.finite(codes, "x")))
        return as_columns(signals, codes.shape[1:])

    def _read(self, signal: Any, observed: Any) -> Data:
        operator = self._operator
        values = read_columns(signal, "signal", operator.n_samples, self._signal_ndims, operator)
        values, weights = checks.samples(values, down_columns(observed, values.ndim))
        batch = values.shape[1:]
        maps = as_rows, partial(as_columns, batch=batch)
        signals = View(values.shape, batch, *maps)
        codes = View((*operator.code_shape, *batch), batch, *maps)
        rows = None if weights is None else as_rows(weights)
        return Data(operator, as_rows(values), rows, codes, signals)

    def _model(self, data: Data, objective: Objective) -> Model:
        if objective.weights is not None:
            weights = down_columns(objective.weights, len(data.codes.shape))
            objective = replace(objective, weights=weights)
        return super()._model(data, objective)

    def _solvers(
        self, model: Model, codes: View, start: Start | None, options: Options
    ) -> DenseSolvers:
        require_memory(model.bytes_for(codes=1, signals=1), self._if_too_large)  # For the result.
        return DenseSolvers(start, model, codes, options, self._runs)

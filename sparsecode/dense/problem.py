"""What the problems with a matrix have in common: shapes, checks and the choice of method."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.core.lazy import is_lazy
from sparsecode.core.loop import Certificate, Controls, Stepper
from sparsecode.core.memory import require_memory
from sparsecode.core.problem import Present, Problem, Start
from sparsecode.dense.auto import begin_run
from sparsecode.dense.column_frame import ColumnFrame
from sparsecode.dense.operator_frame import as_frame
from sparsecode.methods.active_set import ActiveSet
from sparsecode.methods.choice import choose
from sparsecode.model.model import Model
from sparsecode.model.objective import Terms


def read_columns(
    value: Any, name: str, length: int, ndims: Sequence[int], frame: ColumnFrame
) -> Array:
    """A vector or columns of this length, unchecked for NaN, and complex if the frame is."""
    array = checks.numeric(value, name, complex_ok=True)
    if array.ndim not in ndims or len(array) != length:
        shapes = " or ".join([f"({length},)", f"({length}, K)"][n - 1] for n in ndims)
        other = {1: "; BPDN takes a single signal", 2: "; MMVBPDN takes many signals"}
        hint = other.get(array.ndim, "") if array.ndim not in ndims else ""
        raise ValueError(
            f"{name} must have shape {shapes} to match the dictionary, got {array.shape}{hint}"
        )
    return array.astype(np.result_type(array, np.complex64)) if frame.dtype.kind == "c" else array


def as_rows(columns: Array) -> Array:
    return np.atleast_2d(columns.T)


def as_columns(rows: Array, batch: tuple[int, ...]) -> Array:
    return rows.reshape(*batch, -1).T


class DenseProblem(Problem):
    _signal_ndims: ClassVar[tuple[int, ...]]
    _methods: ClassVar[tuple[type, ...]]

    def __init__(self, dictionary: Any, name: str, terms: Terms, method: Any) -> None:
        self._frame, self._terms = as_frame(dictionary, name), terms
        self._method = choose(method, self._methods, type(self).__name__)
        n_atoms = self._frame.code_shape[1]
        if terms.weights is not None and terms.weights.shape[:1] not in [(), (1,), (n_atoms,)]:
            raise ValueError(
                f"weights must have one row for each of the {n_atoms} atoms, "
                f"got shape {terms.weights.shape}"
            )

    def reconstruct(self, x: ArrayLike) -> Array:
        """Return the dictionary times `x`, of shape (M,) or (M, K)."""
        codes = read_columns(x, "x", self._frame.code_shape[1], (1, 2), self._frame)
        rows = as_rows(checks.finite(codes, "x"))[:, None]
        return as_columns(self._frame.forward(rows), codes.shape[1:])

    def _model(self, signal: Any, observed: Any) -> tuple[Model, tuple[int, ...]]:
        """The problem with a signal in each row, and the shape of the user's batch."""
        frame, terms = self._frame, self._terms
        values = read_columns(signal, "signal", frame.n_samples, self._signal_ndims, frame)
        if terms.nonneg and values.dtype.kind == "c":
            raise ValueError("nonneg needs real data, but the signal or the dictionary is complex")
        values, known = checks.samples(values, down_columns(observed, values.ndim))
        batch, n_atoms = values.shape[1:], frame.code_shape[1]
        weights = down_columns(terms.weights, values.ndim)
        if weights is not None:
            weights = checks.weights(weights, "weights", (n_atoms, *batch)).T
        data = terms.data_term(as_rows(values), None if known is None else as_rows(known), batch)
        return Model(frame, data, terms.sparsity_term(weights, n_atoms, batch)), batch

    def _begin(
        self, signal: Any, observed: Any, warm_start: Any, controls: Controls
    ) -> tuple[Stepper, Present]:
        model, batch = self._model(signal, observed)
        copies = 1.2 if self._method == "auto" or isinstance(self._method, ActiveSet) else 6
        require_memory(
            copies
            * model.signal.itemsize
            * len(model.signal)
            * (model.code_shape[2] + model.frame.n_samples),
            "solve fewer columns at once, or give MMVBPDN a Dask array",
        )

        def present(known: Certificate) -> Certificate:
            dual = as_columns(np.asarray(known.dual), batch)
            return replace(known, x=as_columns(known.x, batch), dual=dual)

        start = None
        if warm_start is not None:
            shapes = (model.code_shape[2], *batch), (model.frame.n_samples, *batch)
            x, dual, rho = Start.read(warm_start, *shapes, model.signal.dtype)
            start = Start(as_rows(x)[:, None], None if dual is None else as_rows(dual), rho)
        return begin_run(model, self._method, start, batch, controls), present


def down_columns(values: Any, ndim: int) -> Any:
    """Let a vector of weights apply to every column, where NumPy would lay it along the rows."""
    return (
        (values if is_lazy(values) else np.asarray(values))[:, None]
        if ndim == 2 and np.ndim(values) == 1
        else values
    )

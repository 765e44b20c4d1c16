"""`MMVBPDN` on a Dask array: one task for each chunk of columns."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array, ratio
from sparsecode.core.lazy import as_array, compute, later
from sparsecode.core.loop import Controls
from sparsecode.core.result import Result, Status
from sparsecode.dense.problem import DenseProblem, down_columns


@dataclass(frozen=True, eq=False)
class LazyResult:
    """A `Result` that is yet to be computed.

    `x` and `dual` are Dask arrays, and the other attributes are `dask.delayed` values. Each
    computation solves the chunks again, so ask for all that you need at once, or use `compute`.
    """

    x: Any
    dual: Any
    objective: Any
    gap: Any
    n_iter: Any
    status: Any
    converged: Any

    def compute(self) -> Result:
        """Solve all the chunks and gather them. `n_iter` is their most; `history` is empty."""
        names = "x", "dual", "objective", "gap", "n_iter", "status"
        return Result(
            **dict(zip(names, compute(*attrgetter(*names)(self)), strict=True)), history={}
        )


def _solve_chunk(
    controls: Controls,
    problem: DenseProblem,
    signal: Array,
    observed: Any,
    start: Any,
    weights: Any,
    sigma: Any,
    radius: Any,
) -> Result:
    problem = copy.copy(problem)
    problem._terms = replace(problem._terms, weights=weights, sigma=sigma, radius=radius)
    return problem.solve(signal, observed=observed, warm_start=start, **vars(controls))


def _figures(result: Result) -> tuple[float, float, int, Status]:
    return result.objective, result.objective * (result.gap or 0), result.n_iter, result.status


def _total(*figures: tuple[float, float, int, Status]) -> tuple[float, float, int, Status, bool]:
    objectives, excesses, counts, statuses = zip(*figures, strict=True)
    status = max(statuses, key=list(Status).index)
    objective = sum(objectives)
    return (
        objective,
        ratio(sum(excesses), objective),
        max(counts),
        status,
        status is Status.CONVERGED,
    )


def solve_by_chunks(
    problem: DenseProblem, signal: Any, observed: Any, warm_start: Any, controls: Controls
) -> LazyResult:
    import dask.array
    from dask import delayed

    frame, terms = problem._frame, problem._terms
    if terms.joint or controls.callback or controls.progress:
        raise ValueError("joint, callback and progress need all columns at once, not a Dask array")
    if signal.ndim != 2 or len(signal) != frame.n_samples or not signal.size > 0:
        raise ValueError(f"signal must have shape ({frame.n_samples}, K), got {signal.shape}")
    dtype = np.dtype(checks.float_type(signal.dtype))
    dtype = np.result_type(dtype, np.complex64) if frame.dtype.kind == "c" else dtype
    start = warm_start.x if isinstance(warm_start, Result | LazyResult) else warm_start
    by_column: list[Any] = [
        down_columns(observed, 2),
        start,
        down_columns(terms.weights, 2),
        terms.sigma,
        terms.radius,
    ]
    if any(np.shape(each)[-1:] not in [(), (1,), signal.shape[1:]] for each in by_column):
        raise ValueError(
            f"observed, warm_start, weights and the bounds must fit {signal.shape[1]} columns"
        )
    shared = copy.copy(problem)
    shared._terms = replace(terms, weights=None, sigma=None, radius=None)
    shared = delayed(shared, traverse=False)  # It travels once to each worker.

    results, xs, duals = [], [], []
    for first, stop in pairwise(np.cumsum((0, *signal.chunks[1])).tolist()):
        parts = [
            each if np.shape(each)[-1:] in [(), (1,)] else each[..., first:stop]
            for each in (signal, *by_column)
        ]
        results.append(result := later(partial(_solve_chunk, controls), shared, *parts))
        xs.append(as_array(result.x, (frame.code_shape[1], stop - first), dtype))
        duals.append(as_array(result.dual, (frame.n_samples, stop - first), dtype))
    total = later(_total, *(later(_figures, result) for result in results))
    return LazyResult(
        dask.array.hstack(xs), dask.array.hstack(duals), *(total[i] for i in range(5))
    )

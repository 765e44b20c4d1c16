"""`MMVBPDN` on a Dask array: one task for each chunk of columns."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.core.result import Result, Status
from sparsecode.core.stopping import Options
from sparsecode.dense.problem import DenseProblem, down_columns
from sparsecode.functions.adapter import Inspected
from sparsecode.model.path import NO_LAM
from sparsecode.runtime.lazy import as_array, compute, cut, is_lazy, later, later_all, shape_of
from sparsecode.runtime.numerics import ratio


@dataclass(frozen=True, eq=False)
class LazyResult(Stored):
    """A `Result` that is yet to be computed.

    Each computation solves the chunks again, so ask for all that you need at once, or use
    `compute`.

    Attributes
    ----------
    x, dual : Dask array
        As in `Result`.
    objective, gap, n_iter, status, converged, method, stopping : Delayed
        As in `Result`, for all the columns together.

    Examples
    --------
    >>> import dask.array as da, numpy as np, sparsecode as sc
    >>> lazy = sc.MMVBPDN(np.eye(2), lam=0.5).solve(da.ones((2, 6), chunks=3))
    >>> lazy.x.shape
    (2, 6)
    """

    x: Any
    dual: Any
    objective: Any
    gap: Any
    n_iter: Any
    status: Any
    converged: Any
    method: Any = None
    stopping: Any = None

    def compute(self) -> Result:
        """Solve all the chunks and gather them.

        Returns
        -------
        Result
            Its `n_iter` is the most that a chunk took, and its `history` is empty.

        Examples
        --------
        >>> import dask.array as da, numpy as np, sparsecode as sc
        >>> lazy = sc.MMVBPDN(np.eye(2), lam=0.5).solve(da.ones((2, 6), chunks=3))
        >>> lazy.compute().objective
        4.5
        """
        values = dict(zip(vars(self), compute(*vars(self).values()), strict=True))
        del values["converged"]
        return Result(**values, history={})


_BY_COLUMN = "weights", "sigma", "radius"


def _solve_chunk(options: Options, problem: DenseProblem, *columns: Any) -> Result:
    (signal, observed, start, *keywords), problem = columns, copy.copy(problem)
    problem._objective = replace(problem._objective, **dict(zip(_BY_COLUMN, keywords, strict=True)))
    signal, observed = checks.chunk_samples(signal, observed)
    return problem.solve(signal, observed=observed, warm_start=start, **vars(options))


def _without_arrays(result: Result) -> Result:
    return replace(result, x=np.zeros(0), dual=None, history={})


def _total(*results: Result) -> Result:
    """The worst status and the most iterations, with the method that took them."""
    objective = sum(each.objective for each in results)
    excesses = [each.objective * each.gap for each in results if each.gap is not None]
    return replace(
        max(results, key=attrgetter("n_iter")),
        objective=objective,
        gap=ratio(sum(excesses), objective) if excesses else None,
        status=max((each.status for each in results), key=list(Status).index),
    )


def solve_by_chunks(
    problem: DenseProblem, signal: Any, observed: Any, warm_start: Any, options: Options
) -> LazyResult:
    from dask import delayed

    operator, objective = problem._operator, problem._objective
    if objective.lam is None:
        raise TypeError(NO_LAM)
    if objective.joint or options.callback or options.progress:
        raise ValueError("joint, callback and progress need all columns at once, not a Dask array")
    functions = [each for each in (objective.regulariser, objective.loss) if each is not None]
    if not all(Inspected(f).treats_signals_apart for f in functions):
        raise ValueError("a Dask array needs a regulariser and a loss with separable = True")
    if signal.ndim != 2 or len(signal) != operator.n_samples or not signal.size > 0:
        raise ValueError(f"signal must have shape ({operator.n_samples}, K), got {signal.shape}")
    dtype = np.dtype(checks.float_type(signal.dtype))
    dtype = np.result_type(dtype, np.complex64) if operator.dtype.kind == "c" else dtype
    start = warm_start.x if isinstance(warm_start, Result | LazyResult) else warm_start
    keywords = down_columns(objective.weights, 2), objective.sigma, objective.radius
    by_column: list[Any] = [signal, down_columns(observed, 2), start, *keywords]
    if any(shape_of(each)[-1:] not in [(), (1,), signal.shape[1:]] for each in by_column):
        raise ValueError(
            f"observed, warm_start, weights and the bounds must fit {signal.shape[1]} columns"
        )
    shared = copy.copy(problem)
    shared._objective = replace(objective, weights=None, sigma=None, radius=None)
    shared = delayed(shared, traverse=False)  # It travels once to each worker.

    spans = [slice(*pair) for pair in pairwise(accumulate(signal.chunks[1], initial=0))]
    spans = [span for span in spans if span.stop > span.start]

    def part(values: Any, span: slice) -> Any:
        if shape_of(values)[-1:] in [(), (1,)]:
            return values
        values = values if is_lazy(values) else np.asanyarray(values)
        return cut(values, (*[slice(None)] * (values.ndim - 1), span))

    solve = partial(_solve_chunk, options)
    results = later_all([(solve, shared, *(part(v, span) for v in by_column)) for span in spans])

    def joined(name: str, rows: tuple[int, ...]) -> Any:
        tasks = later_all([(attrgetter(name), result) for result in results])
        chunks = [*([n] for n in rows), [span.stop - span.start for span in spans]]
        array = as_array(tasks, chunks, np.empty((0,) * len(chunks), dtype))
        return array.rechunk({len(rows): signal.chunks[1]})

    total = later(_total, *later_all([(_without_arrays, result) for result in results]))
    figures = attrgetter("objective", "gap", "n_iter", "status", "converged", "method", "stopping")
    dual = joined("dual", (operator.n_samples,)).rechunk(signal.chunks)
    return LazyResult(joined("x", operator.code_shape), dual, *figures(total))

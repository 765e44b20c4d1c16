"""The lasso on some blocks of atoms: the inner problem of coordinate descent."""

import math
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from sparsecode.dense import _descent_kernels as kernels
from sparsecode.dense import costs
from sparsecode.dense._descent_kernels import Columns, Penalty
from sparsecode.runtime.numerics import Array, extremes, fits_single, norm, ratio
from sparsecode.runtime.threads import parallel_map, split

_MEMORY = 20  # Sweeps that an extrapolation mixes. With 5, a large support needs twice as many.
_LEAST_MEMORY = 4
_READING = 4  # Multiply-adds in the time that it takes to read one entry from memory.
# In one call; and its nanoseconds, for Ctrl-C. Atoms that are not alike need fewer than the least.
_LEAST_SWEEPS, _MOST_SWEEPS, _LONGEST_CALL = 40, 300, 2e8
# Dense atoms with more entries leave the cache, and are worth a copy in single precision. That can
# shrink the moves by this much, before the correlations must be renewed.
_CACHED_ENTRIES, _SINGLE_REDUCTION = 200_000, 1e-4


class DescentSet:
    """It owns its codes x, and keeps their `residual` from the `target`."""

    def __init__(
        self, columns: Columns, penalty: Penalty, curvatures: Array, x: Array, target: Array
    ) -> None:
        self.columns, self.penalty, self.curvatures = columns, penalty, curvatures
        self.x, self.target, self.entries = x, target, int(columns.sizes.sum())
        kernels.find_curvatures(columns, penalty.starts, np.zeros_like(target[:1]), curvatures)
        each = costs.sweep(len(x), self.entries, len(columns.rows) > 0)
        self.sweep_cost = len(target) * target.itemsize / 8 * each
        self.cost, self.is_slow = 0.0, False  # Whether the last sweeps were cut short.
        self.allowance = math.inf  # For the cost.
        self.c: Array | None = None  # The residual's correlations, where they are known.

    @cached_property
    def residual(self) -> Array:
        def share(part: slice) -> Array:
            residual = np.zeros_like(self.target) if part.start else self.target.copy()
            kernels.subtract(self.columns.part(part), self.x[part], residual)
            return residual

        return reduce(iadd, parallel_map(share, self._tasks))

    @cached_property
    def _tasks(self) -> list[slice]:
        """For a pass over the atoms, which is bound by reading them."""
        return split(len(self.x), _READING * len(self.target) * ratio(self.entries, len(self.x)))

    def _correlations(self) -> Array:
        c, residual = np.empty_like(self.x), self.residual
        parallel_map(
            lambda part: kernels.correlate(self.columns.part(part), residual, c[part]), self._tasks
        )
        return c

    @cached_property
    def _single(self) -> Columns | None:
        columns = self.columns
        if len(columns.rows) or self.entries < _CACHED_ENTRIES or self.x.dtype.kind == "c":
            return None
        if not fits_single(*np.sqrt(extremes(self.curvatures)), norm(self.target)):
            return None
        values, first = np.empty(self.entries, np.float32), columns.sizes.cumsum() - columns.sizes
        parallel_map(
            lambda part: kernels.pack(columns.part(part), values[first[part.start] :]), self._tasks
        )
        return columns._replace(values=values, first=first)

    def descend(self, level: float, reduction: float, may_round: bool) -> None:
        """Sweep under `level` times the penalty, until the moves have shrunk by `reduction`."""
        starts, cuts, thresholds, l2, nonneg = self.penalty
        penalty = Penalty(starts, level * cuts, level * thresholds, level * l2, nonneg)
        if not len(self.x):
            return
        if not may_round or self._single is None:
            return self._sweep(self.columns, penalty, reduction)
        calls = 2 if reduction < _SINGLE_REDUCTION else 1
        for _ in range(calls):
            self._sweep(self._single, penalty, max(reduction ** (1 / calls), _SINGLE_REDUCTION))
            if self.is_slow:
                break

    def _sweep(self, columns: Columns, penalty: Penalty, reduction: float) -> None:
        c = self._correlations() if self.c is None else self.c
        zeros = np.zeros(self.target.shape, self.x.dtype if columns is self.columns else np.float32)
        left = min(self.allowance - self.cost, _LONGEST_CALL)
        most = int(min(max(ratio(left, self.sweep_cost), _LEAST_SWEEPS), _MOST_SWEEPS))
        # Mixing whole residuals must not cost more than a sweep does.
        memory = min(max(self.entries // self.target.shape[1], _LEAST_MEMORY), _MEMORY)
        arrays = self.curvatures, self.x, c, zeros
        step, sweeps = kernels.descend(columns, penalty, *arrays, reduction, most, memory)
        self.x += step
        self.c, self.cost, self.is_slow = None, self.cost + sweeps * self.sweep_cost, sweeps == most
        vars(self).pop("residual", None)

    def aim_at(self, target: Array) -> None:
        self.residual, self.target, self.c = self.residual + (target - self.target), target, None

    def l1_norm(self) -> float:
        return float(np.sum(self.penalty.thresholds * np.abs(self.x)))

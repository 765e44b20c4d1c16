"""The lasso on some blocks of atoms: the inner problem of coordinate descent."""

from functools import cached_property

import numpy as np

from sparsecode.dense import _descent_kernels as kernels
from sparsecode.dense import costs
from sparsecode.dense._descent_kernels import Columns, Penalty
from sparsecode.runtime.numerics import Array, extremes, fits_single, norm, ratio

_MEMORY = 20  # Sweeps that an extrapolation mixes. With 5, a large support needs twice as many.
_LEAST_MEMORY = 4
_MOST_SWEEPS, _LONGEST_CALL = 300, 2e8  # In one call; and its nanoseconds, for Ctrl-C.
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
        self.c: Array | None = None  # The residual's correlations, where they are known.

    @cached_property
    def residual(self) -> Array:
        residual = self.target.copy()
        kernels.subtract(self.columns, self.x, residual)
        return residual

    @cached_property
    def _single(self) -> Columns | None:
        columns = self.columns
        if len(columns.rows) or self.entries < _CACHED_ENTRIES or self.x.dtype.kind == "c":
            return None
        if not fits_single(*np.sqrt(extremes(self.curvatures)), norm(self.target)):
            return None
        kernels.pack(columns, values := np.empty(self.entries, np.float32))
        return columns._replace(values=values, first=columns.sizes.cumsum() - columns.sizes)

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
        if (c := self.c) is None:
            kernels.correlate(self.columns, self.residual, c := np.empty_like(self.x))
        zeros = np.zeros(self.target.shape, self.x.dtype if columns is self.columns else np.float32)
        most = int(min(max(ratio(_LONGEST_CALL, self.sweep_cost), _MEMORY), _MOST_SWEEPS))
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

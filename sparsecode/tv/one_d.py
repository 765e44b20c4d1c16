"""Total-variation denoising along one axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array, double, plain, ratios
from sparsecode.core.jit import Kernel
from sparsecode.core.problem import Begun, Problem
from sparsecode.core.result import Result
from sparsecode.core.stepper import Certificate, Report, Run, Start
from sparsecode.core.stopping import Options, StoppingRule
from sparsecode.core.threads import parallel_map, split
from sparsecode.functions import L1
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.admm_blocks import Blocks, ExactBlock
from sparsecode.methods.admm_driver import AdmmStepper
from sparsecode.methods.choice import choose
from sparsecode.methods.direct import direct_run
from sparsecode.methods.form import Form, Method
from sparsecode.operators.protocol import LinearMap
from sparsecode.tv import _line_kernels as kernels
from sparsecode.tv import common
from sparsecode.tv.segments import LONG, solve_in_segments

_DUAL_STOPPING = StoppingRule(gap_tol=1e-6, max_iter=common.DUAL_MAX_ITER)


@dataclass(frozen=True)
class _Lines:
    """Signals (B, n) with their weights."""

    y: Array
    known: Array | None
    lam: float
    weights: Array | None
    box: tuple[float, float]

    def each(self, kernel: Kernel, numbers: tuple[Any, ...], *arrays: Array) -> list[Any]:
        """Run a kernel over the batch on the thread pool."""

        def work(part: slice) -> Any:
            shared = self.known, self.weights
            known, weights = (w if w is None or len(w) == 1 else w[part] for w in shared)
            rows = (array[part] for array in arrays)
            return kernel(self.y[part], known, self.lam, weights, *numbers, *rows)

        count, n = self.y.shape
        return parallel_map(work, split(count, 100 * n, most=max(1, 500_000 // n)))

    def certify(self, kernel: Kernel, x: Array, u: Array) -> Certificate:
        objective, gap = np.sum(self.each(kernel, (self.box,), x, u), axis=0)
        return Certificate(x, u, float(objective), float(objective - gap))

    def solve_exactly(self) -> Certificate:
        if self.known is None and self.weights is None and self.y.size == self.y.shape[1] > LONG:
            return solve_in_segments(self.y[0], self.lam, self.box)
        return self.certify(kernels.solve_exactly, np.empty_like(self.y), self.empty_dual())

    def lam_max(self) -> float:
        known = np.broadcast_to(1.0 if self.known is None else self.known, self.y.shape)
        mean = ratios((known * self.y).sum(1, keepdims=True), known.sum(1, keepdims=True))
        sums = np.abs(np.cumsum(known * (self.y - mean), axis=1)[:, :-1])
        return float(ratios(sums, 1.0 if self.weights is None else self.weights).max(initial=0))

    def empty_dual(self) -> Array:
        return np.empty((len(self.y), self.y.shape[1] - 1))


class _DualLines(common.DualStepper):
    def __init__(self, method: DualProximalGradient, lines: _Lines, u: Array) -> None:
        least = 1.0 if lines.known is None else float(lines.known.min())
        if least == 0:
            raise ValueError(
                "DualProximalGradient needs a strongly convex misfit, so no sample may be "
                "missing; use method='auto' or 'admm'"
            )
        super().__init__(method, slope=4 / least)
        self.lines, self.u, self.other = lines, u, u.copy()

    def advance(self, factor: float) -> tuple[Report, bool]:
        sums = self.lines.each(kernels.dual_step, ((factor, self.length),), self.u, self.other)
        self.u, self.other = self.other, self.u
        return self.report(sums)

    def evaluate(self) -> Certificate:
        x = np.empty_like(self.lines.y)
        self.lines.each(kernels.primal, (), self.u, x)
        return self.lines.certify(kernels.evaluate, x, self.u.copy())


class _Smoothing(LinearMap):
    """The differences D, and ADMM's x-step, which is a tridiagonal solve."""

    norm = 2.0

    def __init__(self, lines: _Lines) -> None:
        self.lines = lines

    def forward(self, x: Array) -> Array:
        return np.diff(x)

    def adjoint(self, u: Array) -> Array:
        return -np.diff(u, prepend=0, append=0)

    def update(self, rho: float, x: Array, ax: Array, target: Array) -> tuple[Array, Array, float]:
        x = np.empty(x.shape)
        self.lines.each(kernels.smooth, (rho,), target, x)
        return x, self.forward(x), 0.0

    def certify(self, x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        return self.lines.certify(kernels.evaluate, x.astype(self.lines.y.dtype), duals[0].copy())


class TV1D(Problem):
    """Minimise ½‖x − y‖² + λ Σ|x[i+1] − x[i]| along one axis; the other axes are a batch.

    The result's `dual` is in float64, and has one entry for each difference.

    Parameters
    ----------
    lam : float
    axis : int
    weights : array_like, optional
        Multiplies λ for each difference: a vector of length n − 1, or an array that broadcasts
        against ``np.diff(y, axis=axis)``.
    method : str or method
        "auto" is direct and exact, in time linear in the length, and needs no warm start.
        `DualProximalGradient` and `ADMM` iterate.

    Examples
    --------
    >>> import sparsecode as sc
    >>> result = sc.TV1D(lam=1).solve([0, 0, 4, 4])
    >>> sc.plateaus(result)
    [(0, 2, 0.5), (2, 4, 3.5)]
    """

    def __init__(
        self,
        lam: float,
        *,
        axis: int = -1,
        weights: ArrayLike | None = None,
        method: str | Method = "auto",
    ) -> None:
        self._lam, self._axis = checks.at_least(lam, "lam"), axis
        unused = weights is None or np.shape(weights) == (0,)
        self._weights = None if unused else checks.weights(weights, "weights").astype(np.float64)
        self._method = choose(method, (DualProximalGradient, ADMM), "TV1D")
        if isinstance(self._method, ADMM):
            self._method._refuse("TV1D", "finish", "metric")

    def lam_max(self, signal: ArrayLike, *, observed: ArrayLike | None = None) -> float:
        """Return the smallest λ for which every signal's solution is constant."""
        return self._lines(signal, observed)[0].lam_max()

    def _lines(self, signal: Any, observed: Any) -> tuple[_Lines, tuple[int, ...], int]:
        values = checks.numeric(signal, "signal")
        if values.ndim == 0:
            raise ValueError("signal must have at least one axis, got a single number")
        axis = checks.axis(self._axis, "axis", values.ndim)
        along = (-1, *[1] * (values.ndim - axis - 1))
        observed = np.reshape(observed, along) if np.ndim(observed) == 1 else observed
        values, known, box = common.read_samples(values, observed)
        weights, shape = self._weights, _shorter(values.shape, axis)
        if weights is not None and shape[axis]:
            weights = weights.reshape(along) if weights.ndim == 1 else weights
            weights = _weight_rows(checks.weights(weights, "weights", shape), axis)
        known = None if known is None else _weight_rows(known, axis)
        lines = _Lines(_rows(values, axis), known, self._lam, weights if shape[axis] else None, box)
        return lines, values.shape, axis

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Begun:
        lines, shape, axis = self._lines(signal, observed)

        def restore(rows: Array) -> Array:
            batch = shape[:axis] + shape[axis + 1 :]
            return np.moveaxis(rows.reshape(*batch, rows.shape[1]), -1, axis)

        start = None
        if warm_start is not None:
            start = Start.read(warm_start, shape, _shorter(shape, axis), lines.y.dtype)
        if self._method == "auto" or not 0 < self._lam < lines.lam_max():
            return direct_run(lines.solve_exactly()), restore, restore
        x, u = double(lines.y), np.zeros_like(lines.empty_dual())
        if start is not None:
            x = double(_rows(start.x, axis))
            misfit = (x - lines.y) * (1.0 if lines.known is None else lines.known)
            u[...] = np.cumsum(misfit, 1)[:, :-1] if start.dual is None else _rows(start.dual, axis)
            u = np.asarray(lines.certify(kernels.evaluate, x.astype(lines.y.dtype), u).dual)
        if isinstance(self._method, ADMM):
            run = _admm_run(self._method, lines, Start(x, u, start and start.rho))
        elif isinstance(self._method, DualProximalGradient):
            run = Run(self._method, _DualLines(self._method, lines, u), _DUAL_STOPPING)
        return run, restore, restore


def _admm_run(method: ADMM, lines: _Lines, start: Start) -> Run:
    block, lam = _Smoothing(lines), lines.lam
    g = L1(lam * (1.0 if lines.weights is None else lines.weights))
    stiffness = block.norm**2 * common.natural_rho(lines.y, lines.known, lam)
    form = Form(f=None, g=g, A=block, x0=start.x, y0=start.dual, lam=lam, stiffness=stiffness)
    blocks = Blocks(replace(form, certifier=block.certify), block, ExactBlock(g, form.B))
    return Run(method, AdmmStepper(method, blocks, start.rho), common.ADMM_STOPPING)


def _shorter(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*shape[:axis], shape[axis] - 1, *shape[axis + 1 :])


def _rows(array: Array, axis: int) -> Array:
    return plain(np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis]))


def _weight_rows(weights: Array, axis: int) -> Array:
    """Broadcast weights as float64 rows, only one if they are all the same."""
    moved = np.moveaxis(weights, axis, -1)
    shared = not any(moved.strides[:-1])
    return _rows(double(moved[(0,) * (moved.ndim - 1)] if shared else moved), -1)


def plateaus(x: Result | ArrayLike, tol: float = 0.0) -> list[tuple[int, int, float]]:
    """Return the constant runs of a 1-D signal as (start, stop, level), with `stop` exclusive.

    Differences up to `tol` do not end a run; an iterative method's result needs a small one.
    """
    values = checks.array(x.x if isinstance(x, Result) else x, "x", ndim=[1])
    jumps = np.flatnonzero(np.abs(np.diff(values)) > checks.at_least(tol, "tol")) + 1
    starts, stops = np.append(0, jumps), np.append(jumps, len(values))
    levels = np.add.reduceat(double(values), starts) / (stops - starts) if tol else values[starts]
    return list(zip(starts.tolist(), stops.tolist(), levels.tolist(), strict=True))

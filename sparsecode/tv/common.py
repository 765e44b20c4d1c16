"""What total variation shares in any number of dimensions."""

import copy
import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Report
from sparsecode.core.stopping import StoppingRule, main_tolerance
from sparsecode.methods.gradient import DualProximalGradient, GradientStepper
from sparsecode.model.path import NO_LAM, PenalisedProblem
from sparsecode.runtime.jit import Kernel
from sparsecode.runtime.numerics import Array, double, ratio
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv._image_kernels import DualStep, dual_step

_SURVIVING = 0.05  # The typical difference in a solution, as a share of the data's spread.
ADMM_STOPPING = StoppingRule(tol=1e-3, max_iter=1000)
DUAL_MAX_ITER = 100_000  # An iteration of the dual method is one cheap pass.


class VariationProblem(PenalisedProblem):
    _lam: float | None
    _absolute = False  # Whether the misfit is the ℓ1 norm.

    def _own_lam(self) -> float:
        if self._lam is None:
            raise TypeError(NO_LAM)
        return self._lam

    def _with_lam(self, lam: float) -> Self:
        problem = copy.copy(self)
        problem._lam = lam
        return problem

    def _misfit(self, signal: Array, x: Array, observed: Array) -> float:
        errors = np.abs(double(np.where(observed > 0, signal, x) - x))
        return float(np.sum(observed * (errors if self._absolute else errors**2 / 2)))


def read_samples(
    values: Array, observed: Any, nan_ok: bool = False
) -> tuple[Array, Array | None, tuple[float, float]]:
    """The checked signal, its weights, and the range of its observed samples' parts."""
    known = None
    if observed is not None:
        read = checks.samples_with_gaps if nan_ok else checks.samples
        values, known = read(values, observed, "signal")
    seen = values if known is None else values[known > 0]
    parts = np.stack([seen.real, seen.imag]) if seen.dtype.kind == "c" else seen
    box = float(parts.min()), float(parts.max())
    if nan_ok and math.isnan(box[0]):
        return read_samples(values, True, nan_ok)
    if not checks.is_in_range(max(-box[0], box[1])):
        checks.finite(values, "signal")
    filling = seen.flat[0] if seen.dtype.kind == "c" else box[0]
    return (values if known is None else np.where(known > 0, values, filling)), known, box


def spread_of(y: Array, known: Array | None) -> float:
    """The standard deviation of the observed samples."""
    return float(double(y if known is None else y[np.broadcast_to(known, y.shape) > 0]).std())


def natural_rho(y: Array, known: Array | None, lam: float) -> float:
    """The dual variable is about λ, and the differences that survive are a part of y's spread."""
    return min(ratio(lam / _SURVIVING, spread_of(y, known)), float(y.shape[-1]) ** 2)


def by_rows(kernel: Kernel, y: Array, *arguments: Any) -> list[Any]:
    """Run kernel(lo, hi, y, *arguments) over all rows of the images y, on the thread pool."""
    count, channels, depth, height, width = y.shape
    tasks = split(count * depth * height, 20 * channels * width)
    return parallel_map(lambda part: kernel(part.start, part.stop, y, *arguments), tasks)


def projected_step(y: Array, step: DualStep, u: Array, before: Array, new: Array) -> Array:
    """One step of the dual method, in units of λ; see `_image_kernels.dual_step`."""
    return np.sum(by_rows(dual_step, y, step, u, before, new), axis=0)


class DualStepper(GradientStepper):
    """The dual proximal gradient method with a fused step, stopping on the duality gap."""

    def __init__(self, method: DualProximalGradient, slope: float) -> None:
        super().__init__(method.fast, method.restart)
        self.length = method._step_for(slope)

    def prepare(self, rule: StoppingRule) -> None:
        self.target, self.n_iter = main_tolerance(rule), 0

    @abstractmethod
    def evaluate(self) -> Certificate:
        """The current point's certificate."""

    def certify(self) -> Certificate:
        """Also plan the next one: the gap falls a little faster than 1/k², so aim just short."""
        known = self.evaluate()
        growth = min(ratio(known.open_gap, self.target) ** 0.4, 2.0)
        self.gap_period = max(int((growth - 1) * self.n_iter), self.n_iter // 20, 4)
        return known

    def report(self, sums: list[Array]) -> tuple[Report, bool]:
        self.n_iter += 1
        uphill, moved, size = np.sum(sums, axis=0)
        return Report.single(math.sqrt(moved), math.sqrt(size), moved), uphill > 0

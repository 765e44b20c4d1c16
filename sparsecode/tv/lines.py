"""The 1-D total-variation model, and its iterative runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Report, Start
from sparsecode.core.stopping import ROUNDING_GAP
from sparsecode.functions import L1
from sparsecode.functions.adapter import read_function
from sparsecode.functions.convex import Convex
from sparsecode.functions.shrinkage import shrink_groups
from sparsecode.functions.term import Squares
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.admm_blocks import Blocks, ExactBlock
from sparsecode.methods.form import Form
from sparsecode.model.splitting import splitting_stage
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.jit import Kernel
from sparsecode.runtime.numerics import Array, double, inner, plain, ratios
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv import _line_kernels as kernels
from sparsecode.tv import common
from sparsecode.tv._gap import complex_misfit
from sparsecode.tv.blocks import solve_on_blocks
from sparsecode.tv.segments import LONG, solve_in_segments


@dataclass(frozen=True)
class Lines:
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

    def evaluate(self, x: Array, u: Array) -> Certificate:
        """At the nearest feasible u. It may change both arrays."""
        return self.certify(kernels.evaluate, x, u)

    def smooth(self, rho: float, target: Array) -> Array:
        """The x with (W + ρDᵀD)x = Wy + ρDᵀ target."""
        x = np.empty(self.y.shape)
        self.each(kernels.smooth, (rho,), target, x)
        return x

    def dual_step(self, factor: float, length: float, u: Array, other: Array) -> list[Array]:
        """See the kernel of this name."""
        return self.each(kernels.dual_step, ((factor, length),), u, other)

    def primal(self, u: Array) -> Array:
        x = np.empty_like(self.y)
        self.each(kernels.primal, (), u, x)
        return x

    def solve_exactly(self) -> Certificate:
        answer = self._taut_string()
        if answer.error <= ROUNDING_GAP:
            return answer
        # The dual point came from x. Rounding spoils that where it makes a jump of its own, or
        # where the levels have few digits beside an offset. So take it from a more precise x.
        low, high = self.box
        precise = replace(self, y=double(self.y) - low, box=(0.0, high - low))
        x, u = precise._taut_string().x, self.empty_dual()
        precise.each(kernels.running_sums, (), x, u)
        again = self.evaluate((x + low).astype(self.y.dtype), u)
        return min(answer, again, key=lambda each: each.error)

    def _taut_string(self) -> Certificate:
        if self.known is None and self.weights is None and self.y.size == self.y.shape[1] > LONG:
            signal = self.y[0], self.lam, self.box
            return solve_on_blocks(*signal) or solve_in_segments(*signal)
        return self.certify(kernels.solve_exactly, np.empty_like(self.y), self.empty_dual())

    def flat_fit(self) -> tuple[Array, Array]:
        """Each signal's best constant, and the u that goes with it."""
        known = np.broadcast_to(1.0 if self.known is None else self.known, self.y.shape)
        y = double(self.y) - self.box[0]  # An offset would cost the sums their digits.
        mean = ratios((known * y).sum(1, keepdims=True), known.sum(1, keepdims=True))
        return mean + self.box[0], np.cumsum(known * (mean - y), axis=1)[:, :-1]

    def lam_max(self) -> float:
        sums = np.abs(self.flat_fit()[1])
        return float(ratios(sums, 1.0 if self.weights is None else self.weights).max(initial=0))

    def empty_dual(self) -> Array:
        return np.empty((len(self.y), self.y.shape[1] - 1), np.result_type(self.y, float))


class ComplexLines(Lines):
    """The modulus ties the two parts together, so no taut string solves this."""

    @property
    def radii(self) -> Array | float:
        return self.lam * (1.0 if self.weights is None else self.weights)

    def evaluate(self, x: Array, u: Array) -> Certificate:
        u, steps = u - shrink_groups(u, self.radii, ()), np.diff(double(x))
        misfit, gap = complex_misfit(self.y, self.known, False, x, _spread(u))
        cost = float(np.sum(self.radii * np.abs(steps)))
        return Certificate(x, u, misfit + cost, misfit - gap + inner(u, steps))

    def smooth(self, rho: float, target: Array) -> Array:
        real, imaginary = (
            Lines.smooth(replace(self, y=plain(part(self.y))), rho, plain(part(target)))
            for part in (np.real, np.imag)
        )
        return real + 1j * imaginary

    def dual_step(self, factor: float, length: float, u: Array, other: Array) -> list[Array]:
        point = u + factor * (u - other)
        other[...] = point + length * np.diff(self._primal(point))
        other -= shrink_groups(other, self.radii, ())
        move = point - other
        return [np.array([inner(move, other - u), inner(move, move), inner(other, other)])]

    def _primal(self, u: Array) -> Array:
        return self.y - _spread(u) / (1.0 if self.known is None else self.known)

    def primal(self, u: Array) -> Array:
        return self._primal(u).astype(self.y.dtype)

    def solve_exactly(self) -> Certificate:
        """Only for a λ of zero, or one from `lam_max` on."""
        mean, u = self.flat_fit()
        x = np.broadcast_to(mean, self.y.shape) if self.lam else self.y
        return self.evaluate(x.astype(self.y.dtype), double(u))


def _spread(u: Array) -> Array:
    return -np.diff(u, prepend=0, append=0)


class DualLines(common.DualStepper):
    def __init__(self, method: DualProximalGradient, lines: Lines, u: Array) -> None:
        least = 1.0 if lines.known is None else float(lines.known.min())
        if least == 0:
            raise ValueError(
                "DualProximalGradient needs a strongly convex misfit, so no sample may be "
                "missing; use method='auto' or 'admm'"
            )
        super().__init__(method, slope=4 / least)
        self.lines, self.u, self.other = lines, u, u.copy()

    def advance(self, factor: float) -> tuple[Report, bool]:
        sums = self.lines.dual_step(factor, self.length, self.u, self.other)
        self.u, self.other = self.other, self.u
        return self.report(sums)

    def evaluate(self) -> Certificate:
        return self.lines.evaluate(self.lines.primal(self.u), self.u.copy())


class _Misfit(Convex):
    def __init__(self, lines: Lines) -> None:
        self.y, self.squares = lines.y, Squares(lines.known)

    def value(self, x: Array) -> float:
        return self.squares.value(x - self.y)


class _Smoothing(LinearMap):
    """The differences D, and ADMM's x-step, which is a tridiagonal solve."""

    norm = 2.0

    def __init__(self, lines: Lines) -> None:
        self.lines = lines

    def forward(self, x: Array) -> Array:
        return np.diff(x)

    def adjoint(self, u: Array) -> Array:
        return _spread(u)

    def update(self, rho: float, x: Array, ax: Array, target: Array) -> tuple[Array, Array, float]:
        x = self.lines.smooth(rho, target)
        return x, self.forward(x), 0.0

    def certify(self, x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        return self.lines.evaluate(x.astype(self.lines.y.dtype), duals[0].copy())


def admm_stage(method: ADMM, lines: Lines, start: Start) -> Stage[Any]:
    block, lam = _Smoothing(lines), lines.lam
    g = read_function(L1(lam * (1.0 if lines.weights is None else lines.weights)))
    stiffness = block.norm**2 * common.natural_rho(lines.y, lines.known, lam)
    f = _Misfit(lines)
    form = Form(f=f, g=g, A=block, x0=start.x, y0=start.dual, lam=lam, stiffness=stiffness)
    blocks = Blocks(replace(form, certifier=block.certify), block, ExactBlock(g, form.B))
    return replace(splitting_stage(method, lambda: blocks, start), stopping=common.ADMM_STOPPING)

"""ADMM for min h(s − Dx) + g(z) with x = z.

With w = z − u, the x-step is x = w + Dᴴr for an r the size of the signal: by Sherman–Morrison,
r = (DDᴴ + ρI)⁻¹(s − Dw) when h is a sum of squares. The sweep returns Dz, and Dv follows from
the same recurrence as v, so Dw costs nothing. Rounding errors in Dv shrink by |1 − α| each step.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from sparsecode.conv.screening import ScreenedSweep
from sparsecode.core.arrays import Array, aligned_zeros, double, epsilon, norm
from sparsecode.core.checks import peak
from sparsecode.core.jit import kernel
from sparsecode.core.linalg import product
from sparsecode.core.loop import Certificate
from sparsecode.core.problem import Start
from sparsecode.core.threads import parallel_map, split
from sparsecode.functions.losses import Ball, Squares
from sparsecode.methods.admm import ADMM
from sparsecode.methods.admm_driver import AdmmRun, Norms, Splitting
from sparsecode.model.model import Model
from sparsecode.model.sweep import FusedSweep, PlainSweep, Sums, on_reals, square_sums
from sparsecode.operators.protocol import Frame

_SLACK = 20.0
_LARGE = 1 << 19  # Coefficients from which screening pays.


@kernel
def _misfit(target: Array, dz: Array, dv: Array, e: Array, rescale: float, alpha: float) -> None:
    """e = target − Dw, and the new Dv as it would be if x fitted the target exactly."""
    for i in range(len(e)):
        du = rescale * (dv[i] - dz[i])
        e[i] = target[i] - dz[i] + du
        dv[i] = dz[i] + du + alpha * (target[i] - dz[i])


@kernel
def _settle(r: Array, dv: Array, e: Array, shift: float, alpha: float) -> None:
    """Take the unfitted part, shift · r, out of Dv and out of e, which leaves e = DDᴴr."""
    for i in range(len(r)):
        dv[i] -= alpha * shift * r[i]
        e[i] -= shift * r[i]


@kernel
def _divide(
    s: Array,
    dz: Array,
    dv: Array,
    r: Array,
    gain: Array,
    shift: float,
    rescale: float,
    alpha: float,
) -> None:
    """`_misfit`, the solve r = gain · e and `_settle` in one pass, for a diagonal DDᵀ."""
    for b in range(s.shape[0]):
        for n in range(s.shape[1]):
            du, residual = rescale * (dv[b, n] - dz[b, n]), s[b, n] - dz[b, n]
            r[b, n] = solved = gain[n] * (residual + du)
            dv[b, n] = dz[b, n] + du + alpha * (residual - shift * solved)


@kernel
def _squared_distance(a: Array, b: Array) -> float:
    squares = 0.0
    for i in range(len(a)):
        squares += np.float64(a[i] - b[i]) ** 2
    return squares


def working_dtype(model: Model, single: bool) -> np.dtype:
    """Single precision if the signal has it or it is asked for, unless squares would not fit."""
    sizes = peak(model.signal), math.sqrt(model.frame.energy)
    if not all(1e-7 < size < 1e7 for size in sizes):
        return np.result_type(model.signal, np.float64)
    short = np.complex64 if model.signal.dtype.kind == "c" else np.float32
    return np.dtype(short) if single else model.signal.dtype


def natural_rho(model: Model) -> float:
    """A guess at ‖y‖ / ‖x‖, which has ρ's units: y is about λ everywhere, and Dx about s."""
    energy, regulariser = model.frame.energy or 1.0, model.regulariser
    if regulariser.radius is not None:
        return energy
    weight = regulariser.lam * regulariser.weights.mean()
    threshold = weight + regulariser.joint / math.sqrt(len(model.signal))
    code_size = norm(double(model.signal).ravel("K")) / math.sqrt(
        energy * math.prod(model.code_shape)
    )
    return float(0.5 * threshold / (code_size or 1.0) + regulariser.l2) or 1e-3 * energy


class Coding(Splitting):
    """The splitting for a plain sum of squares, and the parts that the others share."""

    def __init__(
        self, model: Model, start: Start | None, screening: bool, hurry: bool = False
    ) -> None:
        self.model, self.start, self.frame = model, start, model.frame
        self.dtype, self.dual_slack = working_dtype(model, hurry), _SLACK if hurry else 1.0
        self.signal = np.array(model.signal, self.dtype, order="C")
        self.natural_rho = natural_rho(model)
        self.sizes = (math.prod(model.code_shape),) * 2
        self.constrained, self.rounding = model.constrained, epsilon(self.dtype)
        penalised = not model.constrained and model.regulariser.radius is None
        self.lam = model.regulariser.lam if penalised else None
        self.curvature = self.frame.energy if penalised else 0.0
        if model.regulariser.free is not None:
            # Least squares is best served by ρ → 0, where the solve for r loses all accuracy.
            self.least_rho = self.rounding ** (1 / 3) * self.curvature
        self.screening = screening and model.code_shape[1] > 1 and self.sizes[0] >= _LARGE

    def begin(self, rho: float) -> None:
        """Start from v = x + Dᴴr, with ρr a feasible dual point."""
        self.rho, x = rho, None
        self.r, self.dz, self.dv, self.e = (
            np.zeros(self.signal.shape, self.dtype) for _ in range(4)
        )
        if self.start is not None:
            x = self.start.x.astype(self.dtype, copy=False)
            self.r[...] = self._first_dual(self.start) / rho
        self.sweep = self._first_sweep(x)
        if x is not None:
            self.dz[...] = self.frame.forward(self.sweep.codes())
            self.dv[...] = self.frame.forward(x) + self.frame.normal(self.r)
        self.start = None

    def _first_dual(self, start: Start) -> Array:
        return self.model.score(start.x).dual if start.dual is None else start.dual

    def _first_sweep(self, x: Array | None) -> FusedSweep | PlainSweep | ScreenedSweep:
        model, separable = replace(self.model, frame=self.frame), self.model.regulariser.separable
        stencil = self.frame.stencil(len(self.signal), self.dtype) if separable else None
        if stencil and self.screening:
            return ScreenedSweep(model, stencil, x, self.r, self.rho)
        v = aligned_zeros(model.code_shape, self.dtype)
        if x is not None:
            np.add(x, self.frame.adjoint(self.r), out=v)
        return (
            FusedSweep(model, stencil, v, self.rho) if stencil else PlainSweep(model, v, self.rho)
        )

    def _solve(self, target: Array, shift: float, rescale: float, relaxation: float) -> Sums:
        """Fit Dx to `target` with the weight 1 / shift, and sweep."""
        on_reals(_misfit, (target, self.dz, self.dv, self.e), rescale, relaxation)
        self.r = self.frame.resolve(self.e, shift, self.r)
        on_reals(_settle, (self.r, self.dv, self.e), shift, relaxation)
        return self._sweep(rescale, relaxation)

    def _sweep(self, rescale: float, relaxation: float) -> Sums:
        if isinstance(self.sweep, ScreenedSweep):
            dz, sums = self.sweep.advance(self.r, self.e, self.rho, rescale, relaxation)
            self.sweep = self.sweep.cheapest()
        else:
            dz, sums = self.sweep.advance(self.r, self.rho, rescale, relaxation)
        self.dz = np.ascontiguousarray(dz)
        return sums

    def step(self, rho: float, rescale: float, relaxation: float) -> Norms:
        self.rho = rho
        sums = self._solve(self.signal, rho, rescale, relaxation)
        return self._norms(sums[:5], self._misfit() + sums.regulariser)

    def _misfit(self) -> float:
        return 0.5 * float(np.sum(on_reals(_squared_distance, (self.signal, self.dz))))

    def _norms(self, squares: Iterable[float], objective: float) -> Norms:
        primal, change, x, z, u = map(math.sqrt, squares)
        # Where unpenalised atoms fit all, u is zero, and the misfit's curvature gives the scale.
        scale = max(u, 1e-3 * self.curvature * x / self.rho) if self.least_rho else u
        return Norms(primal, change, x, z, u, self.dual_slack * scale, float(objective))

    def certify(self) -> Certificate:
        return self.model.certify(self.sweep.codes(), self.rho * self.r)


class Rotated(Coding):
    """Many signals and a small matrix: in the eigenbasis of DDᵀ the solve is a division."""

    def __init__(
        self, model: Model, start: Start | None, eigen: tuple[Frame, Array, Array]
    ) -> None:
        super().__init__(model, start, screening=False)
        self.frame, self.basis, self.power = eigen
        self.signal = product(self.signal, self.basis.astype(self.dtype))

    def _first_dual(self, start: Start) -> Array:
        return product(super()._first_dual(start), self.basis)

    def _solve(self, target: Array, shift: float, rescale: float, relaxation: float) -> Sums:
        arrays, gain = (target, self.dz, self.dv, self.r), 1 / (self.power + shift)
        parallel_map(
            lambda part: _divide(
                *(each[part] for each in arrays), gain, shift, rescale, relaxation
            ),
            split(len(target), 10 * len(gain)),
        )
        return self._sweep(rescale, relaxation)

    def certify(self) -> Certificate:
        return self.model.certify(self.sweep.codes(), product(self.r, self.rho * self.basis.T))


class Projection(Coding):
    """h is the bound ‖s − Dx‖ ≤ σ, and the x-step projects on it."""

    def step(self, rho: float, rescale: float, relaxation: float) -> Norms:
        assert isinstance(self.model.fidelity, Ball)
        self.rho = rho
        on_reals(_misfit, (self.signal, self.dz, self.dv, self.e), rescale, relaxation)
        self.r, fitted = self.frame.project(self.e, self.model.fidelity.sigma)
        self.dv -= relaxation * (self.e - fitted)
        sums = self._sweep(rescale, relaxation)
        return self._norms(sums[:5], sums.regulariser)


class TwoBlocks(Coding):
    """Any other h: split off the residual too, as y = s − Dx, with its own penalty ρ / shift."""

    def begin(self, rho: float) -> None:
        super().begin(rho)
        self.y = self.signal - self.dz
        self.shift = self._ideal_shift(rho)
        self.u = self.shift * self.r

    def _ideal_shift(self, rho: float) -> float:
        """By trial: a penalty below the squares' curvature, or else a part of DDᴴ's mean."""
        fidelity, frame = self.model.fidelity, self.frame
        if type(fidelity) is Squares:
            return rho / (
                0.3 * (1.0 if fidelity.weights is None else float(fidelity.weights.mean()))
            )
        return 0.03 * (frame.energy or 1.0) * math.prod(frame.code_shape) / frame.n_samples

    def step(self, rho: float, rescale: float, relaxation: float) -> Norms:
        fidelity, shift = self.model.fidelity, self._ideal_shift(rho)
        self.u *= rescale * shift / self.shift
        self.rho, self.shift = rho, shift
        sums = self._solve(self.signal - self.y + self.u, shift, rescale, relaxation)
        move = shift * self.r - self.u
        v = self.y + self.u + relaxation * move
        y_old, self.y = self.y, fidelity.prox(v, shift / rho).astype(self.dtype, copy=False)
        self.u = v - self.y
        extra = np.sum(on_reals(square_sums, (v, y_old + move, y_old, self.y)), axis=0) / shift
        extra[2:4] = 0  # The residual's size says nothing about the size of the solution.
        objective = fidelity.value(self.signal - self.dz).sum() + sums.regulariser
        return self._norms(np.array(sums[:5]) + extra, objective)


def admm_run(model: Model, method: ADMM, start: Start | None, hurry: bool = False) -> AdmmRun:
    """A run of ADMM with the cheapest splitting that fits the model.

    A projection in a `hurry` works in single precision, and puts feasibility first: it lets the
    dual residual be larger, since the objective's error goes with the product of the two.
    """
    fidelity, frame = model.fidelity, model.frame
    if fidelity.weights is None and type(fidelity) is Squares:
        eigen = model.signal.dtype.kind == "f" and frame.diagonalised(len(model.signal))
        splitting = (
            Rotated(model, start, eigen) if eigen else Coding(model, start, method.screening)
        )
    elif fidelity.weights is None and model.constrained and frame.can_project():
        splitting = Projection(model, start, screening=False, hurry=hurry)
    else:
        splitting = TwoBlocks(model, start, method.screening)
    run = AdmmRun(method, splitting, start.rho if start else None)
    if isinstance(splitting, TwoBlocks):
        run.max_iter = 5000
    return run

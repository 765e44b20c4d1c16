"""ADMM for loss(s − Dx) + regulariser(z), with x = z.

With w = z − u, the x-step is x = w + Dᴴr for an r the size of the signal. For a sum of squares,
r = (DDᴴ + ρI)⁻¹(s − Dw), which is the operator's `solve_gram`. The sweep returns Dz, and Dv follows
from the same recurrence as v, so Dw costs nothing. Rounding errors in Dv shrink by |1 − α| a step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.core.checks import peak
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.methods import ADMM
from sparsecode.methods.admm_driver import AdmmStepper, Norms, Splitting, Step
from sparsecode.model.certificate import certify, score
from sparsecode.model.model import Model
from sparsecode.model.sums import Sums, on_reals, square_sums
from sparsecode.model.sweep import PlainSweep, Sweep
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, double, epsilon, fits_single, norm

_STOPPING = StoppingRule(tol=1e-3, max_iter=10_000)
_LEAST_SCALE = 1e-3  # Of the curvature: stands in for a regulariser that exerts no pull.
# The penalty on the residual's block: this share of the curvature of a sum of squares. For another
# loss it is ρ over a share of the mean of DDᴴ. Far larger shares fit the residual too slowly, and
# far smaller ones the codes.
_SHARE_OF_CURVATURE = 0.3
SHARE_OF_GRAM = 0.15
_POLISHING = 0.07  # Steps of conjugate gradients on an exact fit, for each iteration so far.


@dataclass(frozen=True)
class Tuning:
    """What a family of problems chooses for ADMM. The defaults are the plain path."""

    sweep: Callable[[Model, Array | None, Array, float], Sweep] = PlainSweep
    trim: Callable[[Model, Array], Array] = lambda model, theta: theta  # Improves θ.
    precision: type | None = None  # np.float32 or np.float64, in place of the data's.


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
def _squared_distance(a: Array, b: Array) -> float:
    squares = 0.0
    for i in range(len(a)):
        squares += np.float64(a[i] - b[i]) ** 2
    return squares


def working_dtype(model: Model, precision: type | None) -> np.dtype:
    fits = fits_single(peak(model.signal), math.sqrt(model.operator.energy))
    real = (precision or model.signal.real.dtype) if fits else np.float64
    return np.result_type(real, np.complex64 if model.signal.dtype.kind == "c" else np.float32)


def natural_rho(model: Model) -> float:
    """A guess at ‖y‖ / ‖x‖, which has ρ's units, for codes x that are large enough to explain s."""
    energy, shape = model.operator.energy or 1.0, model.code_shape
    size = norm(double(model.signal).ravel("K")) / math.sqrt(energy * math.prod(shape))
    stiffness = model.regulariser.stiffness(size or 1.0, shape)
    return energy if stiffness is None else stiffness or _LEAST_SCALE * energy


def _sparsest_rho(model: Model, dtype: np.dtype) -> float:
    """A lone non-zero code settles at the rate ρ / (ρ + ‖d‖²), and the zeros at ‖D‖² / (ρ + ‖D‖²).

    The geometric mean makes the two equal. More non-zero codes are flatter, and want a lower ρ.
    """
    loss, shrinkage, D = model.loss, model.regulariser.shrinkage, model.operator
    if not (shrinkage and loss.squares and loss.lipschitz and D.energy):
        return math.inf
    least, greatest = loss.lipschitz * D.energy, loss.lipschitz * D.gram_norm(dtype)
    return math.sqrt(least + shrinkage.l2) * math.sqrt(greatest)


class SquaresSplitting(Splitting):
    """The splitting for a plain sum of squares, and the parts that the others share."""

    def __init__(self, model: Model, start: Start | None, tuning: Tuning) -> None:
        self.model, self.start, self.operator, self.tuning = model, start, model.operator, tuning
        self.dtype = working_dtype(model, tuning.precision)
        self.signal = np.array(model.signal, self.dtype, order="C")
        self.rule = _STOPPING
        self.natural_rho, self.lam = natural_rho(model), model.lam
        self.sizes = (math.prod(model.code_shape),) * 2
        self.constrained, self.rounding = model.constrained, epsilon(self.dtype)
        # A loss with a kink has no curvature of its own. The natural ρ has the same units.
        curvature = (model.loss.lipschitz or 0) * self.operator.energy or self.natural_rho
        self.curvature = 0.0 if model.lam is None else curvature
        self.rho_max = _sparsest_rho(model, self.dtype)
        if model.regulariser.leaves_free:
            # Least squares is best served by ρ → 0, where the solve for r loses all accuracy.
            self.least_rho = self.rounding ** (1 / 3) * self.curvature

    def prepare(self, rule: StoppingRule) -> None:
        self.rule = rule

    def begin(self, rho: float) -> None:
        """Start from v = x + Dᴴr, with ρr a feasible dual point."""
        self.rho, x = rho, None
        self.r, self.dz, self.dv, self.e = (np.zeros_like(self.signal) for _ in range(4))
        if self.start is not None:
            x = self.start.x.astype(self.dtype, copy=False)
            self.r[...] = double(self._first_dual(self.start)) / rho
        self.sweep = self.tuning.sweep(replace(self.model, operator=self.operator), x, self.r, rho)
        if x is not None:
            self.dv[...] = self.operator.forward(x) + self.operator.normal(self.r)
        if x is not None or not self.model.regulariser.shrinkage:  # prox(0) need not be 0.
            self.dz[...] = self.operator.forward(self.sweep.codes())
        self.start = None

    def _first_dual(self, start: Start) -> Array:
        return score(self.model, start.x).dual if start.dual is None else start.dual

    def _solve(self, target: Array, shift: float, step: Step) -> None:
        """Find the r that fits Dx to `target` with the weight 1 / shift."""
        on_reals(_misfit, (target, self.dz, self.dv, self.e), step.rescale, step.alpha)
        self.r = self.operator.solve_gram(self.e, shift, self.r)
        on_reals(_settle, (self.r, self.dv, self.e), shift, step.alpha)

    def _sweep(self, step: Step) -> Sums:
        dz, sums = self.sweep.advance(self.r, self.e, step)
        self.rho, self.dz, self.sweep = step.rho, np.ascontiguousarray(dz), self.sweep.cheapest()
        return sums

    def step(self, step: Step) -> Norms:
        self._solve(self.signal, step.rho, step)
        sums = self._sweep(step)
        return self._norms(sums, 0.5 * np.sum(on_reals(_squared_distance, (self.signal, self.dz))))

    def _norms(self, sums: Sums, loss: float) -> Norms:
        primal, change, x, z, u = map(math.sqrt, sums[:-1])
        # Where unpenalised atoms fit all, u is zero, and the loss's curvature gives the scale.
        scale = max(u, _LEAST_SCALE * self.curvature * x / self.rho) if self.least_rho else u
        objective = float(loss + sums.regulariser)
        return Norms(primal, change, x, z, u, scale, objective)

    def certify(self) -> Certificate:
        theta = self.rho * self.r
        if self.rule.gap_tol is not None:
            theta = self.tuning.trim(self.model, theta)
        return certify(self.model, self.sweep.codes(), theta)


class _BoundSplitting(SquaresSplitting):
    """The loss is the bound ‖s − Dx‖ ≤ σ, and the x-step projects on it."""

    def step(self, step: Step) -> Norms:
        assert self.model.loss.sigma is not None
        on_reals(_misfit, (self.signal, self.dz, self.dv, self.e), step.rescale, step.alpha)
        self.r, fitted = self.operator.project(self.e, self.model.loss.sigma)
        self.dv -= step.alpha * (self.e - fitted)
        self.e = np.ascontiguousarray(fitted)
        return self._norms(self._sweep(step), 0.0)


class _ResidualSplitting(SquaresSplitting):
    """Any other loss: split off the residual too, as y = s − Dx, with the penalty ρ / shift."""

    def begin(self, rho: float) -> None:
        super().begin(rho)
        self.y, self.shift = self.signal - self.dz, self._ideal_shift(rho)
        self.u, self.n_iter = self.shift * self.r, 0

    def _ideal_shift(self, rho: float) -> float:
        loss, operator = self.model.loss, self.operator
        if loss.squares and loss.smooth:
            weights = loss.squares.weights
            return rho / (_SHARE_OF_CURVATURE * (1.0 if weights is None else float(weights.mean())))
        if loss.curvature:
            return rho / (_SHARE_OF_CURVATURE * loss.curvature)
        return SHARE_OF_GRAM * (operator.energy or 1.0) * operator.redundancy

    def step(self, step: Step) -> Norms:
        loss, shift = self.model.loss, self._ideal_shift(step.rho)
        self.u *= step.rescale * shift / self.shift
        self._solve(self.signal - self.y + self.u, shift, step)
        self.shift, sums = shift, self._sweep(step)
        move = shift * self.r - self.u
        v = self.y + self.u + step.alpha * move
        y_old, self.y = self.y, loss.prox(v, shift / step.rho).astype(self.dtype, copy=False)
        self.u, self.n_iter = v - self.y, self.n_iter + 1
        # The residual's size says nothing about the size of the solution.
        own = square_sums(v, y_old + move, y_old, self.y)._replace(x=0.0, z=0.0)
        both = Sums(*np.add(sums, np.divide(own, shift)))
        return self._norms(both, loss.value(self.signal - self.dz))

    def certify(self) -> Certificate:
        """With a small λ, a loss with a kink forces an exact fit, and z's slight miss dominates.

        Least squares on z's support then removes that miss far sooner than more iterations do.
        """
        proven, model, D = super().certify(), self.model, self.model.operator
        seen = True if model.observed is None else model.observed > 0
        exact = not (model.loss.smooth or model.constrained or np.any(self.y, where=seen))
        if not exact or self.rule.tol is None or proven.error <= (self.rule.gap_tol or math.inf):
            return proven
        x, used, steps = proven.x, proven.x != 0, math.ceil(_POLISHING * self.n_iter)
        pull = used * D.adjoint(seen * (model.signal - D.forward(x)))
        move = conjugate_gradients(
            lambda d: used * D.adjoint(seen * D.forward(d)), pull, 0 * x, max_iter=steps
        )
        return min(proven, certify(model, x + move, proven.dual), key=lambda each: each.error)


def can_project(model: Model) -> bool:
    return model.constrained and model.squares.weights is None and model.operator.can_project()


def admm_stage(model: Model, method: ADMM, start: Start | None, tuning: Tuning) -> Stage[Any]:
    """ADMM with the cheapest splitting that the loss's capability allows."""
    kind = SquaresSplitting if model.has_plain_squares else _ResidualSplitting
    kind = _BoundSplitting if can_project(model) else kind
    return splitting_stage(method, partial(kind, model, start, tuning), start)


def splitting_stage(
    method: ADMM, splitting: Callable[[], Splitting], start: Start | None
) -> Stage[Any]:
    rho = start.rho if start else None
    return Stage(method, lambda: AdmmStepper(method, splitting(), rho), _STOPPING)

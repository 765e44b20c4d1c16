"""ADMM whose x-step is one division between two FFTs.

It splits off z = Kx. Unless AᴴA is diagonal too, it also splits off the inner factor's output, on
which the misfit has a cheap prox; and under x ≥ 0, a copy of x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.core.stopping import StoppingRule
from sparsecode.inverse.certificate import Certifier
from sparsecode.methods.admm_driver import Norms, Splitting, Step
from sparsecode.model.sweep import Sums, square_sums
from sparsecode.operators.structured import in_precision_of
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, Transform, double, epsilon, norm

_SURVIVING = 0.15  # A typical coefficient of the solution, as a share of the image's spread.
# The penalty on the misfit's copy, over ρ. A larger one fits the data sooner, and fills in what was
# not measured later. Behind a filter, the best lies midway between ρ and the misfit's curvature.
_PLAIN_WEIGHT, _FILTERED_WEIGHT = 0.4, 0.25
# Without a filter the weight then adapts, by this factor, until the copy's residual lies between
# these multiples of its change. It is fixed after so many iterations, which ensures convergence.
_ADAPTATION, _BALANCED, _ADAPT_UNTIL = 1.1, (0.5, 1.0), 500
_WEIGHTS = 0.01, 10.0  # Beyond these, the other constraints would stall.
_FLATTEST = 0.01  # Of the usual size of z.
_LARGEST = 10  # Of the image's variation. Wavelets keep an offset, which would hide any residual.
_TRIMS = 0.05  # Of the certificate, for each iteration. One costs several iterations.


@dataclass
class _Copy:
    """The constraint w = Cx, with its scaled dual variable u, at `weight` times the penalty."""

    forward: Transform
    adjoint: Transform
    prox: Callable[[Array, float], Array]  # Of a point and the penalty.
    power: Array | float  # The eigenvalues of CᴴC.
    weight: float
    w: Array
    u: Array
    adaptations: int = 0  # Left to do.

    def update(self, x: Array, step: Step) -> tuple[Array, Array]:
        """Returns this constraint's share of the x-step's target, and of the `Sums`."""
        cx = self.forward(x).astype(self.w.dtype, copy=False)
        v = step.alpha * cx + (1 - step.alpha) * self.w + step.rescale * self.u
        old, self.w = self.w, self.prox(v, self.weight * step.rho)
        self.u, sums = v - self.w, np.array(square_sums(v, cx, old, self.w))
        if self.adaptations and sums[1]:
            balance = math.sqrt(sums[0] / sums[1])
            factor = _ADAPTATION ** ((balance > _BALANCED[1]) - (balance < _BALANCED[0]))
            weight = min(max(factor * self.weight, _WEIGHTS[0]), _WEIGHTS[1])
            self.weight, self.u = weight, self.u * (self.weight / weight)
            self.adaptations -= 1
        sums[2:4] = 0  # The size of x itself would hide any error in its differences.
        return self.weight * self.adjoint(self.w - self.u), self.weight * sums


class FourierSplitting(Splitting):
    """It starts from x, and from a dual variable u of the prior, in units of λ."""

    def __init__(self, certifier: Certifier, x: Array, u: Array) -> None:
        self.certifier, self.data, self.prior = certifier, certifier.data, certifier.prior
        self.x, self.first, self.lam, self.n_iter = x, u, certifier.lam, 0
        self.sizes, self.rounding = (u.size, x.size), epsilon(x.dtype)
        self.natural_rho = certifier.lam / (_SURVIVING * (float(x.std()) or norm(x) or 1.0))
        self.largest = _LARGEST * norm(double(self.data.offset.rest)) / math.sqrt(self.data.gain)
        self.theta: Array | None = None
        self.gap: float | None = None

    def prepare(self, rule: StoppingRule) -> None:
        self.gap = rule.gap_tol

    def _misfit_copy(self, rho: float) -> _Copy:
        data, factors = self.data, self.data.factors
        assert factors is not None
        inner, power = factors.inner, 1.0 if factors.power is None else factors.power

        def forward(x: Array) -> Array:
            return x.ravel() if inner is None else inner.matvec(x.ravel())

        def adjoint(w: Array) -> Array:
            return data.as_image(w if inner is None else inner.rmatvec(w))

        def prox(v: Array, penalty: float) -> Array:
            w, self.theta = data.outer_fit(v, penalty)
            return w

        w, gain = forward(self.x).astype(data.b.dtype), float(np.max(power)) or 1.0
        weight = _PLAIN_WEIGHT if inner is None else _FILTERED_WEIGHT / math.sqrt(rho * gain)
        return _Copy(
            forward, adjoint, prox, power, weight, w, 0 * w, _ADAPT_UNTIL * (inner is None)
        )

    def begin(self, rho: float) -> None:
        data, prior, x = self.data, self.prior, self.x
        self.rho, self.z, self.u = rho, prior.analyse(x), self.first * (self.certifier.lam / rho)
        self.power = in_precision_of(
            prior.power()[..., : fft.spectrum_shape(x.shape, x.dtype)[-1]], x
        )
        self.copies: list[_Copy] = []
        if not data.is_circulant:
            self.copies.append(self._misfit_copy(rho))
        if prior.nonneg:
            self.copies.append(_Copy(np.asarray, np.asarray, _positive_part, 1.0, 1.0, x, 0 * x))
        self._update(Step(rho, 1.0, 1.0))

    def _update(self, step: Step) -> Sums:
        self.target, sums = self.prior.split(self.x, self.z, self.u, step, self.certifier.lam)
        for copy in self.copies:
            target, more = copy.update(self.x, step)
            self.target, sums = self.target + target, Sums(*(more + sums))
        return sums

    def step(self, step: Step) -> Norms:
        target, power = (
            self.target,
            self.power + sum(copy.weight * copy.power for copy in self.copies),
        )
        if self.data.is_circulant:
            assert self.data.factors and self.data.factors.power is not None
            target += self.data.back_projection / self.rho
            power = power + self.data.factors.power / self.rho
        self.x = fft.multiplied(target, 1 / np.where(power > 0, power, np.inf))
        primal, change, x, z, u = map(math.sqrt, self._update(step)[:-1])
        self.rho, self.n_iter = step.rho, self.n_iter + 1
        # If the solution is flat, z is zero, and the dual variable must give the scale.
        least = _FLATTEST * u * self.rho / self.natural_rho
        x, z = min(x, self.largest), min(z, self.largest)
        return Norms(primal, change, x, max(z, least), u, u, None)

    def state(self) -> tuple[Array, Array]:
        return self.prior.feasible(self.x), self.u * (self.rho / self.certifier.lam)

    def certify(self) -> Certificate:
        x = self.copies[-1].w if self.prior.nonneg else self.x
        return self.certifier(x, self.rho * self.u, self.theta, self.gap, _TRIMS * self.n_iter)


def _positive_part(v: Array, penalty: float) -> Array:
    return np.maximum(v, 0)

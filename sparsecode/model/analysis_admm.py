"""ADMM for loss(s − Ax) + regulariser(Kx), whose x-step is one division between two FFTs.

It splits off z = Kx. Unless the loss is diagonal for the FFT too, it also splits off a copy on
which the loss has a cheap prox; and under x ≥ 0, a copy of x.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.methods.admm_driver import Norms, Splitting, Step
from sparsecode.model.first_image import gain, imaging, loss_curvature, offset
from sparsecode.model.model import Model
from sparsecode.model.sums import Sums, on_reals
from sparsecode.operators.imaging import Factors
from sparsecode.runtime import fft
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, Transform, epsilon, norm, plain

# Of x, the regulariser's dual variable, θ if it is known, the wanted gap, and a budget of trims.
Certify = Callable[[Array, Array, Array | None, float | None, float], Certificate]

_SURVIVING = 0.15  # A typical coefficient of the solution, as a share of the image's spread.
_LEAST_SPREAD = 0.1  # Of what the data suggest. A flatter start tells nothing of the solution.
# The penalty on the loss's copy, over ρ. A larger one fits the data sooner, and fills in what was
# not measured later. Behind a filter, the best lies midway between ρ and the loss's curvature.
_PLAIN_WEIGHT, _FILTERED_WEIGHT = 0.4, 0.25
# Without a filter the weight then adapts, by this factor, until the copy's residual lies between
# these multiples of its change. It is fixed after so many iterations, which ensures convergence.
# A loss with a kink holds most of the copy still, so there the change tells nothing.
_ADAPTATION, _BALANCED, _ADAPT_UNTIL = 1.1, (0.5, 1.0), 500
_WEIGHTS = 0.01, 10.0  # Beyond these, the other constraints would stall.
_LARGEST = 10  # Of the image's variation. Wavelets keep an offset, which would hide any residual.
_TRIMS = 0.05  # Of the certificate, for each iteration. One costs several iterations.


def usable_factors(model: Model) -> Factors | None:
    """A's factors, if the prox of the loss through the outer one is cheap."""
    A = imaging(model)
    factors = A.factors
    if factors is None or not (factors.orthonormal or model.has_plain_squares):
        return None
    alike = (A.dtype.kind == "c") == np.iscomplexobj(model.signal)
    return factors if factors.inner is not None or alike else None  # A real x has another solve.


def is_circulant(model: Model) -> bool:
    """Whether the FFT diagonalises the loss's Hessian in x."""
    factors = usable_factors(model)
    return factors is not None and factors.outer is None and model.has_plain_squares


def outer_prox(model: Model, factors: Factors, v: Array, penalty: float) -> tuple[Array, Array]:
    """The w that minimises loss(s − outer · w) + (penalty / 2)‖w − v‖², and θ / penalty there."""
    A, outer = imaging(model), factors.outer
    missed = A.working(model.signal) - (v if outer is None else outer.forward(v[0]))
    if outer is None or factors.orthonormal:
        r = A.working(missed - model.loss.prox(missed, 1 / penalty))
    else:
        r = outer.solve_gram(missed[0], penalty)[None]
    return v + (r if outer is None else A.working(outer.adjoint(r[0]))), r


@kernel
def _relax(cx: Array, w: Array, u: Array, rescale: float, alpha: float) -> None:
    """u ← αCx + (1 − α)w + u, which is the point for the prox."""
    kept, moved = u.dtype.type(rescale), u.dtype.type(alpha)
    for i in range(len(u)):
        u[i] = kept * u[i] + w[i] + moved * (cx[i] - w[i])


@kernel
def _settle(cx: Array, old: Array, w: Array, u: Array) -> Array:
    """u ← u − w. Returns the squared norms of Cx − w, of w's change and of u."""
    primal = change = size = 0.0
    for i in range(len(u)):
        u[i] -= w[i]
        primal += (cx[i] - w[i]) ** 2
        change += (old[i] - w[i]) ** 2
        size += u[i] ** 2
    return np.array([primal, change, size])


@dataclass
class _Copy:
    """The constraint w = Cx, with its scaled dual variable u, at `weight` times the penalty."""

    forward: Transform
    adjoint: Transform
    prox: Callable[[Array, float], Array]  # Of a point and the penalty.
    power: Array | float  # The eigenvalues of CᴴC; or if `linearised`, a bound on them.
    weight: float
    w: Array
    u: Array
    adaptations: int = 0  # Left to do.
    linearised: bool = False

    def update(self, x: Array, step: Step) -> tuple[Array, Sums]:
        """Returns this constraint's share of the x-step's target, and of the `Sums`."""
        cx, old = plain(self.forward(x), self.w.dtype), self.w
        on_reals(_relax, (cx, old, self.u), step.rescale, step.alpha)
        self.w = plain(self.prox(self.u, self.weight * step.rho), old.dtype)
        primal, change, size = np.sum(on_reals(_settle, (cx, old, self.w, self.u)), axis=0)
        if self.adaptations and change:
            self._adapt(math.sqrt(primal / change))
        if self.linearised:
            target = self.adjoint(self.w - self.u - cx) + self.power * x
        else:
            target = self.adjoint(self.w - self.u)
        # The size of x itself would hide any error in its differences, and so does not count.
        sums = Sums(self.weight * primal, self.weight * change, 0.0, 0.0, self.weight * size)
        return np.multiply(target, self.weight, out=target), sums

    def _adapt(self, balance: float) -> None:
        factor = _ADAPTATION ** ((balance > _BALANCED[1]) - (balance < _BALANCED[0]))
        least, most = (limit / float(np.max(self.power)) for limit in _WEIGHTS)
        weight = min(max(factor * self.weight, least), most)
        if weight != self.weight:
            self.u *= self.weight / weight
        self.weight, self.adaptations = weight, self.adaptations - 1


class AnalysisSplitting(Splitting):
    """The primal residual is relative to z, or if that is shorter, to `flattest` of a usual z.

    `spread` is a guess at the solution's standard deviation; by default, that of the start.
    """

    def __init__(
        self,
        model: Model,
        start: Start,
        certify: Certify,
        flattest: float = 0.01,
        spread: float = 0.0,
    ) -> None:
        assert model.analysis and model.lam is not None and start.dual is not None
        self.model, self.A, self.K, self._certify = model, imaging(model), model.analysis, certify
        self.x, self.first, self.weight, self.n_iter = start.x, start.dual, model.lam, 0
        self.lam, self.sizes = model.lam, (start.dual.size, start.x.size)
        self.rounding, self.flattest = epsilon(self.x.dtype), flattest
        variation = norm(offset(model).rest) / math.sqrt(gain(model))
        least = _LEAST_SPREAD * variation / math.sqrt(self.x.size)
        spread = spread or max(float(self.x.std()), least)
        self.natural_rho = model.lam / (_SURVIVING * (spread or norm(self.x) or 1.0))
        self.largest = _LARGEST * variation
        self.theta: tuple[float, Array] | None = None  # As a factor and an array.
        self.gap: float | None = None

    def prepare(self, rule: StoppingRule) -> None:
        self.gap = rule.gap_tol

    def _copy_for_loss(self, rho: float) -> _Copy:
        """Of the inner factor's output. Without factors it is of Ax, and the x-step linearised."""
        model, A, found = self.model, self.A, usable_factors(self.model)
        factors = found or Factors(None, None, A.norm**2)
        inner, peak = factors.inner, float(np.max(factors.power)) or 1.0

        def forward(x: Array) -> Array:
            if found is None:
                return A.forward(x)
            return x.reshape(1, -1) if inner is None else inner.matvec(x.ravel())[None]

        def adjoint(w: Array) -> Array:
            if found is None:
                return A.adjoint(w)
            return A.as_image(w if inner is None else inner.rmatvec(w[0]))

        def prox(v: Array, penalty: float) -> Array:
            w, r = outer_prox(model, factors, v, penalty)
            self.theta = penalty, r
            return w

        w = forward(self.x).astype(np.result_type(A.working(model.signal[:, :1])), order="C")
        weight, adaptations = _PLAIN_WEIGHT / peak, _ADAPT_UNTIL if model.loss.smooth else 0
        if inner is not None:
            weight = _FILTERED_WEIGHT * math.sqrt(loss_curvature(model) / (rho * peak))
            adaptations = 0
        u = 0 * w
        if found and inner is None:  # At a solution, the pulls of the two dual variables cancel.
            u -= forward(self.K.adjoint(self.u)) / weight
        return _Copy(forward, adjoint, prox, factors.power, weight, w, u, adaptations, not found)

    def begin(self, rho: float) -> None:
        model, A, x = self.model, self.A, self.x
        self.rho, self.z, self.u = rho, self.K.forward(x), self.first * (self.weight / rho)
        power = self.K.power()[(0,) * (x.ndim - 1 - A.mixed_axes)]
        self.power = A.working(power[..., : fft.spectrum_shape(x.shape, x.dtype)[-1]])
        self.copies: list[_Copy] = []
        self.pull = A.adjoint(A.working(model.signal)) if is_circulant(model) else None
        if self.pull is None:
            self.copies.append(self._copy_for_loss(rho))
        if model.nonneg:
            self.copies.append(_Copy(np.asarray, np.asarray, _positive_part, 1.0, 1.0, x, 0 * x))
        self._update(Step(rho, 1.0, 1.0))

    def _update(self, step: Step) -> Sums:
        self.target, sums = self.K.split(self.model.regulariser, self.x, self.z, self.u, step)
        for copy in self.copies:
            target, more = copy.update(self.x, step)
            self.target += target
            sums = Sums(*np.add(sums, more))
        return sums

    def step(self, step: Step) -> Norms:
        target = self.target
        power = self.power + sum(copy.weight * copy.power for copy in self.copies)
        if self.pull is not None:
            assert self.A.factors is not None
            target += self.pull / self.rho
            power = power + self.A.factors.power / self.rho
        self.x = fft.multiplied(target, 1 / np.where(power > 0, power, np.inf))
        primal, change, x, z, u = map(math.sqrt, self._update(step)[:-1])
        self.rho, self.n_iter = step.rho, self.n_iter + 1
        # If the solution is flat, z is zero, and the dual variable must give the scale.
        least = self.flattest * u * self.rho / self.natural_rho
        x, z = min(x, self.largest), min(z, self.largest)
        return Norms(primal, change, x, max(z, least), u, u, None)

    def state(self) -> Start:
        x = np.maximum(self.x, 0) if self.model.nonneg else self.x
        return Start(x, self.u * (self.rho / self.weight))

    def certify(self) -> Certificate:
        x = self.copies[-1].w if self.model.nonneg else self.x
        theta = None if self.theta is None else self.theta[0] * self.theta[1]
        return self._certify(x, self.rho * self.u, theta, self.gap, _TRIMS * self.n_iter)


def _positive_part(v: Array, penalty: float) -> Array:
    return np.maximum(v, 0)

"""min h(s − Dx) + g(x), and the duality gap of any point of it.

The dual problem is max Re⟨θ, s⟩ − h*(θ) − g*(Dᴴθ). Any θ becomes feasible by scaling, once it
is orthogonal to the unpenalised atoms. All sums here are in double precision.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sparsecode.core.arrays import Array, double, epsilon, ratios, row_dots
from sparsecode.core.loop import Certificate
from sparsecode.functions.losses import Ball, Squares
from sparsecode.functions.sparsity import Regulariser
from sparsecode.operators.protocol import Frame

_ORTHOGONAL = 1e-12  # A cosine this small is rounding error.


class Scores(NamedTuple):
    """The parts of a certificate, with one entry or row for each signal."""

    dual: Array
    objective: Array
    bound: Array
    violation: Array
    infeasible: Array


@dataclass(frozen=True)
class Model:
    frame: Frame
    fidelity: Squares
    regulariser: Regulariser

    @property
    def signal(self) -> Array:
        return self.fidelity.signal

    @property
    def code_shape(self) -> tuple[int, int, int]:
        return len(self.signal), *self.frame.code_shape

    @property
    def constrained(self) -> bool:
        return isinstance(self.fidelity, Ball)

    def take(self, signals: slice | Array) -> Self:
        fidelity, regulariser = self.fidelity.take(signals), self.regulariser.take(signals)
        return replace(self, fidelity=fidelity, regulariser=regulariser)

    def gauge(self, theta: Array, c: Array | None = None) -> Array:
        """For each signal, the number by which to divide θ to make it feasible; c is Dᴴθ."""
        if c is None and (threshold := self.regulariser.common_threshold) is not None:
            return self.frame.peaks(theta, self.regulariser.nonneg) / threshold
        c = self.frame.adjoint(theta) if c is None else c
        if (free := self.regulariser.free) is not None:
            c = np.where(free & (np.abs(c) <= self._noise(theta)), 0, c)
        return self.regulariser.gauge(c)

    def _noise(self, theta: Array) -> Array:
        return _ORTHOGONAL * np.sqrt(self.frame.energy * row_dots(theta, theta))[:, None, None]

    def lam_max(self) -> float:
        """The smallest λ at which x = 0 is the solution; infinite if an unpenalised atom helps."""
        if self.constrained or self.regulariser.radius is not None:
            raise ValueError("lam_max applies to the penalised form, not with sigma or radius")
        theta, unit = self.fidelity.descent(double(self.signal)), replace(self.regulariser, lam=1.0)
        if not unit.joint:
            return float(replace(self, regulariser=unit).gauge(theta).max())
        c, low = self.frame.adjoint(theta), 0.0
        high = float(ratios(np.abs(c), unit.weights).max(where=unit.weights > 0, initial=0))
        if replace(unit, lam=high).shrink(c, 1.0).any():
            return np.inf
        for _ in range(60):
            middle = (low + high) / 2
            useful = replace(unit, lam=middle).shrink(c, 1.0).any()
            low, high = (middle, high) if useful else (low, middle)
        return high if low else 0.0

    def zero_solution(self) -> Certificate | None:
        """The certificate of x = 0, if that is the solution."""
        signal, bounded = double(self.signal), self.regulariser.radius is not None
        theta = self.fidelity.descent(signal)
        if self.constrained:
            solved = not self.fidelity.violation(signal).any()
        else:
            solved = self.gauge(theta).max() <= (0 if bounded else 1 + 1e-14)
        return self.certify(np.zeros(self.code_shape, self.signal.dtype), theta) if solved else None

    def certify(self, x: Array, theta: Array | None = None) -> Certificate:
        """Evaluate x, with the dual point that θ, or else x's own residual, leads to."""
        x = x.astype(self.signal.dtype, copy=False)
        return self.summarise(x, self.score(x, theta))

    def summarise(self, x: Array, scores: Scores) -> Certificate:
        objective, bound = float(scores.objective.sum()), float(scores.bound.sum())
        negligible = 0.0
        if bound <= 0 < objective:  # The optimum may be zero, which no relative gap can show.
            rounding = max(1000 * epsilon(self.signal.dtype), 1e-11) * double(self.signal)
            negligible = float(self.fidelity.value(rounding).sum())
        return Certificate(
            x,
            scores.dual.astype(self.signal.dtype, copy=False),
            objective,
            bound,
            float(scores.violation.max()),
            bool(scores.infeasible.any()),
            negligible,
        )

    def score(
        self,
        x: Array,
        theta: Array | None = None,
        residual: Array | None = None,
        c: Array | None = None,
    ) -> Scores:
        """The certificate's parts. A caller that has s − Dx or c = Dᴴθ already may pass them."""
        if residual is None:
            residual = self.signal - self.frame.forward_double(x)
        objective = self.fidelity.value(residual) + self.regulariser.value(x)
        theta = self.fidelity.descent(residual) if theta is None else double(theta)
        dual, bound = self._best_on_ray(self.fidelity.admit(theta), x, c)
        violation = np.maximum(self.fidelity.violation(residual), self.regulariser.violation(x))
        infeasible = np.zeros(len(x), bool)
        if self.constrained and violation.any() and (c is None or self._is_faint(c, theta)):
            infeasible = (violation > 0) & self.proves_infeasible(residual)
        return Scores(dual, objective, bound, violation, infeasible)

    def _is_faint(self, c: Array, theta: Array) -> bool:
        return bool((self.regulariser.pull(c) <= 1e7 * self._noise(theta)).all())

    def proves_infeasible(self, residual: Array) -> Array:
        """Whether each residual shows that only an absurdly large x could meet the bound σ."""
        theta = self.fidelity.weigh(residual)
        margin, _, _ = self.fidelity.dual_ray(theta)
        # By Hölder's inequality, every feasible x has ‖x‖₁ ≥ margin / peak.
        peak = self.frame.peaks(theta, self.regulariser.nonneg)
        size = self.fidelity.lengths(double(self.signal))
        missed = self.fidelity.violation(residual) > 1e-10
        absurd = 1e9 if epsilon(self.signal.dtype) < 1e-10 else 1e5
        return missed & (margin * np.sqrt(self.frame.energy) > absurd * peak * size)

    def _best_on_ray(self, theta: Array, x: Array, c: Array | None) -> tuple[Array, Array]:
        """The best feasible multiple of θ for each signal, and its dual objective."""
        regulariser = self.regulariser
        smooth = self._unscaled_bound(theta) if regulariser.l2 else None
        ray = theta if regulariser.free is None or smooth is not None else self._free(theta, x)
        linear, quadratic, limit = self.fidelity.dual_ray(ray)
        gauge = self.gauge(ray, c if ray is theta else None)
        if regulariser.radius is None:
            limit = np.minimum(limit, ratios(1.0, gauge))
        else:
            linear = linear - ratios(regulariser.radius, ratios(1.0, gauge))
        linear = np.maximum(linear, 0)
        t = np.minimum(ratios(linear, quadratic), limit)
        t[np.isinf(t)] = 0
        bound = t * (linear - 0.5 * t * quadratic)
        if smooth is not None and smooth.sum() > bound.sum():
            return theta, smooth
        return t[:, None] * ray, bound

    def _unscaled_bound(self, theta: Array) -> Array:
        linear, quadratic, _ = self.fidelity.dual_ray(theta)
        return linear - 0.5 * quadratic - self.regulariser.conjugate(self.frame.adjoint(theta))

    def _free(self, theta: Array, x: Array) -> Array:
        """θ, made orthogonal to the unpenalised atoms that pull on it."""
        regulariser = self.regulariser
        free = np.broadcast_to(np.asarray(regulariser.free), x.shape)
        held = free & (x > 0) if regulariser.nonneg else free
        for _ in range(4):
            pulling = free & (regulariser.pull(self.frame.adjoint(theta)) > self._noise(theta))
            if not pulling.any():
                break
            held = held | pulling
            theta = theta - self._span(held, theta)
        return theta

    def _span(self, atoms: Array, theta: Array) -> Array:
        """The projection of θ on the span of the chosen atoms, on the observed samples."""
        weights = self.fidelity.weights
        seen = 1.0 if weights is None else weights > 0
        codes = np.zeros(atoms.shape, theta.dtype)
        codes[atoms] = self.frame.least_squares(atoms, seen, theta, 300)
        return seen * self.frame.forward(codes)

"""A model as the general methods see it: two functions and a linear map, in the user's shape."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.core.linalg import conjugate_gradients
from sparsecode.core.stepper import Certificate, Start
from sparsecode.functions.convex import Convex
from sparsecode.functions.losses import ResidualBound
from sparsecode.functions.term import Squares, Term
from sparsecode.functions.view import View
from sparsecode.methods.form import Form
from sparsecode.model.certificate import certify
from sparsecode.model.feasibility import FeasibilityTest
from sparsecode.model.model import Model
from sparsecode.model.splitting import natural_rho
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, double


class _Dictionary(LinearMap):
    """scale · D, from the user's codes to signals in rows."""

    def __init__(self, model: Model, codes: View, scale: Array | None = None) -> None:
        self.operator, self.codes, self.scale = model.operator, codes, scale

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self.operator.norm * (1.0 if self.scale is None else float(np.max(self.scale)))

    def forward(self, x: Array) -> Array:
        return self.scaled(self.operator.forward(self.codes.inward(x)))

    def adjoint(self, y: Array) -> Array:
        return self.codes.outward(self.operator.adjoint(self.scaled(y)))

    def scaled(self, y: Array) -> Array:
        return y if self.scale is None else self.scale * y


class _Regulariser(Convex):
    has_prox = True

    def __init__(self, term: Term, codes: View) -> None:
        self.term, self.codes, shrinkage = term, codes, term.shrinkage
        self.strong_convexity = term.strong_convexity
        self.separable = shrinkage is not None and shrinkage.radius is None

    def value(self, x: Array) -> float:
        return self.term.value(self.codes.inward(x))

    def prox(self, v: Array, step: Any) -> Array:
        if self.term.shrinkage and np.ndim(step):
            # A norm is homogeneous, so a step can move into v.
            shrunk = self.term.shrinkage.l1.prox(self.codes.inward(v / step), 1.0)
            return step * self.codes.outward(shrunk) / (1 + step * self.strong_convexity)
        return self.codes.outward(self.term.prox(self.codes.inward(v), step))


class _LossOfCodes(Convex):
    """loss(s − Dx) as a function of x."""

    smooth = True

    def __init__(self, loss: Term, D: _Dictionary, s: Array) -> None:
        self.loss, self.D, self.s = loss, D, s

    @cached_property
    def lipschitz(self) -> float | None:  # type: ignore[override]
        return self.loss.lipschitz and self.loss.lipschitz * self.D.norm**2

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        residual = self.s - self.D.forward(x)
        return self.loss.value(residual), self.D.adjoint(-self.loss.subgradient(residual))

    def value(self, x: Array) -> float:
        return self.loss.value(self.s - self.D.forward(x))

    def gradient(self, x: Array) -> Array:
        return self.D.adjoint(-self.loss.subgradient(self.s - self.D.forward(x)))


class _SquaredLoss(_LossOfCodes):
    quadratic = has_hessian = has_prox = True

    def hessian(self, x: Array, direction: Array) -> Array:
        return self.D.adjoint(self.loss.subgradient(self.D.forward(direction)))

    def prox(self, v: Array, step: float) -> Array:
        D, weights = self.D, self.loss.squares and self.loss.squares.weights
        if D.operator.solves_exactly and weights is None:
            return v + D.adjoint(D.operator.solve_gram(self.s - D.forward(v), 1 / step))
        target = v + step * D.adjoint(self.loss.subgradient(self.s))
        return conjugate_gradients(lambda d: d + step * self.hessian(v, d), target, v)


class _LossOfFit(Convex):
    """loss(s − z) as a function of the fit z = Dx."""

    has_prox = True

    def __init__(self, loss: Term, s: Array) -> None:
        self.loss, self.s = loss, s

    def value(self, z: Array) -> float:
        return self.loss.value(self.s - z)

    def prox(self, v: Array, step: float) -> Array:
        return self.s - self.loss.prox(self.s - v, step)


class _Certifier:
    def __init__(self, model: Model, D: _Dictionary, form: Form) -> None:
        self.model, self.D, self.split = model, D, not form.plain
        self.feasibility = FeasibilityTest(form)

    def __call__(self, x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        theta = -self.D.scaled(duals[0]) if self.split else None
        proven = certify(self.model, self.D.codes.inward(x).copy(), theta)
        infeasible = proven.infeasible or (self.split and self.feasibility.fails(proven.violation))
        return replace(proven, infeasible=infeasible)


def as_form(model: Model, codes: View, start: Start | None, split: bool) -> Form:
    """loss + regulariser; or, if `split`, the regulariser of x plus the loss of the fit z = Dx."""
    loss, s, regulariser = model.loss, double(model.signal), _Regulariser(model.regulariser, codes)
    scale = None
    if loss.sigma is not None and model.squares.weights is not None:
        scale = np.sqrt(double(model.squares.weights))  # This leaves a bound with a cheap prox.
        loss, s = ResidualBound(Squares(), loss.sigma, scale * s), scale * s
    D, stiffness = _Dictionary(model, codes, scale), natural_rho(model)
    x0 = np.zeros(codes.shape, s.dtype) if start is None else codes.outward(start.x).astype(s.dtype)
    theta = None if start is None or start.dual is None else double(start.dual)
    if split:
        exact = loss.sigma is not None and not loss.sigma.any()
        g, c = (None, s) if exact else (_LossOfFit(loss, s), None)
        y0 = (
            None
            if theta is None
            else -theta / (1 if scale is None else np.where(scale > 0, scale, 1))
        )
        form = Form(f=regulariser, g=g, A=D, c=c, x0=x0, y0=y0, stiffness=2 * stiffness)
    else:
        f = (_SquaredLoss if loss.squares else _LossOfCodes)(loss, D, s)
        y0 = None if theta is None else D.adjoint(theta)
        form = Form(f=f, g=regulariser, x0=x0, y0=y0, stiffness=stiffness)
    return replace(form, lam=model.lam, constrained=split, certifier=_Certifier(model, D, form))

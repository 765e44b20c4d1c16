"""The general methods as `Solvers`: for a stated problem, and for a model that is put as one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sparsecode import methods
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions import SquaredDistance
from sparsecode.functions.adapter import Inspected, read_function
from sparsecode.functions.view import View
from sparsecode.methods.form import ForConstraints, Form, General, Method
from sparsecode.methods.subproblem import DIRECT_SIZE, solves_by_band
from sparsecode.model.banded.stated import NEEDS, interior_stage
from sparsecode.model.forms import as_form
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers, suits_newton, then_newton
from sparsecode.operators.band import Band
from sparsecode.operators.matrices import Matrix, Scaled
from sparsecode.runtime.numerics import Array

# Whoever leaves the choice to "auto" wants an answer, so it runs ten times as long as a method.
_STOPPING = StoppingRule(tol=1e-6, max_iter=100_000)


def _solves_dearly(form: Form) -> bool:
    """Whether ADMM's x-step would spend many products of an operator or a sparse matrix."""
    if solves_by_band(form.f, form.A, form.x0):
        return False
    matrix_free = isinstance(form.A, Band) or (isinstance(form.A, Matrix) and not form.A.is_dense)
    return form.x0.size > DIRECT_SIZE and (matrix_free or form.f.matrix_free)


def _cheapest(form: Form) -> General:
    """The method whose iteration needs no costly inner solve."""
    if form.plain and form.f.smooth and form.second.has_prox:
        return methods.QuasiNewton() if form.f.lipschitz is not None else methods.ProximalGradient()
    if form.g is None:  # With a quadratic f, the inner solve is linear.
        return methods.AugmentedLagrangian() if form.f.quadratic else methods.RelaxedPPA()
    if form.c is None and _solves_dearly(form) and form.g.has_prox:
        if form.f.has_maximiser and form.f.strong_convexity:
            return methods.DualProximalGradient()
        if form.f.has_prox and not form.f.matrix_free:
            return methods.LinearisedADMM()
        if form.f.smooth and form.f.lipschitz is not None:
            return methods.PrimalDual()
    blocks = (form.f, form.A), (form.g, form.B)
    direct = all(isinstance(A, Scaled) or f.smooth for f, A in blocks)
    return methods.ADMM() if direct else methods.LinearisedADMM()


@dataclass(frozen=True)
class GeneralSolvers(Solvers):
    """A form holds its own start."""

    form: Form
    dtype: np.dtype[Any]  # Of the result.

    def named(self, method: Method) -> Stage[Any]:
        if isinstance(method, General):
            return method._stage(self.form)
        if (stage := self.specialist()) is None:
            raise ValueError(NEEDS)
        return stage

    def specialist(self) -> Stage[Any] | None:
        stage = interior_stage(self.form, self.dtype)
        return stage and replace(stage, hands_over=lambda _: None)

    def first_order(self, start: Start | None) -> Plan:
        form = self.form
        stage = replace(_cheapest(form)._stage(form), stopping=_STOPPING)
        proxes = all(each is None or each.has_prox for each in (form.f, form.g))
        if proxes and suits_newton(form.ax0.size, form.x0.size, form.ax0.dtype.kind == "c"):
            return then_newton(
                stage, lambda: _unsquared(_from_zero(form)), form.ax0.size, form.x0.size
            )
        return iter([stage])


def _from_zero(form: Form) -> Form:
    """A start that is far away may be why the first method failed."""
    z0 = None if form.z0 is None else 0 * form.z0
    return replace(form, x0=0 * form.x0, z0=z0, y0=None, stiffness=form.natural_stiffness)


def _unsquared(form: Form) -> Form:
    """½‖Rx − r‖² + g(x) with R in the constraint. Within a prox, its condition is squared."""
    as_squares = form.f.as_squares if form.plain and isinstance(form.f, Inspected) else None
    squares = as_squares() if as_squares else None
    if squares is None or not suits_newton(
        squares[1].size, form.x0.size, np.iscomplexobj(squares[1])
    ):
        return form
    R, r = squares

    def certify(x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        return form.certify(x, x, [-R.adjoint(y) for y in duals])

    return Form(
        f=form.second, g=read_function(SquaredDistance(r)), A=R, x0=form.x0, certifier=certify
    )


def backed_by_newton(stage: Stage[Any], model: Model, codes: View) -> Plan:
    size, is_complex = math.prod(model.code_shape), model.signal.dtype.kind == "c"
    if model.loss.has_prox and suits_newton(model.signal.size, size, is_complex):
        return then_newton(
            stage, lambda: as_form(model, codes, None, split=True), model.signal.size, size
        )
    return iter([stage])


def general_stage(model: Model, codes: View, start: Start | None, method: Method) -> Stage[Any]:
    """A method that handles constraints takes any loss by its prox; the others need a gradient."""
    assert isinstance(method, General)
    loss, name = model.loss, type(method).__name__
    split = isinstance(method, ForConstraints) and (
        method._splits_any_loss or not (loss.squares and loss.smooth)
    )
    if split and not loss.has_prox:
        raise ValueError(f"{name} needs a loss with a prox; use method='auto'")
    if not split and not loss.smooth:
        cause = "a smooth loss with a gradient, and no constraints such as sigma"
        raise ValueError(f"{name} needs {cause}; use ADMM or LinearisedADMM")
    return Stage(
        method, lambda: method._start(as_form(model, codes, start, split)), method._stopping
    )


def gradient_stage(model: Model, codes: View, start: Start | None) -> Stage[Any]:
    """For a loss that has a gradient, and no prox."""
    method = methods.ProximalGradient() if model.loss.lipschitz is None else methods.QuasiNewton()
    return replace(general_stage(model, codes, start, method), stopping=_STOPPING)

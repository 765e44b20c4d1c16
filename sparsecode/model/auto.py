"""What "auto" picks among the general methods, and when it turns to Newton's method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sparsecode import methods
from sparsecode.core.stepper import Certificate, Run, Start
from sparsecode.core.stopping import PROMISED_GAP, StoppingRule
from sparsecode.functions import SquaredDistance
from sparsecode.functions.adapter import Inspected, read_function
from sparsecode.functions.view import View
from sparsecode.methods.form import ForConstraints, Form, General, Method
from sparsecode.methods.subproblem import DIRECT_SIZE
from sparsecode.model.forms import as_form
from sparsecode.model.model import Model
from sparsecode.operators.matrices import Matrix, Scaled
from sparsecode.runtime.numerics import Array

# Whoever leaves the choice to "auto" wants an answer, so it runs ten times as long as a method.
_STOPPING = StoppingRule(tol=1e-6, max_iter=100_000)
# Up to this many rows, and entries, of the constraint, a step of Newton's method takes under half
# a second. It needs about a hundred, so a first-order method has a turn of this length first.
_NEWTON_ROWS, _NEWTON_ENTRIES, _TURN = 1100, 10_000_000, 1000


def _solves_dearly(form: Form) -> bool:
    """Whether ADMM's x-step would spend many products of an operator or a sparse matrix."""
    matrix_free = isinstance(form.A, Matrix) and not form.A.is_dense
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


def _is_small(rows: int, unknowns: int, is_complex: bool) -> bool:
    rows, unknowns = rows * (1 + is_complex), unknowns * (1 + is_complex)
    return rows <= _NEWTON_ROWS and rows * (rows + unknowns) <= _NEWTON_ENTRIES


def _then_newton(first: Run, form: Callable[[], Form]) -> Run:
    """Newton's method takes over from a run that has had its turn, and hands back if it fails."""

    def successor(ended: bool) -> Run | None:
        if not ended or first.stepper.is_good_enough():
            return first.successor(ended)
        newton = methods.SemismoothNewton()._run(form())
        stopping = StoppingRule(tol=newton.stopping.tol, max_iter=first.stopping.max_iter)

        def back(stalled: bool) -> Run | None:
            if not stalled or (reached := newton.stepper.certify()).error <= PROMISED_GAP:
                return None
            return None if reached.improves_on(first.stepper.certify()) else first

        return newton._replace(stopping=stopping, successor=back, turn=_TURN)

    return first._replace(successor=successor, turn=_TURN)


def form_run(form: Form, method: str | Method) -> Run:
    if isinstance(method, General):
        return method._run(form)
    run = _cheapest(form)._run(form)._replace(stopping=_STOPPING)
    proxes = all(each is None or each.has_prox for each in (form.f, form.g))
    small = _is_small(form.ax0.size, form.x0.size, form.ax0.dtype.kind == "c")
    return _then_newton(run, lambda: _unsquared(_from_zero(form))) if proxes and small else run


def _from_zero(form: Form) -> Form:
    """A start that is far away may be why the first method failed."""
    z0 = None if form.z0 is None else 0 * form.z0
    return replace(form, x0=0 * form.x0, z0=z0, y0=None, stiffness=form.natural_stiffness)


def _unsquared(form: Form) -> Form:
    """½‖Rx − r‖² + g(x) with R in the constraint. Within a prox, its condition is squared."""
    as_squares = form.f.as_squares if form.plain and isinstance(form.f, Inspected) else None
    squares = as_squares() if as_squares else None
    if squares is None or not _is_small(squares[1].size, form.x0.size, np.iscomplexobj(squares[1])):
        return form
    R, r = squares

    def certify(x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        return form.certify(x, x, [-R.adjoint(y) for y in duals])

    return Form(
        f=form.second, g=read_function(SquaredDistance(r)), A=R, x0=form.x0, certifier=certify
    )


def backed_by_newton(run: Run, model: Model, codes: View) -> Run:
    size, is_complex = math.prod(model.code_shape), model.signal.dtype.kind == "c"
    if not model.loss.has_prox or not _is_small(model.signal.size, size, is_complex):
        return run
    return _then_newton(run, lambda: as_form(model, codes, None, split=True))


def general_run(model: Model, codes: View, start: Start | None, method: str | Method) -> Run:
    """A method that handles constraints takes any loss by its prox; the others need a gradient."""
    loss, name = model.loss, type(method).__name__
    split = isinstance(method, ForConstraints) and (
        method._splits_any_loss or not (loss.squares and loss.smooth)
    )
    if split and not loss.has_prox:
        raise ValueError(f"{name} needs a loss with a prox; use method='auto'")
    if not split and not loss.smooth:
        cause = "a smooth loss with a gradient, and no constraints such as sigma"
        raise ValueError(f"{name} needs {cause}; use ADMM or LinearisedADMM")
    return form_run(as_form(model, codes, start, split), method)

"""Showing that no point meets the constraints of a form."""

import math
from typing import Any

import numpy as np

from sparsecode.functions.plain_term import NO_STEP
from sparsecode.functions.separable import join
from sparsecode.methods.form import Form
from sparsecode.methods.subproblem import descend
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, inner, norm

_ABSURD = 1e10  # A solution this many times larger than the data would lose them in its rounding.
_STAGNANT = 0.9  # A violation that keeps this share from one certificate to the next is suspect.
_ITERATIONS = 200  # Of the search for the least residual, times the suspect certificates so far.
_ROUNDING = 1e-10  # A smaller violation is no evidence.


class FeasibilityTest:
    """The methods only drift when there is no solution, so a stagnant violation prompts a test."""

    def __init__(self, form: Form) -> None:
        self.form, self.violation, self.stagnant, self.due = form, np.inf, 0, 1

    def fails(self, violation: float) -> bool:
        suspect = violation > max(_STAGNANT * self.violation, _ROUNDING)
        self.violation, self.stagnant = violation, self.stagnant + suspect
        if self.stagnant < self.due:
            return False
        self.due *= 3  # So the tests cost no more than a fixed share of the run.
        return _is_empty(self.form, _ITERATIONS * self.stagnant)


class _Balanced(LinearMap):
    """[A B] on x and z in units that give both matrices a norm of at most 1.

    In the user's units, a large z could make any x look absurd.
    """

    def __init__(self, form: Form) -> None:
        blocks = [(form.A, form.x0)] + ([] if form.g is None else [(form.B, form.first_z)])
        # Powers of two scale without rounding, so a bound that the prox meets stays met.
        units = [np.full(at.shape, 2.0 ** -math.frexp(each.norm)[1]) for each, at in blocks]
        self.whole, self.norm = form.stacked(), len(blocks) ** 0.5
        self.units = units[0] if form.g is None else join(*units)

    def forward(self, w: Array) -> Array:
        return self.whole.A.forward(self.units * w)

    def adjoint(self, y: Array) -> Array:
        return self.units * self.whole.A.adjoint(y)


def _is_empty(form: Form, max_iter: int) -> bool:
    """For f(w) under Kw = c: whether the least residual r separates c from all that K can reach."""
    K = _Balanced(form)
    form, f = K.whole, K.whole.f

    def project(w: Array, _: Any = None) -> Array:
        return np.asarray(f.prox(K.units * w, NO_STEP)) / K.units if f.has_prox else w

    def residual(w: Array) -> Array:
        return K.forward(w) - form.offset

    w = descend(lambda w: K.adjoint(residual(w)), project, K.norm**2, 0 * form.x0, 1e-14, max_iter)
    r, size = residual(w), norm(w) + norm(form.offset + 0 * form.ax0) / K.norm
    if norm(r) <= _ROUNDING * size * K.norm:
        return False
    # `far` minimises ⟨r, Kv − c⟩ + ‖v − w‖² / (2 · reach) over the domain. The first term is zero
    # for a solution v, so a positive minimum puts every solution absurdly far from w.
    reach = (_ABSURD * size / norm(r)) ** 2
    far = project(w - reach * K.adjoint(r))
    return inner(r, residual(far)) + norm(far - w) ** 2 / (2 * reach) > norm(r) ** 2 / 4

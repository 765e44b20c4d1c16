"""The certificate of a stated problem, f(x) + g(z) under Ax + Bz = c.

Its dual objective at a multiplier y is −f*(−Aᴴy) − g*(−Bᴴy) − ⟨c, y⟩.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.functions import LeastSquares, Zero
from sparsecode.functions.plain_term import LEAST_BOUND, PlainTerm
from sparsecode.functions.separable import join
from sparsecode.functions.term import Ray
from sparsecode.methods.form import FLOOR, Form
from sparsecode.model.certificate import LOST_SHARE, best_bound, is_blocked, rounding_share
from sparsecode.model.feasibility import FeasibilityTest
from sparsecode.model.projection import project
from sparsecode.operators.protocol import LinearMap, Synthesis
from sparsecode.runtime.numerics import Array, double, inner, norm, ratio

_VANISHED = 1e-6  # Of the starting point: an iterate this small is on its way to zero.


class _Dual(NamedTuple):
    value: float
    y: Array
    blocked: bool = False  # Whether y lies outside a conjugate's domain, however it is scaled.


class StatedCertifier:
    """`dtype` is that of the result. `rows` even out the constraint's rows, to measure its miss."""

    def __init__(self, form: Form, dtype: np.dtype[Any], rows: Array | float = 1.0) -> None:
        self.form, self.dtype, self.rows = form, dtype, rows
        self.terms = [PlainTerm(each.given) for each in (form.f, form.g) if each is not None]
        self.feasibility = FeasibilityTest(form)

    def __call__(self, x: Array, z: Array | None, duals: Sequence[Array]) -> Certificate:
        form, x, z = self.form, self._rounded(x), None if z is None else self._rounded(z)
        objective, violation = self._evaluate(x, z)
        dual, negligible = self._best_dual(x, duals), []
        if dual is not None and dual.value < 0.5 * objective:  # The optimum may be zero.
            if norm(x) <= _VANISHED * norm(form.x0) and self._zero_is_free:
                x, z, objective, violation = 0 * x, None if z is None else 0 * z, 0.0, 0.0
            shares = rounding_share(self.dtype), LOST_SHARE
            negligible = [self._negligible(x, z, share) for share in shares]
            dual = max(dual, self._at_zero(x), key=lambda each: each.value)
        point = self._as_result(x if form.c is None or z is None else join(x, z))
        guess = duals[0].copy() if duals else None
        y, bound = (guess, None) if dual is None else (dual.y, dual.value)
        infeasible = self.feasibility.fails(violation)
        return Certificate(point, y, objective, bound, violation, infeasible, *negligible)

    def _negligible(self, x: Array, z: Array | None, share: float) -> float:
        """What a change of this share does to the objective, if that is more than each term is.

        Beside a large offset, the rounding of one term could otherwise hide the whole of the other.
        """
        values = self._scores(x, z)[0]
        grown = (1 + share) * x, None if z is None else (1 + share) * z
        changes = np.abs(self._scores(*grown)[0] - values)
        return float(changes.sum()) if (np.abs(values) <= changes).all() else 0.0

    def _as_result(self, x: Array) -> Array:
        dtype = np.result_type(self.dtype, np.complex64) if np.iscomplexobj(x) else self.dtype
        return x.astype(dtype)

    def _rounded(self, x: Array) -> Array:
        return double(self._as_result(x))

    def _evaluate(self, x: Array, z: Array | None) -> tuple[float, float]:
        """The objective, and the largest relative miss of a constraint."""
        values, misses = self._scores(x, z)
        return float(values.sum()), float(misses.max())

    def _scores(self, x: Array, z: Array | None) -> Array:
        """A row of each term's value, and one of its miss."""
        form, rows, ax = self.form, self.rows, self.form.A.forward(x)
        # Where Ax tends to zero, it cannot be the scale of its own error.
        least = FLOOR * form.A.norm * float(np.min(rows)) * norm(x)
        scores = [self.terms[0].evaluate(x[None])]
        if form.c is None:
            scores.append(self.terms[1].evaluate(ax[None], least))
        else:
            sides = [ax]
            if z is not None:
                sides.append(form.B.forward(z))
                scores.append(self.terms[1].evaluate(z[None]))
            size, target = max(norm(rows * side) for side in sides), norm(rows * form.c)
            size = max(target, LEAST_BOUND * size) if target else size + least
            missed = ratio(norm(rows * form.residual(ax, z)), size)
            scores.append((np.zeros(1), np.array([missed])))
        return np.hstack(scores)

    @cached_property
    def _zero_is_free(self) -> bool:
        z = None if self.form.g is None else 0 * self.form.first_z
        return self._evaluate(0 * self.form.x0, z) == (0, 0)

    def _best_dual(self, x: Array, duals: Sequence[Array]) -> _Dual | None:
        form, functions = self.form, [term.function for term in self.terms]
        if not all(each.conjugate or each.dual_norm for each in functions):
            return None
        if form.plain and (conjugate := functions[0].conjugate_along):  # It needs no factorisation.
            along = [Ray(rest=lambda t: conjugate(x, t))]
            found = [self._along(-form.f.gradient(x), along)]
            return self._projected(x, found[0].y) if found[0].blocked else found[0]
        smooth = form.plain and functions[0].smooth
        guesses = [*duals, -form.f.gradient(x)] if smooth else duals
        found = [self._along(y) for y in guesses]
        if found and found[0].blocked:
            found.append(self._projected(x, guesses[0]))
        return max(found, key=lambda each: each.value, default=None)

    def _at_zero(self, x: Array) -> _Dual:
        conjugate = self.terms[0].function.conjugate_along
        exact = [Ray(rest=lambda _: conjugate(x, 0.0))] if conjugate else None
        return self._along(0 * self.form.ax0, exact)

    def _along(self, y: Array, of_f: list[Ray] | None = None) -> _Dual:
        form = self.form
        rays = [of_f or self.terms[0].rays(-form.A.adjoint(y)[None])]
        if form.g is not None:
            rays.append(self.terms[1].rays(-form.B.adjoint(y)[None]))
        t, value = _best(0.0 if form.c is None else -inner(form.c, y), rays)
        return _Dual(value, t * y, value == -np.inf or any(map(is_blocked, rays)))

    def _projected(self, x: Array, y: Array) -> _Dual:
        """From the nearest multiplier that is orthogonal to the functions' free directions."""
        form = self.form
        stack = _Stack(form, x, y)
        # A free entry whose slope is exactly zero already must not be moved from there.
        probe = np.random.default_rng(0).uniform(1, 2, (1, *stack.code_shape))
        held = (stack.free_part(probe) == probe) & (stack.free_part(-probe) == -probe)
        p, slopes, error = project(stack, -stack.multipliers[None], stack.free_part, held, None)
        y, theta = stack.split_rows(-p[0])
        blocks = zip(stack.terms, stack.split(slopes[0]), strict=True)
        rays = [term.rays(at[None]) for term, at in blocks]
        alignment = -inner(stack.targets, -p[0]) - error[0] * stack.reach
        t, value = _best(alignment, [*rays, [Ray(quadratic=inner(theta, theta))]])
        return _Dual(value, t * (slopes[0].reshape(x.shape) if stack.reduced else y))


def _best(alignment: float, rays: list[list[Ray]]) -> tuple[float, float]:
    found = best_bound(np.array([alignment]), *rays)
    assert found is not None
    return float(found.t[0]), float(found.value[0])


class _Stack(Synthesis):
    """The constraint's matrix [A B] on flat vectors.

    A sum of squares ½‖Mx − b‖² joins it, as the further rows Mx − e = b. That leaves a free x and
    ½‖e‖², whose conjugates need no factorisation. If z is x, those rows are then the only ones.
    """

    def __init__(self, form: Form, x: Array, y: Array) -> None:
        f, g = form.f.given, None if form.g is None else form.g.given
        lifted = isinstance(f, LeastSquares) and form.f.conjugate is not None
        self.form, self.reduced = form, lifted and form.plain
        self.M: LinearMap | None = f._A if lifted else None
        blocks = [(Zero() if lifted else f, x), (g, form.first_z)]
        blocks = blocks[1:] if self.reduced else blocks[: 1 + (form.g is not None)]
        self.terms = [PlainTerm(each) for each, _ in blocks]
        self.shapes = [at.shape for _, at in blocks]
        y, none = np.zeros(0) if self.reduced else y, np.zeros(0)
        theta = f._residual(x) if lifted else none
        self.row_shapes = y.shape, theta.shape
        self.multipliers = join(y, theta)
        c = none if self.reduced else np.broadcast_to(form.offset, y.shape)
        self.targets = join(c, f.b if lifted else none)
        self.n_samples, self.dtype = self.multipliers.size, self.multipliers.dtype
        self.code_shape = (sum(at.size for _, at in blocks),)
        # The optimum's free part explains no more than about the data and the present fit.
        self.reach = norm(self.targets) + norm(theta) + norm(form.A.forward(x)) * (not self.reduced)

    def split(self, w: Array) -> list[Array]:
        return _unflatten(w, self.shapes)

    def split_rows(self, p: Array) -> list[Array]:
        return _unflatten(p, self.row_shapes)

    def free_part(self, c: Array) -> Array:
        blocks = zip(self.terms, self.split(c[0]), strict=True)
        return join(*(term.free_part(at[None]) for term, at in blocks))[None]

    def forward(self, w: Array) -> Array:
        return np.array([self._forward(*self.split(each)) for each in w])

    def _forward(self, x: Array, z: Array | None = None) -> Array:
        rows = [] if self.M is None else [self.M.forward(x)]
        if not self.reduced:
            rows.insert(0, self.form.A.forward(x) + (0 if z is None else self.form.B.forward(z)))
        return join(*rows)

    def adjoint(self, p: Array) -> Array:
        return np.array([self._adjoint(*self.split_rows(each)) for each in p])

    def _adjoint(self, y: Array, theta: Array) -> Array:
        of_x = 0 if self.M is None else self.M.adjoint(theta)
        if self.reduced:
            return join(np.asarray(of_x))
        of_z = [] if self.form.g is None else [self.form.B.adjoint(y)]
        return join(self.form.A.adjoint(y) + of_x, *of_z)


def _unflatten(flat: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    return list(map(np.reshape, np.split(flat, ends[:-1]), shapes))

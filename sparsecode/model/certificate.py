"""The certificate: the objective at a point, and a bound on the optimum from a dual point.

The dual of loss(s − Dx) + g(x) is to maximise Re⟨θ, s⟩ − loss*(θ) − g*(Dᴴθ), where * is the convex
conjugate. Every θ gives a bound, and `best_bound` finds the best multiple of the θ that a method
offers. A stated problem has two other conjugates, and is otherwise the same. All sums here are in
double precision.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from sparsecode.core.arrays import Array, double, epsilon, inner, norm, ratio, ratios, row_dots
from sparsecode.core.stepper import Certificate
from sparsecode.functions.adapter import Adapted
from sparsecode.functions.protocol import offers
from sparsecode.functions.separable import join
from sparsecode.functions.term import Ray
from sparsecode.methods.form import Form
from sparsecode.model.model import Model

_ORTHOGONAL = 1e-12  # A cosine this small is rounding error.
_FAINT = 1e-5  # A cosine this small between the residual and every atom suggests infeasibility.
_PROJECTIONS = 4  # Under x ≥ 0, each projection can make further unpenalised atoms pull.


class Bound(NamedTuple):
    """For each signal, the multiple of the dual point, and the dual objective there."""

    t: Array
    value: Array


def best_bound(alignment: Array, *conjugates: list[Ray]) -> Bound | None:
    """Maximise t · alignment − Σ f*(ty) over t ≥ 0, given the rays that bound each conjugate."""
    bounds = []
    for rays in product(*conjugates):
        linear = alignment - sum(ray.linear for ray in rays)
        quadratic = sum(ray.quadratic for ray in rays)
        limit = reduce(np.minimum, (ray.limit for ray in rays))
        if rests := [ray.rest for ray in rays if ray.rest]:
            t = np.full(
                len(alignment), np.min(limit, initial=1.0)
            )  # At the solution, 1 is the best.
        else:
            t = np.minimum(ratios(np.maximum(linear, 0), quadratic), limit)
            t[np.isinf(t)] = 0
        closed_form = t * np.where(t > 0, linear - 0.5 * t * quadratic, 0)
        bounds.append(Bound(t, closed_form - sum(rest(float(t[0])) for rest in rests)))
    return max(bounds, key=lambda bound: bound.value.sum(), default=None)


class Scores(NamedTuple):
    """The parts of a certificate, with one entry or row for each signal."""

    dual: Array
    objective: Array
    bound: Array  # NaN if a term has no conjugate.
    violation: Array
    infeasible: Array


def certify(model: Model, x: Array, theta: Array | None = None) -> Certificate:
    """Evaluate x, with the dual point that θ, or else x's own residual, leads to."""
    x = x.astype(model.signal.dtype, copy=False)
    return summarise(model, x, score(model, x, theta))


def summarise(model: Model, x: Array, scores: Scores) -> Certificate:
    objective, bound = float(scores.objective.sum()), float(scores.bound.sum())
    dtype, negligible = model.signal.dtype, 0.0
    if bound <= 0 < objective:  # The optimum may be zero, which no relative gap can show.
        rounding = max(1000 * epsilon(dtype), 1e-11) * double(model.signal)
        negligible = model.loss.value(rounding) - model.loss.value(0 * rounding)
    dual, violation = scores.dual.astype(dtype, copy=False), float(scores.violation.max())
    infeasible = bool(scores.infeasible.any())
    proven = None if np.isnan(bound) and np.isfinite(objective) else bound
    return Certificate(x, dual, objective, proven, violation, infeasible, negligible)


def score(
    model: Model,
    x: Array,
    theta: Array | None = None,
    residual: Array | None = None,
    c: Array | None = None,
) -> Scores:
    """The certificate's parts. A caller that has s − Dx or c = Dᴴθ already may pass them."""
    if residual is None:
        residual = model.signal - model.operator.forward_double(x)
    misfit, misfit_violation = model.loss.evaluate(residual)
    penalty, penalty_violation = model.regulariser.evaluate(x)
    violation = np.maximum(misfit_violation, penalty_violation)
    theta = model.loss.admit(model.loss.subgradient(residual) if theta is None else double(theta))
    infeasible = np.zeros(len(x), bool)
    if model.constrained and violation.any() and (c is None or _is_faint(model, c, theta)):
        infeasible = (violation > 0) & proves_infeasible(model, residual)
    if (orthogonal := _clear_of_free_atoms(model, theta, x)) is not theta:
        theta, c = orthogonal, None
    rays = model.loss.rays(theta), model.regulariser.rays(correlations(model, theta, c))
    t, bound = best_bound(row_dots(theta, model.signal), *rays) or (1.0, np.full(len(x), np.nan))
    return Scores(np.reshape(t, (-1, 1)) * theta, misfit + penalty, bound, violation, infeasible)


def correlations(model: Model, theta: Array, c: Array | None = None) -> Array:
    """Dᴴθ, as far as the regulariser's conjugate depends on it."""
    shrinkage = model.regulariser.shrinkage
    l1 = shrinkage.l1 if shrinkage and not shrinkage.l2 else None
    if c is None and l1 and l1.uniform:  # Only the largest counts, which needs no large array.
        return _for_each_signal(model, model.operator.peaks(theta, l1.nonneg))
    c = model.operator.adjoint(theta) if c is None else c
    if l1 and l1.free is not None:
        return np.where(l1.free & (np.abs(c) <= _ORTHOGONAL * _reach(model, theta)), 0, c)
    return c


def _for_each_signal(model: Model, values: Array) -> Array:
    return values.reshape(-1, *[1] * len(model.operator.code_shape))


def _reach(model: Model, theta: Array) -> Array:
    """The correlation of θ with a typical atom that is parallel to it."""
    return _for_each_signal(model, np.sqrt(model.operator.energy * row_dots(theta, theta)))


def _is_faint(model: Model, c: Array, theta: Array) -> bool:
    return bool((model.shrinkage.l1.pull(c) <= _FAINT * _reach(model, theta)).all())


def _clear_of_free_atoms(model: Model, theta: Array, x: Array) -> Array:
    """θ, made orthogonal to the unpenalised atoms that pull on it. Scaling cannot do that."""
    shrinkage, operator = model.regulariser.shrinkage, model.operator
    if not shrinkage or shrinkage.l2 or shrinkage.l1.free is None:
        return theta
    l1, free = shrinkage.l1, np.broadcast_to(shrinkage.l1.free, x.shape)
    held = free & (x > 0) if l1.nonneg else free
    seen = 1.0 if model.observed is None else model.observed > 0
    for _ in range(_PROJECTIONS):
        pulling = free & (l1.pull(operator.adjoint(theta)) > _ORTHOGONAL * _reach(model, theta))
        if not pulling.any():
            break
        held = held | pulling
        theta = theta - seen * operator.forward(operator.least_squares(held, seen, theta, 300))
    return theta


def proves_infeasible(model: Model, residual: Array) -> Array:
    """Whether each residual shows that only an absurdly large x could meet the bound σ."""
    theta = model.loss.subgradient(residual)
    margin = row_dots(theta, model.signal) - model.loss.rays(theta)[0].linear
    # By Hölder's inequality, every feasible x has ‖x‖₁ ≥ margin / peak.
    peak = model.operator.peaks(theta, model.regulariser.nonneg)
    size = model.squares.lengths(double(model.signal))
    missed = model.loss.violations(residual) > 1e-10
    absurd = 1e9 if epsilon(model.signal.dtype) < 1e-10 else 1e5  # Beyond the data's precision.
    return missed & (margin * np.sqrt(model.operator.energy) > absurd * peak * size)


def certify_stated(form: Form, x: Array, z: Array | None, duals: Sequence[Array]) -> Certificate:
    """Evaluate a point of f(x) + g(z) under Ax + Bz = c, with the best of the multipliers."""
    ax, point, violation = form.A.forward(x), x, 0.0
    if form.c is None:
        z = ax
    else:
        sizes = [ax, form.c, form.ax0] + ([] if z is None else [form.B.forward(z)])
        violation = ratio(norm(form.residual(ax, z)), max(map(norm, sizes)))
        point = x if z is None else join(x, z)
    blocks = [(form.f, x)] if z is None else [(form.f, x), (form.g, z)]
    values, misses = np.hstack([Adapted(each).evaluate(at[None]) for each, at in blocks])
    dual, bound = _best_multiplier(form, x, duals)
    return Certificate(point.copy(), dual, float(values.sum()), bound, max(violation, misses.max()))


def _best_multiplier(
    form: Form, x: Array, duals: Sequence[Array]
) -> tuple[Array | None, float | None]:
    """The dual objective is −f*(−Aᵀy) − g*(−Bᵀy) − ⟨c, y⟩."""
    functions = [form.f] if form.g is None else [form.f, form.g]
    if not all(offers(each, "conjugate") or offers(each, "dual_norm") for each in functions):
        return (duals[0].copy() if duals else None), None

    def along(y: Array, of_f: list[Ray] | None = None) -> tuple[Array, float]:
        rays = [of_f or Adapted(form.f).rays(-form.A.adjoint(y)[None])]
        if form.g is not None:
            rays.append(Adapted(form.g).rays(-form.B.adjoint(y)[None]))
        found = best_bound(np.array([0.0 if form.c is None else -inner(form.c, y)]), *rays)
        assert found is not None
        return found.t[0] * y, float(found.value[0])

    if form.plain and offers(form.f, "conjugate_along"):  # This needs no factorisation.
        y, bound = along(-form.f.gradient(x), [Ray(rest=lambda t: form.f.conjugate_along(x, t))])
        if bound > -np.inf and (y.any() or offers(form.g, "dual_scale")):
            return y, bound
    guesses = [*duals, -form.f.gradient(x)] if form.plain and offers(form.f, "gradient") else duals
    return max(map(along, guesses), key=lambda pair: pair[1], default=(None, None))

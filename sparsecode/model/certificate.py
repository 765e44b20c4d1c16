"""The certificate: the objective at a point, and a bound on the optimum from a dual point.

The dual of loss(s − Dx) + g(x) is to maximise Re⟨θ, s⟩ − loss*(θ) − g*(Dᴴθ), where * is the convex
conjugate. Every θ gives a bound, and `best_bound` finds the best multiple of the θ that a method
offers. `stated_certificate.py` does the same with two other conjugates. All sums here are in double
precision.
"""

from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from sparsecode.core.stepper import Certificate
from sparsecode.functions.term import Ray, WeightedL1
from sparsecode.model._lasso_scores import lasso_scores
from sparsecode.model.model import Model
from sparsecode.model.projection import project
from sparsecode.runtime.numerics import (
    Array,
    double,
    epsilon,
    greatest,
    plain,
    ratios,
    row_dots,
    total,
)

_FAINT = 1e-5  # A cosine this small between the residual and every atom suggests infeasibility.
_ROUNDED_MISS = 1e-10  # A smaller miss of the constraint is no evidence of it.
_BLOCKED = 1e-6  # A conjugate with a tolerance of its own may allow this much where it means 0.
# Codes this many times larger than the signal would lose it in their own rounding.
_ABSURD, _ABSURD_IN_SINGLE = 1e9, 1e5
# Epsilons: the rounding of the data, of x, and of the sums in a product. An offset can
# put noise not far above this, so a fit that misses by more must close its gap like any other.
_EXACT_FIT = 4
LOST_SHARE = 1000 * epsilon(np.float64)  # Of the data: what a whole run's rounding may miss.
_HINT = 100  # A cheap test by the atoms' mean length goes first, and must err on the safe side.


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
            # At the solution, 1 is the best.
            t = np.full(len(alignment), np.min(limit, initial=1.0))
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


def rounding_share(dtype: np.dtype) -> float:
    """The share of the data that a fit may miss and still count as exact."""
    return _EXACT_FIT * epsilon(dtype)


def losses_of_rounding(model: Model) -> list[float]:
    signal, shares = double(model.signal), (0, rounding_share(model.signal.dtype), LOST_SHARE)
    none, *losses = (model.loss.value(share * signal) for share in shares)
    return [loss - none for loss in losses]


def _is_free(model: Model, x: Any) -> bool:
    """Beside a large offset, even a real penalty can be smaller than the loss of rounding."""
    codes = x.toarray().reshape(model.code_shape) if scipy.sparse.issparse(x) else x
    return not model.regulariser.value(model.penalised(codes))


def summarise(model: Model, x: Array, scores: Scores) -> Certificate:
    objective, bound = total(scores.objective), total(scores.bound)
    dtype, negligible = model.signal.dtype, []
    if bound < 0.5 * objective:  # The optimum may be zero, which no relative gap can show.
        negligible = losses_of_rounding(model)
        if objective <= max(negligible) and not _is_free(model, x):
            negligible = []
    dual, violation = scores.dual.astype(dtype, copy=False), greatest(scores.violation)
    infeasible = bool(greatest(scores.infeasible))
    proven = None if np.isnan(bound) and np.isfinite(objective) else bound
    return Certificate(x, dual, objective, proven, violation, infeasible, *negligible)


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
    theta = model.loss.admit(model.loss.subgradient(residual) if theta is None else double(theta))
    if is_plain_lasso(model, x):
        dual, objective, bound, violation = _score_lasso(model, x, theta, residual, c)
    else:
        misfit, misfit_violation = model.loss.evaluate(residual)
        penalty, penalty_violation = model.regulariser.evaluate(x)
        objective, violation = misfit + penalty, np.maximum(misfit_violation, penalty_violation)
        dual, bound = _dual_bound(model, theta, x, c, residual)
    infeasible = np.zeros(len(x), bool)
    is_missed = model.constrained and greatest(violation) > _ROUNDED_MISS
    if is_missed and (c is None or _is_faint(model, c, theta)):
        infeasible = (violation > 0) & proves_infeasible(model, residual)
    return Scores(dual, objective, bound, violation, infeasible)


def is_plain_lasso(model: Model, x: Array) -> bool:
    l1, squares = model.regulariser, model.loss.squares
    is_plain = isinstance(l1, WeightedL1) and l1.uniform and squares and squares.weights is None
    return bool(is_plain) and x.ndim == 2 and x.dtype == model.signal.dtype == np.float64


def _score_lasso(
    model: Model, x: Array, theta: Array, residual: Array, c: Array | None
) -> tuple[Array, ...]:
    """As for any model, in far fewer calls, on which a small problem spends its time."""
    l1, sigma = model.shrinkage.l1, model.loss.sigma
    if c is None:
        c = model.operator.adjoint(theta) if len(x) == 1 else correlations(model, theta)
    arrays = map(plain, (model.signal, x, residual, theta, c))
    bounds = np.zeros(0) if sigma is None else plain(sigma, float)
    dual, values = lasso_scores(*arrays, l1.lam * l1.least, l1.nonneg, bounds)
    return dual, values[0], values[1], model.loss.violations(residual)


def _dual_bound(
    model: Model, theta: Array, x: Array, c: Array | None, residual: Array
) -> tuple[Array, Array]:
    """The best feasible point that θ leads to, and its dual objective for each signal."""
    regulariser, shrinkage = model.regulariser, model.regulariser.shrinkage
    held, doubt = np.zeros((), bool), np.zeros(len(x))
    if shrinkage and shrinkage.l1.free is not None and not shrinkage.l2:
        held = shrinkage.l1.free & ((x > 0) | (not regulariser.nonneg))
        needs_projection = True
    else:
        rays = regulariser.rays(correlations(model, theta, c))
        needs_projection = regulariser.leaves_free and is_blocked(rays)
    if needs_projection:
        seen = None if model.observed is None else model.observed > 0
        held = np.broadcast_to(held, x.shape)
        theta, c, error = project(model.operator, theta, regulariser.free_part, held, seen)
        # The optimum's free part explains no more than about the signal and its present residual.
        doubt = error * np.sqrt(row_dots(*[np.abs(model.signal) + np.abs(residual)] * 2))
        rays = regulariser.rays(c)
    found = best_bound(row_dots(theta, model.signal) - doubt, model.loss.rays(theta), rays)
    if found is None:
        return theta, np.full(len(x), np.nan)
    return found.t[:, None] * theta, found.value


def is_blocked(rays: list[Ray]) -> bool:
    """Whether only a negligible multiple of the dual point has a finite conjugate."""
    return bool(rays) and all(np.min(ray.limit) < _BLOCKED for ray in rays)


def correlations(model: Model, theta: Array, c: Array | None = None) -> Array:
    """Dᴴθ, as far as the regulariser's conjugate depends on it."""
    if c is not None:
        return c
    shrinkage = model.regulariser.shrinkage
    if shrinkage and shrinkage.l1.uniform and not shrinkage.l2:  # Only the largest entry counts.
        return _for_each_signal(model, model.operator.peaks(theta, shrinkage.l1.nonneg))
    return model.operator.adjoint(theta)


def _for_each_signal(model: Model, values: Array) -> Array:
    return values.reshape(-1, *[1] * len(model.operator.code_shape))


def _is_faint(model: Model, c: Array, theta: Array) -> bool:
    reach = _for_each_signal(model, np.sqrt(model.operator.energy * row_dots(theta, theta)))
    return bool(((c if model.regulariser.nonneg else np.abs(c)) <= _FAINT * reach).all())


def proves_infeasible(model: Model, residual: Array) -> Array:
    """Whether each residual shows that only an absurdly large x could meet the bound σ."""
    theta = model.loss.subgradient(residual)
    margin = row_dots(theta, model.signal) - model.loss.rays(theta)[0].linear
    # By Hölder's inequality, every feasible x has Σ length · |x| ≥ margin / peak.
    size, missed = model.squares.lengths(double(model.signal)), model.loss.violations(residual)
    absurd = _ABSURD if epsilon(model.signal.dtype) < 1e-10 else _ABSURD_IN_SINGLE
    operator, nonneg = model.operator, model.regulariser.nonneg

    def exceeds(peak: Array) -> Array:
        return (missed > _ROUNDED_MISS) & (margin > absurd * peak * size)

    if not exceeds(operator.peaks(theta, nonneg) / np.sqrt(operator.energy or 1.0) / _HINT).any():
        return np.zeros(len(theta), bool)
    c = operator.adjoint(theta)
    pull = ratios(np.maximum(c, 0) if nonneg else np.abs(c), operator.atom_lengths)
    return exceeds(pull.reshape(len(c), -1).max(1))

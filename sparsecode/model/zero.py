"""When the penalised codes are all zero: a case that ADMM would approach for ever."""

import math
import warnings
from collections.abc import Callable

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.core.stopping import exact_gap
from sparsecode.functions.term import Term
from sparsecode.model.certificate import certify, correlations
from sparsecode.model.model import Model
from sparsecode.model.projection import project
from sparsecode.runtime.numerics import Array, double, row_dots

_EXPONENTS = -250.0, 250.0  # Of λ, in base e: wider than the range of the data that is accepted.
_FAR = 2.0**100  # A norm's conjugate is finite only for a tiny share of any pull this large.
_HALVINGS = 62  # They narrow that range down to rounding.


def _holds_at_zero(regulariser: Term, c: Array, energy: float) -> bool:
    """Whether a gradient step from zero, along the correlations c, is thresholded back to zero."""
    step = 1 / (energy or 1.0)
    return not regulariser.prox(step * c, step).any()


def _dual_norms(model: Model, theta: Array) -> Array:
    """An unpenalised atom that is orthogonal to θ but for rounding does not count."""
    l1, c = model.shrinkage.l1, correlations(model, theta)
    if l1.free is not None:
        reach = np.sqrt(row_dots(theta, theta)).reshape(-1, *[1] * (c.ndim - 1))
        c = np.where(l1.free & (np.abs(c) <= 1e-14 * reach * model.operator.atom_lengths), 0, c)
    return l1.dual_norms(c)


def zero_solution(model: Model) -> Certificate | None:
    """The certificate of x = 0, if that is the solution."""
    signal, shrinkage = double(model.signal), model.regulariser.shrinkage
    if model.loss.violations(signal).any():
        return None
    theta = 0 * signal if model.constrained else model.loss.subgradient(signal)
    if shrinkage:
        limit = 1 + 1e-14 if shrinkage.radius is None else 0
        solved = _dual_norms(model, theta).max() <= limit
    else:
        c = model.operator.adjoint(theta)
        solved = _holds_at_zero(model.regulariser, c, model.operator.energy)
    return certify(model, np.zeros(model.code_shape, model.signal.dtype), theta) if solved else None


def known_solution(model: Model) -> Certificate | None:
    """Zero, or the least-squares fit by the unpenalised atoms alone, if that is the solution."""
    shrinkage = model.regulariser.shrinkage
    if zero := zero_solution(model):
        return zero
    if not shrinkage or shrinkage.l1.free is None or shrinkage.l1.nonneg or shrinkage.l2:
        return None
    scale = None if model.observed is None else np.sqrt(double(model.observed))
    target = double(model.signal) * (1.0 if scale is None else scale)
    free = np.broadcast_to(shrinkage.l1.free, model.code_shape)
    fit = certify(model, model.operator.fit(free, scale, target).x)
    return fit if fit.error <= exact_gap(model.signal.dtype) else None


def warn_of_zero_codes(lam: float, largest: float) -> None:
    """For callers that have found nothing but zeros. `largest` is λmax."""
    if largest > 0:  # Otherwise the data are zero too, and no λ would help.
        advice = f"it must be below λmax = {largest:.3g}; try lam={largest / 10:.1g}"
        message = f"lam={lam:g} makes every code zero: for these data {advice}"
        warnings.warn(message, stacklevel=3)


def lam_max(model: Model, regulariser_at: Callable[[float], Term]) -> float:
    """The smallest λ at which x = 0 is the solution, or infinity. The model has λ = 1."""
    if model.lam is None or model.loss.violations(double(model.signal)).any():
        raise ValueError("lam_max applies to the penalised form, not with sigma or another bound")
    theta = model.loss.subgradient(double(model.signal))
    if model.regulariser.shrinkage:
        return float(_dual_norms(model, theta).max())
    c, (low, high) = model.operator.adjoint(theta), np.exp(_EXPONENTS).tolist()

    def is_enough(lam: float) -> bool:
        return _holds_at_zero(regulariser_at(lam), c, model.operator.energy)

    if is_enough(low) or not is_enough(high):
        return 0.0 if is_enough(low) else np.inf
    for _ in range(_HALVINGS):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def first_lam(model: Model) -> float:
    """λmax, or with unpenalised atoms about the λ from which they alone are used.

    The model has λ = 1. The answer is infinite unless the regulariser is a norm.
    """
    theta = model.loss.admit(model.loss.subgradient(double(model.signal)))
    seen = None if model.observed is None else model.observed > 0
    held, regulariser = np.zeros(model.code_shape, bool), model.regulariser
    c = project(model.operator, theta, regulariser.free_part, held, seen).c
    scale = _FAR / 2.0 ** math.frexp(np.abs(c).max())[1]
    limit = max((float(np.min(ray.limit)) for ray in regulariser.rays(scale * c)), default=1.0)
    return 1 / (scale * limit) if 0 < limit < 1 else np.inf

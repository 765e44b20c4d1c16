"""When the solution is zero: a case that ADMM would approach for ever."""

from collections.abc import Callable

import numpy as np

from sparsecode.core.arrays import Array, double
from sparsecode.core.stepper import Certificate
from sparsecode.functions.term import Term
from sparsecode.model.certificate import certify, correlations
from sparsecode.model.model import Model

_EXPONENTS = -250.0, 250.0  # Of λ, in base e: wider than the range of the data that is accepted.
_HALVINGS = 62  # They narrow that range down to rounding.


def _holds_at_zero(regulariser: Term, c: Array, energy: float) -> bool:
    """Whether a gradient step from zero, along the correlations c, is thresholded back to zero."""
    step = 1 / (energy or 1.0)
    return not regulariser.prox(step * c, step).any()


def zero_solution(model: Model) -> Certificate | None:
    """The certificate of x = 0, if that is the solution."""
    signal, shrinkage = double(model.signal), model.regulariser.shrinkage
    if model.loss.violations(signal).any():
        return None
    theta = 0 * signal if model.constrained else model.loss.subgradient(signal)
    if shrinkage:
        limit = 1 + 1e-14 if shrinkage.radius is None else 0
        solved = shrinkage.l1.dual_norms(correlations(model, theta)).max() <= limit
    else:
        c = model.operator.adjoint(theta)
        solved = _holds_at_zero(model.regulariser, c, model.operator.energy)
    return certify(model, np.zeros(model.code_shape, model.signal.dtype), theta) if solved else None


def lam_max(model: Model, regulariser_at: Callable[[float], Term]) -> float:
    """The smallest λ at which x = 0 is the solution, or infinity. The model has λ = 1."""
    if model.lam is None or model.loss.violations(double(model.signal)).any():
        raise ValueError("lam_max applies to the penalised form, not with sigma or another bound")
    theta = model.loss.subgradient(double(model.signal))
    if model.regulariser.shrinkage:
        return float(model.shrinkage.l1.dual_norms(correlations(model, theta)).max())
    c, (low, high) = model.operator.adjoint(theta), np.exp(_EXPONENTS).tolist()

    def is_enough(lam: float) -> bool:
        return _holds_at_zero(regulariser_at(lam), c, model.operator.energy)

    if is_enough(low) or not is_enough(high):
        return 0.0 if is_enough(low) else np.inf
    for _ in range(_HALVINGS):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high

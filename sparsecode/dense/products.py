"""What "auto" does with an operator, where products are what costs.

The active set pays a product for each atom, so it gives up as soon as the codes look dense. ADMM's
linear solve would be an inner iteration, so a method that needs only products takes its place.
"""

import math

import numpy as np

from sparsecode.methods import LinearisedADMM, ProximalGradient, QuasiNewton
from sparsecode.methods.form import General
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array

# With orthonormal rows, ADMM needs fewer products than a gradient method below this share of λmax.
_SMALL_LAM = 3e-4
_QUASI_NEWTON = QuasiNewton(memory=6)  # A longer one costs more than the products that it saves.
_QUASI_NEWTON_SIZE = 1 << 19  # Beyond it, so does any.
# Once a working set has this share of its limit, and uses that share of its atoms, the violators
# outside it are no mere look-alikes of a few, and tell the size of the support.
_EVIDENCE, _BUSY = 1 / 8, 0.9
_LIKELY = 1e-2  # Of λmax: it stands in for λ where there is none.


def product_method(model: Model) -> General | None:
    """The cheapest method that needs only products, or None if ADMM's solve is as cheap."""
    operator = model.operator
    if operator.solves_exactly and (operator.stores_atoms or not operator.tight):
        return None
    if not (model.loss.smooth and model.loss.lipschitz):
        return None if operator.tight else LinearisedADMM()
    if operator.tight and model.lam is not None:
        peak = operator.peaks(model.loss.subgradient(model.signal), False).max()
        if model.lam < _SMALL_LAM * peak:
            return None
    return (
        _QUASI_NEWTON if math.prod(model.code_shape) <= _QUASI_NEWTON_SIZE else ProximalGradient()
    )


def likely_atoms(model: Model) -> Array:
    """Those that correlate with the signal. A blur all but erases many others."""
    c = np.abs(model.operator.adjoint(model.loss.subgradient(model.signal))).max(0)
    if model.lam is None or not model.regulariser.shrinkage:
        return c > _LIKELY * c.max()
    return c > model.lam * model.shrinkage.l1.rows.min(0)


def looks_dense(chosen: int, active: int, violators: int, limit: float) -> bool:
    """Whether a working set is bound to outgrow its limit."""
    return chosen >= _EVIDENCE * limit and active >= _BUSY * chosen and violators > limit

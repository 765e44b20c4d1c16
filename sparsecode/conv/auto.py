"""What "auto" means for a convolutional problem.

Coordinate descent runs for as long as `costs.py` expects it to win. Otherwise it is ADMM, with the
cheapest sweep that applies.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from sparsecode.conv.costs import is_losing, suits_descent
from sparsecode.conv.descent import Descent, descent_run, unsupported
from sparsecode.conv.fused import fused_or_plain, stencil_for
from sparsecode.conv.map_gradients import WithGradients, lengthen_free_maps
from sparsecode.conv.paired_sweep import PairedSweep, can_pair
from sparsecode.conv.screening import ScreenedSweep
from sparsecode.conv.trimming import trim
from sparsecode.core.stepper import Run, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.view import View
from sparsecode.methods import ADMM, CoordinateDescent
from sparsecode.methods.direct import direct_run
from sparsecode.methods.form import Method
from sparsecode.model.auto import backed_by_newton, general_run
from sparsecode.model.model import Model
from sparsecode.model.scaling import changed, even_atoms
from sparsecode.model.splitting import Tuning, admm_run
from sparsecode.model.sweep import Sweep
from sparsecode.model.zero import known_solution, zero_solution
from sparsecode.runtime.numerics import Array

# Screening pays from this many coefficients on. Fewer fit in the cache, where a full pass is cheap.
_SCREENED_SIZE = 1 << 19
_CROWDED = 0.15  # With more candidates than this share, visiting every coefficient is cheaper.
_NEAR_ZERO = 1.1  # Below this λmax / λ by a rough scan, an exact one tells whether x = 0.
_ROOM = 1.05  # A sample of θ that can grow by this factor has room for trimming.
# Shifted filters are so alike that the general methods' own 1e-6 would take hours on an image.
_GENERAL_STOPPING = StoppingRule(tol=1e-3, max_iter=10_000)


def _screened_if_large(model: Model, x: Array | None, r: Array, rho: float) -> Sweep:
    large = model.code_shape[1] > 1 and math.prod(model.code_shape) >= _SCREENED_SIZE
    if large and (stencil := stencil_for(model, r)):
        return ScreenedSweep(model, stencil, x, r, rho, _CROWDED)
    return fused_or_plain(model, x, r, rho)


def _trimmed(model: Model, theta: Array, gap: float) -> Array:
    stencil = stencil_for(model, theta)
    if not stencil or model.shrinkage.l2 or model.shrinkage.l1.leaves_free:
        return theta
    admitted = model.loss.admit(theta).astype(theta.dtype, copy=False)
    movable = np.ones_like(theta) if model.observed is None else np.sign(model.observed)
    if not model.loss.squares:  # Another loss confines θ, which must stay where it is at a limit.
        movable = movable * (model.loss.admit(_ROOM * admitted) == _ROOM * admitted)
    return trim(stencil, model.shrinkage.l1, admitted, movable.astype(theta.dtype), gap)


def _admm(model: Model, method: ADMM, start: Start | None) -> Run:
    sweep = _screened_if_large if method.screening else fused_or_plain
    tuning = Tuning(partial(PairedSweep, sweep)) if can_pair(model) else Tuning(sweep, _trimmed)
    if isinstance(model.operator, WithGradients) and model.operator.needs_double:
        tuning = replace(tuning, precision=np.float64)
    return admm_run(model, method, start, tuning)


def conv_run(model: Model, codes: View, start: Start | None, method: str | Method) -> Run:
    obstacle = unsupported(model)
    if isinstance(method, CoordinateDescent):
        if obstacle:
            raise ValueError(
                f"method CoordinateDescent cannot handle {obstacle}; use method='admm'"
            )
        return descent_run(Descent(model, start))
    if method == "auto" and not obstacle and suits_descent(model, start):
        return _descent_then_admm(model, codes, start)
    if answer := known_solution(model):
        return direct_run(answer)
    if isinstance(method, ADMM) and model.loss.has_prox:
        return _admm(model, method, start)
    if method != "auto" or not model.loss.has_prox:
        return general_run(model, codes, start, method)._replace(stopping=_GENERAL_STOPPING)
    return _auto_admm(model, codes, start)


def _auto_admm(model: Model, codes: View, start: Start | None) -> Run:
    def begin(model: Model, start: Start | None) -> Run:
        return backed_by_newton(_admm(model, ADMM(), start), model, codes)

    def evened(model: Model, start: Start | None) -> Run:
        return changed(model, start, lengthen_free_maps(model), begin)

    return changed(model, start, even_atoms(model), evened)


def _descent_then_admm(model: Model, codes: View, start: Start | None) -> Run:
    descent = Descent(model, start)
    if descent.hardness < _NEAR_ZERO and start is None and (zero := zero_solution(model)):
        return direct_run(zero)

    def successor(ended: bool) -> Run | None:
        if not (ended and not descent.is_good_enough()) and not is_losing(descent):
            return None
        x = descent.set.codes().toarray().reshape(model.code_shape)
        return _auto_admm(model, codes, Start(x, descent.certify().dual))

    return descent_run(descent)._replace(successor=successor)

"""The methods for a bank of filters, and when each suits.

Coordinate descent runs until `costs.py` finds it losing. Then, or if it cannot take the model, it
is ADMM with the cheapest sweep that applies.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.conv.batch import precision_for
from sparsecode.conv.costs import is_losing, suits_descent
from sparsecode.conv.descent import STOPPING, Descent, unsupported
from sparsecode.conv.fused import fused_or_plain, stencil_for
from sparsecode.conv.map_gradients import WithGradients, lengthen_free_maps
from sparsecode.conv.paired_sweep import PairedSweep, can_pair
from sparsecode.conv.screening import ScreenedSweep
from sparsecode.conv.sparse import as_dense
from sparsecode.conv.trimming import trim
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.view import View
from sparsecode.methods import ADMM, CoordinateDescent
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Method
from sparsecode.model.general import backed_by_newton, general_stage, gradient_stage
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.model.scaling import changed, even_atoms
from sparsecode.model.splitting import Tuning, admm_stage
from sparsecode.model.sweep import Sweep
from sparsecode.model.zero import known_solution
from sparsecode.runtime.numerics import Array

# Screening pays from this many coefficients on. Fewer fit in the cache, where a full pass is cheap.
_SCREENED_SIZE = 1 << 19
_CROWDED = 0.15  # With more candidates than this share, visiting every coefficient is cheaper.
_NEAR_ZERO = 1.1  # Below this λmax / λ by a rough scan, an exact one tells whether x = 0.
_ROOM = 1.05  # A sample of θ that can grow by this factor has room for trimming.
# Shifted filters are so alike that the general methods' own 1e-6 would take hours on an image.
_GENERAL_STOPPING = StoppingRule(tol=1e-3, max_iter=10_000)
# How many arrays of the codes' size a stage holds; the general methods work in double precision.
_DESCENT_COPIES, _FUSED_COPIES, _PLAIN_COPIES, _GENERAL_COPIES = 1, 2.5, 10, 30
_SIGNAL_COPIES = 12


def _screened_if_large(model: Model, x: Array | None, r: Array, rho: float) -> Sweep:
    large = model.code_shape[1] > 1 and math.prod(model.code_shape) >= _SCREENED_SIZE
    if large and (stencil := stencil_for(model, r)):
        return ScreenedSweep(model, stencil, x, r, rho, _CROWDED)
    return fused_or_plain(model, x, r, rho)


def _trimmed(model: Model, theta: Array) -> Array:
    stencil = stencil_for(model, theta)
    if not stencil or model.shrinkage.l2 or model.shrinkage.l1.leaves_free:
        return theta
    admitted = model.loss.admit(theta).astype(theta.dtype, copy=False)
    movable = np.ones_like(theta) if model.observed is None else np.sign(model.observed)
    if not model.loss.squares:  # Another loss confines θ, which must stay where it is at a limit.
        movable = movable * (model.loss.admit(_ROOM * admitted) == _ROOM * admitted)
    return trim(stencil, model.shrinkage.l1, admitted, movable.astype(theta.dtype))


def _admm(model: Model, method: ADMM, start: Start | None) -> Stage[Any]:
    sweep = _screened_if_large if method.screening else fused_or_plain
    tuning = Tuning(partial(PairedSweep, sweep)) if can_pair(model) else Tuning(sweep, _trimmed)
    is_stiff = isinstance(model.operator, WithGradients) and model.operator.needs_double
    # A radius that does not bind leaves an exact fit, which float32 cannot tell from a near one.
    needs_double = is_stiff or model.radius is not None
    tuning = replace(tuning, precision=np.float64 if needs_double else precision_for(model))
    shrinkage = model.regulariser.shrinkage
    fused = shrinkage and shrinkage.radius is None and model.signal.dtype.kind == "f"
    memory = model.bytes_for(_FUSED_COPIES if fused else _PLAIN_COPIES, _SIGNAL_COPIES)
    return replace(admm_stage(model, method, start, tuning), memory=memory)


@dataclass(frozen=True)
class ConvSolvers(Solvers):
    model: Model
    codes: View

    def named(self, method: Method) -> Stage[Any]:
        model = self.model
        if isinstance(method, CoordinateDescent):
            if cause := unsupported(model):
                raise ValueError(
                    f"method CoordinateDescent cannot handle {cause}; use method='admm'"
                )
            return self._descent()
        if answer := self.known_solution():
            return direct_stage(answer)
        if isinstance(method, ADMM) and model.loss.has_prox:
            return _admm(model, method, self.start)
        return self._for_images(general_stage(model, self.codes, self.start, method))

    def specialist(self) -> Stage[Any] | None:
        model = self.model
        if unsupported(model) or not suits_descent(model, self.start):
            return None
        stage = replace(self._descent(), is_losing=is_losing, hands_over=_dense_start)
        if model.lam is None:  # A bound.
            may_be_zero = model.constrained or not np.any(model.radius)
        else:
            may_be_zero = self.start is None and stage.stepper.lam_ratio < _NEAR_ZERO
        zero = self.known_solution() if may_be_zero or not model.signal.any() else None
        return direct_stage(zero) if zero else stage

    def known_solution(self) -> Certificate | None:
        return known_solution(self.model)

    def first_order(self, start: Start | None) -> Plan:
        def admm(model: Model, start: Start | None) -> Plan:
            return backed_by_newton(_admm(model, ADMM(), start), model, self.codes)

        def on_even_atoms(model: Model, start: Start | None) -> Plan:
            return changed(model, start, lengthen_free_maps(model), admm)

        if not self.model.loss.has_prox:
            return iter([self._for_images(gradient_stage(self.model, self.codes, start))])
        return changed(self.model, start, even_atoms(self.model), on_even_atoms)

    def _descent(self) -> Stage[Descent]:
        memory = self.model.bytes_for(_DESCENT_COPIES, _SIGNAL_COPIES)
        return Stage(
            CoordinateDescent(), partial(Descent, self.model, self.start), STOPPING, memory
        )

    def _for_images(self, general: Stage[Any]) -> Stage[Any]:
        memory = self.model.bytes_for(_GENERAL_COPIES, _SIGNAL_COPIES)
        return replace(general, stopping=_GENERAL_STOPPING, memory=memory)


def _dense_start(descent: Descent) -> Start:
    proven = descent.certify()
    return Start(
        as_dense(descent.model.code_shape, proven.x), None if descent.smoothing else proven.dual
    )

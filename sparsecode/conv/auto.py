"""What "auto" means for a convolutional problem: ADMM, with the cheapest sweep that applies."""

import math

from sparsecode.conv.fused import fused_or_plain, stencil_for
from sparsecode.conv.screening import ScreenedSweep
from sparsecode.core.arrays import Array
from sparsecode.core.stepper import Run, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.term import View
from sparsecode.methods import ADMM
from sparsecode.methods.form import Method
from sparsecode.model.auto import general_run
from sparsecode.model.model import Model
from sparsecode.model.splitting import Tuning, admm_run
from sparsecode.model.sweep import Sweep

# Screening pays from this many coefficients on. Fewer fit in the cache, where a full pass is cheap.
_SCREENED_SIZE = 1 << 19
_CROWDED = 0.15  # With more candidates than this share, visiting every coefficient is cheaper.
# Shifted filters are so alike that the general methods' own 1e-6 would take hours on an image.
_GENERAL_STOPPING = StoppingRule(tol=1e-3, max_iter=10_000)


def _screened_if_large(model: Model, x: Array | None, r: Array, rho: float) -> Sweep:
    large = model.code_shape[1] > 1 and math.prod(model.code_shape) >= _SCREENED_SIZE
    if large and (stencil := stencil_for(model, r)):
        return ScreenedSweep(model, stencil, x, r, rho, _CROWDED)
    return fused_or_plain(model, x, r, rho)


def conv_admm(model: Model, method: ADMM, start: Start | None) -> Run:
    sweep = _screened_if_large if method.screening else fused_or_plain
    return admm_run(model, method, start, Tuning(sweep))


def conv_run(model: Model, codes: View, start: Start | None, method: str | Method) -> Run:
    if method == "auto" and model.loss.has_prox:
        method = ADMM()
    if isinstance(method, ADMM) and model.loss.has_prox:
        return conv_admm(model, method, start)
    return general_run(model, codes, start, method)._replace(stopping=_GENERAL_STOPPING)

"""`recover` with a function as the prior. It is `BPDN`'s model, with an image as the code."""

from dataclasses import dataclass, replace

import numpy as np

from sparsecode.core.loop import iterate
from sparsecode.core.stage import Plan
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options
from sparsecode.dense.plan import DenseSolvers
from sparsecode.functions.sparsity import RealOnly
from sparsecode.functions.term import Term, WeightedL1
from sparsecode.functions.view import View
from sparsecode.methods.form import Method
from sparsecode.model.lam_search import Ladder
from sparsecode.model.model import Model
from sparsecode.model.objective import Objective
from sparsecode.model.splitting import natural_rho
from sparsecode.model.zero import first_lam
from sparsecode.runtime.numerics import double, norm, ratio

_TO_COMPARE = Options(tol=1e-2, max_iter=100)


@dataclass(frozen=True)
class FunctionLadder(Ladder):
    objective: Objective
    image: View
    real: bool
    nonneg: bool

    def at(self, lam: float) -> Model:
        term = replace(self.objective, lam=lam).build_regulariser(self.image, self.image_size)
        term = _non_negative(term) if self.nonneg else term
        is_bound = self.model.constrained or (term.shrinkage and term.shrinkage.radius is not None)
        if self.real and self.model.signal.dtype.kind == "c":
            term = RealOnly(term)
        return replace(self.model, regulariser=term, lam=None if is_bound else lam)

    @property
    def image_size(self) -> int:
        return self.model.code_shape[-1]

    def needs_lam(self) -> bool:
        """Not with a constraint as the prior, or as the loss."""
        model = self.at(1.0)
        return model.lam is not None and bool(model.regulariser.stiffness(1.0, model.code_shape))

    def top(self, whole: Model) -> tuple[float, Start]:
        """λmax. Where there is none, the λ at which the prior is as stiff as the loss."""
        model = self.at(1.0)
        lam = first_lam(model)
        if not 0 < lam < np.inf:
            signal = double(model.signal)
            slope = ratio(norm(model.loss.subgradient(signal)), norm(signal))
            stiffness = (model.loss.curvature or slope or 1.0) * model.operator.norm**2
            lam = stiffness / natural_rho(model)
        return lam, Start(np.zeros(model.code_shape, model.signal.dtype))

    def rough(self, lam: float, start: Start) -> Start:
        result = iterate(self.plan(lam, start, "auto", _TO_COMPARE), _TO_COMPARE, warn=False)
        return Start(result.x)

    def plan(self, lam: float, start: Start | None, method: str | Method, options: Options) -> Plan:
        return DenseSolvers(start, self.at(lam), self.image, options).plan(method)


def _non_negative(term: Term) -> Term:
    if not term.shrinkage or term.shrinkage.radius is not None:
        raise ValueError(
            "nonneg needs a prior that is named, a denoiser or functions.L1; "
            "for another function, put the bound into its own prox"
        )
    return WeightedL1(term.shrinkage.l1.weights, term.shrinkage.l1.lam, nonneg=True)

"""The fused sweep: one pass over v, and no other array of its size."""

from sparsecode.conv._stencil_kernels import Move, Threshold
from sparsecode.conv.stencil import Stencil, Stencilled
from sparsecode.functions.term import Shrinkage
from sparsecode.methods.admm_driver import Step
from sparsecode.model.model import Model
from sparsecode.model.sums import Sums
from sparsecode.model.sweep import PlainSweep, Sweep, first_v
from sparsecode.runtime.numerics import Array


def threshold_at(shrinkage: Shrinkage, rho: float) -> Threshold:
    l1, l2, _ = shrinkage
    return Threshold(l1.lam / rho, 1 / (1 + l2 / rho), -float("inf") if l1.nonneg else 0.0)


def with_value(shrinkage: Shrinkage, found: Array) -> Sums:
    """From a kernel's sums, the last of which is Σ w|z|."""
    sums = Sums(*found)
    value = shrinkage.l1.lam * sums.regulariser + 0.5 * shrinkage.l2 * sums.z
    return sums._replace(regulariser=value)


class FusedSweep(Sweep):
    def __init__(self, model: Model, stencil: Stencil, v: Array, rho: float) -> None:
        self.stencil, self.v, self.rho = stencil, v, rho
        l1, l2, _ = self.shrinkage = model.shrinkage
        self.weights = l1.rows.astype(v.dtype, copy=False) if l2 or (l1.rows != 1).any() else None

    def codes(self) -> Array:
        z = self.shrinkage.l1.prox(self.v, 1 / self.rho)
        if self.shrinkage.l2:
            z *= threshold_at(self.shrinkage, self.rho).gain
        return z

    def advance(self, r: Array, fitted: Array, step: Step) -> tuple[Array, Sums]:
        old, new = threshold_at(self.shrinkage, self.rho), threshold_at(self.shrinkage, step.rho)
        dz, sums = self.stencil.sweep(r, self.v, self.weights, Move(step, old, new))
        self.rho = step.rho
        return dz, with_value(self.shrinkage, sums)


def stencil_for(model: Model, r: Array) -> Stencil | None:
    """The stencil, if the operator has one and the regulariser declares a plain soft threshold."""
    operator, shrinkage = model.operator, model.regulariser.shrinkage
    if isinstance(operator, Stencilled) and shrinkage and shrinkage.radius is None:
        return operator.stencil(len(r), r.dtype)
    return None


def fused_or_plain(model: Model, x: Array | None, r: Array, rho: float) -> Sweep:
    if stencil := stencil_for(model, r):
        return FusedSweep(model, stencil, first_v(model, x, r), rho)
    return PlainSweep(model, x, r, rho)

"""The settings of each algorithm. Pass one, or its snake_case name, as a problem's `method`."""

from sparsecode.methods.active_set import ActiveSet
from sparsecode.methods.admm import ADMM, LinearisedADMM, ProximalADMM
from sparsecode.methods.coordinate_descent import CoordinateDescent
from sparsecode.methods.direct import Direct
from sparsecode.methods.douglas_rachford import DouglasRachford
from sparsecode.methods.gradient import DualProximalGradient, ProximalGradient
from sparsecode.methods.interior_point import InteriorPoint
from sparsecode.methods.multipliers import AugmentedLagrangian, ProximalPoint
from sparsecode.methods.newton import SemismoothNewton
from sparsecode.methods.ppa import RelaxedPPA
from sparsecode.methods.primal_dual import PrimalDual
from sparsecode.methods.quasi_newton import QuasiNewton
from sparsecode.methods.subgradient import DualSubgradient

__all__ = ["ADMM", "AugmentedLagrangian", "LinearisedADMM", "ProximalADMM", "RelaxedPPA"]
__all__ += ["DouglasRachford", "ProximalGradient", "ProximalPoint", "QuasiNewton"]
__all__ += ["CoordinateDescent", "InteriorPoint", "PrimalDual"]
__all__ += ["ActiveSet", "Direct", "DualProximalGradient", "DualSubgradient", "SemismoothNewton"]

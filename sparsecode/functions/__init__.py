"""Convex functions with a proximal operator, from which to build a problem."""

from sparsecode.functions.norms import L1, L21, L1Ball, L2Ball, LinfBall
from sparsecode.functions.protocol import Function, Loss, Regulariser
from sparsecode.functions.quadratics import LeastSquares, Quadratic, SquaredDistance, Zero
from sparsecode.functions.separable import Separable
from sparsecode.functions.sets import AffineSet, Box
from sparsecode.functions.variation import TotalVariation

__all__ = [
    "L1",
    "L21",
    "AffineSet",
    "Box",
    "Function",
    "L1Ball",
    "L2Ball",
    "LeastSquares",
    "LinfBall",
    "Loss",
    "Quadratic",
    "Regulariser",
    "Separable",
    "SquaredDistance",
    "TotalVariation",
    "Zero",
]

"""The sparsest explanation of measurements."""

from __future__ import annotations

from numpy.typing import ArrayLike

from sparsecode.dense.problem import DenseProblem
from sparsecode.methods import ActiveSet
from sparsecode.methods.form import ForConstraints, Method
from sparsecode.model.objective import Objective
from sparsecode.operators.protocol import MatrixLike


class BasisPursuit(DenseProblem):
    """Minimise ‖x‖₁ subject to Ax = b, or to ‖Ax − b‖ ≤ σ.

    `solve` takes b of shape (N,), or (N, K) for many right-hand sides. A converged result meets
    the constraint to the tolerance, relative to σ or, for σ = 0, to ‖b‖. If no x can meet it,
    the status is "infeasible".

    Parameters
    ----------
    A : array_like, sparse matrix or operators.Operator, shape (N, M)
        Real or complex; its rows may be redundant. See also `sparsecode.operators`.
    sigma : float or array_like of shape (K,)
        The bound on the residual.
    weights : array_like, shape (M,) or (M, K), optional
        Makes the norm Σ weights · |x|.
    nonneg : bool
        Require x ≥ 0.
    method : str or method
        "auto", `ActiveSet`, `ADMM`, `LinearisedADMM`, `AugmentedLagrangian` or `RelaxedPPA`.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.BasisPursuit([[1, 0, 1], [0, 1, 1]]).solve([2, 2]).x.round(9).tolist()
    [0.0, 0.0, 2.0]
    """

    _signal_ndims = (1, 2)
    _methods = ActiveSet, ForConstraints

    def __init__(
        self,
        A: MatrixLike,
        sigma: ArrayLike = 0.0,
        *,
        weights: ArrayLike | None = None,
        nonneg: bool = False,
        method: str | Method = "auto",
    ) -> None:
        if sigma is None:
            raise TypeError("sigma must be a number or an array of numbers, got None")
        super().__init__(A, "A", Objective(sigma=sigma, weights=weights, nonneg=nonneg), method)

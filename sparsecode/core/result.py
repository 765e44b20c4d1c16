"""What every solver returns."""

from __future__ import annotations

import pickle
from dataclasses import dataclass, field
from enum import EnumType, StrEnum
from typing import Any

import scipy.sparse

from sparsecode.core.pickling import Stored, reduced
from sparsecode.core.stopping import StoppingRule
from sparsecode.runtime.numerics import Array


class ConvergenceWarning(UserWarning):
    """A solver ended without meeting its tolerance.

    Examples
    --------
    >>> import warnings, sparsecode as sc
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", sc.ConvergenceWarning)
    ...     sc.BPDN([[1, 2]], 0.1, method="admm").solve([3], max_iter=1).converged
    False
    """


class _NamedArguments(EnumType):
    """From Python 3.12, an enumeration shows as taking `*values`, though `value=` still works."""

    @property
    def __signature__(cls) -> None:  # With none, `inspect` reads the call itself.
        return None


class Status(StrEnum, metaclass=_NamedArguments):
    """Why a run ended. Each member equals its lower-case name as a string.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> result = sc.BPDN(np.eye(2), lam=1).solve([3, 0])
    >>> result.status == sc.Status.CONVERGED == "converged"
    True
    """

    CONVERGED = "converged"
    """The stopping rule was met."""
    MAX_ITER = "max_iter"
    """The iterations ran out first."""
    STALLED = "stalled"
    """Rounding errors keep the run from reaching the tolerance."""
    STOPPED = "stopped"
    """The callback asked to stop."""
    INFEASIBLE = "infeasible"
    """No point meets the constraints."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return reduced("Status", {"value": self.value})


@dataclass(frozen=True, eq=False, kw_only=True)
class Result(Stored):
    """The outcome of a solve.

    Attributes
    ----------
    x : ndarray
        The solution. Sparse codes have exact zeros.
    dual : ndarray or None
        The feasible dual point behind `gap`. For sparse coding it has the signal's shape.
    objective : float
        The problem's objective at `x`, computed in float64.
    gap : float or None
        An upper bound on ``(objective - optimum) / objective``; None if no dual is known.
    n_iter : int
        The number of iterations.
    status : Status
        Why the run ended.
    history : dict of str to ndarray
        One value for each iteration under each of the method's keys. ADMM records ``rho``,
        the relative ``primal_residual`` and ``dual_residual``, the plain ones as
        ``primal_norm`` and ``dual_norm``, and, in sparse coding, ``objective``.
    method : method
        The settings of the method that gave the answer, such as ``methods.ADMM(...)``.
    stopping : StoppingRule
        The rule by which that method was judged. Its `criterion` says what it looked at.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> result = sc.BPDN(np.eye(2), lam=1).solve([3, 0])
    >>> result.x.tolist(), result.objective, result.gap < 1e-9
    ([2.0, 0.0], 2.5, True)
    """

    x: Array = field(repr=False)
    dual: Array | None = field(repr=False)
    objective: float
    gap: float | None
    n_iter: int
    status: Status
    history: dict[str, Array] = field(repr=False)
    method: Any = field(default=None, repr=False)
    stopping: StoppingRule | None = field(default=None, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Settings that hold a lambda or a local class must not keep a result from being saved."""
        try:
            pickle.dumps(self.method)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"method": repr(self.method)}
        return vars(self)

    _arguments = __getstate__

    @property
    def converged(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status is Status.CONVERGED

    def to_sparse(self) -> scipy.sparse.csc_array:
        """Return `x` as a SciPy sparse matrix.

        A vector becomes one column. With more than two axes, all but the last become the rows.

        Returns
        -------
        scipy.sparse.csc_array

        Examples
        --------
        >>> import numpy as np, sparsecode as sc
        >>> result = sc.BPDN(np.eye(2), lam=1).solve([3, 0])
        >>> result.to_sparse().nnz
        1
        """
        columns = 1 if self.x.ndim == 1 else self.x.shape[-1]
        return scipy.sparse.csc_array(self.x.reshape(-1, columns))

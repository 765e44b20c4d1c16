"""The `solve` method that all problem classes share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

from numpy.typing import ArrayLike

from sparsecode.core import old_pickles
from sparsecode.core.loop import Callback, iterate
from sparsecode.core.pickling import Stored
from sparsecode.core.result import Result
from sparsecode.core.stage import Plan
from sparsecode.core.stopping import Options
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import is_lazy
from sparsecode.runtime.numerics import Transform


class Setup(NamedTuple):
    """A plan, with the maps of its x and of its dual to the user's shapes."""

    plan: Plan
    present_x: Transform
    present_dual: Transform


class Problem(Stored, ABC):
    _if_too_large: ClassVar[str] = "solve a part at a time"

    @abstractmethod
    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Setup:
        """Check the arguments, and make the plan."""

    __setstate__ = old_pickles.set_state

    def __copy__(self) -> Self:
        """Unlike a pickled twin, a copy shares the operator and all that it has cached."""
        twin = object.__new__(type(self))
        old_pickles.set_state(twin, object.__getstate__(self))
        return twin

    def _solve_lazily(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Any:
        raise TypeError(
            f"signal is a Dask array, which {type(self).__name__} cannot split; compute it first, "
            "or use MMVBPDN, sc.encode or sc.denoise"
        )

    def solve(
        self,
        signal: ArrayLike,
        *,
        observed: ArrayLike | None = None,
        tol: float | None = None,
        abs_tol: float = 0.0,
        gap_tol: float | None = None,
        max_iter: int | None = None,
        warm_start: Result | ArrayLike | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve the problem for one signal or a batch.

        Parameters
        ----------
        signal : array_like
            The data, in the shape that the class describes. It sets the result's precision.
        observed : array_like, optional
            True, or a positive weight, where a sample is known; it broadcasts against `signal`.
            A weight multiplies the sample's term in the misfit. Other samples have no effect.
        tol, abs_tol : float, optional
            The method's own relative and absolute tolerance. For ADMM they bound the two
            residuals, and for exact methods the gap. Without any tolerance, "converged" means
            that a gap proves the objective to be within 1% of the optimum.
        gap_tol : float, optional
            Stop on the certified relative duality gap instead.
        max_iter : int, optional
            The most iterations to do; each method has its default.
        warm_start : Result or array_like, optional
            An earlier result, or a guess at `x`.
        callback : callable, optional
            Called with an `Iteration` after every iteration. Returning True stops the run.
        progress : bool
            Show a progress bar on stderr.

        Returns
        -------
        Result
            The solution `x`, with its `gap` and the `status` of the run.

        Warns
        -----
        ConvergenceWarning
            If the run ends short of its tolerance, unless the callback stopped it.

        Examples
        --------
        >>> import numpy as np, sparsecode as sc
        >>> result = sc.BPDN(np.eye(2), lam=1).solve([3, np.nan], observed=[True, False])
        >>> result.x.tolist(), result.converged
        ([2.0, 0.0], True)
        """
        options = Options(tol, abs_tol, gap_tol, max_iter, callback, progress)
        if is_lazy(signal):
            return self._solve_lazily(signal, observed, warm_start, options)
        with quiet_blas():
            plan, *shapes = self._begin(signal, observed, warm_start, options)
            return iterate(plan, options, shapes, if_too_large=self._if_too_large)

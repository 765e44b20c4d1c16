"""Solving one problem for many λ, each from the solution for the one before."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.core.problem import Problem
from sparsecode.core.result import Result
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.numerics import Array

NO_LAM = "lam is required to solve; only path, lam_max and choose_lam do without it"
_PATH_LENGTH = 31


class Path(Stored, list[Result]):
    """The list of results that `path` returns.

    Attributes
    ----------
    lams : ndarray
        The λ of each result.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> path = sc.BPDN(np.eye(2)).path([4.0, 1.0], lams=[2, 0.5])
    >>> [result.x.tolist() for result in path]
    [[2.0, 0.0], [3.5, 0.5]]
    """

    def __init__(self, results: Iterable[Result], lams: Array) -> None:
        super().__init__(results)
        self.lams = lams

    def _arguments(self) -> dict[str, Any]:
        return {"results": list(self), "lams": self.lams}


class PenalisedProblem(Problem):
    """A problem in which λ weighs a regulariser against a misfit."""

    _decades: ClassVar[int]  # How far below its first λ a path is still of interest.
    _rough: ClassVar[dict[str, float]] = {}  # Options of `solve` that suffice to compare two λ.
    _takes_gaps = False  # Whether NaN and masked values are missing samples.
    _is_direct = False  # Whether a small λ costs no more than a large one.

    @abstractmethod
    def _with_lam(self, lam: float) -> Self: ...

    @abstractmethod
    def _first_lam(self, signal: Any, observed: Any) -> float:
        """A λ from which on the solution is as simple as it gets, or nearly so."""

    @abstractmethod
    def _sample_weights(self, signal: Array, observed: Any) -> Array:
        """`observed` in the signal's own shape."""

    @abstractmethod
    def _misfit(self, signal: Array, x: Array, observed: Array) -> float:
        """The loss of x on the observed samples."""

    def _taking(self, options: dict[str, Any]) -> Self:
        """The problem with those options of `solve` that are part of its model. It removes them."""
        return self

    def _for_one_signal(self) -> Self:
        """A problem whose solves differ only in λ, and may so reuse each other's work."""
        return self

    def _grid(self, lams: Any, signal: Any, observed: Any, decades: int, count: int) -> Array:
        self._with_lam(1.0)  # It refuses a problem that has a bound in place of λ.
        if lams is not None:
            return checks.weights(checks.array(lams, "lams", ndim=[1]), "lams").astype(float)
        with quiet_blas():
            first = self._first_lam(signal, observed)
        if not 0 < first < np.inf:
            raise ValueError("no range of λ follows from this signal and regulariser; give lams")
        return first * np.logspace(0, -decades, count)

    def path(self, signal: ArrayLike, lams: ArrayLike | None = None, **options: Any) -> Path:
        """Solve for many λ, each run starting from the solution for the next larger one.

        The problem's own λ is not used, and may be left out.

        Parameters
        ----------
        signal : array_like
            As for `solve`.
        lams : array_like, optional
            By default 31 values, which fall geometrically from where the solution is simplest.
        **options
            Those of `solve`.

        Returns
        -------
        Path
            A list of results, in the order of its attribute `lams`.

        Examples
        --------
        >>> import numpy as np, sparsecode as sc
        >>> path = sc.BPDN(np.eye(2)).path([4.0, 1.0])
        >>> path.lams[10].round(3).item(), path[10].x.round(3).tolist()
        (0.4, [3.6, 0.6])
        """
        shared = self._taking(options)
        grid = shared._grid(lams, signal, options.get("observed"), self._decades, _PATH_LENGTH)
        results, previous = {}, options.pop("warm_start", None)
        shared = shared._for_one_signal()
        for index in np.argsort(-grid):
            problem = shared._with_lam(float(grid[index]))
            previous = results[index] = problem.solve(signal, warm_start=previous, **options)
        return Path((results[index] for index in range(len(grid))), grid)

"""Total-variation denoising along one axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.problem import Setup
from sparsecode.core.result import Result
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.runtime.numerics import Array, double, plain
from sparsecode.tv import common
from sparsecode.tv.lines import ComplexLines, Lines
from sparsecode.tv.plan import LineSolvers


class TV1D(common.VariationProblem):
    """Minimise ½‖x − y‖² + λ Σ|x[i+1] − x[i]| along one axis; the other axes are a batch.

    The signal is real or complex. The result's `dual` is in double precision, and has
    one entry for each difference.

    Parameters
    ----------
    lam : float, optional
        The weight λ, in the units of the data: the larger, the fewer jumps. `solve` needs it.
    axis : int
        The axis along which the signal runs.
    weights : array_like, optional
        Multiplies λ for each difference: a vector of length n − 1, or an array that broadcasts
        against ``np.diff(y, axis=axis)``.
    method : str or method
        "auto" is direct and exact, in time linear in the length, and needs no warm start.
        `DualProximalGradient` and `ADMM` iterate. For a complex signal "auto" is `ADMM`, to a gap
        of 1e-5.

    References
    ----------
    Kim (2018), Example 2.1.

    Examples
    --------
    >>> import sparsecode as sc
    >>> result = sc.TV1D(lam=1).solve([0, 0, 4, 4])
    >>> sc.plateaus(result)
    [(0, 2, 0.5), (2, 4, 3.5)]
    """

    _decades = 6  # λmax grows with the length, and the best λ hardly does.
    _is_direct = True

    def __init__(
        self,
        lam: float | None = None,
        *,
        axis: int = -1,
        weights: ArrayLike | None = None,
        method: str | Method = "auto",
    ) -> None:
        self._lam, self._axis = None if lam is None else checks.at_least(lam, "lam"), axis
        unused = weights is None or np.shape(weights) == (0,)
        self._weights = None if unused else checks.weights(weights, "weights").astype(np.float64)
        self._method = choose(method, (DualProximalGradient, ADMM), "TV1D")
        if isinstance(self._method, ADMM):
            self._method._refuse_extras("TV1D")

    def _arguments(self) -> dict[str, Any]:
        return {
            "lam": self._lam,
            "axis": self._axis,
            "weights": self._weights,
            "method": self._method,
        }

    def lam_max(self, signal: ArrayLike, *, observed: ArrayLike | None = None) -> float:
        """Return the smallest λ for which every signal's solution is constant.

        Parameters
        ----------
        signal : array_like
            The data, as for `solve`.
        observed : array_like, optional
            True, or a weight, where a sample is known.

        Returns
        -------
        float
            λmax.

        Examples
        --------
        >>> import sparsecode as sc
        >>> sc.TV1D().lam_max([0, 0, 4, 4])
        4.0
        """
        return self._with_lam(1.0)._lines(signal, observed)[0].lam_max()

    def _first_lam(self, signal: Any, observed: Any) -> float:
        return self.lam_max(signal, observed=observed)

    def _sample_weights(self, signal: Array, observed: Any) -> Array:
        along = (-1, *[1] * (signal.ndim - checks.axis(self._axis, "axis", signal.ndim) - 1))
        observed = np.reshape(observed, along) if np.ndim(observed) == 1 else observed
        return checks.weights(1.0 if observed is None else observed, "observed", signal.shape)

    def _lines(self, signal: Any, observed: Any) -> tuple[Lines, tuple[int, ...], int]:
        values = checks.numeric(signal, "signal", complex_ok=True)
        if values.ndim == 0:
            raise ValueError("signal must have at least one axis, got a single number")
        axis = checks.axis(self._axis, "axis", values.ndim)
        along = (-1, *[1] * (values.ndim - axis - 1))
        observed = None if observed is None else self._sample_weights(values, observed)
        values, known, box = common.read_samples(values, observed)
        weights, shape = self._weights, _shorter(values.shape, axis)
        if weights is not None and shape[axis]:
            weights = weights.reshape(along) if weights.ndim == 1 else weights
            weights = _weight_rows(checks.weights(weights, "weights", shape), axis)
        known = None if known is None else _weight_rows(known, axis)
        kind = ComplexLines if values.dtype.kind == "c" else Lines
        lines = kind(
            _rows(values, axis), known, self._own_lam(), weights if shape[axis] else None, box
        )
        return lines, values.shape, axis

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Setup:
        lines, shape, axis = self._lines(signal, observed)

        def restore(rows: Array) -> Array:
            batch = shape[:axis] + shape[axis + 1 :]
            return np.moveaxis(rows.reshape(*batch, rows.shape[1]), -1, axis)

        start = None
        if warm_start is not None:
            x, u, rho = Start.read(warm_start, shape, _shorter(shape, axis), lines.y.dtype)
            start = Start(_rows(x, axis), u if u is None or not u.size else _rows(u, axis), rho)
        return Setup(LineSolvers(start, lines).plan(self._method), restore, restore)


def _shorter(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*shape[:axis], shape[axis] - 1, *shape[axis + 1 :])


def _rows(array: Array, axis: int) -> Array:
    return plain(np.moveaxis(array, axis, -1).reshape(-1, array.shape[axis]))


def _weight_rows(weights: Array, axis: int) -> Array:
    """Broadcast weights as float64 rows, only one if they are all the same."""
    moved = np.moveaxis(weights, axis, -1)
    shared = not any(moved.strides[:-1])
    return _rows(double(moved[(0,) * (moved.ndim - 1)] if shared else moved), -1)


def plateaus(x: Result | ArrayLike, tol: float = 0.0) -> list[tuple[int, int, float]]:
    """Find the constant runs of a 1-D signal.

    Parameters
    ----------
    x : Result or array_like
        The signal, usually from `TV1D`.
    tol : float
        Differences up to this do not end a run. An iterative method's result needs a small one.

    Returns
    -------
    list of (start, stop, level)
        A run covers ``x[start:stop]``.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.plateaus([1, 1, 5])
    [(0, 2, 1.0), (2, 3, 5.0)]
    """
    values = checks.array(x.x if isinstance(x, Result) else x, "x", ndim=[1], complex_ok=True)
    jumps = np.flatnonzero(np.abs(np.diff(values)) > checks.at_least(tol, "tol")) + 1
    starts, stops = np.append(0, jumps), np.append(jumps, len(values))
    levels = np.add.reduceat(double(values), starts) / (stops - starts) if tol else values[starts]
    return list(zip(starts.tolist(), stops.tolist(), levels.tolist(), strict=True))

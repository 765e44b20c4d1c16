"""Total-variation denoising and trend filtering along one axis."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.loop import Callback
from sparsecode.core.problem import Setup
from sparsecode.core.result import Result
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options
from sparsecode.methods import ADMM, DualProximalGradient, InteriorPoint
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.runtime.numerics import Array, double
from sparsecode.tv import common
from sparsecode.tv.axes import Axes
from sparsecode.tv.lines import ComplexLines, Lines
from sparsecode.tv.plan import LineSolvers, TrendSolvers
from sparsecode.tv.trends import DividedDifferences, Trends

_HIGHEST_ORDER = 4  # Beyond a cubic, the rounding of x alone can cost more than the optimum.


class TV1D(common.VariationProblem):
    """Minimise ½‖x − y‖² + λ Σ‖(Dx)[i]‖ along one axis; the other axes are a batch.

    D takes differences of some order, so x is made of flat, straight or curved pieces. The signal
    is real or complex. NaN and masked values are missing, and x fills them in. The result's `dual`
    is in double precision, and has one entry for each difference. From order 2 on so is x, since
    rounding to float32 would bend it at every sample.

    Parameters
    ----------
    lam : float, optional
        The weight λ, in the units of the data: the larger, the fewer jumps. `solve` needs it.
    order : int
        Of the differences: 1 gives steps, 2 straight pieces, 3 parabolas and 4 cubics.
    fidelity : {"l2", "l1"}
        "l1" makes the misfit ‖x − y‖₁, which ignores outliers. λ then has no units.
    axis : int
        The axis along which the signal runs. −1 is the last one that does not hold the channels.
    channel_axis : int, optional
        The norm is Euclidean along this axis, so that the channels jump or bend together.
    weights : array_like, optional
        Multiplies λ for each difference: a vector of length n − order, or an array that broadcasts
        against ``np.diff(y, order, axis=axis)`` without its channels.
    method : str or method
        For real steps in one channel, "auto" is direct and exact. For complex ones under "l2" it is
        `ADMM`, to a gap of 1e-5. All else goes to `InteriorPoint`, to a gap of 1e-9; with many
        channels `ADMM` has a turn first. `DualProximalGradient` takes only steps in one channel,
        under "l2".

    See Also
    --------
    find_steps : Where a signal changed, with no λ to choose.

    References
    ----------
    Kim (2018), Example 2.1. Kim, Koh, Boyd and Gorinevsky (2009). Tibshirani (2014).

    Examples
    --------
    >>> import sparsecode as sc
    >>> result = sc.TV1D(lam=1).solve([0, 0, 4, 4])
    >>> sc.plateaus(result)
    [(0, 2, 0.5), (2, 4, 3.5)]
    """

    _is_direct = _takes_gaps = True
    # Problems from older pickles have none of these.
    _order = 1
    _channel_axis: int | None = None
    _times: Array | None = None  # Of one solve, on a copy of the problem.

    def __init__(
        self,
        lam: float | None = None,
        *,
        order: int = 1,
        fidelity: str = "l2",
        axis: int = -1,
        channel_axis: int | None = None,
        weights: ArrayLike | None = None,
        method: str | Method = "auto",
    ) -> None:
        self._lam = None if lam is None else checks.at_least(lam, "lam")
        self._axis, self._channel_axis = axis, channel_axis
        self._order = checks.count(order, "order")
        if order > _HIGHEST_ORDER:
            raise ValueError(f"order must be at most {_HIGHEST_ORDER}, got {order}")
        self._absolute = checks.choice(fidelity, "fidelity", ("l2", "l1")) == "l1"
        unused = weights is None or np.shape(weights) == (0,)
        self._weights = None if unused else checks.weights(weights, "weights").astype(np.float64)
        self._method = choose(method, (DualProximalGradient, ADMM, InteriorPoint), "TV1D")
        if isinstance(self._method, ADMM):
            self._method._refuse_extras("TV1D")

    def _arguments(self) -> dict[str, Any]:
        return {
            "lam": self._lam,
            "order": self._order,
            "fidelity": "l1" if self._absolute else "l2",
            "axis": self._axis,
            "channel_axis": self._channel_axis,
            "weights": self._weights,
            "method": self._method,
        }

    @property
    def _decades(self) -> int:  # type: ignore[override]
        """λmax grows as the length to the power of the order, and the best λ hardly does."""
        return 3 + 3 * self._order

    def _taking(self, options: dict[str, Any]) -> Self:
        if (times := options.pop("times", None)) is None:
            return self
        problem = copy.copy(self)
        problem._times = checks.times(times, "times")
        return problem

    def solve(
        self,
        signal: ArrayLike,
        *,
        times: ArrayLike | None = None,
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
            The data. NaN and masked values are missing.
        times : array_like, optional
            When each sample was taken: rising numbers, or datetimes, which count in seconds. Order
            2 then sums the changes of the slope per unit of time, and so on. The size of a step
            does not depend on them. `path`, `lam_max` and `choose_lam` take them too.
        observed : array_like, optional
            True, or a positive weight, where a sample is known. It may leave out the channels.
        tol, abs_tol : float, optional
            The method's own relative and absolute tolerance. For ADMM they bound the two
            residuals, and for exact methods the gap.
        gap_tol : float, optional
            Stop on the certified relative duality gap instead.
        max_iter : int, optional
            The most iterations to do; each method has its default.
        warm_start : Result or array_like, optional
            An earlier result, or a guess at `x`. Only the first-order methods use it.
        callback : callable, optional
            Called with an `Iteration` after every iteration. Returning True stops the run.
        progress : bool
            Show a progress bar on stderr.

        Returns
        -------
        Result
            The solution `x`, with its `gap` and the `status` of the run.

        Examples
        --------
        >>> import numpy as np, sparsecode as sc
        >>> trend = sc.TV1D(1, order=2).solve([1, 3, np.nan, 21], times=[0, 1, 4, 10])
        >>> trend.x.round(3).tolist()
        [1.0, 3.0, 9.0, 21.0]
        """
        return super(TV1D, self._taking({"times": times})).solve(
            signal,
            observed=observed,
            tol=tol,
            abs_tol=abs_tol,
            gap_tol=gap_tol,
            max_iter=max_iter,
            warm_start=warm_start,
            callback=callback,
            progress=progress,
        )

    def lam_max(
        self,
        signal: ArrayLike,
        *,
        observed: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> float:
        """Return the smallest λ for which every signal's solution is a single piece.

        With `fidelity="l1"` and samples that tie, a smaller λ may do that too.

        Parameters
        ----------
        signal : array_like
            The data, as for `solve`.
        observed : array_like, optional
            True, or a weight, where a sample is known.
        times : array_like, optional
            When each sample was taken.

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
        return self._taking({"times": times})._with_lam(1.0)._model(signal, observed)[0].lam_max()

    def _first_lam(self, signal: Any, observed: Any) -> float:
        return self.lam_max(signal, observed=observed)

    def _axes(self, shape: tuple[int, ...]) -> Axes:
        return Axes.of(shape, self._axis, self._channel_axis)

    def _sample_weights(self, signal: Array, observed: Any) -> Array:
        axes = self._axes(signal.shape)
        return axes.weights(1.0 if observed is None else observed, "observed") * ~np.isnan(signal)

    def _model(self, signal: Any, observed: Any) -> tuple[Lines | Trends, Axes]:
        values = checks.numeric(checks.masked_as_nan(signal), "signal", complex_ok=True)
        axes, lam, order = self._axes(values.shape), self._own_lam(), self._order
        if self._times is not None and len(self._times) != axes.length:
            raise ValueError(f"times must have {axes.length} entries, got {len(self._times)}")
        known = None if observed is None else axes.weights(observed, "observed")
        values, known, box = common.read_samples(values, known, nan_ok=True)
        y, weights = axes.inward(values), None
        if self._weights is not None and axes.length > order:
            differences = axes.of_differences(order).without_channels()
            weights = differences.inward_weights(differences.weights(self._weights, "weights"))
        known = None if known is None else axes.inward_weights(known)
        is_plain = order == y.shape[2] == 1 and not self._absolute
        if is_plain and not isinstance(self._method, InteriorPoint):
            kind = ComplexLines if values.dtype.kind == "c" else Lines
            known_rows, weight_rows = (w if w is None else w[..., 0] for w in (known, weights))
            return kind(y[..., 0], known_rows, lam, weight_rows, box), axes
        shape = len(y), max(axes.length - order, 0), 1
        radii = np.broadcast_to(lam if weights is None else lam * weights, shape)
        times = np.arange(float(axes.length)) if self._times is None else self._times
        known = np.broadcast_to(1.0 if known is None else known, y.shape)
        dtype = y.dtype if order == 1 else double(y[:0]).dtype
        D = DividedDifferences(times, order)
        return Trends(double(y), known, radii, D, self._absolute, dtype), axes

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Setup:
        model, axes = self._model(signal, observed)
        differences, start = axes.of_differences(self._order), None
        if warm_start is not None:
            x, u, rho = Start.read(warm_start, axes.shape, differences.shape, model.y.dtype)
            u = None if u is None or not u.size else differences.inward(u)
            start = Start(axes.inward(x), u, rho)
        if isinstance(model, Trends):
            plan = TrendSolvers(start, model).plan(self._method)
        else:
            plan = LineSolvers(start, model).plan(self._method)
        return Setup(plan, axes.outward, differences.outward)


def plateaus(
    x: Result | ArrayLike, tol: float = 0.0, *, channel_axis: int | None = None
) -> list[tuple[int, int, Any]]:
    """Find the constant runs of a 1-D signal.

    Parameters
    ----------
    x : Result or array_like
        The signal, usually from `TV1D`.
    tol : float
        Differences up to this do not end a run. An iterative method's result needs a small one.
    channel_axis : int, optional
        The axis of channels. A run ends where any of them changes.

    Returns
    -------
    list of (start, stop, level)
        A run covers ``x[start:stop]``. With channels, its level is a list.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.plateaus([1, 1, 5])
    [(0, 2, 1.0), (2, 3, 5.0)]
    """
    given, ndim = x.x if isinstance(x, Result) else x, [1 if channel_axis is None else 2]
    values = checks.array(given, "x", ndim=ndim, complex_ok=True)
    values = Axes.of(values.shape, -1, channel_axis).inward(values)[0]
    changes = np.abs(np.diff(values, axis=0)) > checks.at_least(tol, "tol")
    starts = np.append(0, np.flatnonzero(changes.any(1)) + 1)
    stops, levels = np.append(starts[1:], len(values)), values[starts]
    if tol:
        levels = np.add.reduceat(double(values), starts) / (stops - starts)[:, None]
    levels = levels[:, 0] if channel_axis is None else levels
    return list(zip(starts.tolist(), stops.tolist(), levels.tolist(), strict=True))

"""Norms, and the indicators of their balls.

`_as_regulariser` and `_as_loss` declare a capability: they return the term that the keywords of a
ready-made problem would build, on which the kernels run, or None if there is no such term.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.functions.losses import ResidualBound
from sparsecode.functions.shrinkage import group_norms, project_l1, shrink, shrink_groups
from sparsecode.functions.sparsity import L1Bound
from sparsecode.functions.term import Squares, Term, WeightedL1
from sparsecode.functions.view import View
from sparsecode.runtime.numerics import Array, norm, ratio, ratios

SLACK = 1e-9  # The relative distance from a set that still counts as inside it.
# The same for a dual point and a subspace. That error is multiplied by the solution, of any size.
ROUNDING = 1e-14


def indicator(size: float, limit: float = 1.0) -> float:
    return 0.0 if size <= limit * (1 + SLACK) else np.inf


class Norm(Stored):
    """The conjugate of a norm is the indicator of the ball where `_dual_norm` is at most 1."""

    def _dual_norm(self, y: Array) -> float:
        raise NotImplementedError

    def conjugate(self, y: Array) -> float:
        return indicator(self._dual_norm(y))

    def dual_scale(self, y: Array) -> float:
        return 1 / max(self._dual_norm(y), 1)


class L1(Norm):
    """The ℓ1 norm Σ λ|x|, for real or complex x.

    Parameters
    ----------
    lam : float or array_like
        The weight λ. An array broadcasts against x.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.L1().prox(np.array([3.0, 0.5]), 1.0).round(9).tolist()
    [2.0, 0.0]
    """

    separable = True

    def __init__(self, lam: ArrayLike = 1.0) -> None:
        self.lam = checks.weights(lam, "lam").astype(np.float64)

    def value(self, x: Array) -> float:
        return float(np.sum(self.lam * np.abs(x)))

    def prox(self, v: Array, step: float | Array) -> Array:
        v = checks.floats(v)
        thresholds = np.array(np.broadcast_to(self.lam * step, v.shape), order="C")
        return shrink(v, thresholds.reshape(1, -1), 1.0)

    def _dual_norm(self, y: Array) -> float:
        return float(ratios(np.abs(y), self.lam).max())

    def _as_regulariser(self, view: View, lam: float) -> Term:
        return WeightedL1(view.spread(self.lam, "the lam of L1"), lam)

    def _as_loss(self, view: View, signal: Array, observed: Array | None) -> Term:
        weights = view.spread(self.lam, "the lam of L1")
        return WeightedL1(weights if observed is None else weights * observed)


class L21(Norm):
    """λ times the sum of the Euclidean norms of the vectors along one axis.

    Parameters
    ----------
    lam : float
        The weight λ.
    axis : int
        That axis. By default the vectors are the rows.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.L21().value(np.array([[3, 4], [0, 1]]))
    6.0
    """

    def __init__(self, lam: float = 1.0, axis: int = -1) -> None:
        self.lam, self.axis = checks.at_least(lam, "lam"), axis

    def value(self, x: Array) -> float:
        return self.lam * float(group_norms(checks.floats(x), self.axis).sum())

    def prox(self, v: Array, step: float) -> Array:
        return shrink_groups(checks.floats(v), self.lam * step, self.axis)

    def _dual_norm(self, y: Array) -> float:
        return ratio(float(group_norms(y, self.axis).max()), self.lam)


class _Ball(Stored):
    def __init__(self, radius: float = 1.0) -> None:
        self.radius = checks.at_least(radius, "radius")

    def maximiser(self, y: Array) -> Array:
        raise NotImplementedError

    def conjugate(self, y: Array) -> float:
        return float(np.vdot(self.maximiser(checks.floats(y)), y).real)


class L1Ball(_Ball):
    """The indicator of ‖x‖₁ ≤ radius.

    Parameters
    ----------
    radius : float
        The radius of the ball.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.L1Ball(1).prox(np.array([3.0, 0.5]), 1.0).round(9).tolist()
    [1.0, 0.0]
    """

    def value(self, x: Array) -> float:
        return indicator(np.abs(x).sum(), self.radius)

    def prox(self, v: Array, step: float) -> Array:
        rows = checks.floats(v).reshape(1, -1)
        return project_l1(rows, np.ones(1), np.array([self.radius])).reshape(np.shape(v))

    def maximiser(self, y: Array) -> Array:
        x, best = np.zeros_like(y), np.argmax(np.abs(y))
        x.flat[best] = self.radius * np.sign(y.flat[best])
        return x

    def _as_regulariser(self, view: View, lam: float) -> Term | None:
        l1 = WeightedL1(view.spread(1.0, "weights"))
        return L1Bound(l1, np.array([self.radius])) if view.n_signals == 1 else None


class L2Ball(_Ball):
    """The indicator of ‖x − centre‖₂ ≤ radius.

    Parameters
    ----------
    radius : float
        The radius of the ball.
    centre : array_like
        Its centre.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.L2Ball(1).prox(np.array([3.0, 4.0]), 1.0).round(9).tolist()
    [0.6, 0.8]
    """

    def __init__(self, radius: float = 1.0, centre: ArrayLike = 0.0) -> None:
        super().__init__(radius)
        self.centre = checks.array(centre, "centre", complex_ok=True)

    def value(self, x: Array) -> float:
        return indicator(norm(x - self.centre), self.radius)

    def prox(self, v: Array, step: float) -> Array:
        return self.centre + min(ratio(self.radius, norm(v - self.centre)), 1) * (v - self.centre)

    def maximiser(self, y: Array) -> Array:
        return self.centre + self.radius * ratios(y, norm(y))

    def _as_loss(self, view: View, signal: Array, observed: Array | None) -> Term | None:
        plain = view.n_signals == 1 and not self.centre.any()
        return ResidualBound(Squares(observed), np.array([self.radius]), signal) if plain else None


class LinfBall(_Ball):
    """The indicator of ‖x‖∞ ≤ radius.

    Parameters
    ----------
    radius : float
        The radius of the ball.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.LinfBall(1).prox(np.array([3.0, 0.5]), 1.0).round(9).tolist()
    [1.0, 0.5]
    """

    separable = True

    def value(self, x: Array) -> float:
        return indicator(np.abs(x).max(), self.radius)

    def prox(self, v: Array, step: float | Array) -> Array:
        return np.sign(v) * np.minimum(np.abs(v), self.radius)

    def maximiser(self, y: Array) -> Array:
        return self.radius * np.sign(y)

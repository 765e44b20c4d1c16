"""The loss for counts, such as those of photons."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import kl_div, xlog1py

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.functions.term import Ray, Term
from sparsecode.functions.view import View
from sparsecode.runtime.numerics import Array, double, ratios, row_dots

_INSIDE = 1 - 1e-12  # Keeps a dual point off the pole of the conjugate's logarithm.


def _counts(values: Any, name: str) -> Array:
    counts = checks.array(values, name)
    if counts.min() < 0:
        raise ValueError(f"{name} must not be negative under a Poisson loss, got {counts.min()}")
    return double(counts)


class _PoissonTerm(Term):
    """Σ W (μ − s + s log(s / μ)) for counts s, as a function of the residual e = s − Dx.

    The mean is μ = Dx + background, which is `offset` − e.
    """

    def __init__(self, counts: Array, offset: Array, weights: Array | None = None) -> None:
        self.weights = np.ones_like(counts) if weights is None else double(weights)
        self.seen = self.weights > 0
        self.counts, self.offset = counts * self.seen, offset
        self.curvature = float(self.weights.sum() / (counts.sum(where=self.seen) or 1.0))

    def _means(self, e: Array) -> Array:
        return (self.offset - e) * self.seen

    def values(self, x: Array) -> Array:
        return row_dots(self.weights, kl_div(self.counts, self._means(x).clip(0)))

    def violations(self, x: Array) -> Array:
        """A mean must not be negative, nor zero where something was counted."""
        means = self._means(x)
        misses = np.where((means <= 0) & (self.counts > 0), self.counts - means, means.clip(max=0))
        return np.sqrt(row_dots(misses, misses) / row_dots(self.counts, self.counts).clip(1))

    def subgradient(self, e: Array) -> Array:
        means = self._means(e)
        return self.weights * (self.counts / np.where(means > 0, means, np.inf) - 1)

    def prox(self, v: Array, step: float | Array) -> Array:
        """The mean is the positive root of μ² − bμ − c, in the form that does not cancel."""
        b, c = self.offset - v - step * self.weights, step * self.weights * self.counts
        larger = (np.abs(b) + np.sqrt(b**2 + 4 * c)) / 2
        return np.where(self.seen, self.offset - np.where(b > 0, larger, ratios(c, larger)), v)

    def admit(self, theta: Array) -> Array:
        return np.maximum(theta, -_INSIDE * self.weights) * self.seen

    def rays(self, y: Array) -> list[Ray]:
        slope = ratios(y, self.weights)

        def conjugate(t: float) -> Array:
            logarithms = xlog1py(self.counts, np.maximum(t * slope, -1))
            return t * row_dots(y, self.offset) - row_dots(self.weights, logarithms)

        steepest = (-slope).reshape(len(y), -1).max(1).clip(0)
        return [Ray(limit=ratios(_INSIDE, steepest), rest=conjugate)]


class Poisson(Stored):
    """The loss for counts s with mean μ = Dx + background: Σ μ − s + s log(s / μ).

    This is the negative log-likelihood, shifted to be zero at an exact fit. It keeps μ ≥ 0.
    Like every loss, it is a function of the residual s − Dx.

    Parameters
    ----------
    counts : array_like, optional
        As ``loss=`` of a problem it takes the signal for the counts, and needs none here.
    background : array_like
        Known counts that the dictionary need not explain, such as a detector's dark counts.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> problem = sc.BPDN(np.eye(3), lam=1, loss=sc.functions.Poisson())
    >>> problem.solve([0, 2, 10]).x.round(3).tolist()
    [0.0, 1.0, 5.0]
    """

    def __init__(self, counts: ArrayLike | None = None, *, background: ArrayLike = 0.0) -> None:
        self.counts = None if counts is None else _counts(counts, "counts")
        self.background = _counts(background, "background")
        self._treats_signals_apart = counts is None and not self.background.ndim

    def _alone(self) -> _PoissonTerm:
        if self.counts is None:
            raise ValueError("Poisson needs its counts, unless it is the loss of a problem")
        return _PoissonTerm(self.counts[None], (self.counts + self.background)[None])

    def value(self, x: Array) -> float:
        term = self._alone()
        return term.value(np.asarray(x)[None]) if (term.offset >= x).all() else np.inf

    def prox(self, v: Array, step: float | Array) -> Array:
        return self._alone().prox(np.asarray(v)[None], step)[0]

    def conjugate(self, y: Array) -> float:
        conjugate: Any = self._alone().rays(np.asarray(y)[None])[0].rest
        return float(conjugate(1.0)[0]) if np.min(y) >= -1 else np.inf

    def _as_loss(self, view: View, signal: Array, observed: Array | None) -> Term:
        counts = _counts(signal, "the counts in signal")
        if self.counts is not None:
            given = view.inward(checks.shaped(self.counts, "counts", view.shape))
            if np.any(~np.isclose(given, counts) & (True if observed is None else observed > 0)):
                raise ValueError("the counts of Poisson must be the signal; leave them out")
        background = view.inward(checks.weights(self.background, "background", view.shape))
        return _PoissonTerm(counts, counts + background, observed)

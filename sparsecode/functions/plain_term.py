"""Any `Function` as a `Term`. This is the plain path: it asks the function for everything."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from sparsecode.functions.adapter import Inspected
from sparsecode.functions.term import Ray, Term
from sparsecode.functions.view import View
from sparsecode.runtime.numerics import Array, double, inner, norm, ratio

NO_STEP = 1e-100  # With a step this short, a prox only projects on the function's domain.
_SHORT_STEP = 1e-8  # Balances a difference quotient's own error against rounding.
# With a step this long, v − prox(v) projects on the conjugate's domain. From this far out, and with
# a step that is longer again, a prox projects on the directions in which the function does not
# grow. Powers of two scale without rounding.
_LONG_STEP, _FAR, _LONGER = 2.0**40, 2.0**200, 2.0**60
LEAST_BOUND = 1e-4  # Of a point, whose rounding would hide the miss of a smaller bound.
_VANISHING = 1e-18  # A domain with bounds up to 1e42 leaves less than this of a point that far out.
# From just under 1 to just over 0, and finest at both ends.
_SCALES = [1.0, *(1 / (1 + 2 ** (k / 8)) for k in range(-400, 400)), 0.0]
_WHOLE = View((), (), lambda x: x[None], lambda rows: rows[0])  # A point as a batch of one.


class PlainTerm(Term):
    """`weight` times a function, which sees the whole batch at once and in the user's shape.

    A loss sees zeros in place of the samples that are not `observed`.
    """

    leaves_free = True

    def __init__(
        self, function: Any, view: View = _WHOLE, weight: float = 1.0, observed: Array | None = None
    ) -> None:
        self.function = Inspected(function, strict=True)
        self.view, self.weight, self.observed = view, weight, observed
        self.smooth, self.has_prox = self.function.smooth, self.function.has_prox

    @property
    def lipschitz(self) -> float | None:  # type: ignore[override]
        return self.function.lipschitz

    def _outward(self, rows: Array) -> Array:
        """A copy, so that the function is free to work in place."""
        return np.array(self.view.outward(self._masked(rows)))

    def _inward(self, returned: Any, member: str, like: Array) -> Array:
        array, what = np.asarray(returned), f"{self.function.name}.{member}"
        if array.shape != self.view.shape:
            raise ValueError(f"{what} must return shape {self.view.shape}, got {array.shape}")
        if np.iscomplexobj(array) and not np.iscomplexobj(like):
            raise ValueError(f"{what} must return real numbers for real data")
        if not np.isfinite(array).all() and np.isfinite(like).all():
            raise ValueError(f"{what} returned NaN or infinity")
        return np.array(self.view.inward(array), like.dtype, order="C")

    def _masked(self, rows: Array) -> Array:
        return rows if self.observed is None else self.observed * rows

    def evaluate(self, x: Array, least: float = 0.0) -> tuple[Array, Array]:
        """Outside the domain: the value at the nearest point, and the relative distance from it.

        The distance is relative to the bounds that x exceeds. If they are zero, it is relative to
        x, whose norm then counts as at `least` this.
        """
        value, distance = self.function.value(self._outward(double(x))), 0.0
        if not value < math.inf and self.has_prox:
            point = self._outward(double(x))
            nearest = np.asarray(self.function.prox(point.copy(), NO_STEP))
            size, bounds = max(norm(point), norm(nearest), least), norm(nearest[nearest != point])
            size = max(bounds, LEAST_BOUND * size) if bounds else size
            distance = ratio(norm(point - nearest), size)
            value = self.function.value(nearest)
        return np.full(len(x), self.weight * value / len(x)), np.full(len(x), distance)

    def values(self, x: Array) -> Array:
        return self.evaluate(x)[0]

    def violations(self, x: Array) -> Array:
        return self.evaluate(x)[1]

    def prox(self, v: Array, step: float) -> Array:
        x = self._inward(self.function.prox(self._outward(v), self.weight * step), "prox", v)
        if self.observed is None:
            return x
        # If the prox leaves the zeros alone, it is also the prox on the other samples.
        if not self.function.separable and np.any(x, where=~self.observed):
            raise ValueError(
                "observed needs a loss that acts sample by sample: separable = True. "
                "So does choosing lam, which holds samples out"
            )
        return np.where(self.observed, x, v)

    def subgradient(self, e: Array) -> Array:
        if self.smooth:
            slope = self._inward(self.function.gradient(self._outward(e)), "gradient", e)
            return self._masked(slope)
        step = _SHORT_STEP * (inner(e, e) / (abs(self.value(e)) or math.inf) or 1.0)
        return (e - self.prox(e, step)) / step

    def admit(self, theta: Array) -> Array:
        if not self.has_prox:
            return self._masked(theta)
        return self._masked(theta - self.prox(_LONG_STEP * theta, _LONG_STEP) / _LONG_STEP)

    def free_part(self, c: Array) -> Array:
        if not self.has_prox or not c.any():
            return np.zeros_like(c)
        scale = _FAR / 2.0 ** math.frexp(np.abs(c).max())[1]
        with np.errstate(all="ignore"):  # A prox need not cope with such sizes.
            far = self.function.prox(self._outward(scale * c), self.weight * scale * _LONGER)
            part = self.view.inward(np.asarray(far)) / scale
            return np.where(np.abs(part) > _VANISHING * np.abs(c).max(), part, 0)

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float | None:
        x = size * np.random.default_rng(0).standard_normal(shape)
        rise = abs(self.value(x) - self.value(0 * x)) if self.weight > NO_STEP else 0
        return rise / (2 * inner(x, x)) or None

    def rays(self, y: Array) -> list[Ray]:
        function, slope = self.function, self._outward(y) / self.weight
        if (of_function := function.conjugate) is None:
            dual_norm = function.dual_norm
            return [Ray(limit=ratio(1.0, float(dual_norm(slope))))] if dual_norm else []

        @cache
        def conjugate(t: float) -> float:
            return self.weight * float(of_function(t * slope)) / len(y)

        limit = function.dual_scale(slope) if function.dual_scale else _largest_finite(conjugate)
        return [Ray(limit=limit, rest=conjugate)]


def _largest_finite(conjugate: Callable[[float], float]) -> float:
    """Nearly the largest t ≤ 1 at which a conjugate is finite. Its domain is convex."""
    if conjugate(1.0) < math.inf or not conjugate(0.0) < math.inf:
        return 1.0
    return _SCALES[bisect_left(_SCALES, True, key=lambda t: conjugate(t) < math.inf)]

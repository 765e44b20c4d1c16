"""The certificate of ½‖Ax − b‖² + λ Σ‖(Kx)_i‖, perhaps under x ≥ 0.

Re⟨θ, b⟩ − ½‖θ‖² bounds the optimum whenever Aᴴθ = Kᴴu + s and no group of u is longer than λ. The
slack s is zero or, under x ≥ 0, at most zero. A method offers θ and u. Least squares makes them
meet the equation, and then both are scaled down until the longest group fits.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.functions.term import Ray
from sparsecode.inverse.measurements import UNSEEN, Measurements
from sparsecode.inverse.priors import Prior, Prox
from sparsecode.model.certificate import best_bound, rounding_share
from sparsecode.operators.structured import in_precision_of
from sparsecode.runtime.numerics import Array, double, inner, norm, ratio

_MOST_TRIMS, _TRIMMABLE = 25, 40  # So many trims gain no more than this factor of the gap.
# Of a prox by iteration. They settle the fine scales; least squares does the rest.
_TRIM_STEPS = 40
_AIM = 0.95  # Of the wanted gap, which leaves room for the rounding of single precision.


class _Dual(NamedTuple):
    theta: Array
    c: Array  # Aᴴθ.
    u: Array


class _Free(NamedTuple):
    """The images f that cost nothing. θ must be orthogonal to each Af."""

    images: list[Array]
    responses: list[Array]  # Af.
    pulls: list[Array]  # AᴴAf.
    inverse: Array  # Of the Gram matrix of the responses.


class Certifier:
    def __init__(self, data: Measurements, prior: Prior, lam: float) -> None:
        self.data, self.prior, self.lam, self.b = data, prior, float(lam), double(data.b)
        self.trims, self.size = 0, norm(self.b)

    @cached_property
    def _free(self) -> _Free | None:
        if not (images := self.prior.free_images()):
            return None
        responses = [self.data.forward(image) for image in images]
        values, vectors = np.linalg.eigh([[inner(a, b) for b in responses] for a in responses])
        seen = values > UNSEEN**2 * self.data.gain * inner(images[0], images[0])
        inverse = vectors[:, seen] / values[seen] @ vectors[:, seen].T
        return _Free(images, responses, [self.data.adjoint(each) for each in responses], inverse)

    def _mended(self, dual: _Dual, x: Array) -> _Dual:
        """The nearest point that meets the equation, with slack only where x is zero."""
        prior, free, (theta, c, u) = self.prior, self._free, dual
        rest = c - prior.synthesise(u)
        # Slack changes the sum of `rest`, which only θ can mend, and only if A sees a constant.
        if prior.nonneg and (free is None or free.inverse.diagonal().all()):
            slack = np.where(x > 0, 0, np.minimum(rest, 0))
            needed = ratio(max(-float(rest.sum()), 0), -float(slack.sum()))
            rest = rest - (1 if free is None else min(needed, 1)) * slack
        if free is not None:
            shares = free.inverse @ [inner(image, rest) for image in free.images]
            pull = in_precision_of(np.tensordot(shares, free.pulls, 1), c)
            theta = theta - in_precision_of(shares @ free.responses, theta)
            c, rest = c - pull, rest - pull
        return _Dual(theta, c, u + prior.shortest(rest))

    def _bound(self, dual: _Dual) -> tuple[float, float]:
        """The best multiple of a point that meets the equation, and its dual objective."""
        theta, longest = double(dual.theta), float(self.prior.lengths(dual.u).max())
        ray = Ray(quadratic=inner(theta, theta), limit=ratio(self.lam, longest))
        # With a large offset in b, the rounding of this product is no longer small.
        doubt = rounding_share(theta.dtype) * norm(theta) * self.size
        found = best_bound(np.array([inner(theta, self.b) - doubt]), [ray])
        assert found is not None
        return float(found.t[0]), float(found.value[0])

    def _trimmed(self, dual: _Dual, x: Array, objective: float, gap: float, most: int) -> _Dual:
        """Take out of θ what makes a few groups too long. Iterations do that far more slowly."""
        data, prior, lam = self.data, self.prior, self.lam
        best = dual = _Dual(*(in_precision_of(each, x) for each in dual))
        least = last = objective - self._bound(dual)[1]
        for left in range(most, 0, -1):
            self.trims += 1
            prox = Prox(prior, prior.within(dual.u / lam, 1.0))
            excess = prox(dual.c, lam, 0.0, _TRIM_STEPS)
            response = data.forward(excess)
            pull = data.adjoint(response)
            sizes = [norm(double(each)) for each in (excess, response, pull)]
            # The longer step would remove all of the excess. But that of total variation can lie
            # where A sees nothing, and so gets the shorter one, which leaves the least of it.
            top, bottom = sizes[:2] if self._free is None else sizes[1:]
            step = (top / bottom) ** 2 if bottom else 0.0
            dual = self._mended(
                _Dual(dual.theta - step * response, dual.c - step * pull, lam * prox.u), x
            )
            now = objective - self._bound(dual)[1]
            best, least = (dual, now) if now < least else (best, least)
            hopeless = now * min(ratio(now, last), 1) ** (left - 1) > gap * objective
            if now <= _AIM * gap * objective or (hopeless and left < most):
                break
            last = now
        return best

    def flat_solution(self) -> Certificate | None:
        """The best image that costs nothing, if λ is so large that it may be the solution."""
        data, prior, free = self.data, self.prior, self._free
        x, c = np.zeros(data.shape, data.dtype), data.back_projection
        if free is not None:
            shares = free.inverse @ [inner(response, self.b) for response in free.responses]
            shares = prior.feasible(shares)
            x, c = x + np.tensordot(shares, free.images, 1), c - np.tensordot(shares, free.pulls, 1)
        # No u whose groups are within λ has a longer Kᴴu than this.
        if norm(double(prior.feasible(c))) ** 2 > self.lam**2 * prior.norm_squared * x.size:
            return None
        x = x.astype(data.dtype)
        # Only such an image can bring the objective down to zero, which no relative gap can show.
        negligible = 0.5 * (rounding_share(data.result_dtype) * self.size) ** 2
        return replace(self(x, prior.analyse(0 * x), None, None, 0), negligible=negligible)

    def __call__(
        self, x: Array, u: Array, theta: Array | None, gap: float | None, budget: float
    ) -> Certificate:
        """θ defaults to the residual. Trims stop at `gap`, and all calls share their `budget`."""
        data, exact = self.data, double(self.data.rounded(x))
        residual = self.b - data.forward(exact)
        objective = 0.5 * inner(residual, residual) + self.lam * self.prior.value(exact)

        def settled(theta: Array, u: Array) -> tuple[float, Array, _Dual]:
            dual = self._mended(_Dual(double(theta), data.adjoint(double(theta)), double(u)), x)
            t, value = self._bound(dual)
            return value, t * dual.theta, dual

        if theta is None:  # Rounding x for the result would spoil it.
            theta = residual if x.dtype == data.result_dtype else self.b - data.forward(double(x))
        bound, theta, dual = settled(theta, u)
        most = min(int(budget - self.trims), _MOST_TRIMS)
        if gap and most > 1 and 1 < ratio(objective - bound, gap * objective) < _TRIMMABLE:
            dual = self._trimmed(dual, x, objective, gap, most)
            if objective - self._bound(dual)[1] < 0.5 * (objective - bound + gap * objective):
                trimmed = settled(dual.theta, dual.u)
                bound, theta = max((bound, theta), trimmed[:2], key=lambda each: each[0])
        theta = in_precision_of(theta, data.rounded(x[:1]))
        return Certificate(x, theta, objective, bound)

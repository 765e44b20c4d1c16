"""The certificate of loss(s − Ax) + regulariser(Kx), perhaps under x ≥ 0.

Re⟨θ, s⟩ − loss*(θ) − regulariser*(u) bounds the optimum whenever Aᴴθ = Kᴴu + slack. The slack is
zero or, under x ≥ 0, at most zero. A method offers θ and u. Least squares makes them meet the
equation, and `best_bound` then scales both, as for a model without K.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.model.certificate import (
    Scores,
    best_bound,
    losses_of_rounding,
    rounding_share,
    summarise,
)
from sparsecode.model.first_image import gain, imaging, result_dtype, seen
from sparsecode.model.model import Model
from sparsecode.operators.imaging import UNSEEN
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


class AnalysisCertifier:
    def __init__(self, model: Model) -> None:
        assert model.analysis is not None
        self.model, self.A, self.K, self.trims = model, imaging(model), model.analysis, 0

    @cached_property
    def _signal(self) -> Array:
        return seen(self.model, double(self.model.signal))

    @cached_property
    def _free(self) -> _Free | None:
        if not (images := self.K.free_images()):
            return None
        responses = [seen(self.model, self.A.forward(image)) for image in images]
        values, vectors = np.linalg.eigh([[inner(a, b) for b in responses] for a in responses])
        kept = values > UNSEEN**2 * gain(self.model) * inner(images[0], images[0])
        inverse = vectors[:, kept] / values[kept] @ vectors[:, kept].T
        return _Free(images, responses, [self.A.adjoint(each) for each in responses], inverse)

    def _mended(self, dual: _Dual, x: Array) -> _Dual:
        """The nearest point that meets the equation, with slack only where x is zero."""
        free, (theta, c, u) = self._free, dual
        rest = c - self.K.adjoint(u)
        # Slack changes the sum of `rest`, which only θ can mend, and only if A sees a constant.
        if self.model.nonneg and (free is None or free.inverse.diagonal().all()):
            slack = np.where(x > 0, 0, np.minimum(rest, 0))
            needed = ratio(max(-float(rest.sum()), 0), -float(slack.sum()))
            rest = rest - (1 if free is None else min(needed, 1)) * slack
        if free is not None:
            shares = free.inverse @ [inner(image, rest) for image in free.images]
            pull = in_precision_of(np.tensordot(shares, free.pulls, 1), c)
            theta = theta - in_precision_of(np.tensordot(shares, free.responses, 1), theta)
            c, rest = c - pull, rest - pull
        return _Dual(theta, c, u + self.K.shortest(rest))

    def _bound(self, dual: _Dual) -> tuple[float, float]:
        """The best multiple of a point that meets the equation, and its dual objective, or NaN."""
        model, theta = self.model, double(dual.theta)
        # With a large offset in the signal, the rounding of this product is no longer small.
        doubt = rounding_share(theta.dtype) * norm(theta) * norm(self._signal)
        alignment = np.array([inner(theta, self._signal) - doubt])
        found = best_bound(alignment, model.loss.rays(theta), model.regulariser.rays(dual.u))
        return (1.0, np.nan) if found is None else (float(found.t[0]), float(found.value[0]))

    def _trimmed(self, dual: _Dual, x: Array, objective: float, gap: float, most: int) -> _Dual:
        """Take out of θ what makes a few groups too long. Iterations do that far more slowly."""
        model, regulariser = self.model, self.model.regulariser
        best = dual = _Dual(*(in_precision_of(each, x) for each in dual))
        least = last = objective - self._bound(dual)[1]
        for left in range(most, 0, -1):
            self.trims += 1
            prox = self.K.prox(regulariser, self.A.working(regulariser.admit(dual.u)), model.nonneg)
            excess = prox(dual.c, 1.0, 0.0, _TRIM_STEPS)
            response = seen(model, self.A.forward(excess))
            pull = self.A.adjoint(response)
            sizes = [norm(double(each)) for each in (excess, response, pull)]
            # The longer step would remove all of the excess. But that of total variation can lie
            # where A sees nothing, and so gets the shorter one, which leaves the least of it.
            top, bottom = sizes[:2] if self._free is None else sizes[1:]
            step = (top / bottom) ** 2 if bottom else 0.0
            moved = _Dual(dual.theta - step * response, dual.c - step * pull, prox.dual)
            dual = self._mended(moved, x)
            now = objective - self._bound(dual)[1]
            best, least = (dual, now) if now < least else (best, least)
            hopeless = now * min(ratio(now, last), 1) ** (left - 1) > gap * objective
            if now <= _AIM * gap * objective or (hopeless and left < most):
                break
            last = now
        return best

    def flat_solution(self) -> Certificate | None:
        """The least-squares image that costs nothing, if λ is so large that it may be the best."""
        model, free = self.model, self._free
        x, residual = np.zeros(model.code_shape, np.result_type(self.A.dtype, float)), self._signal
        if free is not None:
            shares = free.inverse @ [inner(response, residual) for response in free.responses]
            shares = np.maximum(shares, 0) if model.nonneg else shares
            x = x + np.tensordot(shares, free.images, 1)
            residual = residual - np.tensordot(shares, free.responses, 1)
        c = self.A.adjoint(self.A.working(model.loss.subgradient(residual)))
        c = np.maximum(c, 0) if model.nonneg else c
        # No u whose groups are within λ has a longer Kᴴu than this.
        if norm(double(c)) ** 2 > ((model.lam or 0.0) * self.K.norm) ** 2 * x.size:
            return None
        x = self.A.working(x)
        found = self(x, self.K.forward(0 * x), None, None, 0)
        return replace(found, negligible=losses_of_rounding(model)[0])

    def __call__(
        self, x: Array, u: Array, theta: Array | None, gap: float | None, budget: float
    ) -> Certificate:
        """θ defaults to the loss's slope. Trims stop at `gap`, and all calls share a `budget`."""
        model, rounded = self.model, x.astype(result_dtype(self.model), order="C")
        residual = self._signal - self.A.forward(double(rounded))
        misfit, violation = model.loss.evaluate(residual)
        objective = float(misfit[0]) + model.regulariser.value(self.K.forward(double(rounded)))

        def settled(theta: Array, u: Array) -> tuple[float, Array, _Dual]:
            theta = model.loss.admit(double(theta))
            dual = self._mended(_Dual(theta, self.A.adjoint(theta), double(u)), x)
            t, value = self._bound(dual)
            return value, t * dual.theta, dual

        if theta is None:
            if x.dtype != rounded.dtype:  # Rounding x for the result would spoil θ.
                residual = self._signal - self.A.forward(double(x))
            theta = model.loss.subgradient(residual)
        bound, theta, dual = settled(theta, u)
        most = min(int(budget - self.trims), _MOST_TRIMS)
        if gap and most > 1 and 1 < ratio(objective - bound, gap * objective) < _TRIMMABLE:
            dual = self._trimmed(dual, x, objective, gap, most)
            if objective - self._bound(dual)[1] < 0.5 * (objective - bound + gap * objective):
                trimmed = settled(dual.theta, dual.u)
                bound, theta = max((bound, theta), trimmed[:2], key=lambda each: each[0])
        scores = Scores(theta, np.array([objective]), np.array([bound]), violation, np.zeros(1))
        return summarise(model, rounded, scores)

"""A loss made of two, each on its own part of the residual."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from sparsecode.functions.shrinkage import group_norms, shrink_groups
from sparsecode.functions.term import Ray, Term
from sparsecode.runtime.numerics import Array, ratios


def _added(first: Ray, second: Ray) -> Ray:
    rests = [ray.rest for ray in (first, second) if ray.rest]
    rest = (lambda t: sum(each(t) for each in rests)) if rests else None
    limit = np.minimum(first.limit, second.limit)
    return Ray(first.linear + second.linear, first.quadratic + second.quadratic, limit, rest)


class Stacked(Term):
    """first(e[:, :count]) + second(e[:, count:])."""

    def __init__(self, first: Term, count: int, second: Term) -> None:
        self.terms, self.count, self.has_prox = (first, second), count, first.has_prox
        self.smooth = first.smooth and second.smooth
        if self.smooth and first.lipschitz and second.lipschitz:
            self.lipschitz = max(first.lipschitz, second.lipschitz)

    def _parts(self, rows: Array) -> Iterator[tuple[Term, Array]]:
        return zip(self.terms, np.hsplit(rows, [self.count]), strict=True)

    def values(self, x: Array) -> Array:
        return np.sum([term.values(part) for term, part in self._parts(x)], axis=0)

    def violations(self, x: Array) -> Array:
        return np.max([term.violations(part) for term, part in self._parts(x)], axis=0)

    def prox(self, v: Array, step: float) -> Array:
        return np.hstack([term.prox(part, step) for term, part in self._parts(v)])

    def subgradient(self, e: Array) -> Array:
        return np.hstack([term.subgradient(part) for term, part in self._parts(e)])

    def admit(self, theta: Array) -> Array:
        return np.hstack([term.admit(part) for term, part in self._parts(theta)])

    def rays(self, y: Array) -> list[Ray]:
        of_each = (term.rays(part) for term, part in self._parts(y))
        return [_added(*pair) for pair in product(*of_each)]


class VectorLengths(Term):
    """Σ weights_k ‖e[k, :, p]‖ for rows that are flattened (K, components, positions)."""

    def __init__(self, weights: Array, components: int) -> None:
        self.weights, self.components = weights[:, None, None], components

    def _vectors(self, rows: Array) -> Array:
        return rows.reshape(len(rows), len(self.weights), self.components, -1)

    def values(self, x: Array) -> Array:
        return group_norms(self._vectors(x), 2).sum((2, 3), np.float64) @ self.weights.ravel()

    def prox(self, v: Array, step: float) -> Array:
        thresholds = (step * self.weights).astype(v.real.dtype)
        return shrink_groups(self._vectors(v), thresholds, 2).reshape(v.shape)

    def subgradient(self, e: Array) -> Array:
        vectors = self._vectors(e)
        return (self.weights * ratios(vectors, group_norms(vectors, 2))).reshape(e.shape)

    def admit(self, theta: Array) -> Array:
        return theta - self.prox(theta, 1.0)

    def rays(self, y: Array) -> list[Ray]:
        steepest = (group_norms(self._vectors(y), 2) / self.weights).max((1, 2, 3))
        return [Ray(limit=ratios(1.0, steepest))]

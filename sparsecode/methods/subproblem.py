"""The subproblem of the multiplier methods: a function plus a quadratic."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from sparsecode.core.linalg import conjugate_gradients
from sparsecode.functions import Zero
from sparsecode.functions.convex import Convex, require
from sparsecode.methods.gradient import Momentum
from sparsecode.operators.band import Factors
from sparsecode.operators.matrices import Scaled, band_of
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, Transform, inner, norm

DIRECT_SIZE = 300  # Up to this many unknowns, a linear system is formed and factorised.
_MAX_ITER = 5000  # The outer method goes on from an unfinished inner run, so this only bounds time.


def solves_by_band(f: Convex, A: LinearMap, x: Array) -> bool:
    """Whether f plus squares of Ax is a banded least-squares problem."""
    is_diagonal = f.quadratic and f.separable and f.strong_convexity > 0
    return is_diagonal and np.isrealobj(f.gradient(x)) and band_of(A) is not None


class Subproblem:
    """argmin f(x) + ½⟨x, Hx⟩ − ⟨h, x⟩, where H = ρ AᵀWA + G for a diagonal W.

    It is a prox if H is diagonal, a linear solve if f is quadratic, and otherwise an inner run of
    the fast proximal gradient method, which shrinks its starting error by `reduction`.
    """

    def __init__(
        self, f: Convex, A: LinearMap, *, W: Any = 1.0, G: Any = 0.0, reduction: float = 1e-6
    ) -> None:
        if not f.smooth:
            require(f, "each function", "this method", "prox")
        self.f, self.A, self.W, self.G, self.reduction = f, A, W, G, reduction
        self._proximal_size = np.linalg.norm(G, 2) if np.ndim(G) else G
        self._inverse: tuple[float, Array, Array] | None = None
        self._factors: tuple[float, Array, Factors] | None = None

    def proximal(self, x: Array) -> Array:
        """Gx."""
        return self.G @ x if np.ndim(self.G) else self.G * x

    def solve(self, rho: float, h: Array, guess: Array) -> Array:
        f, A = self.f, self.A
        diagonal = isinstance(A, Scaled) and not np.ndim(self.G) and f.has_prox
        if diagonal and (not np.ndim(self.W) or f.separable):
            H = rho * self.W * A.norm**2 + self.G
            return np.asarray(f.prox(h / H, 1 / H))

        def apply(x: Array) -> Array:
            return rho * A.adjoint(self.W * A.forward(x)) + self.proximal(x)

        if f.quadratic:
            return self._linear(lambda d: apply(d) + f.hessian(guess, d), rho, h, guess)
        slope = rho * float(np.max(self.W)) * A.norm**2 + self._proximal_size
        if f.has_prox:
            return descend(lambda x: apply(x) - h, f.prox, slope, guess, self.reduction)
        require(f, "a function without a prox", "this method", "lipschitz")
        slope, prox = slope + (f.lipschitz or 0.0), Zero().prox
        return descend(lambda x: apply(x) - h + f.gradient(x), prox, slope, guess, self.reduction)

    def _linear(self, apply: Transform, rho: float, h: Array, guess: Array) -> Array:
        target = h - self.f.gradient(np.zeros_like(guess))
        if guess.size > DIRECT_SIZE:
            if not np.ndim(self.G) and (self._factors or solves_by_band(self.f, self.A, guess)):
                return self._by_band(rho, target)
            return conjugate_gradients(apply, target, guess, self.reduction)
        if self._inverse is None or self._inverse[0] != rho:
            matrix = as_matrix(apply, target)
            scale = 1 / np.sqrt(np.where(matrix.diagonal().real > 0, matrix.diagonal().real, 1))
            self._inverse = rho, scale, scipy.linalg.pinvh(scale * matrix * scale[:, None])
        _, scale, inverse = self._inverse
        return (scale * (inverse @ (scale * target.ravel()))).reshape(guess.shape)

    def _by_band(self, rho: float, target: Array) -> Array:
        band, columns = band_of(self.A), target.reshape(len(target), -1)
        assert band is not None
        shape = len(band.first), columns.shape[1]
        if self._factors is None or self._factors[0] != rho:
            diagonal = (self.f.hessian(target, np.ones_like(target)) + self.G).reshape(
                columns.shape
            )
            weights = np.broadcast_to(rho * self.W, (shape[0], *target.shape[1:])).reshape(shape)
            self._factors = rho, diagonal, Factors(band, diagonal.T, weights.T)
        _, diagonal, factors = self._factors
        return factors.solve((columns / diagonal).T, np.zeros(shape).T)[0].T.reshape(target.shape)


def as_matrix(apply: Transform, like: Array) -> Array:
    """The matrix of a linear map on arrays shaped as `like`."""
    units = np.eye(like.size, dtype=like.dtype)
    return np.array([np.ravel(apply(unit.reshape(like.shape))) for unit in units]).T


def descend(
    gradient: Transform,
    prox: Callable[..., Array],
    slope: float,
    x: Array,
    reduction: float,
    max_iter: int = _MAX_ITER,
) -> Array:
    """Fast proximal gradient steps from x, until their length has shrunk by `reduction`."""
    momentum, point, enough, step = Momentum(), x, None, 1 / (slope or 1.0)
    for _ in range(max_iter):
        before, x = x, prox(point - step * gradient(point), step)
        moved = norm(x - point)
        enough = max(reduction * moved, 1e-15 * norm(x)) if enough is None else enough
        if moved <= enough:
            break
        point = x + momentum.next(inner(point - x, x - before) > 0) * (x - before)
    return x

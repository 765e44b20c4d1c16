"""A loss or a regulariser as the solvers see it: on a batch, with one signal in each row.

`Squares` and `WeightedL1` are here too, because a term names its capabilities by them.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsecode.functions import shrinkage as kernels
from sparsecode.functions.convex import Convex
from sparsecode.runtime.numerics import Array, extremes, ratios, row_dots


class Ray(NamedTuple):
    """For 0 ≤ t ≤ limit, the conjugate f*(ty) is at most t · linear + t² · quadratic / 2 + rest(t).

    Each part is a number, or has one entry for each signal.
    """

    linear: Array | float = 0.0
    quadratic: Array | float = 0.0
    limit: Array | float = np.inf
    rest: Callable[[float], Array | float] | None = None


class Term(Convex):
    """A function f that can report on each signal. A constraint counts apart from the value."""

    # The capabilities. A kernel runs only on a term that declares the one which it needs.
    shrinkage: "Shrinkage | None" = None  # The prox is this soft threshold.
    squares: "Squares | None" = None  # The term is this sum of squares, or a bound on it:
    sigma: Array | None = None  # the most that its root may be, for each signal.

    has_prox = True
    curvature: float | None = None  # Of a loss: its usual second derivative, if it has one.
    nonneg = False  # Whether the term is known to require x ≥ 0.
    leaves_free = False  # Whether some coefficients may go unpenalised.

    @property
    def blocks(self) -> "Blocks | None":
        """A further capability: the term treats disjoint blocks of atoms apart."""
        shrinkage = self.shrinkage
        return shrinkage and Blocks(*shrinkage)

    @abstractmethod
    def values(self, x: Array) -> Array:
        """f(x) for each signal. Signals that f couples share it equally."""

    @abstractmethod
    def prox(self, v: Array, step: float) -> Array:
        """argmin_x f(x) + ‖x − v‖² / (2 · step), as a new array."""

    @abstractmethod
    def rays(self, y: Array) -> list[Ray]:
        """Every bound that is known on the conjugate along y; none if there is no conjugate."""

    def violations(self, x: Array) -> Array:
        """For each signal, by what fraction x misses the term's constraint."""
        return np.zeros(len(x))

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        return self.values(x), self.violations(x)

    def value(self, x: Array) -> float:
        return float(self.values(x).sum())

    def take(self, signals: slice | Array) -> "Term":
        """The term for some of the signals. A term that declares a capability has this."""
        raise NotImplementedError

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float | None:
        """Of a regulariser: about ‖y‖ / ‖x‖, for entries of this size and a subgradient y there."""
        return None

    def rescaled(self, factors: Array) -> "Term | None":
        """Of a regulariser: f(factors · x), with a factor for each atom, if its prox is known."""
        return None

    def free_part(self, c: Array) -> Array:
        """Of a regulariser: c projected on the directions in which f does not grow."""
        return np.zeros_like(c)

    def subgradient(self, e: Array) -> Array:
        """Of a loss: the dual point that belongs to the residual e; if `smooth`, the gradient."""
        raise NotImplementedError

    def admit(self, theta: Array) -> Array:
        """Of a loss, or a norm: the nearest θ at which the conjugate is finite."""
        return theta


class Squares(Term):
    """½ Σ W|e|², with a weight W for each sample, or none."""

    smooth = True

    def __init__(self, weights: Array | None = None) -> None:
        self.weights = weights
        self.lipschitz = 1.0 if weights is None else float(weights.max())

    @property
    def squares(self) -> "Squares":  # type: ignore[override]
        return self

    def take(self, signals: slice | Array) -> "Squares":
        return self if self.weights is None else Squares(self.weights[signals])

    def subgradient(self, e: Array) -> Array:
        return e if self.weights is None else self.weights * e

    def lengths(self, e: Array) -> Array:
        """‖√W e‖ for each signal."""
        return np.sqrt(row_dots(e, self.subgradient(e)))

    def dual_lengths(self, theta: Array) -> Array:
        """‖θ / √W‖ for each signal."""
        scaled = theta if self.weights is None else ratios(theta, self.weights)
        return np.sqrt(row_dots(theta, scaled))

    def admit(self, theta: Array) -> Array:
        return theta if self.weights is None else np.where(self.weights > 0, theta, 0)

    def values(self, x: Array) -> Array:
        return 0.5 * row_dots(x, self.subgradient(x))

    def prox(self, v: Array, step: float) -> Array:
        return v / (1 + step * (1 if self.weights is None else self.weights))

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(quadratic=self.dual_lengths(y) ** 2)]


class Shrinkage(NamedTuple):
    """What the kernels know: an ℓ1 norm, or a bound `radius` on it, plus (l2 / 2)‖x‖²."""

    l1: "WeightedL1"
    l2: float = 0.0
    radius: Array | None = None


class Blocks(NamedTuple):
    """A `Shrinkage`, plus `cuts` times the ℓ2 norm of each block of atoms."""

    l1: "WeightedL1"
    l2: float = 0.0
    radius: Array | None = None
    cuts: Array | float = 0.0
    block_of: Array | None = None  # For each atom. By default each is a block of its own.
    joint: bool = False  # Whether a block spans all the signals.


class WeightedL1(Term):
    """λ Σ w|x|, for x ≥ 0 if `nonneg`. The weights are laid out by `View.spread`."""

    def __init__(self, weights: Array, lam: float = 1.0, nonneg: bool = False) -> None:
        self.weights, self.lam, self.nonneg = weights, lam, nonneg
        self.least, self.greatest = extremes(weights)
        self.leaves_free = not lam * self.least
        self.uniform = (
            not self.leaves_free and self.least == self.greatest
        )  # One positive threshold.
        self.free = lam * weights == 0 if self.leaves_free else None  # Where it is unpenalised.

    @property
    def shrinkage(self) -> Shrinkage:  # type: ignore[override]
        return Shrinkage(self)

    @cached_property
    def rows(self) -> Array:
        """The weights as the kernels want them."""
        return np.array(self.weights, np.float64, order="C").reshape(-1, self.weights.shape[-1])

    def take(self, signals: slice | Array) -> "WeightedL1":
        shared = len(self.weights) == 1
        return self if shared else WeightedL1(self.weights[signals], self.lam, self.nonneg)

    def values(self, x: Array) -> Array:
        sums = kernels.weighted_l1(x, self.rows)
        return self.lam * (sums if len(sums) == len(x) else sums.reshape(len(x), -1).sum(1))

    def prox(self, v: Array, step: float) -> Array:
        return kernels.shrink(v, self.rows, step * self.lam, self.nonneg)

    def rescaled(self, factors: Array) -> "WeightedL1":
        return WeightedL1(self.weights * factors, self.lam, self.nonneg)

    def free_part(self, c: Array) -> Array:
        return np.where(False if self.free is None else self.free & (self.pull(c) > 0), c, 0)

    def pull(self, c: Array) -> Array:
        """How hard the correlations c pull each coefficient away from zero."""
        return np.maximum(c, 0) if self.nonneg else np.abs(c)

    def dual_norms(self, c: Array) -> Array:
        if self.uniform:  # Then c may hold just the largest entry of each signal.
            return self.pull(c).reshape(len(c), -1).max(1) / (self.lam * self.least)
        return ratios(self.pull(c), self.lam * self.weights).reshape(len(c), -1).max(1)

    def rays(self, y: Array) -> list[Ray]:
        return [Ray(limit=ratios(1.0, self.dual_norms(y)))]

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float:
        return self.lam * float(self.weights.mean()) / (2 * size)

    def subgradient(self, e: Array) -> Array:
        return self.lam * self.weights * np.sign(e)

    def admit(self, theta: Array) -> Array:
        return np.sign(theta) * np.minimum(np.abs(theta), self.lam * self.weights)

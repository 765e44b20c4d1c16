"""A loss or a regulariser as the solvers see it: on a batch, with one signal in each row."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.runtime.numerics import Array, Transform

if TYPE_CHECKING:
    from sparsecode.functions.groups import GroupNorm
    from sparsecode.functions.losses import Squares
    from sparsecode.functions.sparsity import Shrinkage


class View(NamedTuple):
    """How codes or signals in the user's shape map to rows, and back."""

    shape: tuple[int, ...]  # The user's.
    batch: tuple[int, ...]  # Those of the user's axes that count the signals.
    inward: Transform
    outward: Transform

    @property
    def n_signals(self) -> int:
        return math.prod(self.batch)

    def spread(self, weights: Array | float, name: str) -> Array:
        """Weights that broadcast against the user's shape, as rows that do not repeat them."""
        rows = self.inward(checks.weights(weights, name, self.shape))
        repeated = 0  # The kernels cycle through the weights, so only leading axes can shrink.
        while repeated < rows.ndim - 1 and (not rows.strides[repeated] or rows.shape[repeated] < 2):
            repeated += 1
        return rows[(slice(1),) * repeated]


class Ray(NamedTuple):
    """For 0 ≤ t ≤ limit, the conjugate f*(ty) is at most t · linear + t² · quadratic / 2 + rest(t).

    Each part is a number, or has one entry for each signal.
    """

    linear: Array | float = 0.0
    quadratic: Array | float = 0.0
    limit: Array | float = np.inf
    rest: Callable[[float], Array | float] | None = None


class Term(ABC):
    """A function f that can report on each signal. A constraint counts apart from the value."""

    # The capabilities. A kernel runs only on a term that declares the one which it needs.
    shrinkage: "Shrinkage | None" = None  # The prox is this soft threshold.
    squares: "Squares | None" = None  # The term is this sum of squares, or a bound on it:
    sigma: Array | None = None  # the most that its root may be, for each signal.
    disjoint_groups: "GroupNorm | None" = None  # The term is this group lasso.

    has_prox = True
    smooth = False  # Whether `subgradient` is a gradient,
    lipschitz: float | None = None  # and a bound on its slope.
    curvature: float | None = None  # Of a loss: its usual second derivative, if it has one.
    nonneg = False  # Whether the term is known to require x ≥ 0.
    leaves_free = False  # Whether some coefficients may go unpenalised.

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
        """Of a loss: the dual point that belongs to the residual e."""
        raise NotImplementedError

    def admit(self, theta: Array) -> Array:
        """Of a loss: the nearest θ at which the conjugate is finite."""
        return theta

"""A loss or a regulariser as the solvers see it: on a batch, with one signal in each row."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array

if TYPE_CHECKING:
    from sparsecode.functions.losses import Squares
    from sparsecode.functions.sparsity import Shrinkage


class View(NamedTuple):
    """How codes or signals in the user's shape map to rows, and back."""

    shape: tuple[int, ...]  # The user's.
    batch: tuple[int, ...]  # Those of the user's axes that count the signals.
    inward: Callable[[Array], Array]
    outward: Callable[[Array], Array]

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

    smooth = False  # Whether `subgradient` is a gradient.
    has_prox = True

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

    def take(self, signals: slice | Array) -> Self:
        """The term for some of the signals. A term that declares a capability has this."""
        raise NotImplementedError

    # A kernel runs only on a term that declares the capability for it, which none does by default.

    @property
    def shrinkage(self) -> "Shrinkage | None":
        """Declares that the prox is a soft threshold."""
        return None

    @property
    def squares(self) -> "Squares | None":
        """Declares that the term is this sum of squares or, if it has a `sigma`, a bound on it."""
        return None

    @property
    def sigma(self) -> Array | None:
        return None

    # What only a regulariser is asked.

    @property
    def nonneg(self) -> bool:
        """Whether it is known to require x ≥ 0."""
        return False

    @property
    def leaves_free(self) -> bool:
        """Whether some coefficients may go unpenalised."""
        return False

    def stiffness(self, size: float, shape: tuple[int, ...]) -> float | None:
        """About ‖y‖ / ‖x‖, for codes x with entries of this size and a subgradient y there."""
        return None

    # What only a loss is asked.

    @property
    def lipschitz(self) -> float | None:
        return None

    def subgradient(self, e: Array) -> Array:
        """The dual point that belongs to the residual e."""
        raise NotImplementedError

    def admit(self, theta: Array) -> Array:
        """The nearest θ at which the conjugate is finite."""
        return theta

"""The one place where a user's function is inspected. All else reads the typed `Inspected`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from sparsecode.functions.convex import Convex
from sparsecode.functions.term import Term
from sparsecode.functions.view import View
from sparsecode.operators.matrices import Matrix
from sparsecode.runtime.numerics import Array


def read_function(function: Any, name: str = "the function") -> Convex:
    """A problem reads its functions anew for each solve, as their owner may have changed them."""
    return function if isinstance(function, Convex) else Inspected(function, name)


def checked(function: Any, name: str) -> Any:
    """The function itself, once it is known to be one."""
    read_function(function, name)
    return function


class Inspected(Convex):
    """What a user's function can do.

    A subclass of one of our functions may have changed `value`. What it inherits for a certificate
    or for the kernels then describes another function, and is left out. If `strict`, so are an
    inherited prox and gradient.
    """

    def __init__(self, function: Any, name: str = "the function", strict: bool = False) -> None:
        self.given = function
        self._value = self._member("value") or function
        if isinstance(function, type) or not callable(self._value):
            wanted = "an object with value(x) and prox(v, step), such as functions.L1(1.0)"
            raise TypeError(f"{name} must be {wanted}, got {function!r}")
        self._find = self._own if strict else self._member
        self._prox, self._gradient = self._find("prox"), self._find("gradient")
        self._hessian, self._maximiser = self._member("hessian"), self._member("maximiser")
        self._both = self._own("value_and_gradient")
        self.has_prox, self.smooth = bool(self._prox), bool(self._gradient)
        self.has_hessian, self.has_maximiser = bool(self._hessian), bool(self._maximiser)
        self.quadratic, self.separable = (
            bool(self._member("quadratic")),
            bool(self._own("separable")),
        )
        self.shape: tuple[int, ...] | None = self._member("shape") or None

        self.conjugate, self.dual_scale = self._own("conjugate"), self._own("dual_scale")
        self.dual_norm = self._own("dual_norm")
        self.conjugate_along: Callable[[Array, float], float] | None = self._own("conjugate_along")

        # Only our own functions have these.
        self.matrix_free = bool(self._member("_matrix_free"))
        self.treats_signals_apart = self.separable or bool(self._own("_treats_signals_apart"))
        self.check_atoms: Callable[[int], None] | None = self._own("_check_atoms")
        self.as_squares: Callable[[], tuple[Matrix, Array] | None] | None
        self.as_regulariser: Callable[[View, float], Term | None] | None
        self.as_loss: Callable[[View, Array, Array | None], Term | None] | None
        self.as_squares = self._own("_as_squares", "prox")
        self.as_regulariser = self._own("_as_regulariser", "prox")
        self.as_loss = self._own("_as_loss", "prox")

    def _member(self, name: str) -> Any:
        return getattr(self.given, name, None)

    def _own(self, name: str, *also_defining: str) -> Any:
        """The member, unless it is ours, and a subclass has changed what it describes."""
        changed = False
        for owner in type(self.given).__mro__:
            is_ours = owner.__module__.startswith("sparsecode.")
            if name in vars(owner):
                return None if is_ours and changed else self._member(name)
            changed |= not is_ours and not vars(owner).keys().isdisjoint(["value", *also_defining])
        return self._member(name)

    # These two can cost a factorisation, so they wait until a method asks.
    @cached_property
    def lipschitz(self) -> float | None:  # type: ignore[override]
        return self._find("lipschitz")

    @cached_property
    def strong_convexity(self) -> float:  # type: ignore[override]
        return self._member("strong_convexity") or 0.0

    def value(self, x: Array) -> float:
        return float(self._value(x))

    def prox(self, v: Array, step: Any) -> Array:
        return self._prox(v, step)

    def gradient(self, x: Array) -> Array:
        return self._gradient(x)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self._both(x) if self._both else super().value_and_gradient(x)

    def hessian(self, x: Array, direction: Array) -> Array:
        return self._hessian(x, direction)

    def maximiser(self, y: Array) -> Array:
        return self._maximiser(y)

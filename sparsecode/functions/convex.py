"""A convex function as the methods see it. Its attributes say what it can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from sparsecode.runtime.numerics import Array


class Convex(ABC):
    """A member may be called only if its flag is set. `functions.Function` explains each."""

    has_prox = False
    smooth = False  # Whether there is a gradient,
    lipschitz: float | None = None  # and a bound on its slope.
    has_hessian = False
    quadratic = False
    has_maximiser = False
    strong_convexity = 0.0
    separable = False
    matrix_free = False  # Whether a prox costs many products of an operator.

    # For a certificate.
    conjugate: Callable[[Array], float] | None = None
    dual_scale: Callable[[Array], float] | None = None
    dual_norm: Callable[[Array], float] | None = None

    given: Any = None  # The user's own object, if this stands for one.

    @abstractmethod
    def value(self, x: Array) -> float: ...

    def prox(self, v: Array, step: Any) -> Array:
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        raise NotImplementedError

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        return self.value(x), self.gradient(x)

    def hessian(self, x: Array, direction: Array) -> Array:
        raise NotImplementedError

    def maximiser(self, y: Array) -> Array:
        raise NotImplementedError

    @property
    def name(self) -> str:
        return type(self if self.given is None else self.given).__name__.lstrip("_")


_FEATURES: dict[str, tuple[Callable[[Convex], bool], str]] = {
    "prox": (lambda f: f.has_prox, "to have a proximal operator, prox(v, step)"),
    "gradient": (lambda f: f.smooth, "to be smooth, with gradient(x)"),
    "lipschitz": (
        lambda f: f.lipschitz is not None,
        "to have a Lipschitz gradient, with its constant in `lipschitz`",
    ),
    "hessian": (lambda f: f.has_hessian, "to be twice differentiable, with hessian(x, direction)"),
    "quadratic": (lambda f: f.quadratic, "to be quadratic"),
    "maximiser": (lambda f: f.has_maximiser, "to have maximiser(y), which maximises ⟨x, y⟩ − f(x)"),
    "strong_convexity": (
        lambda f: f.strong_convexity > 0,
        "to be strongly convex, with a positive `strong_convexity`",
    ),
}


def require(function: Convex, role: str, user: object, *features: str) -> None:
    """Raise unless the function, which plays `role` for `user`, has these features."""
    for feature in features:
        is_there, meaning = _FEATURES[feature]
        if not is_there(function):
            who = user if isinstance(user, str) else type(user).__name__
            raise ValueError(f"{who} needs {role} {meaning}, which {function.name} does not offer")


def check_fit(function: Convex, name: str, point: Array) -> None:
    try:
        function.value(point)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name} cannot take a point of shape {point.shape}: {error}") from error

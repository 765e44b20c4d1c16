"""What the methods need of a function, and how they ask for more."""

from typing import Any, Protocol

from sparsecode.core.arrays import Array


class Function(Protocol):
    """A closed convex function. A plain class with `value` and `prox` is one.

    Some methods need more, and say so if it is missing:

    - ``gradient(x)``, and ``lipschitz``, a bound on the gradient's slope;
    - ``hessian(x, direction)``, and ``quadratic = True`` if it does not depend on x;
    - ``conjugate(y)``, the value of f*, for a duality gap;
    - ``dual_scale(y)``, the largest t ≤ 1 that makes f*(ty) finite;
    - ``maximiser(y)``, an x that maximises ⟨x, y⟩ − f(x);
    - ``strong_convexity``, its modulus;
    - ``separable = True``, if `prox` takes one step for each entry.
    """

    def value(self, x: Array) -> float:
        """Return f(x), or infinity outside the domain."""

    def prox(self, v: Array, step: Any) -> Array:
        """Return argmin_x f(x) + ‖x − v‖² / (2 · step)."""


_MEANINGS = {
    "prox": "to have a proximal operator, prox(v, step)",
    "gradient": "to be smooth, with gradient(x)",
    "lipschitz": "to have a Lipschitz gradient, with its constant in `lipschitz`",
    "hessian": "to be twice differentiable, with hessian(x, direction)",
    "quadratic": "to be quadratic",
    "maximiser": "to have maximiser(y), which maximises ⟨x, y⟩ − f(x)",
    "strong_convexity": "to be strongly convex, with a positive `strong_convexity`",
}


def has(function: Any, feature: str) -> bool:
    found = getattr(function, feature, None)
    return found is not None and (feature == "lipschitz" or bool(found))


def require(function: Any, role: str, user: object, *features: str) -> None:
    """Raise unless the function, which plays `role` for `user`, has these features."""
    for feature in features:
        if not has(function, feature):
            who = user if isinstance(user, str) else type(user).__name__
            raise ValueError(
                f"{who} needs {role} {_MEANINGS[feature]}, "
                f"which {type(function).__name__} does not offer"
            )


def checked(function: Any, name: str) -> Any:
    if isinstance(function, type) or not (has(function, "value") or callable(function)):
        raise TypeError(
            f"{name} must be an object with value(x) and prox(v, step), "
            f"such as functions.L1(1.0), got {function!r}"
        )
    return function


def value_of(function: Any, x: Array) -> float:
    return float(getattr(function, "value", function)(x))


def value_and_gradient(function: Any, x: Array) -> tuple[float, Array]:
    """Both, from shared work where the function offers that."""
    if has(function, "value_and_gradient"):
        return function.value_and_gradient(x)
    return value_of(function, x), function.gradient(x)

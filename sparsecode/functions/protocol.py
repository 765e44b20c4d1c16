"""What a function, a loss and a regulariser must offer, and how the methods ask for more."""

from __future__ import annotations

from typing import Any, Protocol

from sparsecode.runtime.numerics import Array


class Function(Protocol):
    """A closed convex function. A plain class with `value` and `prox` is one.

    Some methods need more, and say so if it is missing:

    - ``gradient(x)``, and ``lipschitz``, a bound on the gradient's slope;
    - ``hessian(x, direction)``, and ``quadratic = True`` if it does not depend on x;
    - ``conjugate(y)``, the value of f*, for a duality gap;
    - ``dual_scale(y)``, the largest t ≤ 1 that makes f*(ty) finite;
    - ``dual_norm(y)``, which for a norm takes the place of the last two;
    - ``maximiser(y)``, an x that maximises ⟨x, y⟩ − f(x);
    - ``strong_convexity``, its modulus;
    - ``separable = True``, if `prox` takes one step for each entry.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> class Squares:
    ...     def value(self, x):
    ...         return np.sum(x**2) / 2
    ...     def prox(self, v, step):
    ...         return v / (1 + step)
    >>> f = sc.functions.SquaredDistance([2.0])
    >>> sc.Composite(f, Squares()).solve([0.0]).x.round(3).tolist()
    [1.0]
    """

    def value(self, x: Array) -> float:
        """Return f(x), or infinity outside the domain.

        Parameters
        ----------
        x : ndarray
            The point.

        Returns
        -------
        float
        """

    def prox(self, v: Array, step: float) -> Array:
        """Return argmin_x f(x) + ‖x − v‖² / (2 · step).

        Parameters
        ----------
        v : ndarray
            The point to stay near.
        step : float
            The larger it is, the more f counts.

        Returns
        -------
        ndarray
            In the shape of `v`.
        """


class Regulariser(Function, Protocol):
    """A `Function` of the codes, for ``regulariser=``; the problem multiplies it by λ.

    It sees x as the result has it, with the whole batch at once.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.BPDN(np.eye(2), regulariser=sc.functions.Box(0, 1)).solve([3, -1]).x.round(3).tolist()
    [1.0, 0.0]
    """


class Loss(Function, Protocol):
    """A `Function` of the residual s − Dx, in the signal's shape, for ``loss=``.

    A smooth one may have `gradient` in place of `prox`. Samples that are not `observed` arrive as
    zeros, which suits a loss that is ``separable``, or a norm.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> median = sc.BPDN(np.ones((3, 1)), lam=0, loss=sc.functions.L1()).solve([1, 2, 99])
    >>> median.x.round(3).tolist()
    [2.0]
    """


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


def offers(function: Any, feature: str) -> bool:
    """`has`, unless a subclass of one of our functions has changed what the feature describes.

    Otherwise a changed `L1` would run on the kernels, or be certified, as the plain one.
    """
    defining = {"value", "prox"} if feature.startswith("_as_") else {"value"}
    changed = False
    for owner in type(function).__mro__:
        ours = owner.__module__.startswith("sparsecode.")
        if feature in vars(owner):
            return has(function, feature) and not (ours and changed)
        changed |= not ours and bool(defining & set(vars(owner)))
    return has(function, feature)


def require(function: Any, role: str, user: object, *features: str) -> None:
    """Raise unless the function, which plays `role` for `user`, has these features."""
    for feature in features:
        if not has(function, feature):
            who = user if isinstance(user, str) else type(user).__name__
            wanted, name = f"{role} {_MEANINGS[feature]}", type(function).__name__.lstrip("_")
            raise ValueError(f"{who} needs {wanted}, which {name} does not offer")


def checked(function: Any, name: str) -> Any:
    if isinstance(function, type) or not (has(function, "value") or callable(function)):
        wanted = "an object with value(x) and prox(v, step), such as functions.L1(1.0)"
        raise TypeError(f"{name} must be {wanted}, got {function!r}")
    return function


def value_of(function: Any, x: Array) -> float:
    return float(getattr(function, "value", function)(x))


def check_fit(function: Any, name: str, point: Array) -> None:
    try:
        value_of(function, point)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{name} cannot take a point of shape {point.shape}: {error}") from error


def value_and_gradient(function: Any, x: Array) -> tuple[float, Array]:
    """Both, from shared work where the function offers that."""
    if has(function, "value_and_gradient"):
        return function.value_and_gradient(x)
    return value_of(function, x), function.gradient(x)

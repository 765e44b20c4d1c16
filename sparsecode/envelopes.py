"""Smooth functions whose minimisers are the fixed points of splitting methods.

After P. Giselsson and M. Fält, *Envelope Functions: Unifications and Further Properties* (2018).
A method that iterates S₂S₁, with S₁ = ∇f₁ and S₂ = ∇f₂, has the envelope

    F(x) = ⟨∇f₁(x), x⟩ − f₁(x) − f₂(∇f₁(x)),     ∇F(x) = P (x − S₂S₁x),     P = ∇²f₁(x).

`methods.QuasiNewton` minimises the forward–backward and Douglas–Rachford envelopes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.core.pickling import Stored
from sparsecode.functions.adapter import checked, read_function
from sparsecode.functions.convex import Convex, require
from sparsecode.functions.protocol import Function
from sparsecode.functions.quadratics import Zero
from sparsecode.methods.envelope_steps import douglas_rachford, forward_backward
from sparsecode.runtime.numerics import Array, double, inner

__all__ = ["ADMM", "DouglasRachford", "Envelope", "ForwardBackward", "General", "Moreau"]


def _point(x: ArrayLike, name: str = "x") -> Array:
    return double(checks.array(x, name, complex_ok=True))


class Envelope(Stored, ABC):
    """What every envelope offers. It is a smooth function whose minimisers solve f + g.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
    >>> envelope = sc.envelopes.ForwardBackward(f, g, gamma=0.5)
    >>> isinstance(envelope, sc.envelopes.Envelope)
    True
    """

    _scale = 1.0  # The envelope is this multiple of F.
    _delta_alpha = _delta_beta = 1.0

    @abstractmethod
    def _evaluate(self, x: Array) -> tuple[float, Array]:
        """The value, and x − S₂S₁x."""

    @abstractmethod
    def _linear(self, x: Array, direction: Array) -> Array:
        """P times the direction."""

    @abstractmethod
    def _require_affine(self, purpose: str, *, convex: bool = False) -> None:
        """Raise unless P is constant and, if `convex`, positive definite."""

    def value(self, x: ArrayLike) -> float:
        """Return the envelope at x.

        Parameters
        ----------
        x : array_like
            The point.

        Returns
        -------
        float

        Examples
        --------
        >>> import sparsecode as sc
        >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
        >>> envelope = sc.envelopes.ForwardBackward(f, g, gamma=0.5)
        >>> envelope.value([2.0])
        2.5
        """
        return self._evaluate(_point(x))[0]

    def gradient(self, x: ArrayLike) -> Array:
        """Return the envelope's gradient at x.

        Parameters
        ----------
        x : array_like
            The point.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import sparsecode as sc
        >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
        >>> envelope = sc.envelopes.ForwardBackward(f, g, gamma=0.5)
        >>> envelope.gradient([2.0]).tolist()
        [0.0]
        """
        x = _point(x)
        return self._scale * self._linear(x, self._evaluate(x)[1])

    def bounds(self, x: ArrayLike, y: ArrayLike) -> tuple[float, float]:
        """Return Theorem 3.1's lower and upper quadratic bounds on the value at x, tight at y.

        Parameters
        ----------
        x : array_like
            The point.
        y : array_like
            Where the bounds touch the envelope.

        Returns
        -------
        low, high : float

        Examples
        --------
        >>> import sparsecode as sc
        >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
        >>> envelope = sc.envelopes.ForwardBackward(f, g, gamma=0.5)
        >>> low, high = envelope.bounds([0.0], [2.0])
        >>> low <= envelope.value([0.0]) <= high
        True
        """
        self._require_affine("bounds")
        y = _point(y, "y")
        move = _point(x) - y
        image, tangent = self._linear(y, move), self.value(y) + inner(self.gradient(y), move)
        deltas = -self._delta_beta, self._delta_alpha
        low, high = (tangent + self._scale / 2 * inner(move + d * image, image) for d in deltas)
        return min(low, high), max(low, high)

    def majorise_minimise(self, x: ArrayLike, *, sharp: bool = False) -> Array:
        """Return the minimiser of a quadratic upper bound that is tight at x (section 3.3).

        Parameters
        ----------
        x : array_like
            The point.
        sharp : bool
            Take the upper bound of `bounds`, which costs a linear solve more. The loose one gives
            the averaged splitting step.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> import sparsecode as sc
        >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
        >>> envelope = sc.envelopes.ForwardBackward(f, g, gamma=0.5)
        >>> envelope.value(envelope.majorise_minimise([0.0])) < envelope.value([0.0])
        True
        """
        self._require_affine("majorise_minimise", convex=True)
        x, delta = _point(x), self._delta_alpha
        residual = self._evaluate(x)[1]
        if not sharp:
            return x - residual / (1 + delta)
        return x - conjugate_gradients(lambda d: d + delta * self._linear(x, d), residual, residual)


class General(Envelope):
    """The envelope F of two functions whose gradients are nonexpansive.

    Parameters
    ----------
    f1 : Function
        With `gradient` and `hessian`. The bounds need it to be quadratic, and the
        majorisation steps need it to be strongly convex too.
    f2 : Function
        With `gradient`, which is `alpha`-averaged and `beta`-negatively averaged.
    alpha, beta : float
        Above 0 and at most 1.

    References
    ----------
    Giselsson and Fält (2018), eq. 5.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f = sc.functions.SquaredDistance(weight=0.5)
    >>> sc.envelopes.General(f, f).value([0.0])
    0.0
    """

    def __init__(self, f1: Function, f2: Function, alpha: float = 1.0, beta: float = 1.0) -> None:
        self._f1, self._f2 = checked(f1, "f1"), checked(f2, "f2")
        require(self._first, "f1", "the envelope", "gradient", "hessian")
        require(self._second, "f2", "the envelope", "gradient")
        if max(checks.positive(alpha, "alpha"), checks.positive(beta, "beta")) > 1:
            raise ValueError(f"alpha and beta must be at most 1, got {alpha} and {beta}")
        self._delta_alpha, self._delta_beta = 2 * alpha - 1, 2 * beta - 1

    @property
    def _first(self) -> Convex:
        return read_function(self._f1)

    @property
    def _second(self) -> Convex:
        return read_function(self._f2)

    def _arguments(self) -> dict[str, Any]:
        alpha, beta = (self._delta_alpha + 1) / 2, (self._delta_beta + 1) / 2
        return {"f1": self._f1, "f2": self._f2, "alpha": alpha, "beta": beta}

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        image = self._first.gradient(x)
        value = inner(image, x) - self._first.value(x) - self._second.value(image)
        return value, x - self._second.gradient(image)

    def _linear(self, x: Array, direction: Array) -> Array:
        return self._first.hessian(x, direction)

    def _require_affine(self, purpose: str, *, convex: bool = False) -> None:
        require(self._first, "f1", purpose, "quadratic", *["strong_convexity"] * convex)


class _OfSplitting(Envelope):
    def __init__(self, f: Function, g: Function, gamma: float) -> None:
        self._f, self._g = checked(f, "f"), checked(g, "g")
        self._gamma = checks.positive(gamma, "gamma")
        require(self._proximal, "g", self, "prox")

    @property
    def _smooth(self) -> Convex:
        return read_function(self._f)

    @property
    def _proximal(self) -> Convex:
        return read_function(self._g)

    def _arguments(self) -> dict[str, Any]:
        return {"f": self._f, "g": self._g, "gamma": self._gamma, "rho": 1 / self._gamma}

    def _require_affine(self, purpose: str, *, convex: bool = False) -> None:
        require(self._smooth, "f", purpose, "quadratic", "lipschitz")
        if convex and (slope := self._smooth.lipschitz) and self._gamma * slope >= 1:
            wanted = f"gamma must be below 1/L = {1 / slope:.6g}, got {self._gamma}"
            raise ValueError(f"{purpose} needs a convex envelope, so {wanted}")


class ForwardBackward(_OfSplitting):
    """The forward–backward envelope of f + g, for a smooth f. It is convex for γ < 1/L.

    Parameters
    ----------
    f : Function
        Smooth, with `gradient` and `hessian`.
    g : Function
        With a `prox`.
    gamma : float
        The step γ.

    References
    ----------
    Giselsson and Fält (2018), section 4.3.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
    >>> envelope = sc.envelopes.ForwardBackward(f, g, gamma=0.5)
    >>> envelope.value([2.0])
    2.5
    """

    _delta_alpha = 0.0

    def __init__(self, f: Function, g: Function, gamma: float) -> None:
        super().__init__(f, g, gamma)
        require(self._smooth, "f", self, "gradient")
        if (slope := self._smooth.lipschitz) and gamma * slope >= 2:
            raise ValueError(f"gamma must be below 2/L = {2 / slope:.6g}, got {gamma}")
        self._scale = 1 / gamma

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        step = forward_backward(self._smooth, self._proximal, self._gamma, x)
        return step.value, step.residual

    def _linear(self, x: Array, direction: Array) -> Array:
        require(self._smooth, "f", "the envelope's gradient", "hessian")
        return direction - self._gamma * self._smooth.hessian(x, direction)


class Moreau(ForwardBackward):
    """The Moreau envelope min_z f(z) + ‖z − x‖² / (2γ).

    Parameters
    ----------
    f : Function
        With a `prox`.
    gamma : float
        The step γ.

    References
    ----------
    Giselsson and Fält (2018), eq. 16.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.envelopes.Moreau(sc.functions.L1(), gamma=1).value([3.0, 0.5])
    2.625
    """

    def __init__(self, f: Function, gamma: float) -> None:
        require(read_function(f, "f"), "f", self, "prox")
        super().__init__(Zero(), f, gamma)

    def _arguments(self) -> dict[str, Any]:
        return {"f": self._g, "gamma": self._gamma}


class DouglasRachford(_OfSplitting):
    """The Douglas–Rachford envelope of f + g, for a smooth f. It is convex for γ < 1/L.

    Parameters
    ----------
    f : Function
        Smooth, with `gradient` and `hessian`.
    g : Function
        With a `prox`.
    gamma : float
        The step γ.

    References
    ----------
    Giselsson and Fält (2018), eq. 21.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
    >>> round(sc.envelopes.DouglasRachford(f, g, gamma=0.5).value([1.5]), 9)
    2.5
    """

    def __init__(self, f: Function, g: Function, gamma: float) -> None:
        super().__init__(f, g, gamma)
        require(self._smooth, "f", self, "prox")
        self._scale = 0.5 / gamma

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        step = douglas_rachford(self._smooth, self._proximal, self._gamma, x)
        return step.value, 2 * step.residual

    def _linear(self, x: Array, direction: Array) -> Array:
        f, gamma = self._smooth, self._gamma
        require(f, "f", "the envelope's gradient", "hessian")
        at, zero = f.prox(x, gamma), np.zeros_like(direction)
        slope = conjugate_gradients(lambda d: d + gamma * f.hessian(at, d), direction, zero)
        return 2 * slope - direction


class ADMM(DouglasRachford):
    """The envelope of ADMM on f + g with penalty ρ, which is Douglas–Rachford on the dual.

    At v it is minus the Douglas–Rachford envelope at v / ρ, with γ = 1 / ρ (Proposition 4.8).

    Parameters
    ----------
    f : Function
        Smooth, with `gradient` and `hessian`.
    g : Function
        With a `prox`.
    rho : float
        The penalty ρ.

    References
    ----------
    Giselsson and Fält (2018), eq. 24.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
    >>> round(sc.envelopes.ADMM(f, g, rho=2).value([3.0]), 9)
    -2.5
    """

    def __init__(self, f: Function, g: Function, rho: float) -> None:
        super().__init__(f, g, 1 / checks.positive(rho, "rho"))
        self._scale = 0.5 / rho

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        value, residual = super()._evaluate(self._gamma * x)
        return -value, residual / self._gamma

    def _linear(self, x: Array, direction: Array) -> Array:
        return -super()._linear(self._gamma * x, direction)

    def _require_affine(self, purpose: str, *, convex: bool = False) -> None:
        require(self._smooth, "f", purpose, "quadratic")
        if convex and self._gamma * self._smooth.strong_convexity <= 1:
            raise ValueError(f"{purpose} needs a convex envelope: rho below f's strong convexity")

"""One forward–backward or Douglas–Rachford step, with the envelope's value as a by-product."""

from typing import NamedTuple

import numpy as np

from sparsecode.functions.convex import Convex
from sparsecode.runtime.numerics import Array, inner


class Step(NamedTuple):
    point: Array
    value: float  # The envelope at `point`.
    z: Array  # What g's prox returned.
    residual: Array  # point − (the next point)
    gradient: Array  # ∇f, where f was evaluated.


def _backward(g: Convex, gamma: float, point: Array, x: Array, fx: float, gradient: Array) -> Step:
    """Both envelopes are f(x) + ⟨∇f(x), z − x⟩ + ‖z − x‖² / (2γ) + g(z), each at its own x."""
    z = np.asarray(g.prox(x - gamma * gradient, gamma))
    residual = x - z
    value = fx - inner(gradient, residual) + inner(residual, residual) / (2 * gamma) + g.value(z)
    return Step(point, value, z, residual, gradient)


def forward_backward(f: Convex, g: Convex, gamma: float, point: Array) -> Step:
    return _backward(g, gamma, point, point, *f.value_and_gradient(point))


def douglas_rachford(f: Convex, g: Convex, gamma: float, point: Array) -> Step:
    x = np.asarray(f.prox(point, gamma))
    return _backward(g, gamma, point, x, f.value(x), (point - x) / gamma)

"""One forward–backward or Douglas–Rachford step, with the envelope's value as a by-product."""

from typing import Any, NamedTuple

import numpy as np

from sparsecode.functions.protocol import value_and_gradient, value_of
from sparsecode.runtime.numerics import Array, inner


class Step(NamedTuple):
    point: Array
    value: float  # The envelope at `point`.
    z: Array  # What g's prox returned.
    residual: Array  # point − (the next point)
    gradient: Array  # ∇f, where f was evaluated.


def _backward(g: Any, gamma: float, point: Array, x: Array, fx: float, gradient: Array) -> Step:
    """Both envelopes are f(x) + ⟨∇f(x), z − x⟩ + ‖z − x‖² / (2γ) + g(z), each at its own x."""
    z = np.asarray(g.prox(x - gamma * gradient, gamma))
    value = fx + inner(gradient + (z - x) / (2 * gamma), z - x) + value_of(g, z)
    return Step(point, value, z, x - z, gradient)


def forward_backward(f: Any, g: Any, gamma: float, point: Array) -> Step:
    return _backward(g, gamma, point, point, *value_and_gradient(f, point))


def douglas_rachford(f: Any, g: Any, gamma: float, point: Array) -> Step:
    x = np.asarray(f.prox(point, gamma))
    return _backward(g, gamma, point, x, value_of(f, x), (point - x) / gamma)

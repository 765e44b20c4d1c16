"""Making a dual point orthogonal to the directions in which a regulariser does not grow.

Unpenalised atoms are such directions; so are the open sides of a box, and the constants under
total variation. Along them the conjugate is infinite unless Dᴴθ is exactly zero, which scaling θ
cannot achieve. A projection can, but only up to rounding times the condition of those atoms. So it
also says how far from exact it may be, and the bound gives that much away.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.numerics import Array, row_dots

_ROUNDS = 12  # Under a one-sided constraint, each projection can make further atoms pull.
_LINEAR = 1e-9  # A projection on a subspace leaves no more than this of what it removes.


class Projected(NamedTuple):
    theta: Array
    c: Array  # Dᴴθ, without the rounding that remains in the free directions.
    doubt: Array  # For each signal, by how much θ may differ from an exactly orthogonal one.


class _Restricted(Synthesis):
    """D after a projection, on the `mixed` coefficients, that is more than a choice of some."""

    def __init__(self, inner: Synthesis, mixed: Array, free_part: Callable[[Array], Array]) -> None:
        self.inner, self.mixed, self.free_part = inner, mixed, free_part
        self.dtype, self.code_shape = inner.dtype, (mixed.size,)
        self.n_samples = len(mixed) * inner.n_samples

    def restrict(self, x: Array) -> Array:
        return np.where(self.mixed, self.free_part(self.mixed * x), x)

    def forward(self, x: Array) -> Array:
        codes = (self.restrict(each.reshape(self.mixed.shape)) for each in x)
        return np.array([self.inner.forward(each).ravel() for each in codes])

    def adjoint(self, r: Array) -> Array:
        signals = (each.reshape(len(self.mixed), -1) for each in r)
        return np.array([self.restrict(self.inner.adjoint(each)).ravel() for each in signals])


def project(
    operator: Synthesis,
    theta: Array,
    free_part: Callable[[Array], Array],
    held: Array,
    seen: Array | None,
) -> Projected:
    """θ, changed only where it is `seen`, so that `free_part` of Dᴴθ vanishes.

    `free_part` projects on the cone of free directions. `held` marks coefficients that are already
    known to need Dᴴθ = 0.
    """
    c, doubt, mixed = operator.adjoint(theta), np.zeros(len(theta)), np.zeros_like(held)
    cleared = np.zeros_like(held)
    for _ in range(_ROUNDS):
        part = free_part(c)
        held = held | (part != 0)
        if np.array_equal(held, cleared):
            break
        mixed = mixed | ((part != 0) & (np.abs(part - c) > _LINEAR * np.abs(c)))
        theta, doubt = _orthogonal(operator, theta, held, mixed, free_part, seen)
        c, cleared = operator.adjoint(theta), held
    if mixed.any():
        left = mixed * free_part(mixed * c)
        if row_dots(left, left).sum() > _LINEAR**2 * row_dots(c, c).sum():  # It was no subspace.
            return Projected(0 * theta, 0 * c, 0 * doubt)
        c = c - left
    return Projected(theta, np.where(cleared & ~mixed, 0, c), doubt)


def _orthogonal(
    operator: Synthesis,
    theta: Array,
    held: Array,
    mixed: Array,
    free_part: Callable[[Array], Array],
    seen: Array | None,
) -> tuple[Array, Array]:
    if not mixed.any():
        _, theta, doubt = operator.fit(held, seen, theta)
        return theta, doubt
    whole = _Restricted(operator, mixed, free_part)
    seen = None if seen is None else seen.reshape(1, -1)
    _, rest, doubt = whole.fit(held.reshape(1, -1), seen, theta.reshape(1, -1))
    return rest.reshape(theta.shape), doubt.repeat(len(theta))

"""The term Σ λ‖z‖, whose norms span channels, as second-order cones.

The primal point (t, z) and the dual point (λ, −u) each lie in the cone whose first entry exceeds
the length of the rest. Steps are in the scaling of Nesterov and Todd (1997), which takes both
points to the same one. Arrays are (1 + C, signals, rows), and unknowns have their channels last.
"""

import numpy as np

from sparsecode.model.banded.terms import BandTerm, Trial, along, with_interior
from sparsecode.operators.band import Band
from sparsecode.runtime.numerics import Array, plain


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("c...,c...->...", a, b)


def _lorentz(a: Array, b: Array) -> Array:
    return a[0] * b[0] - _dot(a[1:], b[1:])


def _joined(head: Array | float, rest: Array) -> Array:
    return np.concatenate([np.broadcast_to(head, rest.shape[1:])[None], rest])


def _boosted(w: Array, a: Array, sign: int) -> Array:
    """The Lorentz transform that takes (1, 0) to w; or with the sign −1, its inverse."""
    along = sign * _dot(w[1:], a[1:])
    return _joined(w[0] * a[0] + along, a[1:] + sign * (a[0] + along / (1 + w[0])) * w[1:])


class GroupsTerm(BandTerm):
    """z is (signals, rows, C), and `A` acts on each channel."""

    def __init__(self, A: Band, z: Array, weights: Array) -> None:
        self.A, self.degree, self.channels = A, z.shape[1], z.shape[2]
        self.weights = np.broadcast_to(with_interior(weights), z.shape[:2])
        self.primal = _joined(0.0, np.moveaxis(z, 2, 0))
        self.dual = _joined(self.weights, np.zeros_like(self.primal[1:]))

    @property
    def u(self) -> Array:  # type: ignore[override]
        return -np.moveaxis(self.dual[1:], 0, 2)

    def cost(self) -> Array:
        return np.vecdot(self.weights, np.sqrt(_dot(self.primal[1:], self.primal[1:])))

    def begin(self, product: Array) -> None:
        """The determinants are kept up by steps. Near the boundary, the points have lost them."""
        size = np.sqrt(_dot(self.primal[1:], self.primal[1:]))
        margin = product[:, None] / self.weights
        self.primal[0] = size + margin
        self.determinants = np.array([margin * (margin + 2 * size), self.weights**2])
        self._measure()

    def _measure(self) -> None:
        """Each cone's ⟨primal, dual⟩, as a sum of positive terms."""
        lean = self.primal[0] / self.dual[0]
        apart = self.primal[1:] + lean * self.dual[1:]
        squares = self.determinants[0] + lean**2 * self.determinants[1] + _dot(apart, apart)
        self.products = squares / (2 * lean)
        self.gap = self.products.sum(1)

    def stiffness(self) -> Array:
        """A norm is stiff across its own direction and soft along it, so the rows turn that way."""
        roots = np.sqrt(self.determinants)
        self.scale, self.size = np.sqrt(roots[0] / roots[1]), np.sqrt(roots[0] * roots[1])
        primal, dual = self.primal / roots[0], self.dual / roots[1]
        self.gamma = np.sqrt((1 + self.products / self.size**2) / 2)
        self.w = _joined(primal[0] + dual[0], primal[1:] - dual[1:]) / (2 * self.gamma)
        mixed = (self.gamma + dual[0]) * primal[1:] + (self.gamma + primal[0]) * dual[1:]
        self.point = _joined(self.gamma, mixed / (primal[0] + dual[0] + 2 * self.gamma))

        lengths = np.sqrt(_dot(self.w[1:], self.w[1:]))
        self.mirror = self.w[1:] / np.where(lengths > 0, lengths, 1.0)
        self.mirror[0] += np.copysign(1.0, self.mirror[0])
        self.mirror /= np.sqrt(_dot(self.mirror, self.mirror) / 2)
        self.rows = self._turned_rows()
        stiffness = np.repeat(self.scale[..., None] ** -2, self.channels, 2)
        stiffness[..., 0] /= 1 + 2 * lengths**2
        return stiffness.reshape(len(stiffness), -1)

    def _turned_rows(self) -> Band:
        count, A, mirror = self.channels, self.A, np.moveaxis(self.mirror, 0, 2)
        reflection = np.eye(count) - mirror[..., :, None] * mirror[..., None, :]
        values = A.values[:, None, :, None] * reflection[..., None, :]
        values = plain(values.reshape(len(values), -1, count * A.width))
        return Band(np.repeat(count * A.first, count), values, count * A.n_columns)

    def _reflected(self, a: Array) -> Array:
        return a - self.mirror * _dot(self.mirror, a)

    def target(self, centre: Array | None) -> Array:
        """`change` is the sum of the two scaled steps, in units of the scaled point's size."""
        point, self.change = self.point, -self.point
        if centre is not None:
            primal, dual = self.scaled_steps
            head = centre[:, None] / self.size**2 - _dot(primal, dual)
            wanted = _joined(head, -primal[0] * dual[1:] - dual[0] * primal[1:])
            head = _lorentz(point, wanted)
            self.change += _joined(head, (wanted[1:] - head * point[1:]) / point[0])
        aim = self.scale * self.size * _boosted(self.w, self.change, 1)[1:]
        return np.moveaxis(self._reflected(aim), 0, 2).reshape(len(self.gap), -1)

    def trial(self, du: Array) -> Trial:
        turned = np.moveaxis(du.reshape(len(du), -1, self.channels), 2, 0)
        self.d_dual = _joined(0.0, -self._reflected(plain(turned)))
        dual = self.scale / self.size * _boosted(self.w, self.d_dual, 1)
        self.scaled_steps = self.change - dual, dual
        # Seen from the scaled point, which is then (1, 0).
        self.local = [_boosted(self.point, each, -1) for each in self.scaled_steps]
        falls = [(np.sqrt(_dot(each[1:], each[1:])) - each[0]).max(1) for each in self.local]
        return Trial(np.maximum(*falls), np.vecdot(self.size**2, _dot(*self.scaled_steps)))

    def move(self, length: Array) -> None:
        far = length[:, None]
        d_primal = self.scale * self.size * _boosted(self.w, self.scaled_steps[0], 1)
        self.primal += along(d_primal, length)
        self.dual += along(self.d_dual, length)
        for determinants, step in zip(self.determinants, self.local, strict=True):
            determinants *= (1 + far * step[0]) ** 2 - far**2 * _dot(step[1:], step[1:])
        self._measure()

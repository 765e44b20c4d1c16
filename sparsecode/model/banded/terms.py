"""The terms h(Ax) that the interior-point method takes, each with its own copy z of Ax.

Near the central path, a term's multiplier u moves as Δu = stiffness · (Δz − target). So Newton's
step is a least-squares problem, whose weighted residuals are the Δu. Arrays have a row for each
signal, and every multiplier starts at zero.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sparsecode.operators.band import Band
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, plain, ratios

SIGNS = np.array([1.0, -1.0])[:, None]
_WEIGHTLESS = 1e-30  # Of the largest weight. It stands in for zero, which has no interior.


class Trial(NamedTuple):
    """What a step would do to a term."""

    fall: Array  # The reciprocal of the longest step that stays inside.
    cross: Array  # The second-order part of the change in the gap.


class BandTerm(ABC):
    rows: Band | None  # The A of Newton's step. None is the identity.
    z: Array
    u: Array
    degree = 0  # The number of products in its gap.

    @abstractmethod
    def cost(self) -> Array: ...

    def begin(self, product: Array) -> None:
        """Take a point inside, whose products are about so large."""
        self.gap = np.zeros(len(product))

    @abstractmethod
    def stiffness(self) -> Array: ...

    @abstractmethod
    def target(self, centre: Array | None) -> Array:
        """For the products to vanish; or to reach `centre`, allowing for the last trial's error."""

    @abstractmethod
    def trial(self, du: Array) -> Trial: ...

    @abstractmethod
    def move(self, length: Array) -> None:
        """Go so far along the last trial."""


def along(step: Array, length: Array) -> Array:
    """Each signal's step (..., signals, rows) times its length. Zero times NaN is zero here."""
    moved = length[:, None] * step
    moved[..., length == 0, :] = 0
    return moved


def with_interior(weights: Array) -> Array:
    return np.maximum(weights, _WEIGHTLESS * (weights.max() or 1.0))


class SquaresTerm(BandTerm):
    """½ Σ weights · z²."""

    def __init__(self, rows: Band | None, z: Array, weights: Array | float) -> None:
        self.rows, self.z, self.u = rows, z.copy(), np.zeros_like(z)
        self.weights = np.broadcast_to(weights, z.shape)
        self.compliance = np.where(self.weights > 0, ratios(1.0, weights), 0.0)
        self.miss = -z  # Of u = weights · z. Every step closes its share.

    def cost(self) -> Array:
        return np.vecdot(self.weights * self.z, self.z) / 2

    def stiffness(self) -> Array:
        return self.weights

    def target(self, centre: Array | None) -> Array:
        return self.miss

    def trial(self, du: Array) -> Trial:
        self.du = du
        return Trial(self.gap, self.gap)

    def move(self, length: Array) -> None:
        self.u += along(self.du, length)
        self.miss *= 1 - length[:, None]
        self.z = self.compliance * self.u - self.miss


@kernel
def _drifts(
    pairs: Array, steps: Array, centre: Array, misses: Array | None, drifts: Array
) -> Array:
    """How the parts move if b stays. Returns what that does to a."""
    total = np.zeros((len(pairs), pairs.shape[3]))
    for b, side in np.ndindex(len(pairs), 2):
        parts, slacks = pairs[b, 0, side], pairs[b, 1, side]
        out, sign = drifts[b, side], 1 - 2 * side
        d_parts, d_slacks, aim = steps[b, 0, side], steps[b, 1, side], centre[b]
        for i in range(len(parts)):
            change = (aim - d_parts[i] * d_slacks[i]) * (aim > 0) * (parts[i] > 0)
            if misses is not None:
                change -= parts[i] * misses[b, side, i]
            out[i] = change / slacks[i] - parts[i]
            total[b, i] += sign * out[i]
    return total


@kernel
def _steps(pairs: Array, drifts: Array, db: Array, misses: Array | None, steps: Array) -> Array:
    """Fill the steps of the parts and of the slacks. Returns the two rows of a `Trial`."""
    found = np.zeros((2, len(pairs)))
    for b, side in np.ndindex(len(pairs), 2):
        parts, slacks, sign = pairs[b, 0, side], pairs[b, 1, side], 1 - 2 * side
        d_parts, d_slacks, cross = steps[b, 0, side], steps[b, 1, side], 0.0
        for i in range(len(parts)):
            turn = sign * db[b, i] * (parts[i] > 0)
            d_parts[i] = drifts[b, side, i] + parts[i] / slacks[i] * turn
            d_slacks[i] = -turn if misses is None else misses[b, side, i] - turn
            cross += d_parts[i] * d_slacks[i]
        fall = found[0, b] + 0 * cross  # NaN, if any step is.
        for values, changes in ((parts, d_parts), (slacks, d_slacks)):
            for i in range(len(values)):
                if -changes[i] > fall * values[i]:
                    fall = -changes[i] / values[i]
        found[0, b], found[1, b] = fall, found[1, b] + cross
    return found


@kernel
def _move(pairs: Array, steps: Array, length: Array, slope: Array) -> Array:
    """Also fill in Δa / Δb at the new point. Returns the gap."""
    gap = np.zeros(len(pairs))
    for b, side in np.ndindex(len(pairs), 2):
        parts, slacks, out, total = pairs[b, 0, side], pairs[b, 1, side], slope[b], 0.0
        d_parts, d_slacks, far = steps[b, 0, side], steps[b, 1, side], length[b]
        for i in range(len(parts) if far else 0):
            parts[i], slacks[i] = parts[i] + far * d_parts[i], slacks[i] + far * d_slacks[i]
        for i in range(len(parts)):
            out[i] = (out[i] if side else 0.0) + parts[i] / slacks[i]
            total += parts[i] * slacks[i]
        gap[b] += total
    return gap


class _Pairs(BandTerm):
    """One of z and u is a = part₊ − part₋, and the other, b, has a slack on either side.

    Each part times its slack is driven to zero. A side without a bound has the part 0.
    """

    misses: Array | None = None  # By how much each slack is too small for its bound.

    def _start(self, parts: Array, slacks: Array) -> None:
        self.pairs = plain(np.stack(np.broadcast_arrays(parts, slacks), 1))
        self.steps, self.drifts = np.zeros_like(self.pairs), np.empty(parts.shape)
        self.slope = np.empty(self.z.shape)
        self.gap = _move(self.pairs, self.steps, np.zeros(len(parts)), self.slope)

    def _drift(self, centre: Array | None) -> Array:
        centre = np.zeros(len(self.z)) if centre is None else centre
        return _drifts(self.pairs, self.steps, centre, self.misses, self.drifts)

    def _trial(self, du: Array, db: Array) -> Trial:
        self.du = du
        return Trial(*_steps(self.pairs, self.drifts, plain(db), self.misses, self.steps))

    def move(self, length: Array) -> None:
        self.u += along(self.du, length)
        self.gap = _move(self.pairs, self.steps, length, self.slope)


class AbsoluteTerm(_Pairs):
    """Σ weights · |z|. With a `rounding`, the kink is the parabola z² / (2 · rounding)."""

    def __init__(self, rows: Band | None, z: Array, weights: Array, rounding: float = 0.0) -> None:
        self.rows, self.z, self.u, self.degree = rows, z, np.zeros_like(z), 2 * z.shape[1]
        self.weights, self.rounding = np.broadcast_to(with_interior(weights), z.shape), rounding

    def cost(self) -> Array:
        linear = np.vecdot(self.weights, np.abs(self.z))
        return linear + self.rounding * np.vecdot(self.u, self.u) / 2

    def begin(self, product: Array) -> None:
        weights = self.weights[:, None]
        parts = np.maximum(SIGNS * self.z[:, None], 0) + product[:, None, None] / weights
        self._start(parts, weights)

    def stiffness(self) -> Array:
        return 1 / (self.slope + self.rounding)

    def target(self, centre: Array | None) -> Array:
        return self._drift(centre)

    def trial(self, du: Array) -> Trial:
        return self._trial(du, du)

    def move(self, length: Array) -> None:
        super().move(length)
        self.z = self.pairs[:, 0, 0] - self.pairs[:, 0, 1]  # Beyond the parabola.


class BoxTerm(_Pairs):
    """The indicator of lower ≤ z ≤ upper. The start may lie outside."""

    def __init__(self, rows: Band | None, z: Array, lower: Array, upper: Array) -> None:
        self.rows, self.z, self.u = rows, z, np.zeros_like(z)
        self.room = np.stack([upper - z, z - lower], 1)
        self.degree = int(np.isfinite(self.room[0]).sum())

    def cost(self) -> Array:
        return np.zeros(len(self.z))

    def begin(self, product: Array) -> None:
        bounded = np.isfinite(self.room)
        room = np.where(bounded, self.room, 0.0)
        size = np.abs(room).mean() or np.sqrt(product[:, None, None])
        slacks = np.abs(room) + size
        parts = bounded * product[:, None, None] / slacks
        self.misses, self.miss = plain(bounded * (room - slacks)), parts[:, 0] - parts[:, 1]
        self._start(parts, slacks)

    def stiffness(self) -> Array:
        self.compliance = np.where(self.slope > 0, ratios(1.0, self.slope), 0.0)
        return self.slope

    def target(self, centre: Array | None) -> Array:
        self.aim = -self.compliance * (self._drift(centre) + self.miss)
        return self.aim

    def trial(self, du: Array) -> Trial:
        return self._trial(du, self.aim + self.compliance * du)

    def move(self, length: Array) -> None:
        super().move(length)
        assert self.misses is not None
        self.misses *= 1 - length[:, None, None]
        self.miss *= 1 - length[:, None]

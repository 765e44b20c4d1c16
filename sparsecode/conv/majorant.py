"""Losses that coordinate descent meets only through a sum of squares which lies above them.

The passes lower that sum for a while, and then it is fitted anew to the loss's slope. A loss with a
kink has no such sum, but its Moreau envelope has one. The method of multipliers then shifts the
envelope after each round, until its minimum is that of the loss itself.
"""

import numpy as np

from sparsecode.conv._descent_kernels import CYCLE
from sparsecode.conv.batch import sample_weights
from sparsecode.conv.smooth_maps import SmoothMaps
from sparsecode.conv.working_set import WorkingSet
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, norm, ratio

# Of the slope's change since the last fit, the momentum carries on one pass's share.
_CARRIED = 1 / CYCLE
_FIRST_STEP = 0.5  # Of the usual residual over the usual slope.
# A smaller step makes the multiplier faster, and the passes slower. It is halved while their
# relative error over the multiplier's is below this range, and doubled above it. In a narrower
# range, it swings to and fro.
_BALANCE = 1.5, 12.0


class Majorant:
    """For a sum of squares whose residual is also fitted by smooth maps."""

    step = 1.0  # The factor by which the passes' objective exceeds the true one.
    residual: Array  # After the maps.
    point: Array  # At which the loss has the slope that was last fitted.

    def __init__(self, model: Model, maps: SmoothMaps | None) -> None:
        self.loss, self.maps, self.weights = model.loss, maps, sample_weights(model)
        self.curvature = 1.0 if self.weights is None else float(self.weights.max())

    def fit(self, work: WorkingSet, wanted: Array) -> None:
        """Let the wanted signals' maps take a step, and give the working set the loss's slope."""
        self.residual = residual = work.residual()
        if self.maps:
            self.maps.improve(
                self._slope(residual - self.maps.fit), self.curvature, self.step, wanted
            )
            self.residual = residual - self.maps.fit
        work.aim_at(self._slope(self.residual), _CARRIED)

    def _slope(self, residual: Array) -> Array:
        self.point = residual
        return self.loss.subgradient(residual)

    def begin_round(self, work: WorkingSet) -> None:
        """Only an envelope changes between rounds."""

    def review(self, missed: Array, squares: Array) -> Array:
        """From the misses of the passes, and twice their objective, the misses of the whole."""
        return missed

    def pooled(self, values: Array) -> Array:
        """A value for each signal, as the signals are judged."""
        return values

    def values(self) -> Array:
        """For each signal, the loss and the maps' penalty."""
        return self.loss.values(double(self.point)) + (self.maps.penalties() if self.maps else 0)

    def admit(self, theta: Array) -> Array:
        admitted = self.loss.admit(theta)
        return self.maps.admit(admitted, self.weights) if self.maps else admitted


class Envelope(Majorant):
    """For any loss with a prox. That may couple the signals, so they are judged together."""

    def __init__(
        self, model: Model, maps: SmoothMaps | None, residual: Array, dual: Array | None
    ) -> None:
        super().__init__(model, maps)
        self.multiplier = np.zeros_like(residual) if dual is None else dual.astype(residual.dtype)
        rest = double(residual if maps is None else residual - maps.fit)
        natural = ratio(_usual(rest), _usual(model.loss.subgradient(rest)))
        self.step = _FIRST_STEP * natural if 0 < natural < np.inf else 1.0

    def _slope(self, residual: Array) -> Array:
        v = residual + self.step * self.multiplier
        self.point = self.loss.prox(v, self.step)
        self.slope = v - self.point
        return self.slope

    def begin_round(self, work: WorkingSet) -> None:
        """Update the multiplier."""
        self.multiplier, (least, most) = self.slope / self.step, _BALANCE
        self.step *= 0.5 if self.balance < least else 2 if most < self.balance < np.inf else 1
        work.aim_at(self._slope(self.residual))
        work.restart(np.ones(work.n_signals, bool))

    def review(self, missed: Array, squares: Array) -> Array:
        """The multiplier's change times the slope is about what the objective could still fall."""
        change = norm(double(self.slope - self.step * self.multiplier))
        size = norm(double(self.slope))
        share = ratio(2 * change * size, abs(squares.sum()))
        self.balance = ratio(missed.sum() ** 0.5, size * share)
        return self.pooled(missed + np.abs(squares) * min(share, 1) ** 2)

    def pooled(self, values: Array) -> Array:
        return np.full(len(values), values.mean())


def _usual(values: Array) -> float:
    """A size that neither outliers nor zeros move."""
    sizes = np.abs(values[values != 0])
    return float(np.median(sizes)) if len(sizes) else 0.0


def majorant_for(
    model: Model, work: WorkingSet, maps: SmoothMaps | None, dual: Array | None
) -> Majorant | None:
    """Already fitted to the working set. None if the passes lower the loss itself."""
    if model.loss.squares and not maps:
        return None
    found = Majorant(model, maps)
    if not model.loss.squares:
        found = Envelope(model, maps, work.residual(), dual)
    found.fit(work, np.ones(work.n_signals, bool))
    return found

"""What the chunks of a batch share: the filters in every layout, and the units.

Coordinate descent scales everything by powers of two, so that the filters, the signal and the mask
are about 1.
"""

import math
from typing import Any

import numpy as np

from sparsecode.conv._list_kernels import Layout
from sparsecode.conv._optimality_kernels import Penalty
from sparsecode.conv.correlators import correlators
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.halo import Halo, power_of_two
from sparsecode.conv.scan import gains_of
from sparsecode.core import checks
from sparsecode.model.model import Model
from sparsecode.model.splitting import working_dtype
from sparsecode.runtime.numerics import Array, double, ratio, ratios
from sparsecode.runtime.simd import SHORT

# A band has at least this many positions, and this many filter lengths. Thinner bands would use
# more cores, but the seams between them converge more slowly.
_BAND_POSITIONS, _BAND_LENGTHS = 2048, 2
_SINGLE_RANGE = 1500  # Of the signal over λ. In float32, a run's rounding then comes to 0.1% of λ.
_DETAIL = 0.1  # Of the signal's spread: a usual λ.
_RUN_COST = 128  # The multiply-adds of a scan that take as long as updating one run of a filter.


def sample_weights(model: Model) -> Array | None:
    """The W of the sum of squares that the passes lower."""
    if model.loss.squares:
        return model.squares.weights
    return None if model.observed is None else np.sign(model.observed)


def precision_for(model: Model) -> type | None:
    """np.float64 if the signal is so large beside λ that its rounding would blur the threshold.

    A bound leaves λ to be found, and a loss with a kink has it in other units. The signal's spread
    then stands in for it.
    """
    blocks, signal, length = model.regulariser.blocks, model.signal, model.operator.energy**0.5
    if blocks and model.lam is not None and model.loss.squares:
        thresholds = blocks.l1.lam * blocks.l1.weights + np.min(blocks.cuts)
        threshold = thresholds.min(where=thresholds > 0, initial=np.inf)
        detail = ratio(threshold, length * (model.loss.lipschitz or 1.0))
    else:
        detail = _DETAIL * float(double(signal).std())
    return np.float64 if 0 < detail < checks.peak(signal) / _SINGLE_RANGE else None


class Batch:
    def __init__(self, model: Model) -> None:
        bank, blocks, weights = model.operator, model.regulariser.blocks, sample_weights(model)
        assert isinstance(bank, FilterBank)
        assert blocks is not None
        halo = self.halo = Halo(bank.filters, bank.shape)
        self.dtype = working_dtype(model, precision_for(model))
        self.members = len(model.signal) if blocks.joint else None
        self.signal_unit = power_of_two(checks.peak(model.signal))
        self.mask_unit = 1.0 if weights is None else power_of_two(float(weights.max()))
        self.slope_unit = self.mask_unit * self.signal_unit
        self.objective_unit = self.slope_unit * self.signal_unit
        self.code_unit = self.signal_unit / halo.unit
        lam = blocks.l1.lam / (self.slope_unit * halo.unit)
        cut = float(blocks.cuts) / (self.slope_unit * halo.unit)
        l2 = blocks.l2 / (self.mask_unit * halo.unit**2)
        self.penalty = Penalty(lam, l2, cut, -np.inf if blocks.l1.nonneg else 0.0)
        self.correlators = correlators(halo, gains_of(lam * blocks.l1.rows.min(0) + cut))
        self._layouts: dict[tuple[int, Any], Layout] = {}
        layout = self.layout(1, self.dtype)
        self.steps = ratios(1.0, np.vecdot(layout.atoms, layout.atoms)).astype(self.dtype)
        self.update_cost = _RUN_COST * len(layout.runs)
        self.stride = halo.n_atoms * (self.members or 1)  # Indices for each position.

    def layout(self, n_signals: int, dtype: np.dtype[Any]) -> Layout:
        if (n_signals, dtype) not in self._layouts:
            count = self.members or 1
            layout = self.halo.layout(n_signals * count, dtype)
            self._layouts[n_signals, dtype] = layout._replace(members=count)
        return self._layouts[n_signals, dtype]

    def bands(self, n_signals: int) -> tuple[Array, Array]:
        """For each signal, the first index of each band and the end; and the same for shares of q.

        Bands cut the first axis. Neighbours share samples, so the even ones run side by side and
        then the odd ones. Around a circle their number must be even, and two would gain nothing.
        They depend on the shape alone, so the number of threads has no effect on the result.
        """
        halo, signals = self.halo, np.arange(n_signals)[:, None]
        length, size = halo.shape[0], math.prod(halo.shape)
        least = _BAND_LENGTHS * (halo.margins[0] + 1) + SHORT * (len(halo.shape) == 1)
        count = 2 * (length // max(least, _BAND_POSITIONS * length // size) // 2)
        count = count if count > 2 else 1
        cuts, (first, end) = np.arange(count + 1), halo.live_span(self.members or 1)
        positions = signals * size + cuts * length // count * (size // length)
        return positions * self.stride, signals * halo.size + first + cuts * (end - first) // count

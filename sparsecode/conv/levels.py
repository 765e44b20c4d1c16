"""The factor on λ at which each round of coordinate descent solves, for each signal.

It starts high, so that the strongest coefficients explain what they can before their many
look-alikes are let in. It ends at 1, or where a bound is met. A level that only leads up to another
is a stage, and gets one short round.

A wrong coefficient shrinks by about λ in a pass. So far above λ, as beside a spike or an offset,
the errors of a stage would stay for ever. Such a level is a landing, and is solved in full.
"""

import numpy as np

from sparsecode.core.stopping import PROMISED_GAP
from sparsecode.model.bound_search import BoundSearch
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, epsilon, ratios

_STAGES, _LANDINGS = np.array([1.5, 3.0, 8.0]), 32 * 4.0 ** np.arange(24)
_LADDER = np.r_[1.0, _STAGES, _LANDINGS]
# A run starts at the highest level whose entry here is below λmax / λ.
_ENTRANCES = np.r_[1.5 * _STAGES, 40 * _LANDINGS]
# A landing's dual point can be better than any later one, as only the large codes matter to it. So
# a landing lasts until the bound is this close to what it promises, or for so many rounds.
_LANDING_GAP, _LONGEST_LANDING = PROMISED_GAP / 3, 30
# Under a bound: the first level as a share of λmax, the most by which a round lowers it, and the
# fall from which it is a stage.
_FIRST_SHARE, _FALL, _STAGE_FALL = 0.2, 2.0, 1.4
_EXACT_FIT = 2e-5  # Of λmax. The search has no landings, and is slow below this.


class Levels:
    """For the penalised form. A `cold` run starts from zero."""

    now: Array  # For the next passes; and before `begin`, a guess.
    aim: Array  # At which the codes are meant to be optimal.
    scale: Array  # The residual's multiple of the dual point, and the factor on `l2`.
    is_stage: Array
    is_landing: Array
    nears_exact_fit = False

    def __init__(self, n_signals: int, cold: bool, may_land: bool) -> None:
        self._highest = cold * (len(_LADDER) - 1 if may_land else len(_STAGES))
        self._stays = np.zeros(n_signals, int)  # Rounds at the present level.
        self._move_to(np.full(n_signals, cold * len(_STAGES)))

    def begin(self, tops: Array) -> None:
        """Given each signal's best score."""
        self._move_to(np.minimum(np.searchsorted(_ENTRANCES, tops), self._highest))

    def hurry(self, most_rounds: int) -> None:
        """Leave out the levels for which there is no time."""
        self._move_to(np.minimum(self._rungs, most_rounds))

    def skip_landings(self) -> None:
        self.hurry(len(_STAGES))

    def advance(self, moved: Array, misfits: Array, norms: Array, errors: Array) -> None:
        """After the passes of the signals that have `moved`, with what those have reached."""
        self._stays += moved
        self.lower(moved & self.is_stage)

    def note(self, tops: Array, is_zero: Array) -> None:
        """The best scores of a scan, and the signals for which those are λmax / λ."""

    @property
    def has_overstayed(self) -> Array:
        return self.is_landing & (self._stays >= _LONGEST_LANDING)

    def excesses(self, promise: Array, bound: Array) -> Array:
        """The factors by which a proof misses what it takes to leave a landing."""
        unproven = ratios(promise - bound, np.abs(promise))
        return np.where(self.has_overstayed, 0, unproven / _LANDING_GAP)

    def lower(self, wanted: Array) -> None:
        if wanted.any():
            self._stays[wanted] = 0
            self._move_to(self._rungs - wanted)

    def _move_to(self, rungs: Array) -> None:
        self._rungs, self.now, self.is_landing = rungs, _LADDER[rungs], rungs > len(_STAGES)
        self.is_stage = (rungs > 0) & ~self.is_landing
        self.aim = self.scale = np.where(self.is_landing, self.now, 1.0)


class BoundLevels(Levels):
    """Under a bound on the residual, or on the ℓ1 norm. `rounding` is that of the passes."""

    def __init__(self, bounds: Array, on_residual: bool, cold: bool, rounding: float) -> None:
        super().__init__(len(bounds), cold, may_land=False)
        self._searches = [BoundSearch(bound, on_residual) for bound in bounds.tolist()]
        self._on_residual, self._rounding = on_residual, rounding
        self.now = np.full(len(bounds), np.inf)

    def begin(self, tops: Array) -> None:
        tops = np.where(tops > 0, tops, 1.0)
        self._tops = tops
        self._set(np.where(self.is_stage, _FIRST_SHARE * tops, tops))

    def hurry(self, most_rounds: int) -> None:
        """The search has no step to spare."""

    def advance(self, moved: Array, misfits: Array, norms: Array, errors: Array) -> None:
        sizes = np.sqrt(2 * misfits) if self._on_residual else norms
        # Above λmax nothing changes, and no secant would lead back.
        wanted = np.where(moved & (norms == 0), np.minimum(self.now, self._tops), self.now)
        for k in np.flatnonzero(moved).tolist():
            wanted[k] = self._searches[k].next_lam(wanted.item(k), sizes.item(k), errors.item(k))
        wanted = np.maximum(wanted, np.minimum(self.now, self._tops) / _FALL).clip(
            self._rounding * self._tops, self._tops / self._rounding
        )
        self.nears_exact_fit = bool((wanted < _EXACT_FIT * self._tops).any())
        self.is_stage = wanted < self.now / _STAGE_FALL
        self._set(wanted)

    def note(self, tops: Array, is_zero: Array) -> None:
        np.copyto(self._tops, tops, where=is_zero & (tops > 0))

    def _set(self, levels: Array) -> None:
        self.now = self.aim = levels
        if self._on_residual:
            self.scale = levels


def levels_for(model: Model, n_signals: int, cold: bool, dtype: np.dtype, may_land: bool) -> Levels:
    if (bounds := model.loss.sigma if model.constrained else model.radius) is not None:
        return BoundLevels(bounds, model.constrained, cold, epsilon(dtype))
    return Levels(n_signals, cold and not model.regulariser.leaves_free, may_land)

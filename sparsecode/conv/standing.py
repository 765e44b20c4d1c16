"""How far each signal of a run is from the stopping rule."""

import numpy as np

from sparsecode.core.stopping import StoppingRule
from sparsecode.runtime.numerics import Array, ratios

TOL = 2e-3
# By default, the objective must also seem to be this close to the optimum, which is closer than
# ADMM's default gets. At a small λ, the residual alone would allow several times more.
_EXCESS = 4e-5
# A round ends once the misses within the set have fallen to this share, as those outside it then
# dominate, or to that share of what the rule allows.
_REDUCTION, _MARGIN = 0.03, 0.7
_GAP_IN_RESIDUALS = 0.5  # About the least, but for a penalty that is strongly convex.
_LONGEST_WAIT = 0.1  # The most by which the residual must fall between two proofs.
_ROUNDINGS = 100  # A residual of so many epsilons may be all that a run can reach.


class Standing:
    """Every attribute has an entry for each signal, in the units of what the passes lower."""

    def __init__(self, count: int) -> None:
        self.missed = np.full(count, np.inf)  # Twice what single updates would gain.
        self.squares = np.zeros(count)  # Twice the objective.
        self.remaining = np.zeros(count)  # An estimate of what all further rounds would gain.
        self.n_nonzero = np.zeros(count)
        self.owed = np.zeros(count, int)  # Rounds that are due whatever the residual says.
        self.proves_below = np.zeros(count)  # The residual from which a proof is worth its cost.

    def prepare(self, rule: StoppingRule, is_strongly_convex: bool, rounding: float) -> None:
        self.rule, self.reachable, gap = rule, _ROUNDINGS * rounding, rule.gap_tol or 0.0
        by_gap = max(gap**0.5 if is_strongly_convex else gap / _GAP_IN_RESIDUALS, self.reachable)
        self.tol = by_gap if rule.tol is None else rule.tol
        self.excess = np.inf if None in (rule.tol, rule.gap_tol) else _EXCESS
        self.proves_below[:] = self.tol

    @property
    def residuals(self) -> Array:
        return np.sqrt(ratios(self.missed, self.squares))

    def record(self, wanted: Array, missed: Array, gains: Array) -> None:
        """After a round with these gains. What is left falls about as the misses do."""
        np.copyto(self.remaining, gains * np.minimum(ratios(missed, self.missed), 1), where=wanted)
        np.copyto(self.missed, missed, where=wanted)
        self.owed -= wanted

    def shortfalls(self, tol: Array | float) -> Array:
        """The factors by which the misses must still fall."""
        allowed = np.sqrt(self.n_nonzero) * self.rule.abs_tol + tol * np.sqrt(self.squares)
        by_objective = ratios(2 / self.excess * self.remaining, self.squares)
        found = np.maximum(ratios(self.missed, allowed**2), by_objective)
        return np.where(self.owed > 0, np.inf, found)

    def enough(self) -> Array:
        """The misses within the set at which the next round can end."""
        wanted = _MARGIN / np.maximum(self.shortfalls(self.proves_below), 1)
        return np.maximum(wanted, _REDUCTION) * self.missed

    def wait(self, wanted: Array, excesses: Array) -> None:
        """After proofs that have missed their aim by these factors."""
        last = np.clip(self.residuals, _LONGEST_WAIT * self.proves_below, self.proves_below)
        sooner = np.maximum(last / excesses.clip(1, 1 / _LONGEST_WAIT), self.reachable)
        np.minimum(self.proves_below, sooner, out=self.proves_below, where=wanted)

"""How far each signal of a run is from the stopping rule."""

import numpy as np

from sparsecode.core.stopping import CREEPING_MISS, StoppingRule, main_tolerance
from sparsecode.runtime.numerics import Array, ratios

TOL = 2e-3
# By default, the objective must also seem to be this close to the optimum, which is closer than
# ADMM's default gets. At a small λ, the residual alone would allow several times more.
_EXCESS = 4e-5
# A round ends once the misses within the set have fallen to this share, as those outside it then
# dominate, or to that share of what the rule allows.
_REDUCTION, _MARGIN = 0.03, 0.7
_GAP_IN_RESIDUALS = 0.5  # About the least, but for a penalty that is strongly convex.
_LONGEST_WAIT = 10  # The greatest factor by which the residual must fall between two proofs.
_ROUNDINGS = 100  # A residual of so many epsilons may be all that a run can reach.
# Beside a spike, the residual says nothing about the rest of a picture. That needs so many rounds.
_USUAL_ROUNDS = 7


class Standing:
    """The arrays go by signal, in the units of what the passes lower."""

    def __init__(self, count: int, negligible: float) -> None:
        self.negligible = negligible  # An objective that is zero but for rounding.
        self.missed = np.full(count, np.inf)  # Twice what single updates would gain.
        self.squares = np.zeros(count)  # Twice the objective.
        self.remaining = np.zeros(count)  # An estimate of what all further rounds would gain.
        self.n_nonzero = np.zeros(count)
        self.owed = np.zeros(count, int)  # Rounds that are due whatever the residual says.
        self.proves_below = np.zeros(count)  # The residual from which a proof is worth its cost.

    def prepare(self, rule: StoppingRule, is_strongly_convex: bool, rounding: float) -> None:
        self.rule, gap = rule, rule.gap_tol or 0.0
        self._reachable = _ROUNDINGS * rounding
        by_gap = gap**0.5 if is_strongly_convex else gap / _GAP_IN_RESIDUALS
        self._first_proof = max(by_gap, self._reachable) if rule.tol is None else rule.tol
        self._excess = np.inf if None in (rule.tol, rule.gap_tol) else _EXCESS
        self.proves_below[:] = self._first_proof

    def land(self, wanted: Array) -> None:
        """A landing is solved to the default accuracy, whatever the rule."""
        self.proves_below[wanted] = TOL

    def leave_landings(self, wanted: Array) -> None:
        self.proves_below[wanted] = self._first_proof
        self.owed[wanted] = _USUAL_ROUNDS

    def record(self, wanted: Array, missed: Array, gains: Array) -> None:
        """After a round with these gains. What is left falls about as the misses do."""
        np.copyto(self.remaining, gains * np.minimum(ratios(missed, self.missed), 1), where=wanted)
        np.copyto(self.missed, missed, where=wanted)
        self.owed -= wanted

    def shortfalls(self, tol: Array | float) -> Array:
        """The factors by which the misses must still fall."""
        allowed = np.sqrt(self.n_nonzero) * self.rule.abs_tol + tol * np.sqrt(self.squares)
        by_objective = ratios(2 / self._excess * self.remaining, self.squares)
        found = np.maximum(ratios(self.missed, allowed**2), by_objective)
        return np.where(self.owed > 0, np.inf, found)

    @property
    def meets_tol(self) -> Array | bool:
        return self.rule.tol is None or self.shortfalls(self.rule.tol) <= 1

    def enough(self) -> Array:
        """The misses within the set at which the next round can end."""
        wanted = _MARGIN / np.maximum(self.shortfalls(self.proves_below), 1)
        return np.maximum(wanted, _REDUCTION) * self.missed

    def excesses(self, objective: Array, bound: Array, violation: Array) -> Array:
        """The factors by which a proof misses the rule."""
        excesses = ratios(violation, min(main_tolerance(self.rule), CREEPING_MISS))
        if self.rule.gap_tol is None:
            return excesses
        with np.errstate(invalid="ignore"):  # Outside the loss's domain, the objective is infinite.
            gaps = ratios(np.abs(objective - bound), np.abs(objective) + self.negligible)
        found = np.fmax(excesses, ratios(gaps, self.rule.gap_tol))
        return np.where(np.isfinite(objective), found, np.inf)

    def wait(self, wanted: Array, excesses: Array) -> None:
        """After proofs that have missed by these factors. The gap falls about as the residual."""
        residuals = np.sqrt(ratios(self.missed, self.squares))
        last = np.clip(residuals, self.proves_below / _LONGEST_WAIT, self.proves_below)
        sooner = np.maximum(last / excesses.clip(1, _LONGEST_WAIT), self._reachable)
        np.minimum(self.proves_below, sooner, out=self.proves_below, where=wanted)

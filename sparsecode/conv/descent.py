"""Coordinate descent on a working set: its rounds, and their certificate.

A round makes passes over the working set, and then scans all coefficients for those that should
join it. The first rounds use a larger λ, so that the strongest coefficients explain what they can
before their many look-alikes are let in.
"""

import math
from typing import Any

import numpy as np

from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.scan import Scanner
from sparsecode.conv.working_set import WorkingSet
from sparsecode.core.stepper import NO_ADMM, Certificate, Measure, Report, Start, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.term import Ray
from sparsecode.model.certificate import Scores, best_bound, certify, summarise
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, epsilon, norm, ratio, ratios, row_dots

TOL = 2e-3  # The objective is then within about 5e-5 of the optimum: closer than ADMM's default.
STOPPING = StoppingRule(tol=TOL, max_iter=10_000)
# The first rounds multiply λ by these, as far as they are well below λmax / λ.
_STAGES, _WELL_BELOW, _STAGE_PASSES = (6.0, 3.5, 2.0, 1.3), 1.5, 2
_THINNED_SCANS = 2  # So many of their scans name only local maxima.
# The score from which a zero is worth watching. A lower one saves few scans, and slows every pass.
_LEVEL = 0.96
_PRECISION = 0.04  # Of the scores: a scan that is further off could miss a violator.
# Of the best score at its position, which a coefficient must reach: in the stages, and after them.
_STAGE_SHARE, _SHARE = 0.99, 0.9
# A round ends once the misses within the set have fallen to this share, as those outside it then
# dominate, or to that share of what the tolerance allows.
_REDUCTION, _MARGIN = 0.1, 0.3
_PASSES_PER_ROUND, _MOST_PASSES = 3, 40  # The later a round, the more its set is worth solving.
_LONGEST_ROUND = 2e8  # Updates times their runs: a fraction of a second, for Ctrl-C.
_TRIMS, _NEAR = 3, 2.0  # Passes that trim the dual point, once within this factor of the tolerance.
_REFRESH_PERIOD = 5  # Rounds after which q's rounding errors could show in a tight gap.


def unsupported(model: Model) -> str | None:
    """What, if anything, keeps coordinate descent from this model."""
    shrinkage = model.regulariser.shrinkage
    if not isinstance(model.operator, FilterBank):
        return "smooth or tv"
    if model.signal.dtype.kind == "c":
        return "complex data"
    if not shrinkage or shrinkage.radius is not None:
        return "joint, or a regulariser other than the ℓ1 norm"
    if not (model.loss.smooth and model.loss.squares):
        return "sigma, or a loss other than a sum of squares"
    return None


class Descent(Stepper):
    """Its certificates hold x as a SciPy array, with a row for each position of each signal."""

    gap_period = 1

    def __init__(self, model: Model, start: Start | None) -> None:
        self.model, self.rounding, self.rule = model, epsilon(model.signal.dtype), STOPPING
        l1, work = model.shrinkage.l1, WorkingSet(model, None if start is None else start.x)
        self.set, self.scanner = (
            work,
            Scanner(work.halo, work.n_signals, work.lam * l1.rows, l1.nonneg),
        )
        self.n_iter, self.updates, self.residual, self.theta = 0, 0, math.inf, work.q
        cold = start is None and not l1.leaves_free
        share = 0.0 if l1.leaves_free else _STAGE_SHARE
        self.scan = self.scanner(work.q, _LEVEL, share, _PRECISION, rough=cold)
        peak = float(self.scan.best.max())
        # About λmax / λ. A warm start's scores say nothing of it, but its residual's fall does.
        self.lam_ratio = (
            peak if start is None else ratio(norm(double(model.signal)) / work.unit, norm(work.q))
        )
        self.stages = [each for each in _STAGES if cold and _WELL_BELOW * each < peak]
        if self.stages:
            self.scan = self.scanner.summits(self.scan, _LEVEL * self.stages[0])
        work.renew(self.scan.named)

    def prepare(self, rule: StoppingRule) -> None:
        self.rule = rule
        del self.stages[: max(len(self.stages) - rule.max_iter // 2, 0)]

    @property
    def pass_updates(self) -> int:
        return len(self.set.entries) + self.set.n_nonzero

    @property
    def most_passes(self) -> int:
        """In the next round."""
        wanted = _STAGE_PASSES if self.stages else _PASSES_PER_ROUND * (self.n_iter + 1)
        affordable = _LONGEST_ROUND // (len(self.set.layout.runs) * self.pass_updates + 1)
        return max(min(wanted, _MOST_PASSES, int(affordable)), 1)

    def step(self) -> Report:
        work, tol, staged = self.set, self.rule.tol or 0.0, bool(self.stages)
        if self.n_iter % _REFRESH_PERIOD == _REFRESH_PERIOD - 1:
            work.refresh()
        # If the tolerance is met already, it is the gap that asks for more.
        allowed = _MARGIN * (tol / self.residual) ** 2 if self.residual > tol else 0.0
        enough, most = max(_REDUCTION, allowed) * work.missed, self.most_passes
        outcome = work.descend(self.stages.pop(0) if staged else 1.0, enough, most)
        self.n_iter, self.updates = (
            self.n_iter + 1,
            self.updates + outcome.passes * self.pass_updates,
        )
        scale = math.sqrt(2 * outcome.objective)
        self._renew(staged, near=math.sqrt(outcome.missed) <= _NEAR * max(tol, TOL) * scale)
        unit = math.sqrt(work.objective_unit)
        miss = Measure(unit * math.sqrt(work.missed), unit * scale, work.n_nonzero)
        self.residual = miss.relative
        record = NO_ADMM | {"dual_norm": miss.value, "dual_residual": miss.relative}
        return Report(record | {"objective": work.objective_unit * outcome.objective}, (miss,))

    def _renew(self, staged: bool, near: bool) -> None:
        """With `l2`, scores above 1 are right; an unpenalised coefficient's score is huge."""
        work, (l1, l2, _) = self.set, self.model.shrinkage
        capped = not (l2 or l1.leaves_free)
        self.theta = work.trimmed(_TRIMS) if capped and near else work.q
        level = _LEVEL * (self.stages[0] if self.stages else 1.0)
        share = _STAGE_SHARE if staged else _SHARE * capped
        self.scan = self.scanner(self.theta, level, share, _PRECISION, rough=staged)
        if self.stages and self.n_iter < _THINNED_SCANS:
            self.scan = self.scanner.summits(self.scan, level)
        work.renew(self.scan.named)

    def certify(self) -> Certificate:
        work, model = self.set, self.model
        x: Any = work.codes()
        theta = work.signals(self.theta, work.mask_unit * work.unit)
        if model.regulariser.leaves_free:  # The dual point needs a projection.
            return certify(model, x.toarray().reshape(model.code_shape), theta)
        penalty, rays = self._regulariser()
        found = best_bound(row_dots(theta, model.signal), model.loss.rays(theta), rays)
        assert found is not None
        objective, none = model.loss.values(work.residual()) + penalty, np.zeros(len(theta))
        scores = Scores(found.t[:, None] * theta, objective, found.value, none, none)
        return summarise(model, x, scores)

    def _regulariser(self) -> tuple[Array, list[Ray]]:
        """Its value for each signal, and its conjugate: exact on the set, and bounded beyond it."""
        l2, unnamed = self.model.shrinkage.l2, self.scan.unnamed
        value, peak, excess = self.set.tally(self.theta).T
        rays = [Ray(limit=ratios(1.0, np.maximum(peak, unnamed)))]
        if l2:
            rays.append(Ray(quadratic=excess / l2, limit=1 / np.maximum(unnamed, 1)))
        return value, rays

"""Whether and why a run ends: a pure function of its rule, its residuals and its certificate."""

import math
from dataclasses import replace
from typing import NamedTuple

from sparsecode.core.result import Status
from sparsecode.core.stepper import Certificate
from sparsecode.core.stopping import (
    CREEPING_GAP,
    CREEPING_MISS,
    PROMISED_GAP,
    Options,
    StoppingRule,
    is_default,
    main_tolerance,
)
from sparsecode.runtime.numerics import epsilon, ratio

ROUNDINGS = 300  # A relative residual of this many epsilons is at the level of rounding.
_PROMISED_MISS = 1e-6  # Of the constraints, for a run that has fallen short of a stricter aim.
_SURE = 1e-4  # With no finite gap to confirm them, the residuals must fall this much further.


class Signs(NamedTuple):
    """What the loop has seen of a run."""

    small: bool  # The residuals are within the tolerance.
    least: float  # The smallest that they have been, relatively.
    stuck: bool = False  # Further iterations would change nothing.
    limit: Status | None = None  # MAX_ITER or STOPPED, if no further iteration is allowed.
    creeping: bool = False  # The run gains less than a digit by doubling its iterations.


class Verdict(NamedTuple):
    status: Status
    rule: StoppingRule  # By which the run was judged.
    stalled: bool = False  # The method has missed its own aim, so another might do better.


def verdict(
    rule: StoppingRule, options: Options, signs: Signs, proven: Certificate
) -> Verdict | None:
    """None if the run is to go on. `rule` already holds the user's `options`."""
    by_default, target = is_default(options), main_tolerance(rule)
    if proven.infeasible:
        return Verdict(Status.INFEASIBLE, rule)
    if by_default and proven.gap is None:
        rule = replace(rule, gap_tol=None)
    if (signs.small or rule.tol is None) and _meets(rule, proven, target):
        return Verdict(Status.CONVERGED, rule)
    if by_default and signs.creeping and proven.gap is not None:
        relaxed = replace(rule, tol=None, gap_tol=CREEPING_GAP)
        if _meets(relaxed, proven, CREEPING_MISS):
            return Verdict(Status.CONVERGED, relaxed)

    unprovable = by_default and proven.gap == math.inf and signs.least < _SURE * target
    stalled = signs.stuck or unprovable
    status = Status.STALLED if stalled else signs.limit
    if status is None:
        return None
    # Whoever set no tolerance and no limit was promised 1%, and not the method's stricter aim.
    did_its_best = stalled or (status is Status.MAX_ITER and options.max_iter is None)
    if by_default and did_its_best and proven.gap is not None:
        miss = max(target, ROUNDINGS * epsilon(proven.x.dtype), _PROMISED_MISS)
        promise = replace(rule, tol=None, gap_tol=PROMISED_GAP)
        if _meets(promise, proven.at_the_end(), miss):
            return Verdict(Status.CONVERGED, promise, stalled)
        if proven.gap == math.inf and signs.small and proven.violation <= miss:
            return Verdict(Status.CONVERGED, replace(rule, gap_tol=None), stalled)
    return Verdict(status, rule, stalled)


def _meets(rule: StoppingRule, proven: Certificate, miss: float) -> bool:
    """`miss` is by how much the point may miss its constraints."""
    met = proven.violation <= max(miss, rule.abs_tol)
    if rule.gap_tol is not None:
        slack = ratio(rule.abs_tol, abs(proven.objective))
        met &= proven.open_gap <= max(rule.gap_tol + slack, proven.violation)
    has_none = proven.bound is None and math.isnan(proven.objective)  # As with a denoiser.
    return met and (has_none or math.isfinite(proven.objective))

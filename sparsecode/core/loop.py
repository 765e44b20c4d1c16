"""The one iteration loop: stopping, history, callback, progress and warnings.

Every step returns to Python within a fraction of a second, and all of a run's state lives in its
stepper. Ctrl-C therefore raises `KeyboardInterrupt` promptly and leaves the problem usable.
"""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.core.result import ConvergenceWarning, Result, Status
from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Report
from sparsecode.core.stopping import (
    CREEPING_GAP,
    CREEPING_MISS,
    Options,
    is_default,
    main_tolerance,
    overridden,
)
from sparsecode.core.verdict import ROUNDINGS, Signs, Verdict, verdict
from sparsecode.runtime.memory import has_memory, require_memory
from sparsecode.runtime.numerics import Array, Transform
from sparsecode.runtime.progress import progress_bar

_PATIENCE = 50  # Iterations at the level of rounding, without a new best residual, that end a run.
_AUDIT_PERIOD = 100  # Iterations between the tests that cost a certificate each.
_CONFIRMING_WAIT = 0.1  # The share of the iterations so far, between two tries to confirm a run.
_CREEP = 0.1  # A run creeps if the second half of its iterations leaves this share of the error.
_ADVICE = {
    Status.MAX_ITER: "raise max_iter, loosen the tolerance, or pass this result as warm_start",
    Status.STALLED: "rounding errors allow no better; loosen the tolerance, or use float64 data",
    Status.INFEASIBLE: "no point meets the constraints; loosen them, or for noisy data raise sigma",
}


class Iteration:
    """What a callback sees. `x`, `dual`, `objective` and `gap` are computed only when read.

    Attributes
    ----------
    n_iter : int
        The number of iterations done.
    record : dict of str to float
        This iteration's row of the history.

    Examples
    --------
    >>> import sparsecode as sc
    >>> problem = sc.BPDN([[1, 2]], 0.1, method="admm")
    >>> problem.solve([3], callback=lambda iteration: iteration.n_iter == 2).n_iter
    2
    """

    def __init__(
        self,
        n_iter: int,
        record: dict[str, float],
        certify: Callable[[], Certificate],
        shapes: Sequence[Transform] = (np.asarray,) * 2,
    ) -> None:
        self.n_iter = n_iter
        self.record = record
        self._present_x, self._present_dual = shapes
        self._certify: Callable[[], Certificate] | None = certify

    @cached_property
    def _certificate(self) -> Certificate:
        if self._certify is None:
            raise RuntimeError("x, dual, objective and gap must be read inside the callback")
        return self._certify()

    @cached_property
    def x(self) -> Array:
        """The current solution."""
        return self._present_x(self._certificate.x)

    @cached_property
    def dual(self) -> Array | None:
        """The current feasible dual point."""
        dual = self._certificate.dual
        return None if dual is None else self._present_dual(dual)

    @property
    def objective(self) -> float:
        """The objective at `x`."""
        return self._certificate.objective

    @property
    def gap(self) -> float | None:
        """The certified relative gap at `x`."""
        return self._certificate.gap


Callback = Callable[[Iteration], bool | None]


class _Watch:
    """Follows one stage's residuals, and asks for a verdict when that is worth a certificate."""

    def __init__(self, stage: Stage[Any], options: Options, began: int) -> None:
        self.stage, self.options, self.began = stage, options, began
        self.rule = overridden(stage.stopping, options)
        self.target = main_tolerance(self.rule)
        self.least, self.least_at, self.next_certificate = math.inf, 0, 0
        self.errors: list[float] = []  # The least so far, after each iteration.
        self.creeps_below = CREEPING_GAP
        stage.stepper.prepare(self.rule)

    def judge(self, report: Report, state: Iteration, stopped: bool) -> Verdict | None:
        rule, stepper, n_iter = self.rule, self.stage.stepper, state.n_iter
        limit = Status.MAX_ITER if n_iter >= rule.max_iter else None
        limit = Status.STOPPED if stopped else limit
        stuck = report.final or self._is_stuck(report, state)
        small = all(measure.is_within(self.target, rule.abs_tol) for measure in report.measures)
        hopeful = small or (rule.tol is None and not stepper.measures_gap)
        due = hopeful and n_iter >= self.next_certificate and not report.unfinished
        audit = stepper.constrained and n_iter % _AUDIT_PERIOD == 0
        creeping = self._creeps(report)
        if not (due or audit or stuck or limit or creeping):
            return None
        proven = state._certificate
        if creeping:  # The gap and the miss fall about as the error does, so try again half-way.
            excess = max((proven.gap or 0.0) / CREEPING_GAP, proven.violation / CREEPING_MISS, 1.0)
            self.creeps_below = self.errors[-1] / min(excess, 1 / _CREEP) ** 0.5
        if hopeful:
            confirming = None not in (rule.tol, rule.gap_tol, proven.gap) and stepper.gap_period > 1
            wait = int(_CONFIRMING_WAIT * n_iter) if confirming else 0
            self.next_certificate = n_iter + max(stepper.gap_period, wait)
        return verdict(rule, self.options, Signs(small, self.least, stuck, limit, creeping), proven)

    def gives_way(self, n_iter: int, found: Verdict | None) -> bool:
        if n_iter >= self.rule.max_iter or (found and not found.stalled):
            return False
        has_had_its_turn = found is not None or n_iter - self.began >= self.stage.turn
        # A `tol` is about this method's own residuals, so no other method can meet it.
        return self.stage.gives_way(has_had_its_turn and self.options.tol is None)

    def _creeps(self, report: Report) -> bool:
        """Asked only now and then, since each True costs a certificate."""
        errors, stepper = self.errors, self.stage.stepper
        errors.append(min([report.measures[0].relative, *errors[-1:]]))
        if report.final or len(errors) % stepper.gap_period or errors[-1] > self.creeps_below:
            return False
        is_slow = errors[-1] > _CREEP * errors[(len(errors) - 1) // 2]
        return is_slow and is_default(self.options) and self.stage.may_creep(stepper)

    def _is_stuck(self, report: Report, state: Iteration) -> bool:
        n_iter, rounding = state.n_iter, ROUNDINGS * self.stage.stepper.rounding
        if any(not math.isfinite(measure.value) for measure in report.measures):
            raise FloatingPointError(f"the iteration diverged at step {n_iter}")
        error = max(measure.relative for measure in report.measures)
        if error < 0.9 * self.least:
            self.least, self.least_at = error, n_iter
        if n_iter - self.least_at <= max(_PATIENCE, n_iter // 4):
            return False
        if is_default(self.options) and n_iter % _AUDIT_PERIOD == 0 and self.least >= rounding:
            # At an exact fit, a residual can be relative to what is itself only rounding.
            return state.gap is not None and state._certificate.at_the_end().error < rounding
        return self.least < rounding and self.target > 0


def iterate(
    plan: Plan,
    options: Options,
    shapes: Sequence[Transform] = (np.asarray,) * 2,
    *,
    if_too_large: str | None = None,
    warn: bool = True,
) -> Result:
    """Run a plan to its end. `shapes` turn a stepper's x and its dual into the user's shapes.

    `if_too_large` is the advice when the first stage lacks memory; a later one is then left out.
    Without it, the caller has seen to the memory.
    """
    first = next(plan)
    if if_too_large:
        require_memory(first.memory, if_too_large)
    watch, found, n_iter, may_change = _Watch(first, options, 0), None, 0, True
    history: dict[str, list[float]] = defaultdict(list)
    with progress_bar(options.progress, watch.rule.max_iter) as bar:
        while found is None:
            stepper = watch.stage.stepper
            report, n_iter = stepper.step(), n_iter + 1
            for name, value in report.record.items():
                history[name] += [math.nan] * (n_iter - 1 - len(history[name])) + [value]
            state = Iteration(n_iter, report.record, stepper.certify, shapes)
            stopped = options.callback is not None and bool(options.callback(state))
            found = watch.judge(report, state, stopped)
            if may_change and not stopped and watch.gives_way(n_iter, found):
                following = next(plan, None)
                if following and (not if_too_large or has_memory(following.memory)):
                    watch, found = _Watch(following, options, n_iter), None
                else:
                    may_change = False
            state._certify = None
            bar.advance()
    proven = state._certificate
    if warn and found.status in _ADVICE:
        warnings.warn(_complaint(found, proven, n_iter), ConvergenceWarning, stacklevel=3)
    return Result(
        x=state.x,
        dual=state.dual,
        objective=proven.objective,
        gap=proven.gap,
        n_iter=n_iter,
        status=found.status,
        history={k: np.array(v + [math.nan] * (n_iter - len(v))) for k, v in history.items()},
        method=watch.stage.method,
        stopping=found.rule,
    )


def _complaint(found: Verdict, proven: Certificate, n_iter: int) -> str:
    gap = "" if proven.gap is None else f" with a relative gap of {proven.gap:.1e}"
    message = f"ended after {n_iter} iterations{gap}: {_ADVICE[found.status]}"
    if found.status is Status.MAX_ITER and proven.violation > main_tolerance(found.rule):
        message += f"; x misses the constraints by {proven.violation:.1e}: can they be met?"
    return message

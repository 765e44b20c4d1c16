"""The one iteration loop: stopping, history, callback, progress and warnings.

Every step returns to Python within a fraction of a second, and all of a run's state lives in its
stepper. Ctrl-C therefore raises `KeyboardInterrupt` promptly and leaves the problem usable.
"""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sparsecode.core.result import ConvergenceWarning, Result, Status
from sparsecode.core.stepper import Certificate, Report, Run
from sparsecode.core.stopping import (
    PROMISED_GAP,
    Options,
    StoppingRule,
    is_default,
    main_tolerance,
    overridden,
)
from sparsecode.runtime.numerics import Array, Transform, epsilon, ratio
from sparsecode.runtime.progress import progress_bar

_PATIENCE = 50  # Iterations at the level of rounding, without a new best residual, that end a run.
_ROUNDINGS = 300  # A relative residual of this many epsilons is at the level of rounding.
_AUDIT_PERIOD = 100  # Iterations between the tests that cost a certificate each.
_CONFIRMING_WAIT = 0.1  # The share of the iterations so far, between two tries to confirm a run.
_PROMISED_MISS = 1e-6  # Of the constraints, for a run that has fallen short of a stricter aim.
_SURE = 1e-4  # With no finite gap to confirm them, the residuals must fall this much further.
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


class _Judge:
    """Applies the stopping rule of one run: says after each iteration whether and why it ends."""

    def __init__(self, run: Run, options: Options) -> None:
        self.stepper, self.rule = run.stepper, overridden(run.stopping, options)
        self.target, self.by_default = main_tolerance(self.rule), is_default(options)
        self.patient = self.by_default and options.max_iter is None
        self.best, self.best_at, self.next_certificate, self.small = math.inf, 0, 0, False
        run.stepper.prepare(self.rule)

    def __call__(self, report: Report, state: Iteration, last: bool) -> Status | None:
        rule, stepper = self.rule, self.stepper
        stuck = report.final or self._is_stuck(report, state)
        small = all(measure.is_within(self.target, rule.abs_tol) for measure in report.measures)
        hopeful = small or (rule.tol is None and not stepper.measures_gap)
        due = hopeful and state.n_iter >= self.next_certificate
        audit = stepper.constrained and state.n_iter % _AUDIT_PERIOD == 0
        if not (due or audit or stuck or last):
            return None
        proven = state._certificate
        confirming = rule.tol is not None and rule.gap_tol is not None and stepper.gap_period > 1
        wait = max(stepper.gap_period, int(_CONFIRMING_WAIT * state.n_iter) * confirming)
        self.next_certificate = state.n_iter + wait if hopeful else self.next_certificate
        if proven.infeasible:
            return Status.INFEASIBLE
        if self.by_default and proven.gap is None:
            rule = self.rule = replace(rule, gap_tol=None)
        if (small or rule.tol is None) and self._meets(rule, proven):
            return Status.CONVERGED
        self.small = small
        unprovable = self.by_default and proven.gap == math.inf
        if stuck or (unprovable and self.best < _SURE * self.target):
            return Status.STALLED
        return Status.MAX_ITER if last else None

    def _meets(self, rule: StoppingRule, proven: Certificate) -> bool:
        feasible = proven.violation <= max(self.target, rule.abs_tol)
        if rule.gap_tol is not None:
            slack = ratio(rule.abs_tol, abs(proven.objective))
            feasible &= proven.open_gap <= max(rule.gap_tol + slack, proven.violation)
        has_none = proven.bound is None and math.isnan(proven.objective)  # As with a denoiser.
        return feasible and (has_none or math.isfinite(proven.objective))

    def settle(self, status: Status, state: Iteration) -> Status:
        """A method that falls short of its own aim has kept the promise if its gap says so."""
        proven = state._certificate
        fell_short = status is Status.STALLED or (status is Status.MAX_ITER and self.patient)
        if self.by_default and fell_short and proven.gap is not None:
            promise = replace(self.rule, tol=None, gap_tol=PROMISED_GAP)
            self.target = max(self.target, _ROUNDINGS * epsilon(state.x.dtype), _PROMISED_MISS)
            if self._meets(promise, proven.at_the_end()):
                self.rule, status = promise, Status.CONVERGED
            elif proven.gap == math.inf and self.small and proven.violation <= self.target:
                self.rule, status = replace(self.rule, gap_tol=None), Status.CONVERGED
        return status

    def _is_stuck(self, report: Report, state: Iteration) -> bool:
        n_iter, rounding = state.n_iter, _ROUNDINGS * self.stepper.rounding
        if any(not math.isfinite(measure.value) for measure in report.measures):
            raise FloatingPointError(f"the iteration diverged at step {n_iter}")
        error = max(measure.relative for measure in report.measures)
        if error < 0.9 * self.best:
            self.best, self.best_at = error, n_iter
        waited = n_iter - self.best_at > max(_PATIENCE, n_iter // 4)
        if waited and self.by_default and n_iter % _AUDIT_PERIOD == 0 and self.best >= rounding:
            # At an exact fit, a residual can be relative to what is itself only rounding.
            return state.gap is not None and state._certificate.at_the_end().error < rounding
        return waited and self.best < rounding and self.target > 0


def iterate(
    run: Run, options: Options, shapes: Sequence[Transform] = (np.asarray,) * 2, warn: bool = True
) -> Result:
    """Iterate to the end. `shapes` turn the stepper's x and its dual into the user's shapes."""
    judge, status, n_iter, began = _Judge(run, options), None, 0, 0
    history: dict[str, list[float]] = defaultdict(list)
    with progress_bar(options.progress, judge.rule.max_iter) as bar:
        while status is None:
            report, n_iter = run.stepper.step(), n_iter + 1
            for name, value in report.record.items():
                history[name] += [math.nan] * (n_iter - 1 - len(history[name])) + [value]
            state = Iteration(n_iter, report.record, run.stepper.certify, shapes)
            stop = options.callback is not None and options.callback(state)
            status = judge(report, state, last=n_iter >= judge.rule.max_iter or bool(stop))
            if stop and status is Status.MAX_ITER:
                status = Status.STOPPED
            if status in (None, Status.STALLED) and n_iter < judge.rule.max_iter and not stop:
                ended = status is Status.STALLED or n_iter - began >= run.turn
                ended &= options.tol is None  # That is a tolerance of this method's own residuals.
                if successor := run.successor(ended):
                    run, judge, status, began = successor, _Judge(successor, options), None, n_iter
            state._certify = None
            bar.advance()
    proven, status = state._certificate, judge.settle(status, state)
    if warn and status in _ADVICE:
        gap = "" if proven.gap is None else f" with a relative gap of {proven.gap:.1e}"
        message = f"ended after {n_iter} iterations{gap}: {_ADVICE[status]}"
        if status is Status.MAX_ITER and proven.violation > judge.target:
            message += f"; x misses the constraints by {proven.violation:.1e}: can they be met?"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Result(
        x=state.x,
        dual=state.dual,
        objective=proven.objective,
        gap=proven.gap,
        n_iter=n_iter,
        status=status,
        history={k: np.array(v + [math.nan] * (n_iter - len(v))) for k, v in history.items()},
        method=run.method,
        stopping=judge.rule,
    )

"""The one iteration loop: stopping, history, callback, progress and warnings.

Every step returns to Python within a fraction of a second, and all of a run's state lives in its
stepper. Ctrl-C therefore raises `KeyboardInterrupt` promptly and leaves the problem usable.
"""

import math
import warnings
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array, epsilon, ratio
from sparsecode.core.result import ConvergenceWarning, Result, Status


class Measure(NamedTuple):
    """A residual norm. It is small enough at √size · abs_tol + tol · scale."""

    value: float
    scale: float = 1.0
    size: int = 1


class Report(NamedTuple):
    """What one iteration tells the loop."""

    record: dict[str, float]
    measures: tuple[Measure, ...]
    final: bool = False  # Further steps would change nothing.


@dataclass(frozen=True)
class Certificate:
    """A point, with what is proven about it."""

    x: Array
    dual: Array | None
    objective: float
    bound: float | None  # The dual objective: no feasible point does better.
    violation: float = 0.0  # By how much x misses the constraints, relatively.
    infeasible: bool = False
    negligible: float = 0.0  # An objective this small is zero but for rounding.

    @property
    def gap(self) -> float | None:
        if self.bound is None:
            return None
        if not math.isfinite(self.objective) or math.isnan(self.bound):
            return math.inf
        return ratio(max(self.objective - self.bound, 0.0), abs(self.objective))

    @property
    def open_gap(self) -> float:
        """The gap as a stopping rule sees it: zero if the objective itself is negligible."""
        if self.gap is None:
            raise ValueError("gap_tol needs a duality gap, and this problem has none; use tol")
        return 0.0 if abs(self.objective) <= self.negligible else self.gap


class Stepper(ABC):
    """The state of one run of one method."""

    tol = 1e-3
    max_iter = 1000
    gap_period = 10  # Iterations between certificates, which cost a few iterations each.
    stops_on_gap = False  # Whether `tol` bounds the gap, not the measures of a report.
    gap_slack = math.inf  # Small measures count only with a gap below this multiple of `tol`.
    constrained = False  # Whether the problem can be infeasible.
    rounding = epsilon(np.float64)

    @abstractmethod
    def step(self) -> Report:
        """Do one iteration."""

    @abstractmethod
    def certify(self) -> Certificate:
        """Evaluate the current point, in arrays that later steps leave alone."""

    def prepare(self, tol: float, max_iter: int) -> None:  # noqa: B027
        """Learn, before the first step, how far the run is meant to go."""


class Direct(Stepper):
    """A run whose answer is already known."""

    tol = 1e-6

    def __init__(self, certificate: Certificate) -> None:
        self._certificate = certificate

    def step(self) -> Report:
        known = self._certificate
        return Report({"objective": known.objective}, (Measure(known.open_gap),), final=True)

    def certify(self) -> Certificate:
        return self._certificate


class Iteration:
    """What a callback sees. `x`, `dual`, `objective` and `gap` are computed only when read.

    Attributes
    ----------
    n_iter : int
        The number of iterations done.
    record : dict of str to float
        This iteration's row of the history.
    """

    def __init__(
        self, n_iter: int, record: dict[str, float], certify: Callable[[], Certificate]
    ) -> None:
        self.n_iter = n_iter
        self.record = record
        self._certify: Callable[[], Certificate] | None = certify

    @cached_property
    def _certificate(self) -> Certificate:
        if self._certify is None:
            raise RuntimeError("x, dual, objective and gap must be read inside the callback")
        return self._certify()

    @property
    def x(self) -> Array:
        """The current solution."""
        return self._certificate.x

    @property
    def dual(self) -> Array | None:
        """The current feasible dual point."""
        return self._certificate.dual

    @property
    def objective(self) -> float:
        """The objective at `x`."""
        return self._certificate.objective

    @property
    def gap(self) -> float | None:
        """The certified relative gap at `x`."""
        return self._certificate.gap


Callback = Callable[[Iteration], bool | None]


@dataclass(frozen=True)
class Controls:
    """The arguments of `solve` that concern the loop. None means the method's default."""

    tol: float | None = None
    abs_tol: float = 0.0
    gap_tol: float | None = None
    max_iter: int | None = None
    callback: Callback | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        for name in ("tol", "abs_tol", "gap_tol"):
            if getattr(self, name) is not None:
                checks.at_least(getattr(self, name), name)
        if self.max_iter is not None:
            checks.count(self.max_iter, "max_iter")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, got {self.callback!r}")


class _Judge:
    """Decides after each iteration whether, and why, the run ends."""

    _PATIENCE = 50  # Iterations at the level of rounding without a new best residual.

    def __init__(self, stepper: Stepper, controls: Controls) -> None:
        self.stepper, self.controls = stepper, controls
        self.best, self.best_at = math.inf, 0
        self.next_certificate = 0

    @property
    def target(self) -> float:
        given = self.controls.tol if self.controls.gap_tol is None else self.controls.gap_tol
        return self.stepper.tol if given is None else given

    def __call__(self, report: Report, state: Iteration, last: bool) -> Status | None:
        stuck = report.final or self._is_stuck(report, state.n_iter)
        by_gap = self.controls.gap_tol is not None or self.stepper.stops_on_gap
        small = self._is_small(report)
        due = (by_gap or small) and state.n_iter >= self.next_certificate
        audit = self.stepper.constrained and state.n_iter % 100 == 0
        if not (due or audit or stuck or last):
            return None
        known = state._certificate
        self.next_certificate = state.n_iter + self.stepper.gap_period
        if known.infeasible:
            return Status.INFEASIBLE
        optimal = small
        if by_gap:
            slack = ratio(self.controls.abs_tol, abs(known.objective))
            optimal = known.open_gap <= self.target + slack
        elif self.stepper.gap_slack < math.inf and not self.controls.abs_tol:
            optimal = small and known.open_gap <= self.stepper.gap_slack * self.target
        feasible = known.violation <= max(self.target, self.controls.abs_tol)
        if optimal and feasible and math.isfinite(known.objective):
            return Status.CONVERGED
        if stuck:
            return Status.STALLED
        return Status.MAX_ITER if last else None

    def _is_small(self, report: Report) -> bool:
        return all(
            value <= size**0.5 * self.controls.abs_tol + self.target * scale
            for value, scale, size in report.measures
        )

    def _is_stuck(self, report: Report, n_iter: int) -> bool:
        if any(not math.isfinite(measure.value) for measure in report.measures):
            raise FloatingPointError(f"the iteration diverged at step {n_iter}")
        error = max(ratio(value, scale) for value, scale, _ in report.measures)
        if error < 0.9 * self.best:
            self.best, self.best_at = error, n_iter
        waited = n_iter - self.best_at > max(self._PATIENCE, n_iter // 4)
        return waited and self.best < 300 * self.stepper.rounding and self.target > 0


@contextmanager
def progress_bar(shown: bool, total: int | None, unit: str = "it") -> Iterator[Callable[[], None]]:
    """Yield a function that advances a bar on stderr by one, or does nothing."""
    if not shown:
        yield lambda: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, leave=False) as bar:
        yield bar.update


def run(
    stepper: Stepper,
    controls: Controls,
    present: Callable[[Certificate], Certificate] = replace,
    *,
    warn: bool = True,
) -> Result:
    """Iterate to the end. `present` turns the stepper's arrays into the user's shapes."""
    judge = _Judge(stepper, controls)
    max_iter = controls.max_iter or stepper.max_iter
    stepper.prepare(judge.target, max_iter)
    history: dict[str, list[float]] = defaultdict(list)
    status, n_iter = None, 0
    with progress_bar(controls.progress, max_iter) as advance:
        while status is None:
            n_iter += 1
            report = stepper.step()
            for name, value in report.record.items():
                history[name] += [math.nan] * (n_iter - 1 - len(history[name])) + [value]
            state = Iteration(n_iter, report.record, lambda: present(stepper.certify()))
            stop = controls.callback is not None and controls.callback(state)
            status = judge(report, state, last=n_iter == max_iter or bool(stop))
            if stop and status is Status.MAX_ITER:
                status = Status.STOPPED
            state._certify = None
            advance()
    known = state._certificate
    result = Result(
        x=known.x,
        dual=known.dual,
        objective=known.objective,
        gap=known.gap,
        n_iter=n_iter,
        status=status,
        history={k: np.array(v + [math.nan] * (n_iter - len(v))) for k, v in history.items()},
    )
    if warn and status in _ADVICE:
        gap = "" if result.gap is None else f" with a relative gap of {result.gap:.1e}"
        message = f"ended after {n_iter} iterations{gap}: {_ADVICE[status]}"
        if status is Status.MAX_ITER and known.violation > judge.target:
            message += f"; x misses the constraints by {known.violation:.1e}: can they be met?"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return result


_ADVICE = {
    Status.MAX_ITER: "raise max_iter, loosen the tolerance, or pass this result as warm_start",
    Status.STALLED: "rounding errors allow no better; loosen the tolerance, or use float64 data",
    Status.INFEASIBLE: "no point meets the constraints; if the data are noisy, raise sigma",
}

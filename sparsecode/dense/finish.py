"""An exact finish for ADMM, and the hand-over from an active set that has outgrown its use."""

from collections.abc import Callable

from sparsecode.core.loop import Certificate, Report, Stepper
from sparsecode.core.problem import Start
from sparsecode.dense.active_set import Rounds
from sparsecode.dense.working_set import WorkingSetRounds
from sparsecode.model.model import Model


class Finished(Stepper):
    """Runs a method, and tries the solve on its support whenever it is about to be judged.

    The active-set kernel does that solve from the current signs, with a few pivots to spare.
    Its answer counts only if the certificate says that it is better.
    """

    _PIVOTS = 50

    def __init__(
        self, inner: Stepper, model: Model, exact: Callable[[Model, Start], Rounds]
    ) -> None:
        self.inner, self.model, self.exact = inner, model, exact
        self.tol, self.max_iter = inner.tol, inner.max_iter
        self.constrained, self.rounding = inner.constrained, inner.rounding
        self.gap_period = 3 * inner.gap_period

    def step(self) -> Report:
        return self.inner.step()

    def certify(self) -> Certificate:
        plain = self.inner.certify()
        run = self.exact(self.model, Start(plain.x))
        run.prepare(run.tol, self._PIVOTS)
        for _ in range(3):
            if run.step().final:
                break
        return min(run.certify(), plain, key=lambda known: max(known.open_gap, known.violation))


class Relay(Stepper):
    """Working sets first; if a support outgrows `limit`, another method goes on from there."""

    def __init__(
        self, first: WorkingSetRounds, limit: int, second: Callable[[Start], Stepper]
    ) -> None:
        self.first, self.second = first, second
        self.max_iter, self.constrained = first.max_iter, first.constrained
        first.limit = limit
        self._switch(first)

    def _switch(self, stepper: Stepper) -> None:
        self.current, self.tol = stepper, stepper.tol
        self.gap_period, self.rounding = stepper.gap_period, stepper.rounding

    def prepare(self, tol: float, max_iter: int) -> None:
        self.first.prepare(tol, max_iter)

    def step(self) -> Report:
        if self.current is self.first and self.first.outgrown:
            self._switch(self.second(Start(self.first.certify().x)))
        return self.current.step()

    def certify(self) -> Certificate:
        return self.current.certify()

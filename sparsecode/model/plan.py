"""What "auto" means, for every problem: the one order in which methods get their turn.

1. A specialist, such as the active set, if one suits the problem. It gives way once it is losing,
   perhaps to another.
2. Without one, a solution that is known without iterating.
3. A first-order method, such as ADMM.
4. If that has not finished in its turn and the problem is small, Newton's method.

A family of problems says what it has for each place, as a `Solvers` in its own `plan.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import PROMISED_GAP, StoppingRule
from sparsecode.methods import SemismoothNewton
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Form, Method

# Up to this many rows, and entries, of the constraint, a step of Newton's method takes under half
# a second. It needs about a hundred, so a first-order method has a turn of this length first.
_NEWTON_ROWS, _NEWTON_ENTRIES, _TURN = 1100, 10_000_000, 1000
# Newton's method costs about one such turn at this many multiply-adds a step. A dearer one waits
# for longer, up to most of the iterations that a run has.
_NEWTON_WORK, _MOST_TURNS = 1e8, 8


@dataclass(frozen=True)
class Solvers(ABC):
    """The methods of one family, on one of its problems."""

    start: Start | None

    @abstractmethod
    def named(self, method: Method) -> Stage[Any]:
        """The method that the user asked for, or a ValueError that says what rules it out."""

    def specialist(self) -> Stage[Any] | None:
        return None

    def after(self, specialist: Stage[Any]) -> Plan:
        """What follows a specialist that has given way."""
        if specialist.hands_over:
            yield from self.first_order(specialist.hands_over(specialist.stepper))

    def known_solution(self) -> Certificate | None:
        return None

    @abstractmethod
    def first_order(self, start: Start | None) -> Plan:
        """The method that takes every problem of the family; see also `then_newton`."""

    def plan(self, method: str | Method) -> Plan:
        return iter([self.named(method)]) if isinstance(method, Method) else self.auto()

    def auto(self) -> Plan:
        if specialist := self.specialist():
            yield specialist
            yield from self.after(specialist)
        elif answer := self.known_solution():
            yield direct_stage(answer)
        else:
            yield from self.first_order(self.start)


def suits_newton(rows: int, unknowns: int, is_complex: bool) -> bool:
    rows, unknowns = rows * (1 + is_complex), unknowns * (1 + is_complex)
    return rows <= _NEWTON_ROWS and rows * (rows + unknowns) <= _NEWTON_ENTRIES


def then_newton(first: Stage[Any], form: Callable[[], Form], rows: int, unknowns: int) -> Plan:
    """Newton's method takes over from a stage that has had its turn, and hands back if it fails."""
    turns = min(max(rows**2 * (rows + unknowns) / _NEWTON_WORK, 1), _MOST_TURNS)
    yield (first := replace(first, turn=turns * _TURN))
    newton = SemismoothNewton()._stage(form())
    stopping = StoppingRule(tol=newton.stopping.tol, max_iter=first.stopping.max_iter)
    yield (newton := replace(newton, stopping=stopping, turn=_TURN))
    reached = newton.stepper.certify()
    if reached.error > PROMISED_GAP and not reached.improves_on(first.stepper.certify()):
        yield first

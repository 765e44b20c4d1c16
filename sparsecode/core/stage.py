"""What the loop runs: a plan, which is a sequence of stages.

A plan is an iterator, so that a later stage costs nothing unless its turn comes. The loop asks for
the next stage when the present one gives way. If there is none, the present one goes on.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

from sparsecode.core.stepper import Start, Stepper
from sparsecode.core.stopping import StoppingRule

AnyStepper = TypeVar("AnyStepper", bound=Stepper)


@dataclass(frozen=True)
class Stage(Generic[AnyStepper]):
    """One method on one problem."""

    method: object  # Its settings, for the result.
    begin: Callable[[], AnyStepper]
    stopping: StoppingRule  # The default, which the arguments of `solve` override.
    memory: float = 0.0  # Bytes, which must be free before it begins.
    turn: float = math.inf  # Iterations after which it has had its chance.
    is_losing: Callable[[AnyStepper], bool] = lambda stepper: False  # Asked after every step.
    may_creep: Callable[[AnyStepper], bool] = lambda stepper: False  # And stop at `CREEPING_GAP`.
    # Where a next stage would start, with None for afresh. Without this, there is to be none.
    hands_over: Callable[[AnyStepper], Start | None] | None = None

    @cached_property
    def stepper(self) -> AnyStepper:
        return self.begin()

    def gives_way(self, has_had_its_turn: bool) -> bool:
        if self.is_losing(self.stepper):
            return True
        return has_had_its_turn and not self.stepper.is_good_enough()


Plan = Iterator[Stage[Any]]

"""The verdict, and how the loop goes from one stage to the next."""

import math
from dataclasses import replace

import numpy as np
import pytest

from sparsecode.core.loop import iterate
from sparsecode.core.result import Status
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.core.stopping import Options, StoppingRule, overridden
from sparsecode.core.verdict import Signs, verdict

RULE = StoppingRule(tol=1e-6, max_iter=50)
SMALL, LARGE = Signs(small=True, least=1e-7), Signs(small=False, least=1e-3)


def with_gap(gap):
    return Certificate(np.zeros(1), np.zeros(1), 1.0, None if gap is None else 1 - gap)


@pytest.mark.parametrize(
    ("options", "signs", "gap", "status"),
    [
        ({}, LARGE, 1e-9, None),
        ({}, SMALL, 1e-3, Status.CONVERGED),
        ({}, SMALL, 0.1, None),
        ({}, SMALL, None, Status.CONVERGED),
        ({"tol": 1e-6}, SMALL, 0.1, Status.CONVERGED),
        ({"gap_tol": 1e-3}, LARGE, 1e-4, Status.CONVERGED),
        ({"gap_tol": 1e-3}, SMALL, 5e-3, None),
        ({}, LARGE._replace(stuck=True), 5e-3, Status.CONVERGED),
        ({}, LARGE._replace(stuck=True), 0.1, Status.STALLED),
        ({"gap_tol": 1e-3}, LARGE._replace(stuck=True), 5e-3, Status.STALLED),
        ({}, LARGE._replace(limit=Status.MAX_ITER), 5e-3, Status.CONVERGED),
        ({"max_iter": 5}, LARGE._replace(limit=Status.MAX_ITER), 5e-3, Status.MAX_ITER),
        ({}, LARGE._replace(limit=Status.STOPPED), 5e-3, Status.STOPPED),
    ],
)
def test_the_verdict(options, signs, gap, status):
    options = Options(**options)
    found = verdict(overridden(RULE, options), options, signs, with_gap(gap))

    assert (found and found.status) == status


class Shrinking(Stepper):
    """Its residual, and its gap, fall by a factor in each step."""

    def __init__(self, factor):
        self.factor, self.error = factor, 1.0

    def step(self):
        self.error *= self.factor
        return Report({}, (Measure(self.error, 1.0),))

    def certify(self):
        return with_gap(self.error)


SLOW = Stage("slow", lambda: Shrinking(0.99), RULE, turn=10)
FAST = Stage("fast", lambda: Shrinking(0.03), RULE)


def run(*stages):
    return iterate(map(replace, stages), Options(), if_too_large="use less", warn=False)


def test_a_stage_gives_way_after_its_turn_or_once_it_is_losing():
    losing = replace(SLOW, is_losing=lambda stepper: stepper.error < 0.98)

    assert (run(SLOW, FAST).method, run(SLOW, FAST).n_iter) == ("fast", 14)
    assert run(losing, FAST).n_iter == 7


def test_a_stage_that_lacks_memory_is_left_out_unless_it_is_the_first():
    huge = replace(FAST, memory=math.ldexp(1, 60))
    result = run(SLOW, huge)

    assert (result.method, result.status) == ("slow", Status.MAX_ITER)
    with pytest.raises(MemoryError, match="use less"):
        run(huge, SLOW)

"""A change of method, or a run that has become much longer, must be recorded by `make record`."""

import pytest

from tests.record import record
from tests.record.problems import problems

RECORD = record.read()


def test_every_problem_is_recorded():
    assert list(problems()) == list(RECORD)


@pytest.mark.parametrize("name", RECORD)
def test_a_problem_is_solved_as_recorded(name):
    before, now = RECORD[name], record.Entry.of(problems()[name]())

    assert now.method == before.method
    assert now.n_iter <= 1.5 * before.n_iter + 5  # Other processors round differently.
    assert now.objective == pytest.approx(before.objective, rel=max(now.gap, before.gap, 1e-9) * 2)

"""A short run of the random cases; `make stress` runs thousands."""

from dataclasses import replace

import numpy as np
import pytest

from tests.stress.coding import conv
from tests.stress.trial import find_fault, trial


@pytest.mark.parametrize("seed", range(120))
def test_no_false_certificate_no_wrong_convergence_and_no_crash(seed):
    outcome = trial(seed)

    assert outcome.fault is None, outcome.label
    assert outcome.finished or not outcome.default, outcome.label


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
def test_the_judge_sees_each_kind_of_fault():
    case = conv(np.random.default_rng(0))
    early = case.build("admm").solve(case.data, max_iter=3, **case.options)

    assert find_fault(case, early) is None
    assert "false certificate" in find_fault(case, replace(early, gap=1e-9))
    assert "the objective is given" in find_fault(case, replace(early, objective=1e9))
    assert "converged" in find_fault(case, replace(early, status=type(early.status).CONVERGED))

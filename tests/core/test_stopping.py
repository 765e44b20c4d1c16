"""A result names the method that gave it, and the rule by which that stopped."""

import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import sparsecode as sc
from sparsecode import StoppingRule as Rule
from sparsecode import methods
from tests.reference import gaussian, planted

_rng = np.random.default_rng(0)
(D, s), IMAGE = planted(_rng), gaussian(_rng, 8, 9)
LASSO = sc.functions.LeastSquares(D, s), sc.functions.L1(0.1)
EXACT, DUAL = methods.ActiveSet(working_set=False), methods.DualProximalGradient()


@pytest.mark.parametrize(
    ("kind", "arguments", "data", "method", "criterion"),
    [
        (sc.BPDN, (D, 0.1), s, EXACT, "gap"),
        (sc.BPDN, (1j * D, 0.1), s, methods.CoordinateDescent(), "gap"),
        (partial(sc.BPDN, loss=sc.functions.L1()), (D, 0.1), s, methods.InteriorPoint(), "gap"),
        (
            partial(sc.BPDN, loss=sc.functions.Huber(1)),
            (D, 0.1),
            s,
            methods.ADMM(),
            "residuals and gap",
        ),
        (sc.BasisPursuit, (D,), s, EXACT, "gap"),
        (sc.ConvBPDN, (D[:3, :4], 0.1), s, methods.CoordinateDescent(), "residuals and gap"),
        (sc.ConvBPDN, (D[:3, :4], 100), s, methods.Direct(), "gap"),
        (sc.TV1D, (0.1,), s, methods.Direct(), "gap"),
        (sc.TV2D, (0.1,), IMAGE, DUAL, "gap"),
        (sc.Composite, LASSO, None, methods.QuasiNewton(), "residuals and gap"),
    ],
)
def test_auto_says_what_it_chose_and_that_choice_can_be_passed(
    kind, arguments, data, method, criterion
):
    result = kind(*arguments).solve(data)
    again = kind(*arguments, method=result.method).solve(data, tol=result.stopping.tol)

    assert (result.method, result.stopping.criterion) == (method, criterion)
    assert_array_equal(again.x, result.x)


@pytest.mark.parametrize(
    ("method", "given", "rule"),
    [
        ("admm", {}, Rule(tol=1e-3, gap_tol=0.0099, max_iter=10_000)),
        ("admm", {"tol": 0.1, "abs_tol": 1.0}, Rule(tol=0.1, abs_tol=1.0, max_iter=10_000)),
        ("admm", {"tol": 0.1, "gap_tol": 0.01, "max_iter": 99}, Rule(gap_tol=0.01, max_iter=99)),
        ("auto", {}, Rule(gap_tol=1e-9, max_iter=10_000)),
        ("auto", {"tol": 0.1}, Rule(gap_tol=0.1, max_iter=10_000)),
    ],
)
def test_the_arguments_of_solve_override_the_methods_rule(method, given, rule):
    assert sc.BPDN(D, 0.1, method=method).solve(s, **given).stopping == rule


def test_a_gap_confirms_the_residuals_unless_tol_is_given():
    problem = sc.TV2D(0.6, fidelity="l1")

    assert problem.solve(IMAGE).stopping.criterion == "residuals and gap"
    assert problem.solve(IMAGE, tol=1e-3).stopping.criterion == "residuals"


def test_a_result_can_be_pickled_even_if_its_method_cannot():
    class Local:
        def update(self, rho, residuals):
            return rho

    odd, usual = (
        pickle.loads(pickle.dumps(sc.BPDN(D, 0.1, method=method).solve(s)))
        for method in (methods.ADMM(penalty=Local()), methods.ADMM())
    )

    assert odd.method.startswith("ADMM(")
    assert usual.method == methods.ADMM()

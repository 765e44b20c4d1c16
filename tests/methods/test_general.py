"""Every method on every kind of stated problem, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode import functions as fn
from sparsecode import methods as m
from tests.reference import Oracle, gaussian, minimum, planted, soft

FOR_CONSTRAINTS = [
    "auto",
    "admm",
    "linearised_admm",
    "augmented_lagrangian",
    "relaxed_ppa",
    m.RelaxedPPA(rho=0.3),
    m.RelaxedPPA(theta=2, rho=-2),
    m.ProximalADMM(G=0.5, Q=0.1),
]
FOR_SUMS = [
    "proximal_gradient",
    m.ProximalGradient(fast=False),
    "douglas_rachford",
    m.DouglasRachford(relaxation=1.7),
    "quasi_newton",
    m.QuasiNewton(envelope="douglas_rachford"),
    "proximal_point",
]
TIGHT = {"tol": 1e-8, "max_iter": 100_000}


def check(result, optimum, certified=True):
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    if certified:
        assert result.gap < 1e-4
        assert result.objective - result.gap * abs(result.objective) <= optimum + 1e-7


@pytest.mark.parametrize("method", FOR_CONSTRAINTS + FOR_SUMS, ids=str)
def test_a_lasso_from_parts(method, rng):
    D, s = planted(rng)
    result = sc.Composite(fn.LeastSquares(D, s), fn.L1(0.05), method=method).solve(**TIGHT)

    check(result, Oracle(D, s, 0.05).optimum)
    assert 0 < np.count_nonzero(result.x) < 20


@pytest.mark.parametrize(
    "method",
    [
        "proximal_gradient",
        "quasi_newton",
        "douglas_rachford",
        "linearised_admm",
        m.ADMM(metric=2.0),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["plain", "complex", "everything"])
def test_bpdn_takes_the_general_methods(method, kind, rng):
    D, S = planted(rng, n_signals=2, dtype=complex if kind == "complex" else float)
    terms = (
        {"l2": 0.1, "nonneg": True, "weights": rng.uniform(1, 2, 40)}
        if kind == "everything"
        else {}
    )
    data = {"observed": rng.choice([0, 1, 2], S.shape)} if terms else {}
    result = sc.MMVBPDN(D, 0.05, **terms, method=method).solve(S, **data, gap_tol=1e-7)

    Oracle(D, S, 0.05, **terms, **data).check_solution(result)


@pytest.mark.parametrize(
    "method",
    [*FOR_CONSTRAINTS, "dual_proximal_gradient", m.DualProximalGradient(fast=False)],
    ids=str,
)
def test_a_function_of_a_linear_map(method, rng):
    y, A, x = gaussian(rng, 8), gaussian(rng, 5, 8), cp.Variable(8)
    result = sc.Composite(fn.SquaredDistance(y), fn.L1(0.3), A, method=method).solve(**TIGHT)

    check(result, minimum(cp.sum_squares(x - y) / 2 + 0.3 * cp.norm1(A @ x)))


@pytest.mark.parametrize("method", FOR_CONSTRAINTS, ids=str)
def test_linear_equalities(method, rng):
    A, b = planted(rng, 6, 15, noise=0.3)
    result = sc.EqualityConstrained(fn.L1(), A, b, method=method).solve(**TIGHT)

    check(result, Oracle(A, b, sigma=0).optimum)
    assert_allclose(A @ result.x, b, atol=1e-7)


@pytest.mark.parametrize(
    "method", [*FOR_CONSTRAINTS, m.ProximalADMM(G=np.eye(4) + 1, Q=np.ones((5, 5)))], ids=str
)
def test_two_blocks(method, rng):
    A, B, c, x, z = (
        gaussian(rng, 6, 4),
        gaussian(rng, 6, 5),
        gaussian(rng, 6),
        cp.Variable(4),
        cp.Variable(5),
    )
    problem = sc.TwoBlock(fn.SquaredDistance(1.0), fn.L1(), A, B, c, method=method)
    result = problem.solve(**TIGHT)

    check(result, minimum(cp.sum_squares(x - 1) / 2 + cp.norm1(z), [A @ x + B @ z == c]))
    assert_allclose(problem.split(result.x)[1], z.value, atol=1e-4)


@pytest.mark.parametrize("method", ["auto", "admm", "douglas_rachford", "linearised_admm"])
def test_indicators_count_as_constraints(method, rng):
    A, b = planted(rng, 6, 15)
    result = sc.Composite(fn.AffineSet(A, b), fn.L1(), method=method).solve(np.zeros(15), **TIGHT)

    check(result, Oracle(A, b, sigma=0).optimum)


@pytest.mark.parametrize(
    "method", ["auto", *FOR_SUMS, "admm", "linearised_admm", "relaxed_ppa"], ids=str
)
@pytest.mark.parametrize("g", [fn.L1(100), fn.Box(-100, 100)], ids=["x=0", "y=0"])
def test_a_zero_solution_or_multiplier_still_stops(method, g, rng):
    D, s = planted(rng, 20, 5)
    result = sc.Composite(fn.LeastSquares(D, s), g, method=method).solve(np.ones(5), tol=1e-7)

    assert_allclose(result.x, 0 if isinstance(g, fn.L1) else np.linalg.lstsq(D, s)[0], atol=1e-5)


class Logistic:
    def __init__(self, A):
        self.A = A

    def value(self, x):
        return np.logaddexp(0, self.A @ x).sum()

    def gradient(self, x):
        return self.A.T @ (1 / (1 + np.exp(-self.A @ x)))


class Absolute:
    def value(self, x):
        return np.abs(x).sum()

    def prox(self, v, step):
        return soft(v, step)


def test_plain_classes_work_and_have_no_gap(rng):
    A, x = gaussian(rng, 30, 6), cp.Variable(6)
    problem = sc.Composite(Logistic(A), Absolute())
    result = problem.solve(np.zeros(6, np.float32))

    check(result, minimum(cp.sum(cp.logistic(A @ x)) + cp.norm1(x)), certified=False)
    assert (result.gap, result.x.dtype) == (None, np.float32)
    with pytest.raises(ValueError, match="gap_tol"):
        problem.solve(np.zeros(6), gap_tol=1e-3)


def test_the_proximal_point_method_and_peaceman_rachford(rng):
    D, s = planted(rng, 20, 8)
    f = fn.LeastSquares(D, s)

    assert_allclose(
        sc.Composite(f, method="proximal_point").solve(**TIGHT).x,
        np.linalg.lstsq(D, s)[0],
        atol=1e-7,
    )
    check(
        sc.Composite(f, fn.L1(0.05), method=m.DouglasRachford(relaxation=2)).solve(),
        Oracle(D, s, 0.05).optimum,
    )


@pytest.mark.parametrize(
    "method",
    [
        m.DualSubgradient(step=0.3),
        m.DualSubgradient(step=0.1, rule="constant", normalised=False, averaging="full"),
        m.DualSubgradient(step=2, rule="harmonic"),
        m.DualSubgradient(step=lambda k: 0.1, normalised=False, averaging="none"),
    ],
    ids=["sqrt", "constant", "harmonic", "own"],
)
def test_dual_decomposition_under_inequalities_and_equalities(method, rng):
    y, A, b, x = 2 * gaussian(rng, 6), gaussian(rng, 3, 6) / 2, -np.ones(3) / 2, cp.Variable(6)
    f = fn.Separable([fn.SquaredDistance(y[:2]), fn.SquaredDistance(y[2:])], [2, 4])
    for kind, constraint in (
        (sc.InequalityConstrained, A @ x <= b),
        (sc.EqualityConstrained, A @ x == b),
    ):
        result = kind(f, A, b, method=method).solve(tol=1e-2, max_iter=50_000)
        optimum = minimum(cp.sum_squares(x - y) / 2, [constraint])

        assert result.objective == pytest.approx(optimum, rel=3e-2)
        assert 0 < result.objective * (1 - result.gap) <= optimum + 1e-7


def test_curved_inequalities():
    f, disc = fn.SquaredDistance([3.0, 4.0]), fn.SquaredDistance()
    for minimiser in (None, lambda y: f.centre / (1 + y[0])):
        result = sc.InequalityConstrained(f, [disc], 0.5, minimiser=minimiser).solve()

        assert_allclose(result.x, [0.6, 0.8], atol=2e-3)


@pytest.mark.parametrize(
    ("parts", "method", "message"),
    [
        ((fn.L1(), fn.L1()), "proximal_gradient", "f to be smooth"),
        ((fn.Zero(), fn.L1(), np.eye(2)), "proximal_gradient", r"prox of g\(Ax\)"),
        ((fn.Zero(), fn.L1()), "dual_proximal_gradient", "strongly convex"),
        ((fn.L1(), fn.L1()), m.DouglasRachford(relaxation=2), "strongly convex"),
        ((fn.L1(), fn.L1()), "dual_subgradient", "maximiser"),
        ((Logistic(np.eye(2)), fn.L1()), "quasi_newton", "Lipschitz"),
        ((Logistic(np.eye(2)), fn.L1()), "douglas_rachford", "proximal operator"),
        ((fn.SquaredDistance(), fn.L1()), m.QuasiNewton(gamma=1), "below 1/L"),
        ((fn.SquaredDistance(), fn.L1()), m.ProximalGradient(step=1.5), "at most 1/L"),
        ((fn.SquaredDistance(), fn.L1()), m.ADMM(finish=True), "finish"),
        ((fn.SquaredDistance(), fn.L1()), m.ActiveSet(), "cannot solve"),
        ((fn.L1, fn.L1()), "auto", "f must be an object"),
        ((fn.L1(), fn.L1(), np.eye(3)), "auto", "x0 must have shape"),
    ],
)
def test_an_unmet_assumption_is_named(parts, method, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.Composite(*parts, method=method).solve(np.ones(2))


def test_problems_without_a_solution_do_not_converge():
    with pytest.warns(sc.ConvergenceWarning):
        sc.Composite(fn.Quadratic(np.diag([1.0, 0]), [1, 1]), fn.L1(0.5)).solve(max_iter=500)
    with pytest.warns(sc.ConvergenceWarning, match="no point meets the constraints"):
        sc.Composite(fn.Box(0, 1), fn.Box(2, 3)).solve(np.zeros(3), max_iter=500)


def test_a_function_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"g cannot take a point of shape \(4,\)"):
        sc.Composite(fn.SquaredDistance(np.ones(4)), fn.L1(np.ones(7))).solve()

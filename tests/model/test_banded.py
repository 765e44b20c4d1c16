import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.functions import (
    L1,
    L21,
    Box,
    Huber,
    L2Ball,
    LeastSquares,
    LinfBall,
    SquaredDistance,
)
from sparsecode.methods import ADMM, InteriorPoint
from sparsecode.operators.band import Band, Factors

N = 400
rng = np.random.default_rng(0)
Y = np.sin(np.arange(N) / 90) + (np.arange(N) > 150) + 0.1 * rng.normal(size=N)
PAIR = np.column_stack([Y, Y[::-1]])
D1, D2, D3 = (sp.csr_array(np.diff(np.eye(N), k, axis=0)) for k in (1, 2, 3))
STACK = sp.vstack([D1, 30 * D2, 0.01 * sp.eye(N)]).tocsr()[rng.permutation(3 * N - 3)]
BLUR = sp.diags(np.hanning(9)[1:-1], range(-3, 4), (N, N)).tocsr()
SEEN = sp.eye(N).tocsr()[rng.random(N) < 0.7]
WEIGHTS = rng.choice([0, 1, 5.0], N - 2)


def near(x, y=Y):
    return cp.sum_squares(x - y) / 2


PROBLEMS = {
    "parabolas": (
        SquaredDistance(Y),
        L1(300),
        D3,
        lambda x: (near(x) + 300 * cp.norm1(D3 @ x), []),
    ),
    "dense and weighted": (
        SquaredDistance(Y, 2),
        L1(WEIGHTS),
        D2.toarray(),
        lambda x: (2 * near(x) + WEIGHTS @ cp.abs(D2 @ x), []),
    ),
    "shuffled stack": (
        SquaredDistance(Y),
        L1(),
        STACK,
        lambda x: (near(x) + cp.norm1(STACK @ x), []),
    ),
    "isotonic": (SquaredDistance(Y), Box(0), D1, lambda x: (near(x), [D1 @ x >= 0])),
    "concave": (SquaredDistance(Y), Box(upper=0), D2, lambda x: (near(x), [D2 @ x <= 0])),
    "slew rate": (
        SquaredDistance(Y),
        LinfBall(0.02),
        D1,
        lambda x: (near(x), [cp.abs(D1 @ x) <= 0.02]),
    ),
    "Huber": (
        SquaredDistance(Y),
        Huber(0.1),
        9 * D1,
        lambda x: (near(x) + cp.sum(cp.huber(9 * D1 @ x, 0.1)) / 2, []),
    ),
    "Whittaker": (
        SquaredDistance(Y),
        SquaredDistance(0, 1e4),
        D2,
        lambda x: (near(x) + 1e4 * near(D2 @ x, 0), []),
    ),
    "spikes": (
        L1(0.3),
        SquaredDistance(Y),
        BLUR,
        lambda x: (near(BLUR @ x) + 0.3 * cp.norm1(x), []),
    ),
    "non-negative": (Box(0), SquaredDistance(Y), BLUR, lambda x: (near(BLUR @ x), [x >= 0])),
    "deblurring": (
        LeastSquares(BLUR, Y),
        L1(2),
        D1,
        lambda x: (near(BLUR @ x) + 2 * cp.norm1(D1 @ x), []),
    ),
    "gaps": (
        LeastSquares(SEEN, SEEN @ Y),
        L1(9),
        D2,
        lambda x: (near(SEEN @ x, SEEN @ Y) + 9 * cp.norm1(D2 @ x), []),
    ),
    "columns": (
        SquaredDistance(PAIR),
        L1(9),
        D2,
        lambda x: (near(x, PAIR) + 9 * cp.sum(cp.abs(D2 @ x)), []),
    ),
    "joined columns": (
        SquaredDistance(PAIR),
        L21(9),
        D2,
        lambda x: (near(x, PAIR) + 9 * cp.sum(cp.norm(D2 @ x, 2, axis=1)), []),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_banded_problem_reaches_cvxpys_optimum_in_few_iterations(name):
    *parts, model = PROBLEMS[name]

    result = sc.Composite(*parts).solve()

    x = cp.Variable(result.x.shape)
    cost, constraints = model(x)
    best = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)
    x.value = result.x
    assert result.method == InteriorPoint() and result.n_iter < 50 and result.gap < 1e-8
    assert_allclose(cost.value, best, rtol=1e-6)
    assert all(np.max(each.violation()) < 1e-9 for each in constraints)


@pytest.mark.parametrize("f", [L1(3.0), L1(3.0 * (np.arange(N) % 50 > 0)), Box(0)])
def test_zeros_are_exact(f):
    result = sc.Composite(f, SquaredDistance(Y), BLUR).solve()
    tight = sc.Composite(f, SquaredDistance(Y), BLUR, method="semismooth_newton").solve()

    assert result.gap < 1e-8 and np.mean(result.x == 0) > 0.3
    assert np.mean((result.x == 0) == (tight.x == 0)) > 0.98


def test_unpenalised_entries_leave_a_certificate():
    A = sp.eye(N) + 0.5 * sp.eye(N, k=1)
    assert sc.Composite(L1(np.arange(N) % 2), SquaredDistance(Y), A).solve().gap < 1e-8


def test_the_trend_filter_is_the_same_as_tv1d():
    stated = sc.Composite(SquaredDistance(Y), L1(50), D2, method="interior_point").solve()
    assert_allclose(stated.x, sc.TV1D(50, order=2).solve(Y).x, atol=1e-6)


def test_any_other_function_gets_admm_with_a_banded_solve(monkeypatch):
    monkeypatch.delattr("sparsecode.methods.subproblem.conjugate_gradients")
    result = sc.Composite(SquaredDistance(Y), L2Ball(0.05), D2).solve()

    x = cp.Variable(N)
    best = cp.Problem(cp.Minimize(near(x)), [cp.norm(D2 @ x) <= 0.05]).solve(cp.CLARABEL)
    assert isinstance(result.method, ADMM)
    assert_allclose(result.objective, best, rtol=1e-4)


def test_a_subclass_is_not_taken_for_its_base():
    class Doubled(L1):
        def value(self, x):
            return 2 * super().value(x)

        def prox(self, v, step):
            return super().prox(v, 2 * step)

    result = sc.Composite(SquaredDistance(Y), Doubled(0.1), D1).solve()
    assert_allclose(result.x, sc.TV1D(0.2).solve(Y).x, atol=1e-3)


def test_impossible_bounds_are_reported():
    with pytest.warns(sc.ConvergenceWarning, match="no point meets"):
        sc.Composite(Box(0, 1), Box(0.1, 1), D1).solve()


def test_the_interior_point_says_what_it_needs():
    with pytest.raises(ValueError, match="banded A"):
        sc.Composite(SquaredDistance(Y), L1(), np.ones((3, N)), method="interior_point").solve()


@settings(max_examples=30, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), width=st.integers(1, 6), rows=st.integers(1, 40))
def test_the_rotations_solve_least_squares(seed, width, rows):
    rng, n = np.random.default_rng(seed), 12
    band = Band(rng.integers(0, n - width + 1, rows), rng.normal(size=(rows, width)), n)
    A, diagonal = band.forward(np.eye(n)), rng.uniform(0.1, 1, n)
    weights, a, b = rng.choice([0, 1, 100.0], rows), rng.normal(size=n), rng.normal(size=rows)

    found = Factors(band, diagonal[None], weights[None]).solve(a[None], b[None])

    x = np.linalg.solve(np.diag(diagonal) + A.T * weights @ A, diagonal * a + A.T @ (weights * b))
    for ours, expected in zip(found, (x, diagonal * (x - a), weights * (A @ x - b)), strict=True):
        assert_allclose(ours[0], expected, atol=1e-9)
    assert band.norm >= np.linalg.norm(A, 2) * (1 - 1e-12)


def test_enormous_weights_give_the_best_parabola():
    n = 20_000
    y, band = np.random.default_rng(0).normal(size=(1, n)), np.tile([-1.0, 3, -3, 1], (n - 3, 1))
    factors = Factors(Band(np.arange(n - 3), band, n), np.ones((1, n)), np.full((1, n - 3), 1e40))

    x = factors.solve(y, np.zeros((1, n - 3)))[0][0]

    assert_allclose(x, np.polynomial.Polynomial.fit(np.arange(n), y[0], 2)(np.arange(n)), atol=1e-5)

"""A gap is never too small, and "converged" means within 1%, also on badly scaled data."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from sklearn.datasets import load_breast_cancer
from sklearn.isotonic import isotonic_regression

import sparsecode as sc
from sparsecode import functions as F
from tests.reference import convolution_matrix, gaussian

YEARS = np.arange(1990.0, 2021)
WAVE = np.cos(np.linspace(0, 5, len(YEARS)))
unfinished = pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")


def assert_solved(result, optimum, within=0.01):
    assert result.converged
    assert result.gap <= within
    assert result.objective * (1 - result.gap) <= optimum + 1e-7 * abs(optimum)
    assert result.objective == pytest.approx(optimum, rel=within)


def least(objective):
    return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)


def polynomial_misfit(degree):
    """In centred years, which span the same polynomials and are well conditioned."""
    return 0.5 * np.polyfit(YEARS - YEARS.mean(), WAVE, degree, full=True)[1][0]


@pytest.mark.parametrize(
    "storage", [np.asarray, scipy.sparse.csr_array, aslinearoperator, lambda D: 1j * D]
)
def test_an_intercept_beside_unix_times(rng, storage):
    t, others = np.arange(60.0), gaussian(rng, 60, 10)
    y, x = t / 60 + 0.05 * gaussian(rng, 60), cp.Variable(12)
    optimum = least(cp.sum_squares(np.c_[t**0, t, others] @ x - y) / 2 + 0.5 * cp.norm1(x[2:]))
    D = storage(np.c_[t**0, 1.7e9 + t, others])

    assert_solved(sc.BPDN(D, 0.5, weights=np.r_[0, 0, np.ones(10)]).solve(y), optimum)


@pytest.mark.parametrize("degree", [2, 3])
def test_a_polynomial_in_calendar_years(degree):
    V = np.vander(YEARS, degree + 1)

    assert_solved(sc.BPDN(V, 0).solve(WAVE), polynomial_misfit(degree), 1e-4)
    assert_solved(sc.Composite(F.LeastSquares(V, WAVE)).solve(), polynomial_misfit(degree), 1e-4)


@unfinished
@pytest.mark.parametrize("method", ["admm", "quasi_newton", "douglas_rachford", "linearised_admm"])
@pytest.mark.parametrize("degree", [3, 6])
def test_a_method_that_fails_on_calendar_years_says_so(method, degree):
    V = np.vander(YEARS, degree + 1)
    runs = (
        sc.BPDN(V, 0, method=method).solve(WAVE, max_iter=200),
        sc.Composite(F.LeastSquares(V, WAVE), method=method).solve(max_iter=200),
    )

    for result in runs:
        assert result.objective * (1 - result.gap) <= 1.000001 * polynomial_misfit(degree)
        assert not result.converged or result.objective <= 1.01 * polynomial_misfit(degree)


@pytest.mark.parametrize(("scale", "gap_tol"), [(100, 1e-2), (1e4, 1e-4)])
def test_a_miss_is_not_measured_against_the_starting_point(rng, scale, gap_tol):
    A, b = gaussian(rng, 3, 19), gaussian(rng, 3)
    problem = sc.EqualityConstrained(F.SquaredDistance(np.zeros(19)), A, b)
    result = problem.solve(scale * np.linalg.pinv(A) @ b, gap_tol=gap_tol)

    assert norm(A @ result.x - b) <= 1.01 * gap_tol * norm(b)
    assert result.objective == pytest.approx(norm(np.linalg.pinv(A) @ b) ** 2 / 2, rel=5 * gap_tol)


@unfinished
def test_a_point_that_misses_its_constraint_has_a_gap(rng):
    D, s = gaussian(rng, 10, 30), gaussian(rng, 10)
    runs = (
        sc.BasisPursuit(D, method="admm").solve(s, max_iter=1),
        sc.EqualityConstrained(F.L1(), D, s, method="relaxed_ppa").solve(max_iter=1),
    )

    for result in runs:
        assert result.gap >= 0.5 * norm(D @ result.x - s) / norm(s) > 0


def test_the_objective_is_that_of_the_rounded_solution(rng):
    y = 1e4 + gaussian(rng, 5)
    with pytest.warns(sc.ConvergenceWarning, match="use float64"):  # No float32 x is within 1%.
        result = sc.Composite(F.SquaredDistance(y), F.L1(1e-12)).solve(np.zeros(5, np.float32))
    x = result.x.astype(float)

    assert result.n_iter < 1000
    assert np.array_equal(result.x, y.astype(np.float32))
    assert result.objective == pytest.approx(norm(x - y) ** 2 / 2 + 1e-12 * x.sum(), rel=1e-9)
    assert result.objective * (1 - result.gap) <= 1.000001e-12 * y.sum()


@pytest.mark.parametrize(
    "problem",
    [
        sc.EqualityConstrained(F.Box(0, 1), np.ones((1, 4)), [10.0]),
        sc.EqualityConstrained(F.SquaredDistance([0.0]), [[1.0], [1.0]], [1.0, 2.0]),
        sc.InequalityConstrained(F.SquaredDistance([0.0]), [[1.0], [-1.0]], [1.0, -2.0]),
        sc.TwoBlock(F.Box(0), F.L2Ball(1), np.eye(2), np.eye(2), [-2.0, 1.0]),
    ],
)
def test_an_infeasible_stated_problem_is_called_so_promptly(problem):
    with pytest.warns(sc.ConvergenceWarning, match="no point meets"):
        result = problem.solve()

    assert result.status == "infeasible"
    assert result.n_iter <= 500
    assert result.gap > 0.01


@pytest.mark.parametrize("scale", [1e-2, 1e-8, 1e8])
def test_rows_of_very_different_scale(scale):
    A, b = np.array([[1, 2, 0], [0, 0, scale]]), np.array([5, scale])
    shortest = sc.EqualityConstrained(F.SquaredDistance(np.zeros(3)), A, b).solve()
    sparsest = sc.BasisPursuit(A + 0j).solve(b)

    assert_allclose(shortest.x, [1, 2, 1], atol=1e-4)
    assert_allclose(sparsest.x, [0, 2.5, 1], atol=1e-4)


def test_columns_of_very_different_scale(rng):
    D = gaussian(rng, 30, 3) * [1e4, 1, 1]
    s, x = D @ [1e-4, 1, -1] + 0.1 * gaussian(rng, 30), cp.Variable(3)
    optimum = least(cp.sum_squares(D @ x - s) / 2 + 0.01 * cp.norm1(x))

    assert_solved(sc.BPDN(D + 0j, 0.01).solve(s), optimum)
    assert_solved(sc.MMVBPDN(D, 0, joint=0.01).solve(s[:, None]), optimum)


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_a_tall_dictionary_in_single_precision(method):
    features, labels = load_breast_cancer(return_X_y=True)
    D, S = features - features.mean(0), np.eye(2)[labels] - np.eye(2)[labels].mean(0)
    X = cp.Variable((30, 2))
    optimum = least(cp.sum_squares(D @ X - S) / 2 + 5 * cp.sum(cp.norm(X, axis=1)))
    result = sc.MMVBPDN(D, 0, joint=5, method=method).solve(S.astype(np.float32))

    assert result.x.dtype == np.float32
    assert_solved(result, 1.00001 * optimum)


def test_masked_joint_coding_at_a_tiny_lam(rng):
    D, known, X = gaussian(rng, 20, 40), rng.random((20, 4)) < 0.7, cp.Variable((40, 4))
    S = D[:, :4] @ gaussian(rng, 4, 4) + 0.01 * gaussian(rng, 20, 4)
    misfit = cp.sum_squares(cp.multiply(known, D @ X - S)) / 2
    optimum = 1e-6 * least(1e6 * misfit + cp.sum(cp.abs(X)) + cp.sum(cp.norm(X, axis=1)))

    assert_solved(sc.MMVBPDN(D, 1e-6, joint=1e-6).solve(S, observed=known), optimum)


def test_isotonic_regression(rng):
    y = np.linspace(0, 1, 400) + 0.3 * gaussian(rng, 400)
    fit, rises = isotonic_regression(y), scipy.sparse.diags([-1.0, 1.0], [0, 1], (399, 400)).tocsr()
    problems = (
        sc.Composite(F.SquaredDistance(y), F.Box(0), rises),
        sc.InequalityConstrained(F.SquaredDistance(y), -rises),
    )

    for result in (problem.solve() for problem in problems):
        assert_solved(result, norm(y - fit) ** 2 / 2, 1e-4)
        assert_allclose(result.x, fit, atol=1e-3)


def test_inequalities_given_as_functions():
    ball = F.SquaredDistance(np.zeros(2))
    result = sc.InequalityConstrained(F.SquaredDistance([3.0, 4.0]), [ball], 0.5).solve()

    assert_solved(result, 8.0, 1e-4)
    assert_allclose(result.x, [0.6, 0.8], atol=1e-4)


@pytest.mark.parametrize("g", [F.Box(0), F.TotalVariation(0.5), F.L1(np.r_[0, np.ones(5)])])
def test_a_function_with_free_directions_has_a_finite_gap(rng, g):
    result = sc.Composite(F.LeastSquares(gaussian(rng, 15, 6), gaussian(rng, 15)), g).solve()

    assert result.converged
    assert result.gap < 1e-4


def test_an_unpenalised_impulse_filter_fits_exactly(rng):
    filters, image = gaussian(rng, 5, 5, 6), gaussian(rng, 40, 40).cumsum(0)
    filters[..., 0] = np.eye(1, 25).reshape(5, 5)
    result = sc.ConvBPDN(filters, 0.05, weights=np.arange(6) > 0).solve(image)

    assert result.converged
    assert_allclose(result.x[..., 0], image, atol=1e-10)
    assert not result.x[..., 1:].any()


@pytest.mark.parametrize("lam", [1, 0.01, 0.001])
def test_l1_fidelity(rng, lam):
    filters, x = gaussian(rng, 8, 3), cp.Variable(3 * 70)
    D = convolution_matrix(filters[:, None], (70,))
    s = D @ (gaussian(rng, x.size) * (rng.random(x.size) < 0.1))
    optimum = lam * least(cp.norm1(D @ x - s) / lam + cp.norm1(x))

    assert_solved(sc.ConvBPDN(filters, lam, fidelity="l1").solve(s), optimum)


def test_an_exact_fit_under_l1_fidelity_on_a_long_signal(rng):
    codes = gaussian(rng, 2000, 3) * (rng.random((2000, 3)) < 0.03)
    problem = sc.ConvBPDN(gaussian(rng, 8, 3), 0.001, fidelity="l1")
    result = problem.solve(problem.reconstruct(codes), max_iter=1000)

    assert_solved(result, 0.001 * np.abs(codes).sum())


def test_the_default_goes_on_until_its_gap_confirms_the_residuals(rng):
    problem, image = sc.ConvBPDN(gaussian(rng, 4, 4, 8), 0.1, fidelity="l1"), gaussian(rng, 40, 40)
    by_residuals, confirmed = problem.solve(image, tol=1e-3), problem.solve(image)

    assert by_residuals.converged and confirmed.converged
    assert confirmed.gap <= 0.01 < by_residuals.gap


@unfinished
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_the_history_has_the_papers_dual_residual_at_any_size(rng, tol):
    D = gaussian(rng, 60, 5000, dtype=complex)
    result = sc.BasisPursuit(aslinearoperator(D)).solve(D[:, :40].sum(1), tol=tol, max_iter=300)
    scale = result.history["dual_norm"][-1] / result.history["dual_residual"][-1]

    assert scale == pytest.approx(norm(D.conj().T @ result.dual), rel=0.2)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e15, 1e30])
def test_a_far_bound_is_not_taken_for_none(scale, rng):
    A, b, y = gaussian(rng, 12, 30), gaussian(rng, 12), gaussian(rng, 30)
    f = F.SquaredDistance(scale * y)
    result = sc.Composite(f, F.Box(upper=scale * b), A, method="semismooth_newton").solve()
    x = cp.Variable(30)
    best = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2), [A @ x <= b]).solve(cp.CLARABEL)

    assert result.gap < 1e-6
    assert result.objective / scale**2 == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("offset", [0, 1e6, 1e10])
def test_an_exact_fit_is_taken_to_the_last_digits(offset, rng):
    A = 1 + gaussian(rng, 25, 60)
    b = A @ (offset + gaussian(rng, 60))
    result = sc.Composite(F.LeastSquares(A, b)).solve()

    assert result.converged
    assert norm(A @ result.x - b) < 1e-15 * norm(b)

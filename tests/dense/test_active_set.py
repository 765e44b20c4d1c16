import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.methods import ActiveSet
from tests.reference import Oracle, gaussian, planted

both_forms = pytest.mark.parametrize("method", [ActiveSet(working_set=w) for w in (False, True)])

SPOIL = {
    "plain": lambda D, rng: D,
    "duplicates": lambda D, rng: np.hstack([D, D, -D]),
    "dependent": lambda D, rng: np.hstack([D, (D + np.roll(D, 1, 1)) / 2]),
    "near duplicates": lambda D, rng: np.hstack([D, D + 1e-7 * gaussian(rng, *D.shape)]),
    "zero atoms": lambda D, rng: np.hstack([0 * D, D]),
    "unnormalised": lambda D, rng: D * 10 ** rng.uniform(-2, 2, D.shape[1]),
    "low rank": lambda D, rng: D[:, :3] @ gaussian(rng, min(3, D.shape[1]), 30),
    "ties": lambda D, rng: np.sign(D),
}


@both_forms
@settings(max_examples=150)
@given(
    st.sampled_from(sorted(SPOIL)),
    st.integers(1, 40),
    st.integers(1, 150),
    st.sampled_from([0.9, 0.1, 1e-2, 1e-4, 1e-6]),
    st.integers(0, 1000),
)
def test_the_optimality_conditions_hold(method, kind, n_samples, n_atoms, fraction, seed):
    rng = np.random.default_rng(seed)
    D, s = SPOIL[kind](gaussian(rng, n_samples, n_atoms), rng), gaussian(rng, n_samples)
    s = np.sign(s) if kind == "ties" else s
    lam = fraction * max(np.abs(D.T @ s).max(), 1e-3)
    result = sc.BPDN(D, lam, method=method).solve(s, tol=1e-8)
    c, active = D.T @ (s - D @ result.x), result.x != 0

    assert result.gap <= 1e-8
    assert np.abs(c).max() <= lam * (1 + 1e-5)
    assert_allclose(c[active], lam * np.sign(result.x[active]), rtol=1e-5)


@both_forms
def test_a_vanishing_lam_gives_a_full_support_and_a_tight_gap(method, rng):
    D, s = planted(rng, 30, 90)
    result = sc.BPDN(D, 1e-11, method=method).solve(s)

    assert np.count_nonzero(result.x) == 30
    assert np.abs(result.x).sum() == pytest.approx(Oracle(D, s, sigma=0).optimum, rel=1e-6)


@pytest.mark.parametrize("method", ["auto", ActiveSet(working_set=True), "admm"])
@pytest.mark.parametrize("shape", [(30, 10), (10, 30)])
def test_lam_zero_is_least_squares(method, shape, rng):
    D, s = planted(rng, *shape)
    result = sc.BPDN(D, 0, method=method).solve(s, tol=1e-9)

    assert_allclose(D @ result.x, D @ np.linalg.lstsq(D, s)[0], atol=1e-7)


def test_a_large_problem_grows_and_prunes_its_working_set(rng):
    D, s = planted(rng, 300, 3000, noise=0.1)
    result = sc.BPDN(D, 0.05, method="active_set").solve(s)

    assert result.n_iter > 3
    assert np.abs(D.T @ (s - D @ result.x)).max() <= 0.05 * (1 + 1e-9)
    assert result.gap < 1e-11


@both_forms
def test_a_tolerance_below_rounding_ends_promptly_and_honestly(method, rng):
    D, S = planted(rng, n_signals=20)
    with pytest.warns(sc.ConvergenceWarning, match="rounding"):
        result = sc.MMVBPDN(D, 0.05, method=method).solve(S.astype(np.float32), gap_tol=1e-17)

    assert (result.status, result.x.dtype) == ("stalled", np.float32)
    assert result.n_iter < 10
    assert 0 < result.gap < 1e-7


@both_forms
def test_any_warm_start_leads_to_the_same_solution(method, rng):
    D, s = planted(rng)
    problem = sc.BPDN(D, 0.05, method=method)

    assert_allclose(problem.solve(s, warm_start=gaussian(rng, 40)).x, problem.solve(s).x, atol=1e-9)


def test_a_path_equals_separate_solves(rng):
    D, S = planted(rng, n_signals=3)
    lams = [0.01, 5.0, 0.1, 0.3]

    for lam, result in zip(lams, sc.MMVBPDN(D, 1).path(S, lams), strict=True):
        assert_allclose(result.x, sc.MMVBPDN(D, lam).solve(S).x, atol=1e-9)


@pytest.mark.parametrize("operator", [False, True])
def test_debiasing_is_least_squares_on_the_support(operator, rng):
    from scipy.sparse.linalg import aslinearoperator

    D, s = planted(rng)
    problem, known = sc.BPDN(aslinearoperator(D) if operator else D, 0.1), rng.random(20) < 0.8
    result = problem.solve(s, observed=known)
    x, support = problem.debias(s, result, observed=known), result.x != 0

    assert not x[~support].any()
    assert_allclose(x[support], np.linalg.lstsq(D[known][:, support], s[known])[0], atol=1e-9)


def test_the_sparse_view_holds_the_codes(rng):
    D, S = planted(rng, n_signals=3)
    result = sc.MMVBPDN(D, 0.1).solve(S)

    assert result.to_sparse().nnz == np.count_nonzero(result.x)
    assert_allclose(result.to_sparse().toarray(), result.x)


@pytest.mark.parametrize("nonneg", [False, True])
def test_repeated_atoms_fit_exactly_without_a_penalty(nonneg, rng):
    D, s = rng.standard_normal((20, 40)), rng.standard_normal(20)
    D = np.hstack([D, D, -D])
    assert_allclose(D @ sc.BPDN(D, 0, nonneg=nonneg).solve(s).x, s, atol=1e-9)


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
@pytest.mark.parametrize("lam", [0, 1e-12])
def test_a_nearly_singular_dictionary_gives_a_sane_fit(lam, rng):
    D = np.exp(-((np.linspace(0, 1, 20)[:, None] - np.linspace(0, 1, 40)) ** 2) / 0.02)
    s = rng.standard_normal(20)
    truncated = D @ np.linalg.lstsq(D, s, rcond=1e-4)[0]
    assert sc.BPDN(D, lam).solve(s).objective <= 0.5 * np.sum((truncated - s) ** 2)


def test_signals_too_quiet_to_code_are_certified_with_the_others(rng):
    D, S = gaussian(rng, 8, 20), gaussian(rng, 8, 200) * np.geomspace(1e-3, 1, 200)
    result = sc.MMVBPDN(D, 0.3).solve(S)
    residual = S - D @ result.x

    assert 0.2 < result.x.any(0).mean() < 0.5
    assert np.abs(D.T @ residual).max() <= 0.3 + 1e-12
    assert np.abs(result.dual - residual).max() < 1e-12
    assert result.objective == pytest.approx(np.sum(residual**2) / 2 + 0.3 * np.abs(result.x).sum())

"""Every combination of terms, by every method that takes it, against CVXPY."""

import itertools

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import sparsecode as sc
from sparsecode.methods import ADMM, ActiveSet
from tests.reference import Oracle, first_iterations, planted

FORMS = [{"lam": 0.05}, {"sigma": np.array([0.15, 0.2, 0.3])}, {"radius": np.array([1, 2, 1.5])}]
EXTRAS = ["weights", "nonneg", "l2", "joint", "observed", "complex"]


def combinations():
    subsets = [each for size in (0, 1, 2, 5) for each in itertools.combinations(EXTRAS, size)]
    for form, extras in itertools.product(FORMS, subsets):
        if not ({"complex", "nonneg"} <= {*extras} or ("radius" in form and "joint" in extras)):
            yield pytest.param(form, extras, id="-".join([*form, *extras]))


@pytest.mark.parametrize(("form", "extras"), list(combinations()))
def test_each_model_agrees_with_cvxpy(form, extras, rng):
    D, S = planted(rng, 14, 40, 3, complex if "complex" in extras else float)
    weights, known = rng.uniform(0.5, 2, (40, 3)), rng.uniform(0.5, 2, S.shape)
    weights[[0, 7], [1, 2]], known[rng.random(S.shape) < 0.2] = 0, 0
    values = {"weights": weights, "nonneg": True, "l2": 0.2, "joint": 0.1}
    terms = form | {name: values[name] for name in extras if name in values}
    data = {"observed": known} if "observed" in extras else {}
    oracle = Oracle(D, S, **terms, **data)

    admm = sc.MMVBPDN(D, **terms, method="admm")
    oracle.check_solution(admm.solve(S, **data, gap_tol=1e-6, max_iter=30_000))
    oracle.check_certificate(first_iterations(admm, S, 7, **data))
    oracle.check_solution(sc.MMVBPDN(D, **terms).solve(S, **data), rtol=1e-4)
    if {"joint", "complex"} & {*extras} or ("l2" in extras and "lam" not in form):
        with pytest.raises(ValueError, match="use method='admm'"):
            sc.MMVBPDN(D, **terms, method="active_set").solve(S, **data)
        return
    for working_set in (False, True):
        exact = sc.MMVBPDN(D, **terms, method=ActiveSet(working_set=working_set)).solve(S, **data)
        oracle.check_solution(exact, rtol=1e-6)
        assert exact.gap < 1e-9


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_closed_forms(method):
    def solve(signal, **terms):
        return sc.BPDN(np.eye(2), **terms, method=method).solve(signal, gap_tol=1e-12).x

    assert_allclose(solve([2, -2], lam=0.5, nonneg=True), [1.5, 0], atol=1e-5)
    assert_allclose(solve([0, 3 + 4j], lam=1), [0, 2.4 + 3.2j], atol=1e-5)
    assert_allclose(solve([3, -1], radius=1), [1, 0], atol=1e-5)
    assert_allclose(solve([3, -1], lam=1, l2=1), [1, 0], atol=1e-5)
    assert not solve([3, -4], sigma=5).any()
    assert not solve([3, -4], radius=0).any()


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_unobserved_samples_have_no_effect(method, rng):
    D, S = planted(rng, n_signals=4)
    known, problem = rng.random(S.shape) < 0.7, sc.MMVBPDN(D, 0.05, method=method)
    results = [problem.solve(np.where(known, S, junk), observed=known) for junk in (0, 1e9, np.nan)]

    assert results[0].x.any()
    assert all(np.array_equal(each.x, results[0].x) for each in results)
    with pytest.raises(ValueError, match="signal must be finite"):
        problem.solve(np.where(known, np.nan, S), observed=known)


def test_a_vector_of_weights_or_observations_applies_to_every_column(rng):
    D, S = planted(rng, 20, 20, 20)
    weights, known = rng.uniform(0.5, 2, 20), rng.random(20) < 0.7
    result = sc.MMVBPDN(D, 0.05, weights=weights).solve(S, observed=known)

    Oracle(D, S, 0.05, weights=weights, observed=known).check_solution(result)


def test_joint_makes_the_columns_share_a_support(rng):
    D, S = planted(rng, n_signals=6)
    active = sc.MMVBPDN(D, 0, joint=0.3).solve(S).x != 0

    assert 0 < active.sum() < active.size
    assert (active == active[:, :1]).all()


def test_lam_max_accounts_for_the_other_terms(rng):
    D, S = planted(rng, n_signals=3)
    for terms in ({"joint": 0.5}, {"nonneg": True, "weights": rng.uniform(1, 2, 40)}):
        lam = sc.MMVBPDN(D, 1, **terms).lam_max(S)

        assert not sc.MMVBPDN(D, 1.001 * lam, **terms).solve(S).x.any()
        assert sc.MMVBPDN(D, 0.99 * lam, **terms).solve(S).x.any()


def as_operator(D):
    return LinearOperator(D.shape, lambda x: D @ x, lambda y: D.conj().T @ y, dtype=D.dtype)


@pytest.mark.parametrize("wrap", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, as_operator])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("form", [{"lam": 0.05}, {"sigma": 0.2}])
def test_sparse_matrices_and_operators_agree_with_cvxpy(wrap, dtype, method, form, rng):
    D, s = planted(rng, dtype=dtype)
    problem = sc.BPDN(wrap(D), **form, method=method)
    result = problem.solve(s, gap_tol=1e-6, max_iter=5000)

    Oracle(D, s, **form).check_solution(result)
    assert_allclose(problem.reconstruct(result.x), D @ result.x, atol=1e-12)


@pytest.mark.parametrize("wrap", [lambda D: D, as_operator])
def test_a_huge_operator_is_never_made_dense(wrap, rng):
    diagonal, s = rng.uniform(1, 2, 200_000), rng.standard_normal(200_000)
    result = sc.BPDN(wrap(scipy.sparse.diags_array(diagonal)), 1.0).solve(s)

    expected = np.sign(s) * np.maximum(diagonal * np.abs(s) - 1, 0) / diagonal**2
    assert_allclose(result.x, expected, atol=1e-3)


def test_the_finish_makes_admm_exact(rng):
    D, S = planted(rng, n_signals=30)
    plain = sc.MMVBPDN(D, 0.05, method="admm").solve(S)
    finished = sc.MMVBPDN(D, 0.05, method=ADMM(finish=True)).solve(S)

    assert finished.gap < 1e-12 < 1e-6 < plain.gap
    assert finished.n_iter == plain.n_iter
    Oracle(D, S, 0.05).check_solution(finished, rtol=1e-7)

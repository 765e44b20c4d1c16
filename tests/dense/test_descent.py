"""Coordinate descent with a matrix."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sparsecode as sc
from sparsecode.dense import _descent_kernels as kernels
from sparsecode.dense.columns import ColumnStore
from sparsecode.dense.problem import read_dictionary
from tests.reference import Oracle, gaussian, minimum, planted, soft

DESCENT = {"method": "coordinate_descent"}
STORAGE = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "sparse": scipy.sparse.csr_array,
    "operator": aslinearoperator,
}
WEIGHTS = np.r_[0, 0, np.linspace(0.5, 2, 38)]
MODELS = {
    "plain": {"lam": 0.05},
    "weights": {"lam": 0.05, "weights": WEIGHTS},
    "nonneg": {"lam": 0.02, "nonneg": True},
    "l2": {"lam": 0.05, "l2": 0.3},
    "ridge alone": {"lam": 0.0, "l2": 0.3},
    "joint": {"lam": 0.0, "joint": 0.2},
    "joint and all": {"lam": 0.02, "joint": 0.1, "l2": 0.1, "weights": WEIGHTS, "nonneg": True},
    "sigma": {"sigma": 0.3},
    "sigma and l2": {"sigma": 0.3, "l2": 0.5, "weights": WEIGHTS},
    "equality": {"sigma": 0.0},
    "radius": {"radius": 1.5, "weights": WEIGHTS},
}


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("name", MODELS)
def test_each_model_agrees_with_cvxpy(name, dtype, rng):
    D, S = planted(rng, n_signals=2, dtype=dtype)
    D, observed = D * (rng.random(D.shape) < 0.7), np.r_[0, rng.uniform(0.5, 2, 19)]
    terms = MODELS[name] | ({"nonneg": False} if dtype is complex else {})
    oracle = Oracle(D, S, **terms, observed=observed)

    for store in STORAGE.values():
        result = sc.MMVBPDN(store(D), **terms, **DESCENT).solve(S, observed=observed)
        oracle.check_solution(result, rtol=1e-7)
        assert result.gap < 1e-8


@pytest.mark.parametrize("terms", [{"lam": 0.1, "l2": 0.2}, {"sigma": 0.4}], ids=str)
def test_groups_of_a_sparse_matrix_with_an_unpenalised_one(terms, rng):
    (D, s), labels = planted(rng), rng.permutation(40) // 4
    weights, x = np.r_[0, np.ones(9)], cp.Variable(40)
    groups = sc.functions.GroupL2(labels, weights, l1=0.3)
    norm = sum(w * cp.norm(x[labels == g]) for g, w in enumerate(weights)) + 0.3 * cp.norm1(x)
    if "sigma" in terms:
        optimum = minimum(norm, [cp.norm(D @ x - s) <= 0.4])
    else:
        optimum = minimum(cp.sum_squares(D @ x - s) / 2 + 0.1 * norm + 0.1 * cp.sum_squares(x))
    result = sc.BPDN(scipy.sparse.csc_array(D), **terms, regulariser=groups, **DESCENT).solve(s)

    assert result.objective == pytest.approx(optimum, rel=1e-7)
    assert result.gap <= 1e-9


@given(
    shape=st.tuples(st.integers(1, 60), st.integers(1, 400)),
    share=st.sampled_from([1.5, 0.5, 0.05]),
    scale=st.sampled_from([1e-30, 1.0, 1e30]),
    storage=st.sampled_from(["rows", "columns", "sparse"]),
)
def test_descent_meets_the_optimality_conditions(shape, share, scale, storage):
    rng = np.random.default_rng(shape)
    D, s = scale * gaussian(rng, *shape) * (rng.random(shape) < 0.6), gaussian(rng, shape[0])
    lam = share * np.abs(D.T @ s).max() or 1.0
    x = sc.BPDN(STORAGE[storage](D), lam, **DESCENT).solve(s).x
    c = D.T @ (s - D @ x) / lam

    assert np.abs(c).max() < 1 + 1e-7
    assert_allclose(c[x != 0], np.sign(x[x != 0]), atol=1e-4)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("storage", ["rows", "sparse"])
def test_a_sweep_equals_numpy(storage, dtype, rng):
    D, s = planted(rng, 13, 9, dtype=dtype)
    x = gaussian(rng, 9, dtype=dtype)
    columns = ColumnStore(read_dictionary(STORAGE[storage](D), "D"), None)[np.arange(9)]
    penalty = kernels.Penalty(np.arange(10), np.zeros(9), np.full((9, 1), 0.3), 0.5, False)
    c, zeros = D.conj().T @ (s - D @ x), np.zeros((1, 13), dtype)
    step, _ = kernels.descend(
        columns, penalty, np.ones(9), x[:, None], c[:, None], zeros, 0.0, 1, 4
    )

    expected = x.copy()
    for j in range(9):
        expected[j] = soft(expected[j] + np.vdot(D[:, j], s - D @ expected), 0.3) / 1.5
    assert_allclose(x + step[:, 0], expected, atol=1e-13)


@pytest.mark.parametrize("scale", [1.0, 1e-40])
def test_sweeps_in_single_precision_reach_the_gap_of_double(scale, rng):
    D = scale * gaussian(rng, 700, 1200)
    s = D[:, :250] @ gaussian(rng, 250) + 3 * scale * gaussian(rng, 700)
    lam = 0.02 * np.abs(D.T @ s).max()
    result = sc.BPDN(D, lam, **DESCENT).solve(s)

    assert np.count_nonzero(result.x) > 300
    assert np.abs(D.T @ (s - D @ result.x)).max() < lam * (1 + 1e-8)
    assert result.gap <= 1e-9
    assert result.n_iter < 15


def test_an_equality_recovers_a_wide_range_of_sizes(rng):
    A = scipy.sparse.random_array((600, 1500), density=0.04, rng=rng, data_sampler=rng.normal)
    x = np.zeros(1500)
    x[rng.choice(1500, 90, replace=False)] = np.geomspace(1e-4, 1, 90)
    result = sc.BasisPursuit(A, **DESCENT).solve(A @ x)

    assert_allclose(result.x, x, atol=1e-9)
    assert np.count_nonzero(result.x) == 90
    assert result.n_iter < 50


@pytest.mark.parametrize("terms", [{"sigma": 0.0}, {"sigma": 0.5}, {"radius": 8.0}], ids=str)
def test_a_bound_can_start_from_its_own_solution(terms, rng):
    D, s = planted(rng, 200, 400, noise=0)
    problem = sc.BPDN(D, **terms, **DESCENT)
    cold = problem.solve(s)
    warm = problem.solve(s, warm_start=cold)

    assert warm.gap <= 1e-9
    assert_allclose(warm.x, cold.x, atol=1e-7)


def test_a_path_of_groups_may_end_at_zero(rng):
    D, s = planted(rng, 60, 40)
    groups = sc.functions.GroupL2(rng.permutation(40) // 4)
    path = sc.BPDN(D, regulariser=groups, **DESCENT).path(s, [100, 0])

    assert not path[0].x.any()
    assert_allclose(path[1].x, np.linalg.lstsq(D, s)[0], atol=1e-4)


def test_an_impossible_bound_is_infeasible(rng):
    with pytest.warns(sc.ConvergenceWarning, match="no point meets"):
        result = sc.BasisPursuit(gaussian(rng, 30, 5), 0.1, **DESCENT).solve(gaussian(rng, 30))
    assert result.status == "infeasible"


def test_a_radius_that_is_not_reached_gives_least_squares(rng):
    D, s = gaussian(rng, 30, 5), gaussian(rng, 30)
    result = sc.BPDN(D, radius=100, **DESCENT).solve(s)

    assert_allclose(result.x, np.linalg.lstsq(D, s)[0], atol=1e-8)


def test_a_large_batch_in_single_precision_and_from_a_warm_start(rng):
    D, S = (each.astype(np.float32) for each in planted(rng, n_signals=40))
    problem = sc.MMVBPDN(D, 0.05, **DESCENT)
    cold = problem.solve(S)
    warm = problem.solve(S, warm_start=gaussian(rng, 40, 40))

    assert cold.x.dtype == np.float32
    assert_allclose(cold.x, sc.MMVBPDN(D, 0.05, method="active_set").solve(S).x, atol=1e-4)
    assert_allclose(warm.x, cold.x, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "observed", "cause"),
    [
        ({"lam": 1, "loss": sc.functions.L1()}, None, "a loss other than"),
        ({"regulariser": sc.functions.TreeL2(np.arange(40) - 1)}, None, "a regulariser other than"),
        ({"sigma": 1, "joint": 1}, None, "sigma together with joint"),
        ({"radius": 1, "l2": 1}, None, "l2 together with radius"),
        ({"lam": 1, "joint": 1}, np.eye(20, 2), "joint, if observed differs"),
    ],
)
def test_it_names_what_it_cannot_handle(terms, observed, cause, rng):
    D, S = planted(rng, n_signals=2)
    with pytest.raises(ValueError, match=f"CoordinateDescent cannot handle {cause}"):
        sc.MMVBPDN(D, **terms, **DESCENT).solve(S, observed=observed)

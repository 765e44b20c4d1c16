import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from tests.reference import (
    Oracle,
    awkward_copies,
    first_iterations,
    planted,
    residual_rows,
    textbook_admm,
)

both_methods = pytest.mark.parametrize("method", ["auto", "admm"])


@pytest.mark.parametrize(
    "shape", [(20, 40, 1), (20, 41, 37), (30, 12, 3), (30, 12, 50), (9, 150, 16)]
)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_admm_gives_the_textbook_iterates(shape, dtype, tol, rng):
    D, S = planted(rng, *shape)
    result = first_iterations(sc.MMVBPDN(D, 0.05, method="admm"), S.astype(dtype), 8)
    z, rows = textbook_admm(D, S, 0.05, result.history["rho"], 1.8)

    assert result.x.dtype == dtype
    assert_allclose(result.x, z, atol=tol)
    assert_allclose(residual_rows(result), rows, rtol=10 * tol)


def test_one_factorisation_serves_every_rho_and_every_solve(rng, monkeypatch):
    calls, eigh = [], scipy.linalg.eigh
    monkeypatch.setattr(scipy.linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    D, S = planted(rng, n_signals=30)
    problem = sc.MMVBPDN(D, 0.05, method="admm")

    assert len(set(problem.solve(S).history["rho"])) > 5
    problem.solve(S[:, :2])
    assert len(calls) == 1


@both_methods
def test_many_signals_equal_one_at_a_time(method, rng):
    D, S = planted(rng, n_signals=25)
    together = sc.MMVBPDN(D, 0.05, method=method).solve(S, gap_tol=1e-11)
    single = sc.BPDN(D, 0.05, method=method)

    Oracle(D, S, 0.05).check_solution(together)
    assert_allclose(together.x.T, [single.solve(s, gap_tol=1e-11).x for s in S.T], atol=1e-7)


@both_methods
def test_the_dual_point_is_feasible_and_explains_the_gap(method, rng):
    D, S = planted(rng, n_signals=25)
    result = sc.MMVBPDN(D, 0.05, method=method).solve(S)
    bound = np.sum(result.dual * S) - 0.5 * np.sum(result.dual**2)

    assert np.abs(D.T @ result.dual).max() <= 0.05 * (1 + 1e-12)
    assert result.gap == pytest.approx(1 - bound / result.objective, abs=1e-13)


@both_methods
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (np.float64, 255),
        (np.float64, 1e-90),
        (np.float64, 1e90),
        (np.float32, 1e-30),
        (np.float32, 1e30),
    ],
)
def test_scaling_the_signal_and_lam_scales_the_solution(method, dtype, scale, rng):
    D, s = planted(rng)
    plain = sc.BPDN(D, 0.1, method=method).solve(s)
    scaled = sc.BPDN(D, 0.1 * scale, method=method).solve((scale * s).astype(dtype))

    assert np.count_nonzero(plain.x) > 0
    assert (scaled.n_iter, scaled.x.dtype) == (plain.n_iter, dtype)
    assert_allclose(scaled.x.astype(float) / scale, plain.x, atol=100 * np.finfo(dtype).eps)


@both_methods
def test_lam_max_and_a_zero_signal_give_exact_zeros(method, rng):
    D, s = planted(rng)
    lam = sc.BPDN(D, 1).lam_max(s)
    assert lam == pytest.approx(np.abs(D.T @ s).max())

    for signal in (s, 0 * s):
        result = sc.BPDN(D, lam, method=method).solve(signal)
        assert result.converged
        assert not result.x.any()


@both_methods
def test_one_iteration_is_reported_as_not_converged(method, rng):
    D, s = planted(rng)
    with pytest.warns(sc.ConvergenceWarning):
        result = sc.BPDN(D, 0.05, method=method).solve(s, max_iter=1)

    assert result.status == "max_iter"
    Oracle(D, s, 0.05).check_certificate(result)


@both_methods
def test_storage_does_not_matter_and_inputs_stay_unchanged(method, rng, tmp_path):
    D, S = planted(rng, n_signals=25)
    expected = sc.MMVBPDN(D, 0.1, method=method).solve(S).x

    for odd_D, odd_S in zip(awkward_copies(D, tmp_path), awkward_copies(S, tmp_path), strict=True):
        assert_allclose(sc.MMVBPDN(odd_D, 0.1, method=method).solve(odd_S).x, expected, atol=1e-9)
        assert_array_equal(odd_D, D)
        assert_array_equal(odd_S, S)


@both_methods
def test_the_signal_sets_the_precision(method):
    for atoms, signal, expected in ["fdd", "dff", "lld", "DfF"]:
        problem = sc.BPDN(np.eye(2, dtype=atoms), 0.5, method=method)
        result = problem.solve(np.array([2, -2], signal))

        assert result.x.dtype == expected
        assert_allclose(result.x, [1.5, -1.5], atol=1e-2)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("D", {"D": np.ones(3)}),
        ("D", {"D": [[1, 2], [3]]}),
        ("D", {"D": np.full((3, 3), np.nan)}),
        ("D", {"D": np.ones((3, 0))}),
        ("signal", {"signal": np.ones(4)}),
        ("signal", {"signal": [1, np.inf, 1]}),
        ("signal", {"signal": np.full(3, 1e200)}),
        ("signal", {"signal": scipy.sparse.eye(3, 1)}),
        ("MMVBPDN", {"signal": np.ones((3, 2))}),
        ("lam", {"lam": -0.1}),
        ("lam", {"lam": [1, 2]}),
        ("weights", {"weights": [1, 2]}),
        ("weights", {"weights": [1, -2, 1]}),
        ("radius", {"radius": 1}),
        ("nonneg", {"nonneg": True, "signal": [1j, 0, 0]}),
        ("method", {"method": "lars"}),
        ("method", {"method": sc.methods.ADMM}),
    ],
)
def test_bad_input_is_named(name, changes):
    arguments = {"D": np.eye(3), "lam": 0.1, "signal": np.ones(3)} | changes
    signal = arguments.pop("signal")

    with pytest.raises((ValueError, TypeError), match=name):
        sc.BPDN(**arguments).solve(signal)

import os
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode import penalties
from sparsecode.functions.taut_string import _funnel
from sparsecode.methods import ADMM, DualProximalGradient
from tests.reference import awkward_copies, first_iterations, minimum

METHODS = [
    "auto",
    "admm",
    DualProximalGradient(),
    DualProximalGradient(restart=False),
    DualProximalGradient(fast=False),
]
every_method = pytest.mark.parametrize("method", METHODS, ids=str)
TIGHT = {"gap_tol": 1e-10, "max_iter": 200_000}


def steps(rng, *shape):
    return np.repeat(rng.normal(0, 2, (*shape, 6)), 7, axis=-1) + rng.normal(0, 0.3, (*shape, 42))


def assert_optimal(x, y, radii, known=1.0, tol=1e-9):
    """The running sum of W(x − y) stays in the tube, ends at 0, and touches a wall at each jump."""
    sums, jumps = np.cumsum(known * (x - y)), np.sign(np.diff(x) * (np.abs(np.diff(x)) > tol))
    radii = np.broadcast_to(radii, jumps.shape)
    assert abs(sums[-1]) <= tol
    assert np.all(np.abs(sums[:-1]) <= radii + tol)
    assert_allclose(sums[:-1][jumps != 0], (radii * jumps)[jumps != 0], atol=tol)


@settings(max_examples=300)
@given(
    st.lists(st.integers(-3, 3) | st.floats(-3, 3, width=16), min_size=1, max_size=40),
    st.sampled_from([0, 0.01, 0.5, 1, 3, 100]),
    st.booleans(),
    st.booleans(),
)
def test_kernels_meet_the_optimality_conditions(values, lam, weighted, gaps):
    y, rng = np.array(values, float), np.random.default_rng(len(values))
    weights = rng.choice([0, 0.5, 1, 4], len(y) - 1) if weighted else None
    known = (
        rng.choice([0, 1, 2.5], len(y)) + np.eye(len(y))[len(y) // 2] if gaps else np.ones(len(y))
    )
    radii = lam * (1 if weights is None else weights)
    result = sc.TV1D(lam, weights=weights).solve(y, observed=known)

    assert_optimal(result.x, y, radii, known)
    assert result.converged
    x = np.empty_like(y)
    _funnel(y, known + 1, float(lam), weights, (y.min(), y.max()), 0, (0.0, 0.0), x)
    assert_optimal(x, y, radii, known + 1)


@pytest.mark.parametrize("n", [20_000, 700_001])
def test_kernels_handle_long_smooth_and_blocky_signals(n, rng):
    t = np.arange(n) / n
    for y in (np.sin(20 * t), t**2, np.floor(300 * t) % 3 + rng.normal(0, 0.3, n)):
        result = sc.TV1D(n / 1000).solve(y)

        assert_optimal(result.x, y, n / 1000, tol=1e-7)
        assert result.gap < 1e-12


@every_method
@pytest.mark.parametrize("weighted", [False, True])
def test_kernels_of_every_method_agree_with_cvxpy(method, weighted, rng):
    y, x = steps(rng), cp.Variable(42)
    weights, known = (rng.uniform(0.5, 2, n) if weighted else np.ones(n) for n in (41, 42))
    objective = 0.5 * known @ cp.square(x - y) + 0.7 * weights @ cp.abs(cp.diff(x))
    problem, optimum = (
        sc.TV1D(0.7, weights=weights if weighted else None, method=method),
        minimum(objective),
    )
    result = problem.solve(y, observed=known, **TIGHT)

    assert_allclose(result.x, x.value, atol=1e-4)
    early = first_iterations(problem, y, 3, observed=known)
    x.value = early.x
    assert early.objective == pytest.approx(objective.value)
    assert early.objective * (1 - early.gap) <= optimum + 1e-7


def test_the_kernel_tests_pass_with_bounds_checking(tmp_path):
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", "-q", "-k", "kernels", os.path.dirname(__file__)]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)

    assert finished.returncode == 0, finished.stdout


@pytest.mark.parametrize(
    "name", ["Fixed", "He", "Normalised", "AdaptiveTau", "XiLambda", "Equilibrate"]
)
def test_admm_fills_gaps_under_every_policy(name, rng):
    y, known = steps(rng), rng.random(42) < 0.7
    method = ADMM(penalty=getattr(penalties, name)())
    result = sc.TV1D(0.7, method=method).solve(
        np.where(known, y, np.nan), observed=known, gap_tol=1e-7, max_iter=50_000
    )

    assert result.objective == pytest.approx(
        sc.TV1D(0.7).solve(y, observed=known).objective, rel=1e-6
    )


def test_the_dual_method_names_its_assumption():
    with pytest.raises(ValueError, match="strongly convex"):
        sc.TV1D(0.1, method="dual_proximal_gradient").solve([1, 2, 3], observed=[1, 0, 1])


@pytest.mark.parametrize("fast", [False, True])
def test_the_rates_of_theorems_2_2_to_2_5(fast, rng):
    y = steps(rng)
    best, seen = sc.TV1D(3).solve(y), []
    method = DualProximalGradient(fast=fast, restart=False)
    sc.TV1D(3, method=method).solve(
        y, tol=0, callback=lambda s: seen.append(s.dual) or s.n_iter == 300
    )
    x = y + np.diff(seen, prepend=0, append=0)
    shortfall, k = best.objective - 0.5 * (y @ y - np.sum(x**2, axis=1)), np.arange(1, 301)
    bound = 4 * (best.dual @ best.dual) * (2 / (k + 1) ** 2 if fast else 1 / (2 * k))

    assert np.all(shortfall <= bound)
    assert np.all(np.sum((x - best.x) ** 2, axis=1) <= 2 * bound)
    assert np.max(shortfall / bound) > 0.05


@every_method
def test_edge_cases(method, rng):
    def solve(y, lam):
        return sc.TV1D(lam, method=method).solve(y, **TIGHT).x

    y = rng.random(12)
    assert solve([5], 1).tolist() == [5]
    assert_allclose(solve([0, 4], 1), [1, 3], atol=1e-4)
    assert_array_equal(solve(np.full(9, 0.1), 1), np.full(9, 0.1))
    assert_array_equal(solve(y, 0), y)
    for lam in (1e3, 1e12, 1e200):
        assert_allclose(solve(y, lam), y.mean(), atol=1e-5)
    assert 0 <= solve(y.round(), 0.1).min() <= solve(y.round(), 0.1).max() <= 1


@every_method
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_axis_of_a_batch_equals_a_loop(method, dtype, rng):
    y, weights = steps(rng, 2, 3).astype(dtype), rng.uniform(0.5, 2, 41)
    result = sc.TV1D(1, axis=1, weights=weights, method=method).solve(
        y.swapaxes(1, 2), gap_tol=1e-6
    )
    expected = [[sc.TV1D(1, weights=weights).solve(row).x for row in rows] for rows in y]

    assert (result.x.dtype, result.dual.shape) == (dtype, (2, 41, 3))
    assert_allclose(result.x.swapaxes(1, 2), expected, atol=2e-3)


@every_method
def test_scale_and_warm_starts(method, rng):
    y = steps(rng)
    plain, scaled = (sc.TV1D(c, method=method).solve(c * y, gap_tol=1e-8) for c in (1, 1e-6))

    assert scaled.n_iter == pytest.approx(plain.n_iter, abs=10)
    assert_allclose(1e6 * scaled.x, plain.x, atol=1e-6)
    for start in (plain, plain.x):
        assert sc.TV1D(1, method=method).solve(y, gap_tol=1e-4, warm_start=start).n_iter <= 11


def test_storage_and_a_large_mean_do_not_matter(rng, tmp_path):
    y = steps(rng, 2)
    expected = sc.TV1D(1).solve(y).x

    for copy in awkward_copies(y, tmp_path):
        assert_array_equal(sc.TV1D(1).solve(copy).x, expected)
    assert_allclose(sc.TV1D(1).solve(y + 1e8).x - 1e8, expected, atol=1e-7)


def test_lam_max_and_plateaus(rng):
    y = steps(rng)
    lam = sc.TV1D(1).lam_max(y)

    assert sc.plateaus(sc.TV1D(1.0001 * lam).solve(y)) == [(0, 42, pytest.approx(y.mean()))]
    assert len(sc.plateaus(sc.TV1D(0.999 * lam).solve(y))) == 2
    assert sc.plateaus([1, 1.5, 4], tol=0.5) == [(0, 2, 1.25), (2, 3, 4)]


@pytest.mark.parametrize(
    ("name", "arguments", "signal"),
    [
        ("signal", {}, [1, np.inf]),
        ("signal", {}, [np.nan, np.nan]),
        ("signal", {}, []),
        ("signal", {}, 3.0),
        ("axis", {"axis": 2}, [1, 2]),
        ("weights", {"weights": [1, 1, 1]}, [1, 2, 3]),
        ("method", {"method": "active_set"}, [1, 2]),
    ],
)
def test_bad_input_is_named(name, arguments, signal):
    with pytest.raises(ValueError, match=name):
        sc.TV1D(1, **arguments).solve(signal)


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("lam", [0.01, 1, 30, 150, 1e3, 1e6])
@pytest.mark.parametrize("kind", ["sine", "noise", "walk", "steps", "rounded", "blocks"])
def test_a_long_signal_is_cut_without_changing_its_solution(kind, lam, count, threads, rng):
    noise, wave = rng.normal(size=140_007), np.sin(np.arange(140_007) / 7000)
    signals = {"sine": wave, "noise": noise, "walk": noise.cumsum() / 100}
    signals["steps"] = noise + (wave > 0.9)
    y = (signals | {"rounded": (wave + noise / 3).round(), "blocks": (3 * wave).round() / 10})[kind]
    whole = sc.TV1D(lam, weights=np.ones(len(y) - 1)).solve(y)
    threads(count)
    parts = sc.TV1D(lam).solve(y)

    assert parts.gap < 1e-10
    assert_allclose(parts.objective, whole.objective, rtol=1e-10)
    assert_allclose(parts.x, whole.x, atol=1e-10)

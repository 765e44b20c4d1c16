import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.methods import ADMM, Direct, InteriorPoint


def differences(times, order):
    D = np.diff(np.eye(len(times)), axis=0)
    for k in range(1, order):
        D = np.diff(k / (times[k:] - times[:-k])[:, None] * D, axis=0)
    return D


def objective(x, y, lam, order=1, fidelity="l2", times=None, known=1.0, weights=1.0):
    """For (n, C), and for a CVXPY variable too."""
    D = differences(np.arange(len(y)) if times is None else times, order)
    known, errors = known * ~np.isnan(y), cp.abs(x - np.nan_to_num(y))
    misfit = cp.multiply(known, errors if fidelity == "l1" else errors**2 / 2)
    return cp.sum(misfit) + lam * cp.sum(cp.multiply(weights, cp.norm(cp.abs(D @ x), 2, axis=1)))


def optimum(y, *arguments, **options):
    x = cp.Variable(y.shape, complex=np.iscomplexobj(y))
    return cp.Problem(cp.Minimize(objective(x, y, *arguments, **options))).solve(cp.CLARABEL)


def recording(n, channels=1, seed=0):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, n)[:, None]
    clean = np.sin(6 * t + np.arange(channels)) + (t > 0.4)
    return clean + 0.1 * rng.standard_t(3, (n, channels))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    order=st.integers(1, 4),
    fidelity=st.sampled_from(["l2", "l1"]),
    channels=st.integers(1, 3),
    extras=st.sets(st.sampled_from(["gaps", "times", "known", "weights", "complex", "ties"])),
)
def test_every_model_reaches_cvxpys_optimum_and_proves_it(seed, order, fidelity, channels, extras):
    rng = np.random.default_rng(seed)
    n, lam = rng.integers(8, 50), 10 ** rng.uniform(-1.5, 1.5)
    y = recording(n, channels, seed)
    y = y + 1j * y[::-1] if "complex" in extras else y
    y = y.round() if "ties" in extras else y
    y[(rng.random(y.shape) < 0.25) & ("gaps" in extras)] = np.nan
    times = np.cumsum(rng.uniform(0.3, 3, n)) if "times" in extras else None
    known = rng.uniform(0.2, 3, y.shape) if "known" in extras else np.ones(y.shape)
    weights = rng.choice([0, 0.5, 2], n - order) if "weights" in extras else np.ones(n - order)

    problem = sc.TV1D(lam, order=order, fidelity=fidelity, channel_axis=-1, weights=weights)
    result = problem.solve(y, times=times, observed=known)

    model = y, lam, order, fidelity, times, known, weights
    best = optimum(*model)
    assert_allclose(result.objective, objective(result.x, *model).value, rtol=1e-9, atol=1e-9)
    assert result.objective <= best * (1 + 2e-5) + 1e-7
    assert result.objective * (1 - result.gap) <= best * (1 + 1e-6) + 1e-7
    assert result.gap <= 1e-5 or result.objective < 1e-7
    assert result.dual.shape == (n - order, channels)


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("method", ["interior_point", "admm"])
def test_the_bound_holds_from_the_first_iteration(method, order, fidelity):
    y = recording(60, 2)
    y[20:26] = np.nan
    best, bounds = optimum(y, 2, order, fidelity), []

    def record(iteration):
        bounds.append(iteration.objective * (1 - iteration.gap))

    problem = sc.TV1D(2, order=order, fidelity=fidelity, channel_axis=1, method=method)
    result = problem.solve(y, callback=record, gap_tol=1e-3, max_iter=20_000)

    assert max(bounds) <= best * (1 + 1e-7) and result.objective <= best * 1.0011
    assert isinstance(result.method, ADMM if method == "admm" else InteriorPoint)


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("method", ["interior_point", "admm"])
def test_the_bound_holds_where_the_trend_leaves_the_range_of_the_data(method, fidelity):
    y = np.array([np.nan] * 6 + [-6, -8, -7, -7, -6, -8])
    best, bounds = optimum(y[:, None], 100, 4, fidelity), []

    def record(iteration):
        bounds.append(iteration.objective * (1 - iteration.gap))

    sc.TV1D(100, order=4, fidelity=fidelity, method=method).solve(y, callback=record, max_iter=300)
    assert 0 < max(bounds) <= best * (1 + 1e-6)


@pytest.mark.parametrize(("order", "lam"), [(2, 3e5), (3, 1e7)])
def test_a_long_trend_with_few_knots_takes_few_iterations(order, lam):
    result = sc.TV1D(lam, order=order).solve(recording(30_000)[:, 0])

    assert result.gap < 1e-6 and result.n_iter < 45
    bends = np.abs(np.diff(result.x, order))
    assert 0 < np.sum(bends > 1e-3 * bends.max()) < 40


def test_a_long_run_in_channels_ends_on_its_last_sound_point():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(10, 3)).repeat(1000, 0) + 0.5 * rng.normal(size=(10_000, 3))
    with pytest.warns(sc.ConvergenceWarning, match="rounding"):
        result = sc.TV1D(4e5, order=2, channel_axis=-1).solve(y, gap_tol=0)
    assert result.gap < 1e-7


def test_the_l1_misfit_is_exact_and_ignores_outliers():
    clean = np.repeat([0.0, 3, 1], 40)
    y = clean.copy()
    y[[5, 50, 51, 100]] = 1e6, -40, -40, 9

    result = sc.TV1D(2, fidelity="l1").solve(y)

    assert_array_equal(result.x, clean)
    assert result.method == Direct() and result.gap < 1e-12


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_channels_jump_at_the_same_samples(fidelity):
    rng = np.random.default_rng(0)
    y = np.repeat([[0, 0], [3, 0.3], [3, 3]], 50, axis=0) + 0.01 * rng.normal(size=(150, 2))

    result = sc.TV1D(8, fidelity=fidelity, channel_axis=-1).solve(y)

    runs = sc.plateaus(result, channel_axis=-1)
    assert {50, 100} <= {start for start, *_ in runs} and len(runs) < 12
    assert runs[0][2] == result.x[0].tolist()


def test_many_channels_go_to_admm():
    y = recording(40, 40)
    result = sc.TV1D(3, channel_axis=-1).solve(y)

    assert isinstance(result.method, ADMM)
    assert_allclose(result.objective, optimum(y, 3), rtol=2e-6)


def test_a_batch_in_any_layout_equals_its_signals_alone():
    y = np.stack([scale * recording(50, 2, seed) for seed, scale in enumerate([1, 1e3, 1e-3])])
    alone = [sc.TV1D(0.3, order=2, channel_axis=-1).solve(each).x for each in y]

    moved = sc.TV1D(0.3, order=2, axis=0, channel_axis=1).solve(y.transpose(1, 2, 0))

    assert moved.dual.shape == (48, 2, 3)
    for ours, theirs in zip(moved.x.transpose(2, 0, 1), alone, strict=True):
        assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize("scale", [1e-60, 1e60])
@pytest.mark.parametrize("channels", [1, 2])
def test_the_units_do_not_matter(scale, channels):
    y = recording(80, channels)
    y[30:35] = np.nan
    plain, scaled = (sc.TV1D(3 * s, order=2, channel_axis=1).solve(s * y) for s in (1, scale))
    assert_allclose(scaled.x / scale, plain.x, atol=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_nan_and_masks_are_missing(order):
    y = recording(60)[:, 0]
    missing = np.arange(60) % 7 == 0
    problem = sc.TV1D(1, order=order)
    expected = problem.solve(y, observed=~missing).x

    assert_array_equal(problem.solve(np.where(missing, np.nan, y)).x, expected)
    assert_array_equal(problem.solve(np.ma.array(y, mask=missing)).x, expected)


@pytest.mark.parametrize("y", [[2.0], [2.0, 5], [np.nan, 1, np.nan, np.nan], np.arange(9) / 7])
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_what_one_piece_fits_comes_back(y, fidelity):
    result = sc.TV1D(5, order=2, fidelity=fidelity).solve(y)
    known = ~np.isnan(y)
    assert result.converged and np.isfinite(result.x).all()
    assert_allclose(result.x[known], np.array(y)[known], atol=1e-9)


def test_a_trend_is_in_double_precision():
    y = recording(500)[:, 0].astype(np.float32)
    assert sc.TV1D(100, order=2).solve(y).x.dtype == np.float64
    assert sc.TV1D(3, fidelity="l1").solve(y).x.dtype == np.float32


def test_dates_count_in_seconds():
    seconds = np.cumsum(np.random.default_rng(0).integers(1, 20, 50))
    dates = np.datetime64("2020-02-28T23:59", "ns") + seconds * np.timedelta64(1, "s")
    problem, y = sc.TV1D(5, order=2), recording(50)[:, 0]
    assert_allclose(problem.solve(y, times=dates).x, problem.solve(y, times=seconds).x)


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize(("order", "channels"), [(1, 1), (1, 2), (2, 1), (3, 2)])
def test_lam_max_is_where_the_last_knot_goes(order, channels, fidelity):
    y, times = recording(41, channels), np.cumsum(np.random.default_rng(1).uniform(0.5, 2, 41))
    options = {"order": order, "fidelity": fidelity, "channel_axis": -1}
    top = sc.TV1D(**options).lam_max(y, times=times)

    above, below = (sc.TV1D(f * top, **options).solve(y, times=times).x for f in (1.02, 0.9))

    D = differences(times, order)
    assert np.abs(D @ above).max() < 1e-3 * np.abs(D @ below).max()


def test_choose_lam_and_path_take_times_and_gaps():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.choice([1, 1, 5, 16], 300))
    clean = np.abs(times - 700) / 100
    y = np.where(rng.random(300) < 0.1, np.nan, clean + 0.1 * rng.normal(size=300))

    choice = sc.choose_lam(sc.TV1D(order=2), np.ma.masked_invalid(y), times=times)
    path = sc.TV1D(order=2).path(y, [choice.lam], times=times)

    assert np.std(choice.result.x - clean) < 0.03
    assert_allclose(path[0].x, choice.result.x)


def test_the_times_of_one_solve_do_not_stay():
    problem, y = sc.TV1D(1, order=2, fidelity="l1", channel_axis=0), recording(30, 2).T
    before = problem.solve(y).x
    problem.solve(y, times=np.arange(30) ** 2)
    for twin in (problem, copy.copy(problem), pickle.loads(pickle.dumps(problem))):
        assert_array_equal(twin.solve(y).x, before)


@pytest.mark.parametrize(
    ("options", "times", "message"),
    [
        ({"order": 0}, None, "order must be at least 1"),
        ({"order": 5}, None, "order must be at most 4"),
        ({"fidelity": "huber"}, None, "fidelity must be one of"),
        ({"channel_axis": 0}, None, "besides channel_axis"),
        ({"order": 2, "weights": np.ones(3)}, None, "weights must have shape"),
        ({"order": 2, "method": "dual_proximal_gradient"}, None, "takes only order=1"),
        ({}, [0, 1, 2], "times must have 4 entries"),
        ({}, [0, 1, 1, 2], r"times\[2\] is not after times\[1\]"),
        ({}, [0, 1, np.nan, 2], "times must be finite"),
    ],
)
def test_bad_input_is_named(options, times, message):
    with pytest.raises(ValueError, match=message):
        sc.TV1D(1, **options).solve([0, 1, 0, 4], times=times)

import pickle

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose
from sklearn.linear_model import LassoCV, lasso_path

import sparsecode as sc


@pytest.fixture
def lasso(rng):
    D = rng.standard_normal((60, 100))
    return D, D[:, :4].sum(1) + 0.5 * rng.standard_normal(60)


def test_a_path_picks_its_grid_and_agrees_with_scikit_learn(lasso):
    D, s = lasso
    path = pickle.loads(pickle.dumps(sc.BPDN(D).path(s)))
    expected = lasso_path(D, s, alphas=path.lams / 60, tol=1e-12, max_iter=10**6)[1]

    assert_allclose(path.lams[[0, -1]], np.abs(s @ D).max() * np.array([1, 1e-3]))
    assert_allclose([each.x for each in path], expected.T, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"weights": np.arange(100) > 1}, {"regulariser": sc.functions.FusedLasso(0, 1)}]
)
def test_a_path_begins_where_only_the_unpenalised_part_is_used(options, lasso):
    path = sc.BPDN(lasso[0], **options).path(lasso[1])
    spreads = [np.ptp(each.x[2:]) for each in path[:2]]

    assert spreads[0] < 1e-5 < spreads[1]


@pytest.mark.parametrize("method", ["auto", "active_set", "coordinate_descent"])
def test_a_wide_path_reuses_its_working_set_and_stays_exact(method, rng):
    D, s = rng.standard_normal((100, 1200)), rng.standard_normal(100)
    problem = sc.BPDN(D, method=method)
    path = problem.path(s, problem.lam_max(s) * np.geomspace(1, 0.03, 16))

    for lam, result in list(zip(path.lams, path, strict=True))[1::3]:
        assert result.gap <= 1e-9
        assert_allclose(result.x, sc.BPDN(D, lam, method="active_set").solve(s).x, atol=1e-8)


def test_the_errors_are_those_of_scikit_learn_on_the_same_folds(lasso):
    (D, s), lams = lasso, np.array([1.0, 30, 10, 3])
    choice = sc.choose_lam(sc.BPDN(D), s, lams, seed=7)
    folds = np.random.default_rng(7).permutation(60) % 5
    splits = [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(5)]
    peer = LassoCV(alphas=lams / 60, cv=splits, fit_intercept=False, tol=1e-12, max_iter=10**6)
    peer.fit(D, s)

    assert_allclose(choice.errors[np.argsort(-lams)], peer.mse_path_.mean(1), rtol=1e-6)
    assert choice.lam == pytest.approx(60 * peer.alpha_)
    assert_allclose(choice.result.x, peer.coef_, atol=1e-6)


def steps(rng):
    return sc.TV1D(axis=0), np.repeat(rng.standard_normal((20, 2)), 50, axis=0), 0.5


def photograph(rng):
    return sc.TV2D(), skimage.data.camera()[100:164, 200:264] / 255, 0.1


def spikes(rng):
    problem = sc.ConvBPDN(rng.standard_normal((12, 3)))
    return problem, problem.reconstruct(rng.random((1500, 3)) < 0.005), 0.5


def columns(rng):
    problem = sc.MMVBPDN(
        rng.standard_normal((40, 60)), regulariser=sc.functions.GroupL2(np.arange(60) // 3)
    )
    return problem, problem.reconstruct(np.repeat(rng.random((20, 8)) < 0.1, 3, axis=0)), 1.0


@pytest.mark.parametrize("make", [steps, photograph, spikes, columns])
def test_the_chosen_lam_denoises_nearly_as_well_as_the_best(make, rng):
    problem, clean, sigma = make(rng)
    noisy, known = clean + sigma * rng.standard_normal(clean.shape), rng.random(clean.shape) < 0.95
    choice = sc.choose_lam(problem, np.where(known, noisy, np.nan), observed=known)
    others = problem.path(noisy, choice.lam * np.logspace(-1, 1, 11), observed=known)

    def error(result):
        return np.std(getattr(problem, "reconstruct", np.asarray)(result.x) - clean)

    assert error(choice.result) < 1.08 * min(map(error, others))
    assert choice.errors.min() > 0.9 * sigma**2


def test_what_cannot_be_chosen_is_said(lasso):
    D, s = lasso
    with pytest.warns(UserWarning, match="still falls"):
        sc.choose_lam(sc.BPDN(D), D[:, 0])
    for problem in (sc.BPDN(D), sc.TV1D(), sc.ConvBPDN(D)):
        with pytest.raises(TypeError, match="lam is required"):
            problem.solve(s)
    with pytest.raises(TypeError, match="problem must be"):
        sc.choose_lam(sc.BasisPursuit(D), s)
    with pytest.raises(ValueError, match="not with sigma"):
        sc.choose_lam(sc.BPDN(D, sigma=1), s)
    with pytest.raises(ValueError, match="give lams"):
        sc.BPDN(D).path(0 * s)

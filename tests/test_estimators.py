import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso, RidgeClassifier
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sparsecode as sc
from sparsecode.estimators import ConvFeatures, DictionaryLearner, SparseCoder
from tests.reference import planted


@pytest.mark.parametrize(
    "estimator",
    [SparseCoder(), DictionaryLearner(n_iter=3), ConvFeatures(n_filters=3, n_iter=2)],
    ids=repr,
)
def test_scikit_learns_own_checks(estimator):
    outcomes = check_estimator(estimator, on_skip=None)

    assert {each["check_name"] for each in outcomes if each["status"] != "passed"} <= {
        "check_array_api_input"
    }


def test_codes_are_scikit_learns_lasso_at_the_learned_lam(rng):
    X = planted(rng, n_signals=30)[1].T
    learner = DictionaryLearner(10, lam=0.3, n_iter=5).fit(X)
    expected = Lasso(0.3 / 20, fit_intercept=False, tol=1e-12).fit(learner.dictionary_, X.T).coef_

    for coder in (pickle.loads(pickle.dumps(learner)), SparseCoder(learner.dictionary_).fit(X)):
        assert_allclose(coder.transform(X), expected, atol=1e-7)
    assert_allclose(learner.inverse_transform(expected), expected @ learner.dictionary_.T)


@pytest.mark.parametrize(
    "estimator", [SparseCoder(max_iter=1), ConvFeatures(n_iter=2, max_iter=1)], ids=repr
)
def test_max_iter_reaches_the_solver(estimator, rng):
    with pytest.warns(sc.ConvergenceWarning):
        estimator.fit_transform(rng.standard_normal((3, 12)))


def test_both_routes_to_pooled_features_agree(rng, monkeypatch):
    X, filters = rng.standard_normal((2, 72)), rng.standard_normal((3, 3, 2))
    features = ConvFeatures((8, 9), filters, lam=2, pooling="mean").fit(X)
    exact = features.transform(X)
    monkeypatch.setattr("sparsecode.estimators.conv_features._EXPLICIT", 0)

    assert exact.shape == (2, 2 * 3 * 2) == (2, len(features.get_feature_names_out()))
    assert_allclose(features.transform(X), exact, atol=2e-3)


def test_a_grid_search_on_two_processes():
    X, y = load_digits(return_X_y=True)
    pipeline = make_pipeline(DictionaryLearner(40, n_iter=10), RidgeClassifier())
    search = GridSearchCV(pipeline, {"dictionarylearner__lam": [0.5, 1e4]}, cv=2, n_jobs=2).fit(
        X[:400] / 16, y[:400]
    )

    assert search.best_params_ == {"dictionarylearner__lam": 0.5}
    assert search.best_score_ > 0.75


def test_the_package_works_without_its_extras():
    program = (
        "import sys; sys.modules.update(sklearn=None, matplotlib=None, dask=None)\n"
        "from sparsecode import *\n"
        "print(BPDN([[1]], 1, method='admm').solve([3]).converged)\n"
        "import sparsecode.estimators"
    )
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)

    assert finished.stdout == "True\n"
    assert "install sparsecode[sklearn]" in finished.stderr


@pytest.mark.parametrize("estimator", [SparseCoder(np.eye(4)), ConvFeatures(filters=[[1.0]])])
def test_codes_that_are_all_zero_are_warned_of(estimator):
    with pytest.warns(UserWarning, match="every code zero.*λmax = 0.003;"):
        codes = estimator.fit_transform(1e-3 * np.array([[1.0, -3, 2, 0]]))

    assert not codes.any()


def test_partial_fit_learns_from_a_stream_with_missing_values(rng):
    atoms = np.linalg.qr(rng.standard_normal((20, 5)))[0].T
    learner = DictionaryLearner(5, lam=0.15)
    for _ in range(60):
        X = (rng.standard_normal((200, 5)) * (rng.random((200, 5)) < 0.25)) @ atoms
        holed = np.where(rng.random(X.shape) < 0.2, np.nan, X)
        holed[0] = np.nan
        learner = pickle.loads(pickle.dumps(learner.partial_fit(holed)))

    assert learner.n_iter_ == 60
    assert np.abs(atoms @ learner.components_.T).max(1).min() > 0.98
    assert np.std((learner.transform(holed) @ learner.components_ - X)[1:]) < 0.3 * X.std()


@pytest.mark.parametrize("side", [8, 24])
def test_convolutional_features_skip_missing_pixels(side, rng):
    X = np.where(rng.random((6, side**2)) < 0.1, np.nan, rng.random((6, side**2)))
    X[0] = np.nan
    model = ConvFeatures((side, side), n_filters=4, n_iter=3, pool=side).fit(X).partial_fit(X)
    image, filters = X[1].reshape(side, side), model.components_.T.reshape(5, 5, 4)
    codes = sc.ConvBPDN(filters, 0.1).solve(image, observed=~np.isnan(image), gap_tol=1e-6).x

    assert model.n_iter_ == 5
    np.testing.assert_allclose(
        model.transform(X)[:2], [[0] * 4, np.abs(codes).max((0, 1))], atol=0.1
    )


def test_the_features_of_a_picture_do_not_depend_on_the_others(rng):
    X = np.kron(load_digits().images[:30] / 16, np.ones((3, 3))).reshape(30, -1)
    X[4, rng.random(576) < 0.2] = np.nan
    model = ConvFeatures((24, 24), "conv-8x8x32", lam=0.2).fit(X)
    together = model.transform(X)

    assert together.any(1).all()
    for k in (0, 4, 29):
        np.testing.assert_array_equal(model.transform(X[k : k + 1])[0], together[k])


def test_automatic_sizes_beat_raw_pixels_on_the_digits():
    X, y = load_digits(return_X_y=True)
    model = ConvFeatures((8, 8), filter_size="auto", pool="auto", lam="auto")
    # The score varies by 0.006 from seed to seed, so one seed would be a lottery.
    features = [model.set_params(random_state=seed).fit_transform(X) for seed in range(8)]
    scores = [cross_val_score(RidgeClassifier(), each, y).mean() for each in (X, *features)]

    assert np.mean(scores[1:]) > scores[0] + 0.02


def test_a_new_lam_takes_effect_in_transform_and_in_partial_fit(rng):
    X = rng.normal(size=(40, 8))
    learner = DictionaryLearner(4, lam=0.1).partial_fit(X).set_params(lam=0.7)
    expected = sc.MMVBPDN(learner.dictionary_, 0.7).solve(X.T).x.T

    assert_allclose(learner.transform(X), expected)
    assert learner.partial_fit(X).lam_ == 0.7
    with pytest.raises(ValueError, match="learned 4 atoms, and cannot change"):
        learner.set_params(n_atoms=6).partial_fit(X)
    assert learner.fit(X).components_.shape == (6, 8)


def test_an_automatic_lam_stays_and_a_new_pool_renames_the_features(rng):
    X = rng.normal(size=(8, 16))
    features = ConvFeatures(n_filters=2, lam="auto").partial_fit(X)

    assert features.partial_fit(3 * X).lam_ == pytest.approx(np.sqrt(np.mean(X**2)))
    assert len(features.set_params(pool=8).get_feature_names_out()) == 4
    assert features.transform(X).shape == (8, 4)
    with pytest.raises(ValueError, match="cannot change their number or size"):
        features.set_params(filter_size=3).partial_fit(X)


@pytest.mark.parametrize("kind", [SparseCoder, DictionaryLearner, ConvFeatures])
@pytest.mark.filterwarnings("ignore:.*makes every code zero")
def test_a_rows_code_does_not_depend_on_the_rows_beside_it(kind, rng):
    X = rng.normal(size=(12, 10))
    estimator = kind(lam=0.05).fit(X)
    X[0], X[1], X[2, :5] = np.nan, 1e6 * X[1], np.nan
    together = estimator.transform(X)

    assert together[1:].any(1).all()
    for row, codes in zip(X, together, strict=True):
        assert_allclose(estimator.transform([row])[0], codes, rtol=1e-6, atol=1e-9)

import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.datasets import load_digits
from sklearn.linear_model import Lasso, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sparsecode as sc
from sparsecode import estimators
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
    monkeypatch.setattr(estimators, "_EXPLICIT", 0)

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

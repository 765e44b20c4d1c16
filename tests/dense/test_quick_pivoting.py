"""The quick kernel of the active set, on its own and behind `MMVBPDN`."""

import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.dense._quick_pivoting import Batch, Terms, code_quickly
from sparsecode.dense.matrix import DenseMatrix
from tests.dense.test_active_set import SPOIL
from tests.reference import gaussian


def quickly(D, S, lam, weights=1.0, l2=0.0, nonneg=False, budget=1000):
    """The kernel's outputs, for signals in rows."""
    (n_samples, n_atoms), count = D.shape, len(S)
    weights = weights * np.ones((1, n_atoms))
    batch = Batch(S, S @ D, weights, np.zeros((count, n_atoms)), np.empty(S.shape), np.empty(count))
    capacity = n_atoms if l2 else min(n_samples, n_atoms)
    code_quickly(DenseMatrix(D).with_cosines, batch, Terms(lam, l2, nonneg, budget), capacity)
    return batch


def assert_optimal(D, S, x, limits, l2, nonneg, tolerance):
    c = (S - x @ D.T) @ D - l2 * x
    assert np.all((c if nonneg else np.abs(c)) <= limits + tolerance)
    assert np.all(np.abs(c - limits * np.sign(x)) * (x != 0) <= tolerance)
    assert not nonneg or x.min() >= 0


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize("l2", [0.0, 0.3])
@pytest.mark.parametrize("blur", [0.1, 3])
def test_it_confirms_the_solution_of_ordinary_problems(blur, l2, nonneg, rng):
    D = scipy.ndimage.gaussian_filter1d(gaussian(rng, 50, 150), blur, axis=1)
    S, weights = gaussian(rng, 30, 50), rng.uniform(0.5, 2, (30, 150))
    found = quickly(D, S, 0.2, weights, l2, nonneg)

    assert np.isfinite(found.peaks).all()
    assert np.count_nonzero(found.x, axis=1).min() > 5
    assert_optimal(D, S, found.x, 0.2 * weights, l2, nonneg, 1e-10)
    assert_allclose(found.residuals, S - found.x @ D.T, atol=1e-12)


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(SPOIL)),
    st.integers(1, 40),
    st.integers(1, 90),
    st.floats(-7, 0.2),
    st.sampled_from([-60, 0, 60]),
    st.booleans(),
    st.integers(0, 2**32 - 1),
)
def test_what_it_confirms_is_true(kind, n_samples, n_atoms, decades, scale, nonneg, seed):
    rng = np.random.default_rng(seed)
    D = SPOIL[kind](gaussian(rng, n_samples, n_atoms), rng) * 10.0**scale
    S = np.vstack([gaussian(rng, 3, n_samples), np.zeros(n_samples)])
    lam = 10**decades * np.abs(S @ D).max()
    found = quickly(D, S, lam, nonneg=nonneg)
    confirmed = np.isfinite(found.peaks)
    pulls = found.residuals.astype(np.longdouble) @ D

    assert confirmed[-1]
    assert not found.x[np.isnan(found.peaks)].any()
    assert np.all((pulls if nonneg else np.abs(pulls))[confirmed] <= found.peaks[confirmed, None])
    assert_optimal(D, S[confirmed], found.x[confirmed], lam, 0.0, nonneg, 1e-4 * lam)


def test_a_spent_budget_leaves_better_codes_and_no_bound(rng):
    D, S = gaussian(rng, 30, 60), gaussian(rng, 4, 30)
    found = quickly(D, S, 0.1, budget=5)
    objectives = np.sum(found.residuals**2, 1) / 2 + 0.1 * np.abs(found.x).sum(1)

    assert np.isinf(found.peaks).all()
    assert np.count_nonzero(found.x, axis=1).max() == 5
    assert np.all(objectives < np.sum(S**2, 1) / 2)


def test_signals_that_it_gives_up_are_solved_in_the_same_round(rng):
    D, S = gaussian(rng, 20, 40), gaussian(rng, 6, 20) * np.logspace(0, 5, 6)[:, None]
    gave_up = np.isnan(quickly(D, S, 0.1).peaks)
    result = sc.MMVBPDN(D, 0.1).solve(S.T, callback=lambda _: True)

    assert gave_up.any()
    assert not gave_up.all()
    assert_optimal(D, S, result.x.T, 0.1, 0.0, False, 1e-6)

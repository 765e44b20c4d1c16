"""An ℓ1 fidelity by the interior-point method."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from tests.reference import Oracle, gaussian, planted

ROBUST = {"loss": sc.functions.L1(), "method": "interior_point"}
MODELS = [
    {"lam": 0.0},
    {"lam": 0.5},
    {"lam": 0.5, "weights": np.arange(12) % 3},
    {"lam": 0.5, "l2": 2.0},
    {"lam": 0.0, "l2": 2.0},
    {"lam": 0.0, "nonneg": True},
    {"lam": 0.3, "nonneg": True, "l2": 0.1},
]


@pytest.mark.parametrize("terms", MODELS, ids=str)
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csr_array])
def test_each_model_agrees_with_cvxpy(terms, storage, rng):
    D, S = planted(rng, 60, 12, n_signals=3, noise=0.3)
    observed = rng.integers(0, 4, S.shape) / 2
    result = sc.MMVBPDN(storage(D), **terms, **ROBUST).solve(S, observed=observed)

    Oracle(D, S, **terms, observed=observed, fidelity="l1").check_solution(result, rtol=1e-7)
    assert result.gap <= 1e-9
    assert result.n_iter < 25


@given(
    st.lists(st.integers(-1000, 1000), min_size=1, max_size=40), st.sampled_from([1e-40, 1, 1e40])
)
def test_a_constant_is_fitted_by_the_median(values, scale):
    s = scale * np.array([*values, 0.5] if len(values) % 2 == 0 else values)
    result = sc.BPDN(np.ones((len(s), 1)), 0, loss=sc.functions.L1()).solve(s)

    assert result.x[0] == pytest.approx(np.median(s), abs=1e-4 * scale)


def test_unused_atoms_are_exactly_zero(rng):
    D = gaussian(rng, 300, 20)
    s = D[:, :3].sum(1) + 0.1 * rng.standard_t(1.5, 300)

    assert np.flatnonzero(sc.BPDN(D, 60, **ROBUST).solve(s).x).tolist() == [0, 1, 2]


def test_auto_sees_through_outliers_with_unequal_and_repeated_atoms(rng):
    years = np.arange(1900.0, 2400)
    D = np.c_[np.ones(500), years, years**2, years]
    clean = D @ [3, 0.2, 1e-3, 0]
    result = sc.BPDN(D, 0, loss=sc.functions.L1()).solve(clean + 1e3 * (rng.random(500) < 0.2))

    assert result.method == sc.methods.InteriorPoint()
    assert_allclose(D @ result.x, clean, rtol=1e-7)


@pytest.mark.parametrize(
    ("D", "terms", "cause"),
    [
        (np.eye(2), {"loss": None}, "a loss other than functions.L1"),
        (np.eye(2), {"joint": 1}, "joint"),
        (1j * np.eye(2), {}, "complex data"),
    ],
)
def test_it_names_what_it_cannot_handle(D, terms, cause):
    with pytest.raises(ValueError, match=f"InteriorPoint cannot handle {cause}"):
        sc.BPDN(D, 1, **ROBUST | terms).solve([1, 2])

"""What "auto" does on dense problems that are too large for the active set alone."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from tests.reference import gaussian


def handed_over_at(result):
    """The first iteration of ADMM. Before it the history has gaps, and from it on ρ."""
    by_admm = np.isfinite(result.history["rho"])
    assert_array_equal(np.isfinite(result.history["gap"]), ~by_admm)
    assert by_admm[by_admm.argmax() :].all()
    assert result.method == sc.methods.ADMM()
    assert "residuals" in result.stopping.criterion
    return by_admm.argmax()


def test_admm_takes_over_when_the_support_of_a_sparse_matrix_grows_large(rng):
    D = scipy.sparse.random_array((4000, 400), density=0.02, rng=rng, data_sampler=rng.normal)
    s = gaussian(rng, 4000)
    result = sc.BPDN(D, lam=2.0).solve(s)
    correlations, support = D.T @ (s - D @ result.x), result.x != 0

    assert handed_over_at(result) > 0
    assert 125 < support.sum() < 400
    assert_allclose(correlations[support], 2 * np.sign(result.x[support]), atol=1e-3)
    assert np.abs(correlations).max() < 2.001
    assert result.gap < 1e-4


def test_admm_takes_over_when_an_equality_needs_a_full_support(rng):
    A, b = gaussian(rng, 700, 1000), gaussian(rng, 700)
    result = sc.BasisPursuit(A).solve(b, tol=1e-4)
    exact = sc.BasisPursuit(A, method="active_set").solve(b)

    assert handed_over_at(result) > 0
    assert np.linalg.norm(A @ result.x - b) < 1e-4 * np.linalg.norm(b)
    assert result.objective == pytest.approx(exact.objective, rel=1e-3)


@pytest.mark.parametrize(
    ("n_atoms", "options", "single"),
    [
        (5000, {}, True),
        (4999, {}, False),
        (5000, {"tol": 1e-5}, False),
        (5000, {"gap_tol": 1e-3}, False),
    ],
)
def test_large_basis_pursuit_iterates_in_single_precision(n_atoms, options, single, rng):
    A = sc.operators.Fourier(rng.random(n_atoms) < 0.3)
    x = gaussian(rng, n_atoms) * (rng.random(n_atoms) < 0.02)
    result = sc.BasisPursuit(A).solve(A @ x, **options)

    assert result.x.dtype == np.complex128
    assert np.array_equal(result.x, result.x.astype(np.complex64)) == single
    assert_allclose(result.x, x, atol=5e-3)
    assert result.objective * (1 - result.gap) <= np.abs(x).sum() * (1 + 1e-12)

"""The semismooth Newton method, by name and as the fallback of "auto"."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode import functions as F
from tests.reference import gaussian, planted


@pytest.mark.parametrize("dtype", [float, complex])
def test_it_meets_the_lassos_optimality_conditions_in_few_steps(rng, dtype):
    D, s = planted(rng, dtype=dtype)
    result = sc.BPDN(D, 0.05, method="semismooth_newton").solve(s)
    correlations, support = D.conj().T @ (s - D @ result.x), result.x != 0

    assert support.any()
    assert result.n_iter < 60
    assert_allclose(correlations[support], 0.05 * np.sign(result.x[support]), atol=1e-6)
    assert np.abs(correlations).max() < 0.050001


def test_auto_turns_to_it_when_columns_differ_by_a_million(rng):
    A = gaussian(rng, 12, 12) * np.logspace(-3, 3, 12)
    x = gaussian(rng, 12)
    result = sc.EqualityConstrained(F.L1(), A, A @ x).solve()

    assert result.method == sc.methods.SemismoothNewton()
    assert_allclose(result.x, x, atol=2e-3)


def test_an_explicit_tol_keeps_the_first_method(rng):
    A = gaussian(rng, 12, 12) * np.logspace(-3, 3, 12)
    with pytest.warns(sc.ConvergenceWarning):
        result = sc.EqualityConstrained(F.L1(), A, A.sum(1)).solve(tol=1e-9, max_iter=1200)

    assert result.method == sc.methods.RelaxedPPA()

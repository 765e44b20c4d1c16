import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import orthogonal_mp

import sparsecode as sc
from tests.reference import gaussian, planted


def greedy(D, s, count):
    """Try every atom in turn, and keep the one that leaves the least residual."""
    chosen, x = [], np.zeros(D.shape[1], D.dtype)
    for _ in range(count):
        others = [m for m in range(D.shape[1]) if m not in chosen]
        chosen.append(min(others, key=lambda m: np.linalg.lstsq(D[:, [*chosen, m]], s)[1][0]))
    x[chosen] = np.linalg.lstsq(D[:, chosen], s)[0]
    return x


def test_selection_by_residual_equals_brute_force_with_missing_samples(rng):
    D, S = planted(rng, n_signals=4, noise=0.3)
    D, known = D * rng.uniform(0.1, 9, 40), rng.random(S.shape) < 0.8
    expected = [greedy(D[seen], s[seen], 5) for s, seen in zip(S.T, known.T, strict=True)]

    assert_allclose(sc.omp(D, S, n_nonzero=5).T, [greedy(D, s, 5) for s in S.T], atol=1e-10)
    assert_allclose(sc.omp(D, np.where(known, S, np.nan), n_nonzero=5, observed=known).T, expected)


@pytest.mark.parametrize("shape", [(9, 5), (14, 19), (23, 33)])
def test_complex_atoms_with_missing_samples_equal_brute_force(shape, rng):
    """With a mask there is no Gram matrix. No side is a whole number of blocks or vectors."""
    D, s = gaussian(rng, *shape, dtype=complex), gaussian(rng, shape[0], dtype=complex)
    seen = np.arange(shape[0]) != 2

    assert_allclose(sc.omp(D, s, n_nonzero=4, observed=seen), greedy(D[seen], s[seen], 4))


def test_selection_by_correlation_equals_scikit_learn(rng):
    D, S = planted(rng, n_signals=30, noise=0.3)

    by_count = sc.omp(D, S, n_nonzero=6, selection="correlation")
    assert_allclose(by_count, orthogonal_mp(D, S, n_nonzero_coefs=6), atol=1e-10)
    by_residual = sc.omp(D, S, sigma=0.5, selection="correlation")
    assert_allclose(by_residual, orthogonal_mp(D, S, tol=0.25), atol=1e-10)


def test_an_exact_fit_ends_early_among_duplicate_and_zero_atoms(rng):
    D, _ = planted(rng)
    D = np.hstack([0 * D, D, D])
    x = sc.omp(D, np.column_stack([2 * D[:, 45], 0 * D[:, 0]]), n_nonzero=1000)

    assert np.count_nonzero(x, axis=0).tolist() == [1, 0]
    assert x.max() == pytest.approx(2)


def test_float32_stays_and_a_stopping_rule_is_required():
    assert sc.omp(np.eye(2), np.ones(2, np.float32), sigma=0).dtype == np.float32
    with pytest.raises(TypeError, match="n_nonzero or sigma"):
        sc.omp(np.eye(2), np.ones(2))


def test_a_sigma_that_cannot_be_reached_is_warned_of():
    D, signals = np.eye(3)[:, :2], np.array([[1.0, 2], [1, 3], [1, 0]])
    with pytest.warns(sc.ConvergenceWarning, match="for 1 of the .* residual of 1 for sigma=0.1"):
        x = sc.omp(D, signals, sigma=0.1)

    assert x.tolist() == [[1, 2], [1, 3]]
    assert sc.omp(D, signals, sigma=0.1, observed=[True, True, False]).tolist() == x.tolist()
    assert np.count_nonzero(sc.omp(D, signals, sigma=0.1, n_nonzero=1)) == 2


@pytest.mark.parametrize("selection", ["residual", "correlation"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_the_path_holds_the_codes_for_each_count(dtype, selection, rng):
    D, S = rng.standard_normal((12, 20)).astype(dtype), rng.standard_normal((12, 4))
    D += 1j * D[::-1] if dtype is complex else 0
    options = {"observed": rng.random(S.shape) < 0.9, "selection": selection, "sigma": 1.2}
    path = sc.omp(D, S, n_nonzero=5, return_path=True, **options)

    assert path.shape[:2] == (20, 4)
    for count in range(1, 6):
        last = path[..., min(count, path.shape[-1]) - 1]
        np.testing.assert_allclose(last, sc.omp(D, S, n_nonzero=count, **options), atol=1e-10)


@pytest.mark.parametrize("masked", [False, True])
def test_joint_pursuit_takes_the_atom_that_serves_all_columns_best(masked, rng):
    D, S = rng.standard_normal((12, 20)), rng.standard_normal((12, 4))
    known, chosen = rng.random(S.shape) >= 0.2 * masked, []

    def fits(atoms):
        return [np.linalg.lstsq(D[w][:, atoms], s[w]) for s, w in zip(S.T, known.T, strict=True)]

    for _ in range(4):
        others = set(range(20)) - set(chosen)
        chosen.append(min(others, key=lambda m: sum(fit[1] for fit in fits([*chosen, m]))))
    x = sc.omp(D, S, n_nonzero=4, observed=known, joint=True)

    assert np.count_nonzero(x) == 16
    np.testing.assert_allclose(x[chosen].T, [fit[0] for fit in fits(chosen)])
    x = sc.omp(D, S, sigma=1.5, observed=known, joint=True)
    assert np.linalg.norm(known * (D @ x - S), axis=0).max() <= 1.5

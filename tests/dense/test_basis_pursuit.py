import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import sparsecode as sc
from sparsecode import operators, penalties
from sparsecode.methods import ADMM, LinearisedADMM, RelaxedPPA
from tests.reference import Oracle, first_iterations, gaussian, planted, soft

METHODS = ["auto", "admm", "linearised_admm", "augmented_lagrangian", "relaxed_ppa"]
every_method = pytest.mark.parametrize("method", METHODS)
TIGHT = {"gap_tol": 1e-6, "max_iter": 50_000}


@every_method
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_the_solution_is_the_linear_programs(method, wrap, rng):
    A, b = planted(rng, 10, 25, noise=0.3)
    optimum = scipy.optimize.linprog(np.ones(50), A_eq=np.hstack([A, -A]), b_eq=b).fun
    result = sc.BasisPursuit(wrap(A), method=method).solve(b, **TIGHT)

    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-9)
    assert np.linalg.norm(A @ result.x - b) <= 1e-6 * np.linalg.norm(b)


@every_method
@pytest.mark.parametrize("sigma", [0.0, 0.2])
@pytest.mark.parametrize("kind", ["complex", "weights", "nonneg", "many", "observed"])
def test_each_model_agrees_with_cvxpy(method, sigma, kind, rng):
    A, b = planted(
        rng, 8, 30, 3 if kind == "many" else None, complex if kind == "complex" else float
    )
    extra = {"weights": rng.uniform(0.5, 2, 30), "nonneg": True}
    terms = {"sigma": sigma} | {name: extra[name] for name in extra if name == kind}
    data = {"observed": np.arange(8) > 1} if kind == "observed" else {}
    result = sc.BasisPursuit(A, **terms, method=method).solve(b, **data, **TIGHT)

    Oracle(A, b, **terms, **data).check_solution(result)


@every_method
def test_redundant_rows_are_ordinary_and_inconsistent_ones_infeasible(method, rng):
    A, b = planted(rng, 10, 30, noise=0)
    problem = sc.BasisPursuit(np.vstack([A, A[:3]]), method=method)

    Oracle(A, b, sigma=0).check_solution(problem.solve(np.append(b, b[:3]), **TIGHT))
    with pytest.warns(sc.ConvergenceWarning, match="raise sigma"):
        result = problem.solve(np.append(b, b[:3] + 0.1), max_iter=50_000)
    assert (result.status, result.converged) == ("infeasible", False)


@pytest.mark.parametrize("method", ["auto", sc.methods.ActiveSet(working_set=True), "admm"])
def test_signs_or_a_small_sigma_can_make_a_problem_infeasible(method):
    with pytest.warns(sc.ConvergenceWarning):
        signs = sc.BasisPursuit([[1, 2]], nonneg=True, method=method).solve([-1])
    with pytest.warns(sc.ConvergenceWarning):
        bound = sc.BasisPursuit([[1], [1]], sigma=1, method=method).solve([1, 3])

    assert signs.status == bound.status == "infeasible"


@every_method
def test_a_loose_sigma_or_zero_measurements_give_zeros(method, rng):
    A, b = planted(rng)
    for sigma, signal in ((np.linalg.norm(b), b), (0, 0 * b)):
        result = sc.BasisPursuit(A, sigma, method=method).solve(signal)

        assert result.converged
        assert not result.x.any()


@every_method
def test_default_settings_are_scale_free_and_meet_the_constraint(method, rng):
    A, b = planted(rng, 20, 50, noise=0)
    plain = sc.BasisPursuit(A, method=method).solve(b)
    scaled = sc.BasisPursuit(1e3 * A, method=method).solve(1e-6 * b)

    assert np.linalg.norm(A @ plain.x - b) <= 1e-3 * np.linalg.norm(b)
    assert scaled.n_iter == pytest.approx(plain.n_iter, abs=2)
    assert_allclose(1e9 * scaled.x, plain.x, atol=1e-5)


def test_auto_recovers_spikes_exactly(rng):
    A, x = gaussian(rng, 200, 1000), np.zeros(1000)
    x[rng.choice(1000, 20, replace=False)] = rng.choice([-1, 1], 20)
    result = sc.BasisPursuit(A).solve(A @ x)

    assert np.count_nonzero(result.x) == 20
    assert_allclose(result.x, x, atol=1e-11)


@pytest.mark.parametrize(
    "name", ["Fixed", "He", "Normalised", "AdaptiveTau", "XiLambda", "Equilibrate"]
)
def test_orthonormal_rows_need_no_factorisation_under_any_policy(name, rng, monkeypatch):
    A = scipy.linalg.orth(gaussian(rng, 40, 20)).T
    for routine in ("eigh", "get_lapack_funcs"):
        monkeypatch.delattr(scipy.linalg, routine)
    method = ADMM(penalty=getattr(penalties, name)())
    result = sc.BasisPursuit(A, method=method).solve(A[:, 3] - A[:, 7], **TIGHT)

    assert_allclose(result.x, np.eye(40)[3] - np.eye(40)[7], atol=1e-5)


def test_linearised_admm_is_kims_algorithm_17(rng):
    A, b = planted(rng)
    x, mu, rho, L = np.zeros(40), np.zeros(20), 2.0, np.linalg.norm(A, 2) ** 2
    for _ in range(15):
        x = soft(x - A.T @ (A @ x - b + mu / rho) / L, 1 / (rho * L))
        mu = mu + rho * (A @ x - b)
    problem = sc.BasisPursuit(A, method=LinearisedADMM(penalty=penalties.Fixed(), rho=rho))

    assert x.any()
    assert_allclose(first_iterations(problem, b, 15).x, x, atol=1e-12)


@pytest.mark.parametrize("ergodic", [False, True])
@pytest.mark.parametrize("theta", [-2, 0.5, 5])
def test_relaxed_ppa_is_algorithm_2_1_with_its_stopping_rule(theta, ergodic, rng):
    A, b = planted(rng)
    r, s, sigma, norm = 8, 1.01 * np.linalg.norm(A, 2) ** 2 / 8, 1.4, np.linalg.norm
    x, lam, trail, errors = np.zeros(40), np.zeros(20), [], []
    for _ in range(30):
        x_new = soft(x + A.T @ (lam - (2 - theta) / s * (A @ x - b)) / r, 1 / r)
        lam_new = lam - (theta * (A @ x_new - b) + (1 - theta) * (A @ x - b)) / s
        change = sigma * max(norm(x_new - x), norm(lam_new - lam)) / max(norm(x), norm(lam), 1)
        x, lam = x + sigma * (x_new - x), lam + sigma * (lam_new - lam)
        trail.append(x_new)
        errors.append((change, norm(A @ x - b) / norm(b)))
    method = RelaxedPPA(theta, r, s, sigma, ergodic=ergodic)
    result = first_iterations(sc.BasisPursuit(A, method=method), b, 30)

    assert_allclose(result.x, np.mean(trail, 0) if ergodic else trail[-1], atol=1e-10)
    assert_allclose(
        [result.history[name][-1] for name in ("change", "primal_residual")], errors[-1]
    )


@pytest.mark.parametrize("preset", ["m_ppa", "c_ppa", "p_ppa", "linearised_alm"])
def test_the_presets_converge(preset, rng):
    A, b = planted(rng, noise=0)
    result = sc.BasisPursuit(A, method=getattr(RelaxedPPA, preset)()).solve(b, **TIGHT)

    Oracle(A, b, sigma=0).check_solution(result)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": 2}, "sigma"),
        ({"rho": 1.5}, "rho"),
        ({"r": -1}, "r must"),
        ({"r": 1, "s": 1}, "exceed"),
    ],
)
def test_relaxed_ppa_checks_its_range(settings, message):
    with pytest.raises(ValueError, match=message):
        sc.BasisPursuit([[1, 1]], method=RelaxedPPA(**settings)).solve([1])


def test_a_blocky_image_comes_back_from_a_third_of_its_spectrum(rng):
    image, basis = (
        np.kron(rng.random((4, 4)), np.ones((32, 32))),
        operators.Wavelet((128, 128), "haar"),
    )
    mask = rng.random(image.shape) < 0.3
    mask[:3, :3] = mask[0, :8] = mask[:8, 0] = mask[-2:, :3] = True
    A = operators.Fourier(mask)
    result = sc.BasisPursuit(A @ basis).solve(A @ image.ravel(), tol=1e-7)

    assert_allclose(basis @ result.x, image.ravel(), atol=1e-4)

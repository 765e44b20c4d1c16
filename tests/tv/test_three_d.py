import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsecode as sc
from tests.reference import first_iterations, minimum, variation


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("fidelity", "lam", "levels", "method"),
    [
        ("l2", 0.1, [1], "auto"),
        ("l2", 0.1, [1], "admm"),
        ("l2", 0.1, [0, 1, 2], "auto"),
        ("l2", 30, [1], "auto"),
        ("l1", 0.4, [1], "auto"),
        ("l1", 0.15, [1], "auto"),
    ],
)
def test_kernels_agree_with_cvxpy(isotropic, fidelity, lam, levels, method, rng):
    y, known = rng.random((3, 4, 5)), rng.choice(levels, (3, 4, 5))
    x = cp.Variable(y.size)
    errors = cp.abs(x - y.ravel()) if fidelity == "l1" else cp.square(x - y.ravel()) / 2
    objective = known.ravel() @ errors + lam * variation(x, y.shape, isotropic)
    optimum = minimum(objective)
    problem = sc.TV3D(lam, isotropic=isotropic, fidelity=fidelity, method=method)

    solved = problem.solve(y, observed=known, gap_tol=1e-5, max_iter=20_000)
    assert solved.objective == pytest.approx(optimum, rel=1e-5)
    assert solved.dual.shape == (3, *y.shape)
    for result in (solved, first_iterations(problem, y, 3, observed=known)):
        x.value = result.x.ravel()
        assert result.objective == pytest.approx(objective.value)
        assert result.objective * (1 - result.gap) <= optimum + 1e-7


def test_kernels_give_equal_slices_the_solution_of_one(rng):
    image = rng.random((2, 9, 37, 3))
    volumes = np.stack([image] * 4, axis=1)
    expected = sc.TV2D(0.2, channel_axis=-1).solve(image, tol=1e-10).x
    found = sc.TV3D(0.2, channel_axis=-1).solve(volumes, tol=1e-10).x

    assert_allclose(found, np.stack([expected] * 4, axis=1), atol=1e-4)


def test_the_order_of_the_axes_and_the_threads_change_nothing(threads, rng):
    y = rng.random((21, 50, 70))
    threads(1)
    expected = first_iterations(sc.TV3D(0.1), y, 20).x
    threads(2)

    assert_allclose(first_iterations(sc.TV3D(0.1), y.T, 20).x.T, expected, atol=1e-10)


def test_denoising_a_volume_beats_denoising_its_slices(rng):
    clean = (np.linalg.norm(np.mgrid[-12:12, -12:12, -12:12], axis=0) < 9).astype(float)
    noisy = clean + rng.normal(0, 0.3, clean.shape)
    slices = [sc.denoise(each, 0.3, method="tv") for each in noisy]

    assert np.std(sc.denoise(noisy, 0.3, method="tv") - clean) < 0.9 * np.std(slices - clean)

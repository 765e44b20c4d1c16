import cvxpy as cp
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode import penalties
from sparsecode.methods import ADMM
from tests.reference import awkward_copies, first_iterations, minimum


def model(y, lam, isotropic=True, fidelity="l2", known=1.0):
    """For y (H, W, C): the flat variable and the objective."""
    x, index = cp.Variable(y.size), np.arange(y.size).reshape(y.shape)
    neighbours = np.pad(index, [(0, 1), (0, 1), (0, 0)], "edge")
    others = np.concatenate([neighbours[1:, :-1], neighbours[:-1, 1:]], axis=-1)
    pairs = zip(
        others.reshape(-1, 2 * y.shape[2]).T,
        np.tile(index, 2).reshape(-1, 2 * y.shape[2]).T,
        strict=True,
    )
    slopes = cp.vstack([x[a] - x[b] for a, b in pairs])
    variation = cp.sum(cp.norm(slopes, 2, axis=0) if isotropic else cp.abs(slopes))
    errors = cp.abs(x - y.ravel()) if fidelity == "l1" else cp.square(x - y.ravel()) / 2
    return x, np.broadcast_to(known, y.shape).ravel() @ errors + lam * variation


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(("fidelity", "lam"), [("l2", 0.1), ("l1", 0.6)])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("masked", [False, True])
def test_kernels_agree_with_cvxpy(method, isotropic, fidelity, lam, channels, masked, rng):
    y, known = (
        rng.random((6, 7, channels)),
        rng.choice([0, 1, 2], (6, 7)) if masked else np.ones((6, 7)),
    )
    x, objective = model(y, lam, isotropic, fidelity, known[..., None])
    optimum = minimum(objective)
    problem = sc.TV2D(lam, isotropic=isotropic, fidelity=fidelity, channel_axis=-1, method=method)
    junk = np.where(known[..., None], y, np.nan)

    solved = problem.solve(junk, observed=known, gap_tol=1e-5, max_iter=20_000)
    assert solved.objective == pytest.approx(optimum, rel=1e-5)
    for result in (solved, first_iterations(problem, junk, 4, observed=known)):
        x.value = result.x.ravel()
        assert result.objective == pytest.approx(objective.value)
        assert result.objective * (1 - result.gap) <= optimum + 1e-7


@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (1, 1), (2, 1, 5)])
def test_kernels_reduce_to_one_dimension(shape, rng):
    y = rng.random(shape)
    expected = sc.TV1D(0.1, axis=-1 if shape[-1] > 1 else -2).solve(y).x

    assert_allclose(sc.TV2D(0.1).solve(y, tol=1e-12).x, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["Auto", "He", "Normalised", "AdaptiveTau", "Equilibrate"])
@pytest.mark.parametrize("rho", [1e-2, 1e3])
def test_adaptive_policies_converge_on_the_degenerate_l1_problem(name, rho, rng):
    y = skimage.data.camera()[100:116, 200:216] / 255
    y = np.where(rng.random(y.shape) < 0.2, rng.integers(0, 2, y.shape), y)
    method = ADMM(penalty=getattr(penalties, name)(), rho=rho)
    result = sc.TV2D(0.8, fidelity="l1", method=method).solve(y, tol=1e-4, max_iter=5000)

    assert result.objective == pytest.approx(
        minimum(model(y[..., None], 0.8, fidelity="l1")[1]), rel=1e-3
    )


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_the_extremes_of_lam_and_the_range(method, rng):
    y = rng.random((9, 8)).round()
    smooth = sc.TV2D(0.05, method=method).solve(y).x

    assert_array_equal(sc.TV2D(0, method=method).solve(y).x, y)
    assert_allclose(sc.TV2D(1e15, method=method).solve(y).x, y.mean())
    assert 0 <= smooth.min() < smooth.max() <= 1


def test_batches_channels_threads_and_storage(rng, threads, tmp_path):
    y, problem = rng.random((3, 150, 170)), sc.TV2D(0.1)
    threads(1)
    expected = [first_iterations(problem, image, 20).x for image in y]
    threads(5)

    for copy in awkward_copies(y, tmp_path):
        assert_allclose(first_iterations(problem, copy, 20).x, expected, atol=1e-12)
    assert_allclose(first_iterations(sc.TV2D(0.1, channel_axis=0), y[:1], 20).x[0], expected[0])


@pytest.mark.parametrize("method", ["auto", "admm"])
@pytest.mark.parametrize("scale", [255, 1e-25])
def test_float32_scale_and_warm_start(method, scale, rng):
    y = rng.random((20, 21))
    plain = sc.TV2D(0.1, method=method).solve(y)
    scaled = sc.TV2D(0.1 * scale, method=method).solve((scale * y).astype(np.float32))

    assert scaled.x.dtype == np.float32
    assert_allclose(scaled.x / scale, plain.x, atol=1e-3)
    assert sc.TV2D(0.1, method=method).solve(y, warm_start=plain).n_iter < plain.n_iter / 3


@pytest.mark.parametrize("fidelity", ["l1", "l2"])
def test_admm_minds_neither_offsets_nor_its_start(fidelity, rng):
    y, known = rng.normal(size=(16, 16)) + 3 * (np.arange(16) > 7), rng.random((16, 16)) > 0.3
    problem = sc.TV2D(0.7, fidelity=fidelity)
    plain = problem.solve(y, observed=known)
    flat = problem.solve(y + 10, observed=known, warm_start=np.zeros_like(y))
    unseen = problem.solve(np.stack([y, y]) + 1e6, observed=np.stack([known, known & False]))
    far = problem.solve(y, observed=known, warm_start=1e4 * rng.normal(size=y.shape))

    for result in (flat, unseen, far):
        assert result.objective == pytest.approx(plain.objective, rel=1e-3)
        assert result.n_iter < 3 * plain.n_iter
    assert problem.solve(y, observed=known, warm_start=plain).n_iter < plain.n_iter / 3


def test_a_nearly_flat_solution_takes_no_longer(rng):
    y = np.kron(np.eye(2), np.ones((48, 48))) + rng.normal(0, 0.05, (96, 96))

    assert sc.TV2D(11).solve(y, observed=rng.random(y.shape) < 0.7).n_iter < 600


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="signal must have at least 2 axes"):
        sc.TV2D(1).solve([1, 2])
    with pytest.raises(ValueError, match="fidelity"):
        sc.TV2D(1, fidelity="huber")
    with pytest.raises(ValueError, match="use method='admm'"):
        sc.TV2D(1, fidelity="l1", method="dual_proximal_gradient").solve(np.eye(3))


@pytest.mark.parametrize("fidelity", ["l1", "l2"])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("lam", [1e-3, 0.5, 1e4])
def test_an_offset_or_an_extreme_lam_does_not_fool_the_stopping_rule(lam, masked, fidelity, rng):
    y, known = rng.random((9, 8)), rng.random((9, 8)) > 0.4 * masked
    _, objective = model(y[..., None], lam, fidelity=fidelity, known=known[..., None])
    observed = known if masked else None
    result = sc.TV2D(lam, fidelity=fidelity).solve(y + 1000, observed=observed)
    assert result.converged
    assert_allclose(result.objective, minimum(objective), rtol=2e-3)

"""What "auto" does on dense problems that are too large for the active set alone."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import scipy.sparse
import skimage.data
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import sparsecode as sc
from sparsecode.dense.descent import Descent
from sparsecode.methods import ADMM, ActiveSet, CoordinateDescent
from sparsecode.operators import DCT, Fourier, Hadamard, SideBySide, Wavelet
from tests.reference import gaussian


def spikes(rng, n_atoms, count, decades=0):
    x = np.zeros(n_atoms)
    x[rng.choice(n_atoms, count, replace=False)] = rng.choice([-1, 1], count) * np.logspace(
        0, -decades, count
    )
    return x


def test_a_large_support_of_a_sparse_matrix_is_exact(rng):
    D = scipy.sparse.random_array((4000, 400), density=0.02, rng=rng, data_sampler=rng.normal)
    s = gaussian(rng, 4000)
    result = sc.BPDN(D, lam=2.0).solve(s)
    correlations, support = D.T @ (s - D @ result.x), result.x != 0

    assert result.method == CoordinateDescent()
    assert 125 < support.sum() < 400
    assert_allclose(correlations[support], 2 * np.sign(result.x[support]), atol=1e-6)
    assert np.abs(correlations).max() < 2 + 1e-6


def test_many_signals_share_a_dense_copy_of_a_small_sparse_matrix(rng):
    D = scipy.sparse.random_array((20, 40), density=0.3, rng=rng, data_sampler=rng.normal)
    S = gaussian(rng, 20, 100)
    result = sc.MMVBPDN(D, 0.3).solve(S)

    assert result.method == ActiveSet(working_set=False)
    assert np.abs(D.T @ (S - D @ result.x)).max() == pytest.approx(0.3)


def test_the_active_set_takes_over_where_the_atoms_are_alike(rng):
    D = scipy.ndimage.gaussian_filter1d(gaussian(rng, 300, 1500), 8, axis=1)
    s = D @ spikes(rng, 1500, 20) + 0.02 * gaussian(rng, 300)
    lams = sc.BPDN(D).lam_max(s) * np.array([2e-3, 1e-3, 5e-4])
    first, *later = sc.BPDN(D).path(s, lams)

    assert "rho" in first.history  # Coordinate descent has had the first turn.
    assert all("rho" not in each.history for each in later)
    assert all(isinstance(each.method, ActiveSet) and each.gap <= 1e-9 for each in [first, *later])


@pytest.mark.parametrize(
    ("n_atoms", "count", "kind"), [(900, 3, ActiveSet), (2000, 200, CoordinateDescent)]
)
def test_the_first_signals_of_a_batch_choose_its_method(n_atoms, count, kind, rng, threads):
    D = gaussian(rng, 700, n_atoms)
    S = np.stack([D @ spikes(rng, n_atoms, count) for _ in range(20)], 1) + gaussian(rng, 700, 20)
    threads(1)
    alone = sc.MMVBPDN(D, 60).solve(S)
    threads(2)
    shared = sc.MMVBPDN(D, 60).solve(S)

    assert isinstance(alone.method, kind)
    assert shared.method == alone.method
    assert np.abs(D.T @ (S - D @ shared.x)).max() < 60 * (1 + 1e-8)


def test_a_batch_that_is_stopped_at_a_hand_over_has_a_certificate(rng):
    D, S = gaussian(rng, 700, 900), gaussian(rng, 700, 17)
    result = sc.MMVBPDN(D, 10).solve(S, callback=lambda _: True)
    objective = norm(D @ result.x - S) ** 2 / 2 + 10 * np.abs(result.x).sum()

    assert not result.x[:, -1].any()
    assert result.objective == pytest.approx(objective)
    assert 0 < result.gap < 1


def test_admm_takes_over_when_an_equality_needs_a_full_support(rng):
    A, b = gaussian(rng, 700, 1000), gaussian(rng, 700)
    result = sc.BasisPursuit(A).solve(b, tol=1e-4)
    exact = sc.BasisPursuit(A, method="active_set").solve(b)
    by_admm = np.isfinite(result.history["rho"])

    assert result.method == ADMM()
    assert_array_equal(np.isfinite(result.history["gap"]), ~by_admm)
    assert by_admm.argmax() > 0
    assert norm(A @ result.x - b) < 1e-4 * norm(b)
    assert result.objective == pytest.approx(exact.objective, rel=1e-3)


def test_a_run_that_creeps_stops_on_its_gap_and_says_so():
    image = skimage.data.camera()[::8, ::8] / 255
    sampling = Hadamard(np.random.default_rng(0).random(image.shape) < 0.4)
    A, b = sampling @ Wavelet(image.shape, "haar"), sampling @ image.ravel()
    result = sc.BasisPursuit(A).solve(b)
    closer = sc.BasisPursuit(A).solve(b, gap_tol=1e-4)

    assert result.converged
    assert (result.stopping.criterion, result.stopping.gap_tol) == ("gap", 1e-3)
    assert result.n_iter < min(700, closer.n_iter)
    assert norm(A @ result.x - b) < 3e-5 * norm(b)
    assert result.objective == pytest.approx(closer.objective, rel=1e-3)
    assert closer.gap <= 1e-4


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("kind", ["cosines", "waves", "products", "matrix"])
def test_a_planted_signal_is_recovered_closely(kind, decades, rng):
    mask = rng.random(6000) < 0.4
    A = {
        "cosines": lambda: DCT(mask),
        "waves": lambda: Fourier(mask),
        "products": lambda: aslinearoperator(
            scipy.sparse.random_array((2400, 6000), density=0.01, rng=rng, data_sampler=rng.normal)
        ),
        "matrix": lambda: gaussian(rng, 900, 2000),
    }[kind]()
    x = spikes(rng, A.shape[1], A.shape[0] // 4, decades)
    result = sc.BasisPursuit(A).solve(A @ x)

    assert norm(result.x - x) < 1e-6 * norm(x)
    assert result.objective * (1 - result.gap) <= np.abs(x).sum() * (1 + 1e-12)
    assert result.n_iter < 1000


@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_a_bound_with_a_projection_and_without_agree(sigma, rng):
    A = SideBySide(DCT(np.ones(800, bool)).H, scipy.sparse.eye_array(800))
    B = np.stack([A @ spikes(rng, 1600, 150) for _ in range(2)], 1)
    exact = sc.BasisPursuit(A @ np.eye(1600), sigma, method="active_set").solve(B)

    for observed in [None, np.full(800, 1 - 1e-12)]:
        result = sc.BasisPursuit(A, sigma).solve(B, observed=observed)
        assert result.objective == pytest.approx(exact.objective, rel=1e-4)
        assert result.objective * (1 - result.gap) <= exact.objective * (1 + 1e-9)


def test_waves_and_steps_which_are_very_alike():
    n, lengths = 256, np.sqrt(np.arange(256, 0, -1))
    steps = LinearOperator(
        (n, n),
        lambda x: np.cumsum(x.ravel() / lengths),
        lambda y: np.cumsum(y.ravel()[::-1])[::-1] / lengths,
        dtype=float,
    )
    A, x = SideBySide(Fourier(np.ones(n, bool)).H, steps), np.zeros(2 * n, complex)
    x[[2, n - 2, n + 77, n + 184]] = -32j, 32j, -27, 17
    result = sc.BasisPursuit(A).solve(A @ x)

    assert result.objective <= np.abs(x).sum() * (1 + 1e-5)
    assert result.gap < 1e-4


def test_a_trace_of_noise_does_not_cost_the_active_set_its_gap(rng):
    A = gaussian(rng, 40, 100)
    for noise in np.logspace(-13, -6, 8):
        result = sc.BasisPursuit(A).solve(A[:, 0] + noise * gaussian(rng, 40))

        assert isinstance(result.method, ActiveSet)
        assert result.gap < 1e-6


def test_the_active_set_ends_an_equality_on_which_admm_lingers(rng):
    A = scipy.sparse.random_array((400, 1100), density=0.03, rng=rng, data_sampler=rng.normal)
    B = np.stack([A @ spikes(rng, 1100, count, 2) for count in range(130, 200, 6)], 1)
    result = sc.BasisPursuit(A).solve(B)

    assert np.isfinite(result.history["rho"]).any()
    assert isinstance(result.method, ActiveSet)
    assert_allclose(A @ result.x, B, atol=1e-9)
    assert np.abs(A.T @ result.dual).max() <= 1 + 1e-9
    assert np.vdot(B, result.dual) == pytest.approx(np.abs(result.x).sum(), rel=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_descent_keeps_an_equality_whose_support_shrinks_again(seed):
    rng = np.random.default_rng(seed)
    A, x = gaussian(rng, 600, 1500), spikes(rng, 1500, 170, decades=4)
    result = sc.BasisPursuit(A).solve(A @ x)

    assert result.method == CoordinateDescent()
    assert result.n_iter < 25
    assert norm(result.x - x) < 1e-8 * norm(x)


@pytest.mark.parametrize("seed", range(4))
def test_an_equality_on_blurred_atoms_ends_where_rounding_stops_it(seed):
    rng = np.random.default_rng(seed)
    A = scipy.ndimage.gaussian_filter1d(gaussian(rng, 120, 160), 3.2, axis=1)
    b = A @ (x := spikes(rng, 160, 14, decades=1))
    result = sc.BasisPursuit(A).solve(b)

    assert result.n_iter < 30
    assert result.gap < 1e-3
    assert norm(A @ result.x - b) < 1e-7 * norm(b)
    assert result.objective * (1 - result.gap) <= np.abs(x).sum() * (1 + 1e-9)


def test_descent_does_not_diverge_on_an_equality_that_it_cannot_solve(rng):
    A = scipy.ndimage.gaussian_filter1d(gaussian(rng, 120, 140), 3, axis=1)
    b = A @ spikes(rng, 140, 12)
    with pytest.warns(sc.ConvergenceWarning):
        result = sc.BasisPursuit(A, method="coordinate_descent").solve(b, max_iter=150)

    assert norm(A @ result.x - b) < 0.01 * norm(b)


@pytest.mark.parametrize("seed", [159, 749, 1081])
def test_a_working_set_finds_a_bound_that_lies_just_below_its_floor(seed):
    rng = np.random.default_rng(seed)
    A = np.abs(gaussian(rng, 360, 500))
    b = A[:, :12] @ gaussian(rng, 12) + 0.15 * gaussian(rng, 360)
    result = sc.BasisPursuit(A, 4.0, method=ActiveSet(working_set=True)).solve(b)

    assert result.gap < 1e-9
    assert norm(A @ result.x - b) == pytest.approx(4.0)


def test_another_method_follows_a_descent_that_stalls_close_to_its_bound(rng, monkeypatch):
    advance = Descent.advance

    def stall_near_the_end(run, target, allowance):
        if run.error > 1e-5:
            x, scores, moved = advance(run, 1e-6, allowance)
            run.last = x, scores._replace(bound=scores.bound * (1 - 1e-4))
            return *run.last, moved
        return *run.last, False

    monkeypatch.setattr(Descent, "advance", stall_near_the_end)
    A = gaussian(rng, 600, 3000)
    result = sc.BasisPursuit(A).solve(A @ spikes(rng, 3000, 60))

    assert result.method != CoordinateDescent()
    assert result.gap < 1e-6

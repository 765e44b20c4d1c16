"""Complex data, outside the problems with a matrix."""

import cvxpy as cp
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose

import sparsecode as sc
from tests.reference import (
    Oracle,
    convolution_matrix,
    first_iterations,
    gaussian,
    minimum,
    planted,
    variation,
)


def check(problem, y, objective, x, known):
    optimum, junk = minimum(objective), np.where(known, y, np.nan)
    solved = problem.solve(junk, observed=known, gap_tol=1e-5, max_iter=20_000)
    again = problem.solve(junk, observed=known, gap_tol=1e-4, warm_start=solved)

    assert solved.objective == pytest.approx(optimum, rel=1e-5)
    assert again.n_iter <= solved.n_iter
    for result in (solved, first_iterations(problem, junk, 3, observed=known)):
        x.value = result.x.ravel()
        assert result.objective == pytest.approx(objective.value)
        assert result.objective * (1 - result.gap) <= optimum + 1e-7


@pytest.mark.parametrize(
    ("method", "levels"), [("auto", [1]), ("auto", [0, 1, 2]), ("dual_proximal_gradient", [1, 2])]
)
def test_variation_of_a_signal(method, levels, rng):
    y, weights, known = gaussian(rng, 20, dtype=complex), rng.random(19), rng.choice(levels, 20)
    x = cp.Variable(20, complex=True)
    objective = known @ cp.square(cp.abs(x - y)) / 2 + weights @ cp.abs(cp.diff(x))

    check(sc.TV1D(1, weights=weights, method=method), y, objective, x, known)


def test_a_signal_is_flat_from_lam_max_on(rng):
    y = gaussian(rng, 2, 30, dtype=complex).astype(np.complex64)
    lam = sc.TV1D(1).lam_max(y)
    flat = sc.TV1D(lam).solve(y)

    assert flat.x.dtype == y.dtype
    assert_allclose(flat.x, y.mean(1, keepdims=True) + 0 * y, atol=1e-6)
    assert np.abs(np.diff(sc.TV1D(0.9 * lam).solve(y).x)).max() > 1e-3


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(("fidelity", "lam"), [("l2", 0.3), ("l1", 0.6)])
@pytest.mark.parametrize("levels", [[1], [0, 1, 2]])
def test_variation_of_an_image(isotropic, fidelity, lam, levels, rng):
    y, known = gaussian(rng, 5, 6, dtype=complex), rng.choice(levels, (5, 6))
    x = cp.Variable(y.size, complex=True)
    errors = cp.abs(x - y.ravel()) if fidelity == "l1" else cp.square(cp.abs(x - y.ravel())) / 2
    objective = known.ravel() @ errors + lam * variation(x, y.shape, isotropic)

    check(sc.TV2D(lam, isotropic=isotropic, fidelity=fidelity), y, objective, x, known)


@pytest.mark.parametrize("method", ["auto", "proximal_gradient"])
@pytest.mark.parametrize(
    ("of_filters", "of_signal"), [(complex, complex), (float, complex), (complex, float)]
)
@pytest.mark.parametrize(("channels", "masked"), [(1, False), (2, False), (1, True)])
def test_convolutional_coding(method, of_filters, of_signal, channels, masked, rng):
    filters = gaussian(rng, 2, 3, channels, 2, dtype=of_filters)
    signal = gaussian(rng, 4, 5, channels, dtype=of_signal)
    known = rng.random(signal.shape) < (0.7 if masked else 1)
    D = convolution_matrix(filters, (4, 5))
    problem = sc.ConvBPDN(filters, 0.8, channel_axis=-1, method=method)
    result = problem.solve(signal, observed=known, gap_tol=1e-6)

    Oracle(D, signal.ravel(), 0.8, observed=known.ravel()).check_solution(result)
    assert_allclose(problem.reconstruct(result.x).ravel(), D @ result.x.ravel(), atol=1e-10)


def test_one_convolutional_problem_takes_real_and_complex_signals_in_turn(rng):
    problem, signal = sc.ConvBPDN(rng.random((4, 3)), 0.5, boundary="open"), rng.random(40)
    turned = problem.solve((1j * signal).astype(np.complex64), gap_tol=1e-4)

    assert turned.x.dtype == np.complex64
    assert turned.objective == pytest.approx(problem.solve(signal).objective, rel=1e-3)


@pytest.mark.parametrize("selection", ["residual", "correlation"])
def test_omp_picks_as_plain_least_squares_does(selection, rng):
    D, s = gaussian(rng, 12, 30, dtype=complex), gaussian(rng, 12, dtype=complex)
    known, chosen = rng.choice([0, 1, 3], 12, p=[0.2, 0.4, 0.4]), []
    atoms, target = np.sqrt(known)[:, None] * D, np.sqrt(known) * s

    def rest(columns):
        return target - atoms[:, columns] @ np.linalg.lstsq(atoms[:, columns], target)[0]

    for _ in range(5):
        falls = [-np.linalg.norm(rest([*chosen, m])) for m in range(30)]
        angles = np.abs(atoms.conj().T @ rest(chosen)) / np.linalg.norm(atoms, axis=0)
        chosen.append(np.argmax(falls if selection == "residual" else angles))
    x = sc.omp(D, s, n_nonzero=5, observed=known, selection=selection)

    assert set(np.flatnonzero(x)) == set(chosen)
    assert_allclose(target - atoms @ x, rest(chosen), atol=1e-10)


def test_omp_stops_at_sigma_with_a_real_dictionary(rng):
    D, S = planted(rng, n_signals=3, noise=0)
    X = sc.omp(D, ((1 + 2j) * S).astype(np.complex64), sigma=1e-4)

    assert X.dtype == np.complex64
    assert_allclose(X, (1 + 2j) * sc.omp(D, S, sigma=1e-4), atol=1e-5)


def test_learning_finds_planted_atoms_and_resumes(tmp_path, rng):
    D = planted(rng, 12, 6, dtype=complex)[0]
    S = D @ (gaussian(rng, 6, 400, dtype=complex) * (rng.random((6, 400)) < 0.2))
    sc.learn_dictionary(S, 6, 0.2, n_iter=5, checkpoint=tmp_path / "state.npz")
    learned = sc.learn_dictionary(S, 6, 0.2, n_iter=40, checkpoint=tmp_path / "state.npz")
    learned.dictionary.save(tmp_path / "atoms.npz")

    assert np.abs(D.conj().T @ sc.load_dictionary(tmp_path / "atoms.npz")).max(1).min() > 0.99
    with pytest.raises(ValueError, match="nonneg_atoms needs real data"):
        sc.learn_dictionary(S, 6, 0.2, nonneg_atoms=True)
    with pytest.raises(TypeError, match="began with real data"):
        sc.learn_dictionary(iter([S.real, S]), 6, 0.2)


def test_learning_finds_a_planted_chirp(rng):
    chirp = np.hanning(12) * np.exp(0.2j * np.arange(12) ** 2)
    chirp /= np.linalg.norm(chirp)
    signal = np.convolve(gaussian(rng, 1500, dtype=complex) * (rng.random(1500) < 0.02), chirp)
    filters = sc.learn_filters(signal.astype(np.complex64), [16], 1, 0.2, n_iter=40).dictionary

    assert filters.dtype == np.complex64
    assert np.abs(np.correlate(filters[:, 0], chirp, "full")).max() > 0.97


@pytest.mark.parametrize(("sigma", "method"), [(None, "patches"), (0.1, "patches"), (0.1, "tv")])
def test_denoising_restores_magnitude_and_phase(sigma, method, rng):
    clean = skimage.data.camera()[::4, ::4] / 255 * np.exp(1j * np.linspace(0, 5, 128))
    noisy = (clean + 0.1 * gaussian(rng, 128, 128, dtype=complex)).astype(np.complex64)
    noisy[5, 7] = np.nan
    restored = sc.denoise(noisy, sigma, method=method)

    assert restored.dtype == np.complex64
    assert np.argwhere(np.isnan(restored)).tolist() == [[5, 7]]
    assert np.nanstd(restored - clean) < 0.45 * np.nanstd(noisy - clean)
    assert sc.estimate_noise(noisy) == pytest.approx(0.1, rel=0.15)


def test_denoising_keeps_channels_masks_and_laziness(rng):
    import dask.array

    noisy = gaussian(rng, 2, 300, dtype=complex) + np.array([[5], [9j]])
    masked = np.ma.array(noisy, mask=rng.random(noisy.shape) < 0.1)
    restored = sc.denoise(noisy, [1, 0], channel_axis=0)
    lazy = sc.denoise(dask.array.from_array(noisy), [1, 0], channel_axis=0)

    assert np.abs(restored[0] - 5).mean() < 0.4
    assert_allclose(restored[1], noisy[1])
    assert_allclose(lazy.compute(), restored)
    assert (sc.denoise(masked, 1, channel_axis=0).mask == masked.mask).all()

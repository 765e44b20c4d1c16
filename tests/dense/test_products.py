"""What "auto" spends on an operator."""

import cvxpy as cp
import numpy as np
import pytest
import skimage.data

import sparsecode as sc
from benchmarks.measure import Counted
from sparsecode.functions import L1, LeastSquares, SquaredDistance
from sparsecode.methods import PrimalDual
from sparsecode.operators import Coils, Convolution, Gradient, Wavelet
from tests.reference import gaussian, minimum, planted

IMAGE = skimage.data.camera()[100:228:2, 200:328:2] / 255
BELL = np.outer(*[np.hanning(7) / 3] * 2)


def lasso(name, rng):
    if name == "sparse":
        return *planted(rng, 200, 400, noise=0.01), 0.05
    maps, mask = gaussian(rng, 3, 1, 1, dtype=complex) + IMAGE, rng.random(IMAGE.shape) < 0.4
    A = Convolution(BELL, IMAGE.shape) if name == "blur" else Coils(maps, mask)
    return A @ Wavelet(IMAGE.shape), A @ IMAGE.ravel() + rng.normal(0, 0.01, A.shape[0]), 0.02


@pytest.mark.parametrize("name", ["sparse", "blur", "coils"])
def test_auto_needs_about_the_products_of_the_best_method(name, rng):
    A, b, lam = lasso(name, rng)
    counts = []
    for method in ["auto", "proximal_gradient", "quasi_newton"] + ["active_set"] * (
        name == "sparse"
    ):
        counted = Counted(A)
        sc.BPDN(counted, lam, method=method).solve(b, gap_tol=1e-4)
        counts.append(counted.count)

    assert counts[0] <= 1.5 * min(counts[1:])


def test_a_bound_on_the_residual_nests_no_solve(rng):
    A, b, _ = lasso("coils", rng)
    counted = Counted(A)
    result = sc.BasisPursuit(counted, sigma=2.0).solve(b)

    assert counted.count < 100 + 5 * result.n_iter


@pytest.mark.parametrize("method", ["auto", PrimalDual(), PrimalDual(fast=False)], ids=str)
def test_deblurring_as_a_composite_problem(method, rng):
    shape = (18, 18)
    blur, slopes = Convolution(BELL[1::2, 1::2] * 2, shape), Gradient(shape)
    b = blur @ IMAGE[20:38, 20:38].ravel() + rng.normal(0, 0.01, 324)
    x, H, G = cp.Variable(324), blur @ np.eye(324), slopes @ np.eye(324)
    optimum = minimum(cp.sum_squares(H @ x - b) / 2 + 0.003 * cp.norm1(G @ x))
    counted = Counted(blur)
    result = sc.Composite(LeastSquares(counted, b), L1(0.003), slopes, method=method).solve()

    assert isinstance(result.method, PrimalDual)
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-7)
    assert counted.count < 1500 + 2 * result.n_iter


def test_denoising_as_a_composite_problem_is_that_of_tv2d():
    counted = Counted(Gradient(IMAGE.shape))
    result = sc.Composite(SquaredDistance(IMAGE.ravel()), L1(0.03), counted).solve()
    expected = sc.TV2D(0.03, isotropic=False).solve(IMAGE, tol=1e-7)

    assert result.objective == pytest.approx(expected.objective, rel=1e-5)
    assert counted.count < 1000 + 2 * result.n_iter

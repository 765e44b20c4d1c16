import subprocess
import sys
from functools import partial
from unittest import mock

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.conv import filter_bank, plan, screening
from sparsecode.methods import ADMM
from tests.reference import (
    Oracle,
    awkward_copies,
    convolution_matrix,
    first_iterations,
    gaussian,
    residual_rows,
    textbook_admm,
)

SHAPES = [((5,), (23,)), ((3, 4), (7, 9)), ((2, 3, 2), (4, 3, 5)), ((4, 4), (4, 4))]


@pytest.fixture(params=["fused", "screened", "crowded", "fft"])
def form(request, monkeypatch):
    """Forces one form of the sweep. The screened ones take every coefficient as a candidate."""
    monkeypatch.setattr(filter_bank, "_FFT_COST", 0 if request.param == "fft" else np.inf)
    if request.param in ("screened", "crowded"):
        monkeypatch.setattr(plan, "_SCREENED_SIZE", 0)
        monkeypatch.setattr(screening, "_MARGIN", 0.0)
        monkeypatch.setattr(plan, "_CROWDED", 1.0 if request.param == "screened" else 0.0)


@pytest.fixture(scope="module")
def photo():
    return sc.tikhonov_split(skimage.data.camera()[100:228, 150:279] / 255)[1]


@given(st.data(), st.integers(1, 3), st.integers(1, 3), st.integers(1, 70), st.booleans())
def test_the_operator_equals_its_matrix(data, ndim, channels, n_filters, direct):
    shape = data.draw(st.tuples(*[st.integers(1, (40, 9, 4)[ndim - 1])] * ndim))
    extent = [data.draw(st.integers(1, n)) for n in shape]
    rng = np.random.default_rng(0)
    filters = gaussian(rng, *extent, channels, n_filters)
    D, operator = convolution_matrix(filters, shape), filter_bank.FilterBank(filters, shape)
    x, r = gaussian(rng, 2, *operator.code_shape), gaussian(rng, 2, len(D))

    with mock.patch.object(filter_bank, "_FFT_COST", np.inf if direct else 0):
        assert_allclose(operator.forward(x), x.reshape(2, -1) @ D.T, atol=1e-9)
        assert_allclose(operator.adjoint(r).reshape(2, -1), r @ D, atol=1e-9)
        assert_allclose(operator.peaks(r, one_sided=False), np.abs(r @ D).max(1))
    assert operator.norm == pytest.approx(np.linalg.norm(D, 2))
    assert_allclose(operator.solve_gram(r, 0.7) @ (D @ D.T + 0.7 * np.eye(len(D))), r, atol=1e-9)


@pytest.mark.parametrize(("extent", "shape"), SHAPES)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_every_form_gives_the_textbook_iterates(form, extent, shape, dtype, tol, rng):
    filters, signals = gaussian(rng, *extent, 3), gaussian(rng, 2, *shape).astype(dtype)
    result = first_iterations(sc.ConvBPDN(filters, 0.5, method="admm"), signals, 12)

    D = convolution_matrix(filters[..., None, :], shape)
    z, rows = textbook_admm(D, signals.reshape(2, -1).T, 0.5, result.history["rho"], 1.8)
    assert (result.x.dtype, result.x.shape) == (dtype, (2, *shape, 3))
    assert_allclose(result.x.reshape(2, -1).T, z, atol=tol)
    assert_allclose(residual_rows(result), rows, rtol=10 * tol)


@pytest.mark.parametrize(("extent", "shape"), SHAPES)
def test_solutions_and_gaps_agree_with_cvxpy(extent, shape, rng):
    filters, signal = gaussian(rng, *extent, 3), gaussian(rng, *shape)
    oracle = Oracle(convolution_matrix(filters[..., None, :], shape), signal.ravel(), 0.5)
    problem = sc.ConvBPDN(filters, 0.5)

    oracle.check_solution(problem.solve(signal, gap_tol=1e-6, max_iter=20_000))
    for count in (1, 4, 20):
        oracle.check_certificate(first_iterations(problem, signal, count))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_screening_keeps_the_answer_and_the_iteration_count(photo, dtype):
    filters, image = sc.dct_filters((8, 8), 64), photo.astype(dtype)
    screened = sc.ConvBPDN(filters, 0.05, method="admm").solve(image)
    exact = sc.ConvBPDN(filters, 0.05, method=ADMM(screening=False)).solve(image)

    assert 0 < np.mean(screened.x != 0) < 0.05
    assert not np.array_equal(screened.x, exact.x)
    assert screened.objective == pytest.approx(exact.objective, rel=1e-5)
    assert screened.n_iter == pytest.approx(exact.n_iter, abs=2)
    assert screened.gap < 2 * exact.gap


def test_a_warm_start_resumes_a_screened_run(photo):
    problem = sc.ConvBPDN(sc.dct_filters((8, 8), 64), 0.05, method="admm")
    first = problem.solve(photo, tol=1e-4)

    assert problem.solve(photo, warm_start=first).n_iter < problem.solve(photo).n_iter / 3


@pytest.mark.parametrize("scale", [255, 1e-6, 1e-25, 1e20])
def test_scaling_the_signal_and_lam_scales_the_codes(photo, scale):
    filters, image = sc.dct_filters((4, 4), 20), photo[:40, :40].astype(np.float32)
    plain, scaled = (
        partial(sc.ConvBPDN(filters, 0.05 * each).solve, np.float32(each) * image)
        for each in (1, scale)
    )

    assert scaled().x.dtype == np.float32
    assert scaled().n_iter == pytest.approx(plain().n_iter, abs=1)
    # Rounding can change the order of the updates, so codes agree as far as they are solved.
    assert_allclose(scaled(gap_tol=1e-5).x / scale, plain(gap_tol=1e-5).x, atol=1e-3)


def test_a_batch_equals_a_loop_and_three_images_are_not_one_in_colour(rng):
    problem, images = sc.ConvBPDN(gaussian(rng, 3, 3, 2), 1.0), gaussian(rng, 3, 16, 17)
    options = {"gap_tol": 1e-10, "max_iter": 20_000}
    batch = problem.solve(images, **options)

    assert_allclose(batch.x, [problem.solve(each, **options).x for each in images], atol=1e-5)


def test_a_coefficient_puts_the_unflipped_filter_after_itself():
    x = np.zeros((5, 1))
    x[3] = 2

    assert_allclose(sc.ConvBPDN([[1], [2], [3]], 1).reconstruct(x), [6, 0, 0, 2, 4], atol=1e-14)


def test_lam_max_is_where_the_codes_vanish(rng):
    filters, image = gaussian(rng, 3, 3, 4), gaussian(rng, 9, 8)
    lam = sc.ConvBPDN(filters, 1).lam_max(image)
    at_limit = sc.ConvBPDN(filters, lam).solve(image)

    assert at_limit.converged
    assert not at_limit.x.any()
    assert at_limit.gap < 1e-12
    assert sc.ConvBPDN(filters, 0.98 * lam).solve(image).x.any()


def test_zero_signals_and_zero_filters_are_ordinary(rng):
    filters, image = gaussian(rng, 3, 3, 4), gaussian(rng, 9, 8)
    filters[..., 1] = 0
    result = sc.ConvBPDN(filters, 1).solve(np.stack([image, 0 * image]))

    assert result.x[0].any()
    assert not result.x[1].any()
    assert not result.x[..., 1].any()
    assert sc.ConvBPDN(filters, 1).solve(0 * image).gap == 0
    assert not sc.ConvBPDN(0 * filters, 1).solve(image).x.any()


def test_storage_does_not_matter_and_inputs_stay_unchanged(rng, tmp_path):
    filters, image = gaussian(rng, 3, 3, 20), gaussian(rng, 9, 8)
    expected = sc.ConvBPDN(filters, 1).solve(image).x
    copies = awkward_copies(filters, tmp_path), awkward_copies(image, tmp_path)

    for odd_filters, odd_image in zip(*copies, strict=True):
        assert_allclose(sc.ConvBPDN(odd_filters, 1).solve(odd_image).x, expected, atol=1e-10)
        assert_array_equal(odd_image, image)
    assert sc.ConvBPDN(filters, 1).solve((9 * image).astype(int)).x.dtype == np.float64


def test_scipy_gives_the_same_answer_when_pyfftw_cannot_be_imported():
    program = (
        "import sys; sys.modules['pyfftw'] = None\n"
        "import numpy as np, sparsecode as sc\n"
        "print(sc.ConvBPDN(sc.dct_filters((3, 3)), 0.1).solve(np.eye(9)).objective)"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    expected = sc.ConvBPDN(sc.dct_filters((3, 3)), 0.1).solve(np.eye(9)).objective

    assert float(printed.stdout) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("filters", {"filters": np.ones(3)}),
        ("filters", {"filters": np.full((3, 3, 2), np.inf)}),
        ("filters", {"filters": np.ones((9, 3, 2))}),
        ("filters", {"filters": np.ones((3, 3, 0))}),
        ("signal", {"signal": np.ones(8)}),
        ("signal", {"signal": np.full((8, 8), np.nan)}),
        ("nonneg", {"signal": np.ones((8, 8), complex), "nonneg": True}),
        ("signal", {"signal": "camera.png"}),
        ("lam", {"lam": -1}),
        ("lam", {"lam": None}),
        ("method", {"method": "newton"}),
        ("method", {"method": sc.methods.ActiveSet()}),
    ],
)
def test_bad_input_is_named(name, changes):
    arguments = {"filters": np.ones((3, 3, 2)), "lam": 1, "signal": np.ones((8, 8))} | changes
    signal = arguments.pop("signal")

    with pytest.raises((ValueError, TypeError), match=name):
        sc.ConvBPDN(**arguments).solve(signal)

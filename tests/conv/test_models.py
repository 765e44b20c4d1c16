"""The terms of ConvBPDN against CVXPY on the explicit matrix, in every form of the sweep."""

import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from tests.conv.test_conv_bpdn import form  # noqa: F401
from tests.reference import Oracle, convolution_matrix, first_iterations, gaussian

SHAPE, M = (5, 6), 4
_rng = np.random.default_rng(2)
MASK, WEIGHTS = _rng.random(SHAPE) < 0.7, _rng.uniform(0.5, 2, (2, *SHAPE, M))
WEIGHTS[0, 1, 2, 3] = 0
TIGHT = {"gap_tol": 1e-6, "max_iter": 30_000}
CASES = {
    "plain": {},
    "mask": {"observed": MASK},
    "sample weights": {"observed": MASK * _rng.uniform(0.5, 2, (2, *SHAPE))},
    "filter weights": {"weights": [1, 2, 0.5, 1]},
    "map weights": {"weights": WEIGHTS[1]},
    "all weights": {"weights": WEIGHTS},
    "nonneg l2": {"nonneg": True, "l2": 0.3},
    "joint": {"joint": 0.5},
    "sigma": {"sigma": np.array([2.0, 3.0]), "observed": MASK},
    "radius": {"radius": np.array([3.0, 5.0]), "lam": None},
    "l1": {"fidelity": "l1", "lam": 2.0, "observed": MASK},
}


@pytest.mark.usefixtures("form")
@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("case", CASES)
def test_each_model_agrees_with_cvxpy(case, channels, rng):
    check_against_cvxpy(case, channels, "admm", rng)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("case", CASES)
def test_coordinate_descent_agrees_with_cvxpy(case, channels, rng):
    check_against_cvxpy(case, channels, "coordinate_descent", rng)


def check_against_cvxpy(case, channels, method, rng):
    filters, signals = gaussian(rng, 2, 3, channels, M), gaussian(rng, 2, *SHAPE, channels)
    terms = {"lam": 0.5} | CASES[case]
    known = np.broadcast_to(np.asarray(terms.pop("observed", 1.0))[..., None], signals.shape)
    weights = np.broadcast_to(terms.get("weights", 1.0), WEIGHTS.shape)
    columns = [array.reshape(2, -1).T for array in (signals, known, weights)]
    D = convolution_matrix(filters, SHAPE)
    oracle = Oracle(D, columns[0], **terms | {"observed": columns[1], "weights": columns[2]})
    problem = sc.ConvBPDN(filters, **terms, channel_axis=-1, method=method)
    junk = np.where(known, signals, np.nan)

    tol = 1e-3 if case == "l1" else 1e-6  # A linear program, on which ADMM's tail is slow.
    result = problem.solve(junk, observed=known, gap_tol=tol, max_iter=30_000)
    oracle.check_solution(result, result.x.reshape(2, -1).T, rtol=max(tol, 1e-5))
    early = first_iterations(problem, junk, 6, observed=known)
    oracle.check_certificate(early, early.x.reshape(2, -1).T)


def test_an_open_boundary_is_a_valid_convolution(rng):
    filters, signal = gaussian(rng, 4, 2), gaussian(rng, 11)
    units = np.eye(14 * 2).reshape(-1, 14, 2)
    D = np.array(
        [sum(np.convolve(x[:, m], filters[:, m], "valid") for m in range(2)) for x in units]
    ).T
    problem = sc.ConvBPDN(filters, 0.3, boundary="open")
    result = problem.solve(signal, **TIGHT)

    Oracle(D, signal, 0.3).check_solution(result)
    assert_allclose(problem.reconstruct(result.x), D @ result.x.ravel(), atol=1e-12)
    assert problem.solve(signal, warm_start=result).n_iter < 10


def test_the_channel_axis_may_be_anywhere_or_of_length_one(rng):
    filters, images, mask = (
        gaussian(rng, 3, 3, 3, 5),
        gaussian(rng, 2, 16, 17, 3),
        rng.random((16, 17)) < 0.8,
    )
    last = sc.ConvBPDN(filters, 3, channel_axis=-1).solve(images, observed=mask)
    first = sc.ConvBPDN(filters, 3, channel_axis=1)
    one = sc.ConvBPDN(filters[:, :, :1], 1, channel_axis=-1).solve(images[..., :1])

    assert_allclose(first.solve(np.moveaxis(images, -1, 1), observed=mask).x, last.x, atol=1e-10)
    assert first.reconstruct(last.x).shape == (2, 3, 16, 17)
    assert_array_equal(one.x, sc.ConvBPDN(filters[:, :, 0], 1).solve(images[..., 0]).x)


@pytest.mark.parametrize(
    "terms", [{"lam": 0.05}, {"sigma": 3.0}, {"lam": 1.0, "fidelity": "l1"}], ids=str
)
def test_defaults_converge_on_a_masked_photograph_at_any_scale(terms, rng):
    image = sc.tikhonov_split(skimage.data.camera()[100:228, 150:278] / 255)[1].astype(np.float32)
    filters, known = sc.load_dictionary("conv-8x8x32"), rng.random(image.shape) < 0.6
    plain = sc.ConvBPDN(filters, **terms).solve(image, observed=known)
    larger = terms if "fidelity" in terms else {name: 255 * value for name, value in terms.items()}
    scaled = sc.ConvBPDN(filters, **larger).solve(255 * image, observed=known)

    assert max(plain.gap, scaled.gap) < 0.01
    assert scaled.n_iter == pytest.approx(plain.n_iter, rel=0.1, abs=4)

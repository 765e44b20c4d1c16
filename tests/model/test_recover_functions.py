"""`recover` with a function as its loss or as its prior, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode import functions as fn
from sparsecode.operators import Convolution, Fourier, Restriction, Wavelet
from tests.reference import minimum, variation

SHAPE, RNG, LAM = (7, 6), np.random.default_rng(3), 0.3
IMAGE = 2 + 6 * np.kron(RNG.random((4, 3)), np.ones((2, 2)))[:7]
MASK = RNG.random(SHAPE) < 0.7
BLUR = Convolution(np.outer([1, 2, 1], [1, 1]) / 8, SHAPE)
OPERATORS = {
    "matrix": RNG.random((50, 42)) ** 4 / 4,
    "blur": BLUR,
    "cropped blur": Restriction(MASK) @ BLUR,
    "mask": Restriction(MASK),
}


class LogCosh:
    """A user's loss, with nothing but a gradient."""

    def value(self, e):
        return float(np.sum(np.logaddexp(e, -e)))

    def gradient(self, e):
        return np.tanh(e)


class Cubes:
    """A user's prior: Σ|x|³ / 3."""

    def value(self, x):
        return float(np.sum(np.abs(x) ** 3) / 3)

    def prox(self, v, step):
        return 2 * v / (1 + np.sqrt(1 + 4 * step * np.abs(v)))


LOSSES = {
    "l1": (fn.L1(), lambda b, fit: cp.norm1(b - fit)),
    "huber": (fn.Huber(0.5), lambda b, fit: cp.sum(cp.huber(b - fit, 0.5)) / 2),
    "poisson": (fn.Poisson(), lambda b, fit: cp.sum(cp.kl_div(b, fit))),
}
PRIORS = {
    "l1": (fn.L1(), cp.norm1),
    "l21": (fn.L21(), lambda x: cp.sum(cp.norm(x, 2, axis=1))),
    "nuclear": (fn.Nuclear(), cp.normNuc),
    "own": (Cubes(), lambda x: cp.sum(cp.power(cp.abs(x), 3)) / 3),
}


def counts(A):
    return np.random.default_rng(0).poisson(A @ IMAGE.ravel()).astype(float)


def dense(A):
    return A @ np.eye(A.shape[1])


def penalty(prior, x):
    if prior == "tv":
        return variation(x, SHAPE)
    return cp.norm1(dense(Wavelet(SHAPE, level=1).H) @ x)


def check(result, objective, x, constraints=()):
    optimum = minimum(objective, list(constraints))
    x.value = result.x.reshape(x.shape)

    assert result.converged
    assert result.x.shape == SHAPE
    assert result.objective == pytest.approx(objective.value, rel=1e-5)
    assert result.objective == pytest.approx(optimum, rel=1e-2)
    assert result.gap is None or result.objective * (1 - result.gap) <= optimum * (1 + 1e-6)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("prior", "nonneg"), [("tv", False), ("tv", True), ("wavelet", False)])
def test_a_loss_with_a_named_prior(name, loss, prior, nonneg):
    A, (function, misfit), x = OPERATORS[name], LOSSES[loss], cp.Variable(42)
    result = sc.recover(A, counts(A), SHAPE, prior, LAM, loss=function, nonneg=nonneg)

    objective = misfit(counts(A), dense(A) @ x) + LAM * penalty(prior, x)
    check(result, objective, x, [x >= 0] if nonneg else [])
    assert result.gap <= 0.01


@pytest.mark.parametrize("prior", ["tv", fn.L1()], ids=["tv", "l1"])
def test_a_loss_with_only_a_gradient(prior):
    b, x = counts(BLUR), cp.Variable(42)
    result = sc.recover(BLUR, b, SHAPE, prior, LAM, loss=LogCosh())

    e = b - dense(BLUR) @ x
    misfit = cp.sum(cp.log_sum_exp(cp.vstack([e, -e]), axis=0))
    check(result, misfit + LAM * (penalty("tv", x) if prior == "tv" else cp.norm1(x)), x)


@pytest.mark.parametrize("name", ["matrix", "cropped blur"])
@pytest.mark.parametrize("loss", [None, *LOSSES])
@pytest.mark.parametrize("prior", PRIORS)
def test_a_function_as_the_prior(name, loss, prior):
    A, (regulariser, cost), x = OPERATORS[name], PRIORS[prior], cp.Variable(SHAPE)
    function, misfit = LOSSES.get(loss, (None, lambda b, fit: cp.sum_squares(b - fit) / 2))
    result = sc.recover(A, counts(A), SHAPE, regulariser, LAM, loss=function)

    check(result, misfit(counts(A), dense(A) @ cp.vec(x, order="C")) + LAM * cost(x), x)


def test_a_constraint_as_the_prior_needs_no_lam():
    b, x = counts(BLUR), cp.Variable(42)
    result = sc.recover(BLUR, b, SHAPE, fn.Box(3, 6))

    check(result, cp.sum_squares(dense(BLUR) @ x - b) / 2, x, [x >= 3, x <= 6])


@pytest.mark.parametrize("option", ["real", "nonneg"])
def test_a_real_image_from_complex_measurements(option):
    A, x = Fourier(MASK), cp.Variable(42)
    b = A @ (IMAGE.ravel() - 4) + 0.3j
    result = sc.recover(A, b, SHAPE, fn.L1(), LAM, **{option: True})

    objective = cp.sum_squares(dense(A) @ x - b) / 2 + LAM * cp.norm1(x)
    check(result, objective, x, [x >= 0] if option == "nonneg" else [])
    assert np.isrealobj(result.x)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.01}], ids=str)
def test_lam_is_chosen_for_a_function(options, rng):
    A, spikes = rng.standard_normal((200, 400)) / 14, np.zeros(400)
    spikes[rng.choice(400, 12, replace=False)] = rng.uniform(1, 2, 12)
    b = A @ spikes + 0.01 * rng.standard_normal(200)
    result = sc.recover(A, b, (20, 20), fn.L1(), **options)

    assert_allclose(result.x.ravel(), spikes, atol=0.06)
    assert 0.005 < result.sigma < 0.02


def test_the_right_loss_gives_the_better_picture_with_no_setting(rng):
    sharp, psf = skimage.data.camera()[100:228:2, 200:328:2] / 255, np.ones((3, 3)) / 9
    blurred = scipy.ndimage.convolve(sharp, psf, mode="wrap")
    spoilt = np.where(rng.random(sharp.shape) < 0.15, rng.random(sharp.shape), blurred)
    A = Convolution(psf, sharp.shape)
    robust, plain = (sc.recover(A, spoilt, sharp.shape, "tv", loss=f) for f in (fn.L1(), None))

    assert np.std(robust.x - sharp) < 0.6 * np.std(plain.x - sharp)


def test_lam_is_chosen_for_a_few_photons(rng):
    light, psf = skimage.data.camera()[::4, ::4] / 64, np.ones((5, 5)) / 25
    A = Convolution(psf, light.shape)
    result = sc.recover(A, rng.poisson(A @ light.ravel()), light.shape, "tv", loss=fn.Poisson())

    assert np.std(result.x - light) < 0.4 * light.std()

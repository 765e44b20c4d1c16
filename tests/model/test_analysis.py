import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest
import scipy.sparse
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.methods import ADMM, ProximalGradient
from sparsecode.operators import (
    DCT,
    Coils,
    Convolution,
    Fourier,
    Gradient,
    Restriction,
    Wavelet,
)
from tests.reference import gaussian, minimum, variation

SHAPE, RNG = (7, 6), np.random.default_rng(2)
MASK, KERNEL = RNG.random(SHAPE) < 0.6, RNG.random((3, 2)) / 3
MASK[0, 0] = (
    False  # In k-space this leaves the mean unmeasured, and total variation leaves it free.
)
BLUR = Convolution(KERNEL, SHAPE)
OPERATORS = {
    "matrix": (RNG.standard_normal((25, 42)) / 5, ProximalGradient),
    "coils": (Coils(gaussian(RNG, 2, *SHAPE, dtype=complex) / 2, MASK), ProximalGradient),
    "blur": (BLUR, ADMM),
    "cropped blur": (Restriction(MASK) @ BLUR, ADMM),
    "k-space": (Fourier(MASK), ADMM),
    "cosines": (DCT(~MASK), ADMM),
    "slopes": (Gradient(SHAPE), ADMM),
}


def measured(A, shape, rng, real=True):
    image = gaussian(rng, *shape, dtype=float if real else complex).cumsum(0) / 3
    return A @ image.ravel() + 0.05 * rng.standard_normal(A.shape[0])


def check(A, b, shape, prior, lam, **options):
    """Against CVXPY: the solution, and the certificates on the way to it."""
    matrix = A @ np.eye(A.shape[1])
    nonneg, used = options.get("nonneg", False), np.ravel(options.get("observed", True))
    is_real = nonneg or options.get("real") or not np.iscomplexobj(b)
    x = cp.Variable(matrix.shape[1], complex=not is_real)
    if prior == "tv":
        penalty = variation(x, shape, channel_axis=options.get("channel_axis"))
    else:
        depth = max(int(np.log2(min(shape) / 7)), 1)
        penalty = cp.norm1((Wavelet(shape, level=depth).H @ np.eye(x.size)) @ x)
    objective = cp.sum_squares(cp.multiply(used, matrix @ x - np.nan_to_num(b))) / 2 + lam * penalty
    optimum = minimum(objective, [x >= 0] if nonneg else [])
    solved = sc.recover(A, b, shape, prior, lam, gap_tol=1e-5, **options)
    early = sc.recover(A, b, shape, prior, lam, callback=lambda at: at.n_iter == 8, **options)

    assert solved.objective == pytest.approx(optimum, rel=1e-5)
    for result in (solved, early):
        x.value = result.x.ravel()
        assert result.x.shape == shape
        assert not nonneg or result.x.min() >= 0
        assert result.objective == pytest.approx(objective.value)
        assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-7)
        assert result.gap <= 1
    return solved


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("prior", ["wavelet", "tv"])
@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"real": True}], ids=str)
def test_kernels_agree_with_cvxpy(name, prior, options, rng):
    A, method = OPERATORS[name]
    result = check(A, measured(A, SHAPE, rng, "nonneg" in options), SHAPE, prior, 0.05, **options)

    loses_solve = "real" in options and name in ("cosines", "slopes")
    assert isinstance(result.method, ProximalGradient if loses_solve else method)


@pytest.mark.parametrize("method", ["admm", "proximal_gradient"])
@pytest.mark.parametrize(
    ("shape", "prior", "channel_axis"),
    [
        ((33,), "tv", None),
        ((33,), "wavelet", None),
        ((3, 4, 5), "tv", None),
        ((3, 4, 5), "wavelet", None),
        ((4, 5, 2), "tv", -1),
        ((2, 15), "tv", 0),
    ],
)
@pytest.mark.parametrize("real", [True, False])
def test_kernels_take_signals_volumes_and_channels(method, shape, prior, channel_axis, real, rng):
    A = Convolution(rng.random((2,) * len(shape)), shape)
    b = measured(A, shape, rng, real)

    check(A, b, shape, prior, 0.1, method=method, channel_axis=channel_axis)


@pytest.mark.parametrize("name", OPERATORS)
def test_unobserved_measurements_have_no_effect(name, rng):
    A = OPERATORS[name][0]
    observed = rng.random(A.shape[0]) < 0.8

    check(
        A, np.where(observed, measured(A, SHAPE, rng), np.nan), SHAPE, "tv", 0.05, observed=observed
    )


@given(
    name=st.sampled_from(list(OPERATORS)),
    prior=st.sampled_from(["wavelet", "tv"]),
    scale=st.sampled_from([1e-20, 1e-3, 255, 1e15]),
    lam=st.sampled_from([0.003, 0.1, 30]),
)
def test_the_units_of_single_precision_data_do_not_matter(name, prior, scale, lam):
    A = OPERATORS[name][0]
    b = measured(A, SHAPE, np.random.default_rng(0))
    single = (scale * b).astype(np.complex64 if np.iscomplexobj(b) else np.float32)
    plain, scaled = (
        sc.recover(A, b, SHAPE, prior, lam),
        sc.recover(A, single, SHAPE, prior, scale * lam),
    )

    assert scaled.x.dtype == single.dtype
    assert scaled.objective == pytest.approx(scale**2 * plain.objective, rel=0.011)


def test_any_kind_of_operator_gives_the_same_image(rng):
    blur = pylops.signalprocessing.Convolve2D(SHAPE, KERNEL)
    b, matrix = measured(blur, SHAPE, rng).reshape(SHAPE), blur.todense()
    kinds = matrix, scipy.sparse.csr_array(matrix), blur
    results = [sc.recover(A, b, SHAPE, "tv", 0.05, gap_tol=1e-8) for A in kinds]

    assert results[0].dual.shape == SHAPE
    for result in results[1:]:
        assert_allclose(result.x, results[0].x, atol=1e-4)


@pytest.mark.parametrize("name", ["matrix", "blur", "cosines"])
@pytest.mark.parametrize("prior", ["wavelet", "tv", "patches"])
def test_blank_measurements_give_a_blank_image(name, prior):
    A = OPERATORS[name][0]

    assert not sc.recover(A, np.zeros(A.shape[0]), SHAPE, prior, sigma=0.1).x.any()


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("prior", ["wavelet", "tv"])
@pytest.mark.parametrize("nonneg", [False, True])
def test_a_huge_lam_gives_a_flat_image_at_once(name, prior, nonneg, rng):
    A = OPERATORS[name][0]
    result = check(A, measured(A, SHAPE, rng), SHAPE, prior, 1e3, nonneg=nonneg)

    assert result.n_iter == 1
    assert (result.x == result.x[0, 0]).all()


def test_a_result_can_be_saved_and_gone_on_from(rng):
    A = OPERATORS["coils"][0]
    b = measured(A, SHAPE, rng)
    first = pickle.loads(pickle.dumps(sc.recover(A, b, SHAPE, gap_tol=1e-6)))
    again = sc.recover(A, b, SHAPE, lam=first.lam, warm_start=first)

    assert isinstance(first, sc.Result)
    assert again.n_iter == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"shape": (6, 6)}, "shape must have a pixel for each of A's 42 columns"),
        ({"shape": (7, 2, 3)}, "set channel_axis"),
        ({"b": np.ones(41)}, "b must have a value for each"),
        ({"b": np.full(42, np.inf)}, "b must be finite"),
        ({"prior": "TV"}, "prior must be one of"),
        ({"prior": lambda x, sigma: x[1:]}, "what prior returns must have shape"),
        ({"prior": lambda x, sigma: x * np.nan}, "what prior returns must be finite"),
        ({"prior": "patches", "gap_tol": 0.1}, "need the prior 'wavelet' or 'tv'"),
        ({"loss": sc.functions.TotalVariation()}, "So does choosing lam"),
        ({"lam": 0}, "lam must be positive"),
        ({"lam": 1, "sigma": 1}, "one of the two"),
        ({"A": np.zeros((42, 42))}, "A must not be zero"),
        ({"prior": "patches", "loss": sc.functions.L1()}, "need the prior 'wavelet' or 'tv'"),
        ({"loss": sc.functions.L1(), "sigma": 1}, "excludes loss"),
        ({"loss": sc.functions.L1(), "lam": 1, "method": "proximal_gradient"}, "a smooth loss"),
        ({"prior": sc.functions.Nuclear(), "nonneg": True}, "nonneg needs a prior"),
        ({"A": np.ones((5, 42)), "b": np.ones(5)}, "too few to choose lam"),
        ({"observed": np.full(42, 0.5)}, "observed must be True or False"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sc.recover(**{"A": BLUR, "b": np.arange(42.0), "shape": SHAPE} | changes)


@pytest.mark.parametrize("lam", [3, 20])
def test_few_views_of_a_body_converge_under_tv_and_nonneg(lam):
    n, down, across = 64, *(np.mgrid[:64, :64] - 32)
    body = (np.hypot(1.3 * down, across) < 21) * (1 + 0.3 * skimage.data.camera()[::8, ::8] / 255)
    places = [across * np.cos(a) - down * np.sin(a) + 32 for a in np.linspace(0, np.pi, 16, False)]
    rays = (np.maximum(1 - np.abs(each.ravel() - np.arange(n)[:, None]), 0) for each in places)
    A = scipy.sparse.csr_array(np.vstack(list(rays)))
    b = A @ (body.ravel() + 0.01) + np.random.default_rng(0).normal(0, 0.2, A.shape[0])
    result = sc.recover(A, b, (n, n), "tv", lam=lam, nonneg=True)

    assert result.converged
    assert result.n_iter < 400

"""regulariser= and loss= against CVXPY, and the kernels against the plain path."""

import cvxpy as cp
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode import functions as F
from sparsecode.methods import ADMM, ActiveSet, Direct
from tests.conv.test_conv_bpdn import form  # noqa: F401
from tests.model import own
from tests.reference import convolution_matrix, first_iterations, gaussian, minimum, planted

TIGHT = {"tol": 1e-8, "max_iter": 50_000}
_rng = np.random.default_rng(1)
D, S = planted(_rng, 12, 20, n_signals=3, noise=0.3)
FILTERS, IMAGE = gaussian(_rng, 2, 3, 3), gaussian(_rng, 5, 6)
CENTRE = gaussian(_rng, 20, 3)


def squares(e):
    return cp.sum_squares(e) / 2, []


def l1(x):
    return cp.sum(cp.abs(x)), []


def huber(e):
    return cp.sum(cp.huber(e, 0.2)) / 2, []


# Each with its value and its constraints in CVXPY, for X (20, 3) or E (12, 3).
REGULARISERS = {
    "least": (own.Absolute(), l1),
    "dual norm": (own.AbsoluteWithDualNorm(), l1),
    "conjugate": (own.AbsoluteWithConjugate(), l1),
    "groups": (own.Groups(1), lambda X: (cp.sum(cp.norm(X, 2, axis=1)), [])),
    "L21": (F.L21(2.0, axis=0), lambda X: (2 * cp.sum(cp.norm(X, 2, axis=0)), [])),
    "variation": (F.TotalVariation(), lambda X: (cp.sum(cp.abs(cp.diff(X, axis=1))), [])),
    "box": (F.Box(0.1, 0.3), lambda X: (0, [X >= 0.1, X <= 0.3])),
    "L1Ball": (F.L1Ball(2.0), lambda X: (0, [cp.sum(cp.abs(X)) <= 2])),
    "L2Ball": (F.L2Ball(1.0), lambda X: (0, [cp.norm(X, "fro") <= 1])),
    "LinfBall": (F.LinfBall(0.2), lambda X: (0, [cp.abs(X) <= 0.2])),
    "distance": (F.SquaredDistance(CENTRE), lambda X: squares(X - CENTRE)),
}
LOSSES = {
    "least": (own.Absolute(), l1),
    "dual norm": (own.AbsoluteWithDualNorm(), l1),
    "huber": (own.Huber(0.2), huber),
    "huber by prox": (own.ProxHuber(0.2), huber),
    "huber by gradient": (own.SmoothHuber(0.2), huber),
    "L1": (F.L1(0.7), lambda E: (0.7 * cp.sum(cp.abs(E)), [])),
    "L21": (F.L21(), lambda E: (cp.sum(cp.norm(E, 2, axis=1)), [])),
    "L2Ball": (F.L2Ball(1.0), lambda E: (0, [cp.norm(E, "fro") <= 1])),
    "LinfBall": (F.LinfBall(0.3), lambda E: (0, [cp.abs(E) <= 0.3])),
    "weighted squares": (F.SquaredDistance(weight=3), lambda E: (1.5 * cp.sum_squares(E), [])),
}


def optimum(matrix, signals, lam, regulariser, loss, observed=1.0, l2=0.0):
    X = cp.Variable((matrix.shape[1], signals.shape[1]))
    penalty, on_x = regulariser(X)
    misfit, on_residual = loss(cp.multiply(observed, signals - matrix @ X))
    return minimum(misfit + lam * penalty + l2 / 2 * cp.sum_squares(X), on_x + on_residual)


def check(problem, signal, best, certified=True, tol=1e-8, **options):
    result, early = problem.solve(signal, tol=tol, max_iter=50_000, **options), []
    problem.solve(
        signal, callback=lambda at: early.append((at.objective, at.gap)) or True, **options
    )

    assert result.x.any()
    assert result.objective == pytest.approx(best, rel=max(1e-5, 10 * tol))
    assert (result.gap is not None) == certified
    if certified:
        assert result.gap < max(1e-4, 30 * tol)
        for objective, gap in [*early, (result.objective, result.gap)]:
            assert not objective or objective * (1 - gap) <= best * (1 + 1e-7)


@pytest.mark.parametrize("name", REGULARISERS)
def test_any_regulariser_agrees_with_cvxpy(name):
    function, stated = REGULARISERS[name]
    best = optimum(D, S, 0.3, stated, squares)

    if name == "variation":  # Constant rows are free, and no scaling makes a dual point fit that.
        found = sc.MMVBPDN(D, 0.3, regulariser=function).solve(S, **TIGHT)
        assert found.objective == pytest.approx(best, rel=1e-5)
        assert found.objective * (1 - found.gap) <= best * (1 + 1e-7)
    else:
        check(sc.MMVBPDN(D, 0.3, regulariser=function), S, best, certified=name != "least")


@pytest.mark.parametrize("name", ["least", "groups", "box"])
def test_l2_adds_to_any_regulariser_and_certifies_it(name):
    function, stated = REGULARISERS[name]
    best = optimum(D, S, 0.3, stated, squares, l2=0.5)

    check(sc.MMVBPDN(D, 0.3, regulariser=function, l2=0.5), S, best)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_any_loss_agrees_with_cvxpy(name, masked, rng):
    (function, stated), observed = LOSSES[name], rng.random(S.shape) > 0.2 * masked
    best, junk = optimum(D, S, 0.3, l1, stated, observed), np.where(observed, S, np.nan)

    tol = 1e-4 if masked else 1e-8  # With gaps and a loss that has kinks, ADMM's tail is slow.
    check(sc.MMVBPDN(D, 0.3, loss=function), junk, best, name != "least", tol, observed=observed)


METHODS = ["auto", "linearised_admm", "proximal_admm", "augmented_lagrangian", "relaxed_ppa"]
METHODS += ["proximal_gradient", "quasi_newton", "proximal_point"]


@pytest.mark.parametrize("method", [*METHODS, "douglas_rachford"])
def test_conv_bpdn_takes_the_general_methods(method):
    matrix = convolution_matrix(FILTERS[:, :, None], IMAGE.shape)
    best = optimum(matrix, IMAGE.reshape(-1, 1), 1.0, l1, squares)

    check(sc.ConvBPDN(FILTERS, 1.0, method=method), IMAGE, best)


@pytest.mark.parametrize("boundary", ["circular", "open"])
@pytest.mark.parametrize("method", ["auto", "linearised_admm", "proximal_gradient", "quasi_newton"])
def test_conv_bpdn_shows_own_terms_the_users_shapes(method, boundary, rng):
    filters, signal = gaussian(rng, 3, 2, 4), gaussian(rng, 2, 9)
    terms = {"regulariser": own.Groups(-1), "loss": own.Huber(0.2), "boundary": boundary}
    problem = sc.ConvBPDN(filters, 0.3, **terms, channel_axis=0, method=method)
    positions = 9 + 2 * (boundary == "open")
    units = np.eye(positions * 4).reshape(-1, positions, 4)
    matrix = np.array([problem.reconstruct(x).ravel() for x in units]).T

    def groups(X):
        return cp.sum(cp.norm(cp.reshape(X, (positions, 4), order="C"), 2, axis=1)), []

    check(problem, signal, optimum(matrix, signal.reshape(-1, 1), 0.3, groups, huber))


def test_a_bound_on_the_residual_goes_with_any_regulariser():
    def bound(E):
        return 0, [cp.norm(E, 2, axis=0) <= 0.5]

    function, stated = REGULARISERS["groups"]
    check(sc.MMVBPDN(D, sigma=0.5, regulariser=function), S, optimum(D, S, 1, stated, bound))


WEIGHTS = np.linspace(0.5, 2, 20)


@pytest.mark.parametrize(
    ("keywords", "objects"),
    [
        ({"lam": 0.1}, {"lam": 0.1, "regulariser": F.L1(), "loss": F.SquaredDistance()}),
        ({"lam": 0.1, "weights": WEIGHTS}, {"lam": 0.1, "regulariser": F.L1(WEIGHTS)}),
        ({"radius": 1.0}, {"regulariser": F.L1Ball(1.0)}),
        ({"sigma": 0.5}, {"lam": 1, "loss": F.L2Ball(0.5)}),
        ({"lam": 0, "nonneg": True}, {"regulariser": F.Box(0)}),
    ],
)
def test_keywords_and_functions_run_on_the_same_kernels(keywords, objects):
    by_keywords, by_objects = (sc.BPDN(D, **each).solve(S[:, 0]) for each in (keywords, objects))

    assert by_keywords.x.any()
    assert isinstance(by_objects.method, ActiveSet)
    assert_array_equal(by_objects.x, by_keywords.x)


def test_l1_fidelity_is_the_l1_loss():
    by_keyword = sc.ConvBPDN(FILTERS, 2.0, fidelity="l1").solve(IMAGE)

    assert_array_equal(sc.ConvBPDN(FILTERS, 2.0, loss=F.L1()).solve(IMAGE).x, by_keyword.x)


@pytest.mark.usefixtures("form")
@given(st.floats(0.05, 2), st.sampled_from([0.0, 0.4]), st.booleans())
def test_the_kernels_give_the_iterates_of_the_plain_path(lam, l2, masked):
    options = {"l2": l2, "method": ADMM(rho=2.0, penalty=sc.penalties.Fixed())}
    observed = np.arange(IMAGE.size).reshape(IMAGE.shape) % 4 >= masked
    fast, plain = (
        first_iterations(sc.ConvBPDN(FILTERS, lam, **options, **terms), IMAGE, 8, observed=observed)
        for terms in ({}, {"regulariser": own.AbsoluteWithDualNorm()})
    )

    assert fast.x.any()
    assert_allclose(fast.x, plain.x, atol=1e-10)
    assert_allclose(fast.history["objective"], plain.history["objective"])
    assert fast.gap == pytest.approx(plain.gap)


class Doubled(F.L1):
    def value(self, x):
        return super().value(2 * x)

    def prox(self, v, step):
        return super().prox(v, 2 * step)


def test_a_changed_subclass_neither_runs_nor_is_certified_as_its_parent():
    changed = sc.BPDN(D, 0.1, regulariser=Doubled()).solve(S[:, 0], **TIGHT)
    stated = sc.Composite(F.LeastSquares(D, S[:, 0]), Doubled(0.1)).solve()

    assert_allclose(changed.x, sc.BPDN(D, 0.2).solve(S[:, 0]).x, atol=1e-6)
    assert changed.gap is stated.gap is None
    with pytest.raises(ValueError, match="regulariser other than"):
        sc.BPDN(D, 0.1, regulariser=Doubled(), method="active_set").solve(S[:, 0])


@pytest.mark.parametrize("loss", [None, own.Huber(0.2), own.ProxHuber(0.2)])
def test_lam_max_and_the_zero_solution_need_only_a_prox(loss):
    slope = S if loss is None else S.clip(-0.2, 0.2)
    lam = sc.MMVBPDN(D, regulariser=own.Groups(1), loss=loss).lam_max(S)
    above, below = (
        sc.MMVBPDN(D, lam * share, regulariser=own.Groups(1), loss=loss).solve(S)
        for share in (1.001, 0.98)
    )

    assert lam == pytest.approx(np.linalg.norm(D.T @ slope, axis=1).max(), rel=1e-6)
    assert (above.method, above.x.any(), below.x.any()) == (Direct(), False, True)
    assert sc.MMVBPDN(D, regulariser=F.SquaredDistance()).lam_max(S) == np.inf


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_own_terms_converge_on_a_photograph_at_default_settings(dtype):
    image = sc.tikhonov_split(skimage.data.camera()[100:164, 200:264] / 255)[1].astype(dtype)
    terms = {"regulariser": own.Groups(-1), "loss": own.Huber(0.05)}
    problem = sc.ConvBPDN(sc.load_dictionary("conv-8x8x32"), 0.1, **terms)
    result = problem.solve(image)
    exact = problem.solve(image, gap_tol=2e-3, warm_start=result)

    assert result.x.dtype == dtype
    assert result.objective < 1.01 * exact.objective * (1 - exact.gap)


def test_complex_data_and_dask_take_own_terms(rng):
    import dask.array

    matrix, signal = planted(rng, dtype=complex)
    found = sc.BPDN(matrix, 0.1, regulariser=own.AbsoluteWithDualNorm()).solve(signal)
    problem, chunks = sc.MMVBPDN(D, 0.3, loss=own.Huber(0.2)), dask.array.from_array(S, (-1, 1))
    lazy = problem.solve(chunks).compute()

    assert found.objective == pytest.approx(sc.BPDN(matrix, 0.1).solve(signal).objective)
    assert lazy.objective == pytest.approx(problem.solve(S).objective, rel=1e-5)
    assert lazy.method == problem.solve(S[:, :1]).method
    with pytest.raises(ValueError, match="separable"):
        sc.MMVBPDN(D, regulariser=own.Groups(1)).solve(chunks)


def test_a_subclass_with_a_new_value_does_not_use_its_parents_prox():
    class Robust(F.SquaredDistance):
        delta, value, gradient = 0.2, own.Huber.value, own.Huber.gradient

    found = sc.MMVBPDN(D, 0.3, loss=Robust()).solve(S)

    assert found.objective == pytest.approx(optimum(D, S, 0.3, l1, huber))


def test_lam_zero_leaves_least_squares_and_debias_refuses_what_it_would_ignore():
    found = sc.MMVBPDN(D[:, :5], 0, regulariser=F.L21()).solve(S)

    assert_allclose(found.x, np.linalg.lstsq(D[:, :5], S)[0], atol=1e-4)
    for terms in ({"regulariser": F.Box(-0.01, 0.01)}, {"loss": own.Huber(1)}):
        with pytest.raises(ValueError, match="debias"):
            sc.MMVBPDN(D, 0.1, **terms).debias(S, np.ones((20, 3)))


class Flattens(own.Absolute):
    def prox(self, v, step):
        return super().prox(v, step).ravel()


class DividesByZero(own.Absolute):
    def prox(self, v, step):
        return np.full_like(v, np.nan)


@pytest.mark.parametrize(
    ("message", "arguments", "options"),
    [
        ("excludes weights and nonneg", {"regulariser": F.L1(), "weights": 2, "nonneg": True}, {}),
        ("excludes joint", {"regulariser": F.L1(), "joint": 1}, {}),
        ("excludes sigma", {"loss": F.L1(), "sigma": 1}, {}),
        ("regulariser must be an object", {"regulariser": F.L1}, {}),
        ("loss must be an object", {"loss": "huber"}, {}),
        ("regulariser needs its own prox", {"regulariser": own.SmoothHuber(1)}, {}),
        ("regulariser cannot take a point", {"regulariser": F.SquaredDistance(np.ones(7))}, {}),
        ("lam of L1 must have shape", {"regulariser": F.L1(np.ones(7))}, {}),
        (r"Flattens.prox must return shape \(20, 3\)", {"regulariser": Flattens()}, {}),
        ("DividesByZero.prox returned NaN", {"regulariser": DividesByZero()}, {}),
        ("only True and False", {"loss": own.Huber(1)}, {"observed": np.linspace(0, 1, 12)}),
        ("0 at a residual", {"loss": F.SquaredDistance(1.0)}, {"observed": np.arange(12) > 0}),
        ("loss with a prox", {"loss": own.SmoothHuber(1), "method": "relaxed_ppa"}, {}),
        ("separable", {"loss": F.TotalVariation()}, {"observed": [[True, False, True]]}),
        ("smooth loss", {"loss": own.Absolute(), "method": "proximal_gradient"}, {}),
        ("loss other than", {"loss": own.Huber(1), "method": "active_set"}, {}),
        ("dual_norm", {"regulariser": own.Absolute()}, {"gap_tol": 1e-3}),
    ],
)
def test_what_cannot_work_is_refused_by_name(message, arguments, options):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.MMVBPDN(D, 0.1, **arguments).solve(S, **options)

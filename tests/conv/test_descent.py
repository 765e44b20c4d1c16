"""Coordinate descent against the optimality conditions, worked out with NumPy's FFT."""

import tracemalloc

import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from tests.reference import Bank, gaussian

DESCENT = sc.methods.CoordinateDescent()
unfinished = pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")


def check(result, bank, s, thresholds, known=1.0, l2=0.0, nonneg=False):
    """That the objective is x's, and the gap is no less than the dual point proves."""
    s = s.reshape(-1, *bank.grid, bank.responses.shape[-2]).astype(float)
    x = result.x.reshape(len(s), *bank.grid, -1).astype(float)
    theta = result.dual.reshape(s.shape).astype(float)
    objective = np.sum(known * (s - bank.forward(x)) ** 2) / 2
    objective += np.sum(thresholds * np.abs(x)) + l2 / 2 * np.sum(x**2)
    c = bank.adjoint(theta)
    excess = np.maximum((c if nonneg else np.abs(c)) - thresholds, 0)
    squares = np.divide(theta**2, known, where=np.greater(known, 0), out=0 * theta)
    bound = np.sum(theta * s - squares / 2) - (np.sum(excess**2) / (2 * l2) if l2 else 0)
    rounding = 100 * np.finfo(result.x.dtype).eps

    assert result.objective == pytest.approx(objective, rel=1e-10)
    assert l2 or excess.max() <= rounding * np.abs(c).max()
    assert not np.any(theta * np.equal(known, 0))
    assert not nonneg or x.min() >= 0
    assert result.gap >= 1 - bound / objective - rounding


@unfinished
@given(
    seed=st.integers(0, 2**32 - 1),
    sides=st.lists(st.tuples(st.integers(1, 5), st.integers(0, 6)), min_size=1, max_size=3),
    channels=st.integers(1, 3),
    n_atoms=st.sampled_from([1, 3, 33, 70]),
    options=st.sets(st.sampled_from(["nonneg", "l2", "weights", "known", "single", "warm"])),
    max_iter=st.sampled_from([1, 2, 30]),
)
def test_the_certificate_holds_for_any_shape(seed, sides, channels, n_atoms, options, max_iter):
    rng, dtype = np.random.default_rng(seed), np.float32 if "single" in options else float
    extent, grid = [size for size, _ in sides], tuple(map(sum, sides))
    filters = gaussian(rng, *extent, channels, n_atoms) * 10 ** rng.uniform(-8, 8)
    s = (gaussian(rng, 2, *grid, channels) * 10 ** rng.uniform(-8, 8)).astype(dtype)
    bank, known, weights = Bank(filters, grid), np.ones(s.shape), np.ones(1)
    if "known" in options:
        known = rng.integers(0, 3, s.shape) + 1.0 * np.eye(1, s.size).reshape(s.shape)
    if "weights" in options:
        weights = rng.uniform(0.5, 2, (*grid, n_atoms))
    lam = 0.2 * np.abs(bank.adjoint(known * s)).max()
    terms = {"nonneg": "nonneg" in options, "l2": ("l2" in options) * np.mean(filters**2)}
    problem = sc.ConvBPDN(filters, lam, weights=weights, channel_axis=-1, method=DESCENT, **terms)
    warm = bank.adjoint(s) / np.sum(filters**2) if "warm" in options else None
    result = problem.solve(s, observed=known, max_iter=max_iter, warm_start=warm)

    check(result, bank, s, lam * weights, known, **terms)
    assert result.converged or max_iter < 30


@pytest.mark.parametrize(
    ("extent", "grid"), [((21,), (20_000,)), ((5, 4), (130, 140)), ((2, 3, 2), (40, 24, 20))]
)
@pytest.mark.parametrize("masked", [False, True])
def test_bands_on_any_number_of_threads_give_the_one_optimum(rng, threads, extent, grid, masked):
    filters, s = gaussian(rng, *extent, 1, 5), gaussian(rng, 2, *grid, 1)
    known, bank = 1.0 * (rng.random(s.shape) > 0.3 * masked), Bank(filters, grid)
    problem, results = sc.ConvBPDN(filters, 4.0, channel_axis=-1, method=DESCENT), []
    for count in (1, 2, 7):
        threads(count)
        results.append(problem.solve(s, observed=known, gap_tol=1e-8))
    x = results[0].x
    c = bank.adjoint(known * (s - bank.forward(x)))

    assert np.count_nonzero(x) > 1000
    assert_allclose(c[x != 0], 4 * np.sign(x[x != 0]), atol=1e-4)
    assert np.abs(c).max() < 4.0001
    for other in results[1:]:
        assert_allclose(other.x, x, atol=1e-12)


@pytest.fixture(scope="module")
def photograph():
    return skimage.data.camera()[100:228, 150:278] / np.float32(255)


@pytest.fixture(scope="module")
def detail(photograph):
    return sc.tikhonov_split(photograph)[1]


@pytest.mark.parametrize("terms", [{}, {"boundary": "open"}, {"nonneg": True}, {"l2": 0.01}])
def test_auto_beats_admms_objective_in_a_few_rounds(detail, terms):
    filters = sc.load_dictionary("conv-8x8x32")
    auto, admm = (
        sc.ConvBPDN(filters, 0.05, method=m, **terms).solve(detail) for m in ("auto", "admm")
    )

    assert auto.method == DESCENT
    assert auto.n_iter <= 12
    assert auto.objective < admm.objective
    assert set(auto.history) == set(admm.history)
    assert auto.history["objective"][-1] == pytest.approx(auto.objective, rel=1e-5)
    assert np.isnan(auto.history["rho"]).all()


def test_the_arguments_of_solve_keep_their_meaning(detail):
    problem, seen = sc.ConvBPDN(sc.load_dictionary("conv-8x8x32"), 0.05), []
    default = problem.solve(detail)
    watched = problem.solve(detail, callback=lambda at: seen.append((at.x.shape, at.objective)))
    loose, tight = problem.solve(detail, tol=0.1), problem.solve(detail, tol=1e-4)

    assert_array_equal(watched.x, default.x)
    assert seen[-1] == (default.x.shape, default.objective)
    assert loose.n_iter < default.n_iter < tight.n_iter
    assert tight.history["dual_residual"][-1] <= 1e-4
    assert problem.solve(detail, tol=0, abs_tol=0.01).n_iter < default.n_iter
    assert problem.solve(detail, warm_start=default).n_iter <= 2


@pytest.mark.parametrize(
    ("terms", "most_rounds"),
    [
        ({"filters": sc.dct_filters(), "lam": 0.01, "l2": 5}, 3),
        ({"filters": np.outer(*[np.hanning(9)] * 2)[..., None], "lam": 1e-5}, 60),
        ({"filters": sc.dct_filters((3, 3)), "radius": 1e5}, 20),  # It does not bind.
    ],
)
def test_auto_hands_dense_codes_over_to_admm(photograph, terms, most_rounds):
    result = sc.ConvBPDN(**terms).solve(photograph)
    by_admm = np.isfinite(result.history["rho"])

    assert result.method == sc.methods.ADMM()
    assert 0 < by_admm.argmax() <= most_rounds
    assert result.converged


def test_each_picture_of_a_batch_stops_by_its_own_gap(rng):
    """Some are blank and some are faint, so the total gap would say nothing about them."""
    pictures = skimage.data.camera()[:280, :504].reshape(10, 28, 18, 28).swapaxes(1, 2) / 255
    sizes = rng.choice([0, 0.3, 1, 20], (180, 1, 1), p=[0.1, 0.4, 0.45, 0.05])
    pictures = sizes * sc.tikhonov_split(pictures.reshape(180, 28, 28))[1]
    filters = sc.dct_filters((4, 4))
    problem, bank = sc.ConvBPDN(filters, 0.02), Bank(filters[:, :, None], (28, 28))
    result = problem.solve(pictures, gap_tol=1e-4)
    misfits = (pictures - bank.forward(result.x)[..., 0]) ** 2 / 2
    objectives = misfits.sum((1, 2)) + 0.02 * np.abs(result.x).sum((1, 2, 3))
    bounds = np.sum(result.dual * (pictures - result.dual / 2), axis=(1, 2))

    assert result.method == DESCENT
    assert np.abs(bank.adjoint(result.dual[..., None])).max() <= 0.02 * (1 + 1e-9)
    assert np.all(objectives - bounds <= 1e-4 * objectives)
    for k in np.argsort(objectives)[30:160:25]:  # And it is coded as if it were alone.
        assert_allclose(problem.solve(pictures[k], gap_tol=1e-4).x, result.x[k], atol=1e-12)


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_an_offset_that_the_filters_cannot_fit_changes_nothing(detail, method):
    filters = sc.dct_filters()[..., 1:]
    problem = sc.ConvBPDN(filters, 0.05, method=method)
    plain, offset = (problem.solve(each) for each in (detail, detail + 100))
    misfit = np.sum((problem.reconstruct(offset.x) - detail) ** 2, dtype=float) / 2

    assert offset.converged
    assert offset.n_iter <= 1.3 * plain.n_iter
    assert misfit + 0.05 * np.abs(offset.x).sum() == pytest.approx(plain.objective, rel=2e-4)


@pytest.mark.parametrize("name", ["conv-8x8x32", "cosines"])
@pytest.mark.parametrize("trouble", ["offset", "spike"])
def test_an_offset_or_a_spike_converges_in_few_rounds(detail, name, trouble):
    filters = sc.dct_filters() if name == "cosines" else sc.load_dictionary(name)
    problem, s = sc.ConvBPDN(filters, 0.05), detail + 100 * (trouble == "offset")
    s[30, 30] += 1e6 * (trouble == "spike")
    result = problem.solve(s)

    check(result, Bank(filters[:, :, None], s.shape), s, 0.05)
    assert result.converged
    assert result.method == DESCENT
    assert result.n_iter < 200
    if trouble == "spike":  # Far from it, the picture is coded as if it were not there.
        fits = [
            problem.reconstruct(each.x)[80:110, 80:110] for each in (result, problem.solve(detail))
        ]
        assert np.std(fits[0] - fits[1]) < 0.01 * np.std(fits[1])


def test_an_unpenalised_filter_is_certified(rng):
    terms = {
        "filters": gaussian(rng, 4, 2, 3),
        "lam": 1.0,
        "weights": [0, 1, 1],
        "channel_axis": -1,
    }
    s = gaussian(rng, 30, 2)
    result = sc.ConvBPDN(**terms, method=DESCENT).solve(s, gap_tol=1e-6)

    assert result.objective == pytest.approx(sc.ConvBPDN(**terms).solve(s, gap_tol=1e-8).objective)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"sigma": 1, "joint": 1}, "joint or radius together with sigma"),
        ({"radius": 1, "fidelity": "l1"}, "other than a sum of squares"),
        ({"lam": 1, "joint": 1, "weights": [[[1]], [[2]]]}, "weights that differ"),
        ({"regulariser": sc.functions.GroupL2([0, 0, 1])}, "regulariser"),
    ],
)
def test_what_it_cannot_solve_is_named(terms, cause):
    with pytest.raises(ValueError, match=f"CoordinateDescent cannot handle .*{cause}"):
        sc.ConvBPDN(np.eye(3), method="coordinate_descent", **terms).solve(np.ones((2, 9)))


@pytest.mark.parametrize("job", [sc.encode, lambda *given: sc.extract_features(*given, pool=32)])
def test_the_memory_of_a_job_follows_the_non_zeros(photograph, rng, job):
    filters = (gaussian(rng, 6, 6, 512) / 6).astype(np.float32)
    job(photograph[:32, :32], filters, 0.2)
    tracemalloc.start()
    job(photograph, filters, 0.2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak < 0.2 * photograph.nbytes * 512

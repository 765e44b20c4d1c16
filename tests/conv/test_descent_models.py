"""Coordinate descent under bounds, `joint`, other losses and smooth maps."""

import cvxpy as cp
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import sparsecode as sc
from tests.reference import convolution_matrix, gaussian, minimum

DESCENT = sc.methods.CoordinateDescent()
FORMS = [
    "sigma",
    "radius",
    "joint",
    "pure joint",
    "l1",
    "huber",
    "smooth",
    "smooth l1",
    "smooth radius",
]


def roughness(x, grid):
    """Σ ‖∇x‖² for maps in rows."""
    places = np.arange(np.prod(grid)).reshape(grid)
    shifts = (np.roll(places, 1, axis).ravel() for axis in range(len(grid)))
    return sum(cp.sum_squares(x - x[:, shift]) for shift in shifts)


def stated(form, options, rng, filters, s, known):
    """The arguments of ConvBPDN; and the codes, the objective and the constraints in CVXPY."""
    (count, *grid, _), n_atoms = s.shape, filters.shape[-1]
    x, W = cp.Variable((count, np.prod(grid) * n_atoms)), known.reshape(count, -1)
    residual = s.reshape(count, -1) - x @ convolution_matrix(filters, tuple(grid)).T
    weights = (
        rng.uniform(0.5, 2, (*grid, n_atoms)) if "weights" in options else np.ones((*grid, n_atoms))
    )
    terms = {"weights": weights, "l2": 0.2 * ("l2" in options), "lam": 0.7 * (form != "pure joint")}
    objective, constraints = terms["l2"] / 2 * cp.sum_squares(x), []
    if "smooth" in form:
        weights[..., 0], terms["smooth"] = 0, 3 * np.eye(n_atoms)[0]
        objective += 1.5 * roughness(x[:, ::n_atoms], grid)
    elif "nonneg" in options and form != "sigma":
        terms["nonneg"], constraints = True, [x >= 0]
    if "joint" in form:
        terms["joint"], objective = 0.6, objective + 0.6 * cp.sum(cp.norm(x, 2, axis=0))
    norms, squares = cp.abs(x) @ weights.ravel(), cp.sum(cp.multiply(W, residual**2), axis=1)
    if "radius" in form:
        terms["lam"], terms["radius"] = (
            None,
            rng.uniform(0.02, 0.1, count) * W.sum(1) / filters.size**0.5,
        )
        constraints.append(norms <= terms["radius"])
    else:
        objective += terms["lam"] * cp.sum(norms)
    if form == "sigma":
        terms["sigma"] = rng.uniform(0.85, 1.02, count) * np.sqrt(
            np.sum(W * s.reshape(W.shape) ** 2, 1)
        )
        constraints.append(cp.norm(cp.multiply(np.sqrt(W), residual), 2, axis=1) <= terms["sigma"])
    elif "l1" in form:
        terms["fidelity"], objective = "l1", objective + cp.sum(cp.multiply(W, cp.abs(residual)))
    elif form == "huber":
        terms["loss"] = sc.functions.Huber(0.4)
        objective += cp.sum(cp.multiply(W, cp.huber(residual, 0.4))) / 2
    else:
        objective += cp.sum(squares) / 2
    return terms, x, objective, constraints


@pytest.mark.filterwarnings("ignore::sparsecode.ConvergenceWarning")
@given(
    seed=st.integers(0, 2**32 - 1),
    form=st.sampled_from(FORMS),
    sides=st.lists(st.tuples(st.integers(1, 3), st.integers(2, 4)), min_size=1, max_size=2),
    count=st.integers(1, 3),
    channels=st.integers(1, 2),
    options=st.sets(st.sampled_from(["nonneg", "l2", "weights", "known", "warm"])),
    max_iter=st.sampled_from([1, 4, None]),
)
def test_the_certificate_holds_against_cvxpy(seed, form, sides, count, channels, options, max_iter):
    rng, extent, grid = (
        np.random.default_rng(seed),
        [each[0] for each in sides],
        list(map(sum, sides)),
    )
    filters, s = gaussian(rng, *extent, channels, 4), gaussian(rng, count, *grid, channels)
    known = rng.choice([0, 1, 1, 2.0], s.shape) if "known" in options else np.ones(s.shape)
    known[:, 0] = 1
    terms, x, objective, constraints = stated(form, options, rng, filters, s, known)
    optimum = minimum(objective, constraints)
    problem = sc.ConvBPDN(filters, channel_axis=-1, method=DESCENT, **terms)
    warm = 0.1 * gaussian(rng, count, *grid, 4) if "warm" in options else None
    observed = known if "known" in options else None
    result = problem.solve(s, observed=observed, warm_start=warm, max_iter=max_iter)
    x.value = result.x.reshape(x.shape)

    assert result.objective == pytest.approx(objective.value, rel=1e-9)
    assert result.objective * (1 - result.gap) <= optimum * (1 + 1e-6) + 1e-8
    if max_iter is None:
        assert result.converged
        assert result.n_iter < 300
        assert all(np.max(each.violation()) < 1e-9 for each in constraints)


@pytest.fixture(scope="module")
def planes():
    return np.moveaxis(skimage.data.chelsea()[90:186, 130:226], -1, 0) / np.float32(255)


def on_a_photograph(form, planes):
    """The arguments of ConvBPDN, and the signal."""
    filters, detail = sc.load_dictionary("conv-8x8x32"), sc.tikhonov_split(planes)[1]
    if form == "smooth":
        impulse, first = np.eye(64, 1).reshape(8, 8), np.eye(33)[0]
        terms = {"lam": 0.03, "weights": 1 - first, "smooth": 5 * first}
        return {"filters": np.dstack([impulse, filters])} | terms, planes[0]
    if form == "l1":
        detail = detail[0] + (np.random.default_rng(0).random(detail[0].shape) < 0.1) * np.float32(
            0.5
        )
    terms = {
        "sigma": {"sigma": [0.5, 1, 2]},
        "radius": {"radius": [10, 30, 60]},
        "joint": {"lam": 0.02, "joint": 0.03},
        "l1": {"lam": 2, "fidelity": "l1"},
    }
    return {"filters": filters} | terms[form], detail


@pytest.mark.parametrize("form", ["sigma", "radius", "joint", "l1", "smooth"])
def test_auto_reaches_admms_objective_in_a_few_rounds(planes, form, threads):
    terms, s = on_a_photograph(form, planes)
    problem, seen = sc.ConvBPDN(**terms), []
    result, admm = problem.solve(s), sc.ConvBPDN(**terms, method="admm").solve(s)
    threads(1)
    watched = problem.solve(s, callback=lambda at: seen.append(at.gap))

    assert result.method == DESCENT
    assert result.n_iter <= 35
    assert result.objective <= admm.objective * (1.002 if form == "l1" else 1.0002)
    assert result.history["objective"][-1] == pytest.approx(result.objective, rel=0.01)
    assert_array_equal(watched.x, result.x)
    assert seen[-1] == pytest.approx(result.gap)
    assert problem.solve(s, warm_start=result).n_iter < result.n_iter


@pytest.mark.parametrize("background", [0, 0.5])
def test_counts_are_fitted_although_the_start_is_outside_the_domain(planes, rng, background):
    filters, counts = (
        np.abs(sc.load_dictionary("conv-8x8x32")),
        rng.poisson(30 * planes[0, :48, :48]),
    )
    terms = {"lam": 1, "nonneg": True, "loss": sc.functions.Poisson(background=background)}
    auto, admm = (sc.ConvBPDN(filters, **terms, method=m).solve(counts) for m in ("auto", "admm"))

    assert auto.method == DESCENT
    assert auto.gap < 0.01
    assert auto.objective <= admm.objective * 1.001


def test_each_colour_has_its_smooth_map_and_a_flat_picture_holds_up_no_other(planes):
    impulses = np.einsum("hw,cm->hwcm", np.eye(64, 1).reshape(8, 8), np.eye(3))
    filters = np.concatenate([impulses, sc.load_dictionary("conv-rgb-8x8x3x64")], -1)
    first, pictures = np.arange(67) < 3, np.stack([planes[:, :40, :40], np.full((3, 40, 40), 0.5)])
    terms = {"lam": 0.05, "weights": 1.0 * ~first, "smooth": 5.0 * first, "channel_axis": 1}
    auto, admm = (sc.ConvBPDN(filters, **terms, method=m).solve(pictures) for m in ("auto", "admm"))

    assert auto.method == DESCENT
    assert auto.n_iter < 50
    assert auto.objective <= admm.objective
    assert np.ptp(auto.x[1, ..., :3]) < 1e-9


def test_a_bound_is_met_exactly_by_each_signal(planes):
    by_sigma, detail = on_a_photograph("sigma", planes)
    problem, by_radius = sc.ConvBPDN(**by_sigma), on_a_photograph("radius", planes)[0]
    residuals = problem.reconstruct(problem.solve(detail).x) - detail
    x = sc.ConvBPDN(**by_radius).solve(detail).x

    assert np.linalg.norm(residuals, axis=(1, 2)) == pytest.approx(by_sigma["sigma"], rel=1e-5)
    assert np.abs(x).sum((1, 2, 3), float) == pytest.approx(by_radius["radius"], rel=1e-6)


@pytest.mark.parametrize("method", ["auto", DESCENT])
def test_a_bound_that_cannot_be_met_is_reported(method):
    problem = sc.ConvBPDN([[1.0], [-1.0]], sigma=0.1, method=method)
    with pytest.warns(sc.ConvergenceWarning, match="no point meets"):
        result = problem.solve(np.arange(16.0))

    assert result.status == sc.Status.INFEASIBLE

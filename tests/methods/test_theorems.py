import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode import envelopes, metric
from sparsecode import functions as fn
from sparsecode import methods as m
from sparsecode.penalties import Fixed
from tests.reference import first_iterations, gaussian, planted, soft

D, s = planted(np.random.default_rng(3), 12, 6, noise=0.3)
f, g, H = fn.LeastSquares(D, s), fn.L1(0.2), D.T @ D
L, best = np.linalg.norm(H, 2), sc.BPDN(D, 0.2).solve(s)
gamma = 0.7 / L
points = st.integers(0, 10**6).map(lambda seed: gaussian(np.random.default_rng(seed), 6))


class Potential:
    """The function whose gradient is a prox (Proposition 4.1), or its reflection."""

    def __init__(self, value, prox, step, reflected):
        self.inner, self.prox, self.step, self.k = value, prox, step, 1 + reflected

    def value(self, x):
        p = self.prox(x, self.step)
        return self.k * (p @ x - self.step * self.inner(p) - p @ p / 2) - (self.k - 1) * x @ x / 2

    def gradient(self, x):
        return self.k * self.prox(x, self.step) - (self.k - 1) * x

    def hessian(self, x, d):
        return self.gradient(x + d) - self.gradient(x)


general = envelopes.General(
    fn.Quadratic(np.eye(6) - gamma * H, gamma * D.T @ s),
    Potential(g.value, g.prox, gamma, False),
    0.5,
    1,
)
ENVELOPES = {
    "general": general,
    "moreau": envelopes.Moreau(g, gamma),
    "forward-backward": envelopes.ForwardBackward(f, g, gamma),
    "douglas-rachford": envelopes.DouglasRachford(f, g, gamma),
    "admm": envelopes.ADMM(f, g, 0.5 * f.strong_convexity),
}


@pytest.mark.parametrize("name", ENVELOPES)
@given(points, points)
def test_envelope_gradients_and_quadratic_bounds(name, x, y):
    envelope = ENVELOPES[name]
    slope = (envelope.value(x + 1e-6 * y) - envelope.value(x - 1e-6 * y)) / 2e-6
    low, high = envelope.bounds(x, y)

    assert envelope.gradient(x) @ y == pytest.approx(slope, rel=1e-5, abs=1e-5)
    assert low - 1e-9 <= envelope.value(x) <= high + 1e-9


def test_the_bounds_are_attained():
    moreau, far = ENVELOPES["moreau"], np.full(6, 9.0)

    assert moreau.bounds(far, far + 1)[0] == pytest.approx(moreau.value(far))
    assert moreau.bounds(far / 1e3, -far / 1e3)[1] == pytest.approx(moreau.value(far / 1e3))


@given(points, points)
def test_the_special_envelopes_are_the_general_one(x, y):
    reflections = [Potential(each.value, each.prox, gamma, True) for each in (f, g)]
    special = ENVELOPES["forward-backward"]

    assert special.value(x) - special.value(y) == pytest.approx(
        (general.value(x) - general.value(y)) / gamma
    )
    expected = envelopes.General(*reflections).value(x) / (2 * gamma)
    assert ENVELOPES["douglas-rachford"].value(x) == pytest.approx(expected)


@given(points, st.sampled_from([0.3, 4.0]))
def test_the_admm_envelope_is_douglas_rachford_on_the_dual_and_minus_the_primal_one(v, rho):
    inverse, h = np.linalg.inv(H), D.T @ s
    f_star = Potential(
        lambda y: (y + h) @ inverse @ (y + h) / 2 - s @ s / 2,
        lambda y, t: np.linalg.solve(np.eye(6) + t * inverse, y - t * inverse @ h),
        rho,
        True,
    )
    g_star = Potential(lambda y: 0.0, lambda y, t: np.clip(y, -0.2, 0.2), rho, True)
    by_equation_24 = envelopes.General(f_star, g_star).value(v) / (2 * rho)

    assert envelopes.ADMM(f, g, rho).value(v) == pytest.approx(by_equation_24)
    assert -envelopes.DouglasRachford(f, g, 1 / rho).value(v / rho) == pytest.approx(by_equation_24)


@pytest.mark.parametrize("name", ["forward-backward", "douglas-rachford"])
@pytest.mark.parametrize("sharp", [False, True])
def test_majorisation_descends_to_the_optimum(name, sharp):
    envelope, x, values = ENVELOPES[name], np.ones(6), []
    for _ in range(600):
        x, before = envelope.majorise_minimise(x, sharp=sharp), x
        values.append(envelope.value(x))
        if sharp and len(values) == 1:
            nudged = [envelope.bounds(x + 1e-3 * e, before)[1] for e in (*np.eye(6), *-np.eye(6))]
            assert envelope.bounds(x, before)[1] < min(nudged)

    assert np.all(np.diff(values) < 1e-14)
    assert values[-1] == pytest.approx(best.objective, rel=1e-9)


def test_a_gamma_outside_its_range_is_refused():
    with pytest.raises(ValueError, match="below 2/L"):
        envelopes.ForwardBackward(f, g, 3 / L)
    with pytest.raises(ValueError, match="below 1/L"):
        envelopes.DouglasRachford(f, g, 3 / L).majorise_minimise(np.ones(6))


@pytest.mark.parametrize("relaxation", [1.0, 1.6])
@pytest.mark.parametrize("count", [1, 2, 9])
def test_admm_and_douglas_rachford_give_the_same_iterates(relaxation, count):
    """ADMM on (f, g) is Douglas–Rachford on (g, f); its x-step is the other's second prox."""
    admm = m.ADMM(penalty=Fixed(), rho=2, relaxation=relaxation)
    split = m.DouglasRachford(step=0.5, relaxation=relaxation)
    z = first_iterations(sc.Composite(f, g, method=admm), np.zeros(6), count)
    x = first_iterations(sc.Composite(g, f, method=split), np.zeros(6), count + 1).x
    fused = first_iterations(sc.BPDN(D, 0.2, method=admm), s, count)

    v = np.zeros(6)
    for _ in range(count):
        v = v + relaxation * (f.prox(2 * soft(v, 0.1) - v, 0.5) - soft(v, 0.1))
    assert_allclose(z.x, soft(v, 0.1), atol=1e-12)
    assert_allclose(fused.x, z.x, atol=1e-12)
    assert_allclose(x, f.prox(2 * z.x - v, 0.5), atol=1e-12)


def test_linearised_admm_is_proximal_admm_with_one_choice_of_g():
    shared, F = {"penalty": Fixed(), "rho": 2.0}, np.diff(np.eye(6), axis=0)
    G = 2.0 * (np.linalg.norm(F, 2) ** 2 * np.eye(6) - F.T @ F)
    linearised, proximal = (
        first_iterations(sc.Composite(f, g, F, method=method), np.ones(6), 7).x
        for method in (m.LinearisedADMM(**shared), m.ProximalADMM(G=G, **shared))
    )

    assert_allclose(linearised, proximal, atol=1e-10)


def test_preconditioning_is_a_change_of_metric(rng):
    S, shared = rng.uniform(0.3, 3, 6), {"penalty": Fixed(), "rho": 1.0}
    in_metric = sc.Composite(f, g, method=m.ADMM(metric=S**2, **shared))
    scaled = sc.TwoBlock(f, g, np.diag(S), -np.diag(S), np.zeros(6), method=m.ADMM(**shared))
    z = first_iterations(in_metric, np.zeros(6), 5).x

    assert z.any()
    assert_allclose(scaled.split(first_iterations(scaled, None, 5).x)[1], z, atol=1e-5)


def test_the_equilibrate_prox_takes_a_matrix(rng):
    S, v = gaussian(rng, 8, 6), gaussian(rng, 8)

    assert_allclose(metric.equilibrate_prox(g, v, S), S @ sc.BPDN(S, 0.2).solve(v).x, atol=1e-9)


def test_the_optimal_metric_needs_one_step(rng):
    A, b = planted(rng)
    lasso, misfit = sc.BPDN(A, 0.05).solve(b), fn.LeastSquares(A, b)
    M = metric.optimal_metric(lasso.x, A.T @ lasso.dual)

    assert np.isinf(M).any()
    assert_allclose(metric.one_step(misfit, M), lasso.x, atol=1e-9)
    method = m.ADMM(metric=M, penalty=Fixed(), relaxation=1.0)
    assert_allclose(first_iterations(sc.BPDN(A, 0.05, method=method), b, 1).x, lasso.x, atol=1e-6)


def test_one_step_also_solves_total_variation(rng):
    y, F = gaussian(rng, 20), np.diff(np.eye(20), axis=0)
    exact = sc.TV1D(0.8).solve(y)
    M = metric.optimal_metric(exact.x, exact.dual, F)

    assert_allclose(metric.one_step(fn.SquaredDistance(y), M, F), exact.x, atol=1e-9)


def objectives(problem, x0, count):
    seen = []
    problem.solve(
        x0, tol=0, callback=lambda state: seen.append(state.objective) or len(seen) == count
    )
    return np.array(seen)


def test_the_rates_of_the_gradient_and_proximal_point_methods():
    x0, k = 5 * np.ones(6), np.arange(1, 31)
    distance = np.sum((x0 - best.x) ** 2)
    for method, bound in [
        (m.ProximalGradient(fast=False), L * distance / (2 * k)),
        (m.ProximalGradient(restart=False), 2 * L * distance / (k + 1) ** 2),
        (m.ProximalPoint(step=0.1), distance / (2 * 0.1 * k)),
    ]:
        excess = objectives(sc.Composite(f, g, method=method), x0, 30) - best.objective
        assert 0.02 < np.max(excess / bound) <= 1


def test_the_fused_dual_step_equals_the_general_one(rng):
    y, method = gaussian(rng, 20), m.DualProximalGradient(step=0.25)
    parts = sc.Composite(fn.SquaredDistance(y), g, np.diff(np.eye(20), axis=0), method=method)

    assert_allclose(
        first_iterations(sc.TV1D(0.2, method=method), y, 12).dual,
        first_iterations(parts, y, 12).dual,
    )


def test_quasi_newton_needs_far_fewer_iterations_than_fista(rng):
    U, _, V = np.linalg.svd(gaussian(rng, 60, 60))
    A = U * np.logspace(0, -2.5, 60) @ V
    b = A @ soft(gaussian(rng, 60), 1)
    quick, slow = (
        sc.BPDN(A, 1e-5, method=method).solve(b, gap_tol=1e-8, max_iter=100_000).n_iter
        for method in ("quasi_newton", "proximal_gradient")
    )

    assert 2 * quick < slow

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparsecode import functions as fn
from tests.reference import gaussian, minimum

_rng = np.random.default_rng(5)
A, b, w = gaussian(_rng, 3, 6), gaussian(_rng, 3), _rng.uniform(0.5, 2, 6)

# Each function, with its value and its constraints in CVXPY.
CASES = {
    "l1": (fn.L1(w), lambda x: (w @ cp.abs(x), [])),
    "l21": (fn.L21(0.7), lambda x: (0.7 * cp.norm(x), [])),
    "least squares": (fn.LeastSquares(A, b), lambda x: (cp.sum_squares(A @ x - b) / 2, [])),
    "quadratic": (fn.Quadratic(A.T @ A, w), lambda x: (cp.sum_squares(A @ x) / 2 + w @ x, [])),
    "distance": (fn.SquaredDistance(w, 3), lambda x: (1.5 * cp.sum_squares(x - w), [])),
    "variation": (fn.TotalVariation(0.4), lambda x: (0.4 * cp.tv(x), [])),
    "box": (fn.Box(-w, np.inf), lambda x: (0 * x[0], [x >= -w])),
    "affine": (fn.AffineSet(A, b), lambda x: (0 * x[0], [A @ x == b])),
    "l1 ball": (fn.L1Ball(2), lambda x: (0 * x[0], [cp.norm1(x) <= 2])),
    "l2 ball": (fn.L2Ball(2, w), lambda x: (0 * x[0], [cp.norm(x - w) <= 2])),
    "linf ball": (fn.LinfBall(0.5), lambda x: (0 * x[0], [cp.abs(x) <= 0.5])),
    "zero": (fn.Zero(), lambda x: (0 * x[0], [])),
    "separable": (
        fn.Separable([fn.L1(), fn.LinfBall()], [2, 4]),
        lambda x: (cp.norm1(x[:2]), [cp.abs(x[2:]) <= 1]),
    ),
}
points = st.integers(0, 10**6).map(lambda seed: 2 * gaussian(np.random.default_rng(seed), 6))
steps = st.sampled_from([0.1, 1.0, 7.0])


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("step", [0.1, 7.0])
def test_prox_and_value_agree_with_brute_force(name, step, rng):
    (f, stated), x, v = CASES[name], cp.Variable(6), 2 * gaussian(rng, 6)
    value, constraints = stated(x)
    minimum(value + cp.sum_squares(x - v) / (2 * step), constraints)

    assert_allclose(f.prox(v, step), x.value, atol=1e-4)
    assert f.value(f.prox(v, step)) == pytest.approx(value.value, abs=1e-3)
    assert (f.value(100 * v) == np.inf) == bool(constraints)


@pytest.mark.parametrize("name", CASES)
@given(points, steps)
def test_the_conjugate_attains_fenchel_young_at_a_prox(name, v, step):
    f = CASES[name][0]
    x = f.prox(v, step)
    y = (v - x) / step

    assert f.value(x) + f.conjugate(y) == pytest.approx(x @ y, abs=1e-7)


# The prox of the conjugate, for a step that may differ from entry to entry.
CONJUGATE_PROX = {
    "l1": lambda v, step: np.clip(v, -w, w),
    "distance": lambda v, step: (v - step * w) / (1 + step / 3),
    "linf ball": lambda v, step: np.sign(v) * np.maximum(np.abs(v) - 0.5 * step, 0),
    "box": lambda v, step: np.minimum(v + step * w, 0),
}


@pytest.mark.parametrize("name", CONJUGATE_PROX)
@given(points, steps)
def test_both_moreau_identities(name, v, step):
    from sparsecode.metric import equilibrate_prox

    f, conjugate_prox, S = CASES[name][0], CONJUGATE_PROX[name], step * w

    assert_allclose(f.prox(v, step) + step * conjugate_prox(v / step, 1 / step), v, atol=1e-12)
    assert_allclose(equilibrate_prox(f, v, S) + conjugate_prox(S * v, S**2) / S, v, atol=1e-12)


@pytest.mark.parametrize("name", ["least squares", "quadratic", "distance"])
def test_gradients_and_hessians_match_finite_differences(name, rng):
    f, x, d = CASES[name][0], gaussian(rng, 6), gaussian(rng, 6)

    assert f.gradient(x) @ d == pytest.approx((f.value(x + d) - f.value(x - d)) / 2)
    assert_allclose(f.hessian(x, d), f.gradient(x + d) - f.gradient(x))
    assert f.lipschitz == pytest.approx(np.linalg.norm([f.hessian(x, e) for e in np.eye(6)], 2))


def test_sparse_matrices_give_the_same_prox(rng):
    v = gaussian(rng, 6)
    for kind in (fn.LeastSquares, fn.AffineSet):
        assert_allclose(kind(scipy.sparse.csr_array(A), b).prox(v, 2.0), kind(A, b).prox(v, 2.0))


def test_complex_and_grouped_thresholds():
    assert_allclose(fn.L1(1).prox(np.array([0, 3 + 4j]), 1), [0, 2.4 + 3.2j])
    assert_allclose(fn.L21(1).prox(np.array([[0, 0], [3, 4]]), 1), [[0, 0], [2.4, 3.2]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fn.L1(-1), "lam"),
        (lambda: fn.Box(1, 0), "lower"),
        (lambda: fn.Quadratic([[1, 2], [0, 1]]), "symmetric"),
        (lambda: fn.Quadratic([[1, 2], [2, 1]]), "semidefinite"),
        (lambda: fn.LeastSquares(A, w), "b must"),
        (lambda: fn.AffineSet([[1], [1]], [1, 2]), "empty"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()

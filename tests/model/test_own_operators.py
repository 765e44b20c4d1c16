import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.functions import L1, LeastSquares, SquaredDistance
from tests.model.own import Cumulative
from tests.reference import Oracle, gaussian, minimum

MATRIX, SIGNAL = np.tri(15), gaussian(np.random.default_rng(0), 15).cumsum()


@pytest.mark.parametrize("method", ["auto", "admm", "quasi_newton"])
def test_a_plain_class_serves_as_a_dictionary(method):
    result = sc.BPDN(Cumulative(15), 1.0, method=method).solve(SIGNAL, gap_tol=1e-6, max_iter=9999)

    Oracle(MATRIX, SIGNAL, 1.0).check_solution(result)


def test_a_plain_class_serves_in_stated_problems():
    x = cp.Variable(15)
    best = minimum(cp.sum_squares(x - SIGNAL) / 2 + cp.norm1(MATRIX @ x))
    composite = sc.Composite(SquaredDistance(SIGNAL), L1(), Cumulative(15)).solve()
    fitted = sc.Composite(LeastSquares(Cumulative(15), SIGNAL), L1()).solve(tol=1e-9)

    assert composite.objective == pytest.approx(best, rel=1e-4)
    assert_allclose(fitted.x, sc.BPDN(MATRIX, 1.0).solve(SIGNAL).x, atol=1e-6)


def test_an_operator_may_reuse_its_buffers():
    class Buffered(Cumulative):
        out = np.empty(15)

        def matvec(self, x):
            return np.cumsum(x, out=self.out)

    assert_allclose(sc.MMVBPDN(Buffered(15), 1).reconstruct(np.eye(15)), MATRIX)


class Informed(Cumulative):
    spectral_norm, products = np.linalg.norm(MATRIX, 2), 0

    def matvec(self, x):
        self.products += 1
        return super().matvec(x)

    def solve_gram(self, y, shift):
        return np.linalg.solve(MATRIX @ MATRIX.T + shift * np.eye(15), y)


@pytest.mark.parametrize("method", ["admm", "proximal_gradient"])
def test_a_known_solve_and_a_known_norm_save_products(method):
    result = sc.BPDN(operator := Informed(15), 1.0, method=method).solve(SIGNAL)
    dense = sc.BPDN(MATRIX, 1.0, method=method).solve(SIGNAL)

    assert result.objective == pytest.approx(dense.objective, rel=1e-4)
    assert operator.products < result.n_iter + 10


@pytest.mark.parametrize(
    ("message", "members"),
    [
        ("must be the adjoint", {"rmatvec": lambda self, y: np.cumsum(y)}),
        ("must be the adjoint", {"matvec": lambda self, x: 1j * x, "rmatvec": lambda _, y: 1j * y}),
        ("must define rmatvec", {"rmatvec": property(lambda self: self.missing)}),
        (r"output of D must have shape \(15,\)", {"matvec": lambda self, x: x[1:]}),
        ("shape = ", {"__init__": lambda self, n: None}),
    ],
)
def test_a_faulty_operator_is_refused_by_name(message, members):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.BPDN(type("Faulty", (Cumulative,), members)(15), 1.0)

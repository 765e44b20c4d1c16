"""Random problems that are stated from functions and matrices."""

import cvxpy as cp
import numpy as np
import scipy.sparse

import sparsecode as sc
from sparsecode import functions as F
from tests.model import own
from tests.reference import gaussian
from tests.stress.awkward import (
    FOR_SUMS,
    GENERAL,
    KINDS,
    Case,
    awkward_matrix,
    less,
    pick,
    planted,
    random_offset,
    random_weights,
)


class OwnNorm(own.AbsoluteWithDualNorm):
    def __init__(self, weight):
        self.weight = weight

    def value(self, x):
        return self.weight * super().value(x)

    def prox(self, v, step):
        return super().prox(v, self.weight * step)

    def dual_norm(self, y):
        return super().dual_norm(y) / self.weight


def random_function(rng, at, x0, lam):
    """A function for which x0 is feasible, with its value and its constraints at `at`."""
    size, weights = np.abs(x0).max() or 1.0, lam * random_weights(rng, len(x0))
    radius, lower = 1.1 * np.linalg.norm(x0) or 1.0, min(x0.min(), 0)
    functions = [
        (F.L1(weights), cp.sum(cp.multiply(weights, cp.abs(at))), []),
        (OwnNorm(lam), lam * cp.norm1(at), []),
        (F.Box(lower), 0, [(at - lower) / size >= 0]),
        (F.Box(-size, size), 0, [cp.abs(at) / size <= 1]),
        (F.L2Ball(radius), 0, [cp.norm(at) / radius <= 1]),
        (F.Zero(), 0, []),
    ]
    if len(x0) > 1:
        functions.append((F.TotalVariation(lam), lam * cp.norm1(cp.diff(at)), []))
    return pick(rng, *functions)


def has_bounded_minimum(function):
    """Whatever linear term is added to it."""
    is_closed_box = isinstance(function, F.Box) and np.isfinite(function.upper).all()
    return is_closed_box or isinstance(function, F.SquaredDistance | F.L2Ball)


def stated(rng):
    kind, form = pick(rng, *KINDS), pick(rng, "sum", "sum", "map", "equal", "two", "below")
    A = awkward_matrix(rng, kind)
    (N, M), x0 = A.shape, planted(rng, A, 1, rng.random() < 0.5, 0.4)[:, 0]
    b, lengths = A @ x0, np.linalg.norm(A, axis=0)
    noisy = b + 0.1 * np.abs(b).mean() * gaussian(rng, N)
    units = np.linalg.norm(b) / lengths if form == "sum" else np.full(M, np.abs(x0).max())
    B = pick(rng, np.eye(N), np.c_[np.eye(N), gaussian(rng, N, 3)], gaussian(rng, N, N // 2 + 1))
    units = np.r_[units, np.full(B.shape[1], np.abs(b).max())] if form == "two" else units
    single, origin = rng.random() < 0.3, np.zeros(len(units))
    Z = cp.Variable(len(units))
    x, rows = cp.multiply(units[:M], Z[:M]), np.linalg.norm(A, axis=1)
    centre, matrix = units[:M] * gaussian(rng, M), pick(rng, A, A, scipy.sparse.csr_array(A))
    f, objective = F.SquaredDistance(centre), cp.sum_squares(x - centre) / 2
    size, constraints = np.sum(centre**2), []
    target, g = centre, f
    methods, share = [*GENERAL, "dual_subgradient"], 10 ** rng.uniform(-3, -0.3)
    if form == "sum":
        g, value, constraints = random_function(rng, x, x0, share * np.abs(A.T @ noisy).max())
        if isinstance(g, F.Zero | F.TotalVariation):  # A constant costs nothing.
            origin += units.min() * random_offset(rng, single)
        target = noisy + A @ origin
        noisy = less(target, A, origin)
        f, objective = F.LeastSquares(matrix, target), cp.sum_squares(A @ x - noisy) / 2 + value
        if rng.random() < 0.2 and not origin.any():
            f = F.Quadratic(A.T @ A, -A.T @ noisy)
            objective -= noisy @ noisy / 2
        size, methods = noisy @ noisy, GENERAL + FOR_SUMS
        problem, arguments = sc.Composite, (f, g)
    elif form == "map":
        g, value, constraints = random_function(rng, A @ x, b, share * units[0] / rows.mean())
        objective, methods = objective + value, [*GENERAL, "dual_proximal_gradient"]
        problem, arguments = sc.Composite, (f, g, matrix)
    elif form == "equal":
        if rng.random() < 0.5:
            f, objective, size = F.L1(), cp.norm1(x), np.abs(x0).sum()
        constraints = [(A @ x - b) / rows / np.linalg.norm(b / rows) == 0]
        problem, arguments = sc.EqualityConstrained, (f, matrix, b)
    elif form == "two":
        z, z0 = units[M] * Z[M:], np.linalg.lstsq(B, noisy - b)[0]
        noisy = b + B @ z0
        g, value, constraints = random_function(rng, z, z0, share * units[0] / rows.mean())
        objective += value
        constraints.append((A @ x + B @ z - noisy) / np.linalg.norm(noisy) == 0)
        problem, arguments = sc.TwoBlock, (f, g, matrix, B, noisy)
    else:
        bounds, methods = np.maximum(b, noisy), ["dual_subgradient"]
        constraints = [(A @ x - bounds) / np.linalg.norm(bounds) <= 0]
        problem, arguments = sc.InequalityConstrained, (f, matrix, bounds)
    names = [type(each).__name__ for each in arguments[:2]]
    return Case(
        f"{problem.__name__} {form} {kind} {A.shape} {names} {type(matrix).__name__} {single=}",
        lambda method: problem(*arguments, method=method),
        methods,
        np.zeros(len(units), np.float32 if single else float),
        Z,
        units,
        objective,
        size,
        constraints,
        planted=np.r_[x0, z0] if form == "two" else x0,
        # With one solution only, a slight miss along a weak direction would lead far from it.
        feasible=1e-13 if form == "equal" and N >= M else 1e-9,
        origin=origin,
        missing_by=lambda share: np.sum((share * target) ** 2) / 2,
        # Forming AᵀA rounds, and a large x makes much of that.
        doubt=lambda x: 1e-15 * np.sum((abs(A) @ abs(x)) ** 2) if isinstance(f, F.Quadratic) else 0,
        unfit=set() if has_bounded_minimum(f) and has_bounded_minimum(g) else {"dual_subgradient"},
    )

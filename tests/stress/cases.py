"""Random problems of every class, on awkward data, each with its own statement in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sparsecode as sc
from sparsecode import functions as F
from tests.model import own
from tests.reference import convolution_matrix, gaussian

GENERAL = ["admm", "linearised_admm", "proximal_admm", "augmented_lagrangian", "relaxed_ppa"]
GENERAL += ["semismooth_newton"]
FOR_SUMS = ["proximal_gradient", "quasi_newton", "douglas_rachford", "proximal_point"]


@dataclass
class Case:
    """`x` is an expression in one variable, in units in which CVXPY is accurate."""

    label: str
    build: Callable  # From a method to the problem.
    methods: list[str]
    data: np.ndarray  # What `solve` takes first.
    variable: cp.Variable
    units: np.ndarray | float
    objective: cp.Expression
    size: float  # Of the objective, at a point that explains nothing.
    constraints: list = field(default_factory=list)  # Each scaled so that its miss is relative.
    options: dict = field(default_factory=dict)
    arrange: Callable = np.asarray  # From the result's x to the variable's shape.
    planted: np.ndarray | None = None


def pick(rng, *values):
    return values[rng.integers(len(values))]


def awkward_matrix(rng, kind, dtype=float):
    shape = pick(rng, (12, 30), (20, 20), (25, 60))
    shape = {"tall": (rng.integers(30, 80), rng.integers(2, 9))}.get(kind, shape)
    shape = tuple(rng.integers(1, 4, 2)) if kind == "tiny" else shape
    D = gaussian(rng, *shape, dtype=dtype)
    if kind == "coherent":
        D = D[:, rng.integers(shape[1] // 3, size=shape[1])] + 10 ** rng.uniform(-3, -1) * D
    if kind == "offset":
        D += 10 ** rng.uniform(1, 3)
    if kind == "columns" or (kind == "tall" and rng.random() < 0.5):
        D *= 10 ** rng.uniform(-3, 3, shape[1])
    if kind == "rows":
        D *= 10 ** rng.uniform(-2, 2, (shape[0], 1))
    return D


KINDS = "plain", "columns", "rows", "offset", "coherent", "tall", "tiny"


def planted(rng, D, n_signals, nonneg, density=0.15):
    """Codes in which each atom that is used counts about equally."""
    lengths = np.linalg.norm(D, axis=0)[:, None]
    X = gaussian(rng, D.shape[1], n_signals, dtype=D.dtype) / np.where(lengths > 0, lengths, 1)
    used = rng.random(X.shape) < density
    used[rng.integers(len(X))] = True
    return (np.abs(X) if nonneg else X) * used * 10 ** pick(rng, 0, 0, rng.uniform(-6, 6))


def column_norms(E):
    return cp.norm(cp.abs(E) if E.is_complex() else E, 2, axis=0)


def coding_model(rng, D, S, X0, W, weights, choices):
    """The keywords of a random model of signals S (N, K), and its statement."""
    lengths, unit = np.linalg.norm(D, axis=0)[:, None], np.linalg.norm(S) or 1.0
    units = unit / np.where(lengths > 0, lengths, 1)
    Z = cp.Variable(X0.shape, complex=np.iscomplexobj(S))
    X, residual = cp.multiply(units, Z), S - (D * units.T) @ Z
    E, terms, constraints = cp.multiply(np.sqrt(W), residual), {}, []
    l1, slope = cp.sum(cp.multiply(weights, cp.abs(X)), axis=0), W * S
    if "l1" in choices:
        objective, slope = cp.sum(cp.multiply(W, cp.abs(residual))), W * np.sign(S)
    elif "huber" in choices:
        delta = 0.3 * np.abs(S).mean()
        terms["loss"], objective = own.Huber(delta), cp.sum(cp.huber(E, delta)) / 2
    elif "sigma" in choices or "exact" in choices:
        miss, whole = (np.linalg.norm(np.sqrt(W) * each, axis=0) for each in (S - D @ X0, S))
        terms["sigma"] = np.maximum(1.1 * miss, 1e-3 * whole) * ("sigma" in choices)
        rows = np.linalg.norm(D, axis=1, keepdims=True).clip(1e-300)
        exact = cp.multiply(1 / rows / (np.linalg.norm(S / rows) or 1), E) == 0
        within = (column_norms(E) - terms["sigma"]) / terms["sigma"].clip(1e-9 * unit) <= 0
        objective, constraints = 0, [exact if "exact" in choices else within]
    else:
        objective = cp.sum_squares(E) / 2
    lam = np.abs(D.conj().T @ slope).max() * 10 ** pick(rng, -0.1, -1, -1, -2, -3, -5)
    lam = 1.0 if "sigma" in terms else lam or 1.0
    if "radius" in choices:
        terms["radius"] = 0.5 * np.sum(weights * np.abs(X0), axis=0) + 1e-3 * units.min()
        constraints.append(l1 / terms["radius"] <= 1)
    else:
        terms["lam"], objective = lam, objective + lam * cp.sum(l1)
    if "joint" in choices:
        terms["joint"] = lam
        objective += lam * cp.sum(column_norms(X.T))
    if "l2" in choices:
        terms["l2"] = lam / np.abs(X0).max()
        objective += terms["l2"] / 2 * cp.sum_squares(X)
    if "nonneg" in choices:
        terms["nonneg"] = True
        constraints.append(Z >= 0)
    Z.value = np.zeros(Z.shape)
    size = objective.value or lam * np.abs(X0).sum()
    return terms, {
        "variable": Z,
        "units": units,
        "objective": objective,
        "size": size,
        "constraints": constraints,
        "planted": X0,
    }


def random_choices(rng, losses, is_complex=False):
    choices = {pick(rng, *losses)}
    choices |= {name for name in ("nonneg", "l2", "joint") if rng.random() < 0.2}
    if "radius" in choices:
        choices.discard("joint")
    return choices - {"nonneg"} if is_complex else choices


def random_observed(rng, shape, choices):
    W = 1.0 * (rng.random(shape) < 0.75) if rng.random() < 0.3 else np.ones(shape)
    W[0] = 1
    return W * rng.uniform(0.2, 3, shape) if rng.random() < 0.1 and "huber" not in choices else W


def random_weights(rng, n_atoms):
    weights = pick(rng, np.ones(n_atoms), np.ones(n_atoms), 10 ** rng.uniform(-1, 1, n_atoms))
    if rng.random() < 0.25 and n_atoms > 1:
        weights[: rng.integers(1, min(n_atoms, 4))] = 0
    return weights


def signals(rng, D, X0, choices):
    """In float32 now and then, with the same values in float64 for the reference."""
    S = D @ X0
    if "exact" in choices:
        return S, S
    S = S + 10 ** rng.uniform(-3, -0.5) * np.abs(S).mean() * gaussian(rng, *S.shape)
    short = S.astype(np.complex64 if np.iscomplexobj(S) else np.float32)
    return (short, short.astype(S.dtype)) if rng.random() < 0.25 else (S, S)


def dense(rng):
    kind, is_complex, K = pick(rng, *KINDS), rng.random() < 0.15, pick(rng, 1, 1, 3)
    D = awkward_matrix(rng, kind, complex if is_complex else float)
    losses = ["squares"] * 4 + ["sigma", "exact", "radius"] + ["l1", "huber"] * (not is_complex)
    choices = random_choices(rng, losses, is_complex)
    X0 = planted(rng, D, K, "nonneg" in choices)
    (data, S), weights = signals(rng, D, X0, choices), random_weights(rng, D.shape[1])
    W = random_observed(rng, S.shape, choices)
    terms, statement = coding_model(rng, D, S, X0, W, weights[:, None], choices)
    terms |= {"weights": weights} | ({"loss": F.L1()} if "l1" in choices else {})
    storage = pick(rng, *[np.asarray] * 4, scipy.sparse.csr_array, aslinearoperator)
    problem = sc.MMVBPDN
    if choices <= {"sigma", "exact", "nonneg"}:
        problem, _ = sc.BasisPursuit, terms.pop("lam")
    elif K == 1:
        problem, data, W = sc.BPDN, data[:, 0], W[:, 0]
        terms |= {name: terms[name][0] for name in ("sigma", "radius") if name in terms}
    return Case(
        f"{problem.__name__} {kind} {D.shape} {sorted(choices)} {data.dtype} {storage.__name__}",
        lambda method: problem(storage(D), **terms, method=method),
        ["active_set", "admm", *GENERAL] + FOR_SUMS * (problem is not sc.BasisPursuit),
        data,
        options={"observed": W},
        arrange=lambda x: x.reshape(len(x), -1),
        **statement,
    )


def conv(rng):
    extent, shape = pick(rng, ((5,), (30,)), ((8,), (60,)), ((3, 3), (7, 8)), ((1,), (2,)))
    C, M, K = pick(rng, 1, 1, 2), rng.integers(1, 5), pick(rng, 1, 1, 2)
    kind, filters = pick(rng, "plain", "columns", "offset", "smooth"), gaussian(rng, *extent, C, M)
    filters *= 10 ** rng.uniform(-2, 2, M) if kind == "columns" else 1
    filters = {"offset": filters + 10, "smooth": filters.cumsum(0).cumsum(0)}.get(kind, filters)
    is_open = rng.random() < 0.25
    grid = tuple(n + (size - 1) * is_open for n, size in zip(shape, extent, strict=True))
    inside = tuple(slice(big - n, None) for big, n in zip(grid, shape, strict=True))
    D = convolution_matrix(filters, grid).reshape(*grid, C, -1)[inside]
    D, choices = (
        D.reshape(-1, D.shape[-1]),
        random_choices(rng, ["squares", "l1", "sigma", "huber"]),
    )
    X0, weights = planted(rng, D, K, "nonneg" in choices, 0.05), random_weights(rng, M)
    (data, S), every = signals(rng, D, X0, choices), np.tile(weights, D.shape[1] // M)[:, None]
    W = random_observed(rng, S.shape, choices)
    terms, statement = coding_model(rng, D, S, X0, W, every, choices)
    terms |= {"weights": weights, "boundary": "open" if is_open else "circular"}
    terms |= {"fidelity": "l1" if "l1" in choices else "l2", "channel_axis": -1}
    return Case(
        f"ConvBPDN {kind} {filters.shape} {K} {sorted(choices)} {data.dtype} free {0 in weights}",
        lambda method: sc.ConvBPDN(filters, **terms, method=method),
        ["admm", "coordinate_descent", *GENERAL, *FOR_SUMS],
        data.T.reshape(K, *shape, C),
        options={"observed": W.T.reshape(K, *shape, C)},
        arrange=lambda x: x.reshape(K, -1).T,
        **statement,
    )


def variation(rng):
    shape = pick(rng, (1, 40), (1, 2), (7, 8), (2, 3))
    scale, offset = 10 ** pick(rng, 0, rng.uniform(-6, 6)), pick(rng, 0, 0, 1e3)
    y = scale * (offset + gaussian(rng, *shape).cumsum(1)).astype(pick(rng, float, np.float32))
    W, Z = random_observed(rng, shape, ()), cp.Variable(shape)
    absolute = len(y) > 1 and rng.random() < 0.4
    lam = 10 ** rng.uniform(-2, 1) * (1 if absolute else scale)
    E = scale * (Z - (y.astype(float) / scale - offset))
    objective = cp.sum(cp.multiply(W, cp.abs(E) if absolute else cp.square(E) / 2))
    across = cp.hstack([cp.diff(Z, axis=1), np.zeros((len(y), 1))])
    down = cp.vstack([cp.diff(Z, axis=0), np.zeros((1, shape[1]))]) if len(y) > 1 else 0 * Z
    steps, isotropic = cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")]), rng.random() < 0.5
    objective += lam * scale * cp.sum(cp.norm(steps, 2 if isotropic else 1, axis=0))
    terms = {"isotropic": isotropic, "fidelity": "l1" if absolute else "l2"} if len(y) > 1 else {}
    problem = sc.TV2D if len(y) > 1 else sc.TV1D
    return Case(
        f"{problem.__name__} {shape} {terms} {y.dtype} offset {offset}",
        lambda method: problem(lam, **terms, method=method),
        ["admm", "dual_proximal_gradient"],
        y,
        Z,
        scale,
        objective,
        scale if absolute else scale**2,
        options={"observed": W},
        arrange=lambda x: x.astype(float) - scale * offset,
    )


def random_function(rng, at, x0, lam):
    """A function for which x0 is feasible, with its value and its constraints at `at`."""
    size, weights = np.abs(x0).max() or 1.0, lam * random_weights(rng, len(x0))
    radius, lower = 1.1 * np.linalg.norm(x0) or 1.0, min(x0.min(), 0)
    functions = [
        (F.L1(weights), cp.sum(cp.multiply(weights, cp.abs(at))), []),
        (own.AbsoluteWithDualNorm(), cp.norm1(at), []),
        (F.Box(lower), 0, [(at - lower) / size >= 0]),
        (F.Box(-size, size), 0, [cp.abs(at) / size <= 1]),
        (F.L2Ball(radius), 0, [cp.norm(at) / radius <= 1]),
        (F.Zero(), 0, []),
    ]
    if len(x0) > 1:
        functions.append((F.TotalVariation(lam), lam * cp.norm1(cp.diff(at)), []))
    return pick(rng, *functions)


def stated(rng):
    kind, form = pick(rng, *KINDS), pick(rng, "sum", "sum", "map", "equal", "two", "below")
    A = awkward_matrix(rng, kind)
    (N, M), x0 = A.shape, planted(rng, A, 1, rng.random() < 0.5, 0.4)[:, 0]
    b, lengths = A @ x0, np.linalg.norm(A, axis=0)
    noisy = b + 0.1 * np.abs(b).mean() * gaussian(rng, N)
    units = np.linalg.norm(b) / lengths if form == "sum" else np.full(M, np.abs(x0).max())
    units = np.r_[units, np.full(N, np.abs(b).max())] if form == "two" else units
    Z = cp.Variable(len(units))
    x, rows = cp.multiply(units[:M], Z[:M]), np.linalg.norm(A, axis=1)
    centre, matrix = units[:M] * gaussian(rng, M), pick(rng, A, A, scipy.sparse.csr_array(A))
    f, objective = F.SquaredDistance(centre), cp.sum_squares(x - centre) / 2
    size, constraints = np.sum(centre**2), []
    methods, share = [*GENERAL, "dual_subgradient"], 10 ** rng.uniform(-3, -0.3)
    if form == "sum":
        g, value, constraints = random_function(rng, x, x0, share * np.abs(A.T @ noisy).max())
        f, objective = F.LeastSquares(matrix, noisy), cp.sum_squares(A @ x - noisy) / 2 + value
        if rng.random() < 0.2:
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
        z = units[M] * Z[M:]
        g, value, constraints = random_function(rng, z, noisy - b, share * units[0] / rows.mean())
        objective += value
        constraints.append((A @ x + z - noisy) / np.linalg.norm(noisy) == 0)
        problem, arguments = sc.TwoBlock, (f, g, matrix, np.eye(N), noisy)
    else:
        bounds, methods = np.maximum(b, noisy), ["dual_subgradient"]
        constraints = [(A @ x - bounds) / np.linalg.norm(bounds) <= 0]
        problem, arguments = sc.InequalityConstrained, (f, matrix, bounds)
    names = [type(each).__name__ for each in arguments[:2]]
    return Case(
        f"{problem.__name__} {form} {kind} {A.shape} {names} {type(matrix).__name__}",
        lambda method: problem(*arguments, method=method),
        methods,
        np.zeros(len(units)),
        Z,
        units,
        objective,
        size,
        constraints,
        planted=np.r_[x0, noisy - b] if form == "two" else x0,
    )


def draw(rng):
    return pick(rng, *[dense] * 7, *[conv] * 5, *[stated] * 6, *[variation] * 2)(rng)

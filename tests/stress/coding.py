"""Random problems of sparse coding, dense and convolutional."""

import cvxpy as cp
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import sparsecode as sc
from sparsecode import functions as F
from tests.model import own
from tests.reference import convolution_matrix, gaussian
from tests.stress.awkward import (
    FOR_SUMS,
    GENERAL,
    KINDS,
    Case,
    awkward_matrix,
    less,
    pick,
    planted,
    random_observed,
    random_offset,
    random_scale,
    random_weights,
    stored,
)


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


def signals(rng, D, X0, free, choices):
    """The data; the same in double precision, less their offset; and the codes of that offset.

    The offset lies along the `free` atoms, so it changes nothing but their codes.
    """
    S, single = D @ X0, rng.random() < 0.35 and "exact" not in choices
    if "exact" not in choices:
        S = S + 10 ** rng.uniform(-3, -0.5) * np.abs(S).mean() * gaussian(rng, *S.shape)
    origin = np.zeros(X0.shape)
    if free.any() and not choices & {"l2", "joint", "nonneg", "exact"}:
        origin[free] = random_offset(rng, single) * np.abs(S).mean() / np.abs(D @ free).mean()
    data, values = stored(S + D @ origin, single)
    return data, less(values, D, origin), origin


def missing_by(data, W, choices):
    sizes = np.abs(data).astype(float)
    if choices & {"sigma", "exact"}:
        return lambda share: 0.0
    if "l1" in choices:
        return lambda share: np.sum(W * share * sizes)
    return lambda share: np.sum(W * (share * sizes) ** 2) / 2


def unfit_methods(choices, is_complex):
    """By the table of methods in the manual."""
    bounded = choices & {"sigma", "exact", "radius"}
    plain = not (is_complex or choices & {"joint", "l1", "huber"})
    unfit = set(FOR_SUMS) if choices & {"sigma", "exact", "l1"} else set()
    if "huber" in choices:  # With a dictionary inside it, only a sum of squares has a prox.
        unfit.add("douglas_rachford")
    if not plain or (bounded and "l2" in choices):
        unfit.add("active_set")
    if not plain or bounded:
        unfit.add("coordinate_descent")
    return unfit


def unfit_for_a_matrix(choices, is_complex, is_operator, W):
    unfit = unfit_methods(choices, is_complex) - {"coordinate_descent"}
    bounded, uneven = choices & {"sigma", "exact"}, np.ptp(W.reshape(len(W), -1), axis=1).any()
    is_coupled = ("joint" in choices and (bounded or uneven)) or choices >= {"radius", "l2"}
    if choices & {"l1", "huber"} or is_coupled:
        unfit.add("coordinate_descent")
    if "l1" not in choices or "joint" in choices or is_operator:
        unfit.add("interior_point")
    return unfit


def dense(rng):
    kind, is_complex, K = pick(rng, *KINDS), rng.random() < 0.15, pick(rng, 1, 1, 3)
    D = awkward_matrix(rng, kind, complex if is_complex else float)
    losses = ["squares"] * 4 + ["sigma", "exact", "radius"] + ["l1", "huber"] * (not is_complex)
    choices = random_choices(rng, losses, is_complex)
    weights = random_weights(rng, D.shape[1])
    if weights[0] == 0 and rng.random() < 0.5:  # An intercept.
        D[:, 0] = np.abs(D[:, 0]).mean()
    X0 = planted(rng, D, K, "nonneg" in choices)
    data, S, origin = signals(rng, D, X0, weights == 0, choices)
    W = random_observed(rng, S.shape, choices)
    terms, statement = coding_model(rng, D, S, X0, W, weights[:, None], choices)
    terms |= {"weights": weights} | ({"loss": F.L1()} if "l1" in choices else {})
    statement |= {"origin": origin, "missing_by": missing_by(data, W, choices)}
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
        ["active_set", "admm", *["coordinate_descent"] * 3, *GENERAL]
        + ["interior_point", *FOR_SUMS] * (problem is not sc.BasisPursuit),
        data,
        options={"observed": W},
        arrange=lambda x: x.reshape(len(x), -1),
        unfit=unfit_for_a_matrix(choices, is_complex, storage is aslinearoperator, W),
        **statement,
    )


def conv(rng):
    extent, shape = pick(rng, ((5,), (30,)), ((8,), (60,)), ((3, 3), (7, 8)), ((1,), (2,)))
    C, M, K = pick(rng, 1, 1, 2), rng.integers(1, 5), pick(rng, 1, 1, 2)
    kind, filters = pick(rng, "plain", "columns", "offset", "smooth"), gaussian(rng, *extent, C, M)
    filters *= 10 ** rng.uniform(-2, 2, M) if kind == "columns" else 1
    filters = {"offset": filters + 10, "smooth": filters.cumsum(0).cumsum(0)}.get(kind, filters)
    filters *= pick(rng, 1, 1, random_scale(rng))
    is_open = rng.random() < 0.25
    grid = tuple(n + (size - 1) * is_open for n, size in zip(shape, extent, strict=True))
    inside = tuple(slice(big - n, None) for big, n in zip(grid, shape, strict=True))
    D = convolution_matrix(filters, grid).reshape(*grid, C, -1)[inside]
    D, choices = (
        D.reshape(-1, D.shape[-1]),
        random_choices(rng, ["squares", "l1", "sigma", "huber"]),
    )
    X0, weights = planted(rng, D, K, "nonneg" in choices, 0.05), random_weights(rng, M)
    every = np.tile(weights, D.shape[1] // M)
    data, S, origin = signals(rng, D, X0, every == 0, choices)
    W = random_observed(rng, S.shape, choices)
    terms, statement = coding_model(rng, D, S, X0, W, every[:, None], choices)
    terms |= {"weights": weights, "boundary": "open" if is_open else "circular"}
    terms |= {"fidelity": "l1" if "l1" in choices else "l2", "channel_axis": -1}
    return Case(
        f"ConvBPDN {kind} {filters.shape} {K} {sorted(choices)} {data.dtype} free {0 in weights}",
        lambda method: sc.ConvBPDN(filters, **terms, method=method),
        ["admm", "coordinate_descent", *GENERAL, *FOR_SUMS],
        data.T.reshape(K, *shape, C),
        options={"observed": W.T.reshape(K, *shape, C)},
        arrange=lambda x: x.reshape(K, -1).T,
        origin=origin,
        missing_by=missing_by(data, W, choices),
        unfit=unfit_methods(choices, False),
        **statement,
    )

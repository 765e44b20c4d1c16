"""Random problems of total variation: denoising, and recovery through an operator."""

from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import sparsecode as sc
from tests.reference import gaussian
from tests.stress.awkward import (
    Case,
    less,
    pick,
    random_observed,
    random_offset,
    random_scale,
    stored,
)


def total_variation(Z, isotropic):
    rows, columns = Z.shape
    across = cp.hstack([cp.diff(Z, axis=1), np.zeros((rows, 1))])
    down = cp.vstack([cp.diff(Z, axis=0), np.zeros((1, columns))]) if rows > 1 else 0 * Z
    steps = cp.vstack([cp.vec(down, "C"), cp.vec(across, "C")])
    return cp.sum(cp.norm(steps, 2 if isotropic else 1, axis=0))


def variation(rng):
    shape, single = pick(rng, (1, 40), (1, 400), (1, 2), (7, 8), (7, 8), (2, 3)), rng.random() < 0.5
    scale = random_scale(rng)
    origin = scale * random_offset(rng, single)
    y, values = stored(origin + scale * gaussian(rng, *shape).cumsum(1), single)
    W, Z = random_observed(rng, shape, ()), cp.Variable(shape)
    W[0] *= rng.random(shape[1]) < pick(rng, 1, 0.8)
    W[0, 0] = 1
    absolute, isotropic = len(y) > 1 and rng.random() < 0.4, rng.random() < 0.5
    lam = 10 ** rng.uniform(-2, 1) * (1 if absolute else scale)
    if len(y) == 1 and rng.random() < 0.3:
        lam = sc.TV1D().lam_max(y, observed=W) * pick(rng, 1, 1 - 1e-15, 1 - 1e-9, 0.99) or lam

    def misfit(E):
        return cp.sum(cp.multiply(W, cp.abs(E) if absolute else cp.square(E) / 2))

    objective = misfit(scale * Z - (values - origin)) + lam * scale * total_variation(Z, isotropic)
    terms = {"isotropic": isotropic, "fidelity": "l1" if absolute else "l2"} if len(y) > 1 else {}
    problem = sc.TV2D if len(y) > 1 else sc.TV1D
    smooth = W.all() if len(y) == 1 else (W == 1).all() and not absolute
    return Case(
        f"{problem.__name__} {shape} {terms} {y.dtype}",
        lambda method: problem(lam, **terms, method=method),
        ["admm", "dual_proximal_gradient"],
        y,
        Z,
        scale,
        objective,
        scale if absolute else scale**2,
        options={"observed": W},
        origin=origin,
        missing_by=lambda share: misfit(share * values).value,
        unfit=set() if smooth else {"dual_proximal_gradient"},
    )


def random_operator(rng, kind, shape):
    size, gain = shape[0] * shape[1], pick(rng, 1, 1, random_scale(rng))
    if kind in ("matrix", "sums"):
        return gain * (gaussian(rng, size // 2, size) if kind == "matrix" else np.ones((2, size)))
    kernel = rng.random((3, 3)) + 3 * np.outer([0, 1, 0], [0, 1, 0])
    blur = sc.operators.Convolution(gain * (kernel - kernel.mean() * (kind == "edges")), shape)
    return sc.operators.Restriction(rng.random(size) < 0.7) @ blur if kind == "gaps" else blur


def recovery(rng):
    kind, shape = pick(rng, "blur", "blur", "edges", "gaps", "matrix", "sums"), (6, 8)
    A, single, scale = random_operator(rng, kind, shape), rng.random() < 0.5, random_scale(rng)
    matrix, Z = A @ np.eye(A.shape[1]), cp.Variable(shape)
    scene = scale * np.kron(rng.random((3, 2)), np.ones((2, 4)))
    origin = np.full(shape, scale * random_offset(rng, single) * (kind != "edges"))
    gain = np.linalg.norm(matrix) / np.sqrt(A.shape[1])
    noise = 10 ** rng.uniform(-2.5, -1) * scale * gain
    b, values = stored(
        matrix @ (origin + scene).ravel() + noise * gaussian(rng, len(matrix)), single
    )
    lam, nonneg = noise * gain * 10 ** rng.uniform(-1.5, 1.5), rng.random() < 0.2
    E = (scale * matrix) @ cp.vec(Z, "C") - less(values, matrix, origin.ravel())
    solve = partial(sc.recover, A, shape=shape, prior="tv", lam=lam, nonneg=nonneg)
    return Case(
        f"recover {kind} nonneg {nonneg} {b.dtype}",
        lambda method: SimpleNamespace(solve=partial(solve, method=method)),
        ["admm", "proximal_gradient"],
        b,
        Z,
        scale,
        cp.sum_squares(E) / 2 + lam * scale * total_variation(Z, True),
        (scale * gain) ** 2 * scene.size,
        [-np.minimum(origin / scale, 1e3) <= Z] * nonneg,
        planted=scene,
        origin=origin,
        missing_by=lambda share: np.sum((share * values) ** 2) / 2,
        unfit={"admm"} if kind in ("matrix", "sums") else set(),
    )

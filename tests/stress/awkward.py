"""What the random problems share: awkward data, and a statement of each problem in CVXPY."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from tests.reference import gaussian

GENERAL = ["admm", "linearised_admm", "proximal_admm", "augmented_lagrangian", "relaxed_ppa"]
GENERAL += ["semismooth_newton"]
FOR_SUMS = ["proximal_gradient", "quasi_newton", "douglas_rachford", "proximal_point"]
KINDS = "plain", "columns", "rows", "offset", "coherent", "tall", "tiny"


@dataclass
class Case:
    """x = origin + units · variable, which keeps offsets and scales away from CVXPY."""

    label: str
    build: Callable  # From a method to the problem.
    methods: list[str]
    data: np.ndarray  # What `solve` takes first.
    variable: cp.Variable
    units: np.ndarray | float
    objective: cp.Expression
    size: float  # Of the objective, at a point that explains nothing but the offset.
    constraints: list = field(default_factory=list)  # Each scaled so that its miss is relative.
    options: dict = field(default_factory=dict)
    arrange: Callable = np.asarray  # From the result's x to the variable's shape.
    planted: np.ndarray | None = None  # A feasible x, less the origin.
    feasible: float = 1e-9  # The miss up to which a point of CVXPY's may stand for the optimum.
    origin: np.ndarray | float = 0.0
    # From a share of the data, offset and all, to the objective of a fit that misses by so much.
    missing_by: Callable = lambda share: 0.0
    doubt: Callable = lambda x: 0.0  # By how much the statement's objective at x may be off.
    unfit: set[str] = field(default_factory=set)  # Methods whose assumptions the problem breaks.


def pick(rng, *values):
    return values[rng.integers(len(values))]


def random_scale(rng):
    return 10 ** pick(rng, 0, 0, rng.uniform(-12, 12), pick(rng, -12, 12))


def random_offset(rng, single):
    """As a multiple of the data's own size. The largest leave about three digits for the data."""
    return pick(rng, 0, 0, 10 ** rng.uniform(1, 4 if single else 12))


def stored(values, single):
    """As the solver gets them, and the same values in double precision."""
    short = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
    return (short, short.astype(values.dtype)) if single else (values, values)


def less(values, matrix, origin):
    """values − matrix · origin, without the rounding that a large origin would leave."""
    wide = np.clongdouble if np.iscomplexobj(values) else np.longdouble
    return (values - matrix.astype(wide) @ origin.astype(wide)).astype(values.dtype)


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
    return D * pick(rng, 1, 1, random_scale(rng))


def planted(rng, D, n_signals, nonneg, density=0.15):
    """Codes in which each atom that is used counts about equally."""
    lengths = np.linalg.norm(D, axis=0)[:, None]
    X = gaussian(rng, D.shape[1], n_signals, dtype=D.dtype) / np.where(lengths > 0, lengths, 1)
    used = rng.random(X.shape) < density
    used[rng.integers(len(X))] = True
    return (np.abs(X) if nonneg else X) * used * random_scale(rng)


def random_observed(rng, shape, choices):
    W = 1.0 * (rng.random(shape) < 0.75) if rng.random() < 0.3 else np.ones(shape)
    W[0] = 1
    return W * rng.uniform(0.2, 3, shape) if rng.random() < 0.1 and "huber" not in choices else W


def random_weights(rng, n_atoms):
    weights = pick(rng, np.ones(n_atoms), np.ones(n_atoms), 10 ** rng.uniform(-1, 1, n_atoms))
    if rng.random() < 0.25 and n_atoms > 1:
        weights[: rng.integers(1, min(n_atoms, 4))] = 0
    return weights

"""Total variation beside Condat's direct codes, CVXPY, scikit-image and SPORCO."""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse
import TVDCondat2013 as condat
from skimage.restoration import denoise_tv_chambolle
from sporco.admm.tvl1 import TVL1Denoise

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import at_same_objective, fastest, growth, in_turns, race, timed

PEERS = ["TVDCondat2013", "cvxpy", "scikit-image", "sporco"]
CODES = {"Condat 2013": condat.tvd_2013, "Condat 2017": condat.tvd_2017}


def contest(label, signals, lam, codes=CODES):
    def loop(code):
        return [code(y, lam) for y in np.atleast_2d(signals)]

    name, run = fastest({name: partial(loop, code) for name, code in codes.items()})
    ours, peer = in_turns(lambda: sc.TV1D(lam).solve(signals).x, run, repeats=15)
    difference = np.abs(ours[1] - peer[1]).max()
    return race(label, ours[0], name, peer[0], f"differs by {difference:.0e}", difference <= 1e-9)


def trend_contest(label, y, lam, order=1, fidelity="l2", stated=False):
    """For y (n, C). Clarabel is the fastest of CVXPY's solvers that reach our objective."""
    known, D = ~np.isnan(y), scipy.sparse.eye_array(len(y), format="csr")
    for _ in range(order):
        D = D[1:] - D[:-1]

    def objective(x):
        errors = x[known] - y[known]
        misfit = cp.norm1(errors) if fidelity == "l1" else cp.sum_squares(errors) / 2
        return misfit + lam * cp.sum(cp.abs(D @ x) if y.shape[1] == 1 else cp.norm(D @ x, axis=1))

    def peer():
        x = cp.Variable(y.shape)
        cp.Problem(cp.Minimize(objective(x))).solve(cp.CLARABEL)
        return x.value

    def ours():
        if stated:
            return sc.Composite(sc.functions.SquaredDistance(y), sc.functions.L1(lam), D).solve().x
        return sc.TV1D(lam, order=order, fidelity=fidelity, channel_axis=1).solve(y).x

    (mine, x), (theirs, other) = in_turns(ours, peer)
    excess = objective(other).value / objective(x).value - 1
    return race(
        label, mine, "CVXPY", theirs, f"the peer's objective: {excess:+.0e}", excess > -1e-8
    )


def trends():
    rng = np.random.default_rng(0)

    def bent(n, channels=1):
        slopes = rng.uniform(-1000 / n, 1000 / n, (10, channels)).repeat(n // 10, 0)
        return slopes.cumsum(0) + 20 * rng.standard_normal((n, channels))

    gappy = np.where(rng.random((20_000, 1)) < 0.2, np.nan, bent(20_000))
    yield trend_contest("straight pieces, 200 samples", bent(200), 1000, 2)
    yield trend_contest("the same by `Composite`, 2000 samples", bent(2000), 35_000, 2, stated=True)
    yield trend_contest("straight pieces, 1e5 samples", bent(100_000), 1e6, 2)
    yield trend_contest("parabolas, 20,000 samples, a fifth missing", gappy, 1e6, 3)
    yield trend_contest("steps with the ℓ1 misfit, 20,000 samples", bent(20_000), 20, 1, "l1")
    yield trend_contest(
        "straight pieces with the ℓ1 misfit, 2000 samples", bent(2000), 500, 2, "l1"
    )
    yield trend_contest("steps in 3 channels of 5000 samples", bent(5000, 3), 1000)
    yield trend_contest("steps in 20 channels of 1000 samples", bent(1000, 20), 1000)


def impulse_contest():
    rng, image = np.random.default_rng(0), workloads.halved("camera")
    y = np.where(rng.random(image.shape) < 0.2, rng.integers(2, size=image.shape), image)

    def objective(x):
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return np.abs(x - y).sum() + np.hypot(down, across).sum()

    def peer(steps):
        options = {"MaxMainIter": steps, "RelStopTol": 0, "FastSolve": True, "rho": 10.0}
        return TVL1Denoise(y, 1.0, TVL1Denoise.Options(options | {"gEvalY": False})).solve()

    def ours():
        return sc.TV2D(1.0, fidelity="l1").solve(y).x

    goal = objective(ours()) * (1 + 1e-4)
    steps = next((n for n in (100, 150, 250, 400, 600, 1000) if objective(peer(n)) <= goal), 1500)
    (mine, x), (theirs, other) = in_turns(ours, partial(peer, steps))
    excess = objective(other) / objective(x) - 1
    accuracy = f"the peer's objective: {excess:+.0e}"
    return race("`TV2D` with the ℓ1 misfit, 256²", mine, "SPORCO", theirs, accuracy, excess > -1e-4)


def image_contest(label, lam, eps):
    y = workloads.photo("camera") + np.random.default_rng(0).normal(0, 0.1, (512, 512))

    def objective(x):
        down, across = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
        return 0.5 * np.sum((x - y) ** 2) + lam * np.hypot(down, across).sum()

    peer = partial(denoise_tv_chambolle, y, lam, eps=eps, max_num_iter=10_000)
    goal = objective(peer())
    tolerances = np.geomspace(0.1, 1e-5, 13)  # We take the loosest gap that gives that objective.
    tol = next(tol for tol in tolerances if objective(sc.TV2D(lam).solve(y, tol=tol).x) <= goal)
    sides = in_turns(lambda: sc.TV2D(lam).solve(y, tol=tol).x, peer)
    return at_same_objective(label, sides, "scikit-image", objective, f"; `tol={tol:.1g}`")


def rows():
    n = 10**6
    yield contest("`steps`, plateaus", workloads.plateaus(n), 2)
    # The 2013 code is quadratic on the sine, and would take minutes.
    yield contest("`steps`, sine", workloads.sine(n), n / 1000, {"Condat 2017": condat.tvd_2017})
    yield contest("white noise, λ = 0.5", np.random.default_rng(0).standard_normal(n), 0.5)
    yield contest("a ramp", np.arange(n) / n, n / 1000, {"Condat 2017": condat.tvd_2017})
    yield contest(
        "white noise, λ = 300: a few jumps", np.random.default_rng(0).standard_normal(n), 300
    )
    few = np.arange(n) * 10 // n % 2 + np.random.default_rng(0).standard_normal(n)
    yield contest("ten plateaus in noise of their height, λ = 2000", few, 2000)
    yield contest("one signal of 1e4 samples", workloads.plateaus(10**7)[:10_000], 2)
    yield contest("1000 signals of 1e4 samples", workloads.plateaus(10**7).reshape(1000, -1), 2)
    inputs = {
        "plateaus": lambda n: (2, workloads.plateaus(n)),
        "sine": lambda n: (n / 1000, workloads.sine(n)),
        "ramp": lambda n: (n / 1000, np.arange(n) / n),
    }
    for name, make in inputs.items():
        times = (timed(partial(sc.TV1D(lam).solve, y))[0] for lam, y in map(make, (n, 10 * n)))
        yield growth(f"ten times the length, {name}", *times)
    yield from trends()
    yield impulse_contest()
    yield image_contest("`TV2D`, 512², the peer's default accuracy", 0.1, 2e-4)
    yield image_contest("`TV2D`, 512², the peer at `eps=1e-6`", 0.1, 1e-6)

"""Exact dense coding beside SPAMS, celer, skglm and scikit-learn."""

import itertools
import time
import warnings
from functools import partial

import celer
import numpy as np
import skglm
import sklearn.linear_model
import spams

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import (
    Row,
    at_same_objective,
    fastest,
    growth,
    in_turns,
    megabytes,
    peak_memory,
    race,
    timed,
)
from sparsecode.methods import ADMM, ActiveSet, CoordinateDescent

PEERS = ["spams-bin", "celer", "skglm", "scikit-learn"]


def against_spams(work, ours, peer, lam, S):
    mine, (seconds, X) = in_turns(ours, peer)
    objective = workloads.lasso_objective(workloads.patch_dictionary(), S, lam)
    return at_same_objective(work, (mine, (seconds, X.toarray())), "SPAMS", objective)


def lasso_contest(label, S, lam):
    D = workloads.patch_dictionary()
    sides = lambda: sc.MMVBPDN(D, lam).solve(S).x, lambda: spams.lasso(S, D=D, lambda1=lam)
    return against_spams(f"{label}, λ = {lam}", *sides, lam, S)


def omp_contest():
    D, S = workloads.patch_dictionary(), workloads.patches()
    sides = lambda: sc.omp(D, S, n_nonzero=10), lambda: spams.omp(S, D, L=10)
    return against_spams("`patches`, OMP with 10 atoms", *sides, 0, S)


def relative_gap(D, s, lam, x):
    residual, objective = s - D @ x, workloads.lasso_objective(D, s, lam)(x)
    theta = residual / max(1, np.abs(D.T @ residual).max() / lam)
    return 1 - (theta @ s - 0.5 * theta @ theta) / objective


def wide_contest(label, D, s, lam):
    """Each peer runs at the loosest tolerance that gives it a gap of 1e-8."""

    def fit(library, tol):
        return library.Lasso(lam / len(s), fit_intercept=False, tol=tol).fit(D, s).coef_

    peers = {"SPAMS": lambda: spams.lasso(s[:, None], D=D, lambda1=lam).toarray()[:, 0]}
    for name, library in [
        ("celer", celer),
        ("skglm", skglm),
        ("scikit-learn", sklearn.linear_model),
    ]:
        for tol in np.logspace(-4, -14, 11):
            if relative_gap(D, s, lam, fit(library, tol)) <= 1e-8:
                peers[name] = partial(fit, library, tol)
                break
    name, run = fastest(peers, tries=5)
    (ours, x), (peer, _) = in_turns(lambda: sc.BPDN(D, lam).solve(s).x, run, repeats=15)
    gap = relative_gap(D, s, lam, x)
    return race(label, ours, name, peer, f"gap {gap:.0e}", gap <= 1e-8)


def working_memory(copies):
    setup = (
        f"D, S = sc.dct_dictionary((8, 8), 128), np.tile(workloads.patches(), {copies})\n"
        "sc.MMVBPDN(D, 0.1).solve(S[:, :9])"
    )
    outputs = copies * 32258 * (128 + 64) * 8
    return peak_memory(setup, "sc.MMVBPDN(D, 0.1).solve(S)") - outputs


def auto_against_the_best():
    shapes = [(16, 32, 5000), (64, 256, 1), (64, 256, 500), (200, 2000, 1), (200, 2000, 30)]
    shapes += [(200, 2000, 200), (2000, 200, 1), (2000, 200, 100), (500, 500, 3), (1000, 8000, 2)]
    methods = [CoordinateDescent(), ADMM(finish=True)]
    methods += [ActiveSet(working_set=True), ActiveSet(working_set=False)]
    rng, ratios = np.random.default_rng(0), {}

    def seconds(D, S, lam, method, limit=np.inf):
        def run():
            deadline = time.perf_counter() + limit
            problem = sc.MMVBPDN(D, lam, method=method)
            return problem.solve(S, gap_tol=1e-8, callback=lambda _: time.perf_counter() > deadline)

        taken, result = timed(run, repeats=9, budget=0.3)
        return taken.low if result.converged else np.inf

    for (n, m, k), fraction in itertools.product(shapes, (0.5, 0.1, 0.01)):
        D = rng.standard_normal((n, m))
        S = D[:, : min(n, m) // 8] @ rng.standard_normal((min(n, m) // 8, k)) + rng.standard_normal(
            (n, k)
        )
        lam = fraction * np.abs(D.T @ S).max()
        auto = seconds(D, S, lam, "auto")
        best = min(seconds(D, S, lam, method, auto) for method in methods)
        ratios[f"{n}×{m}, {k} signals, λ = {fraction} λmax"] = auto / min(best, auto)
    worst = max(ratios, key=ratios.get)
    figure = f"median {np.median(list(ratios.values())):.2g}×, worst {ratios[worst]:.2g}×"
    work = f'time of `"auto"` over the best method\'s, {len(ratios)} cases'
    return Row(work, "", "", figure, f"gap 1e-8; worst on {worst}")


def rows():
    warnings.simplefilter("ignore")
    D, S = workloads.patch_dictionary(), workloads.patches()
    yield lasso_contest("`patches`", S, 0.01)
    yield lasso_contest("`patches`", S, 0.1)
    yield lasso_contest("other patches", workloads.patches(["coins", "rocket"]), 0.03)
    yield omp_contest()
    yield wide_contest("`wide`", *workloads.wide(), 40)
    yield wide_contest("Gaussian 1000×10000, λ = 30", *workloads.wide(1, (1000, 10000), 100), 30)
    times = [
        timed(partial(sc.MMVBPDN(D, 0.1).solve, each))[0] for each in (S, np.tile(S.T, (10, 1)).T)
    ]
    yield growth("ten times the signals", *times)
    yield growth(
        "the same, memory beside input and output", *map(working_memory, (1, 10)), megabytes
    )
    yield auto_against_the_best()

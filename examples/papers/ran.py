"""Y. Ran, *Equilibrate Parametrization*: one step in the optimal metric, and in perturbed ones."""

import numpy as np
from report import QUICK, panels, save, table

import sparsecode as sc

rng, n = np.random.default_rng(0), 20 if QUICK else 100
D = rng.standard_normal((n, 2 * n)) / n**0.5
s = D[:, : n // 10] @ rng.standard_normal(n // 10) + 0.05 * rng.standard_normal(n)
exact, misfit = sc.BPDN(D, 0.1).solve(s), sc.functions.LeastSquares(D, s)
optimal, noise = sc.metric.optimal_metric(exact.x, D.T @ exact.dual), rng.standard_normal(2 * n)


def iterations(**settings):
    method = sc.methods.ADMM(relaxation=1.0, **settings)
    return (
        sc.BPDN(D, 0.1, method=method)
        .solve(s, gap_tol=1e-6, max_iter=300 if QUICK else 10_000)
        .n_iter
    )


def first_error(metric):
    return np.linalg.norm(sc.metric.one_step(misfit, metric) - exact.x) / np.linalg.norm(exact.x)


sizes = [0.0, 1e-6, 1e-4, 1e-2, 1.0]
metrics = [optimal * np.exp(size * noise) for size in sizes]
errors = [first_error(metric) for metric in metrics]
counts = [iterations(metric=metric, penalty=sc.penalties.Fixed()) for metric in metrics]
rows = [*zip(sizes, errors, counts, strict=True), ("a scalar ρ, default policy", "", iterations())]
table(["relative perturbation", "error after one step", "iterations to a gap of 1e-6"], rows)

figure, ax = panels(1, 1)
ax.loglog(sizes[1:], errors[1:], "o-")
ax.set(xlabel="relative perturbation of the metric", ylabel="error after one step")
save(figure, "ran")

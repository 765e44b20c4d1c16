"""Section 4 of Bai, Guo and Chang, *A family of multi-parameterized proximal point algorithms*."""

import numpy as np
import scipy.linalg
from report import QUICK, panels, save, table

import sparsecode as sc
from sparsecode.methods import RelaxedPPA

SHRINK = 20 if QUICK else 1
# θ: the paper's iterations, and its recovery error in per cent.
TABLE_1 = {
    -5: (886, 6.93), -2: (827, 6.92), -1: (844, 6.92), -0.5: (851, 6.92), 0: (845, 6.92),
    0.2: (851, 6.92), 0.5: (826, 6.91), 1: (840, 6.91), 2: (832, 6.91), 5: (855, 6.91),
    10: (881, 6.92),
}  # fmt: skip


def instance(n):
    """The rows are orthonormal; merely normalised ones do not give the paper's figures."""
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((3000 // SHRINK, n // SHRINK)), np.zeros(n // SHRINK)
    A = scipy.linalg.solve_triangular(np.linalg.cholesky(A @ A.T), A, lower=True)
    x[rng.choice(len(x), 180 // SHRINK, replace=False)] = rng.choice([-1, 1], 180 // SHRINK)
    return A, x, A @ x + 0.01 * rng.standard_normal(len(A))


def solve(method):
    result = sc.BasisPursuit(A, method=method).solve(b)
    errors = np.maximum(result.history["change"], result.history["primal_residual"])
    # We go on until the sparse iterate meets the constraint too; the paper stops at eq. 22.
    return (
        result,
        int(np.argmax(errors <= 1e-4)) + 1,
        100 * np.linalg.norm(result.x - x) / np.linalg.norm(x),
    )


A, x, b = instance(10_000)
(figure, axes), rows = panels(2, 2), []
for theta, (iterations, percent) in TABLE_1.items():
    result, count, error = solve(RelaxedPPA(theta, r=8, s=1.01 / 8))
    rows.append(
        [theta, count, iterations, f"{count / iterations - 1:+.0%}", error, percent, result.n_iter]
    )
    if theta == 0.5:
        for ax, found, title in [
            (axes[0, 0], A.T @ b, "least energy"),
            (axes[0, 1], result.x, "RM-PPA"),
        ]:
            ax.plot(found, linewidth=0.5)
            ax.set(title=title, ylim=(-1.1, 1.1))
table(["θ", "iterations", "paper", "difference", "error in %", "paper", "our stop"], rows)

A, x, b = instance(20_000)
variants, rows = (
    {
        "RM-PPA": RelaxedPPA(r=8, s=1.01 / 8),
        "M-PPA": RelaxedPPA.m_ppa(r=8, s=1.01 / 8),
        "C-PPA": RelaxedPPA.c_ppa(r=8, s=1.02 / 8),
        "P-PPA": RelaxedPPA.p_ppa(r=8, s=1.02 / 8),
    },
    [],
)
for name, method in variants.items():
    result, count, error = solve(method)
    rows.append([name, count, error])
    for ax, key in zip(axes[1], ("primal_residual", "change"), strict=True):
        ax.semilogy(result.history[key], label=name, linewidth=1)
        ax.set(title=key.replace("_", " "), xlabel="iteration")
axes[1, 0].legend()
save(figure, "bai_guo_chang")
table([f"{len(x)} unknowns", "iterations", "error in %"], rows)

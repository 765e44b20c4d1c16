"""Example 2.1 of D. Kim's notes *Dual-based Methods*: 1-D TV against Theorems 2.2 to 2.5."""

import numpy as np
from report import QUICK, panels, save, table

import sparsecode as sc

rng, count, lam = np.random.default_rng(0), 100 if QUICK else 3000, 2.0
y = np.repeat(rng.standard_normal(10), 100) + 0.3 * rng.standard_normal(1000)
best, k = sc.TV1D(lam).solve(y), np.arange(1, count + 1)
(figure, axes), rows = panels(1, 2), []


def dual_iterates(method):
    seen = []
    sc.TV1D(lam, method=method).solve(
        y, tol=0, max_iter=count, callback=lambda s: seen.append(s.dual)
    )
    return seen


for name, fast, rate in [("plain", False, 1 / (2 * k)), ("fast", True, 2 / (k + 1) ** 2)]:
    duals = dual_iterates(sc.methods.DualProximalGradient(fast=fast, restart=False))
    x = y + np.diff(duals, prepend=0, append=0)
    errors = (
        best.objective - 0.5 * (y @ y - np.sum(x**2, axis=1)),
        np.sum((x - best.x) ** 2, axis=1),
    )
    bounds = np.outer([1, 2], 4 * (best.dual @ best.dual) * rate)
    for ax, error, bound in zip(axes, errors, bounds, strict=True):
        (line,) = ax.loglog(k, error, label=name)
        ax.loglog(k, bound, "--", color=line.get_color(), label="its bound")
    rows.append([name, errors[0][-1], bounds[0][-1], *np.max(errors / bounds, axis=1)])
for ax, title in zip(axes, ["q* − q(μ)", "‖x − x*‖²"], strict=True):
    ax.set(title=title, xlabel="iteration")
axes[0].legend()
save(figure, "kim")
table(
    ["method", f"dual error at {count}", "its bound", "largest error / bound, dual", "primal"], rows
)

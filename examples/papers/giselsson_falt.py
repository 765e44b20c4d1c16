"""Giselsson and Fält, *Envelope Functions*: Theorem 3.1, and minimising an envelope directly."""

import numpy as np
from report import QUICK, panels, save, table

import sparsecode as sc
from sparsecode import methods

rng, n = np.random.default_rng(0), 20 if QUICK else 100
U, _, V = np.linalg.svd(rng.standard_normal((n, n)))
A = U * np.logspace(0, -1 if QUICK else -2, n) @ V
b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.3))
f, g, gamma = sc.functions.LeastSquares(A, b), sc.functions.L1(1e-3), 0.9
figure, axes = panels(1, 3)

rows, y, direction, steps = (
    [],
    1e-3 * rng.standard_normal(n),
    V[n // 8],
    np.linspace(-0.01, 0.01, 41),
)
for ax, kind in zip(
    axes, [sc.envelopes.ForwardBackward, sc.envelopes.DouglasRachford], strict=False
):
    envelope = kind(f, g, gamma)
    tangent = envelope.value(y) + steps * (envelope.gradient(y) @ direction)
    values = np.array([envelope.value(y + t * direction) for t in steps]) - tangent
    low, high = np.transpose([envelope.bounds(y + t * direction, y) for t in steps]) - tangent
    ax.fill_between(steps, low, high, color="gainsboro", label="between the bounds")
    ax.plot(steps, values, label="envelope")
    ax.set(
        title=f"{kind.__name__}, less its tangent",
        xlabel="distance along a line",
        xticks=[-0.01, 0, 0.01],
    )
    rows.append(
        [kind.__name__, int(np.sum((low - 1e-12 <= values) & (values <= high + 1e-12))), len(steps)]
    )
table(["envelope", "points within the bounds", "of"], rows)

rows = []
for name, method in {
    "forward–backward": methods.ProximalGradient(step=gamma, fast=False),
    "Douglas–Rachford": methods.DouglasRachford(step=gamma),
    "quasi-Newton, forward–backward": methods.QuasiNewton(gamma=gamma),
    "quasi-Newton, Douglas–Rachford": methods.QuasiNewton(envelope="douglas_rachford", gamma=gamma),
}.items():
    result = sc.Composite(f, g, method=method).solve(gap_tol=1e-8, max_iter=10**6)
    axes[2].loglog(np.arange(1, result.n_iter + 1), result.history["residual"], label=name)
    rows.append([name, result.n_iter])
axes[2].set(title="relative residual", xlabel="iteration")
for ax in axes[::2]:
    ax.legend(fontsize=7)
save(figure, "giselsson_falt")
table(["method", "iterations to a gap of 1e-8"], rows)

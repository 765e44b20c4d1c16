"""How often basis pursuit recovers a signal, by undersampling and sparsity. Draws into out/."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import sparsecode as sc

n, trials, rng = 200, 20, np.random.default_rng(0)
shares = np.arange(0.025, 1, 0.05)
recovered = np.zeros((len(shares), len(shares)))
for i, undersampling in enumerate(shares):
    A = rng.standard_normal((round(undersampling * n), n))
    problem = sc.BasisPursuit(A)
    for j, sparsity in enumerate(shares):
        X = rng.standard_normal((n, trials))
        X[max(round(sparsity * len(A)), 1) :] = 0
        X = rng.permuted(X, axis=0)
        errors = np.abs(problem.solve(A @ X).x - X).max(0)
        recovered[j, i] = np.mean(errors < 1e-6)

figure, ax = plt.subplots(layout="constrained")
figure.colorbar(ax.pcolormesh(shares, shares, recovered), label="share recovered exactly")
ax.set(xlabel="measurements / unknowns", ylabel="non-zeros / measurements")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/phase_transition.png")

"""Section VI of B. Wohlberg, *ADMM Penalty Parameter Selection by Residual Balancing*."""

import numpy as np
import skimage
from report import QUICK, panels, save, table

import sparsecode as sc
from sparsecode.methods import ADMM
from sparsecode.penalties import AdaptiveTau, Auto, Fixed, He, Normalised, XiLambda

PHOTOS = [skimage.data.camera() / 255, skimage.color.rgb2gray(skimage.data.astronaut())]
LIMIT = 500


def random_dictionary():
    """Section VI-A, figures 1 to 3."""
    rng, (n, m, k) = np.random.default_rng(0), (128, 1024, 16) if QUICK else (512, 4096, 64)
    D, x = rng.standard_normal((n, m)), np.zeros(m)
    x[rng.choice(m, k, replace=False)] = rng.standard_normal(k)
    s = D @ x + 0.5 * rng.standard_normal(n)
    optimum, shared = sc.BPDN(D, 40).solve(s).objective, {"rho": 50 * 40 + 1, "relaxation": 1.0}
    runs = [
        ("plain", ADMM(penalty=He(period=10), **shared), "no stop in 1000"),
        ("normalised", ADMM(penalty=Normalised(period=10), **shared), "within 160"),
        ("default", ADMM(), ""),
    ]
    (figure, axes), rows = panels(1, 3), []
    for name, method, paper in runs:
        result = sc.BPDN(D, 40, method=method).solve(s, tol=1e-4)
        history = result.history
        worst = np.maximum(history["primal_residual"], history["dual_residual"])
        for ax, curve in zip(
            axes, [history["objective"] / optimum - 1, worst, history["rho"]], strict=True
        ):
            ax.semilogy(curve, label=name)
        rows.append([name, result.n_iter if result.converged else "no stop in 1000", paper])
    for ax, title in zip(
        axes, ["objective above the optimum", "larger residual", "ρ"], strict=True
    ):
        ax.set(title=title, xlabel="iteration")
    axes[0].legend()
    save(figure, "wohlberg_random")
    table(["residuals (section VI-A)", "iterations", "paper"], rows)


def policies(normalised, period):
    stepped = Normalised if normalised else He
    fixed_tau = {
        f"{mu}/{tau}": stepped(mu, tau, period=period) for mu, tau in [(10, 2), (5, 2), (2, 1.2)]
    }
    free_tau = {f"{mu}/Auto": AdaptiveTau(mu, 100, 1, normalised, period) for mu in (2, 1.2)}
    return fixed_tau | free_tau


def counter(kind, dictionary, data, lam):
    def count(policy, rho, relaxation=1.0, limit=LIMIT):
        problem = kind(dictionary, lam, method=ADMM(penalty=policy, rho=rho, relaxation=relaxation))
        return problem.solve(data, max_iter=limit).n_iter

    return count


def against_the_best_fixed(count, lam):
    """The best fixed ρ's count, and the default policy's worst from ρ₀ over six decades."""
    best = 3 * LIMIT
    for rho in lam * np.geomspace(1, 256, 5 if QUICK else 25)[::-1]:
        best = count(Fixed(), rho, 1.8, best)
    starts = lam * np.geomspace(0.1, 1e5, 2 if QUICK else 7)
    return best, max(count(Auto(), rho, 1.8, 3 * LIMIT) for rho in starts)


def sweep_lam(axes, counters, period, title):
    """Figures 5 to 8: the mean count over ρ₀, against λ. Returns `against_the_best_fixed`."""
    lams, factors = list(counters), [10] if QUICK else [0.1, 10, 1000]
    bests = np.array([against_the_best_fixed(count, lam) for lam, count in counters.items()])
    for ax, normalised in zip(axes, (False, True), strict=True):
        for name, policy in policies(normalised, period).items():
            means = [
                np.mean([count(policy, f * lam) for f in factors])
                for lam, count in counters.items()
            ]
            ax.semilogx(lams, means, ".-", label=name, linewidth=1)
        ax.semilogx(lams, bests[:, 0], "k:", label="best fixed, relaxed")
        ax.semilogx(lams, bests[:, 1], "k", label="default, worst ρ₀", linewidth=2)
        ax.set(
            title=f"{title}, {'normalised' if normalised else 'plain'}",
            xlabel="λ",
            ylabel="iterations",
        )
    return [f"{worst} / {best} = {worst / best:.2f}" for best, worst in bests]


def learned_dictionaries():
    """Section VI-B, figures 4 to 7."""
    S = np.hstack([sc.extract_patches(photo, 8, stride=4) for photo in PHOTOS])
    S = (S - S.mean(0))[:, :: 1000 if QUICK else 32].astype(np.float32)
    lams, (figure, axes), rows = [0.1] if QUICK else [3e-4, 3e-3, 3e-2, 0.3], panels(2, 4), []
    count, starts = (
        counter(sc.MMVBPDN, sc.load_dictionary("patch-64x128"), S, 0.01),
        np.logspace(-4, 0, 2 if QUICK else 9),
    )
    for ax, normalised in zip(axes[:, 0], (False, True), strict=True):
        for name, policy in (policies(normalised, 10) | {"fixed": Fixed()}).items():
            ax.semilogx(
                starts, [count(policy, rho) for rho in starts], ".-", label=name, linewidth=1
            )
        ax.semilogx(
            starts, [count(Auto(), rho, 1.8) for rho in starts], "k", label="default", linewidth=2
        )
        ax.set(
            title=f"64×128, λ = 0.01, {'normalised' if normalised else 'plain'}",
            xlabel="ρ₀",
            ylabel="iterations",
        )
    for column, size in enumerate((64, 96, 128), 1):
        D = sc.load_dictionary(f"patch-64x{size}")
        counters = {lam: counter(sc.MMVBPDN, D, S, lam) for lam in lams}
        rows.append([f"64×{size}", *sweep_lam(axes[:, column], counters, 10, f"64×{size}")])
    for ax in axes[1, :2]:
        ax.legend(fontsize=7)
    save(figure, "wohlberg_patches")
    table(["default's worst / best fixed", *(f"λ = {lam}" for lam in lams)], rows)


def convolutional():
    """Section VI-C, figures 8 to 12."""
    side = 12 if QUICK else 64
    halves = [skimage.transform.downscale_local_mean(photo, 2) for photo in PHOTOS]
    images = sc.tikhonov_split(halves)[1][:, 50 : 50 + side, 90 : 90 + side].astype(np.float32)
    lams, xis = (
        [0.1, 0.3] if QUICK else [1e-3, 1e-2, 0.1, 0.3],
        [1, 5] if QUICK else [0.3, 0.5, 0.7, 1, 1.4, 2, 3, 5, 10],
    )
    counters = {
        lam: counter(sc.ConvBPDN, sc.load_dictionary("conv-8x8x64"), images, lam) for lam in lams
    }
    figure, axes = panels(2, 3)
    ratios = sweep_lam(axes[0, :2], counters, 1, "8×8×64")
    for name, policy in [
        ("ξ = 1", AdaptiveTau(xi=1)),
        ("ξ = 5", AdaptiveTau(xi=5)),
        ("default", Auto()),
    ]:
        method = ADMM(penalty=policy, rho=251, relaxation=1.8 if name == "default" else 1.0)
        history = (
            sc.ConvBPDN(sc.load_dictionary("conv-8x8x32"), 0.3, method=method).solve(images).history
        )
        (line,) = axes[0, 2].semilogy(history["primal_residual"], label=name)
        axes[0, 2].semilogy(history["dual_residual"], "--", color=line.get_color())
    axes[0, 2].set(title="λ = 0.3: primal and dual (dashed)", xlabel="iteration")
    counts = np.array(
        [
            [[count(AdaptiveTau(xi=xi), f * lam) for f in (1, 1000)] for xi in xis]
            for lam, count in counters.items()
        ]
    )
    for ax, summary, title in [(axes[1, 0], np.mean, "mean"), (axes[1, 1], np.std, "deviation")]:
        ax.semilogx(xis, summary(counts, axis=2).T, ".-", label=[f"λ = {lam}" for lam in lams])
        ax.set(title=f"{title} of the count over ρ₀", xlabel="ξ")
    best, fitted = np.take(xis, counts.mean(2).argmin(1)), 1 + 18.3 ** (np.log10(lams) + 1)
    bases = np.geomspace(1.5, 100, 200)
    base = min(bases, key=lambda a: np.sum((1 + a ** (np.log10(lams) + 1) - best) ** 2))
    axes[1, 2].semilogx(lams, best, "o", label="best ξ")
    axes[1, 2].semilogx(lams, fitted, label="the paper's fit, a = 18.3")
    axes[1, 2].set(title=f"ξ(λ); our fit has a = {base:.3g}", xlabel="λ")
    for ax in (axes[0, 1], axes[0, 2], axes[1, 0], axes[1, 2]):
        ax.legend(fontsize=7)
    save(figure, "wohlberg_conv")
    rows = [
        ["default's worst / best fixed", *ratios],
        [f"best ξ (fit: a = {base:.3g})", *map(float, best)],
        ["the paper's ξ (a = 18.3)", *fitted],
        ["iterations at the best ξ", *counts.mean(2).min(1)],
        [
            "iterations of `XiLambda`",
            *(
                np.mean([count(XiLambda(), f * lam) for f in (1, 1000)])
                for lam, count in counters.items()
            ),
        ],
    ]
    table(["8×8×64 filters", *(f"λ = {lam}" for lam in lams)], rows)


random_dictionary()
learned_dictionaries()
convolutional()

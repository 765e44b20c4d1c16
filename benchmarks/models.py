"""Groups, trees, low rank and the choice of λ, each beside its best peer."""

import warnings
from functools import partial

import celer
import numpy as np
import scipy.sparse
import skglm
import spams
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sporco.admm import rpca

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import at_same_objective, fastest, in_turns, race

PEERS = ["celer", "skglm", "spams-bin", "sporco", "scikit-learn"]
CLOSE = 1 + 1e-4  # A peer runs only until its objective is within this factor of ours.


def group_lasso(share):
    (D, s), groups = workloads.grouped(), sc.functions.GroupL2(np.arange(4000) // 8)
    lam = share * sc.BPDN(D, regulariser=groups).lam_max(s)

    def gap(x):
        residual = s - D @ x
        objective = residual @ residual / 2 + lam * np.linalg.norm(x.reshape(-1, 8), axis=1).sum()
        theta = residual / max(1, np.linalg.norm((residual @ D).reshape(-1, 8), axis=1).max() / lam)
        return 1 - (theta @ s - theta @ theta / 2) / objective

    def fit(library, tol):
        return library.GroupLasso(8, lam / len(s), fit_intercept=False, tol=tol).fit(D, s).coef_

    def loosest(library):
        tolerances = (tol for tol in np.logspace(-3, -12, 19) if gap(fit(library, tol)) <= 1e-7)
        return partial(fit, library, next(tolerances))

    name, peer = fastest({"skglm": loosest(skglm), "celer": loosest(celer)})
    ours, theirs = in_turns(
        lambda: sc.BPDN(D, lam, regulariser=groups).solve(s, gap_tol=1e-7).x, peer
    )
    accuracy = f"gap {gap(ours[1]):.0e} against {gap(theirs[1]):.0e}"
    work = f"group lasso, 400×4000 in groups of 8, λ = {share} λmax"
    return race(work, ours[0], name, theirs[0], accuracy, gap(ours[1]) <= 1e-7)


def two_stops(work, ours, name, peer, objective):
    """Our default goes far beyond the peer's accuracy, so we also stop at a gap like its error."""
    *mine, theirs = in_turns(partial(ours, gap_tol=1e-4), ours, peer, warm=True)
    for label, side in zip(
        [f"{work}; `gap_tol=1e-4`", "the same at our defaults"], mine, strict=True
    ):
        yield at_same_objective(label, (side, theirs), name, objective)


def spams_tree(D, S, parents, lam, **settings):
    count, children = len(parents), np.flatnonzero(parents >= 0)
    links = np.ones(len(children), bool), (children, parents[children])
    tree = {"groups": scipy.sparse.csc_matrix(links, (count, count)), "eta_g": np.ones(count)}
    tree |= {"own_variables": np.arange(count, dtype="i4"), "N_own_variables": np.ones(count, "i4")}
    start, model = np.zeros((count, S.shape[1]), order="F"), {"loss": "square", "regul": "tree-l2"}
    return spams.fistaTree(S, D, start, tree, lambda1=lam, compute_gram=True, **model, **settings)


def trees(lam=0.02):
    D, S, parents = workloads.patch_dictionary(), workloads.patches(), workloads.binary_tree(128)
    tree, some = sc.functions.TreeL2(parents), np.asfortranarray(S[:, ::16])

    def objective(X, signals=S):
        return np.sum((D @ X - signals) ** 2) / 2 + lam * tree.value(X)

    def ours(signals=S, **options):
        return sc.MMVBPDN(D, lam, regulariser=tree).solve(signals, **options).x

    goal, peers = CLOSE * objective(ours(some), some), {}
    for tol in (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 1e-6):
        for count in (20, 30, 45, 70, 100, 150, 250):
            settings = {"tol": tol, "max_it": count, "it0": 5}
            run = partial(spams_tree, D, some, parents, lam, **settings)
            if objective(run(), some) <= goal:
                peers[tuple(settings.items())] = run
                break
    peer = partial(spams_tree, D, S, parents, lam, **dict(fastest(peers)[0]))
    work = f"`patches` on a binary tree, λ = {lam}"
    yield from two_stops(work, ours, "SPAMS", peer, objective)


def robust_pca():
    M, lam = workloads.low_rank(), 0.01

    def objective(X):
        return np.linalg.norm(X, "nuc") + lam * np.abs(M - X).sum()

    def ours(**options):
        return sc.RobustPCA(lam).solve(M, **options).x

    def peer(count, rho, relaxation):
        settings = {"MaxMainIter": count, "RelStopTol": 0, "FastSolve": True, "rho": rho}
        settings |= {"RelaxParam": relaxation, "AutoRho": {"Enabled": False}}
        return rpca.RobustPCA(M, lam, rpca.RobustPCA.Options(settings))

    goal, best = CLOSE * objective(ours()), (100, 0.01, 1.5)
    for settings in [(0.01, 1.5), (0.01, 1.0), (0.003, 1.0), (0.003, 1.5)]:
        solver, count = peer(3, *settings), 3
        while count < best[0] and objective(solver.solve()[0]) > goal:
            count += 3
        best = min(best, (count, *settings))
    work = "`RobustPCA`, 10,000×200 of rank 10"
    yield from two_stops(work, ours, "SPORCO", lambda: peer(*best).solve()[0], objective)


def celer_cv(D, s, alphas):
    """What celer's `LassoCV` does. That class itself fails with scikit-learn 1.9."""
    errors = 0
    for train, test in KFold(5).split(D):
        rows = np.asfortranarray(D[train])
        path = celer.celer_path(rows, s[train], "lasso", alphas=alphas, tol=1e-4, prune=True)[1]
        errors += np.sum((D[test] @ path - s[test, None]) ** 2, axis=0)
    return celer.Lasso(alphas[np.argmin(errors)], fit_intercept=False).fit(D, s).coef_


def choosing():
    D, s, truth = workloads.wide(with_truth=True)
    lams = sc.choose_lam(sc.BPDN(D), s).lams
    for label, grid in [("its own 100", np.geomspace(1, 1e-3, 100) * lams[0]), ("our", lams)]:
        alphas, model = grid / len(s), LassoCV(alphas=grid / len(s), fit_intercept=False)
        name, peer = fastest(
            {
                "celer": partial(celer_cv, D, s, alphas),
                "scikit-learn": lambda model=model: model.fit(D, s).coef_,
            },
            tries=1,
        )
        ours, theirs = in_turns(lambda: sc.choose_lam(sc.BPDN(D), s).result.x, peer, warm=True)
        errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for _, x in (ours, theirs)]
        accuracy = f"error of x {errors[0]:.4f} against {errors[1]:.4f}"
        work = f"`choose_lam` on `wide`; the peer tries {label} values"
        yield race(work, ours[0], name, theirs[0], accuracy, errors[0] <= 1.02 * errors[1])


def rows():
    warnings.simplefilter("ignore")
    yield from map(group_lasso, (0.1, 0.02))
    yield from trees()
    yield from robust_pca()
    yield from choosing()

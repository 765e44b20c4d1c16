"""Learning, beside SPAMS, scikit-learn and SPORCO."""

import warnings

import numpy as np
import spams
from sklearn.decomposition import MiniBatchDictionaryLearning
from sporco.dictlrn import cbpdndl

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import Row, at_same_objective, timed

PEERS = ["spams-bin", "scikit-learn", "sporco"]


def until_as_good(label, learn, name, peer, target, objective):
    """Our time for the fewest rounds, on a geometric grid, that reach the peer's objective."""
    goal = objective(peer[1])
    for rounds in np.geomspace(10, 1280, 15).astype(int):
        if objective(learn(rounds)) <= goal:
            break
    ours = timed(lambda: learn(rounds), repeats=3)
    return at_same_objective(
        label, ours, name, peer, target, objective, f" on unseen data; {rounds} rounds"
    )


def dictionaries():
    S, unseen = workloads.patches(), workloads.patches(["coins", "rocket"])

    def learn(rounds):
        return sc.learn_dictionary(S, 128, 0.1, n_iter=rounds).dictionary

    def objective(D):
        return sc.MMVBPDN(D, 0.1).solve(unseen).objective

    for rounds in (200, 1000):
        peer = timed(
            lambda n=rounds: spams.trainDL(S, K=128, lambda1=0.1, iter=n, verbose=False), repeats=3
        )
        yield until_as_good(
            f"64×128 from `patches`; the peer does {rounds} rounds",
            learn,
            "SPAMS",
            peer,
            3,
            objective,
        )
    model = MiniBatchDictionaryLearning(
        128, alpha=0.1, max_iter=2, fit_algorithm="cd", random_state=0
    )
    peer = timed(lambda: model.fit(S.T).components_.T, budget=3)
    yield until_as_good(
        "the same; the peer does 2 passes", learn, "scikit-learn", peer, 10, objective
    )


def filters():
    images = workloads.highpassed().astype(np.float32)
    unseen = sc.tikhonov_split(
        [workloads.photo(name)[40:296, 100:356] for name in ("coins", "rocket")]
    )[1]

    def objective(bank, images=unseen):
        return sc.ConvBPDN(bank, 0.1).solve(images.astype(np.float32)).objective

    def sporco():
        start = np.random.default_rng(0).standard_normal((8, 8, 32)).astype(np.float32)
        settings = {
            "MaxMainIter": 100,
            "CBPDN": {"rho": 5.5},
            "CCMOD": {"rho": 10.0, "ZeroMean": True},
        }
        options = cbpdndl.ConvBPDNDictLearn.Options(settings, dmethod="cns")
        solver = cbpdndl.ConvBPDNDictLearn(
            start, np.moveaxis(images, 0, -1), 0.1, options, dmethod="cns", dimK=1
        )
        return solver.solve().squeeze()

    def learn(rounds):
        return sc.learn_filters(images, (8, 8), 32, 0.1, n_iter=rounds).dictionary

    yield until_as_good(
        "32 filters of 8×8; the peer does 100 rounds", learn, "SPORCO", timed(sporco), 15, objective
    )
    both = np.concatenate([images, unseen])
    ours, theirs = (
        objective(sc.load_dictionary("conv-8x8x64"), both),
        objective(workloads.peer_filters(), both),
    )
    work = "objective of `conv-8x8x64` on `photos`, λ = 0.1"
    yield Row(
        work, f"{ours:.2f}", f"SPORCO's filters {theirs:.2f}", f"{ours / theirs:.3f}×", "≤ 1×"
    )


def rows():
    warnings.simplefilter("ignore")
    yield from dictionaries()
    yield from filters()

"""Ordinary lassos, batches and pursuits, each beside the fastest peer. The worst row counts.

No constant of the solvers is tuned on these rows. Keep it so: tune on other problems of their kind.
"""

import logging
import warnings
from functools import partial

import celer
import numpy as np
import scipy.signal
import scipy.sparse
import skglm
import spams
import spgl1
from numpy.linalg import norm
from sklearn import datasets, linear_model, preprocessing

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import fastest, in_turns, race
from sparsecode.operators import DCT, Fourier, SideBySide, Wavelet

PEERS = ["scikit-learn", "celer", "skglm", "spams-bin", "spgl1"]
CLOSE = 1e-4  # A peer is done once its objective, and its miss of a constraint, are this close.
TOLERANCES = 1e-4, 1e-5, 1e-6


def ladder(solve, tolerances=TOLERANCES):
    return [partial(solve, tol) for tol in tolerances]


def planted(rng, A, count, noise, positive=False):
    x = np.zeros(A.shape[1])
    x[rng.choice(len(x), count, replace=False)] = rng.standard_normal(count)
    clean = A @ (np.abs(x) if positive else x)
    return clean + noise * clean.std() * rng.standard_normal(len(clean))


def lasso(X, y, share, l2=0.0, nonneg=False):
    lam, n = share * np.abs(X.T @ y).max(), len(y)

    def fit(library, tol):
        settings = {"fit_intercept": False, "positive": nonneg, "tol": tol, "max_iter": 10_000}
        if not l2:
            return library.Lasso(lam / n, **settings).fit(X, y).coef_
        return (
            library.ElasticNet((lam + l2) / n, l1_ratio=lam / (lam + l2), **settings)
            .fit(X, y)
            .coef_
        )

    def score(x):
        return norm(X @ x - y) ** 2 / 2 + lam * norm(x, 1) + l2 / 2 * x @ x, 0

    libraries = {"scikit-learn": linear_model, "celer": celer}
    peers = {name: ladder(partial(fit, library)) for name, library in libraries.items()}
    return lambda: sc.BPDN(X, lam, l2=l2, nonneg=nonneg).solve(y).x, peers, score


def word_counts(rng):
    """lasso, 6000×30,000 counts of words by Zipf's law"""
    words = np.minimum(rng.zipf(1.25, 400_000), 30_000) - 1
    places = rng.integers(6000, size=len(words), dtype=np.int32), words.astype(np.int32)
    X = preprocessing.normalize(
        scipy.sparse.csc_matrix((np.ones(len(words)), places)).log1p(), axis=0
    )
    return lasso(X, planted(rng, X, 800, 0.5), 0.03)


def genotypes(rng):
    """lasso, 400×12,000 linked genotypes"""
    linked = scipy.signal.lfilter([0.6], [1, -0.8], rng.standard_normal((2, 400, 12_000)))
    X = np.asfortranarray(preprocessing.scale((linked > 0.5).sum(0)))
    return lasso(X, planted(rng, X, 30, 0.5), 0.05)


def elastic_net(rng):
    """elastic net, 600×5000, stored by rows"""
    X = rng.standard_normal((600, 5000)) + 0.3 * rng.standard_normal((600, 1))
    return lasso(X, planted(rng, X, 150, 0.3), 0.03, l2=200)


def non_negative(rng):
    """non-negative lasso, 2500×2500"""
    X = np.asfortranarray(rng.laplace(size=(2500, 2500)))
    return lasso(X, planted(rng, X, 600, 0.3, positive=True), 0.01, nonneg=True)


def digit_path(rng):
    """a path of 20 λ on products of the digits' pixels"""
    pixels, y = datasets.load_digits(return_X_y=True)
    X = preprocessing.PolynomialFeatures().fit_transform(pixels)
    X, y = np.asfortranarray(preprocessing.scale(X[:, X.std(0) > 0])), y - y.mean()
    lams = np.abs(X.T @ y).max() * np.geomspace(1, 0.01, 20)
    alphas = lams / len(y)
    peers = {
        "scikit-learn": ladder(
            lambda tol: linear_model.lasso_path(X, y, alphas=alphas, tol=tol)[1]
        ),
        "celer": ladder(lambda tol: celer.celer_path(X, y, "lasso", alphas=alphas, tol=tol)[1]),
    }
    return (
        lambda: np.stack([each.x for each in sc.BPDN(X).path(y, lams)], 1),
        peers,
        lambda x: (norm(X @ x - y[:, None]) ** 2 / 2 + np.abs(x).sum(0) @ lams, 0),
    )


def shared_sources(rng):
    """joint sparsity, 150×2500 with 50 signals"""
    X = np.asfortranarray(scipy.signal.lfilter([1], [1, -0.5], rng.standard_normal((150, 2500))))
    Y = X[:, rng.choice(2500, 25)] @ rng.standard_normal((25, 50)) + rng.standard_normal((150, 50))
    lam = 0.15 * norm(X.T @ Y, axis=1).max()

    def fit(library, tol):
        return library.MultiTaskLasso(lam / 150, fit_intercept=False, tol=tol).fit(X, Y).coef_.T

    return (
        lambda: sc.MMVBPDN(X, 0, joint=lam).solve(Y).x,
        {"skglm": ladder(partial(fit, skglm)), "scikit-learn": ladder(partial(fit, linear_model))},
        lambda x: (norm(X @ x - Y) ** 2 / 2 + lam * norm(x, axis=1).sum(), 0),
    )


def outliers(rng):
    """lasso with an ℓ1 loss, 3000×60"""
    X, lam = rng.standard_normal((3000, 60)), 40
    y = planted(rng, X, 10, 0) + rng.standard_cauchy(3000)
    peer = linear_model.QuantileRegressor(alpha=lam / 6000, fit_intercept=False)
    return (
        lambda: sc.BPDN(X, lam, loss=sc.functions.L1()).solve(y).x,
        {"scikit-learn": [lambda: peer.fit(X, y).coef_]},
        lambda x: (norm(X @ x - y, 1) + lam * norm(x, 1), 0),
    )


def batch(D, S, lam):
    D, S = np.asfortranarray(D, float), np.asfortranarray(S, float)
    objective = workloads.lasso_objective(D, S, lam)
    peers = {"SPAMS": [lambda: spams.lasso(S, D=D, lambda1=lam)]}
    return lambda: sc.MMVBPDN(D, lam).solve(S).x, peers, lambda x: (objective(x), 0)


def large_patches(rng):
    """batch, 12×12 patches on 400 cosines"""
    S = sc.extract_patches(workloads.photo("brick")[:200, :200], 12, stride=2)
    return batch(sc.dct_dictionary((12, 12), 400), S - S.mean(0), 0.05)


def patches_by_patches(rng):
    """batch, 3000 patches of 10×10 on 500 others"""
    X = sc.extract_patches(workloads.photo("grass"), 10, stride=5)
    X = rng.permutation(X - X.mean(0), axis=1)
    return batch(preprocessing.normalize(X[:, :500], axis=0), X[:, 500:3500], 0.1)


def echoes(rng):
    """batch, 600 traces on 200×600 shifted pulses"""
    t = (np.arange(200)[:, None] - np.arange(600) / 3) / 2.5
    D = preprocessing.normalize((1 - t**2) * np.exp(-(t**2) / 2), axis=0)
    return batch(D, np.stack([planted(rng, D, 15, 0.1) for _ in range(600)], 1), 0.05)


def small_lassos(rng):
    """200 separate lassos of 40×120"""
    matrices = [np.asfortranarray(rng.standard_normal((40, 120))) for _ in range(200)]
    pairs = [(D, planted(rng, D, 8, 0.1)) for D in matrices]

    def peer():
        return [
            spams.lasso(s[:, None], D=D, lambda1=2, numThreads=1).toarray()[:, 0] for D, s in pairs
        ]

    def score(codes):
        each = zip(pairs, codes, strict=True)
        return sum(workloads.lasso_objective(D, s, 2)(x) for (D, s), x in each), 0

    return lambda: [sc.BPDN(D, 2).solve(s).x for D, s in pairs], {"SPAMS": [peer]}, score


def pursuit(A, b, share):
    sigma, settings = share * norm(b), {"iter_lim": 20_000, "iscomplex": np.iscomplexobj(b)}

    def peer(tol):
        return spgl1.spgl1(A, b, sigma=sigma, opt_tol=tol, bp_tol=tol / 100, **settings)[0]

    return (
        lambda: sc.BasisPursuit(A, sigma).solve(b).x,
        {"spgl1": ladder(peer)},
        lambda x: (norm(x, 1), (norm(A @ x - b) - sigma) / norm(b)),
    )


def sampled_cosines(rng):
    """pursuit, a 128² picture from 35% of its cosines, with σ"""
    mask = rng.random((128, 128)) < 0.35
    mask[:4, :4] = True
    sampling = DCT(mask)
    b = sampling @ workloads.photo("moon")[::4, ::4].ravel()
    return pursuit(sampling @ Wavelet(mask.shape), b, 0.01)


def sampled_spectrum(rng):
    """pursuit, 700 spikes from a quarter of 16,384 frequencies"""
    A = Fourier(rng.random(16_384) < 0.25)
    return pursuit(A, planted(rng, A, 700, 0), 0)


def heavy_tails(rng):
    """pursuit, 150 spikes from a 900×2500 matrix with heavy tails"""
    A = rng.standard_t(4, (900, 2500))
    return pursuit(A, planted(rng, A, 150, 0), 0)


def pooled_tests(rng):
    """pursuit, 2000×10,000 sparse pools, with σ"""
    A = scipy.sparse.random_array((2000, 10_000), density=0.006, rng=rng, format="csc").sign()
    return pursuit(A, planted(rng, A, 250, 0.03), 0.03)


def tones_and_clicks(rng):
    """pursuit, 8192 samples on cosines beside wavelets, with σ"""
    A = SideBySide(DCT(np.ones(8192, bool)).H, Wavelet((8192,), "sym4"))
    return pursuit(A, planted(rng, A, 500, 0.02), 0.02)


ROWS = [word_counts, genotypes, elastic_net, non_negative, digit_path, shared_sources, outliers]
ROWS += [large_patches, patches_by_patches, echoes, small_lassos]
ROWS += [sampled_cosines, sampled_spectrum, heavy_tails, pooled_tests, tones_and_clicks]


def contest(label, ours, peers, score):
    """Each peer climbs its ladder until it is close to our answer, and only that rung is timed."""

    def scored(x):
        return score(x.toarray() if scipy.sparse.issparse(x) else x)

    with warnings.catch_warnings(action="error", category=sc.ConvergenceWarning):
        objective, miss = scored(ours())

    def is_close(rung):
        value, missed = scored(rung())
        return value <= objective * (1 + CLOSE) and missed <= CLOSE

    rungs = {name: next(filter(is_close, each), each[-1]) for name, each in peers.items()}
    name, rival = fastest(rungs)
    (mine, _), (theirs, x) = in_turns(ours, rival)
    excess = scored(x)[0] / objective - 1
    fair = miss <= CLOSE and (excess > -10 * CLOSE or scored(x)[1] > CLOSE)
    return race(label, mine, name, theirs, f"the peer's objective: {excess:+.0e}", fair)


def rows():
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for number, make in enumerate(ROWS):
        yield contest(make.__doc__, *make(np.random.default_rng(number)))

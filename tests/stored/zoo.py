"""One of every kind of public object, each with a way to put it to use.

To store them, run this file from the checkout's root with a release installed, and give it the
folder of that release.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import scipy.sparse

import sparsecode as sc
import sparsecode.estimators
import sparsecode.plot

fn, op = sc.functions, sc.operators
MODULES = sc, sc.methods, sc.penalties, fn, op, sc.envelopes, sc.metric
MODULES += sparsecode.estimators, sparsecode.plot


class Tagged(sc.BPDN):
    """A user's subclass, with a constructor of its own."""

    def __init__(self, D):
        super().__init__(D, 0.1)
        self._tag = "mine"


def _problems(rng):
    D, s, image = rng.normal(size=(8, 12)), rng.normal(size=8), rng.normal(size=(8, 8))
    admm = sc.methods.ADMM(penalty=sc.penalties.Normalised(mu=5), rho=2.0)
    near, slopes = fn.SquaredDistance(rng.normal(size=12)), op.Gradient([12])
    return {
        "lasso": (sc.BPDN(D, 0.1, weights=np.arange(12) % 3, nonneg=True, l2=0.01), s),
        "sigma": (sc.BPDN(scipy.sparse.csr_array(D), sigma=0.5), s),
        "radius": (sc.MMVBPDN(D, radius=np.arange(1, 9) / 4), image),
        "joint": (sc.MMVBPDN(D, 0.1, joint=1, method=admm), image),
        "functions": (sc.BPDN(D, 0.1, regulariser=fn.L21(), loss=fn.Huber(0.5)), s),
        "subclass": (Tagged(D), s),
        "pursuit": (sc.BasisPursuit(op.DCT(np.arange(12) < 8), 0.1, weights=np.arange(1, 13)), s),
        "conv": (sc.ConvBPDN(D[:3, :4].reshape(3, 2, 2), 0.3, boundary="open", smooth=0.1), image),
        "colour": (sc.ConvBPDN(D.reshape(2, 8, 6), radius=1, channel_axis=0), image),
        "robust pca": (sc.RobustPCA(0.4), image),
        "tv1d": (sc.TV1D(0.5, axis=0, weights=np.arange(1, 8)), image),
        "tv2d": (sc.TV2D(0.7, isotropic=False, fidelity="l1"), image),
        "tv3d": (sc.TV3D(0.3, channel_axis=0), image.reshape(2, 2, 4, 4)),
        "composite": (sc.Composite(fn.LeastSquares(D, s), fn.L1(0.1)), None),
        "analysis": (sc.Composite(near, fn.L1(0.3), slopes, method="admm"), None),
        "equality": (sc.EqualityConstrained(near, D, s), None),
        "two blocks": (sc.TwoBlock(near, fn.L1(), D, -np.eye(8), s), None),
        "inequalities": (sc.InequalityConstrained(near, D, s), None),
        "listed": (sc.InequalityConstrained(near, [fn.SquaredDistance()], 1.0), None),
    }


def _functions(rng):
    A, b = rng.normal(size=(3, 6)), rng.normal(size=3)
    return [
        *(fn.L1(np.arange(6)), fn.L21(0.5, 0), fn.TotalVariation(0.5), fn.FusedLasso(0.2, 0.3)),
        *(fn.L1Ball(2), fn.L2Ball(2, 1), fn.LinfBall(0.5), fn.Box(-1, 0.5), fn.AffineSet(A, b)),
        *(fn.Zero(), fn.SquaredDistance(1, 2), fn.Quadratic(A.T @ A, A[0]), fn.Huber(0.5)),
        fn.LeastSquares(A, b),
        fn.LeastSquares(op.Convolution([1, 2], [6]), A[0]),
        fn.Poisson(np.arange(6), background=1),
        fn.GroupL2(list("cabbac"), [1, 0, 2], l1=0.1),
        fn.TreeL2([-1, 0, 0, 1], [0, 1, 2, 0], labels=[0, 1, 2, 3, 3, 1]),
        fn.Separable([fn.L1(), fn.Zero()], [2, 4]),
    ]


def _operators(rng):
    mask, blur = rng.random((4, 4)) < 0.6, op.Convolution(rng.random((2, 3)), (4, 4))
    return [
        *(op.Restriction(mask), op.DCT(mask), op.Hadamard(mask), op.Gradient((4, 4))),
        *(op.Fourier(mask), op.Fourier(mask[:3], True), op.Wavelet((4, 4), "haar", 1)),
        op.Coils(rng.random((2, 3, 4)), mask[:3], True),
        *(blur, blur.H, op.Restriction(mask) @ blur, 2 * blur),
    ]


def _envelopes():
    f, g, kinds = fn.SquaredDistance(np.arange(6), 0.5), fn.L1(), sc.envelopes
    pairs = [kind(f, g, 0.4) for kind in (kinds.ForwardBackward, kinds.DouglasRachford, kinds.ADMM)]
    return [*pairs, kinds.Moreau(g, 0.3), kinds.General(f, f, 0.7, 0.8)]


def _outcomes(rng):
    image, line = rng.normal(size=(16, 16)), np.repeat([0.0, 3], 20) + rng.normal(size=40)
    return [
        sc.TV1D().path(line, [1, 2]),
        sc.choose_lam(sc.TV1D(), line),
        sc.recover(np.eye(40), line, [40], "tv", 1.0),
        sc.fit_noise(image),
        sc.encode(image, sc.dct_filters((2, 2)), 1.0),
        sc.learn_dictionary(image, 4, 0.5, n_iter=2),
    ]


def _estimators(rng):
    kinds, rows = sparsecode.estimators, rng.normal(size=(6, 8))
    unfitted = kinds.SparseCoder(), kinds.DictionaryLearner(3, n_iter=2)
    return [each.fit(rows) for each in (*unfitted, kinds.ConvFeatures(n_filters=2, n_iter=2))]


def use(thing):
    """Numbers that depend on all of an object's settings."""
    point = np.linspace(-2, 1, 6) ** 3
    if isinstance(thing, sc.envelopes.Envelope):
        return [thing.value(point), *thing.bounds(point, -point)]
    if isinstance(thing, scipy.sparse.linalg.LinearOperator):
        return thing @ np.arange(thing.shape[1]) ** 0.5
    if type(thing).__name__ in sparsecode.estimators.__all__:
        return thing.transform(np.tri(2, 8, 3))
    return thing.prox(point, 0.7)


def public_names():
    things = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
    return {name: thing for name, thing in things.items() if callable(thing)}


def build():
    """The objects have been used, so that whatever they cache is stored with them."""
    rng = np.random.default_rng(0)
    settings = [getattr(sc.methods, name)() for name in sc.methods.__all__]
    settings += [sc.penalties.He(3), sc.penalties.Auto(2), sc.penalties.XiLambda(period=3)]
    usable = [*_functions(rng), *_operators(rng), *_envelopes(), *_estimators(rng)]
    return {
        "problems": {name: (p, s, p.solve(s)) for name, (p, s) in _problems(rng).items()},
        "used": [(thing, use(thing)) for thing in usable],
        "outcomes": _outcomes(rng),
        "settings": [(each, repr(each)) for each in settings],
        "names": public_names(),
    }


if __name__ == "__main__":
    from tests.stored import zoo  # So that `Tagged` is stored under this name.

    Path(sys.argv[1], "zoo.pickle").write_bytes(pickle.dumps(zoo.build()))

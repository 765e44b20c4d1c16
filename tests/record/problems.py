"""A wide set of small problems, which between them reach every stage of every plan."""

from functools import cache, partial

import numpy as np
import scipy.ndimage
import scipy.sparse
import skimage.data

import sparsecode as sc
from sparsecode import functions as fn
from sparsecode import operators as op
from tests.reference import gaussian, planted


def dense(rng):
    D, s = planted(rng, 30, 60)
    many, known = planted(rng, 30, 60, 20), rng.random(30) < 0.8
    labels, free = np.arange(60) // 4, np.arange(60) > 1
    variants = {
        "lasso": {"lam": 0.05},
        "zero": {"lam": 50},
        "nonneg": {"lam": 0.05, "nonneg": True},
        "elastic net": {"lam": 0.05, "l2": 0.1},
        "sigma": {"sigma": 0.3},
        "radius": {"radius": 2},
        "free atoms": {"lam": 0.05, "weights": free},
        "groups": {"lam": 0.1, "regulariser": fn.GroupL2(labels)},
        "tree": {"lam": 0.02, "regulariser": fn.TreeL2((np.arange(60) - 1) // 2)},
        "fused": {"lam": 0.05, "regulariser": fn.FusedLasso()},
        "box": {"regulariser": fn.Box(-0.1, 0.1)},
        "huber": {"lam": 0.05, "loss": fn.Huber(0.02)},
        "l1 loss": {"lam": 0.5, "loss": fn.L1()},
    }
    for name, keywords in variants.items():
        yield name, partial(sc.BPDN(D, **keywords).solve, s)
    for method in ["admm", "proximal_gradient", "quasi_newton", "douglas_rachford"]:
        yield method, partial(sc.BPDN(D, 0.05, method=method).solve, s)
    for method in ["linearised_admm", "augmented_lagrangian", "primal_dual", "semismooth_newton"]:
        yield method, partial(sc.BPDN(D, 0.05, method=method).solve, s)
    yield "finish", partial(sc.BPDN(D, 0.05, method=sc.methods.ADMM(finish=True)).solve, s)
    yield "masked", partial(sc.BPDN(D, 0.05).solve, s, observed=known)
    yield "float32", partial(sc.BPDN(D, 0.05).solve, s.astype(np.float32))
    yield "complex", partial(sc.BPDN(D, 0.05).solve, s + 1j * s[::-1])
    yield (
        "offset",
        partial(sc.BPDN(np.c_[np.ones(30), D[:, 1:]], 0.05, weights=free).solve, s + 1e6),
    )
    yield "batch", partial(sc.MMVBPDN(many[0], 0.05).solve, many[1])
    yield "joint", partial(sc.MMVBPDN(many[0], 0.01, joint=0.2).solve, many[1])
    yield "pursuit", partial(sc.BasisPursuit(D).solve, s)
    yield "sparse", partial(sc.BPDN(scipy.sparse.csr_array(D * (abs(D) > 0.2)), 0.05).solve, s)
    counts = rng.poisson(np.abs(D) @ (20 * (rng.random(60) < 0.1)))
    yield "poisson", partial(sc.BPDN(np.abs(D), 0.5, nonneg=True, loss=fn.Poisson()).solve, counts)
    alike = scipy.ndimage.gaussian_filter1d(D, 6, axis=1)
    yield "alike groups", partial(sc.BPDN(alike, 1e-3, regulariser=fn.GroupL2(labels)).solve, s)
    yield "alike, l1 loss", partial(sc.BPDN(alike, 1e-3, loss=fn.L1()).solve, s)
    wide, signal = planted(rng, 128, 1000)
    yield "wide", partial(sc.BPDN(wide, 0.1).solve, signal)
    cosines, blur = op.DCT(rng.random(2000) < 0.3), op.Convolution(np.hanning(9), [2000])
    for share in (0.01, 0.3):
        spikes = gaussian(rng, 2000) * (rng.random(2000) < share)
        yield f"cosines {share}", partial(sc.BPDN(cosines, 0.01).solve, cosines @ spikes)
        yield f"blur {share}", partial(sc.BPDN(blur, 0.3).solve, blur @ spikes)
    low = gaussian(rng, 30, 2) @ gaussian(rng, 2, 20) + 9 * (rng.random((30, 20)) < 0.05)
    yield "robust pca", partial(sc.RobustPCA().solve, low)


def photo(side=48):
    return skimage.data.camera()[100 : 100 + side, 200 : 200 + side] / 255


def conv(rng):
    filters, high = sc.load_dictionary("conv-8x8x32"), sc.tikhonov_split(photo())[1]
    variants = {
        "lasso": {"lam": 0.05},
        "zero": {"lam": 50},
        "small lam": {"lam": 1e-3},
        "elastic net": {"lam": 0.01, "l2": 0.1},
        "sigma": {"sigma": 1},
        "radius": {"radius": 10},
        "open": {"lam": 0.05, "boundary": "open"},
        "l1 loss": {"lam": 2, "fidelity": "l1"},
        "smooth": {"lam": 0.05, "smooth": np.eye(32)[0]},
        "admm": {"lam": 0.05, "method": "admm"},
        "fista": {"lam": 0.1, "method": "proximal_gradient"},
    }
    for name, keywords in variants.items():
        yield name, partial(sc.ConvBPDN(filters, **keywords).solve, high)
    known, large = rng.random(high.shape) < 0.7, sc.tikhonov_split(photo(128))[1]
    yield "masked", partial(sc.ConvBPDN(filters, 0.05).solve, high, observed=known)
    yield "screened", partial(sc.ConvBPDN(filters, 0.05, method="admm").solve, large)
    yield "complex", partial(sc.ConvBPDN(gaussian(rng, 5, 3), 0.5).solve, gaussian(rng, 64) * 1j)


def variation(rng):
    line = np.repeat(gaussian(rng, 10), 20) + 0.2 * gaussian(rng, 200)
    for method in ["auto", "admm", "dual_proximal_gradient"]:
        yield f"line, {method}", partial(sc.TV1D(1, method=method).solve, line)
    yield "complex line", partial(sc.TV1D(1).solve, line + 1j * line[::-1])
    image, known = photo() + 0.1 * gaussian(rng, 48, 48), rng.random((48, 48)) < 0.5
    variants = {
        "image": {"lam": 0.1},
        "flat": {"lam": 1e3},
        "admm": {"lam": 0.1, "method": "admm"},
        "anisotropic": {"lam": 0.1, "isotropic": False},
        "l1 loss": {"lam": 0.8, "fidelity": "l1"},
    }
    for name, keywords in variants.items():
        problem = sc.TV2D(**keywords)
        yield name, partial(problem.solve, image)
        yield f"{name}, masked", partial(problem.solve, image, observed=known)
        yield f"{name}, complex", partial(problem.solve, image + 1j * image.T)
    colour = np.stack([image, image.T, image**2], -1)
    yield "colour", partial(sc.TV2D(0.1, channel_axis=-1).solve, colour, observed=known)
    yield "volume", partial(sc.TV3D(0.05).solve, colour.T, observed=known)


def recovery(rng):
    image, known = photo(32), rng.random((32, 32)) < 0.5
    known[0, 0] = True
    blur = op.Convolution(np.outer([1, 2, 1], [1, 2, 1]) / 16, image.shape)
    operators = {
        "blur": blur,
        "mask": op.Restriction(known),
        "cropped blur": op.Restriction(known) @ blur,
        "k-space": op.Fourier(known),
        "coils": op.Coils(1 + gaussian(rng, 2, 32, 32, dtype=complex) / 9, known),
        "matrix": gaussian(rng, 400, 1024) / 20,
    }
    for name, A in operators.items():
        b = A @ image.ravel() + 0.01 * gaussian(rng, A.shape[0])
        recover = partial(sc.recover, A, b, image.shape)
        for prior in ("wavelet", "tv"):
            yield f"{name}, {prior}", partial(recover, prior, 0.005)
        yield f"{name}, chosen", partial(recover, "tv")
        yield f"{name}, nonneg", partial(recover, "tv", sigma=0.01, nonneg=True)
    recover = partial(sc.recover, blur, 50 * (blur @ image.ravel()).round(1), image.shape)
    for loss in (fn.Poisson(), fn.L1(), fn.Huber()):
        yield f"blur, {type(loss).__name__} loss", partial(recover, "tv", 0.1, loss=loss)
    for prior in (fn.L1(), fn.Nuclear(), fn.Box(5, 40)):
        yield f"blur, {type(prior).__name__} prior", partial(recover, prior, 2.0)


def stated(rng):
    D, s = planted(rng, 20, 30)
    fit, near, slopes = (
        fn.LeastSquares(D, s),
        fn.SquaredDistance(gaussian(rng, 30)),
        op.Gradient([30]),
    )
    long, steep = op.Gradient([400]), D * np.logspace(0, 5, 30)
    blurred = fn.LeastSquares(op.Convolution([1, 2, 1], [400]), gaussian(rng, 400))
    problems = {
        "lasso": sc.Composite(fit, fn.L1(0.05)),
        "badly scaled": sc.Composite(fn.LeastSquares(steep, s), fn.L1(0.05)),
        "analysis": sc.Composite(near, fn.L1(0.3), slopes),
        "dual": sc.Composite(fn.SquaredDistance(gaussian(rng, 400)), fn.L1(0.3), long),
        "primal dual": sc.Composite(blurred, fn.L1(1.0), long),
        "least norm": sc.EqualityConstrained(near, D, s),
        "pursuit": sc.EqualityConstrained(fn.L1(), D, s),
        "two blocks": sc.TwoBlock(near, fn.L1(), D, -np.eye(20), s),
        "inequalities": sc.InequalityConstrained(near, D, s),
    }
    return ((name, problem.solve) for name, problem in problems.items())


@cache
def problems():
    """From a name to a call that returns a `Result`."""
    return {
        f"{family.__name__}: {name}": solve
        for family in (dense, conv, variation, recovery, stated)
        for name, solve in family(np.random.default_rng(0))
    }

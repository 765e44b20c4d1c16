"""Convolutional coding under other models and shapes, on pictures that nothing was tuned on."""

import warnings
from functools import partial

import numpy as np
import scipy.ndimage
import scipy.signal
import skimage
from alphacsc.update_z_multi import update_z_multi
from sklearn.datasets import load_digits
from sporco.admm import cbpdn

import sparsecode as sc
from benchmarks import workloads
from benchmarks.circuit import CLOSE, contest, ladder
from benchmarks.measure import Row, duration, timed

PEERS = ["sporco", "alphacsc"]
STRIDE, MOST_STEPS = 25, 1500


def planes(side=104):
    picture = skimage.data.immunohistochemistry()[150 : 150 + side, 200 : 200 + side]
    return np.moveaxis(picture, -1, 0) / np.float32(255)


def fitted(filters, x):
    return workloads.convolve(filters[:, :, None], x)[..., 0]


def against_sporco(label, ours, score, solver, rhos, codes=np.squeeze):
    """The peer gets the best of these ρ, and is told at which step it has come close."""
    goal, best = (1 + CLOSE) * score(ours())[0], (MOST_STEPS, np.inf, None)
    for rho in rhos:
        running, steps, value, miss = solver(STRIDE, rho), 0, np.inf, np.inf
        while steps < best[0] and (value > goal or miss > CLOSE):
            value, miss = score(codes(running.solve()))
            steps += STRIDE
        best = min(best, (steps, max(value / goal - 1, miss - CLOSE), rho), key=lambda b: b[:2])
    peer = {"SPORCO": [lambda: codes(solver(best[0], best[2]).solve())]}
    return contest(f"{label}; the peer takes {best[0]} steps", ours, peer, score)


def sporco(kind, *model, **settings):
    """A ρ of None leaves it to the peer."""

    def solver(steps, rho):
        own = {"MaxMainIter": steps, "RelStopTol": 0, "FastSolve": True, "HighMemSolve": True}
        own |= {} if rho is None else {"rho": rho, "AutoRho": {"Enabled": False}}
        return kind(*model, opt=kind.Options(own | settings), dimK=0)

    return solver


def bounds():
    filters, s = (
        workloads.peer_filters("G:12x12x64").astype("f4"),
        sc.tikhonov_split(planes())[1][1],
    )
    x = sc.ConvBPDN(filters, 0.04).solve(s).x
    radius, sigma = float(np.abs(x).sum()), float(np.linalg.norm(fitted(filters, x) - s))

    def sizes(x):
        return np.linalg.norm(fitted(filters, x) - s), np.abs(x).sum(dtype=float)

    yield against_sporco(
        "`radius`",
        lambda: sc.ConvBPDN(filters, radius=radius).solve(s).x,
        lambda x: (sizes(x)[0] ** 2, sizes(x)[1] / radius - 1),
        sporco(cbpdn.ConvBPDNProjL1, filters, s, radius, AuxVarObj=True),
        [3.0, 1.0],
    )
    yield against_sporco(
        "`sigma`",
        lambda: sc.ConvBPDN(filters, sigma=sigma).solve(s).x,
        lambda x: (sizes(x)[1], (sizes(x)[0] - sigma) / np.linalg.norm(s)),
        sporco(cbpdn.ConvMinL1InL2Ball, filters, s, sigma),
        [50.0, 100.0],
    )
    yield against_sporco(
        "λ = 0.001",
        lambda: sc.ConvBPDN(filters, 1e-3).solve(s).x,
        lambda x: (sizes(x)[0] ** 2 / 2 + 1e-3 * sizes(x)[1], 0),
        sporco(cbpdn.ConvBPDN, filters, s, 1e-3),
        [None, 0.1],
    )


def joint(lam=0.03, weight=0.03):
    filters, s = workloads.peer_filters("G:8x8x96").astype("f4"), sc.tikhonov_split(planes())[1]

    def score(x):
        norms = lam * np.abs(x).sum(dtype=float) + weight * np.linalg.norm(x, axis=0).sum(
            dtype=float
        )
        return np.sum((fitted(filters, x) - s) ** 2) / 2 + norms, 0

    return against_sporco(
        "`joint`, on three colours",
        lambda: sc.ConvBPDN(filters, lam, joint=weight).solve(s).x,
        score,
        sporco(cbpdn.ConvBPDNJoint, filters, np.moveaxis(s, 0, -1), lam, weight),
        [None, 3.0],
        lambda x: np.moveaxis(x.squeeze(), 2, 0),
    )


class ConvL1L1(cbpdn.ConvL1L1Grd):
    mu = GHGf = 0.0  # With HighMemSolve, the peer reads these before it has set them.


def impulse_noise(lam=2.0):
    filters, rng = sc.load_dictionary("conv-12x12x32").astype("f4"), np.random.default_rng(0)
    s = sc.tikhonov_split(planes()[1])[1]
    s = np.where(rng.random(s.shape) < 0.15, rng.choice([-0.5, 0.5], s.shape), s).astype("f4")
    return against_sporco(
        '`fidelity="l1"`, with 15% of outliers',
        lambda: sc.ConvBPDN(filters, lam, fidelity="l1").solve(s).x,
        lambda x: (np.abs(fitted(filters, x) - s).sum() + lam * np.abs(x).sum(dtype=float), 0),
        sporco(ConvL1L1, filters, s, lam, 0.0),
        [30.0, 100.0, 300.0],
    )


def smooth_map(lam=0.04, mu=8.0):
    filters, first = workloads.with_impulse(workloads.peer_filters("G:8x8x96"))
    filters, image = filters.astype("f4"), planes(160)[1]
    # Lengthening the impulse leaves the model the same, and saves the peer most of its steps.
    gains = np.float32(1 + 15 * first)
    settings = {
        "L1Weight": (1 - first).reshape(1, 1, 1, 1, -1),
        "GradWeight": mu * first * gains**2,
    }

    def score(x):
        low = x[..., 0].astype(float)
        roughness = sum(np.sum((np.roll(low, 1, axis) - low) ** 2) for axis in (0, 1))
        misfit = np.sum((fitted(filters, x) - image) ** 2)
        return (misfit + mu * roughness) / 2 + lam * np.abs(x[..., 1:]).sum(dtype=float), 0

    return against_sporco(
        "`smooth` on an impulse's map, which we lengthen 16 times for the peer",
        lambda: sc.ConvBPDN(filters, lam, weights=1 - first, smooth=mu * first).solve(image).x,
        score,
        sporco(cbpdn.ConvBPDNGradReg, filters * gains, image, lam, 1.0, **settings),
        [2.0, 1.0],
        lambda x: x.squeeze() * gains,
    )


def long_atoms(length, shape, density, lam=0.4):
    atoms, signal = workloads.atoms(length, 1, shape, density)

    def ours():  # The peer has no atoms that wrap around, and none are needed here.
        return sc.ConvBPDN(atoms, lam, nonneg=True).solve(signal).x[: length - len(atoms) + 1]

    def peer(tol):
        arguments = signal[None, None], atoms.T[:, None], lam
        return update_z_multi(*arguments, solver="lgcd", solver_kwargs={"tol": tol})[0][0].T

    def score(x):
        fit = scipy.signal.fftconvolve(x, atoms, axes=0).sum(1)
        return np.sum((fit - signal) ** 2) / 2 + lam * x.sum(), 0

    label = f"{shape[1]} atoms of length {shape[0]}, on {length:,} samples"
    return contest(label, ours, {"alphacsc": ladder(peer, [0.1, 0.03, 0.01, 0.003])}, score)


def alone(label, filters, signal, lam, **terms):
    seconds, result = timed(partial(sc.ConvBPDN(filters, lam, **terms).solve, signal))
    return Row(label, duration(seconds), "", f"{result.n_iter} rounds", f"gap {result.gap:.0e}")


def without_a_peer():
    small = np.resize(load_digits().images, (3000, 8, 8)) / 16
    digits = np.pad(scipy.ndimage.zoom(small, (1, 2.5, 2.5), order=1), [(0, 0), (4, 4), (4, 4)])
    filters = sc.load_dictionary("conv-8x8x32")
    yield alone("3000 digits, enlarged to 28²; λ = 0.2", filters, digits.astype("f4"), 0.2)
    picture = sc.tikhonov_split(planes(128)[1])[1]
    spike = np.float32(1e6) * (np.arange(picture.size) == 7000).reshape(picture.shape)
    yield alone("a 128² picture; λ = 0.05", filters, picture, 0.05)
    yield alone("the same with an offset of 100", filters, picture + 100, 0.05)
    yield alone("the same with one spike of 1e6", filters, picture + spike, 0.05)
    filters, first = workloads.with_impulse(filters)
    label = "the same with its shading, on a smooth map"
    yield alone(label, filters, planes(128)[1], 0.05, weights=1 - first, smooth=5 * first)


def rows():
    warnings.simplefilter("ignore")
    yield from bounds()
    yield joint()
    yield impulse_noise()
    yield smooth_map()
    yield long_atoms(150_000, (100, 12), 5e-4)
    yield long_atoms(120_000, (400, 6), 3e-4)
    yield long_atoms(200_000, (1200, 3), 2e-4)
    yield from without_a_peer()

"""Convolutional coding beside SPORCO and alphacsc."""

import os
import tempfile
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import scipy.signal
import skimage
from alphacsc.update_z_multi import update_z_multi
from sporco.admm import bpdn, cbpdn

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import (
    Row,
    at_same_objective,
    growth,
    in_turns,
    megabytes,
    peak_memory,
    python,
    race,
    timed,
)

PEERS = ["sporco", "alphacsc"]
SETTINGS = {"RelStopTol": 1e-3, "FastSolve": True, "HighMemSolve": True}


def contest(label, filters, image, lam, known=None, gap_tol=None):
    """For filters (L, L, M) on a grey image, or (L, L, C, M) on one in colour."""
    filters, colour = filters.astype(image.dtype), image.ndim == 3

    def sporco(**settings):
        options = cbpdn.ConvBPDN.Options(SETTINGS | {"rho": 50 * lam + 1} | settings)
        if known is None:
            return cbpdn.ConvBPDN(filters, image, lam, options).solve().squeeze()
        solver = cbpdn.AddMaskSim(cbpdn.ConvBPDN, filters, known * image, known, lam, options)
        return solver.solve().squeeze()

    def ours():
        problem = sc.ConvBPDN(filters, lam, channel_axis=-1 if colour else None)
        return problem.solve(image, observed=known, gap_tol=gap_tol).x

    def objective(x):
        fit = workloads.convolve(filters if colour else filters[:, :, None], x)
        squares = (fit.reshape(image.shape) - image) ** 2 * (1 if known is None else known)
        return 0.5 * squares.sum() + lam * np.abs(x).sum(dtype=float)

    sporco(MaxMainIter=2)  # This plans its transforms.
    ours()
    sides = in_turns(ours, sporco, repeats=3, warm=True)
    return at_same_objective(f"{label}, λ = {lam}", sides, "SPORCO", objective)


def unseen():
    """Pictures and filters that no constant was tuned on."""
    tissue, coins = (
        sc.tikhonov_split(np.float32(each))[1]
        for each in (workloads.halved("immunohistochemistry"), workloads.photo("coins")[:256, :288])
    )
    yield contest("unseen: tissue", workloads.peer_filters(), tissue, 0.05)
    yield contest("unseen: coins, 96 filters", workloads.peer_filters("G:8x8x96"), coins, 0.05)
    yield contest("unseen: tissue", workloads.peer_filters(), tissue, 0.01)
    label = "unseen: tissue, ours to a gap of 1e-4"
    yield contest(label, workloads.peer_filters(), tissue, 0.05, gap_tol=1e-4)


def contests():
    filters, images = workloads.peer_filters(), workloads.highpassed().astype(np.float32)
    image, known = images[0], np.float32(np.random.default_rng(0).random(images[0].shape) < 0.5)
    colour = skimage.data.astronaut()[::2, ::2] / np.float32(255)
    colour = sc.tikhonov_split(colour, channel_axis=-1)[1]
    other = sc.tikhonov_split(workloads.photo("brick")[:240, :320].astype(np.float32))[1]
    yield contest("`conv`", filters, image, 0.05)
    yield contest("`conv`", filters, image, 0.01)
    yield contest("`conv` in float64", filters, image.astype(float), 0.05)
    yield contest("another image, 240×320", filters, other, 0.1)
    yield from unseen()
    yield contest("72 filters of 12×12", workloads.peer_filters("G:12x12x72"), image, 0.05)
    yield contest("colour", workloads.peer_filters("RGB:8x8x3x64"), colour, 0.05)
    yield contest("half the pixels masked", filters, image, 0.05, known)
    yield contest("a 64² crop", filters, image[64:128, 96:160].copy(), 0.05)


def long_atoms():
    (atoms, signal), lam = workloads.atoms(), 0.4
    count = len(signal) - len(atoms) + 1

    def ours():  # The peer has no atoms that wrap around, and none are needed here.
        return sc.ConvBPDN(atoms, lam, nonneg=True).solve(signal, tol=5e-4).x[:count]

    def peer():  # At its default tolerance it is slower. At this one, it ties with our default.
        arguments = signal[None, None], atoms.T[:, None], lam
        return update_z_multi(*arguments, solver="lgcd", solver_kwargs={"tol": 0.01})[0][0].T

    def objective(x):
        fit = scipy.signal.fftconvolve(x, atoms, axes=0).sum(1)
        return 0.5 * np.sum((fit - signal) ** 2) + lam * x.sum()

    return at_same_objective("`atoms`, `tol=5e-4`", in_turns(ours, peer), "alphacsc", objective)


def to_a_gap(image):
    problems = (sc.ConvBPDN(workloads.peer_filters(), 0.05, method=m) for m in ("auto", "admm"))
    ours, admm = in_turns(*(partial(each.solve, image, gap_tol=1e-4) for each in problems))
    return race("`conv` to a gap of 1e-4", ours[0], "our ADMM", admm[0], "", True)


def choice():
    """The time of "auto" over the better method's, from sparse to dense codes."""
    photo = workloads.photo("rocket")[::2, ::2][60:188, 100:228].astype(np.float32)
    blur = np.outer(*[np.hanning(11)[1:-1]] * 2)[..., None]
    banks = {
        "64 of 8×8": sc.load_dictionary("conv-8x8x64"),
        "cosines": sc.dct_filters(),
        "36 of 12×12": workloads.peer_filters("G:12x12x36"),
        "one blur": blur / np.linalg.norm(blur),
    }
    images, found = {"high-passed": sc.tikhonov_split(photo)[1], "unfiltered": photo}, []
    for name, kind, lam in product(banks, images, [0.002, 0.01, 0.05, 0.3]):
        times, rounds = {}, {"coordinate_descent": 100}  # With more, it has lost in any case.
        for method in ["auto", "admm", "coordinate_descent"] * 2:
            problem, start = sc.ConvBPDN(banks[name], lam, method=method), time.perf_counter()
            result = problem.solve(images[kind], max_iter=rounds.get(method))
            seconds = time.perf_counter() - start if result.converged else np.inf
            times[method] = min(seconds, times.get(method, np.inf))
        found.append((times.pop("auto") / min(times.values()), f"{name}, {kind}, λ = {lam}"))
    median, (worst, where) = np.median([each[0] for each in found]), max(found)
    work = f'time of `"auto"` over the better method\'s, {len(found)} cases'
    return Row(work, "", "", f"median {median:.2g}×, worst {worst:.2g}×", f"worst on {where}")


def encoding():
    image = workloads.photo("camera").astype(np.float32)
    small, large = (
        timed(partial(sc.encode, each), repeats=3)[0] for each in (image, np.tile(image, (2, 5)))
    )
    yield growth("`encode`, 512² and ten times the pixels", small, large)
    setup = (
        "image = np.tile(workloads.photo('camera').astype('f4'), {}); sc.encode(image[:99, :99])"
    )
    small, large = (
        peak_memory(setup.format(tiles), "sc.encode(image)") for tiles in [(1, 1), (2, 5)]
    )
    yield growth("the same, memory", small, large, megabytes)


def compile_times():
    program = (
        "import numpy as np, sparsecode as sc\n"
        "from numba.core import event\n"
        "image = np.random.default_rng(0).standard_normal((128, 128), 'f4')\n"
        "with event.install_recorder('numba:compile') as recorder:\n"
        "    sc.ConvBPDN(sc.dct_filters(), 1).solve(image)\n"
        "times = [at for at, _ in recorder.buffer] or [0]\n"
        "print(max(times) - min(times))"
    )
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            float(python(program, env=os.environ | {"NUMBA_CACHE_DIR": cache})) for _ in "12"
        )
    return Row("compiling: cold cache, then warm", f"{cold:.1f} s, {warm:.1f} s", "", "")


def dense_contest(lam):
    D, S = workloads.patch_dictionary(), workloads.patches()
    options = bpdn.BPDN.Options({"RelStopTol": 1e-3, "FastSolve": True, "rho": 50 * lam + 1})

    def ours():  # At the peer's tolerance, our objective would be a little the higher.
        return sc.MMVBPDN(D, lam, method="admm").solve(S, tol=3e-4).x

    ours()
    sides = in_turns(ours, lambda: bpdn.BPDN(D, S, lam, options).solve(), warm=True)
    objective = workloads.lasso_objective(D, S, lam)
    return at_same_objective(
        f"`patches` by ADMM, λ = {lam}, `tol=3e-4`", sides, "SPORCO", objective
    )


def rows():
    warnings.simplefilter("ignore", sc.ConvergenceWarning)
    yield from contests()
    yield long_atoms()
    yield to_a_gap(workloads.highpassed()[0].astype(np.float32))
    yield choice()
    yield from encoding()
    yield compile_times()
    yield dense_contest(0.1)

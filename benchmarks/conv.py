"""ADMM beside SPORCO."""

import os
import tempfile

import numpy as np
from sporco.admm import bpdn, cbpdn

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import (
    Row,
    at_same_objective,
    duration,
    growth,
    megabytes,
    peak_memory,
    python,
    timed,
)

PEERS = ["sporco"]


def sporco(filters, images, lam):
    settings = {"RelStopTol": 1e-3, "FastSolve": True, "HighMemSolve": True, "rho": 50 * lam + 1}
    options = cbpdn.ConvBPDN.Options(settings)
    solver = cbpdn.ConvBPDN(filters, np.moveaxis(images, 0, -1), lam, options, dimK=1)
    return np.moveaxis(solver.solve()[:, :, 0], 2, 0), solver.k


def contest(label, images, lam, dtype, target):
    filters, images = workloads.peer_filters().astype(dtype), images.astype(dtype)
    ours, result = timed(lambda: sc.ConvBPDN(filters, lam).solve(images))
    peer, (x, n_iter) = timed(lambda: sporco(filters, images, lam))

    def objective(x):
        misfit = workloads.convolve(filters[:, :, None], x)[..., 0] - images
        return 0.5 * np.sum(misfit**2) + lam * np.abs(x).sum(dtype=float)

    work, note = f"{label}, {dtype}, λ = {lam}", f"; {result.n_iter} iterations against {n_iter}"
    return at_same_objective(work, (ours, result.x), "SPORCO", (peer, x), target, objective, note)


def iteration_time(images, screening=True):
    method = sc.methods.ADMM(screening=screening)
    filters = workloads.peer_filters()
    seconds, result = timed(
        lambda: sc.ConvBPDN(filters, 0.05, method=method).solve(images), repeats=3
    )
    return seconds / result.n_iter


def against_the_floor(images):
    """The floor: the multiply-adds of one full correlation, at the speed of a large product."""
    square = np.ones((2048, 2048), np.float32)
    floor = timed(lambda: square @ square)[0] / 2048**3 * images.size * 64 * 64
    for label, screening in [("screened", True), ("with `screening=False`", False)]:
        seconds = iteration_time(images, screening)
        figure = f"{seconds / floor:.2g}× the floor"
        yield Row(
            f"one iteration, {label}", duration(seconds), f"floor {duration(floor)}", figure, ""
        )


def memory(copies):
    setup = (
        "filters = workloads.peer_filters()\n"
        f"images = np.tile(workloads.highpassed().astype('f4'), {copies})\n"
        "sc.ConvBPDN(filters, 0.05).solve(images[0, :96, :96])"
    )
    return peak_memory(setup, "sc.ConvBPDN(filters, 0.05).solve(images)")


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
    return Row(
        "compiling: cold cache, then warm", f"{cold:.1f} s, {warm:.1f} s", "", "", "≤ 20 s, 0 s"
    )


def dense_contest(lam):
    D, S = workloads.patch_dictionary(), workloads.patches()
    options = bpdn.BPDN.Options({"RelStopTol": 1e-3, "FastSolve": True, "rho": 50 * lam + 1})
    ours = timed(lambda: sc.MMVBPDN(D, lam, method="admm").solve(S).x, repeats=5)
    peer = timed(lambda: bpdn.BPDN(D, S, lam, options).solve(), budget=5)
    objective = workloads.lasso_objective(D, S, lam)
    return at_same_objective(f"`patches` by ADMM, λ = {lam}", ours, "SPORCO", peer, 10, objective)


def rows():
    images = workloads.highpassed()
    for lam in (0.05, 0.01):
        yield contest("`conv`, two images", images, lam, "float32", 20)
        yield contest("`conv`, one image", images[:1], lam, "float32", 20)
    yield contest("`conv`, two images", images, 0.05, "float64", 15)
    other = sc.tikhonov_split(workloads.photo("chelsea")[None, :240, :320])[1]
    yield contest("another image, 240×320", other, 0.1, "float32", None)
    images = images.astype(np.float32)
    yield from against_the_floor(images)
    small, large, codes = memory((1, 1, 1)), memory((1, 2, 5)), 64 * images.nbytes
    yield Row(
        "`conv`, peak memory", megabytes(small), "", f"{small / codes:.2g}× the codes", "≤ 3×"
    )
    yield growth("ten times the pixels, memory", small, large, megabytes)
    times = iteration_time(images), iteration_time(np.tile(images, (1, 2, 5)))
    yield growth("ten times the pixels, one iteration", *times)
    yield compile_times()
    yield from map(dense_contest, (0.1, 0.01))

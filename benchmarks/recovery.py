"""Basis pursuit beside spgl1."""

import logging

import numpy as np
import spgl1
from skimage.transform import downscale_local_mean

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import growth, megabytes, peak_memory, race, timed

PEERS = ["spgl1"]
norm = np.linalg.norm


def fastest_peer(A, b, sigma, good_enough):
    """spgl1 at the loosest tolerances whose answer is good enough, or else at the tightest."""
    for tol in (1e-4, 1e-6, 1e-7, 1e-8, 1e-9):

        def run(tol=tol):
            return spgl1.spgl1(A, b, sigma=sigma, opt_tol=tol, bp_tol=tol, ls_tol=tol / 100)[0]

        seconds, x = timed(run, repeats=3, budget=4)
        if good_enough(x):
            break
    return seconds, x


def clean(label, A, x, target):
    def error(found):
        return norm(found - x) / norm(x)

    b = A @ x
    ours, found = timed(lambda: sc.BasisPursuit(A).solve(b).x, repeats=5)
    peer, theirs = fastest_peer(A, b, 0, lambda found: error(found) <= 1e-8)
    accuracy = f"error {error(found):.0e} against {error(theirs):.0e}"
    return race(label, ours, "spgl1", peer, target, accuracy, error(found) <= 1e-8)


def contest(label, A, b, sigma, target=2, **options):
    def excess(x):
        return max(norm(A @ x - b) - sigma, 0) / norm(b)

    ours, found = timed(
        lambda: sc.BasisPursuit(A, sigma).solve(b, **options).x, repeats=3, budget=4
    )
    peer, theirs = fastest_peer(A, b, sigma, lambda x: excess(x) <= 1e-4)
    sizes = norm(found, 1), norm(theirs, 1)
    accuracy = (
        f"ℓ1 norm {sizes[0]:.7g} against {sizes[1]:.7g}; "
        f"residual beyond σ {excess(found):.0e} against {excess(theirs):.0e}"
    )
    fair = excess(found) <= 1e-4 and sizes[0] <= sizes[1] * (1 + 1e-4)
    return race(label, ours, "spgl1", peer, target, accuracy, fair)


def image_memory(copies):
    setup = (
        f"image = np.tile(workloads.photo('camera')[::2, ::2], {copies})\n"
        "A, b = workloads.fourier_samples(image)\n"
        "sc.BasisPursuit(np.eye(2) * 1j).solve([1, 2])"
    )
    return peak_memory(setup, "sc.BasisPursuit(A).solve(b, tol=1e-2)")


def rows():
    logging.disable(logging.WARNING)
    A, x, noise = workloads.spikes()
    yield clean("`spikes`, clean", A, x, 3)
    yield clean(
        "1000×8000 with 100 spikes, clean", *workloads.spikes((1000, 8000), 100, 1)[:2], None
    )
    yield contest("`spikes`, noisy, with σ", A, A @ x + noise, norm(noise), 3)
    yield contest("`spikes`, noisy, equality", A, A @ x + noise, 0)
    image = downscale_local_mean(workloads.photo("camera"), 2)
    yield contest("a 256² image from 30% of its spectrum", *workloads.fourier_samples(image), 0)
    yield growth(
        "ten times the pixels, memory", image_memory((1, 1)), image_memory((2, 5)), megabytes
    )

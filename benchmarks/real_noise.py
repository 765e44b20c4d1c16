"""Denoising on public test sets, beside BM3D and BM4D. docs/performance.md names the sets."""

from functools import partial

import bm3d
import bm4d
import numpy as np
from imageio.v3 import imread

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import Row
from benchmarks.noise_kinds import by_anscombe
from benchmarks.restoration import noisy, psnr, row, scores

PEERS = ["bm3d", "bm4d"]


def quality(function, cases):
    return np.mean([psnr(function(image), clean) for clean, image in cases])


def lead(work, ours, name, peer):
    return Row(work, f"{ours:.2f} dB", f"{name} {peer:.2f} dB", f"{ours - peer:+.2f} dB")


def real(work, folder, pattern):
    shots = sorted(folder.glob(f"{pattern}_real.*"))
    if not shots:
        raise FileNotFoundError(f"{folder} holds no {pattern}_real.*")
    means = [path.with_name(path.name.replace("_real", "_mean")) for path in shots]
    cases = [(imread(a) / 255, imread(b)) for a, b in zip(means, shots, strict=True)]
    axis = -1 if cases[0][0].ndim == 3 else None
    ours = quality(lambda image: sc.denoise(image, channel_axis=axis) / 255, cases)
    before = quality(lambda image: image / 255, cases)
    return lead(work.format(len(cases)), ours, "the input", before)


def photons(images, peak):
    rng = np.random.default_rng(0)
    cases = [(image, rng.poisson(peak * image)) for image in images]
    ours = quality(lambda counts: (sc.denoise(2.5 * counts + 100) - 100) / 2.5 / peak, cases)
    by_hand = quality(lambda counts: by_anscombe(counts) / peak, cases)
    work = f"`set12`, photon counts of peak {peak}, unknown gain and offset"
    return lead(work, ours, "Anscombe by hand", by_hand)


def rows(data):
    yield real("`camera`, {} of CC", data / "camera-noise", "cc_*")
    yield real("`camera`, {} of PolyU", data / "camera-noise", "polyu_*")
    yield real("`fluorescence`, {} frames", data / "fluorescence", "*")
    images = [imread(data / "set12" / f"{number:02}.png") / 255 for number in range(1, 13)]
    cases, sigma = noisy(images, 25), 25 / 255
    sides = [partial(sc.denoise, sigma=sigma, quality=each) for each in ("fast", "best")]
    fast, best, peer = scores([*sides, lambda image: bm3d.bm3d(image, sigma)], cases)
    yield row("`set12`, noise 25/255, fast", fast, "BM3D", peer)
    yield row("the same, best", best, "BM3D", peer)
    for level in (10, 25, 50):
        cases = noisy(images, level)
        told = quality(partial(sc.denoise, sigma=level / 255), cases)
        work = f"`set12`, noise {level}/255, kind and level estimated"
        yield lead(work, quality(sc.denoise, cases), "σ given", told)
    for peak in (5, 30, 100):
        yield photons(images, peak)
    cases = noisy([workloads.volume()], 25.5)
    ours, peer = scores([sc.denoise, lambda volume: bm4d.bm4d(volume, 0.1)], cases)
    yield row("`volume`", ours, "BM4D, σ given,", peer)

"""`denoise` with no setting, beside an expert who is told the noise and uses the same filter."""

import warnings
from functools import partial

import numpy as np
import scipy.ndimage
import scipy.special
import skimage.data
from imageio.v3 import imread

import sparsecode as sc
from benchmarks.instruments import blurred, filtered
from benchmarks.measure import Row, duration, in_turns, timed
from benchmarks.restoration import psnr

PEERS = []
SIDE = 192
DOWN, ACROSS = np.indices((SIDE, SIDE)) / SIDE


def white(clean, rng):
    sigma = rng.uniform(0.02, 0.2)
    noisy = rng.normal(clean, sigma)
    return clean, noisy, [sc.denoise(noisy, sigma)]


def by_anscombe(counts):
    """What an expert does by hand: stabilise, denoise at σ = 1, and invert without bias."""
    d = sc.denoise(2 * np.sqrt(counts + 3 / 8), 1)
    return d**2 / 4 + 1.5**0.5 / 4 / d - 11 / 8 / d**2 + 5 * 1.5**0.5 / 8 / d**3 - 1 / 8


def photons(clean, rng):
    peak = rng.uniform(15, 200)
    counts = rng.poisson(peak * clean)
    return clean, counts / peak, [by_anscombe(counts) / peak]


def radiograph(clean, rng):
    light = rng.uniform(300, 2000) * (clean + 0.05)
    counts = rng.poisson(light).clip(1)
    return -np.log(light), -np.log(counts), [-np.log(by_anscombe(counts))]


def speckle(clean, rng):
    looks, clean = rng.choice([4, 8, 16]), (clean + 0.04) ** 2
    noisy = rng.gamma(looks, clean / looks)
    logarithm = sc.denoise(np.log(noisy), scipy.special.polygamma(1, looks) ** 0.5)
    return clean, noisy, [looks * np.exp(logarithm - scipy.special.digamma(looks))]


def magnitude(clean, rng):
    sigma, clean = rng.uniform(0.03, 0.1), clean * (np.hypot(DOWN - 0.5, ACROSS - 0.5) < 0.42)
    noisy = np.hypot(rng.normal(clean, sigma), rng.normal(0 * clean, sigma))
    return clean, noisy, [np.maximum(sc.denoise(noisy, sigma) ** 2 - 1.5 * sigma**2, 0) ** 0.5]


def uneven(clean, rng):
    squares = (DOWN - rng.random()) ** 2 + (ACROSS - rng.random()) ** 2
    sigma = rng.uniform(0.02, 0.06) * (1 + 2 * squares / squares.max())
    noisy = rng.normal(clean, sigma)
    return clean, noisy, [sigma * sc.denoise(noisy / sigma, 1)]


def correlated(clean, noise, rng):
    """The expert sees the clean picture, and keeps the best of three tries."""
    sigma = rng.uniform(0.03, 0.1)
    noisy = clean + sigma / noise.std() * noise
    tries = {"noise": "correlated"}, {"sigma": 1.3 * sigma}, {"sigma": 2 * sigma}
    return clean, noisy, [sc.denoise(noisy, **each) for each in tries]


def zero_filled(clean, rng):
    limit = rng.uniform(0.25, 0.38)
    cut = partial(filtered, gain=lambda *f: np.abs(f).max(0) < limit)
    return correlated(cut(clean), cut(rng.normal(size=clean.shape)), rng)


def tomogram(clean, rng):
    width = rng.uniform(0.2, 0.35)
    soften = partial(filtered, gain=lambda *f: np.exp(-((np.hypot(*f) / width) ** 2)))
    ramped = filtered(rng.normal(size=clean.shape), lambda *f: np.hypot(*f) ** 0.5)
    return correlated(soften(clean), soften(ramped), rng)


def scan_lines(clean, rng):
    widths = rng.permutation([0, rng.uniform(0.6, 1.5)])
    return correlated(clean, blurred(rng.normal(size=clean.shape), widths), rng)


def stripes(clean, rng):
    sigma = rng.uniform(0.02, 0.05)
    noisy = rng.normal(clean, sigma) + rng.normal(0, rng.uniform(0.7, 1.5) * sigma, SIDE)
    profile = np.median(np.diff(noisy, prepend=noisy[:, :1]), axis=0).cumsum()
    offsets = profile - scipy.ndimage.gaussian_filter1d(profile, 8)
    return clean, noisy, [sc.denoise(noisy - offsets, sigma)]


KINDS = {
    "white": white,
    "photons": photons,
    "the logarithm of counts, as in a radiograph": radiograph,
    "speckle": speckle,
    "Rician": magnitude,
    "three times as strong in one place": uneven,
    "zero-filled": zero_filled,
    "a tomogram's soft kernel": tomogram,
    "smeared along scan lines": scan_lines,
    "stripes": stripes,
}


def beside_expert(name, pictures):
    rng, gains = np.random.default_rng(0), []
    for picture in pictures:
        clean, noisy, tries = KINDS[name](picture, rng)
        best = max(psnr(each, clean) for each in tries)
        gains.append(np.subtract([psnr(sc.denoise(noisy), clean), best], psnr(noisy, clean)))
    ours, expert = np.transpose(gains)
    worst = f"worst picture {np.min(ours - expert):+.1f} dB; {np.sum(ours < 0)} made worse"
    lead = f"{np.mean(ours - expert):+.2f} dB"
    return Row(name, f"gains {ours.mean():.2f} dB", f"expert {expert.mean():.2f} dB", lead, worst)


def cube():
    rng, bands = np.random.default_rng(0), 120
    spectra = 1 + rng.normal(0, 0.08, (3, bands)).cumsum(1)
    clean = skimage.data.coffee()[100:228, 200:328] / 255 @ spectra / 3
    levels = rng.uniform(0.03, 0.15, bands)
    noisy = rng.normal(clean, levels)
    table = ((noisy - (centre := noisy.mean((0, 1)))) / levels).reshape(-1, bands)
    axes = np.linalg.eigh(table.T @ table)[1][:, -3:]
    projected = psnr((table @ axes @ axes.T).reshape(clean.shape) * levels + centre, clean)
    time, found = timed(lambda: sc.denoise(noisy, channel_axis=-1))
    ours = psnr(found, clean)
    peer = f"principal components, told σ and the rank, {projected:.2f} dB"
    return Row(
        "a cube of 128² × 120",
        f"{ours:.2f} dB in {duration(time)}",
        peer,
        f"{ours - projected:+.2f} dB",
    )


def cost_of_fitting(name, noisy):
    options = {"channel_axis": -1 if noisy.ndim == 3 else None}
    model = sc.fit_noise(noisy, **options)
    (fit, _), (rest, _) = in_turns(
        lambda: sc.fit_noise(noisy, **options), lambda: sc.denoise(noisy, noise=model, **options)
    )
    return Row(
        f"`fit_noise`, {name}",
        duration(fit),
        f"the filter {duration(rest)}",
        f"{fit / rest:.2f} of it",
    )


def rows(data):
    rng, pictures = np.random.default_rng(0), []
    for path in sorted((data / "photographs").glob("*.png")):
        grey = np.atleast_3d(imread(path))[..., :3].mean(2) / 255
        top, left = rng.integers(np.subtract(grey.shape, SIDE))
        pictures.append(grey[top : top + SIDE, left : left + SIDE])
    if not pictures:
        raise FileNotFoundError(f"{data / 'photographs'} holds no PNG files")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        yield from (beside_expert(name, pictures) for name in KINDS)
        kept = [psnr(sc.denoise(each) + 1e-6, each) for each in pictures]
    yield Row(
        "no noise",
        f"kept to {min(kept):.1f} dB at worst",
        "",
        "",
        f"median {np.median(kept):.0f} dB",
    )
    yield cube()
    grey = skimage.data.camera() / 255
    yield cost_of_fitting("192², white", rng.normal(grey[100:292, 100:292], 0.1))
    yield cost_of_fitting("192², photons", rng.poisson(50 * grey[100:292, 100:292]))
    yield cost_of_fitting("512², photons", rng.poisson(50 * grey))
    yield cost_of_fitting(
        "512², a camera's colours", imread(min((data / "camera-noise").glob("cc_*_real.png")))
    )

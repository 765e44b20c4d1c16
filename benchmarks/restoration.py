"""Denoising beside BM3D and non-local means."""

from functools import partial

import bm3d
import numpy as np
import skimage
from skimage.restoration import denoise_nl_means, estimate_sigma

import sparsecode as sc
from benchmarks import workloads
from benchmarks.measure import Row, duration, timed

PEERS = ["bm3d", "scikit-image"]
PHOTOS = ["camera", "astronaut", "coins", "rocket"]
OTHERS = ["immunohistochemistry", "moon", "text", "page"]  # The filter was not tuned on these.


def psnr(found, clean):
    return -10 * np.log10(np.mean(np.abs(found - clean) ** 2))


def score(function, cases):
    """The total time, and each PSNR, for cases of (clean, *arguments)."""
    runs = [timed(partial(function, *arguments), repeats=1, budget=2) for _, *arguments in cases]
    return sum(run[0] for run in runs), np.array(
        [psnr(run[1], case[0]) for run, case in zip(runs, cases, strict=True)]
    )


def row(work, ours, name, peer, target):
    lead = ours[1] - peer[1]
    sides = [f"{side[1].mean():.2f} dB in {duration(side[0])}" for side in (ours, peer)]
    figure = f"{lead.mean():+.2f} dB at {peer[0] / ours[0]:.2g}× the speed"
    return Row(
        work, sides[0], f"{name} {sides[1]}", figure, target, f"worst image {lead.min():+.2f} dB"
    )


def noisy(images, level):
    rng = np.random.default_rng(0)
    return [(image, image + rng.normal(0, level / 255, image.shape)) for image in images]


def non_local_means(image, sigma):
    axis = -1 if image.ndim == 3 else None
    sigma = sigma or estimate_sigma(image, average_sigmas=True, channel_axis=axis)
    return denoise_nl_means(
        image, 5, 6, 0.8 * sigma if axis is None else 0.6 * sigma, sigma=sigma, channel_axis=axis
    )


def rows():
    photos, others = ([workloads.photo(name) for name in names] for names in (PHOTOS, OTHERS))
    for label, images in [("`photos`", photos), ("four other images", others)]:
        cases = noisy(images, 25)
        peer = score(lambda image: bm3d.bm3d(image, 25 / 255), cases)
        for quality, target in [("fast", "≥ −0.4 dB at ≥ 5×"), ("best", "≥ 0 dB at ≥ 0.5×")]:
            ours = score(partial(sc.denoise, sigma=25 / 255, quality=quality), cases)
            yield row(f'{label}, noise 25/255, `quality="{quality}"`', ours, "BM3D", peer, target)
    colour = [
        skimage.img_as_float(getattr(skimage.data, name)())
        for name in ("astronaut", "rocket", "immunohistochemistry")
    ]
    for label, images, level, sigma in [
        ("all eight, noise 10/255", photos + others, 10, 10 / 255),
        ("all eight, noise 50/255", photos + others, 50, 50 / 255),
        ("all eight, noise 25/255, estimated", photos + others, 25, None),
        ("three in colour, noise 25/255, estimated", colour, 25, None),
    ]:
        cases, axis = noisy(images, level), -1 if images is colour else None
        ours = score(partial(sc.denoise, sigma=sigma, channel_axis=axis), cases)
        yield row(
            label,
            ours,
            "non-local means",
            score(partial(non_local_means, sigma=sigma), cases),
            "ahead on each",
        )

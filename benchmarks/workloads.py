"""The inputs of the benchmarks."""

from functools import cache

import numpy as np
import scipy.fft
import skimage
from skimage.transform import downscale_local_mean

import sparsecode as sc


def photo(name):
    """A photograph from scikit-image, grey and in [0, 1]."""
    image = skimage.img_as_float(getattr(skimage.data, name)())
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image


def highpassed(names=("camera", "astronaut")):
    return sc.tikhonov_split([downscale_local_mean(photo(name), 2) for name in names])[1]


def peer_filters(name="G:8x8x64"):
    from sporco.util import convdicts

    return convdicts()[name]


def convolve(filters, x):
    """Σ d_m ∗ x_m in float64 by SciPy, for filters (L, L, C, M) and x (..., H, W, M)."""
    shape = x.shape[-3:-1]
    responses = scipy.fft.rfft2(filters.astype(float), shape, axes=(0, 1))
    spectra = np.einsum(
        "hwcm,...hwm->...hwc", responses, scipy.fft.rfft2(x.astype(float), axes=(-3, -2))
    )
    return scipy.fft.irfft2(spectra, shape, axes=(-3, -2))


def patches(names=("camera", "astronaut")):
    S = np.hstack([sc.extract_patches(photo(name), 8, stride=4) for name in names])
    return np.asfortranarray(S - S.mean(0))


@cache
def patch_dictionary():
    import spams

    return spams.trainDL(patches(), K=128, lambda1=0.1, iter=300, verbose=False)


def wide(seed=0, shape=(512, 4096), n_nonzero=64):
    rng = np.random.default_rng(seed)
    D, x = np.asfortranarray(rng.standard_normal(shape)), np.zeros(shape[1])
    x[rng.choice(len(x), n_nonzero, replace=False)] = rng.standard_normal(n_nonzero)
    return D, D @ x + 0.5 * rng.standard_normal(len(D))


def lasso_objective(D, S, lam):
    return lambda X: 0.5 * np.sum((D @ X - S) ** 2) + lam * np.abs(X).sum()

"""The inputs of the benchmarks."""

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.signal
import skimage
from skimage.transform import downscale_local_mean

import sparsecode as sc


def photo(name):
    """A photograph from scikit-image, grey and in [0, 1]."""
    image = skimage.img_as_float(getattr(skimage.data, name)())
    return skimage.color.rgb2gray(image) if image.ndim == 3 else image


def volume(shape=(48, 96, 96), seed=3):
    """Blobs with sharp edges, whose brightness varies smoothly."""
    rng = np.random.default_rng(seed)
    outline, shading = (scipy.ndimage.gaussian_filter(rng.normal(size=shape), n) for n in (5, 9))
    return (outline > 0.3 * outline.std()) * (0.7 + 0.15 * shading / shading.std())


def halved(name):
    return downscale_local_mean(photo(name), 2)


def highpassed(names=("camera", "astronaut")):
    return sc.tikhonov_split([halved(name) for name in names])[1]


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


def atoms(length=200_000, seed=0, shape=(150, 20), density=3e-4):
    """Smooth atoms in columns, and a noisy signal that is made of them."""
    rng, places = np.random.default_rng(seed), (length - shape[0] + 1, shape[1])
    bank = scipy.ndimage.gaussian_filter1d(rng.standard_normal(shape), 3, axis=0)
    bank /= np.linalg.norm(bank, axis=0)
    x = rng.uniform(1, 5, places) * (rng.random(places) < density)
    clean = scipy.signal.fftconvolve(x, bank, axes=0).sum(1)
    return bank, clean + 0.05 * rng.standard_normal(length)


def patches(names=("camera", "astronaut")):
    S = np.hstack([sc.extract_patches(photo(name), 8, stride=4) for name in names])
    return np.asfortranarray(S - S.mean(0))


def patch_dictionary():
    return np.asfortranarray(sc.load_dictionary("patch-64x128"), float)


def wide(seed=0, shape=(512, 4096), n_nonzero=64, with_truth=False):
    rng = np.random.default_rng(seed)
    D, x = np.asfortranarray(rng.standard_normal(shape)), np.zeros(shape[1])
    x[rng.choice(len(x), n_nonzero, replace=False)] = rng.standard_normal(n_nonzero)
    s = D @ x + 0.5 * rng.standard_normal(len(D))
    return (D, s, x) if with_truth else (D, s)


def grouped():
    """A Gaussian 400×4000 matrix, and a signal from about 20 of its 500 groups of 8 atoms."""
    rng = np.random.default_rng(0)
    D = np.asfortranarray(rng.standard_normal((400, 4000)))
    x = np.repeat(rng.random(500) < 0.04, 8) * rng.standard_normal(4000)
    return D, D @ x + 0.5 * rng.standard_normal(400)


def binary_tree(count):
    """The parents of a balanced tree's nodes. A node's descendants follow it, as SPAMS wants."""
    if not count:
        return np.zeros(0, int)
    left, right = binary_tree(count // 2), binary_tree((count - 1) // 2)
    return np.r_[-1, left + 1, np.where(right < 0, 0, right + 1 + len(left))]


def low_rank(shape=(10_000, 200), rank=10):
    """A matrix with gross errors in 5% of its entries."""
    rng = np.random.default_rng(0)
    low = rng.standard_normal((shape[0], rank)) @ rng.standard_normal((rank, shape[1]))
    return low + (rng.random(shape) < 0.05) * rng.uniform(-30, 30, shape)


def with_impulse(filters):
    """The filters after an impulse, and the vector that marks it."""
    impulse = np.eye(filters[..., 0].size, 1).reshape(*filters.shape[:-1], 1)
    return np.concatenate([impulse, filters], -1), np.eye(filters.shape[-1] + 1)[0]


def lasso_objective(D, S, lam):
    return lambda X: 0.5 * np.sum((D @ X - S) ** 2) + lam * np.abs(X).sum()


def spikes(shape=(3000, 10000), count=180, seed=0, orthonormal=False):
    """The matrix, the signal, and noise of 0.01."""
    rng = np.random.default_rng(seed)
    A, x = rng.standard_normal(shape), np.zeros(shape[1])
    if orthonormal:
        A = scipy.linalg.solve_triangular(np.linalg.cholesky(A @ A.T), A, lower=True)
    A /= np.linalg.norm(A, axis=1, keepdims=True)
    x[rng.choice(len(x), count, replace=False)] = rng.choice([-1, 1], count)
    return A, x, 0.01 * rng.standard_normal(len(A))


def fourier_samples(image):
    """The map from wavelet coefficients to 30% of the spectrum, most of it low, and its data."""
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, image.shape), indexing="ij"))
    rank = np.random.default_rng(0).random(image.shape) * radius**2
    sampling = sc.operators.Fourier(rank <= np.quantile(rank, 0.3))
    return sampling @ sc.operators.Wavelet(image.shape), sampling @ image.ravel()


def plateaus(n, seed=0):
    rng = np.random.default_rng(seed)
    jumps = np.zeros(n)
    jumps[rng.choice(n, n // 500, replace=False)] = 1
    return rng.standard_normal(n)[jumps.cumsum().astype(int)] + 0.3 * rng.standard_normal(n)


def sine(n):
    return np.sin(6 * np.pi * np.arange(n) / n)

"""Denoising by sparse coding."""

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array
from sparsecode.dense.omp import omp
from sparsecode.dictionaries.dct import dct_dictionary
from sparsecode.imaging.patches import assemble_patches, extract_patches


def denoise(
    noisy: ArrayLike, sigma: float | None = None, *, channel_axis: int | None = None
) -> Array:
    """Remove white Gaussian noise of standard deviation `sigma`, which is estimated by default."""
    from skimage.restoration import estimate_sigma

    image = np.asarray(noisy)
    if channel_axis is not None:
        planes = [denoise(plane, sigma) for plane in np.moveaxis(image, channel_axis, 0)]
        return np.stack(planes, channel_axis)
    values = checks.array(image, "noisy", ndim=[2])
    sigma = estimate_sigma(values) if sigma is None else checks.at_least(sigma, "sigma")
    patches, atoms = extract_patches(values, stride=2), dct_dictionary((8, 8), 256)
    means = patches.mean(0)
    fitted = atoms @ omp(atoms, patches - means, sigma=1.1 * 8 * sigma) + means
    clean = assemble_patches(fitted, values.shape, stride=2)
    if image.dtype.kind in "iu":
        clean = clean.round().clip(np.iinfo(image.dtype).min, np.iinfo(image.dtype).max)
    return clean.astype(image.dtype)

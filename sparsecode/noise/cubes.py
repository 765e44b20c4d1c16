"""Spectral cubes, whose many bands are mixtures of a few spectra.

With the noise of every band scaled to variance 1, the scene lies along the principal axes that
stand above the noise, and all the other axes hold noise alone.
"""

import math
from dataclasses import replace

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.runtime.numerics import Array

MANY_BANDS = 8  # From here on, a few principal components are far less work than all the bands.
_MOST_SPECTRA = 20_000  # They give the principal axes to a fraction of the noise.
_CHANCE = 1.5  # Times the strongest axis of pure noise, in what neighbours share.
_PLAIN = 2.0  # Likewise in the covariance itself, where an error in a band's level counts too.
_ODD = 5.0  # Deviations of χ². What a pixel has beyond them off the axes is its own.


def _plain_axes(covariance: Array, count: int) -> Array:
    """Those far above what noise gives in `count` spectra (Marchenko–Pastur); weakest first."""
    powers, axes = np.linalg.eigh(covariance)
    edge = (1 + (len(covariance) / count) ** 0.5) ** 2
    return axes[:, powers > max(_PLAIN * edge, 1e-12 * powers[-1])]


def principal_axes(even: Array) -> Array:
    """The axes (C, K) of a centred cube (D, H, W, C) that hold more than noise; at least one.

    Neighbouring pixels share their scene and not their noise, so their products show even faint
    axes, whatever the errors in the noise's level.
    """
    bands, shape = even.shape[3], even.shape[:3]
    table = even.reshape(-1, bands)
    chosen = np.arange(0, len(table), len(table) // _MOST_SPECTRA + 1)
    steps = [math.prod(shape[axis + 1 :]) for axis in range(3) if shape[axis] > 1]
    spectra = table[chosen]
    shared = spectra.T @ sum(table.take(chosen + step, 0, mode="wrap") for step in steps)
    powers, axes = np.linalg.eigh(shared + shared.T)
    # Noise gives as many negative eigenvalues as positive ones.
    count = np.count_nonzero(powers > max(-_CHANCE * powers[0], 1e-12 * powers[-1]))
    axes = axes[:, ::-1][:, : max(count, 1)]
    rest = np.eye(bands) - axes @ axes.T
    fine = _plain_axes(rest @ (spectra.T @ spectra) @ rest / len(spectra), len(spectra))
    return np.linalg.qr(np.hstack([axes, fine[:, ::-1]])[:, :bands])[0]


def oddities(spectra: Array, parts: Array, axes: Array) -> tuple[Array, Array]:
    """The rare spectra (N, C), which the axes miss by more than noise; and what is their own."""
    freedom = len(axes) - axes.shape[1]
    energies = np.vecdot(spectra, spectra) - np.vecdot(parts, parts)
    rare = np.flatnonzero(energies > freedom + _ODD * (2 * freedom) ** 0.5 + 2 * _ODD)
    return rare, (spectra[rare] - parts[rare] @ axes.T) * (1 - freedom / energies[rare, None])


def without_scene(blocks: Blocks) -> Blocks:
    """With what the other bands predict taken out of each band's coefficients."""
    table = blocks.coefficients[..., 1:].swapaxes(1, 2).reshape(-1, blocks.means.shape[1])
    count, bands = table.shape
    covariance = table.T @ table / count
    sizes = np.sqrt(np.diag(covariance))
    if count < 4 * bands or not sizes.all():
        return blocks
    # What regression on all the other bands leaves is little more than a band's noise.
    precision = np.linalg.inv(covariance / np.outer(sizes, sizes) + 1e-12 * np.eye(bands))
    levels = sizes / np.sqrt(np.diag(precision) * (1 - bands / count))
    axes = _plain_axes(covariance / np.outer(levels, levels), count)[:, -(bands // 3) :]
    rest = np.eye(bands) - axes @ axes.T
    # Each band loses the share of its noise that lies along the axes. That is scaled back up.
    mixing = levels[:, None] * rest / levels / np.sqrt(np.diag(rest).clip(0.01))[:, None]
    return replace(blocks, coefficients=mixing @ blocks.coefficients)

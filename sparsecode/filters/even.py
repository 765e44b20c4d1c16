"""Filtering data whose noise has been made even: in colours, in principal axes, or in bands."""

from collections.abc import Callable

import numpy as np

from sparsecode.filters.coloured import without_coloured_noise
from sparsecode.filters.groups import Site
from sparsecode.filters.stars import with_stars
from sparsecode.noise.channels import components
from sparsecode.noise.covariance import Covariance
from sparsecode.noise.cubes import MANY_BANDS, oddities, principal_axes
from sparsecode.noise.equaliser import Equaliser
from sparsecode.runtime.numerics import Array

Filter = Callable[[Array, Covariance, Site], Array]

_SINGLE_RANGE = 2000  # The most deviations of the noise that float32 filters without loss.


def _filtered(parts: Array, noise: Covariance, filter: Filter, site: Site) -> Array:
    parts = np.ascontiguousarray(parts, np.float32 if np.ptp(parts) < _SINGLE_RANGE else None)
    return with_stars(parts, filter(parts, noise, site), noise)


def _in_colours(even: Array, noise: Covariance, filter: Filter, site: Site) -> Array:
    centre, rotation = even.mean((0, 1, 2)), components(even.shape[3])
    deviations = np.sqrt(noise.variances)
    parts = _filtered((even - centre) @ (rotation / deviations), noise.normalised(), filter, site)
    return parts @ (rotation * deviations).T + centre


def _in_principal_axes(even: Array, filter: Filter, site: Site) -> Array:
    centre = even.mean((0, 1, 2))
    centred = np.subtract(even, centre, order="C")
    axes, table = principal_axes(centred), centred.reshape(-1, len(centre))
    parts, white = table @ axes, Covariance.white(axes.shape[1])
    rare, own = oddities(table, parts, axes)
    clean = _filtered(parts.reshape(*even.shape[:3], -1), white, filter, site)
    planes = axes @ clean.reshape(parts.shape).T
    planes += centre[:, None]
    planes[:, rare] += own.T
    return planes.T.reshape(even.shape)


def _in_bands(even: Array, powers: list[Array], filter: Filter, site: Site) -> Array:
    def for_white(line: Array) -> Array:
        share = site.part(0.5 / len(powers))
        return _in_colours(line[None, None, :, None], Covariance.white(1), filter, share).ravel()

    pairs = zip(even[0, 0].T, powers, strict=True)
    return np.stack([without_coloured_noise(*pair, for_white) for pair in pairs], 1)[None, None]


def without_even_noise(
    even: Array, equaliser: Equaliser, filter: Filter, uses_spectrum: bool, site: Site
) -> Array:
    """For (D, H, W, C) with noise of variance 1. Unless it `uses_spectrum`, that is white."""
    if not uses_spectrum:
        return _in_colours(even, Covariance.white(even.shape[3]), filter, site)
    if even.shape[:2] == (1, 1) and (powers := equaliser.powers(even.shape[2])):
        return _in_bands(even, powers, filter, site)
    if even.shape[3] >= MANY_BANDS and equaliser.model._spectrum is None:
        return _in_principal_axes(even, filter, site)
    return _in_colours(even, equaliser.covariance(), filter, site)

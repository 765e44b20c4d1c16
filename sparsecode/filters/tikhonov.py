"""The low-pass/high-pass split that precedes convolutional coding."""

from __future__ import annotations

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.runtime.numerics import Array


def tikhonov_split(
    signal: ArrayLike,
    weight: float = 5.0,
    *,
    ndim: int | None = None,
    channel_axis: int | None = None,
) -> tuple[Array, Array]:
    """Split a signal s into a smooth part and the rest, which small filters can represent.

    The smooth part minimises ½‖x − s‖² + (weight / 2)‖∇x‖², with no wrap-around.

    Parameters
    ----------
    signal : array_like
        A signal or an image, or a batch of them.
    weight : float
        Larger values give a smoother low-pass part.
    ndim : int, optional
        How many of the last axes to smooth along; the others are a batch. The default is 2,
        or 1 if there is only one.
    channel_axis : int, optional
        An axis to leave out.

    Returns
    -------
    low, high : ndarray
        Both have the signal's shape, and they add up to it.

    Examples
    --------
    >>> import sparsecode as sc
    >>> low, high = sc.tikhonov_split([0.0, 3.0], weight=1)
    >>> low.round(6).tolist()
    [1.0, 2.0]
    """
    values, weight = checks.array(signal, "signal"), checks.at_least(weight, "weight")
    axes = list(range(values.ndim))
    if channel_axis is not None:
        axes.remove(checks.axis(channel_axis, "channel_axis", values.ndim))
    ndim = min(len(axes), 2) if ndim is None else checks.count(ndim, "ndim")
    if not 0 < ndim <= len(axes):
        raise ValueError(f"signal must have {ndim or 1} axes to smooth, got shape {values.shape}")
    axes, response = axes[-ndim:], np.ones((), values.dtype)
    for axis in axes:  # The cosine transform diagonalises the differences of a mirrored signal.
        n = values.shape[axis]
        curvature = weight * (2 - 2 * np.cos(np.pi * np.arange(n) / n))
        along_axis = -1, *[1] * (values.ndim - axis - 1)
        response = response + curvature.astype(values.dtype).reshape(along_axis)
    spectrum = scipy.fft.dctn(values, axes=axes)
    spectrum /= response
    low = scipy.fft.idctn(spectrum, axes=axes, overwrite_x=True)
    return low, values - low

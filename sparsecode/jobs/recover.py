"""An image from any linear measurements, in one call."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.arrays.canvas import MOST_COLOURS
from sparsecode.core import checks
from sparsecode.core.loop import Callback, iterate
from sparsecode.core.result import Result
from sparsecode.core.stopping import Options
from sparsecode.functions import Loss, Regulariser
from sparsecode.jobs.recover_plan import IF_TOO_LARGE, Request, plan_for
from sparsecode.methods.form import Method
from sparsecode.operators.matrices import MatrixLike
from sparsecode.operators.planes import Planes
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.numerics import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Recovery(Result):
    """What `recover` returns: a `Result` whose `x` is the image.

    Attributes
    ----------
    lam : float
        The weight of the prior, as given or as chosen.
    sigma : float or None
        The level of the noise, as given or as estimated; None if `lam` was given.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> recovery = sc.recover(np.eye(4), [0, 0, 4, 4], (4,), "tv", lam=1)
    >>> recovery.lam, recovery.x.round(1).tolist()
    (1.0, [0.5, 0.5, 3.5, 3.5])
    """

    lam: float
    sigma: float | None


def _read_planes(shape: Any, channel_axis: int | None) -> Planes:
    sides = checks.window(shape, "shape")
    ndim = len(sides) - (channel_axis is not None)
    if not 1 <= ndim <= 3 or (ndim == 3 and channel_axis is None and sides[-1] <= MOST_COLOURS):
        hint = "; for colour, set channel_axis" if ndim > 2 and channel_axis is None else ""
        raise ValueError(f"shape must be that of a signal, an image or a volume, got {sides}{hint}")
    if channel_axis is not None:
        channel_axis = checks.axis(channel_axis, "channel_axis", len(sides)) - len(sides)
    return Planes(sides, ndim, channel_axis, split=False)


def recover(
    A: MatrixLike,
    b: ArrayLike,
    shape: Sequence[int],
    prior: str | Regulariser | Callable[[Array, float], Array] = "wavelet",
    lam: float | None = None,
    *,
    loss: Loss | None = None,
    sigma: float | None = None,
    nonneg: bool = False,
    real: bool = False,
    channel_axis: int | None = None,
    observed: ArrayLike | None = None,
    method: str | Method = "auto",
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Result | ArrayLike | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a signal, an image or a volume x from measurements b ≈ Ax.

    It minimises loss(b − Ax) + λ · prior(x). With a denoiser as the prior there is no such sum:
    the result's `objective` is then NaN, its `gap` is None, and the number of rounds is fixed.

    Parameters
    ----------
    A : array_like, sparse matrix or operators.Operator
        It acts on ``x.ravel()``; see `sparsecode.operators`.
    b : array_like
        One value for each row of A, in any shape. It sets the result's precision. NaN and masked
        values are ignored. A Dask array is computed at once, since A ties all of it together.
    shape : sequence of int
        The shape of x.
    prior : {"wavelet", "tv", "patches"}, functions.Regulariser or callable
        The ℓ1 norm of the coefficients in the orthonormal wavelet "db4"; isotropic total variation;
        the filter of `denoise`, which usually gives the best picture; any function of x that has a
        prox; or your own ``denoiser(x, sigma)``. That gets a real array: for a complex image, each
        part in turn.
    lam : float, optional
        The weight λ. By default it follows from `sigma`. For a denoiser that is 0.33 σ².
    loss : functions.Loss, optional
        Any function of the residual, which has b's shape, in place of ½‖b − Ax‖². It excludes
        `sigma`, and a denoiser as the prior.
    sigma : float, optional
        The standard deviation of the noise in a measurement, or in each part of a complex one. For
        a `Convolution` it is estimated from b, unless the prior or the loss is a function.
        Otherwise a tenth of the measurements is held out, and the λ that predicts them best is
        taken.
    nonneg, real : bool
        Require x ≥ 0, or just a real x. By default x is complex if A or b is. Of the functions,
        only `functions.L1` goes with `nonneg`.
    channel_axis : int, optional
        The axis of colour in `shape`.
    observed : array_like of bool, optional
        False where a value of b is to be ignored.
    method : str or method
        For "wavelet" and "tv", "auto" is `ADMM` if A has a cheap solve or the loss has no gradient,
        and otherwise `ProximalGradient`. A function as the prior takes the methods of `BPDN`.
    tol, gap_tol, max_iter, warm_start, callback, progress
        As for `BPDN.solve`. For `ProximalGradient`, `tol` bounds the gap.

    Returns
    -------
    Recovery

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> image = np.kron(np.eye(2), np.ones((16, 16)))
    >>> mask = np.random.default_rng(0).random(image.shape) < 0.3
    >>> mask[0, 0] = True
    >>> A = sc.operators.Fourier(mask)
    >>> result = sc.recover(A, A @ image.ravel(), image.shape, "tv", real=True)
    >>> bool(np.abs(result.x - image).max() < 0.01)
    True
    """
    options = Options(tol, 0.0, gap_tol, max_iter, callback, progress)
    if lam is not None and sigma is not None:
        raise ValueError("sigma only serves to choose lam; give one of the two")
    if loss is not None and sigma is not None:
        raise ValueError("sigma is the level of Gaussian noise, so it excludes loss")
    planes, nonneg = _read_planes(shape, channel_axis), checks.flag(nonneg, "nonneg")
    request = Request(
        A,
        b,
        observed,
        planes,
        loss,
        None if lam is None else checks.positive(lam, "lam"),
        None if sigma is None else checks.at_least(sigma, "sigma"),
        checks.flag(real, "real") or nonneg,
        nonneg,
        method,
        warm_start,
    )

    def present(x: Array) -> Array:
        return np.ascontiguousarray(x.real if request.real else x).reshape(planes.shape)

    with quiet_blas():
        plan, lam, sigma = plan_for(request, prior, options)
        shapes = present, lambda theta: theta.reshape(np.shape(b))
        result = iterate(plan, options, shapes, if_too_large=IF_TOO_LARGE)
    return Recovery(**vars(result), lam=lam, sigma=sigma)

"""Total-variation denoising of images."""

from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array, plain
from sparsecode.core.memory import require_memory
from sparsecode.core.problem import Begun, Problem
from sparsecode.core.stepper import Run, Start
from sparsecode.core.stopping import Options, StoppingRule
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.methods.direct import direct_run
from sparsecode.methods.form import Method
from sparsecode.tv.common import DUAL_MAX_ITER, read_samples
from sparsecode.tv.images import DualImages, Images, admm_run, differences

# "auto" takes the dual method where it applies, as its step is one pass over the image. No eye
# can see a gap this small. ADMM's residuals can be small too early, so its gap must confirm them.
_DUAL_STOPPING = StoppingRule(gap_tol=1e-4, max_iter=DUAL_MAX_ITER)
_AUTO_ADMM_STOPPING = StoppingRule(tol=1e-4, gap_tol=1e-3, max_iter=10_000)
_DUAL_COPIES, _ADMM_COPIES = 10, 50  # Of the image in float64, that a run holds.


class TV2D(Problem):
    """Minimise ½‖x − y‖² + λ Σ‖(∇x)_ij‖ over images ``(..., H, W)``; leading axes are a batch.

    ∇ takes forward differences and does not wrap around. The result's `dual` is in float64 and
    has the image's shape with an axis of length 2 in front: down, then across.

    Parameters
    ----------
    lam : float
    isotropic : bool
        True takes the Euclidean norm over both directions and all channels of a pixel. False
        adds up the absolute values.
    fidelity : {"l2", "l1"}
        "l1" makes the misfit ‖x − y‖₁, which suits impulse noise.
    channel_axis : int, optional
        The axis of colour. `observed` may leave it out.
    method : str or method
        `DualProximalGradient` or `ADMM`. "auto" takes the first where it applies, to a gap of
        1e-4, and otherwise the second, to residuals of 1e-4 and a gap of 1e-3.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.TV2D(lam=1).solve([[0, 4], [0, 4]]).x.round(2).tolist()
    [[1.0, 3.0], [1.0, 3.0]]
    """

    def __init__(
        self,
        lam: float,
        *,
        isotropic: bool = True,
        fidelity: str = "l2",
        channel_axis: int | None = None,
        method: str | Method = "auto",
    ) -> None:
        self._lam = checks.at_least(lam, "lam")
        self._isotropic = checks.flag(isotropic, "isotropic")
        self._absolute = checks.choice(fidelity, "fidelity", ("l2", "l1")) == "l1"
        self._channel_axis = channel_axis
        self._method = choose(method, (DualProximalGradient, ADMM), "TV2D")
        if isinstance(self._method, ADMM):
            self._method._refuse("TV2D", "finish", "metric")

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Begun:
        values, axis = checks.numeric(signal, "signal"), self._channel_axis
        if values.ndim < 2 + (axis is not None):
            extra = "" if axis is None else " besides channel_axis"
            raise ValueError(f"signal must have at least 2 axes{extra}, got shape {values.shape}")
        if axis is not None:
            axis = checks.axis(axis, "channel_axis", values.ndim) - values.ndim
            observed = checks.over_channels(observed, values.shape, axis)
        by_admm = observed is not None or self._absolute or isinstance(self._method, ADMM)
        needed = 8 * (_ADMM_COPIES if by_admm else _DUAL_COPIES) * values.size
        require_memory(needed, "call sc.denoise(method='tv'), which works in tiles")
        values, weights, box = read_samples(values, observed)

        def planes(array: Array) -> Array:
            return array[..., None, :, :] if axis is None else np.moveaxis(array, axis, -3)

        def inward(array: Array, dtype: Any = None) -> Array:
            return plain(planes(array).reshape(-1, *planes(values).shape[-3:]), dtype)

        def outward(array: Array) -> Array:
            array = array.reshape(*array.shape[:-4], *planes(values).shape)
            return array[..., 0, :, :] if axis is None else np.moveaxis(array, -3, axis)

        weights = None if weights is None else inward(weights, float)
        images = Images(inward(values), weights, box, self._lam, self._isotropic, self._absolute)
        start = Start(images.y)
        if warm_start is not None:
            x, u, rho = Start.read(warm_start, values.shape, (2, *values.shape), values.dtype)
            x = inward(x, float)
            u = differences(images.smooth(images.y - x, 0.0)) if u is None else inward(u)
            start = Start(x, images.feasible(u.reshape(2, *x.shape)), rho)
        return self._choose(images, start), outward, outward

    def _choose(self, images: Images, start: Start) -> Run:
        method = self._method
        if isinstance(method, DualProximalGradient) and not images.simple:
            raise ValueError(
                "DualProximalGradient needs a strongly convex, unweighted misfit, which excludes "
                "observed and fidelity='l1'; use method='admm'"
            )
        if solved := images.known_solution():
            return direct_run(solved)
        if isinstance(method, ADMM):
            return admm_run(method, images, start)
        if not images.simple:
            return admm_run(ADMM(), images, start)._replace(stopping=_AUTO_ADMM_STOPPING)
        dual = method if isinstance(method, DualProximalGradient) else DualProximalGradient()
        return Run(dual, DualImages(dual, images, start.dual), _DUAL_STOPPING)

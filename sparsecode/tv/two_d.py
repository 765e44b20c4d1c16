"""Total-variation denoising of images."""

from dataclasses import replace
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array, plain
from sparsecode.core.loop import Certificate, Controls, Direct, Stepper
from sparsecode.core.memory import require_memory
from sparsecode.core.problem import Present, Problem, Start
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.tv.common import read_samples
from sparsecode.tv.images import DualImages, Images, admm_run, differences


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
        method: Any = "auto",
    ) -> None:
        absolute = checks.choice(fidelity, "fidelity", ("l2", "l1")) == "l1"
        self._terms = checks.at_least(lam, "lam"), checks.flag(isotropic, "isotropic"), absolute
        self._channel_axis = channel_axis
        self._method = choose(method, [DualProximalGradient, ADMM], "TV2D")
        if isinstance(self._method, ADMM):
            self._method._refuse("TV2D", "finish", "metric")

    def _begin(
        self, signal: Any, observed: Any, warm_start: Any, controls: Controls
    ) -> tuple[Stepper, Present]:
        values, axis = checks.numeric(signal, "signal"), self._channel_axis
        if values.ndim < 2 + (axis is not None):
            extra = "" if axis is None else " besides channel_axis"
            raise ValueError(f"signal must have at least 2 axes{extra}, got shape {values.shape}")
        if axis is not None:
            axis = checks.axis(axis, "channel_axis", values.ndim) - values.ndim
            observed = checks.over_channels(observed, values.shape, axis)
        copies = (
            10
            if observed is None and not self._terms[2] and not isinstance(self._method, ADMM)
            else 50
        )
        require_memory(
            8 * copies * values.size, "call sc.denoise(method='tv'), which works in tiles"
        )
        values, known, box = read_samples(values, observed)

        def planes(array: Array) -> Array:
            return array[..., None, :, :] if axis is None else np.moveaxis(array, axis, -3)

        def inward(array: Array, dtype: Any = None) -> Array:
            return plain(planes(array).reshape(-1, *planes(values).shape[-3:]), dtype)

        def outward(array: Array) -> Array:
            array = array.reshape(*array.shape[:-4], *planes(values).shape)
            return array[..., 0, :, :] if axis is None else np.moveaxis(array, -3, axis)

        def present(known: Certificate) -> Certificate:
            return replace(known, x=outward(known.x), dual=outward(np.asarray(known.dual)))

        images = Images(
            inward(values), None if known is None else inward(known, float), box, *self._terms
        )
        x, u, rho = images.y, None, None
        if warm_start is not None:
            guess, dual, rho = Start.read(
                warm_start, values.shape, (2, *values.shape), values.dtype
            )
            x = inward(guess, float)
            if dual is None:
                dual = differences(images.smooth(images.y - x, 0.0))
            else:
                dual = inward(dual).reshape(2, *x.shape)
            u = images.feasible(dual)
        if isinstance(self._method, DualProximalGradient) and not images.simple:
            raise ValueError(
                "DualProximalGradient needs a strongly convex, unweighted misfit, which excludes "
                "observed and fidelity='l1'; use method='admm'"
            )
        if solved := images.known_solution():
            return Direct(solved), present
        return self._run(images, x, u, rho), present

    def _run(self, images: Images, x: Array, u: Array | None, rho: float | None) -> Stepper:
        if isinstance(self._method, ADMM):
            return admm_run(self._method, images, x, u, rho)
        if isinstance(self._method, DualProximalGradient):
            return DualImages(self._method, images, u)
        if images.simple:
            return DualImages(DualProximalGradient(), images, u)
        run = admm_run(ADMM(), images, x, u, rho)
        run.tol, run.max_iter, run.gap_slack = 1e-4, 10_000, 10
        return run

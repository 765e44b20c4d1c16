"""Total-variation denoising of pictures and volumes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from sparsecode.core import checks
from sparsecode.core.problem import Setup
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options, StoppingRule
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Method
from sparsecode.operators.differences import differences
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, double
from sparsecode.tv.common import DUAL_MAX_ITER, VariationProblem, read_samples, spread_of
from sparsecode.tv.images import DualImages, Images, admm_run
from sparsecode.tv.planes import Planes

# "auto" takes the dual method where it applies, as its step is one pass over the image. No eye
# can see a gap this small. ADMM's residuals can be small too early, so its gap must confirm them.
_DUAL_STOPPING = StoppingRule(gap_tol=1e-4, max_iter=DUAL_MAX_ITER)
_AUTO_ADMM_STOPPING = StoppingRule(tol=1e-4, gap_tol=1e-3, max_iter=10_000)
# In the data's standard deviations. The best λ is about that of the noise, which is a part of it.
_FIRST_LAM = 2.0
_DUAL_COPIES, _ADMM_COPIES = 10, 50  # Of the image in float64, that a run holds.


class _Variation(VariationProblem):
    _ndim: ClassVar[int]
    _decades = 2
    _rough: ClassVar = {"tol": 1e-3}

    def __init__(
        self,
        lam: float | None = None,
        *,
        isotropic: bool = True,
        fidelity: str = "l2",
        channel_axis: int | None = None,
        method: str | Method = "auto",
    ) -> None:
        self._lam = None if lam is None else checks.at_least(lam, "lam")
        self._isotropic = checks.flag(isotropic, "isotropic")
        self._absolute = checks.choice(fidelity, "fidelity", ("l2", "l1")) == "l1"
        self._channel_axis = channel_axis
        self._method = choose(method, (DualProximalGradient, ADMM), type(self).__name__)
        if isinstance(self._method, ADMM):
            self._method._refuse_extras(type(self).__name__)

    def _arguments(self) -> dict[str, Any]:
        return {
            "lam": self._lam,
            "isotropic": self._isotropic,
            "fidelity": "l1" if self._absolute else "l2",
            "channel_axis": self._channel_axis,
            "method": self._method,
        }

    def _sample_weights(self, signal: Array, observed: Any) -> Array:
        if self._channel_axis is not None:
            observed = checks.over_channels(observed, signal.shape, self._channel_axis)
        return checks.weights(1.0 if observed is None else observed, "observed", signal.shape)

    def _first_lam(self, signal: Any, observed: Any) -> float:
        values = checks.numeric(signal, "signal", complex_ok=True)
        values, known = checks.samples(values, self._sample_weights(values, observed))
        unit = 1.0 if self._absolute else spread_of(values, known)
        return _FIRST_LAM * unit * (1.0 if known is None else float(known[known > 0].mean()))

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Setup:
        values = checks.numeric(signal, "signal", complex_ok=True)
        axis, ndim = self._channel_axis, self._ndim
        if values.ndim < ndim + (axis is not None):
            extra = "" if axis is None else " besides channel_axis"
            raise ValueError(
                f"signal must have at least {ndim} axes{extra}, got shape {values.shape}"
            )
        if axis is not None:
            axis = checks.axis(axis, "channel_axis", values.ndim) - values.ndim
            observed = checks.over_channels(observed, values.shape, axis)
        by_admm = observed is not None or self._absolute or isinstance(self._method, ADMM)
        copies = (_ADMM_COPIES if by_admm else _DUAL_COPIES) * ndim / 2
        needed = copies * np.result_type(values, float).itemsize * values.size
        require_memory(needed, "call sc.denoise(method='tv'), which works in tiles")
        values, weights, box = read_samples(values, observed)
        # Where every norm spans the channels, the real and imaginary parts are just two of them.
        as_channels = np.iscomplexobj(values) and self._isotropic and not self._absolute
        planes = Planes(values.shape, ndim, axis, as_channels)
        weights = None if weights is None else planes.of_weights(weights)
        model = self._own_lam(), self._isotropic, self._absolute
        images = Images(planes.inward(values), ndim, weights, box, *model)
        start = Start(images.y)
        if warm_start is not None:
            x, u, rho = Start.read(warm_start, values.shape, (ndim, *values.shape), values.dtype)
            x = double(planes.inward(x))
            if u is None:
                u = differences(images.smooth(images.y - x, 0.0), ndim)
            else:
                u = planes.inward(u.astype(np.result_type(u, values)))
            start = Start(x, images.feasible(u.reshape(ndim, *x.shape)), rho)
        return Setup(iter([self._choose(images, start)]), planes.outward, planes.outward)

    def _choose(self, images: Images, start: Start) -> Stage[Any]:
        method = self._method
        fused = images.simple and np.isrealobj(images.y)
        if isinstance(method, DualProximalGradient) and not fused:
            raise ValueError(
                "DualProximalGradient needs a strongly convex, unweighted misfit, which excludes "
                "observed and fidelity='l1', and for complex data isotropic=True; use method='admm'"
            )
        if solved := images.known_solution():
            return direct_stage(solved)
        if isinstance(method, ADMM):
            return admm_run(method, images, start)
        if not fused:
            return replace(admm_run(ADMM(), images, start), stopping=_AUTO_ADMM_STOPPING)
        dual = method if isinstance(method, DualProximalGradient) else DualProximalGradient()
        return Stage(dual, lambda: DualImages(dual, images, start.dual), _DUAL_STOPPING)


class TV2D(_Variation):
    """Minimise ½‖x − y‖² + λ Σ‖(∇x)_ij‖ over images ``(..., H, W)``; leading axes are a batch.

    The images are real or complex. ∇ takes forward differences and does not wrap around. The
    result's `dual` is in double precision, and has the image's shape with an axis of length 2 in
    front: down, then across.

    Parameters
    ----------
    lam : float, optional
        The weight λ, in the units of the data: the larger, the fewer jumps. `solve` needs it.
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

    References
    ----------
    For the ℓ1 misfit, Wohlberg (2017), appendix C.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.TV2D(lam=1).solve([[0, 4], [0, 4]]).x.round(2).tolist()
    [[1.0, 3.0], [1.0, 3.0]]
    """

    _ndim = 2


class TV3D(_Variation):
    """Minimise ½‖x − y‖² + λ Σ‖(∇x)_ijk‖ over volumes ``(..., D, H, W)``.

    The result's `dual` has three directions: deep, down and across.

    Parameters
    ----------
    lam : float, optional
        The weight λ, in the units of the data: the larger, the fewer jumps. `solve` needs it.
    isotropic : bool
        True takes the Euclidean norm over the directions and channels of a voxel. False adds up the
        absolute values.
    fidelity : {"l2", "l1"}
        "l1" makes the misfit ‖x − y‖₁, which suits impulse noise.
    channel_axis : int, optional
        The axis of colour.
    method : str or method
        As for `TV2D`.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> volume = np.stack([np.zeros((2, 2)), np.full((2, 2), 4)])
    >>> sc.TV3D(lam=1).solve(volume).x[:, 0, 0].round(2).tolist()
    [1.0, 3.0]
    """

    _ndim = 3

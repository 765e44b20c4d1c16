"""Total-variation denoising of pictures and volumes."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from sparsecode.core import checks
from sparsecode.core.problem import Setup
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options
from sparsecode.functions.term import Squares, Term, WeightedL1
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.choice import choose
from sparsecode.methods.form import Method
from sparsecode.model.model import Model
from sparsecode.operators.imaging import Identity
from sparsecode.operators.planes import Planes
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array
from sparsecode.tv.common import VariationProblem, read_samples, spread_of
from sparsecode.tv.differences import Differences
from sparsecode.tv.plan import ImageSolvers

# In the data's standard deviations. The best λ is about that of the noise, which is a part of it.
_FIRST_LAM = 2.0


class _Variation(VariationProblem):
    _ndim: ClassVar[int]
    _decades = 2
    _rough: ClassVar = {"tol": 1e-3}
    _if_too_large = "call sc.denoise(method='tv'), which works in tiles"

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
        require_memory(values.nbytes, self._if_too_large)  # For the result.
        values, weights, box = read_samples(values, observed)
        # Where every norm spans the channels, the real and imaginary parts are just two of them.
        as_channels = np.iscomplexobj(values) and self._isotropic and not self._absolute
        planes = Planes(values.shape, ndim, axis, as_channels)
        weights = None if weights is None else planes.of_weights(weights)
        model, start = self._model(planes.inward(values), weights), None
        if warm_start is not None:
            x, u, rho = Start.read(warm_start, values.shape, (ndim, *values.shape), values.dtype)
            u = None if u is None else planes.inward(u.astype(np.result_type(u, values)))
            start = Start(planes.inward(x), u, rho)
        plan = ImageSolvers(start, model, box, options).plan(self._method)
        return Setup(plan, planes.outward, planes.outward)

    def _model(self, images: Array, weights: Array | None) -> Model:
        """For images (B, C, D, H, W), all of which together are the one signal."""
        ndim, lam = self._ndim, self._own_lam()
        shape = (*images.shape[:2], *images.shape[-ndim:])
        K = Differences(Planes(shape, ndim, -ndim - 1, np.iscomplexobj(images)), self._isotropic)
        signal = images.reshape(1, -1)
        observed = None if weights is None else weights.reshape(1, -1)
        loss: Term = Squares(observed)
        if self._absolute:
            loss = WeightedL1(np.ones((1, shape[-1])) if observed is None else observed)
        A = Identity(shape, images.dtype, ndim)
        return Model(A, signal, loss, K.regulariser(lam), observed, lam, analysis=K)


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

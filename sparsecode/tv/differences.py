"""Differences as the analysis operator of total variation, with its fused kernels."""

from functools import cached_property

import numpy as np

from sparsecode.functions import TotalVariation
from sparsecode.functions.lengths import Lengths
from sparsecode.functions.term import Term
from sparsecode.methods.admm_driver import Step
from sparsecode.methods.dual_prox import DualProx
from sparsecode.model.analysis import Analysis
from sparsecode.model.sums import Sums
from sparsecode.operators.differences import curvatures, differences, differences_adjoint, smoothed
from sparsecode.operators.planes import Planes
from sparsecode.runtime.numerics import Array, aligned_zeros, plain
from sparsecode.tv import _split_kernels
from sparsecode.tv._image_kernels import DualStep
from sparsecode.tv.common import by_rows, projected_step

_DIRECTION, _PART, _CHANNEL = 1, 3, 4  # Axes of the coefficients.


class Differences(Analysis):
    """Its coefficients are (1, directions, B, parts, C, D, H, W). A complex image has two parts.

    If `isotropic`, one norm spans all directions and channels of a pixel.
    """

    usual_lam = 0.5

    def __init__(self, planes: Planes, isotropic: bool = True) -> None:
        self.planes, self.isotropic, self.norm = planes, isotropic, 2 * planes.ndim**0.5
        self.directions = max(planes.ndim, 2)  # The kernels take a signal for a picture of one row.
        count, *others = planes.grid
        self.shape = 1, self.directions, count, 1 + planes.split, *others

    def for_kernels(self, u: Array) -> Array:
        """A view (directions, B, parts · C, D, H, W)."""
        return u.reshape(*self.shape[1:3], -1, *self.shape[-3:])

    def joined(self, u: Array) -> Array:
        """(directions, B, C, D, H, W), which is complex if the image is."""
        parts = np.moveaxis(u[0], _PART - 1, 0)
        return parts[0] + 1j * parts[1] if self.planes.split else parts[0]

    def parted(self, joined: Array) -> Array:
        parts = [joined.real, joined.imag] if self.planes.split else [joined]
        return np.stack(parts, _PART - 1)[None]

    def forward(self, x: Array) -> Array:
        return differences(self.planes.inward(x), self.directions).reshape(self.shape)

    def adjoint(self, u: Array) -> Array:
        return self.planes.outward(differences_adjoint(self.for_kernels(u)))[None]

    def regulariser(self, lam: float) -> Term:
        return Lengths(lam, (_DIRECTION, _PART, _CHANNEL) if self.isotropic else (_PART,))

    @cached_property
    def _curvatures(self) -> Array:
        return curvatures(self.shape[-self.planes.ndim :])

    def shortest(self, c: Array) -> Array:
        potential = smoothed(self.planes.inward(c), self._curvatures)
        return differences(potential, self.directions).reshape(self.shape)

    def free_images(self) -> list[Array]:
        count, parts, channels, *sides = self.shape[2:]
        units = np.eye(count * parts * channels).reshape(-1, count, parts * channels, 1, 1, 1)
        constants = np.broadcast_to(units, (*units.shape[:3], *sides))
        return [plain(self.planes.outward(each))[None] for each in constants]

    def power(self) -> Array:
        power, axis = curvatures(self.shape[-self.planes.ndim :], True), self.planes.channel_axis
        power = power if axis is None else np.expand_dims(power, axis)
        return np.broadcast_to(power, self.planes.shape)

    def prox(self, regulariser: Term, dual: Array, nonneg: bool) -> DualProx:
        assert isinstance(regulariser, Lengths)
        if self.planes.shape == self.shape[-1:] and not self.planes.split:
            return _TautString(regulariser, self, dual, nonneg)
        kind = _FusedProx if self.isotropic else DualProx
        return kind(regulariser, self, dual, nonneg)

    @cached_property
    def _group_of(self) -> Array:
        """For each direction and each of parts · C, the number of its norm."""
        _, directions, _, parts, channels, *_ = self.shape
        separate = np.tile(np.arange(directions * channels).reshape(directions, channels), parts)
        return separate * (not self.isotropic)

    def split(
        self, regulariser: Term, x: Array, z: Array, u: Array, step: Step
    ) -> tuple[Array, Sums]:
        assert isinstance(regulariser, Lengths)
        planes, z, u = self.planes.inward(x), self.for_kernels(z), self.for_kernels(u)
        shrinkage = step, regulariser.lam, self._group_of, z, u
        sums = np.sum(by_rows(_split_kernels.shrink_differences, planes, *shrinkage), axis=0)
        out = np.empty_like(planes)
        by_rows(_split_kernels.spread_differences, out, z, u)
        return self.planes.outward(out)[None], Sums(*sums)


class _TautString(DualProx):
    """For one real signal the prox is direct."""

    g: Lengths

    def __call__(self, v: Array, step: float, error: float, most: int) -> Array:
        return self._feasible(TotalVariation(self.g.lam).prox(v, step))


class _FusedProx(DualProx):
    """A step is one pass of the kernel of the dual method, which works in units of λ."""

    fewest_steps = 2  # The first has no momentum, and so is short however far there is to go.

    def __init__(self, g: Lengths, K: Differences, dual: Array, nonneg: bool) -> None:
        self.lam, self.differences, self.nonneg = g.lam, K, nonneg
        self.duals = [aligned_zeros(K.for_kernels(dual).shape, dual.dtype) for _ in range(3)]
        np.divide(K.for_kernels(dual), g.lam, out=self.duals[0])

    @property
    def dual(self) -> Array:  # type: ignore[override]
        return self.lam * self.duals[0].reshape(self.differences.shape)

    @property
    def pull(self) -> Array:  # type: ignore[override]
        pull = self.differences.adjoint(self.duals[0])
        return np.multiply(pull, self.lam, out=pull)

    def _begin(self, v: Array, step: float) -> None:
        planes = self.differences.planes.inward(v)
        self.y = aligned_zeros(planes.shape, planes.dtype)
        np.multiply(planes, 1 / (step * self.lam), out=self.y)

    def _advance(self, v: Array, step: float, factor: float) -> tuple[float, bool]:
        (u, before, new), size = self.duals, self.differences.norm
        settings = DualStep(factor, 1 / size**2, True, 0.0 if self.nonneg else -np.inf)
        uphill, moved, _ = projected_step(self.y, settings, u, before, new)
        self.duals = [new, u, before]
        return step * self.lam * size * moved**0.5, uphill > 0

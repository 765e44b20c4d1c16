"""The convex priors λ Σ‖(Kx)_i‖, where K takes wavelets or differences."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from sparsecode.functions import TotalVariation
from sparsecode.functions.shrinkage import group_norms, shrink
from sparsecode.inverse import _kernels
from sparsecode.methods.admm_driver import Step
from sparsecode.methods.gradient import Momentum
from sparsecode.model.sweep import Sums, square_sums
from sparsecode.operators.differences import curvatures, differences, differences_adjoint, smoothed
from sparsecode.operators.wavelets import full_depth, transformed
from sparsecode.runtime.numerics import Array, aligned_zeros, inner, plain
from sparsecode.tv.images import DualStep, by_rows, projected_step
from sparsecode.tv.planes import Planes

_WAVELET = "db4"  # The usual choice for photographs and MRI, and the default of `Wavelet`.


class Prior(ABC):
    """K maps images in the user's shape to coefficients, which have the layout of `Planes`."""

    norm_squared = 1.0  # Of K.
    usual_lam: float  # Times the rule of `weight.py`; measured on blur, k-space and missing pixels.

    def __init__(self, planes: Planes, nonneg: bool) -> None:
        self.planes, self.nonneg = planes, nonneg

    @abstractmethod
    def analyse(self, x: Array) -> Array:
        """Kx."""

    @abstractmethod
    def synthesise(self, u: Array) -> Array:
        """Kᴴu."""

    @abstractmethod
    def lengths(self, u: Array) -> Array:
        """The norm of each group of coefficients; it broadcasts against them."""

    @abstractmethod
    def shortest(self, c: Array) -> Array:
        """The shortest u with Kᴴu = c, for a c that is orthogonal to the `free_images`."""

    def free_images(self) -> list[Array]:
        """A basis, over the real numbers, of the images that cost nothing."""
        return []

    def power(self) -> Array:
        """The eigenvalues of the KᴴK that `split` uses, for the FFT over the user's shape."""
        return np.ones(self.planes.shape)

    def value(self, x: Array) -> float:
        return float(self.lengths(self.analyse(x)).sum(dtype=float))

    def within(self, u: Array, radius: float) -> Array:
        """The nearest u whose groups are no longer than `radius`."""
        return u * (radius / np.maximum(self.lengths(u), radius))

    def exact_prox(self, v: Array, weight: float) -> tuple[Array, float] | None:
        """argmin weight · prior(x) + ½‖x − v‖² and the prior there, if there is a direct way."""
        return None

    def prepared(self, v: Array, weight: float) -> Array:
        """v, in the form in which `dual_step` wants it."""
        return v / weight

    def dual_step(self, y: Array, factor: float, u: Array, before: Array, new: Array) -> Array:
        """A step on the dual of the prox, as the kernel of total variation does it."""
        point = u + factor * (u - before)
        x = self.feasible(y - self.synthesise(point))
        new[...] = self.within(point + self.analyse(x) / self.norm_squared, 1.0)
        move = point - new
        return np.array([inner(move, new - u), inner(move, move), inner(new, new)])

    def feasible(self, x: Array) -> Array:
        return np.maximum(x, 0) if self.nonneg else x

    @abstractmethod
    def split(self, x: Array, z: Array, u: Array, step: Step, lam: float) -> tuple[Array, Sums]:
        """ADMM's steps on z = Kx and on the scaled dual u, in place. Returns Kᴴ(z − u)."""


class Prox:
    """A prior's proximal operator. Without a direct way, it takes fast steps on the dual.

    They go on from the last call's dual variable, and use no product with A.
    """

    def __init__(self, prior: Prior, u: Array) -> None:
        self.prior, self.duals = prior, [aligned_zeros(u.shape, u.dtype) for _ in range(3)]
        self.u[...] = u
        self.value: float | None = None  # Of the prior at the last x, where that came for free.

    @property
    def u(self) -> Array:
        """The dual variable, whose groups are no longer than 1."""
        return self.duals[0]

    def __call__(self, v: Array, weight: float, error: float, most: int) -> Array:
        """It stops after `most` steps, or at one that moves x by less than about `error`."""
        prior, momentum, factor = self.prior, Momentum(), 0.0
        if exact := prior.exact_prox(v, weight):
            x, self.value = exact
            return x
        y = prior.prepared(v, weight)
        for count in range(most):
            u, before, new = self.duals
            uphill, moved, _ = prior.dual_step(y, factor, u, before, new)
            self.duals, factor = [new, u, before], momentum.next(uphill > 0)
            if count and weight**2 * prior.norm_squared * moved <= error**2:
                break
        return prior.feasible(v - weight * prior.synthesise(self.u))


class WaveletPrior(Prior):
    """The ℓ1 norm of all coefficients, in each channel on its own."""

    usual_lam = 1.0

    def _transformed(self, planes: Array, inverse: bool) -> Array:
        ndim = self.planes.ndim
        return transformed(
            planes, ndim, _WAVELET, full_depth(planes.shape[-ndim:], _WAVELET), inverse
        )

    def analyse(self, x: Array) -> Array:
        return self._transformed(self.planes.inward(x), inverse=False)

    def synthesise(self, u: Array) -> Array:
        return self.planes.outward(self._transformed(u, inverse=True))

    def lengths(self, u: Array) -> Array:
        return np.abs(u)

    def shortest(self, c: Array) -> Array:
        return self.analyse(c)

    def exact_prox(self, v: Array, weight: float) -> tuple[Array, float] | None:
        if self.nonneg:
            return None
        c = _shrunk(self.analyse(v), weight)
        return self.synthesise(c), float(np.abs(c).sum(dtype=float))

    def split(self, x: Array, z: Array, u: Array, step: Step, lam: float) -> tuple[Array, Sums]:
        c = self.analyse(x)
        v = step.alpha * c + (1 - step.alpha) * z + step.rescale * u
        new = _shrunk(v, lam / step.rho)
        sums = square_sums(v, c, z, new)
        z[...], u[...] = new, v - new
        return self.synthesise(z - u), sums


def _shrunk(c: Array, threshold: float) -> Array:
    return shrink(c, np.ones((1, c.shape[-1])), threshold)


class VariationPrior(Prior):
    """Isotropic total variation. One norm spans all directions and channels of a pixel."""

    usual_lam = 0.5

    def __init__(self, planes: Planes, nonneg: bool) -> None:
        super().__init__(planes, nonneg)
        self.sides = max(planes.ndim, 2)  # The kernels take a signal for a picture of one row.
        self.norm_squared = 4.0 * planes.ndim

    def analyse(self, x: Array) -> Array:
        return differences(self.planes.inward(x), self.sides)

    def synthesise(self, u: Array) -> Array:
        return self.planes.outward(differences_adjoint(u))

    def lengths(self, u: Array) -> Array:
        return group_norms(u, (0, 2))

    @cached_property
    def _grid(self) -> tuple[int, ...]:
        return self.planes.inward(np.zeros(self.planes.shape, np.float32)).shape

    @cached_property
    def _curvatures(self) -> Array:
        return curvatures(self._grid[-self.planes.ndim :])

    def shortest(self, c: Array) -> Array:
        return differences(smoothed(self.planes.inward(c), self._curvatures), self.sides)

    def free_images(self) -> list[Array]:
        units = np.eye(self._grid[1]).reshape(-1, 1, self._grid[1], 1, 1, 1)
        return [plain(self.planes.outward(np.broadcast_to(unit, self._grid))) for unit in units]

    def power(self) -> Array:
        sides = list(self.planes.shape)
        if self.planes.channel_axis is not None:
            sides[self.planes.channel_axis] = 1
        return np.broadcast_to(curvatures(sides, circular=True), self.planes.shape)

    def exact_prox(self, v: Array, weight: float) -> tuple[Array, float] | None:
        if v.ndim > 1 or np.iscomplexobj(v):
            return None
        x = self.feasible(TotalVariation().prox(v, weight))
        return x, self.value(x)

    def prepared(self, v: Array, weight: float) -> Array:
        planes = self.planes.inward(v)
        return np.multiply(planes, 1 / weight, out=aligned_zeros(planes.shape, planes.dtype))

    def dual_step(self, y: Array, factor: float, u: Array, before: Array, new: Array) -> Array:
        floor = 0.0 if self.nonneg else -np.inf
        step = DualStep(factor, 1 / self.norm_squared, True, floor)
        return projected_step(y, step, u, before, new)

    def split(self, x: Array, z: Array, u: Array, step: Step, lam: float) -> tuple[Array, Sums]:
        planes = self.planes.inward(x)
        sums = np.sum(by_rows(_kernels.shrink_differences, planes, step, lam, z, u), axis=0)
        out = np.empty_like(planes)
        by_rows(_kernels.spread_differences, out, z, u)
        return self.planes.outward(out), Sums(*sums)

"""The analysis operator K, whose output the regulariser sees; and wavelets as one.

`tv/differences.py` has the other. An image and its coefficients are each a batch of one.
"""

from abc import abstractmethod

import numpy as np

from sparsecode.functions.term import Term, WeightedL1
from sparsecode.methods.admm_driver import Step
from sparsecode.methods.dual_prox import DualProx
from sparsecode.model.sums import Sums, square_sums
from sparsecode.operators.planes import Planes
from sparsecode.operators.protocol import LinearMap
from sparsecode.operators.wavelets import full_depth, transformed
from sparsecode.runtime.numerics import Array

_WAVELET = "db4"  # The usual choice for photographs and MRI, and the default of `Wavelet`.


class Analysis(LinearMap):
    """What the solvers need of K, besides its products."""

    usual_lam: (
        float  # Times the rule of `from_noise`; measured on blur, k-space and missing pixels.
    )

    @abstractmethod
    def regulariser(self, lam: float) -> Term:
        """λ times the norm that goes with these coefficients."""

    @abstractmethod
    def shortest(self, c: Array) -> Array:
        """The shortest u with Kᴴu = c, for a c that is orthogonal to the `free_images`."""

    def free_images(self) -> list[Array]:
        """A basis, over the real numbers, of the images with Kx = 0."""
        return []

    @abstractmethod
    def power(self) -> Array:
        """The eigenvalues of the KᴴK that `split` uses, by the frequencies of an image's FFT."""

    def prox(self, regulariser: Term, dual: Array, nonneg: bool) -> DualProx:
        """That of regulariser(Kx), starting from this dual variable."""
        return DualProx(regulariser, self, dual, nonneg)

    def split(
        self, regulariser: Term, x: Array, z: Array, u: Array, step: Step
    ) -> tuple[Array, Sums]:
        """ADMM's steps on z = Kx and on the scaled dual u, in place. Returns Kᴴ(z − u)."""
        kx = self.forward(x)
        v = step.alpha * kx + (1 - step.alpha) * z + step.rescale * u
        new = regulariser.prox(v, 1 / step.rho)
        sums = square_sums(v, kx, z, new)
        z[...], u[...] = new, v - new
        return self.adjoint(z - u), sums


class Wavelets(Analysis):
    """Orthonormal, in each channel on its own, under the ℓ1 norm."""

    norm = usual_lam = 1.0

    def __init__(self, planes: Planes) -> None:
        self.planes = planes

    def _transformed(self, planes: Array, inverse: bool) -> Array:
        ndim = self.planes.ndim
        depth = full_depth(planes.shape[-ndim:], _WAVELET)
        return transformed(planes, ndim, _WAVELET, depth, inverse)

    def forward(self, x: Array) -> Array:
        return self._transformed(self.planes.inward(x), inverse=False)[None]

    def adjoint(self, u: Array) -> Array:
        return self.planes.outward(self._transformed(u, inverse=True))

    def regulariser(self, lam: float) -> Term:
        return WeightedL1(np.ones((1, self.planes.grid[-1])), lam)

    def shortest(self, c: Array) -> Array:
        return self.forward(c)

    def power(self) -> Array:
        return np.ones(self.planes.shape)

    def prox(self, regulariser: Term, dual: Array, nonneg: bool) -> DualProx:
        kind = DualProx if nonneg else _OrthonormalProx
        return kind(regulariser, self, dual, nonneg)


class _OrthonormalProx(DualProx):
    """It is exact, and so has no use for the dual variable."""

    def __call__(self, v: Array, step: float, error: float, most: int) -> Array:
        coefficients = self.g.prox(self.K.forward(v), step)
        self.value = self.g.value(coefficients)
        return self.K.adjoint(coefficients)

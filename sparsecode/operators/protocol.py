"""A dictionary D as the solvers see it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from sparsecode.conv.stencil import Stencil
from sparsecode.core.arrays import Array


class Frame(ABC):
    """A linear map from codes (B, P, M) to signals (B, N), for any number B of signals.

    Each method works in the precision of its argument.
    """

    n_samples: int
    code_shape: tuple[int, int]
    energy: float  # The mean squared norm of the atoms.

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Dx."""

    @abstractmethod
    def adjoint(self, r: Array) -> Array:
        """Dᴴr."""

    @abstractmethod
    def resolve(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        """(DDᴴ + shift · I)⁻¹ e. An iterative solve starts from `guess`."""

    def normal(self, r: Array) -> Array:
        """DDᴴr."""
        return self.forward(self.adjoint(r))

    def diagonalised(self, n_signals: int) -> "tuple[Frame, Array, Array] | None":
        """The frame UᵀD, the orthogonal U and the diagonal UᵀDDᵀU, if they speed up a batch."""
        return None

    def can_project(self) -> bool:
        """Whether `project` is available."""
        return False

    def project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        """The r and DDᴴr for which Dᴴr is the shortest x with ‖Dx − e‖ ≤ σ, for each signal."""
        raise NotImplementedError

    def stencil(self, n_signals: int, dtype: np.dtype[Any]) -> Stencil | None:
        """The frame as a small dense product, where the fused kernels are the fastest way."""
        return None

    def forward_double(self, x: Array) -> Array:
        """Dx in double precision."""
        return self.forward(x.astype(np.result_type(x, np.float64), copy=False))

    def peaks(self, r: Array, one_sided: bool) -> Array:
        """For each signal, the largest of |Dᴴr|, or of Dᵀr and 0."""
        if (stencil := self.stencil(len(r), r.dtype)) is not None:
            return stencil.peaks(r, one_sided)
        c = self.adjoint(r).reshape(len(r), -1)
        return (c if one_sided else np.abs(c)).max(1, initial=0)

    def least_squares(
        self, atoms: Array, scale: Array | float, target: Array, max_iter: int | None = None
    ) -> Array:
        """The coefficients, at the True `atoms` (B, P, M), that minimise ‖scale · Dx − target‖."""

        def forward(values: Array) -> Array:
            codes = np.zeros(atoms.shape, target.dtype)
            codes[atoms] = values
            return (scale * self.forward(codes)).ravel()

        def adjoint(r: Array) -> Array:
            return self.adjoint(scale * r.reshape(target.shape))[atoms]

        chosen = LinearOperator((target.size, atoms.sum()), forward, adjoint, dtype=target.dtype)
        limit = max_iter or 100 + 10 * min(chosen.shape)
        return lsqr(chosen, target.ravel(), atol=1e-15, btol=1e-15, conlim=0, iter_lim=limit)[0]

"""What dense matrices, sparse matrices and operators have in common as dictionaries."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.core.arrays import Array, epsilon, inner, norm, ratios, row_dots
from sparsecode.core.linalg import spectral_norm
from sparsecode.operators.protocol import Frame


class ColumnFrame(Frame):
    """A frame of M atoms that can be read one by one. Orthonormal rows need no factorisation."""

    dtype: np.dtype[Any]

    @abstractmethod
    def columns(self, atoms: Array) -> Array:
        """Some atoms, one in each row."""

    @abstractmethod
    def _resolve(self, e: Array, shift: float, guess: Array | None) -> Array: ...

    def _project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        """Random signs r, and Dᴴr."""
        r = np.random.default_rng(0).choice([-1.0, 1.0], (2, self.n_samples))
        r = r.astype(np.result_type(r, self.dtype))
        return r, self.adjoint(r)

    @cached_property
    def tight(self) -> float | None:
        """The number a, if DDᴴ = aI."""
        r, c = self._probe
        gain = inner(c, c) / inner(r, r)
        error = norm(self.forward(c) - gain * r)
        return gain if error < max(10 * epsilon(self.dtype), 1e-11) * gain * norm(r) else None

    @cached_property
    def norm(self) -> float:
        """The largest singular value."""
        return spectral_norm(
            lambda x: self.forward(x.reshape(1, 1, -1)).ravel(),
            lambda r: self.adjoint(r.reshape(1, -1)).ravel(),
            (self.n_samples, self.code_shape[1]),
            self.dtype,
        )

    def resolve(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        return e / (self.tight + shift) if self.tight else self._resolve(e, shift, guess)

    def project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        if not self.tight:
            return self._project(e, sigma)
        lengths = np.sqrt(row_dots(e, e))
        fitted = ratios(np.maximum(lengths - sigma, 0), lengths).astype(lengths.dtype)[:, None] * e
        return fitted / self.tight, fitted

"""What a linear operator must offer, and what the solvers derive from that."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from sparsecode.core.arrays import Array, double, epsilon, inner, norm, ratios, row_dots
from sparsecode.core.linalg import conjugate_gradients, spectral_norm


class Operator(Protocol):
    """A linear map A, known by its products. A SciPy `LinearOperator` is one; so is a plain class.

    Three further members are used if they exist:

    - ``dtype``, which otherwise is that of what `matvec` returns;
    - ``spectral_norm``, an upper bound on ‖A‖, which saves estimating it;
    - ``solve_gram(y, shift)``, which returns (AAᴴ + shift · I)⁻¹y and saves ADMM an inner solve.
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    def matvec(self, x: Array) -> Array:
        """Return Ax, for a vector x."""

    def rmatvec(self, y: Array) -> Array:
        """Return Aᴴy, for a vector y."""


class LinearMap(ABC):
    """An operator as every method sees it: on arrays of whatever shape its problem has."""

    norm: float  # The largest singular value, or a little more.

    @abstractmethod
    def forward(self, x: Array, /) -> Array:
        """Dx."""

    @abstractmethod
    def adjoint(self, r: Array, /) -> Array:
        """Dᴴr."""


class Synthesis(LinearMap):
    """A dictionary: it maps codes (B, *code_shape) to signals (B, n_samples), for any number B.

    Everything here follows from the two products, and works in the precision of its argument. A
    dictionary overrides what it can do faster.
    """

    n_samples: int
    code_shape: tuple[int, ...]
    dtype: np.dtype[Any]
    solves_exactly = False  # Whether `solve_gram` is exact to rounding.

    def normal(self, r: Array) -> Array:
        """DDᴴr."""
        return self.forward(self.adjoint(r))

    def forward_double(self, x: Array) -> Array:
        """Dx in double precision."""
        return self.forward(double(x))

    def peaks(self, r: Array, one_sided: bool) -> Array:
        """For each signal, the largest of |Dᴴr|, or of Dᵀr and 0."""
        c = self.adjoint(r).reshape(len(r), -1)
        return (c if one_sided else np.abs(c)).max(1, initial=0)

    def columns(self, atoms: Array) -> Array:
        """The atoms with these flat indices, one in each row."""
        dtype, size = np.result_type(self.dtype, float), int(np.prod(self.code_shape))
        units = (np.eye(1, size, atom, dtype).reshape(1, *self.code_shape) for atom in atoms)
        return np.concatenate([self.forward(unit) for unit in units])

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        """Random signs r, and Dᴴr."""
        r = np.random.default_rng(0).choice([-1.0, 1.0], (2, self.n_samples))
        r = r.astype(np.result_type(r, self.dtype))
        return r, self.adjoint(r)

    @cached_property
    def energy(self) -> float:
        """The mean squared norm of the atoms."""
        _, c = self._probe
        return inner(c, c) / c.size

    @cached_property
    def tight(self) -> float | None:
        """The number a, if DDᴴ = aI. Such a dictionary needs no linear solve."""
        r, c = self._probe
        gain = inner(c, c) / inner(r, r)
        error = norm(self.forward(c) - gain * r)
        return gain if error < max(10 * epsilon(self.dtype), 1e-11) * gain * norm(r) else None

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return spectral_norm(
            lambda x: self.forward(x.reshape(1, *self.code_shape)).ravel(),
            lambda r: self.adjoint(r.reshape(1, -1)).ravel(),
            (self.n_samples, int(np.prod(self.code_shape))),
            self.dtype,
        )

    def solve_gram(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        """(DDᴴ + shift · I)⁻¹ e. An iterative solve starts from `guess`."""
        if self.tight:
            return e / (self.tight + shift)
        # A rough solve is enough: the guess improves, and so the error vanishes, as ADMM converges.
        first = np.zeros_like(e) if guess is None else guess
        return conjugate_gradients(lambda r: self.normal(r) + shift * r, e, first, 1e-2, 100)

    def can_project(self) -> bool:
        """Whether `project` is available."""
        return bool(self.tight)

    def project(self, e: Array, sigma: Array) -> tuple[Array, Array]:
        """The r and DDᴴr for which Dᴴr is the shortest x with ‖Dx − e‖ ≤ σ, for each signal."""
        lengths = np.sqrt(row_dots(e, e))
        fitted = ratios(np.maximum(lengths - sigma, 0), lengths).astype(lengths.dtype)[:, None] * e
        return fitted / self.tight, fitted

    def least_squares(
        self, atoms: Array, scale: Array | float, target: Array, max_iter: int | None = None
    ) -> Array:
        """The codes, zero but at the True `atoms`, that minimise ‖scale · Dx − target‖."""

        def spread(values: Array) -> Array:
            codes = np.zeros(atoms.shape, target.dtype)
            codes[atoms] = values
            return codes

        chosen = LinearOperator(
            (target.size, atoms.sum()),
            lambda values: (scale * self.forward(spread(values))).ravel(),
            lambda r: self.adjoint(scale * r.reshape(target.shape))[atoms],
            dtype=target.dtype,
        )
        limit = max_iter or 100 + 10 * min(chosen.shape)
        found = lsqr(chosen, target.ravel(), atol=1e-15, btol=1e-15, conlim=0, iter_lim=limit)
        return spread(found[0])

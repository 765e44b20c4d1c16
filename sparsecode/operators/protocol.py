"""What a linear operator must offer, and what the solvers derive from that."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np

from sparsecode.core.linalg import EXACT, ROUGH, conjugate_gradients, spectral_norm
from sparsecode.operators import least_squares
from sparsecode.operators.least_squares import Fit
from sparsecode.runtime.numerics import (
    Array,
    Transform,
    double,
    epsilon,
    inner,
    is_uneven,
    norm,
    row_dots,
)

_PROBES = 8  # Random products that give each length to within a factor of 2, almost surely.
_FACTORISATION_WORK = 1e9  # Multiply-adds: under a second.
_TINY = 1e-300
_PRODUCT_COST = 100  # A guess at the multiply-adds of an operator, for each coefficient.


class Operator(Protocol):
    """A linear map A, known by its products. A SciPy `LinearOperator` is one; so is a plain class.

    Three further members are used if they exist:

    - ``dtype``, which otherwise is that of what `matvec` returns;
    - ``spectral_norm``, an upper bound on ‖A‖, which saves estimating it;
    - ``solve_gram(y, shift)``, which returns (AAᴴ + shift · I)⁻¹y and saves ADMM an inner solve.

    Examples
    --------
    >>> import sparsecode as sc
    >>> class Reversal:
    ...     shape = (2, 2)
    ...     def matvec(self, x):
    ...         return x[::-1]
    ...     rmatvec = matvec
    >>> sc.BPDN(Reversal(), lam=1).solve([3, 0]).x.round(3).tolist()
    [0.0, 2.0]
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""

    def matvec(self, x: Array) -> Array:
        """Return Ax, for a vector x.

        Parameters
        ----------
        x : ndarray
            One entry for each column.

        Returns
        -------
        ndarray
        """

    def rmatvec(self, y: Array) -> Array:
        """Return Aᴴy, for a vector y.

        Parameters
        ----------
        y : ndarray
            One entry for each row.

        Returns
        -------
        ndarray
        """


def is_operator(value: object) -> bool:
    return hasattr(value, "matvec")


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
    stores_atoms = False  # Whether `columns` needs no products.
    sparse: Any = None  # The dictionary as a CSC matrix, if it is stored as one.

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
        dtype, size = np.result_type(self.dtype, float), math.prod(self.code_shape)
        units = (np.eye(1, size, atom, dtype).reshape(1, *self.code_shape) for atom in atoms)
        return np.concatenate([self.forward(unit) for unit in units])

    @cached_property
    def _probe(self) -> tuple[Array, Array]:
        """Random signals r, and Dᴴr. Mere signs could cancel exactly, as between equal rows."""
        r = np.random.default_rng(0).standard_normal((2, self.n_samples))
        r = r.astype(np.result_type(r, self.dtype))
        return r, self.adjoint(r)

    @cached_property
    def energy(self) -> float:
        """The mean squared norm of the atoms."""
        r, c = self._probe
        return inner(c, c) / inner(r, r) / self.redundancy

    @cached_property
    def redundancy(self) -> float:
        """The number of coefficients for each sample."""
        return math.prod(self.code_shape) / self.n_samples

    @cached_property
    def atom_lengths(self) -> Array:
        """Of the atoms along the codes' last axis; here only an estimate."""
        c = self.adjoint(self._random(self.n_samples))
        return np.sqrt(np.mean(np.abs(c.reshape(-1, c.shape[-1])) ** 2, axis=0))

    @cached_property
    def row_lengths(self) -> Array:
        """Likewise."""
        return np.sqrt(np.mean(np.abs(self.forward(self._random(*self.code_shape))) ** 2, axis=0))

    @cached_property
    def uneven_rows(self) -> Array | None:
        """The lengths of the rows, if they differ much."""
        return self.row_lengths if not self.tight and is_uneven(self.row_lengths) else None

    def _random(self, *shape: int) -> Array:
        values = np.random.default_rng(0).standard_normal((_PROBES, *shape))
        return values.astype(np.result_type(self.dtype, float))

    @cached_property
    def tight(self) -> float | None:
        """The number a, if DDᴴ = aI. Such a dictionary needs no linear solve."""
        r, c = self._probe
        gain = inner(c, c) / inner(r, r)
        error = norm(self.forward(c) - gain * r)
        return gain if error < max(10 * epsilon(self.dtype), 1e-11) * gain * norm(r) else None

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self._estimated_norm(EXACT)

    def with_rough_norm(self) -> Self:
        """A copy whose `norm` may be a little too large, for far fewer products."""
        rough = copy.copy(self)
        rough.norm = vars(self).get("norm") or self._estimated_norm(ROUGH)
        return rough

    def _estimated_norm(self, tol: float) -> float:
        return spectral_norm(
            lambda x: self.forward(x.reshape(1, *self.code_shape)).ravel(),
            lambda r: self.adjoint(r.reshape(1, -1)).ravel(),
            (self.n_samples, math.prod(self.code_shape)),
            self.dtype,
            tol,
        )

    def gram_norm(self, dtype: np.dtype[Any]) -> float:
        """‖DDᴴ‖, from what `solve_gram` needs anyway in that precision."""
        return self.tight or self.norm**2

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
        shares = 1 - sigma / np.maximum(lengths, sigma + _TINY)
        fitted = shares.astype(lengths.dtype)[:, None] * e
        return fitted * (1 / (self.tight or 1.0)), fitted

    def projector(self, target: Array, sigma: Array) -> Transform:
        """The map from x to the shortest c with ‖D(x + c) − target‖ ≤ σ, if it `can_project`."""
        return lambda x: self.adjoint(self.project(target - self.forward(x), sigma)[0])

    def fit(self, atoms: Array, scale: Array | None, target: Array) -> Fit:
        """The codes, zero but at the True `atoms`, that minimise ‖scale · Dx − target‖."""
        scale = np.ones((1, 1)) if scale is None else scale
        shared = (atoms == atoms[:1]).all() and (scale == scale[:1]).all()
        x, rest, doubt = np.zeros(atoms.shape, target.dtype), target.copy(), np.zeros(len(target))
        for group in [np.arange(len(x))] if shared else np.arange(len(x))[:, None]:
            chosen, weights = np.flatnonzero(atoms[group[0]]), scale[group[0] % len(scale)]
            if not len(chosen):
                continue
            if self._affords_factorisation(len(chosen)):
                columns = (weights * double(self.columns(chosen))).T
                fits = [(group, least_squares.by_factorisation(columns, target[group]))]
            else:
                fits = [(b, self._fit_by_products(chosen, weights, target[b])) for b in group]
            for which, fit in fits:
                x.reshape(len(x), -1)[np.reshape(which, (-1, 1)), chosen] = fit.x
                rest[which], doubt[np.ravel(which)] = fit.rest, fit.doubt
        return Fit(x, np.where(scale > 0, rest, target), doubt)

    def _affords_factorisation(self, n_atoms: int) -> bool:
        products = 0 if self.stores_atoms else _PRODUCT_COST * math.prod(self.code_shape)
        factorisation = self.n_samples * min(n_atoms, self.n_samples)
        return n_atoms * (products + factorisation) <= _FACTORISATION_WORK

    def _fit_by_products(self, chosen: Array, weights: Array, target: Array) -> Fit:
        def forward(values: Array) -> Array:
            codes = np.zeros(math.prod(self.code_shape), target.dtype)
            codes[chosen] = values
            return weights * self.forward(codes.reshape(1, *self.code_shape))[0]

        def adjoint(r: Array) -> Array:
            return self.adjoint((weights * r)[None]).take(chosen)

        lengths = self.atom_lengths[chosen % self.code_shape[-1]]
        return least_squares.by_products(forward, adjoint, lengths, target)

    def rescaled(self, columns: Array | float, rows: Array | float) -> Synthesis:
        """The dictionary with its atoms and its rows multiplied by these factors."""
        return _Rescaled(self, columns, rows)


class _Rescaled(Synthesis):
    def __init__(self, inner: Synthesis, columns: Array | float, rows: Array | float) -> None:
        self.inner, self.atom_factors, self.row_factors = inner, columns, rows
        self.n_samples, self.code_shape, self.dtype = inner.n_samples, inner.code_shape, inner.dtype

    def forward(self, x: Array) -> Array:
        return (self.row_factors * self.inner.forward(self.atom_factors * x)).astype(x.dtype)

    def adjoint(self, r: Array) -> Array:
        return (self.atom_factors * self.inner.adjoint(self.row_factors * r)).astype(r.dtype)

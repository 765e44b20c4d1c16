"""Circular convolution with a bank of filters, directly or by one FFT for each filter."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.conv.sherman_morrison import ShermanMorrison, spectra_of
from sparsecode.conv.stencil import Stencil, Stencilled, whole_vectors
from sparsecode.operators.least_squares import Fit
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, complex_if, double, inner, ratios, row_dots

_FFT_COST = 45  # The time of the FFT form for each coefficient and log₂(size), in multiply-adds.
_DEPENDENT = 1e-15  # A response this far below the largest is the rounding of the transform.


class FilterBank(Stencilled):
    """Filters (*extent, C, M) on signals (*shape, C); the codes of one are (positions, M).

    Complex signals need filters of a complex dtype.
    """

    solves_exactly = True
    tight = uneven_rows = None

    def __init__(self, filters: Array, shape: tuple[int, ...]) -> None:
        super().__init__(filters, shape)
        self.code_shape = math.prod(shape), filters.shape[-1]
        self.energy = inner(double(filters), double(filters)) / filters.shape[-1]

    @cached_property
    def atom_lengths(self) -> Array:
        return np.linalg.norm(double(self.filters).reshape(-1, self.filters.shape[-1]), axis=0)

    def rescaled(self, columns: Array | float, rows: Array | float) -> "FilterBank":
        return FilterBank(self.filters * columns, self.shape)

    def fit(self, atoms: Array, scale: Array | None, target: Array) -> Fit:
        """Whole maps are fitted frequency by frequency. With gaps, that serves if it is exact."""
        chosen = atoms[0, 0]
        if not chosen.any() or (atoms != chosen).any():
            return super().fit(atoms, scale, target)
        lengths = np.where(self.atom_lengths > 0, self.atom_lengths, 1)[chosen]
        responses = spectra_of(self.filters[..., chosen] / lengths, self.shape)
        left, values, right = _thin_svd(np.moveaxis(responses, (0, 1), (-2, -1)))
        kept = values > _DEPENDENT * values.max()
        if scale is not None and not (kept.all() and values.shape[-1] == len(responses)):
            return super().fit(atoms, scale, target)
        unscaled = target if scale is None else np.where(scale, ratios(target, scale), 0)
        spectra = self.transform(unscaled)
        along = kept * np.einsum("...ck,bc...->b...k", left.conj(), spectra)
        maps = np.einsum("...km,b...k->bm...", right.conj(), along / np.where(kept, values, 1))
        x = np.zeros(atoms.shape, target.dtype)
        x[..., chosen] = self.restore(maps).reshape(len(x), -1, len(lengths)) / lengths
        rest = spectra - np.einsum("...ck,b...k->bc...", left, along)
        rest = self.restore(rest * (kept.sum(-1) < len(responses)))
        condition = values.max() / values.min(where=kept, initial=np.inf)
        return Fit(x, rest, _DEPENDENT * condition * np.sqrt(row_dots(rest, rest)))

    def __reduce__(self) -> tuple[Any, ...]:
        return FilterBank, (self.filters, self.shape)

    def costs(self, dtype: np.dtype[Any]) -> tuple[float, float]:
        """Of a correlation, in multiply-adds for each position: directly, and by FFT."""
        positions, n_atoms = self.code_shape
        direct = self.filters[..., 0].size * whole_vectors(n_atoms, dtype)
        by_fft = _FFT_COST * n_atoms * (math.log2(positions) + 4 * self.filters.shape[-2])
        return direct, by_fft

    def stencil(self, n_signals: int, dtype: np.dtype[Any]) -> Stencil | None:
        direct, by_fft = self.costs(dtype)
        return (
            self._prepared(Stencil, dtype) if direct <= by_fft and self.dtype.kind != "c" else None
        )

    def forward(self, x: Array) -> Array:
        if stencil := self.stencil(len(x), x.dtype):
            return stencil.forward(x)
        responses = self._prepared(_responses, complex_if(x, self.dtype).dtype)
        return self.restore(np.einsum("cm...,bm...->bc...", responses, self.transform(x)))

    def forward_double(self, x: Array) -> Array:
        stencil = self.stencil(len(x), np.dtype(np.float64))
        return stencil.forward(x) if stencil else super().forward_double(x)

    def adjoint(self, r: Array) -> Array:
        if stencil := self.stencil(len(r), r.dtype):
            return stencil.adjoint(r)
        responses = self._prepared(_responses, complex_if(r, self.dtype).dtype)
        spectra = np.einsum("cm...,bc...->bm...", responses, self.transform(r).conj())
        return self.restore(np.conj(spectra, out=spectra)).reshape(len(r), *self.code_shape)

    def solve_gram(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        return self._prepared(ShermanMorrison, e.dtype).solve(e, shift)

    def normal(self, r: Array) -> Array:
        gram = self._prepared(ShermanMorrison, r.dtype)
        return gram.apply(r, gram.power)

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self.gram_norm(np.result_type(self.dtype, float)) ** 0.5

    def gram_norm(self, dtype: np.dtype[Any]) -> float:
        return float(self._prepared(ShermanMorrison, dtype).power.max())

    def transform(self, flat: Array) -> Array:
        """(B, positions · n) to spectra (B, n, *frequencies)."""
        planes = np.moveaxis(flat.reshape(len(flat), *self.shape, -1), -1, 1)
        planes = complex_if(planes, self.dtype)
        spectra = fft.forward(planes.reshape(-1, *self.shape), len(self.shape))
        return spectra.reshape(len(flat), -1, *spectra.shape[1:])

    def restore(self, spectra: Array) -> Array:
        planes = fft.inverse(
            spectra.reshape(-1, *spectra.shape[2:]), self.shape, self.dtype.kind != "c"
        )
        planes = planes.reshape(len(spectra), -1, self.code_shape[0])
        return np.ascontiguousarray(planes.swapaxes(1, 2)).reshape(len(spectra), -1)


def _thin_svd(matrices: Array) -> tuple[Array, Array, Array]:
    if matrices.shape[-1] > 1:
        return np.linalg.svd(matrices, full_matrices=False)
    lengths = np.linalg.norm(matrices, axis=-2, keepdims=True)  # Far faster than LAPACK on each.
    return ratios(matrices, lengths), lengths[..., 0], np.ones_like(lengths)


def _responses(filters: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    return spectra_of(filters.astype(dtype), shape)

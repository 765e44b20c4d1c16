"""Circular convolution with a bank of filters, directly or by one FFT for each filter."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.conv.stencil import Stencil, whole_vectors
from sparsecode.core import fft
from sparsecode.core.arrays import Array, double, inner
from sparsecode.operators.protocol import Frame

_FFT_COST = 45  # The time of the FFT form for each coefficient and log₂(size), in multiply-adds.


class ConvFrame(Frame):
    """Filters (*extent, C, M) on signals (*shape, C). `direct` overrides the choice by cost."""

    def __init__(self, filters: Array, shape: tuple[int, ...], direct: bool | None = None) -> None:
        self.filters, self.shape, self._direct = filters, shape, direct
        *self.extent, self.channels, n_atoms = filters.shape
        self.code_shape = math.prod(shape), n_atoms
        self.n_samples = math.prod(shape) * self.channels
        self.energy = inner(double(filters), double(filters)) / n_atoms
        self._cache: dict[tuple[str, Any], Any] = {}

    def stencil(self, n_signals: int, dtype: np.dtype[Any]) -> Stencil | None:
        positions, n_atoms = self.code_shape
        direct = self.filters[..., 0].size * whole_vectors(n_atoms, dtype)
        by_fft = _FFT_COST * n_atoms * (math.log2(positions) + 4 * self.channels)
        if not (direct <= by_fft if self._direct is None else self._direct):
            return None
        if ("stencil", dtype) not in self._cache:
            self._cache["stencil", dtype] = Stencil(self.filters, self.shape, dtype)
        return self._cache["stencil", dtype]

    def forward(self, x: Array) -> Array:
        if stencil := self.stencil(len(x), x.dtype):
            return stencil.forward(x)
        spectra = self._transform(x)
        return self._restore(np.einsum("cm...,bm...->bc...", self._responses(x.dtype), spectra))

    def forward_double(self, x: Array) -> Array:
        stencil = self.stencil(len(x), np.dtype(np.float64))
        return stencil.forward(x) if stencil else super().forward_double(x)

    def adjoint(self, r: Array) -> Array:
        if stencil := self.stencil(len(r), r.dtype):
            return stencil.adjoint(r)
        spectra = np.einsum(
            "cm...,bc...->bm...", self._responses(r.dtype), self._transform(r).conj()
        )
        return self._restore(np.conj(spectra, out=spectra)).reshape(len(r), *self.code_shape)

    def resolve(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        return self._filter(e, 1 / (self._diagonal(e.dtype)[0] + shift))

    def normal(self, r: Array) -> Array:
        return self._filter(r, self._diagonal(r.dtype)[0])

    def _filter(self, e: Array, gain: Array) -> Array:
        """Multiply each eigencomponent of DDᴴ in e by its gain."""
        basis = self._diagonal(e.dtype)[1]

        def multiply(spectra: Array) -> Array:
            if basis is None:
                return np.multiply(spectra, gain, out=spectra)
            rotated = gain * (basis[1] * spectra[:, :, None]).sum(1)
            return (basis[0] * rotated[:, None]).sum(2)

        planes = np.moveaxis(e.reshape(len(e), *self.shape, -1), -1, 1)
        solved = fft.filtered(planes, len(self.shape), multiply)
        return np.ascontiguousarray(np.moveaxis(solved, 1, -1)).reshape(e.shape)

    def _transform(self, flat: Array) -> Array:
        """(B, positions · n) to spectra (B, n, *frequencies)."""
        planes = np.moveaxis(flat.reshape(len(flat), *self.shape, -1), -1, 1)
        spectra = fft.rfft(planes.reshape(-1, *self.shape), len(self.shape))
        return spectra.reshape(len(flat), -1, *spectra.shape[1:])

    def _restore(self, spectra: Array) -> Array:
        planes = fft.irfft(spectra.reshape(-1, *spectra.shape[2:]), self.shape)
        planes = planes.reshape(len(spectra), -1, self.code_shape[0])
        return np.ascontiguousarray(planes.swapaxes(1, 2)).reshape(len(spectra), -1)

    def _responses(self, dtype: np.dtype[Any]) -> Array:
        """The filters' spectra, (C, M, *frequencies)."""
        if ("responses", dtype) not in self._cache:
            self._cache["responses", dtype] = _spectra(self.filters.astype(dtype), self.shape)
        return self._cache["responses", dtype]

    @cached_property
    def _gram(self) -> Array:
        """DDᴴ at each frequency, (C, C, *frequencies).

        It is the spectrum of the filters' summed correlations, which are short. They come from a
        grid just large enough to hold them, so no filter is transformed at the signal's size.
        """
        grid = tuple(min(2 * size - 1, n) for size, n in zip(self.extent, self.shape, strict=True))
        small = _spectra(double(self.filters), grid)
        products = np.einsum("am...,bm...->ab...", small, small.conj())
        lags = fft.irfft(products.reshape(-1, *products.shape[2:]), grid)
        places = [
            np.where(np.arange(g) < size, np.arange(g), np.arange(g) - g)
            for g, size in zip(grid, self.extent, strict=True)
        ]
        spread = np.zeros((len(lags), *self.shape))
        spread[np.ix_(np.arange(len(lags)), *places)] = lags
        gram = fft.rfft(spread, len(self.shape))
        return gram.reshape(self.channels, self.channels, *gram.shape[1:])

    def _diagonal(self, dtype: np.dtype[Any]) -> tuple[Array, tuple[Array, Array] | None]:
        """The eigenvalues of DDᴴ; with channels, also its eigenvectors and their conjugates."""
        if ("diagonal", dtype) not in self._cache:
            power, basis = self._gram[0].real, None
            if self.channels > 1:
                values, vectors = np.linalg.eigh(np.moveaxis(self._gram, (0, 1), (-2, -1)))
                power, vectors = np.moveaxis(values, -1, 0), np.moveaxis(vectors, (-2, -1), (0, 1))
                vectors = vectors.astype(np.result_type(dtype, np.complex64), order="C")
                basis = vectors, vectors.conj()
            self._cache["diagonal", dtype] = np.maximum(power, 0).astype(dtype, order="C"), basis
        return self._cache["diagonal", dtype]


def _spectra(filters: Array, shape: tuple[int, ...]) -> Array:
    """Filters (*extent, C, M) to their spectra on a grid, (C, M, *frequencies)."""
    padded = np.zeros((*filters.shape[-2:], *shape), filters.dtype)
    padded[:, :, *map(slice, filters.shape[:-2])] = np.moveaxis(filters, (-2, -1), (0, 1))
    spectra = fft.rfft(padded.reshape(-1, *shape), len(shape))
    return spectra.reshape(*filters.shape[-2:], *spectra.shape[1:])

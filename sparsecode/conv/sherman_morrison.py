"""ADMM's linear solve for a bank of filters, by Sherman–Morrison in the Fourier domain.

At each frequency the x-step is (dᴴd + ρI) x = dᴴs + ρw, where d holds the M filters' responses.
The Sherman–Morrison formula turns this system of order M into

    x = w + dᴴr,    r = (s − dw) / (ρ + ddᴴ)

So r is one image, however many filters there are, and a new ρ costs nothing. With C channels ddᴴ
is a C × C matrix, and the division takes place in its eigenbasis.
"""

from typing import Any

import numpy as np

from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, double


def spectra_of(filters: Array, shape: tuple[int, ...]) -> Array:
    """Filters (*extent, C, M) to their spectra on a grid, (C, M, *frequencies)."""
    padded = np.zeros((*filters.shape[-2:], *shape), filters.dtype)
    padded[:, :, *map(slice, filters.shape[:-2])] = np.moveaxis(filters, (-2, -1), (0, 1))
    spectra = fft.forward(padded.reshape(-1, *shape), len(shape))
    return spectra.reshape(*filters.shape[-2:], *spectra.shape[1:])


def gram_of(filters: Array, shape: tuple[int, ...]) -> Array:
    """ddᴴ at each frequency, (C, C, *frequencies).

    It is the spectrum of the filters' summed correlations, which are short. They come from a grid
    just large enough to hold them, so no filter is transformed at the signal's size.
    """
    *extent, channels, _ = filters.shape
    grid = tuple(min(2 * size - 1, n) for size, n in zip(extent, shape, strict=True))
    small = spectra_of(double(filters), grid)
    products = np.einsum("am...,bm...->ab...", small, small.conj())
    lags = fft.inverse(products.reshape(-1, *products.shape[2:]), grid, np.isrealobj(filters))
    places = [np.r_[:size, size - n : 0] for n, size in zip(grid, extent, strict=True)]
    spread = np.zeros((len(lags), *shape), lags.dtype)
    spread[np.ix_(np.arange(len(lags)), *places)] = lags
    gram = fft.forward(spread, len(shape))
    return gram.reshape(channels, channels, *gram.shape[1:])


class ShermanMorrison:
    """DDᴴ, diagonalised, for signals (B, samples) of one shape and precision."""

    def __init__(self, filters: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        filters = filters.astype(np.result_type(filters, dtype))
        gram, self.shape, self.basis = gram_of(filters, shape), shape, None
        power = gram[0].real
        if len(gram) > 1:
            values, vectors = np.linalg.eigh(np.moveaxis(gram, (0, 1), (-2, -1)))
            power, vectors = np.moveaxis(values, -1, 0), np.moveaxis(vectors, (-2, -1), (0, 1))
            self.basis = vectors.astype(np.result_type(dtype, np.complex64), order="C")
            self.conjugates = self.basis.conj()
        self.power = np.maximum(power, 0).astype(np.finfo(dtype).dtype, order="C")

    def solve(self, e: Array, shift: float) -> Array:
        """r = (DDᴴ + shift · I)⁻¹ e."""
        return self.apply(e, 1 / (self.power + shift))

    def apply(self, e: Array, gain: Array) -> Array:
        """Multiply each eigencomponent of e by its gain."""

        def multiply(spectra: Array) -> Array:
            if self.basis is None:
                return np.multiply(spectra, gain, out=spectra)
            rotated = gain * (self.conjugates * spectra[:, :, None]).sum(1)
            return (self.basis * rotated[:, None]).sum(2)

        planes = np.moveaxis(e.reshape(len(e), *self.shape, -1), -1, 1)
        solved = fft.filtered(planes, len(self.shape), multiply)
        return np.ascontiguousarray(np.moveaxis(solved, 1, -1)).reshape(e.shape)

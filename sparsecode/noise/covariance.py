"""The covariance of stationary noise, in the forms that a patch filter asks for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage

from sparsecode.runtime.numerics import Array

# Lags kept for each frequency of a spectrum. After two halvings, twice a block's width is left.
_LAGS_PER_FREQUENCY = 8


@dataclass(frozen=True)
class Covariance:
    """Noise in C components that are independent of each other.

    lags[i, j, k, c] is the covariance of two samples of component c that lie (±i, ±j, ±k) apart.
    """

    lags: Array
    has_blotches: bool = False  # Whether noise in the colours goes on beyond these lags.

    @classmethod
    def white(cls, components: int) -> "Covariance":
        """Independent samples of variance 1."""
        return cls(np.ones((1, 1, 1, components)))

    @classmethod
    def from_spectrum(cls, spectrum: Array) -> "Covariance":
        """From positive variances (d, h, w, C) of a block's DCT coefficients.

        Coefficient k of n stands for the frequency πk/n. The spectrum is interpolated between
        these, and its cosine transform is the covariance.
        """
        axes = [axis for axis in range(3) if spectrum.shape[axis] > 1]
        logarithms = np.log(spectrum)
        for axis in axes:
            n = spectrum.shape[axis]
            finer = np.linspace(0, n, _LAGS_PER_FREQUENCY * n + 1)
            shares = np.array([np.interp(finer, np.arange(n), unit) for unit in np.eye(n)])
            logarithms = np.moveaxis(np.moveaxis(logarithms, axis, -1) @ shares, -1, axis)
        return cls(scipy.fft.idctn(np.exp(logarithms), type=1, axes=axes))

    @property
    def is_white(self) -> bool:
        return self.lags.shape[:3] == (1, 1, 1)

    @property
    def variances(self) -> Array:
        return self.lags[0, 0, 0]

    def of(self, components: slice) -> "Covariance":
        return replace(self, lags=self.lags[..., components])

    def normalised(self) -> "Covariance":
        """With each component scaled to variance 1."""
        return replace(self, lags=self.lags / self.variances)

    def halved(self, axes: Sequence[int]) -> "Covariance":
        """The covariance of the means of pairs along these axes."""
        lags = self.lags
        for axis in axes:
            if lags.shape[axis] == 1:
                lags = lags / 2
                continue
            lags = scipy.ndimage.convolve1d(lags, [0.25, 0.5, 0.25], axis, mode="mirror")
            lags = lags.take(np.arange(0, lags.shape[axis], 2), axis)
        return replace(self, lags=lags)

    def matrix(self, extent: Sequence[int]) -> Array:
        """The covariance of a flattened patch (*extent, C)."""
        beyond = [(0, max(n - known, 0)) for n, known in zip(extent, self.lags.shape, strict=False)]
        lags, places = np.pad(self.lags, [*beyond, (0, 0)]), np.indices(extent).reshape(3, -1)
        pairs = lags[tuple(np.abs(places[:, :, None] - places[:, None]))]
        blocks = np.einsum("pqc,cd->pcqd", pairs, np.eye(lags.shape[-1]))
        return blocks.reshape(-1, len(pairs) * lags.shape[-1])

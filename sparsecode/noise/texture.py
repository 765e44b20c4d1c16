"""How likely a block is under some level of noise, when it may hold texture as well.

A block's coefficients are Gaussian, with variance level · (1 + texture) once the noise's spectrum
is divided out. The texture is unknown, so the likelihood is a mixture over a table of textures.
Texture only ever adds, and it falls with frequency: that is how the noise shows under it. For stars
and edges, the table also has rows in which the lowest bands, or all, may hold anything.
"""

from typing import NamedTuple

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.runtime.numerics import Array

_SHADING = 0.3  # Frequencies below this are strong on flat ground too.
_RINGS = 4
_STRENGTHS = 3.0 ** np.arange(-1.5, 5)  # Of a texture over the noise, at the middle frequency.
_FREEDOM = 2.0  # Nats that a band pays to have any power: the log of its range over its error.
_ACROSS = 0.1  # The share of a directed texture's power that lies across its direction.
_LEAST_SHARE = 1e-3  # Of any one texture, so that none dies out before the level has settled.


class Evidence(NamedTuple):
    """What each block (C, N) says of the logarithm of its level."""

    likelihood: float  # Its logarithm, over all blocks.
    score: Array  # The derivative of each block's part.
    information: Array  # The curvature to be expected of it.
    shares: Array  # Of the textures, among all blocks.


def _slants(blocks: Blocks) -> Array:
    """For each coefficient, from 0 if its wave runs along the last axis to 1 if across it."""
    along = np.indices(blocks.extent)[2].ravel() / blocks.extent[2]
    return 1 - (along / blocks.frequencies.clip(_SHADING)) ** 2


def _bands(blocks: Blocks) -> tuple[Array, Array]:
    """Which coefficients (n, K) belong to each band; and its ring, which direction cuts in two."""
    frequencies = blocks.frequencies
    used = frequencies >= min(_SHADING, frequencies.max())
    if sum(n > 3 for n in blocks.extent) > 1:  # Slopes, edges and stripes leak along the axes.
        used &= np.count_nonzero(np.indices(blocks.extent).reshape(3, -1), axis=0) > 1
    edges = np.quantile(frequencies[used], np.arange(1, _RINGS) / _RINGS)
    labels = 2 * np.searchsorted(edges, frequencies) + (_slants(blocks) > 0.5)
    names = np.unique(labels[used])
    return 1.0 * ((labels[:, None] == names) & used[:, None]), names // 2


def _shapes(blocks: Blocks, spectrum: Array | None) -> Array:
    """Spectra (count, n) of textures, over that of the noise."""
    gentle, slants = blocks.frequencies.clip(_SHADING) ** -2, _slants(blocks)
    if spectrum is None:
        directed = [gentle**1.5 * (_ACROSS + each**2) for each in (slants, 1 - slants)]
        shapes = np.array([gentle**0.5, gentle**1.2, gentle**3.5, *directed])
    else:  # Whatever shaped the noise may have shaped the scene too.
        shapes = np.array([gentle, gentle**2.5, gentle / spectrum, gentle**2.5 / spectrum])
    return shapes / np.median(shapes, axis=1, keepdims=True)


class Mixture:
    """For blocks whose noise has a `spectrum` (n,) of mean 1, or is white.

    Levels are in units of `scales` squared.
    """

    def __init__(self, blocks: Blocks, scales: Array, spectrum: Array | None) -> None:
        # A taper links neighbouring coefficients, and so does a steep spectrum.
        independence = (0.5 if blocks.is_signal else 1) * (1 if spectrum is None else 0.5)
        bands, rings = _bands(blocks)
        textures = np.kron(_STRENGTHS[:, None], _shapes(blocks, spectrum) @ bands / bands.sum(0))
        free = 1.0 * (rings <= np.arange(_RINGS)[:, None])
        # The noise's share of each band, under each row of the table.
        purity = np.vstack([np.ones(len(rings)), 1 / (1 + textures), 1 - free])
        whitening = bands if spectrum is None else bands / spectrum[:, None]
        squares = np.square(blocks.coefficients / scales[:, None]).swapaxes(0, 1)
        energies = (squares @ whitening).clip(max=1e20).swapaxes(1, 2) * (independence / 2)
        halves = bands.sum(0) * (independence / 2)  # Each band is a gamma variable of this shape.

        self.degrees = float(halves.sum())
        self.energies = energies.sum(1) / self.degrees
        self._misfits = (purity @ energies).astype(np.float32)
        self._pulls = (purity**2 @ energies).astype(np.float32)
        self._log_norms = np.log(np.where(purity, purity, 1)) @ halves
        at_best = -halves[:, None] * (1 + np.log(energies / halves[:, None] + 1e-30))
        self._if_free, self._freed = free @ (at_best - _FREEDOM), (free @ halves)[:, None]
        self._moments = np.array([halves @ purity.T**k for k in range(3)], np.float32)
        self._moments[0] = 1

    def first_shares(self) -> Array:
        shares = np.full(len(self._log_norms), 0.7 / len(self._log_norms))
        shares[0] = 0.3
        return shares

    def evidence(self, log_levels: Array, shares: Array) -> Evidence:
        precisions = np.exp(-log_levels).astype(np.float32)
        shares = shares.clip(_LEAST_SHARE)
        priors = (np.log(shares / shares.sum()) + self._log_norms).astype(np.float32)
        odds = self._misfits * -precisions[:, None]
        odds += priors[:, None]
        odds[:, -_RINGS:] += self._if_free + self._freed * log_levels[:, None]
        best = odds.max(1)
        odds -= best[:, None]
        np.exp(np.maximum(odds, -40, out=odds), out=odds)  # Denormal numbers are slow.
        total, expected, information = np.moveaxis(self._moments @ odds, 1, 0)
        pull = np.einsum("cjn,cjn->cn", odds, self._pulls) * precisions
        return Evidence(
            float(np.sum(best + np.log(total) - self.degrees * log_levels)),
            ((pull - expected) / total).clip(max=2 * self.degrees),
            information / total,
            (odds @ (1 / total)[..., None]).sum((0, 2), float) / total.size,
        )

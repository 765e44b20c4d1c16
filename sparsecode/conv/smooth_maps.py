"""Maps that have `smooth` but no ℓ1 weight: dense, and so fitted by FFT and not one by one.

Their penalty is ½ Σ stiffness · |û|² over the frequencies, up to the transform's own factor.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from sparsecode.conv.batch import Batch
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.map_gradients import WithGradients
from sparsecode.conv.sherman_morrison import spectra_of
from sparsecode.functions.sparsity import L1Bound, Ridge
from sparsecode.functions.stacked import Stacked
from sparsecode.functions.term import Squares, Term, WeightedL1
from sparsecode.model.model import Model
from sparsecode.operators.differences import curvatures
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, double, ratios


class Smoothing(NamedTuple):
    atoms: Array  # Which of the model's filters have such maps.
    filters: Array  # (*extent, C, K)
    weights: Array  # Their `smooth`.
    l2: float


def can_set_apart(model: Model) -> bool:
    """Whether just the maps with no ℓ1 weight have `smooth`, and none has `tv`."""
    operator, shrinkage = model.operator, model.regulariser.shrinkage
    if not isinstance(operator, WithGradients) or operator.has_tv or not shrinkage:
        return False
    rows, others = shrinkage.l1.rows, len(operator.chosen) < model.code_shape[-1]
    is_free = not rows[:, operator.chosen].any() and not shrinkage.l1.nonneg
    return is_free and others and bool(np.delete(shrinkage.l1.lam * rows, operator.chosen, 1).all())


def set_apart(model: Model) -> tuple[Model, Smoothing | None]:
    """The model without its smooth maps, and those."""
    if not isinstance(operator := model.operator, WithGradients):
        return model, None
    l1, l2, radius = model.shrinkage
    filters, count = operator.bank.filters, operator.bank.n_samples
    others = WeightedL1(np.delete(l1.weights, operator.maps, -1), l1.lam)
    regulariser: Term = others if radius is None else L1Bound(others, radius)
    observed = None if model.observed is None else model.observed[:, :count]
    rest = replace(
        model,
        operator=FilterBank(np.delete(filters, operator.maps, -1), operator.shape),
        signal=model.signal[:, :count],
        loss=model.loss.terms[0] if isinstance(model.loss, Stacked) else Squares(observed),
        regulariser=Ridge(regulariser, l2) if l2 else regulariser,
        observed=observed,
    )
    return rest, Smoothing(operator.maps, filters[..., operator.maps], operator.scales**2, l2)


class SmoothMaps:
    """The maps of `count` signals, with what they `fit`. `x` is a start, (B, positions, K)."""

    def __init__(self, smoothing: Smoothing, batch: Batch, count: int, x: Array | None) -> None:
        shape = self.shape = batch.halo.shape
        self.dtype = batch.dtype
        self.responses = spectra_of(smoothing.filters.astype(float), shape)  # (C, K, *frequencies)
        n_columns = self.responses.shape[-1]
        curvature = curvatures(shape, circular=True)[..., :n_columns]
        self.stiffness = np.multiply.outer(smoothing.weights, curvature) + smoothing.l2
        # A real transform leaves out the mirror image of most frequencies.
        self.counts = np.where(2 * np.arange(n_columns) % shape[-1], 2, 1) / math.prod(shape)
        gram = np.einsum("ck...,cl...->kl...", self.responses.conj(), self.responses)
        self.curvature = np.abs(gram).sum(1)  # Exact, unless two filters share a channel.
        sums = smoothing.filters.sum(tuple(range(len(shape))), dtype=float)
        self.free_means = scipy.linalg.orth(sums * (not smoothing.l2))  # (C, directions)
        maps = np.zeros((count, math.prod(shape), len(smoothing.atoms))) if x is None else x
        self.spectra = self._transform(double(maps))
        self.fit = self._convolved(self.spectra).astype(self.dtype)

    def _transform(self, rows: Array) -> Array:
        """From (B, positions · n) to (B, n, *frequencies)."""
        planes = np.moveaxis(rows.reshape(len(rows), *self.shape, -1), -1, 1)
        spectra = fft.forward(planes.reshape(-1, *self.shape), len(self.shape))
        return spectra.reshape(len(rows), -1, *spectra.shape[1:])

    def _restore(self, spectra: Array) -> Array:
        planes = fft.inverse(spectra.reshape(-1, *spectra.shape[2:]), self.shape, real=True)
        planes = planes.reshape(*spectra.shape[:2], -1)
        return np.ascontiguousarray(planes.swapaxes(1, 2)).reshape(len(spectra), -1)

    def _convolved(self, spectra: Array) -> Array:
        return self._restore((self.responses * spectra[:, None]).sum(2))

    def _correlated(self, rows: Array) -> Array:
        return (self.responses.conj() * self._transform(rows)[:, :, None]).sum(1)

    def _energies(self, spectra: Array, weights: Array) -> Array:
        squares = (spectra.real**2 + spectra.imag**2) * (weights * self.counts)
        return squares.reshape(len(spectra), -1).sum(1)

    def improve(self, slope: Array, curvature: float, scale: float, wanted: Array) -> None:
        """Given the loss's slope and its largest curvature, with the penalty times `scale`."""
        pull = self._correlated(slope) - scale * self.stiffness * self.spectra
        total = curvature * self.curvature + scale * self.stiffness
        self.spectra[wanted] += pull[wanted] * ratios(total > 0, total)
        self.fit = self._convolved(self.spectra).astype(self.dtype)

    def penalties(self) -> Array:
        return self._energies(self.spectra, self.stiffness) / 2

    def rounded(self, dtype: np.dtype) -> tuple[Array, Array, Array]:
        """The maps (B, positions · K) in this type, and their exact fit and penalty."""
        maps = self._restore(self.spectra).astype(dtype)
        spectra = self._transform(double(maps))
        return maps, self._convolved(spectra), self._energies(spectra, self.stiffness) / 2

    def admit(self, theta: Array, weights: Array | None) -> Array:
        """The nearest θ that does not pull on the maps' means, which cost nothing."""
        shape, free = (len(theta), -1, len(self.responses)), self.free_means
        known = (np.ones_like(theta) if weights is None else double(weights)).reshape(shape)
        gram = np.einsum("ca,bc,cd->bad", free, known.sum(1), free)
        amounts = np.linalg.pinv(gram) @ (theta.reshape(shape).sum(1) @ free)[..., None]
        return theta - (known * (free @ amounts).swapaxes(1, 2)).reshape(theta.shape)

    def conjugates(self, theta: Array) -> Array:
        """Twice the penalty's conjugate at the maps' correlations with an admitted θ."""
        return self._energies(self._correlated(theta), ratios(self.stiffness > 0, self.stiffness))

"""Penalties on the gradients of chosen coefficient maps, as further rows of the dictionary.

With G the circular, backward differences of those maps, loss(s − Dx) + h(Gx) is a loss of
(s, 0) − (D; G)x. So the solvers and the certificate need nothing new but this taller dictionary.
Its rows are the signal, and then (map, axis, position).
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.sherman_morrison import gram_of, spectra_of
from sparsecode.functions.stacked import Stacked, VectorLengths
from sparsecode.functions.term import Squares
from sparsecode.model.model import Model
from sparsecode.model.scaling import Change
from sparsecode.model.splitting import SHARE_OF_GRAM
from sparsecode.operators.differences import curvatures
from sparsecode.operators.least_squares import Fit
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array

# The solve's rounding errors come back multiplied by GᴴG. Beyond this multiple of the filters'
# energy, they can grow from step to step in float32.
_STIFF = 30
_MOST_FITTED = 4  # Maps that are fitted together at each frequency. The cost is their cube.


class WithGradients(Synthesis):
    """A bank of filters, and below it the differences of the `maps`, times their `scales`."""

    solves_exactly = True
    tight = uneven_rows = None

    def __init__(self, bank: FilterBank, maps: Array, scales: Array, has_tv: bool = False) -> None:
        self.has_tv = has_tv
        self.bank, self.maps, self.scales, self.shape = bank, maps, scales, bank.shape
        self.code_shape, self.dtype, self.energy = bank.code_shape, bank.dtype, bank.energy
        self.atom_lengths, self.redundancy = bank.atom_lengths, bank.redundancy
        self.n_samples = bank.n_samples + len(maps) * len(self.shape) * self.code_shape[0]
        self.chosen, self._places = np.unique(maps, return_inverse=True)  # A map may occur twice.
        self._axes = range(-len(self.shape), 0)
        self._cache: dict[Any, Any] = {}

    def rescaled(self, columns: Array | float, rows: Array | float) -> "WithGradients":
        factors = np.broadcast_to(columns, self.code_shape[-1])[self.maps]
        bank = self.bank.rescaled(columns, rows)
        return WithGradients(bank, self.maps, self.scales * factors, self.has_tv)

    def only(self, atoms: Array) -> "WithGradients":
        """With only these filters, which include all the chosen ones."""
        filters = self.bank.filters[..., atoms]
        extent = [at.max(initial=0) + 1 for at in filters.nonzero()[:-2]]  # An impulse has one tap.
        bank = FilterBank(filters[*map(slice, extent)], self.shape)
        return WithGradients(bank, np.searchsorted(atoms, self.maps), self.scales, self.has_tv)

    def gram_norm(self, dtype: np.dtype[Any]) -> float:
        return self.bank.gram_norm(dtype) + 4 * len(self.shape) * self._stiffness.max()

    @cached_property
    def norm(self) -> float:  # type: ignore[override]
        return self.gram_norm(np.result_type(self.dtype, float)) ** 0.5

    @cached_property
    def _stiffness(self) -> Array:
        return np.bincount(self._places, self.scales**2)

    @property
    def needs_double(self) -> bool:
        return bool(self._stiffness.max() > _STIFF * self.energy)

    def _scaled(self, planes: Array) -> Array:
        return planes * self.scales.astype(planes.real.dtype).reshape(-1, *[1] * len(self.shape))

    def _differences(self, planes: Array) -> Array:
        """G: from the chosen maps (B, K, *shape) to rows."""
        planes = self._scaled(planes[:, self._places])
        out = np.empty((*planes.shape[:2], len(self.shape), *self.shape), planes.dtype)
        for axis in self._axes:
            np.subtract(planes, np.roll(planes, 1, axis), out=out[:, :, axis])
        return out.reshape(len(out), -1)

    def _differences_adjoint(self, rows: Array) -> Array:
        steps = rows.reshape(len(rows), len(self.maps), -1, *self.shape)
        each: Any = sum(
            steps[:, :, axis] - np.roll(steps[:, :, axis], -1, axis) for axis in self._axes
        )
        planes = np.zeros((len(rows), len(self.chosen), *self.shape), rows.dtype)
        for place, plane in zip(self._places, self._scaled(each).swapaxes(0, 1), strict=True):
            planes[:, place] += plane
        return planes

    def forward(self, x: Array) -> Array:
        planes = x[..., self.chosen].swapaxes(1, 2).reshape(len(x), -1, *self.shape)
        return np.hstack([self.bank.forward(x), self._differences(planes)])

    def adjoint(self, r: Array) -> Array:
        signal, steps = np.hsplit(r, [self.bank.n_samples])
        c, planes = self.bank.adjoint(signal), self._differences_adjoint(steps)
        which: Any = self.chosen if len(self.chosen) < c.shape[-1] else slice(None)
        c[..., which] += planes.reshape(*planes.shape[:2], -1).swapaxes(1, 2)
        return c

    def _spectra(self, dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
        """The chosen filters' responses, ddᴴ of the other filters, and GᴴG of each chosen map."""
        if dtype not in self._cache:
            filters = self.bank.filters.astype(np.result_type(self.dtype, dtype))
            responses = spectra_of(filters[..., self.chosen], self.shape)
            filters[..., self.chosen] = 0
            curvature = curvatures(self.shape, circular=True)[..., : responses.shape[-1]]
            stiffness = np.multiply.outer(self._stiffness, curvature).astype(np.finfo(dtype).dtype)
            wanted = np.result_type(dtype, np.complex64)
            others = gram_of(filters, self.shape).astype(wanted)
            self._cache[dtype] = responses.astype(wanted), others, stiffness
        return self._cache[dtype]

    def solve_gram(self, e: Array, shift: float, guess: Array | None = None) -> Array:
        """Sherman–Morrison, with the diagonal A = I + GᴴG / shift in place of I.

        With b = Gᴴe₂ / shift, the signal's part is r₁ = (dA⁻¹dᴴ + shift)⁻¹(e₁ − dA⁻¹b). Then the
        chosen maps are x = A⁻¹(dᴴr₁ + b), and the rest of r is (e₂ − Gx) / shift.
        """
        (d, others, stiffness), ndim = self._spectra(e.dtype), len(self.shape)
        signal, steps = np.hsplit(e, [self.bank.n_samples])
        damping = shift / (shift + stiffness)
        b = fft.forward(self._differences_adjoint(steps).reshape(-1, *self.shape), ndim)
        b = b.reshape(len(e), *damping.shape) * (damping / shift)
        damped = d.conj() * damping
        gram = others + np.einsum("ak...,bk...->ab...", d, damped)
        target = self.bank.transform(signal) - np.einsum("ck...,bk...->bc...", d, b)
        if len(gram) == 1:
            r = target / (gram[0].real + shift)
        else:
            matrices = np.moveaxis(gram, (0, 1), (-2, -1)) + shift * np.eye(
                len(gram), dtype=d.dtype
            )
            solved = np.linalg.solve(matrices, np.moveaxis(target, (1, 0), (-2, -1)))
            r = np.moveaxis(solved, (-2, -1), (1, 0))
        b += np.einsum("ck...,bc...->bk...", damped, r)
        x = fft.inverse(b.reshape(-1, *b.shape[2:]), self.shape, self.dtype.kind != "c")
        rest = (steps - self._differences(x.reshape(len(e), -1, *self.shape))) / shift
        return np.hstack([self.bank.restore(r), rest])

    def fit(self, atoms: Array, scale: Array | None, target: Array) -> Fit:
        """For a few maps, the differences are just further channels of a small bank."""
        used = np.flatnonzero(atoms.any((0, 1)))
        if not 0 < len(used) <= _MOST_FITTED:
            return super().fit(atoms, scale, target)
        if (key := tuple(used)) not in self._cache:
            self._cache[key] = self._as_channels(used)
        bank, rows = self._cache[key]
        fit = bank.fit(
            atoms[..., used], scale if scale is None else scale[:, rows], target[:, rows]
        )
        x, rest = np.zeros(atoms.shape, target.dtype), target.copy()
        x[..., used], rest[:, rows] = fit.x, fit.rest
        return Fit(x, rest, fit.doubt)

    def _as_channels(self, used: Array) -> tuple[FilterBank, Array]:
        """The bank, and which of our rows its samples are."""
        ndim, positions, filters = len(self.shape), self.code_shape[0], self.bank.filters[..., used]
        entries, channels = np.flatnonzero(np.isin(self.maps, used)), filters.shape[-2]
        extent = np.minimum(np.maximum(filters.shape[:-2], 2), self.shape)
        stacked = np.zeros((*extent, channels + len(entries) * ndim, len(used)), filters.dtype)
        stacked[*map(slice, filters.shape)] = filters
        rows = [np.arange(self.bank.n_samples).reshape(positions, -1)]
        for entry in entries:
            for axis in range(ndim):
                taps = stacked[
                    ..., channels + len(rows) - 1, np.searchsorted(used, self.maps[entry])
                ]
                taps[(0,) * ndim] += self.scales[entry]
                taps[*(np.eye(ndim, dtype=int)[axis] % extent)] -= self.scales[entry]
                first = self.bank.n_samples + (entry * ndim + axis) * positions
                rows.append(first + np.arange(positions)[:, None])
        return FilterBank(stacked, self.shape), np.hstack(rows).ravel()


def with_gradients(model: Model, smooth: Array, tv: Array) -> Model:
    """Add ½ Σ smooth_m ‖∇x_m‖² and Σ tv_m Σ_p ‖∇x_m[p]‖, with a weight for each filter."""
    bank, smoothed, varied = model.operator, np.flatnonzero(smooth), np.flatnonzero(tv)
    assert isinstance(bank, FilterBank)
    # At this scale, ADMM's penalty on a difference equals that on a coefficient.
    scale = math.sqrt(SHARE_OF_GRAM * (bank.energy or 1.0) * bank.redundancy)
    scales = np.append(np.sqrt(smooth[smoothed]), np.full(len(varied), scale))
    operator = WithGradients(bank, np.append(smoothed, varied), scales, has_tv=bool(len(varied)))
    each = len(bank.shape) * bank.code_shape[0]

    def extended(rows: Array, count: int, value: int) -> Array:
        return np.pad(rows, [(0, 0), (0, count * each)], constant_values=value)

    loss, known = model.loss, model.observed
    if loss.smooth and loss.squares:
        loss = Squares(None if known is None else extended(known, len(smoothed), 1))
    elif len(smoothed):
        loss = Stacked(loss, bank.n_samples, Squares())
    if len(varied):
        lengths = VectorLengths(tv[varied] / scale, len(bank.shape))
        loss = Stacked(loss, bank.n_samples + len(smoothed) * each, lengths)
    observed = None if known is None else extended(known, len(scales), 1)
    signal = extended(model.signal, len(scales), 0)
    return replace(model, operator=operator, signal=signal, loss=loss, observed=observed)


def lengthen_free_maps(model: Model) -> Change | None:
    """Make the filters of unpenalised maps as strong as the whole bank.

    Otherwise the other filters, which together respond far more strongly, take the low frequencies
    first, and give them up only over hundreds of iterations.
    """
    operator, shrinkage = model.operator, model.regulariser.shrinkage
    if not isinstance(operator, WithGradients) or not shrinkage or shrinkage.l1.free is None:
        return None
    free = shrinkage.l1.free.reshape(-1, model.code_shape[-1]).all(0) & (operator.atom_lengths > 0)
    if shrinkage.l2 or shrinkage.l1.nonneg or not free.any():
        return None
    wanted = operator.bank.norm / operator.atom_lengths[free]
    factors = np.ones(len(free), np.float32)
    factors[free] = 2 ** np.round(np.log2(wanted))
    longer = operator.rescaled(factors, 1.0)
    longer.energy = operator.energy  # The first ρ must suit the penalised maps.
    changed = replace(model, operator=longer)
    return Change(changed, lambda x: x / factors, lambda x: x * factors, exact=True)

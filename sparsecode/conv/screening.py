"""The sweep for large convolutional problems, which never stores the coefficient maps.

While a coefficient's z stays zero, its v is a linear function of the past r: v = Dᵀq, for one
image q. So only a few per cent of candidates, those near or past the threshold, need entries of
their own, and the norms of all others come from ⟨q, DDᵀq⟩. Now and then a full correlation
renews the list; it does so more often while it finds coefficients that it should have had.
Between renewals this is exact ADMM on the problem restricted to the candidates.
"""

import numpy as np

from sparsecode.conv import _screening_kernels as kernels
from sparsecode.conv._stencil_kernels import Band
from sparsecode.conv.fused import FusedSweep, threshold_at, with_value
from sparsecode.conv.stencil import Stencil
from sparsecode.methods.admm_driver import Step
from sparsecode.model.model import Model
from sparsecode.model.sums import Sums, on_reals
from sparsecode.model.sweep import Sweep
from sparsecode.runtime.numerics import Array, aligned_zeros
from sparsecode.runtime.simd import SHORT
from sparsecode.runtime.threads import parallel_map, split

_MARGIN = 0.85  # The share of the threshold from which a coefficient is a candidate.
_SETTLED_WAIT, _SETTLED_MARGIN = 16, 1.07  # With such a wait between renewals, that share rises.
_LONGEST_WAIT = 24  # Iterations. A longer wait saves little, and delays the last coefficients.
_FEW_LATE, _MANY_LATE = 0.01, 0.04  # Shares of the support that double, or halve, the wait.


def nominees(band: Band, source: Array, weights: Array, level: float, one_sided: bool) -> Array:
    """The band's coefficients whose correlation with the source exceeds level · weight."""
    found, room = -1, (band.hi - band.lo) * weights.shape[1] // 16
    while found < 0:
        named = np.empty(room + band.tile.size, kernels.candidate_type(source.dtype))
        found, room = kernels.nominate(band, source, weights, level, one_sided, named), 4 * room
    return named[:found]


class ScreenedSweep(Sweep):
    """It hands over to the fused sweep once the candidates exceed the share `crowded`."""

    def __init__(
        self, model: Model, stencil: Stencil, x: Array | None, q: Array, rho: float, crowded: float
    ) -> None:
        self.model, self.shrinkage, self.stencil = model, model.shrinkage, stencil
        self.weights = self.shrinkage.l1.rows.astype(q.dtype, copy=False)
        self.runs = stencil.short_runs
        self.q, self.normal, self.rho = q.copy(), model.operator.normal(q), rho
        self.candidates: Array = np.zeros(0, kernels.candidate_type(q.dtype))
        self.wait, self.due, self.active = 1, 0, 0
        self.size, self.crowded = int(np.prod(model.code_shape)), crowded
        if x is not None:
            self._adopt(x.ravel())

    def _adopt(self, x: Array) -> None:
        """Start from v = x + Dᵀq."""
        index = np.flatnonzero(x)
        named: Array = np.zeros(len(index), self.candidates.dtype)
        position, named["atom"] = np.divmod(index, self.weights.shape[1])
        named["index"], named["at"] = index, self.stencil.first_samples(position, len(self.q))
        named["w"] = self.weights.ravel()[index % self.weights.size]
        out, q = np.empty_like(named), self.stencil.wrap(self.q)
        kernels.merge(self.candidates, named, q, self.runs, 0.0, out)
        out["v"] += x[index]
        threshold, gain, floor = threshold_at(self.shrinkage, self.rho)
        limit = threshold * out["w"]
        out["z"] = gain * (out["v"] - np.clip(out["v"], floor - limit, limit))
        self.candidates = out

    def codes(self) -> Array:
        z = np.zeros(self.size, self.q.dtype)
        active = self.candidates[self.candidates["z"] != 0]
        z[active["index"]] = active["z"]
        return z.reshape(self.model.code_shape)

    def cheapest(self) -> Sweep:
        if len(self.candidates) <= self.crowded * self.size:
            return self
        v = aligned_zeros(self.model.code_shape, self.q.dtype)
        self.stencil.adjoint(self.q, out=v)
        v.reshape(-1)[self.candidates["index"]] = self.candidates["v"]
        return FusedSweep(self.model, self.stencil, v, self.rho)

    def advance(self, r: Array, fitted: Array, step: Step) -> tuple[Array, Sums]:
        before = self.stencil.wrap(self.q) if self.due <= 0 else None
        images, prox = (self.q, self.normal, r, fitted), threshold_at(self.shrinkage, step.rho)
        moved, size = np.sum(on_reals(kernels.follow, images, step.rescale, step.alpha), axis=0)
        if before is not None:
            self._renew(before, prox.level)
        self.rho, self.due = step.rho, self.due - 1
        source, candidates = self.stencil.wrap(r), self.candidates

        def work(part: slice) -> tuple[int, Array, Array]:
            some = candidates[part]
            first, last = some["at"][[0, -1]]
            out = np.zeros(last - first + self.runs.taps[-1] + SHORT, r.dtype)
            sums = kernels.advance(some, source, self.runs, prox, step, out, first)
            return first, out, sums

        tasks = split(len(candidates), 8 * self.runs.atoms.shape[1]) if len(candidates) else []
        dz = np.zeros_like(source)
        totals = np.array([*Sums(primal=moved, change=0, x=moved, z=0, u=size), 0])
        for first, out, part in parallel_map(work, tasks):
            dz[first : first + len(out)] += out
            totals += part
        sums, self.active = np.maximum(totals[:-1], 0), totals[-1]
        return self.stencil.fold(dz, len(r)), with_value(self.shrinkage, sums)

    def _renew(self, before: Array, threshold: float) -> None:
        """Choose candidates by the new q; `before` is the old q, from which newcomers start."""
        stencil, n_atoms = self.stencil, self.weights.shape[1]
        geometry, source = stencil.geometry(len(self.q)), stencil.wrap(self.q)
        margin = _MARGIN * (_SETTLED_MARGIN if self.wait >= _SETTLED_WAIT else 1)
        test = self.weights, margin * threshold, self.shrinkage.l1.nonneg

        def work(part: slice) -> tuple[Array, int]:
            named = nominees(stencil.band(part, geometry), source, *test)
            first, last = np.searchsorted(indices, [part.start * n_atoms, part.stop * n_atoms])
            old = self.candidates[first:last]
            out = np.empty(len(old) + len(named), old.dtype)
            size, late = kernels.merge(old, named, before, self.runs, threshold, out)
            return out[:size].view(np.uint8), late

        indices = np.ascontiguousarray(self.candidates["index"])
        tasks = stencil.tasks(len(self.q), most=1 << 14)
        lists, late = zip(*parallel_map(work, tasks), strict=True)
        self.candidates = np.concatenate(lists).view(self.candidates.dtype)
        if sum(late) < _FEW_LATE * self.active:
            self.wait = min(2 * self.wait, _LONGEST_WAIT)
        elif sum(late) > _MANY_LATE * self.active:
            self.wait = max(self.wait // 2, 1)
        self.due = self.wait

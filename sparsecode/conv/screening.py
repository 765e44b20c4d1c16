"""The sweep for large convolutional problems, which never stores the coefficient maps.

While a coefficient's z stays zero, its v is a linear function of the past r: v = Dᵀq, for one
image q. So only a few per cent of candidates, those near or past the threshold, need entries of
their own, and the norms of all others come from ⟨q, DDᵀq⟩. Now and then a full correlation
renews the list; it does so more often while it finds coefficients that it should have had.
Between renewals this is exact ADMM on the problem restricted to the candidates.
"""

import numpy as np

from sparsecode.conv import _screening_kernels as kernels
from sparsecode.conv.stencil import Stencil
from sparsecode.core.arrays import Array, aligned_zeros
from sparsecode.core.simd import SHORT
from sparsecode.core.threads import parallel_map, split
from sparsecode.model.model import Model
from sparsecode.model.sweep import FusedSweep, Sums, on_reals

_MARGIN = 0.85  # The share of the threshold from which a coefficient is a candidate.
_SETTLED_MARGIN = 1.07  # Raises that share once the support moves slowly.
_LONGEST_WAIT = 24
_CROWDED = 0.15  # With more candidates than this share, the fused sweep is cheaper.


class ScreenedSweep:
    def __init__(
        self, model: Model, stencil: Stencil, x: Array | None, q: Array, rho: float
    ) -> None:
        self.model, self.regulariser, self.stencil = model, model.regulariser, stencil
        self.weights = model.regulariser.weight_rows.astype(q.dtype, copy=False)
        self.taps, self.atoms = stencil.short_runs
        self.q, self.normal, self.rho = q.copy(), model.frame.normal(q), rho
        self.candidates: Array = np.zeros(0, kernels.candidate_type(q.dtype))
        self.wait, self.due, self.active = 1, 0, 0
        self.size = int(np.prod(model.code_shape))
        if x is not None:
            self._adopt(x.ravel())

    def _adopt(self, x: Array) -> None:
        """Start from v = x + Dᵀq."""
        index = np.flatnonzero(x)
        named: Array = np.zeros(len(index), self.candidates.dtype)
        position, named["atom"] = np.divmod(index, self.weights.shape[1])
        named["index"], named["at"] = index, self.stencil.first_samples(position, len(self.q))
        named["w"] = self.weights.ravel()[index % self.weights.size]
        out = np.empty_like(named)
        kernels.merge(
            self.candidates, named, self.stencil.wrap(self.q), self.taps, self.atoms, 0.0, out
        )
        out["v"] += x[index]
        threshold, gain, floor = self.regulariser.shrinkage(self.rho)
        limit = threshold * out["w"]
        out["z"] = gain * (out["v"] - np.clip(out["v"], floor - limit, limit))
        self.candidates = out

    def codes(self) -> Array:
        z = np.zeros(self.size, self.q.dtype)
        active = self.candidates[self.candidates["z"] != 0]
        z[active["index"]] = active["z"]
        return z.reshape(self.model.code_shape)

    def cheapest(self) -> "ScreenedSweep | FusedSweep":
        """This sweep, or its state in a fused one if the codes have turned out dense."""
        if len(self.candidates) <= _CROWDED * self.size:
            return self
        v = aligned_zeros(self.model.code_shape, self.q.dtype)
        self.stencil.adjoint(self.q, out=v)
        v.reshape(-1)[self.candidates["index"]] = self.candidates["v"]
        return FusedSweep(self.model, self.stencil, v, self.rho)

    def advance(
        self, r: Array, fitted: Array, rho: float, rescale: float, alpha: float
    ) -> tuple[Array, Sums]:
        before = self.stencil.wrap(self.q) if self.due <= 0 else None
        moved, size = np.sum(
            on_reals(kernels.follow, (self.q, self.normal, r, fitted), rescale, alpha), axis=0
        )
        if before is not None:
            self._renew(before, self.regulariser.lam / rho)
        self.rho, self.due = rho, self.due - 1
        numbers = *self.regulariser.shrinkage(rho), rescale, alpha
        source, candidates = self.stencil.wrap(r), self.candidates

        def work(part: slice) -> tuple[int, Array, Array]:
            first, last = candidates["at"][[part.start, part.stop - 1]]
            out = np.zeros(last - first + self.taps[-1] + SHORT, r.dtype)
            sums = kernels.advance(
                candidates[part], source, self.taps, self.atoms, numbers, out, first
            )
            return first, out, sums

        tasks = split(len(candidates), 8 * self.atoms.shape[1]) if len(candidates) else []
        dz, sums = np.zeros_like(source), np.array([moved, 0, moved, 0, size, 0, 0])
        for first, out, part in parallel_map(work, tasks):
            dz[first : first + len(out)] += out
            sums += part
        primal, change, xx, zz, uu, l1, self.active = np.maximum(sums, 0)
        value = self.regulariser.lam * l1 + 0.5 * self.regulariser.l2 * zz
        return self.stencil.fold(dz, len(r)), Sums(primal, change, xx, zz, uu, value)

    def _renew(self, before: Array, threshold: float) -> None:
        """Choose candidates by the new q; `before` is the old q, from which newcomers start."""
        stencil, n_atoms = self.stencil, self.weights.shape[1]
        geometry, source = stencil.geometry(len(self.q)), stencil.wrap(self.q)
        margin = _MARGIN * (_SETTLED_MARGIN if self.wait >= 16 else 1)
        test = self.weights, margin * threshold, self.regulariser.nonneg

        def work(part: slice) -> tuple[Array, int]:
            tile, found, room = stencil.tile(), -1, (part.stop - part.start) * n_atoms // 16
            while found < 0:
                named, room = np.empty(room + tile.size, self.candidates.dtype), 4 * room
                found = kernels.nominate(
                    part.start, part.stop, geometry, tile, source, stencil.packed, *test, named
                )
            first, last = np.searchsorted(indices, [part.start * n_atoms, part.stop * n_atoms])
            old = self.candidates[first:last]
            out = np.empty(len(old) + found, old.dtype)
            size, late = kernels.merge(
                old, named[:found], before, self.taps, self.atoms, threshold, out
            )
            return out[:size].view(np.uint8), late

        indices = np.ascontiguousarray(self.candidates["index"])
        lists, late = zip(
            *parallel_map(work, stencil.tasks(len(self.q), most=1 << 14)), strict=True
        )
        self.candidates = np.concatenate(lists).view(self.candidates.dtype)
        if sum(late) < 0.01 * self.active:
            self.wait = min(2 * self.wait, _LONGEST_WAIT)
        elif sum(late) > 0.04 * self.active:
            self.wait = max(self.wait // 2, 1)
        self.due = self.wait

"""The sweep for large convolutional problems, which never stores the coefficient maps.

While a coefficient's z stays zero, its v is a linear function of the past r: v = Dᵀq, for one
image q. So only a few per cent of candidates, those near or past the threshold, need entries of
their own, and the norms of all others come from ⟨q, DDᵀq⟩. Now and then a full correlation
renews the list; it does so more often while it finds coefficients that it should have had.
Between renewals this is exact ADMM on the problem restricted to the candidates.
"""

import numpy as np

from sparsecode.conv import _screening_kernels as kernels
from sparsecode.conv._list_kernels import entry_type, merge
from sparsecode.conv._stencil_kernels import Threshold
from sparsecode.conv.fused import FusedSweep, threshold_at, with_value
from sparsecode.conv.scan import PlainScanner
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
_FADED = 1e-3  # Of the threshold: with so little left of its past, a candidate may be dropped.
_FEW_LATE, _MANY_LATE = 0.01, 0.04  # Shares of the support that double, or halve, the wait.


class ScreenedSweep(Sweep):
    """It hands over to the fused sweep once the candidates exceed the share `crowded`."""

    def __init__(
        self, model: Model, stencil: Stencil, x: Array | None, q: Array, rho: float, crowded: float
    ) -> None:
        self.model, self.shrinkage, self.stencil = model, model.shrinkage, stencil
        self.weights = self.shrinkage.l1.rows.astype(q.dtype, copy=False)
        self.layout = stencil.layout(len(q))
        self.scanner = PlainScanner(stencil, len(q), self.shrinkage.l1)
        self.q, self.normal, self.rho = q.copy(), model.operator.normal(q), rho
        self.candidates: Array = np.zeros(0, entry_type(q.dtype, "g"))
        self.wait, self.due, self.active = 1, 0, 0
        self.size, self.crowded = int(np.prod(model.code_shape)), crowded
        if x is not None:
            self._adopt(x.ravel())

    def _merged(self, old: Array, named: Array, threshold: float) -> Array:
        steps = np.ones(self.stencil.n_atoms, self.q.dtype)  # ADMM has no use for them.
        faded = np.array([_FADED * threshold], float)
        return merge(old, named, self.weights, steps, self.layout, None, faded)

    def _adopt(self, x: Array) -> None:
        """Start from v = x + Dᵀq."""
        index, q = np.flatnonzero(x), self.stencil.wrap(self.q)
        prox = threshold_at(self.shrinkage, self.rho)
        entries = self._merged(self.candidates, index, prox.level)
        kernels.enrol(entries, self.layout, q, q, prox)
        entries["before"] = x[index]
        v, limit = entries["g"] + entries["before"], prox.level * entries["w"]
        entries["x"] = prox.gain * (v - np.clip(v, prox.floor - limit, limit))
        self.candidates = entries

    def codes(self) -> Array:
        z = np.zeros(self.model.code_shape, self.q.dtype)
        active = self.candidates[self.candidates["x"] != 0]
        z.reshape(-1)[active["index"]] = active["x"]
        return z

    def cheapest(self) -> Sweep:
        if len(self.candidates) <= self.crowded * self.size:
            return self
        v = aligned_zeros(self.model.code_shape, self.q.dtype)
        self.stencil.adjoint(self.q, out=v)
        v.reshape(-1)[self.candidates["index"]] += self.candidates["before"]
        return FusedSweep(self.model, self.stencil, v, self.rho)

    def advance(self, r: Array, fitted: Array, step: Step) -> tuple[Array, Sums]:
        before = self.stencil.wrap(self.q) if self.due <= 0 else None
        images, prox = (self.q, self.normal, r, fitted), threshold_at(self.shrinkage, step.rho)
        moved, size = np.sum(on_reals(kernels.follow, images, step.rescale, step.alpha), axis=0)
        if before is not None:
            self._renew(before, prox)
        self.rho, self.due = step.rho, self.due - 1
        source, candidates = self.stencil.wrap(r), self.candidates

        def work(part: slice) -> tuple[int, Array, Array]:
            some = candidates[part]
            first, last = some["at"][[0, -1]]
            out = np.empty(last + self.layout.runs[-1] + SHORT, r.dtype)
            out[first:] = 0
            sums = kernels.advance(some, self.layout, source, prox, step, out)
            return first, out[first:], sums

        tasks = split(len(candidates), 8 * self.layout.atoms.shape[1]) if len(candidates) else []
        dz = np.zeros_like(source)
        totals = np.array([*Sums(primal=moved, change=0, x=moved, z=0, u=size), 0])
        for first, out, part in parallel_map(work, tasks):
            dz[first : first + len(out)] += out
            totals += part
        sums, self.active = np.maximum(totals[:-1], 0), totals[-1]
        return self.stencil.fold(dz, len(r)), with_value(self.shrinkage, sums)

    def _renew(self, before: Array, prox: Threshold) -> None:
        """Choose candidates by the new q; `before` is the old q, from which newcomers start."""
        source = self.stencil.wrap(self.q)
        positions = self.candidates["index"] // self.stencil.n_atoms
        margin = _MARGIN * (_SETTLED_MARGIN if self.wait >= _SETTLED_WAIT else 1)

        def work(part: slice) -> tuple[Array, int]:
            old = self.candidates[slice(*np.searchsorted(positions, [part.start, part.stop]))]
            entries = self._merged(old, self.scanner(source, margin * prox.level, part), prox.level)
            return entries.view(np.uint8), kernels.enrol(entries, self.layout, before, source, prox)

        tasks = self.stencil.tasks(len(self.q), most=1 << 14)
        lists, late = zip(*parallel_map(work, tasks), strict=True)
        self.candidates = np.concatenate(lists).view(self.candidates.dtype)
        if sum(late) < _FEW_LATE * self.active:
            self.wait = min(2 * self.wait, _LONGEST_WAIT)
        elif sum(late) > _MANY_LATE * self.active:
            self.wait = max(self.wait // 2, 1)
        self.due = self.wait

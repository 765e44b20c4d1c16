"""One-dimensional total variation as a function."""

import numpy as np

from sparsecode.core import checks
from sparsecode.core.arrays import Array, plain, ratio
from sparsecode.functions.norms import ROUNDING, Norm
from sparsecode.functions.taut_string import FREE, taut_string


class TotalVariation(Norm):
    """λ Σ|x[i+1] − x[i]| along the last axis of a real array."""

    def __init__(self, lam: float = 1.0) -> None:
        self.lam = checks.at_least(lam, "lam")

    def value(self, x: Array) -> float:
        return self.lam * float(np.abs(np.diff(x)).sum())

    def prox(self, v: Array, step: float) -> Array:
        rows = plain(checks.numeric(v, "v")).reshape(-1, np.shape(v)[-1])
        x, box = np.empty_like(rows), (float(rows.min()), float(rows.max()))
        for row, out in zip(rows, x, strict=True):
            taut_string(row, None, float(self.lam * step), None, box, FREE, out)
        return x.reshape(np.shape(v))

    def _dual_norm(self, y: Array) -> float:
        sums = np.abs(np.cumsum(y, axis=-1))
        balanced = sums[..., -1].max() <= ROUNDING * np.abs(y).sum(-1).max()
        return ratio(float(sums.max()), self.lam) if balanced else np.inf

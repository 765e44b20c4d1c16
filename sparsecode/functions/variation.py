"""One-dimensional total variation as a function, alone and with an ℓ1 norm."""

from __future__ import annotations

import numpy as np

from sparsecode.core import checks
from sparsecode.functions.norms import L1, ROUNDING, Norm
from sparsecode.functions.taut_string import FREE, taut_string
from sparsecode.runtime.numerics import Array, double, plain, ratio


class TotalVariation(Norm):
    """λ Σ|x[i+1] − x[i]| along the last axis of a real array.

    Parameters
    ----------
    lam : float
        The weight λ.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.functions.TotalVariation().prox(np.array([0.0, 4.0]), 1.0).round(9).tolist()
    [1.0, 3.0]
    """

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


class FusedLasso(Norm):
    """l1 · Σ|x[i]| + tv · Σ|x[i+1] − x[i]|, for real codes that are sparse and piecewise constant.

    Parameters
    ----------
    l1, tv : float
        The weights of the two terms.
    axis : int
        The axis of the differences. The first is that of the atoms, in `BPDN` and `MMVBPDN`.

    References
    ----------
    Tibshirani, Saunders, Rosset, Zhu and Knight (2005).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> fused = sc.functions.FusedLasso(l1=1, tv=1)
    >>> fused.prox(np.array([0.0, 0.0, 5.0, 4.0]), 1.0).tolist()
    [0.0, 0.0, 3.0, 3.0]
    """

    def __init__(self, l1: float = 1.0, tv: float = 1.0, *, axis: int = 0) -> None:
        self.l1, self.tv, self.axis = checks.at_least(l1, "l1"), checks.at_least(tv, "tv"), axis

    def _lines(self, x: Array) -> Array:
        return np.moveaxis(checks.floats(x), checks.axis(self.axis, "axis", np.ndim(x)), -1)

    def value(self, x: Array) -> float:
        return L1(self.l1).value(x) + TotalVariation(self.tv).value(self._lines(x))

    def prox(self, v: Array, step: float) -> Array:
        # A soft threshold never parts equal neighbours, so it may come second.
        flat = TotalVariation(self.tv).prox(self._lines(v), step)
        return np.moveaxis(L1(self.l1).prox(flat, step), -1, self.axis)

    def _dual_norm(self, y: Array) -> float:
        """The best ratio of |⟨y, x⟩| to the norm of x. Some x that is 1 on an interval has it.

        Each round finds the interval that beats the ratio so far by the most (Dinkelbach, 1967).
        """
        lines = double(self._lines(y))
        if not self.l1:
            return TotalVariation(self.tv)._dual_norm(lines)
        sums = np.cumulative_sum(lines.reshape(-1, lines.shape[-1]), axis=1, include_initial=True)
        sums, at, best = np.vstack([sums, -sums]), np.arange(sums.shape[1]), 0.0
        opening, closing = self.l1 * at - self.tv * (at > 0), self.l1 * at + self.tv * (at < at[-1])
        while True:
            starts, ends = sums - best * opening, sums - best * closing
            gains = ends[:, 1:] - np.minimum.accumulate(starts, axis=1)[:, :-1]
            line, last = np.unravel_index(gains.argmax(), gains.shape)
            first = starts[line, : last + 1].argmin()
            found = (sums[line, last + 1] - sums[line, first]) / (
                closing[last + 1] - opening[first]
            )
            if not found > best:
                return best
            best = float(found)

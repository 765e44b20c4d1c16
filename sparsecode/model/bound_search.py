"""A bound on the residual or on the ℓ1 norm, met by solving the penalised form for the right λ.

While the support stays the same, ‖r‖² is linear in λ², and ‖x‖₁ is linear in λ. So secant steps
find that λ, and each solve need only be as accurate as the bound is still missed.
"""

from dataclasses import dataclass
from typing import NamedTuple

from sparsecode.runtime.numerics import ratio

_LONGEST_STEP = 4.0  # The factor by which λ may change. A solve is slow from a start further off.
_SEPARATE = 10  # Two points give a slope only if they lie this many times their error apart.


class _Point(NamedTuple):
    t: float  # The power of λ in which the miss is linear.
    miss: float  # It rises with λ.
    error: float  # Of the solve, as a share of λ.


@dataclass
class BoundSearch:
    bound: float
    on_residual: bool  # Otherwise it bounds the ℓ1 norm.
    _anchor: _Point | None = None
    _slope: float = 0.0

    def next_lam(self, lam: float, size: float, error: float) -> float:
        """Given the `size` of what is bounded, at a solution for about λ · (1 ± error)."""
        power, sign = (2, 1) if self.on_residual else (1, -1)
        now = _Point(lam**power, sign * (size**power - self.bound**power), error)
        if (anchor := self._anchor) is None:
            self._anchor = now
        elif abs(now.t - anchor.t) > _SEPARATE * max(error, anchor.error) * now.t:
            self._anchor, self._slope = now, max((now.miss - anchor.miss) / (now.t - anchor.t), 0)
        elif error < anchor.error / _SEPARATE:
            self._anchor = now
        # With no slope yet, take the size to be proportional to λ, or inversely so.
        slope = self._slope or size**power / now.t
        wanted = now.t - ratio(abs(now.miss), slope) * (1 if now.miss > 0 else -1)
        return min(max(max(wanted, 0) ** (1 / power), lam / _LONGEST_STEP), lam * _LONGEST_STEP)

"""The sparsity term g(x), on codes of shape (signals, positions, atoms)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sparsecode.core.arrays import Array, double, ratios, row_dots
from sparsecode.functions.shrinkage import (
    group_norms,
    project_l1,
    shrink,
    shrink_groups,
    weighted_l1,
)


@dataclass(frozen=True)
class Regulariser:
    """g(x) = λ Σ w|x| + (l2 / 2)‖x‖² + joint Σ ‖x[:, p, m]‖, for x ≥ 0 if `nonneg`.

    With `radius`, the bound Σ w|x| ≤ radius on each signal replaces the first term, and λ is 1.
    The weights have shape (1, 1, M), (1, P, M) or (B, P, M).
    """

    lam: float
    weights: Array
    nonneg: bool = False
    l2: float = 0.0
    joint: float = 0.0
    radius: Array | None = None

    @cached_property
    def weight_rows(self) -> Array:
        return np.array(self.weights, np.float64, order="C").reshape(-1, self.weights.shape[-1])

    @property
    def separable(self) -> bool:
        """Whether the prox acts on each coefficient alone."""
        return self.radius is None and not self.joint

    @cached_property
    def common_threshold(self) -> float | None:
        """λw, if it is positive and the same for all coefficients, which `joint` leaves alone."""
        first = float(self.weights.flat[0])
        same = not self.joint and (self.weights == first).all()
        return self.lam * first if same and self.lam * first > 0 else None

    @cached_property
    def free(self) -> Array | None:
        """Where the ℓ1 and ℓ2,1 terms leave a coefficient unpenalised, if anywhere."""
        free = self.lam * self.weights == 0
        return free if free.any() and not self.joint else None

    def take(self, signals: slice | Array) -> Self:
        """The term for some of the signals, if `joint` does not couple them."""
        weights = self.weights[signals] if len(self.weights) > 1 else self.weights
        radius = None if self.radius is None else self.radius[signals]
        return replace(self, weights=weights, radius=radius)

    def l1(self, x: Array) -> Array:
        """Σ w|x| for each signal."""
        return weighted_l1(x, self.weight_rows).reshape(len(x), -1).sum(1)

    def value(self, x: Array) -> Array:
        """g(x) for each signal; the signals share the `joint` term equally."""
        value = self.lam * self.l1(x) if self.radius is None else np.zeros(len(x))
        if self.l2:
            value += 0.5 * self.l2 * row_dots(double(x), double(x))
        if self.joint:
            value += self.joint * group_norms(double(x), 0).sum() / len(x)
        return value

    def violation(self, x: Array) -> Array:
        """By what fraction each signal's code exceeds `radius`."""
        if self.radius is None:
            return np.zeros(len(x))
        allowed = self.radius * (1 + 4 * np.finfo(x.dtype).eps)
        return ratios(np.maximum(self.l1(x) - allowed, 0), self.radius)

    def prox(self, v: Array, step: float) -> Array:
        """argmin_x g(x) + ‖x − v‖² / (2 step)."""
        gain = 1 / (1 + step * self.l2)
        if self.radius is not None:
            return self._project(gain * v)
        x = self.shrink(v, step)
        if self.l2:
            x *= gain
        return x

    def shrink(self, v: Array, step: float) -> Array:
        """The prox of the ℓ1 and ℓ2,1 terms alone."""
        x = shrink(v, self.weight_rows, step * self.lam, self.nonneg)
        return shrink_groups(x, step * self.joint, 0) if self.joint else x

    def _project(self, v: Array) -> Array:
        assert self.radius is not None
        rows = (np.maximum(v, 0) if self.nonneg else v).reshape(len(v), -1)
        weights = np.broadcast_to(self.weights, v.shape).reshape(rows.shape)
        return project_l1(rows, weights, self.radius).reshape(v.shape)

    def shrinkage(self, rho: float) -> tuple[float, float, float]:
        """A separable prox is gain · (v − clip(v, floor − tw, tw)); return t, gain and floor."""
        return self.lam / rho, 1 / (1 + self.l2 / rho), -np.inf if self.nonneg else 0.0

    def pull(self, c: Array) -> Array:
        """How hard the correlations c pull each coefficient away from zero."""
        return np.maximum(c, 0) if self.nonneg else np.abs(c)

    def gauge(self, c: Array) -> Array:
        """For each signal, a γ for which c / γ lies in the dual ball of the ℓ1 and ℓ2,1 terms."""
        pull, thresholds = self.pull(c), self.lam * self.weights
        if not self.joint:
            return ratios(pull, thresholds).reshape(len(c), -1).max(1)
        # ‖(pull − γ thresholds)₊‖ − γ joint is convex and falls in γ, so Newton's method rises to
        # the largest root. Whatever excess remains, raising γ by excess / joint removes it.
        pull = pull.reshape(len(c), -1)
        thresholds = np.broadcast_to(thresholds, c.shape).reshape(pull.shape)
        gamma, excess = 0.0, np.zeros(1)
        for _ in range(40):
            over = np.maximum(pull - gamma * thresholds, 0)
            lengths = group_norms(over, 0)[0]
            excess = lengths - gamma * self.joint
            outside = excess > 1e-14 * gamma * self.joint
            if not outside.any():
                break
            slope = self.joint + ratios((over * thresholds).sum(0), lengths)
            gamma += (excess / slope).max()
            pull, thresholds = pull[:, outside], thresholds[:, outside]
        return np.full(len(c), gamma + max(excess.max(), 0) / self.joint)

    def conjugate(self, c: Array) -> Array:
        """g*(c) for each signal. It is finite everywhere only with l2 > 0, which this needs."""
        if self.radius is None:
            over = self.shrink(c, 1.0)
            return row_dots(over, over) / (2 * self.l2)
        x = self._project(c / self.l2)
        return row_dots(c, x) - 0.5 * self.l2 * row_dots(x, x)

"""The proximal point method with Newton's method on its dual: slow steps, but few of them.

With w = (x, z), K = [A B] and a step for each block, one proximal step is

    w(y) = prox(centre − steps · Kᴴy),   for the y that solves   K w(y) = c.

That equation is the gradient of a concave function of y. Its Jacobian is K (steps · J) Kᴴ, where
J is that of the prox. Newton's method does not mind bad scaling or nearly parallel columns, which
are what stall the first-order methods. After X. Li, D. Sun and K.-C. Toh, *A highly efficient
semismooth Newton augmented Lagrangian method for solving Lasso problems* (2018).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.linalg

from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.convex import Convex, require
from sparsecode.methods.form import ForConstraints, Form, FormStepper
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.memory import require_memory
from sparsecode.runtime.numerics import Array, is_uneven, norm, ratio, ratios

_GROWTH = 5.0  # Of the steps. Faster growth needs fewer proximal steps, each much harder.
_LARGEST_SHIFT = 1e7  # Times the point. The prox cancels the shift, and keeps its rounding.
_INNER_STEPS = 40  # Newton steps after which a proximal step counts as too long.
# Of a proximal step's length: the error at which it counts as done. With five times as much, long
# steps under a group norm can wander off.
_INNER_ERROR = 0.01
_ROUNDINGS = 100  # So does an error of this many epsilons.
_NUDGE = 1e-6  # Of the point: above the rounding of the prox, and seldom across one of its kinks.
_DAMPINGS = 1e-24, 1e-8  # The least and the most that is added to the Jacobian, as a share of it.
# Proximal steps without a better certificate, after which the run ends. One that is longer than
# the last counts only in part, since a flat direction shows no progress until the steps are long.
_PATIENCE, _WHILE_GROWING = 8, 0.3


@dataclass(frozen=True)
class SemismoothNewton(ForConstraints):
    """A second-order method for small, badly conditioned problems. It needs only proxes.

    It forms the constraint's matrix, and factorises one of the constraint's size in each
    iteration, so it suits up to about a thousand samples. `tol` (default 1e-8) bounds the
    constraint's residual and the length of a proximal step.

    References
    ----------
    Li, Sun and Toh (2018).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.SemismoothNewton()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    _stopping: ClassVar = StoppingRule(tol=1e-8, max_iter=10_000)
    _splits_any_loss: ClassVar = True

    def _start(self, form: Form) -> Stepper:
        for function in (form.f,) if form.g is None else (form.f, form.g):
            require(function, "f and g", self, "prox")
        return _Stepper(form)


def _reals(array: Array, dtype: Any) -> Array:
    return np.ascontiguousarray(array, dtype).reshape(-1).view(float)


class _Block:
    """One function with its columns of K. Complex numbers count as pairs of real ones.

    The block works on w / units, which gives the columns one length if the function is separable.
    """

    def __init__(self, function: Convex, A: LinearMap, start: Array, y: Array, rho: float) -> None:
        self.function, self.shape, self.dtype = function, start.shape, y.dtype
        basis = (unit.view(y.dtype).reshape(y.shape) for unit in np.eye(y.nbytes // 8))
        self.K = np.array([_reals(A.adjoint(unit), y.dtype) for unit in basis])
        self.units: Array = np.ones(())
        self.step = 1 / (rho * A.norm**2 or 1.0)
        lengths = np.linalg.norm(self.K.view(y.dtype), axis=0).repeat(y.itemsize // 8)
        if function.separable and is_uneven(lengths):
            # Powers of two scale without rounding, so a bound that the prox meets stays met.
            self.units = 2 ** np.round(
                np.log2(np.where(lengths, ratios(lengths.max(), lengths), 1))
            )
            self.K *= self.units
        self.centre = self.w = self.v = _reals(start, y.dtype) / self.units
        self.row_energies = np.vecdot(self.K, self.K)

    def shaped(self, w: Array) -> Array:
        return (self.units * w).view(self.dtype).reshape(self.shape)

    def prox(self, v: Array) -> Array:
        step: Any = self.step
        if self.units.ndim:
            step *= self.units.reshape(*self.shape, -1)[..., 0] ** 2
        return _reals(self.function.prox(self.shaped(v), step), self.dtype) / self.units

    def root_of_curvature(self) -> Array:
        """K √(step · J). Only J is a difference quotient, so that K's conditioning survives."""
        nudge = _NUDGE * (np.abs(self.w).max() or np.abs(self.v).max() or 1.0)

        def derivative(direction: Array) -> Array:
            moved = self.v + nudge * direction
            return (self.prox(moved) - self.w) / nudge

        first, second = np.random.default_rng(0).uniform(0.5, 1, (2, len(self.v)))
        diagonal, other = derivative(first) / first, derivative(second) / second
        moving = np.flatnonzero((diagonal != 0) | (other != 0))
        K = self.K[:, moving]
        if np.allclose(diagonal, other, rtol=1e-2, atol=0):
            return K * np.sqrt(self.step * diagonal[moving].clip(0, 1))
        J = np.array([derivative(np.eye(1, len(self.v), j)[0])[moving] for j in moving.tolist()])
        values, vectors = np.linalg.eigh(J + J.T)
        return K @ (vectors * np.sqrt(self.step * (values / 2).clip(0, 1)))


class _Stepper(FormStepper):
    gap_period = 1

    def __init__(self, form: Form) -> None:
        super().__init__(form)
        y = form.first_y.astype(np.result_type(form.first_y, form.x0, form.offset, float))
        parts = [(form.f, form.A, form.x0)]
        parts += [] if form.g is None else [(form.g, form.B, form.first_z)]
        unknowns = sum(start.size for *_, start in parts)
        require_memory(3 * y.nbytes * unknowns * y.itemsize / 8, "use a first-order method")
        self.blocks = [_Block(f, A, start, y, form.natural_rho) for f, A, start in parts]
        self.like, self.y, self.c = y, _reals(y, y.dtype), _reals(form.offset + 0 * y, y.dtype)
        self.damping, self.inner_steps, self.idle = _DAMPINGS[1], 0, 0.0
        self.best: Certificate | None = None
        self.residual = self._move_to(self.y)

    def _move_to(self, y: Array) -> Array:
        """Set each block's w(y), and return K w(y) − c."""
        for block in self.blocks:
            block.v = block.centre - block.step * (y @ block.K)
            block.w = block.prox(block.v)
        return sum(block.K @ block.w for block in self.blocks) - self.c

    def _newton_step(self, scales: Array) -> float:
        """Returns the step's length, in the norm in which a proximal step is measured."""
        root = scales[:, None] * np.hstack([block.root_of_curvature() for block in self.blocks])
        direction = scales * _damped_solve(root, self.damping, scales * self.residual)
        slope = float(self.residual @ direction)
        t = _line_search(lambda t: self._move_to(self.y + t * direction) @ direction, slope)
        self.y = self.y + t * direction
        self.residual = self._move_to(self.y)
        self.damping = np.clip(self.damping * (0.1 if t > 0.5 else 3), *_DAMPINGS)
        return max(t * slope, 0.0) ** 0.5

    def step(self) -> Report:
        blocks = self.blocks
        scales = ratios(1.0, np.sqrt(sum(block.step * block.row_energies for block in blocks)))
        scales[np.isinf(scales)] = 0
        error = max(self._newton_step(scales), norm(scales * self.residual))
        length = sum(norm(each.w - each.centre) ** 2 / each.step for each in blocks) ** 0.5
        size = sum(norm(each.w) ** 2 / each.step for each in blocks) ** 0.5
        measures = Measure(error, size, len(self.y)), Measure(length, size, len(self.y))
        self.inner_steps += 1
        done = error <= max(_INNER_ERROR * length, _ROUNDINGS * self.rounding * size)
        if done or self.inner_steps >= _INNER_STEPS:
            self._recentre(_GROWTH if done else 1 / _GROWTH)
        record = {"residual": max(measure.relative for measure in measures)}
        return Report(record, measures, final=self.idle >= _PATIENCE)

    def _recentre(self, growth: float) -> None:
        """Begin the next proximal step; or, with a growth below 1, a shorter try at this one."""
        before, now, growing = self.best, self.certify(), False
        for block in self.blocks:
            longest = ratio(_LARGEST_SHIFT * norm(block.w), norm(self.y @ block.K)) or np.inf
            growing |= block.step < growth * block.step < longest
            block.centre = block.w if growth > 1 else block.centre
            block.step = min(growth * block.step, max(longest, block.step))
        self.inner_steps, self.idle = 0, self.idle + (_WHILE_GROWING if growing else 1)
        if before is None or now.improves_on(before, 0.9) or before.gap is None:
            self.best, self.idle = now, 0
        self.residual = self._move_to(self.y)

    def certify(self) -> Certificate:
        """The best so far: once rounding takes over, the iterates wander."""
        x, *z = (block.shaped(block.w) for block in self.blocks)
        y = self.y.view(self.like.dtype).reshape(self.like.shape)
        now = self.form.certify(x, z[0] if z else None, [y])
        # A gap above 1 proves nothing, so it is no reason to go back.
        wandered = self.best and self.best.error <= 1 and self.best.improves_on(now)
        return self.best if self.best and wandered else now


def _damped_solve(root: Array, damping: float, residual: Array) -> Array:
    """Solve with the damped root · rootᵀ. Forming that product would square its condition."""
    shift = damping**0.5 * (norm(root) or 1.0) * np.eye(len(root))
    upper = np.linalg.qr(np.vstack([root.T, shift]), mode="r")
    return scipy.linalg.cho_solve((upper, False), residual)


def _line_search(slope_at: Callable[[float], float], first: float) -> float:
    """A t where a falling slope, which is `first` at 0, has lost most of it but not its sign."""
    low, high, t = 0.0, np.inf, 1.0
    for _ in range(60):
        slope = slope_at(t)
        if abs(slope) <= 0.1 * first or high - low < 1e-3 * low:
            return t
        low, high = (t, high) if slope > 0 else (low, t)
        if high == np.inf and t > 100:  # The constraint may be impossible; go on, but in steps.
            return t
        t = 4 * t if high == np.inf else t / 4 if not low else (low + high) / 2
    return low

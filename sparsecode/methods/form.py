"""The one shape in which the general methods see a problem, and its duality gap.

    minimise f(x) + g(z)  subject to  Ax + Bz = c,   with the Lagrangian's term ⟨y, Ax + Bz − c⟩

Without g there is no z. A composite problem has B = −I and c = 0, so that y ∈ ∂g(Ax).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsecode.core.arrays import Array, inner, norm, ratio
from sparsecode.core.loop import Certificate, Measure, Report, Stepper
from sparsecode.functions.protocol import has, value_of
from sparsecode.functions.separable import Separable, join
from sparsecode.operators.products import Map, Scaled

Certify = Callable[[Array, Array | None, Sequence[Array]], Certificate]
FLOOR = 1e-3  # Where a residual's scale tends to zero, this share of a natural size replaces it.


@dataclass(frozen=True, kw_only=True)
class Form:
    f: Any
    g: Any = None
    A: Map = field(default_factory=lambda: Scaled(1.0))
    B: Map = field(default_factory=lambda: Scaled(-1.0))
    c: Array | None = None  # None for a composite problem.
    x0: Array
    z0: Array | None = None
    y0: Array | None = None
    rho0: float | None = None
    lam: float | None = None
    stiffness: float | None = None  # A natural ρ for the constraint x = z.
    certifier: Certify | None = None  # A problem class may know a better certificate.
    constrained: bool = False

    @property
    def plain(self) -> bool:
        """Whether the problem is just f(x) + g(x)."""
        return self.c is None and isinstance(self.A, Scaled) and self.A.gain == 1

    @cached_property
    def ax0(self) -> Array:
        return self.A.apply(self.x0)

    @property
    def first_z(self) -> Array:
        return self.ax0 if self.z0 is None else self.z0

    @property
    def first_y(self) -> Array:
        return np.zeros_like(self.ax0) if self.y0 is None else self.y0

    @property
    def offset(self) -> Array | float:
        return 0.0 if self.c is None else self.c

    def residual(self, ax: Array, z: Array | None) -> Array:
        return ax - self.offset if z is None else ax + self.B.apply(z) - self.offset

    @cached_property
    def natural_stiffness(self) -> float:
        """A curvature, in units of f over x², that scales as the problem does."""
        if self.stiffness:
            return self.stiffness
        for function, gain in ((self.f, 1.0), (self.g, ratio(self.A.norm, self.B.norm))):
            if getattr(function, "lipschitz", None):
                return 0.1 * function.lipschitz * gain**2 or 1.0
        probe = self.x0
        if self.c is not None and self.A.norm:
            probe = self.A.apply_adjoint(self.c) / self.A.norm**2
        rises = [abs(value_of(self.f, probe) - value_of(self.f, 0 * probe))]
        if self.c is None and self.g is not None:
            rises.append(
                abs(value_of(self.g, self.A.apply(probe)) - value_of(self.g, 0 * self.ax0))
            )
        return ratio(sum(rise for rise in rises if math.isfinite(rise)), norm(probe) ** 2) or 1.0

    @property
    def natural_rho(self) -> float:
        return self.natural_stiffness / (self.A.norm**2 or 1.0)

    def stacked(self) -> "Form":
        """The same problem as one function of (x, z) under linear equalities."""
        if self.g is None:
            return self
        both = Separable([self.f, self.g], [self.x0.shape, self.first_z.shape])

        def certify(w: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
            x, z = both.split(w)
            return self.certify(x, z, duals)

        return replace(
            self,
            f=both,
            g=None,
            A=_SideBySide(self.A, self.B, both),
            c=self.offset + np.zeros_like(self.ax0),
            x0=join(self.x0, self.first_z),
            z0=None,
            stiffness=self.natural_stiffness,
            certifier=certify,
        )

    def certify(self, x: Array, z: Array | None, duals: Sequence[Array]) -> Certificate:
        """Evaluate a point; `duals` are a method's guesses at the multiplier."""
        if self.plain and z is not None:
            x = z  # It comes from g's prox, so it has the exact zeros.
        if self.certifier is not None:
            return self.certifier(x, z, duals)
        ax, violation = self.A.apply(x), 0.0
        if self.c is None:
            z, point = ax, x
        else:
            sizes = [norm(ax), norm(self.c), *([] if z is None else [norm(self.B.apply(z))])]
            violation = ratio(norm(self.residual(ax, z)), max(*sizes, norm(self.ax0)))
            point = x if z is None else join(x, z)
        terms = [_evaluate(self.f, x)] + ([] if z is None else [_evaluate(self.g, z)])
        dual, bound = self._best_dual(x, duals)
        objective = sum(value for value, _ in terms)
        violation = max(violation, *(distance for _, distance in terms))
        return Certificate(point.copy(), dual, objective, bound, violation)

    def _best_dual(self, x: Array, duals: Sequence[Array]) -> tuple[Array | None, float | None]:
        parts = [self.f] if self.g is None else [self.f, self.g]
        if not all(has(part, "conjugate") for part in parts):
            return (duals[0].copy() if duals else None), None
        if self.plain and has(self.f, "conjugate_along"):
            y = -self.f.gradient(x)
            t = self.g.dual_scale(y) if has(self.g, "dual_scale") else 1.0
            bound = -self.f.conjugate_along(x, t) - self.g.conjugate(t * y)
            if bound > -math.inf:
                return t * y, bound
        guesses = [
            *duals,
            *([-self.f.gradient(x)] if self.plain and has(self.f, "gradient") else []),
        ]
        return max(map(self._dual_value, guesses), key=lambda pair: pair[1], default=(None, None))

    def _dual_value(self, y: Array) -> tuple[Array, float]:
        """The nearest feasible multiple of y, and −f*(−Aᵀy) − g*(−Bᵀy) − ⟨c, y⟩ there."""
        slopes = [(self.f, -self.A.apply_adjoint(y))]
        if self.g is not None:
            slopes.append((self.g, -self.B.apply_adjoint(y)))
        t = min(
            (each.dual_scale(at) for each, at in slopes if has(each, "dual_scale")), default=1.0
        )
        bound = -sum(float(each.conjugate(t * at)) for each, at in slopes)
        return t * y, bound - (0.0 if self.c is None else t * inner(self.c, y))


def _evaluate(function: Any, x: Array) -> tuple[float, float]:
    """f(x) and 0; or, outside the domain, f at the nearest point and the relative distance."""
    value = value_of(function, x)
    if value < math.inf or not has(function, "prox"):
        return value, 0.0
    nearest = function.prox(x, 1e-100)
    return value_of(function, nearest), ratio(norm(x - nearest), max(norm(x), norm(nearest)))


class _SideBySide:
    """[A B], applied to the blocks of a `Separable`."""

    def __init__(self, A: Map, B: Map, blocks: Separable) -> None:
        self.A, self.B, self.blocks, self.norm = A, B, blocks, math.hypot(A.norm, B.norm)

    def apply(self, w: Array) -> Array:
        x, z = self.blocks.split(w)
        return self.A.apply(x) + self.B.apply(z)

    def apply_adjoint(self, y: Array) -> Array:
        return join(self.A.apply_adjoint(y), self.B.apply_adjoint(y))


class Run(Stepper):
    """A run of a general method."""

    tol = 1e-6
    max_iter = 10_000

    def __init__(self, form: Form) -> None:
        self.form, self.constrained = form, form.constrained


def residual_report(residual: float, scale: float, like: Array) -> Report:
    """The report of a method that has a single residual, of the same shape as `like`."""
    return Report({"residual": ratio(residual, scale)}, (Measure(residual, scale, like.size),))


class General(ABC):
    """The settings of a method that solves problems built from functions."""

    @abstractmethod
    def _start(self, form: Form) -> Stepper:
        """Begin a run, or raise a ValueError that names the assumption which fails."""

    def _require_plain(self, form: Form) -> None:
        if not form.plain:
            raise ValueError(
                f"{type(self).__name__} needs the prox of g(Ax), which it has only without A and "
                "without constraints; use ADMM, LinearisedADMM or DualProximalGradient"
            )

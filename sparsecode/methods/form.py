"""The one shape in which the general methods see a problem, and what such a method is.

    minimise f(x) + g(z)  subject to  Ax + Bz = c,   with the Lagrangian's term ⟨y, Ax + Bz − c⟩

Without g there is no z. A composite problem has B = −I and c = 0, so that y ∈ ∂g(Ax).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from sparsecode.core.pickling import Stored
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.adapter import read_function
from sparsecode.functions.convex import Convex
from sparsecode.functions.separable import Separable, join
from sparsecode.operators.matrices import Scaled
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, norm, ratio

Certify = Callable[[Array, Array | None, Sequence[Array]], Certificate]
FLOOR = 1e-3  # Where a residual's scale tends to zero, this share of a natural size replaces it.
_SHARE_OF_SLOPE = 0.1  # The best ρ lies between the least and the greatest curvature.


@dataclass(frozen=True, kw_only=True)
class Form:
    f: Convex
    g: Convex | None = None
    A: LinearMap = field(default_factory=lambda: Scaled(1.0))
    B: LinearMap = field(default_factory=lambda: Scaled(-1.0))
    c: Array | None = None  # None for a composite problem.
    x0: Array
    z0: Array | None = None
    y0: Array | None = None
    rho0: float | None = None
    lam: float | None = None
    stiffness: float | None = None  # A natural ρ for the constraint x = z.
    certifier: Certify | None = None  # Every problem sets it before a run begins.
    constrained: bool = False

    @property
    def plain(self) -> bool:
        """Whether the problem is just f(x) + g(x)."""
        return self.c is None and isinstance(self.A, Scaled) and self.A.gain == 1

    @property
    def second(self) -> Convex:
        """g, for a method that takes only composite problems, which always have one."""
        assert self.g is not None
        return self.g

    @cached_property
    def ax0(self) -> Array:
        return self.A.forward(self.x0)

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
        return ax - self.offset if z is None else ax + self.B.forward(z) - self.offset

    @cached_property
    def natural_stiffness(self) -> float:
        """A curvature, in units of f over x², that scales as the problem does."""
        if self.stiffness:
            return self.stiffness
        for function, gain in ((self.f, 1.0), (self.g, ratio(self.A.norm, self.B.norm))):
            if function and function.lipschitz:
                return _SHARE_OF_SLOPE * function.lipschitz * gain**2 or 1.0
        probe = self.x0
        if self.c is not None and self.A.norm:
            probe = self.A.adjoint(self.c) / self.A.norm**2
        rises = [abs(self.f.value(probe) - self.f.value(0 * probe))]
        if self.c is None and self.g is not None:
            image = self.A.forward(probe)
            rises.append(abs(self.g.value(image) - self.g.value(0 * image)))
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

        A, c = _SideBySide(self.A, self.B, both), self.offset + np.zeros_like(self.ax0)
        x0 = join(self.x0, self.first_z)
        form = replace(self, f=read_function(both), g=None, A=A, c=c, x0=x0, z0=None)
        return replace(form, stiffness=self.natural_stiffness, certifier=certify)

    def certify(self, x: Array, z: Array | None, duals: Sequence[Array]) -> Certificate:
        """Evaluate a point; `duals` are a method's guesses at the multiplier."""
        if self.plain and z is not None:
            x = z  # It comes from g's prox, so it has the exact zeros.
        assert self.certifier is not None
        return self.certifier(x, z, duals)


class _SideBySide(LinearMap):
    """[A B], applied to the blocks of a `Separable`."""

    def __init__(self, A: LinearMap, B: LinearMap, blocks: Separable) -> None:
        self.A, self.B, self.blocks, self.norm = A, B, blocks, math.hypot(A.norm, B.norm)

    def forward(self, w: Array) -> Array:
        x, z = self.blocks.split(w)
        return self.A.forward(x) + self.B.forward(z)

    def adjoint(self, y: Array) -> Array:
        return join(self.A.adjoint(y), self.B.adjoint(y))


class FormStepper(Stepper):
    """Each step leaves its `answer`: x, z if there is a g, and guesses at the multiplier."""

    answer: tuple[Array, Array | None, Sequence[Array]]

    def __init__(self, form: Form) -> None:
        self.form, self.constrained = form, form.constrained

    def certify(self) -> Certificate:
        return self.form.certify(*self.answer)


class Method(Stored):
    """The settings of an algorithm."""


class General(Method, ABC):
    """A method for a `Form`. Every problem that can be put as one accepts every such method."""

    _stopping: ClassVar = StoppingRule(tol=1e-6, max_iter=10_000)

    @abstractmethod
    def _start(self, form: Form) -> Stepper:
        """Begin to iterate, or raise a ValueError that names the assumption which fails."""

    def _stage(self, form: Form) -> Stage[Stepper]:
        return Stage(self, partial(self._start, form), self._stopping)

    def _require_plain(self, form: Form) -> None:
        if not form.plain:
            raise ValueError(
                f"{type(self).__name__} needs the prox of g(Ax), which it has only without A and "
                "without constraints; use ADMM, LinearisedADMM or DualProximalGradient"
            )


class ForConstraints(General):
    """A general method that also takes a form with a constraint."""

    _splits_any_loss: ClassVar = False  # Whether it wants even a sum of squares as a constraint.

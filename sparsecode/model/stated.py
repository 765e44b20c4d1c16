"""Problems that users state from functions and linear maps."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.arrays import Array, double
from sparsecode.core.loop import Callback, Certificate, Controls, Stepper, run
from sparsecode.core.problem import Start
from sparsecode.core.result import Result
from sparsecode.core.threads import quiet_blas
from sparsecode.functions.protocol import checked, has, value_of
from sparsecode.functions.quadratics import Zero
from sparsecode.functions.separable import Separable
from sparsecode.methods.admm import ADMM, LinearisedADMM, ProximalADMM
from sparsecode.methods.choice import choose
from sparsecode.methods.douglas_rachford import DouglasRachford
from sparsecode.methods.form import Form, Run
from sparsecode.methods.gradient import DualProximalGradient, ProximalGradient
from sparsecode.methods.multipliers import AugmentedLagrangian, ProximalPoint
from sparsecode.methods.ppa import RelaxedPPA
from sparsecode.methods.quasi_newton import QuasiNewton
from sparsecode.methods.subgradient import DualSubgradient
from sparsecode.operators.products import Linear, Scaled

FOR_CONSTRAINTS = (
    ADMM,
    LinearisedADMM,
    ProximalADMM,
    AugmentedLagrangian,
    RelaxedPPA,
    DualSubgradient,
)
FOR_SUMS = (ProximalGradient, DualProximalGradient, DouglasRachford, QuasiNewton, ProximalPoint)


class Stated(ABC):
    """A problem without a signal: `solve` takes the point to start from."""

    _shape: tuple[int, ...] | None = None  # Of x, if the parts fix it.
    _complex = False

    @abstractmethod
    def _begin(self, start: Start) -> Stepper: ...

    def solve(
        self,
        x0: ArrayLike | None = None,
        *,
        tol: float | None = None,
        abs_tol: float = 0.0,
        gap_tol: float | None = None,
        max_iter: int | None = None,
        warm_start: Result | ArrayLike | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> Result:
        """Solve the problem from `x0`, which also sets the result's shape and precision.

        `x0` defaults to zeros where the parts fix the shape. The other arguments are those of
        `BPDN.solve`. The result's `dual` is the constraint's multiplier, and its `gap` is None
        unless the functions have conjugates. Indicators count as constraints, not as infinite
        terms of the objective, and `converged` means that they hold to the tolerance.
        """
        controls = Controls(tol, abs_tol, gap_tol, max_iter, callback, progress)
        if x0 is None and warm_start is not None:
            x0 = warm_start.x if isinstance(warm_start, Result) else warm_start
        if x0 is None and self._shape is None:
            raise TypeError("x0 is required, because nothing else fixes the shape of x")
        first = checks.array(
            np.zeros(self._shape or ()) if x0 is None else x0, "x0", complex_ok=True
        )
        if self._shape is not None and first.shape[: len(self._shape)] != self._shape:
            raise ValueError(f"x0 must have shape {self._shape}, got {first.shape}")
        dtype = np.result_type(first, np.complex64) if self._complex else first.dtype
        start = Start.read(first if warm_start is None else warm_start, first.shape, None, dtype)

        def present(known: Certificate) -> Certificate:
            kind = np.result_type(dtype, np.complex64) if np.iscomplexobj(known.x) else dtype
            return replace(known, x=known.x.astype(kind))

        with quiet_blas():
            stepper = self._begin(start._replace(x=np.atleast_1d(double(start.x.astype(dtype)))))
            return run(stepper, controls, present)


def _check_fit(function: Any, name: str, point: Array) -> None:
    try:
        value_of(function, point)
    except ValueError as error:
        raise ValueError(f"{name} cannot take a point of shape {point.shape}: {error}") from error


def _run(form: Form, method: Any, start: Start) -> Stepper:
    _check_fit(form.f, "f", form.x0)
    if form.g is not None:
        _check_fit(form.g, "g", form.first_z)
    if start.dual is not None and start.dual.shape == form.ax0.shape:
        form = replace(form, y0=start.dual, rho0=start.rho)
    if method != "auto":
        return method._start(form)
    if form.plain and has(form.f, "gradient") and has(form.g, "prox"):
        method = QuasiNewton() if has(form.f, "lipschitz") else ProximalGradient()
    elif form.g is None:
        method = AugmentedLagrangian() if has(form.f, "quadratic") else RelaxedPPA()
    else:
        parts = (form.f, form.A), (form.g, form.B)
        cheap = all(isinstance(A, Scaled) or has(f, "gradient") for f, A in parts)
        method = ADMM() if cheap else LinearisedADMM()
    stepper = method._start(form)
    stepper.tol, stepper.max_iter = Run.tol, 10 * Run.max_iter
    return stepper


class Composite(Stated):
    """Minimise f(x) + g(Ax).

    Parameters
    ----------
    f, g : Function
        From `sparsecode.functions`, or your own. Without `g`, minimise f alone.
    A : array_like, sparse matrix or LinearOperator, optional
        By default the identity, and then x may have any shape.
    method : str or method
        "auto" picks by what f and g offer.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0, -0.5]), sc.functions.L1(1.0)
    >>> sc.Composite(f, g).solve([0, 0]).x.round(4).tolist()
    [2.0, 0.0]
    """

    def __init__(self, f: Any, g: Any = None, A: Any = None, *, method: Any = "auto") -> None:
        self._f, self._g = checked(f, "f"), Zero() if g is None else checked(g, "g")
        self._A = Scaled(1.0) if A is None else Linear(A, "A")
        self._method = choose(method, FOR_CONSTRAINTS + FOR_SUMS, "Composite")
        if isinstance(self._A, Linear):
            self._shape, self._complex = _domain(self._A, f, "f"), self._A.dtype.kind == "c"
        else:
            self._shape = getattr(f, "shape", None) or getattr(g, "shape", None)

    def _begin(self, start: Start) -> Stepper:
        return _run(Form(f=self._f, g=self._g, A=self._A, x0=start.x), self._method, start)


class EqualityConstrained(Stated):
    """Minimise f(x) subject to Ax = b, where `A` is a matrix, sparse matrix or `LinearOperator`."""

    def __init__(self, f: Any, A: Any, b: ArrayLike, *, method: Any = "auto") -> None:
        self._f, self._A = checked(f, "f"), Linear(A, "A")
        self._b = double(checks.shaped(b, "b", self._A.shape[:1]))
        self._method = choose(method, FOR_CONSTRAINTS, "EqualityConstrained")
        self._shape = _domain(self._A, f, "f")
        self._complex = "c" in (self._A.dtype.kind, self._b.dtype.kind)

    def _begin(self, start: Start) -> Stepper:
        return _run(Form(f=self._f, A=self._A, c=self._b, x0=start.x), self._method, start)


class TwoBlock(Stated):
    """Minimise f(x) + g(z) subject to Ax + Bz = c.

    `x0` and the result's `x` are x and z joined into one vector, which `split` takes apart.
    """

    def __init__(
        self, f: Any, g: Any, A: Any, B: Any, c: ArrayLike, *, method: Any = "auto"
    ) -> None:
        self._A, self._B = Linear(A, "A"), Linear(B, "B")
        if self._A.shape[0] != self._B.shape[0]:
            raise ValueError(
                f"A and B must have equal rows, got {self._A.shape} and {self._B.shape}"
            )
        self._c = double(checks.shaped(c, "c", self._A.shape[:1]))
        shapes = _domain(self._A, f, "f"), _domain(self._B, g, "g")
        self._blocks = Separable([checked(f, "f"), checked(g, "g")], shapes)
        self._method, self._shape = choose(method, FOR_CONSTRAINTS, "TwoBlock"), self._blocks.shape
        self._complex = "c" in (self._A.dtype.kind, self._B.dtype.kind, self._c.dtype.kind)

    def split(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the blocks x and z of a joined vector."""
        first, second = self._blocks.split(checks.shaped(x, "x", self._blocks.shape))
        return first, second

    def _begin(self, start: Start) -> Stepper:
        (f, g), (x, z) = self._blocks.parts, self._blocks.split(start.x)
        return _run(
            Form(f=f, g=g, A=self._A, B=self._B, c=self._c, x0=x, z0=z), self._method, start
        )


def _domain(A: Linear, function: Any, name: str) -> tuple[int, ...]:
    shape = getattr(function, "shape", None) or A.shape[1:]
    if shape[0] != A.shape[1]:
        raise ValueError(f"{name} takes shape {shape}, but {A.name} has {A.shape[1]} columns")
    return shape

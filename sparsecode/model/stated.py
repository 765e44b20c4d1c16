"""Problems that users state from functions and linear maps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.linalg import spectral_norm
from sparsecode.core.loop import Callback, iterate
from sparsecode.core.pickling import Stored
from sparsecode.core.result import Result
from sparsecode.core.stage import Plan
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import Options
from sparsecode.functions import Function, Separable, Zero
from sparsecode.functions.adapter import Inspected, checked, read_function
from sparsecode.functions.convex import check_fit
from sparsecode.functions.norms import Norm
from sparsecode.methods import InteriorPoint
from sparsecode.methods.choice import choose
from sparsecode.methods.form import ForConstraints, Form, General, Method
from sparsecode.model.general import GeneralSolvers
from sparsecode.model.scaling import to_one_length
from sparsecode.model.stated_certificate import StatedCertifier
from sparsecode.operators.matrices import Matrix, MatrixFree, MatrixLike, Scaled, band_of
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.numerics import Array, double, is_uneven


class Stated(Stored, ABC):
    """A problem without a signal: `solve` takes the point to start from."""

    _shape: tuple[int, ...] | None = None  # Of x, if the parts fix it.
    _complex = False

    @abstractmethod
    def _begin(self, start: Start, dtype: np.dtype[Any]) -> Plan: ...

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
        """Solve the problem.

        An indicator, such as `functions.Box`, counts as a constraint and not as an infinite term of
        the objective. A converged result meets it to the tolerance.

        Parameters
        ----------
        x0 : array_like, optional
            The starting point, which also sets the result's shape and precision. It defaults to
            zeros where the functions fix the shape.
        tol : float, optional
            The method's own relative tolerance.
        abs_tol : float
            An absolute error that is allowed on top.
        gap_tol : float, optional
            Stop on the certified relative duality gap instead.
        max_iter : int, optional
            The most iterations to do.
        warm_start : Result or array_like, optional
            An earlier result, or a guess at `x`.
        callback : callable, optional
            Called with an `Iteration` after every iteration. Returning True stops the run.
        progress : bool
            Show a progress bar on stderr.

        Returns
        -------
        Result
            Its `dual` is the constraint's multiplier. Its `gap` is None unless the functions have
            conjugates.

        Examples
        --------
        >>> import sparsecode as sc
        >>> f, g = sc.functions.SquaredDistance([3.0, -0.5]), sc.functions.Box(0, 1)
        >>> sc.Composite(f, g).solve([0, 0]).x.round(4).tolist()
        [1.0, 0.0]
        """
        options = Options(tol, abs_tol, gap_tol, max_iter, callback, progress)
        if x0 is None and warm_start is not None:
            x0 = warm_start.x if isinstance(warm_start, Result) else warm_start
        if x0 is None and self._shape is None:
            raise TypeError("x0 is required, because nothing else fixes the shape of x")
        x0 = np.zeros(self._shape or ()) if x0 is None else x0
        first = checks.array(x0, "x0", complex_ok=True)
        if self._shape is not None and first.shape[: len(self._shape)] != self._shape:
            raise ValueError(f"x0 must have shape {self._shape}, got {first.shape}")
        dtype = np.result_type(first, np.complex64) if self._complex else first.dtype
        start = Start.read(first if warm_start is None else warm_start, first.shape, None, dtype)

        def present(x: Array) -> Array:
            return x.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(x) else dtype)

        with quiet_blas():
            start = start._replace(x=np.atleast_1d(double(start.x.astype(dtype))))
            return iterate(self._begin(start, dtype), options, (present, np.asarray))


def begin_form(form: Form, method: str | Method, start: Start, dtype: np.dtype[Any]) -> Plan:
    check_fit(form.f, "f", form.x0)
    if form.g is not None:
        check_fit(form.g, "g", form.first_z)
    if start.dual is not None and start.dual.shape == form.ax0.shape:
        form = replace(form, y0=start.dual, rho0=start.rho)
    if form.c is None and method in ("auto", InteriorPoint()):
        form = replace(form, A=band_of(form.A) or form.A)
    rows = _even_rows(form)
    certifier = StatedCertifier(form, dtype, 1.0 if rows is None else rows)
    form = replace(form, certifier=certifier, constrained=not _always_feasible(form))
    if rows is None or isinstance(method, Method):
        return GeneralSolvers(None, form, dtype).plan(method)
    even = replace(
        form,
        A=_ScaledRows(form.A, rows, form.x0.shape),
        B=form.B if form.g is None else _ScaledRows(form.B, rows, form.first_z.shape),
        c=rows * form.offset,
        y0=form.first_y / rows,
        rho0=None,
        certifier=lambda x, z, duals: certifier(x, z, [rows * y for y in duals]),
    )
    return GeneralSolvers(None, even, dtype).plan(method)


def _always_feasible(form: Form) -> bool:
    """Then no certificate need be spent on finding out. It is so if g is finite everywhere."""
    if form.c is not None:
        return False
    g = form.second
    return (isinstance(g.given, Norm) and g.conjugate is not None) or g.lipschitz is not None


def _even_rows(form: Form) -> Array | None:
    """Factors that give the rows of an equality one length, if theirs differ much."""
    if form.c is None:
        return None
    matrices = [each for each in (form.A, form.B) if isinstance(each, Matrix)]
    lengths = np.linalg.norm([MatrixFree(each).row_lengths for each in matrices], axis=0)
    return to_one_length(lengths) if is_uneven(lengths) else None


class _ScaledRows(LinearMap):
    def __init__(self, A: LinearMap, rows: Array, shape: tuple[int, ...]) -> None:
        self.A, self.rows, dtype = A, rows, A.forward(np.zeros(shape)).dtype
        self.norm = spectral_norm(self.forward, self.adjoint, (len(rows), shape[0]), dtype)

    def forward(self, x: Array) -> Array:
        return self.rows * self.A.forward(x)

    def adjoint(self, y: Array) -> Array:
        return self.A.adjoint(self.rows * y)


class Composite(Stated):
    """Minimise f(x) + g(Ax).

    Parameters
    ----------
    f, g : Function
        From `sparsecode.functions`, or your own. Without `g`, minimise f alone.
    A : array_like, sparse matrix or LinearOperator, optional
        By default the identity, and then x may have any shape.
    method : str or method
        "auto" picks by what f and g offer. If A is banded, as differences and short blurs are, it
        solves with the band: by `InteriorPoint` where that applies, and otherwise by `ADMM`.

    References
    ----------
    Kim (2018), section 2.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0, -0.5]), sc.functions.L1(1.0)
    >>> sc.Composite(f, g).solve([0, 0]).x.round(4).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        f: Function,
        g: Function | None = None,
        A: MatrixLike | None = None,
        *,
        method: str | Method = "auto",
    ) -> None:
        self._f, self._g = checked(f, "f"), Zero() if g is None else checked(g, "g")
        self._A = Scaled(1.0) if A is None else Matrix(A, "A")
        self._method = choose(method, (General, InteriorPoint), "Composite")
        if isinstance(self._A, Matrix):
            self._shape, self._complex = _domain(self._A, f, "f"), self._A.dtype.kind == "c"
        else:
            self._shape = Inspected(self._f).shape or Inspected(self._g).shape

    def _arguments(self) -> dict[str, Any]:
        A = self._A.matrix if isinstance(self._A, Matrix) else None
        return {"f": self._f, "g": self._g, "A": A, "method": self._method}

    def _begin(self, start: Start, dtype: np.dtype[Any]) -> Plan:
        form = Form(f=read_function(self._f), g=read_function(self._g), A=self._A, x0=start.x)
        return begin_form(form, self._method, start, dtype)


class EqualityConstrained(Stated):
    """Minimise f(x) subject to Ax = b.

    Parameters
    ----------
    f : Function
        From `sparsecode.functions`, or your own.
    A : array_like, sparse matrix or LinearOperator
        The constraint's matrix.
    b : array_like
        Its right-hand side.
    method : str or method
        "auto", or one of `sparsecode.methods`: an instance, or a name such as "admm".

    References
    ----------
    Kim (2018), Algorithm 9.

    Examples
    --------
    >>> import sparsecode as sc
    >>> problem = sc.EqualityConstrained(sc.functions.SquaredDistance(), [[1, 1]], [2])
    >>> problem.solve().x.round(4).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self, f: Function, A: MatrixLike, b: ArrayLike, *, method: str | Method = "auto"
    ) -> None:
        self._f, self._A = checked(f, "f"), Matrix(A, "A")
        self._b = double(checks.shaped(b, "b", self._A.shape[:1]))
        self._method = choose(method, (ForConstraints,), "EqualityConstrained")
        self._shape = _domain(self._A, f, "f")
        self._complex = "c" in (self._A.dtype.kind, self._b.dtype.kind)

    def _arguments(self) -> dict[str, Any]:
        return {"f": self._f, "A": self._A.matrix, "b": self._b, "method": self._method}

    def _begin(self, start: Start, dtype: np.dtype[Any]) -> Plan:
        form = Form(f=read_function(self._f), A=self._A, c=self._b, x0=start.x)
        return begin_form(form, self._method, start, dtype)


class TwoBlock(Stated):
    """Minimise f(x) + g(z) subject to Ax + Bz = c.

    `x0` and the result's `x` are x and z joined into one vector, which `split` takes apart.

    Parameters
    ----------
    f : Function
        From `sparsecode.functions`, or your own.
    g : Function
        From `sparsecode.functions`, or your own.
    A : array_like, sparse matrix or LinearOperator
        The matrix of x.
    B : array_like, sparse matrix or LinearOperator
        The matrix of z.
    c : array_like
        The right-hand side.
    method : str or method
        "auto", or one of `sparsecode.methods`: an instance, or a name such as "admm".

    References
    ----------
    Kim (2018), Algorithm 12.

    Examples
    --------
    >>> import sparsecode as sc
    >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
    >>> problem = sc.TwoBlock(f, g, [[1]], [[-1]], [0])
    >>> x, z = problem.split(problem.solve().x)
    >>> x.round(3).tolist(), z.round(3).tolist()
    ([2.0], [2.0])
    """

    def __init__(
        self,
        f: Function,
        g: Function,
        A: MatrixLike,
        B: MatrixLike,
        c: ArrayLike,
        *,
        method: str | Method = "auto",
    ) -> None:
        self._A, self._B = Matrix(A, "A"), Matrix(B, "B")
        if self._A.shape[0] != self._B.shape[0]:
            raise ValueError(f"A and B must have equal rows, got {self._A.shape}, {self._B.shape}")
        self._c = double(checks.shaped(c, "c", self._A.shape[:1]))
        shapes = _domain(self._A, f, "f"), _domain(self._B, g, "g")
        self._blocks = Separable([checked(f, "f"), checked(g, "g")], shapes)
        self._method = choose(method, (ForConstraints,), "TwoBlock")
        self._shape = self._blocks.shape
        self._complex = "c" in (self._A.dtype.kind, self._B.dtype.kind, self._c.dtype.kind)

    def _arguments(self) -> dict[str, Any]:
        (f, g), A, B = self._blocks.parts, self._A.matrix, self._B.matrix
        return {"f": f, "g": g, "A": A, "B": B, "c": self._c, "method": self._method}

    def split(self, x: ArrayLike) -> tuple[Array, Array]:
        """Return the blocks x and z of a joined vector.

        Parameters
        ----------
        x : array_like
            A joined vector, such as a result's `x`.

        Returns
        -------
        x, z : ndarray

        Examples
        --------
        >>> import sparsecode as sc
        >>> f, g = sc.functions.SquaredDistance([3.0]), sc.functions.L1()
        >>> problem = sc.TwoBlock(f, g, [[1]], [[-1]], [0])
        >>> x, z = problem.split(problem.solve().x)
        >>> x.round(3).tolist(), z.round(3).tolist()
        ([2.0], [2.0])
        """
        first, second = self._blocks.split(checks.shaped(x, "x", self._blocks.shape))
        return first, second

    def _begin(self, start: Start, dtype: np.dtype[Any]) -> Plan:
        (f, g), (x, z) = map(read_function, self._blocks.parts), self._blocks.split(start.x)
        form = Form(f=f, g=g, A=self._A, B=self._B, c=self._c, x0=x, z0=z)
        return begin_form(form, self._method, start, dtype)


def _domain(A: Matrix, function: Any, name: str) -> tuple[int, ...]:
    shape = Inspected(function, name).shape or A.shape[1:]
    if shape[0] != A.shape[1]:
        raise ValueError(f"{name} takes shape {shape}, but {A.name} has {A.shape[1]} columns")
    return shape

"""What a function, a loss and a regulariser must offer. `adapter.py` inspects them."""

from __future__ import annotations

from typing import Protocol

from sparsecode.runtime.numerics import Array


class Function(Protocol):
    """A closed convex function. A plain class with `value` and `prox` is one.

    Some methods need more, and say so if it is missing:

    - ``gradient(x)``, and ``lipschitz``, a bound on the gradient's slope;
    - ``hessian(x, direction)``, and ``quadratic = True`` if it does not depend on x;
    - ``conjugate(y)``, the value of f*, for a duality gap;
    - ``dual_scale(y)``, the largest t ≤ 1 that makes f*(ty) finite;
    - ``dual_norm(y)``, which for a norm takes the place of the last two;
    - ``maximiser(y)``, an x that maximises ⟨x, y⟩ − f(x);
    - ``strong_convexity``, its modulus;
    - ``separable = True``, if `prox` takes one step for each entry.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> class Squares:
    ...     def value(self, x):
    ...         return np.sum(x**2) / 2
    ...     def prox(self, v, step):
    ...         return v / (1 + step)
    >>> f = sc.functions.SquaredDistance([2.0])
    >>> sc.Composite(f, Squares()).solve([0.0]).x.round(3).tolist()
    [1.0]
    """

    def value(self, x: Array) -> float:
        """Return f(x), or infinity outside the domain.

        Parameters
        ----------
        x : ndarray
            The point.

        Returns
        -------
        float
        """

    def prox(self, v: Array, step: float) -> Array:
        """Return argmin_x f(x) + ‖x − v‖² / (2 · step).

        Parameters
        ----------
        v : ndarray
            The point to stay near.
        step : float
            The larger it is, the more f counts.

        Returns
        -------
        ndarray
            In the shape of `v`.
        """


class Regulariser(Function, Protocol):
    """A `Function` of the codes, for ``regulariser=``; the problem multiplies it by λ.

    It sees x as the result has it, with the whole batch at once.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> sc.BPDN(np.eye(2), regulariser=sc.functions.Box(0, 1)).solve([3, -1]).x.round(3).tolist()
    [1.0, 0.0]
    """


class Loss(Function, Protocol):
    """A `Function` of the residual s − Dx, in the signal's shape, for ``loss=``.

    A smooth one may have `gradient` in place of `prox`. Samples that are not `observed` arrive as
    zeros, which suits a loss that is ``separable``, or a norm.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> median = sc.BPDN(np.ones((3, 1)), lam=0, loss=sc.functions.L1()).solve([1, 2, 99])
    >>> median.x.round(3).tolist()
    [2.0]
    """

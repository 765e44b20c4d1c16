"""A composite problem with a banded matrix, as terms of the interior-point method."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate
from sparsecode.functions import L1, L21, Box, Huber, LeastSquares, LinfBall, SquaredDistance
from sparsecode.methods.form import Form
from sparsecode.model.banded.groups import GroupsTerm
from sparsecode.model.banded.stepper import BandedStepper, CentralPath, banded_stage
from sparsecode.model.banded.terms import AbsoluteTerm, BandTerm, BoxTerm, SquaresTerm
from sparsecode.operators.band import Band
from sparsecode.runtime.numerics import Array, norm, plain, ratio

# By exact type, since a user's subclass may be another function.
_SEPARABLE = SquaredDistance, L1, Huber, Box, LinfBall
_SHORT = 1e-3  # Of x. It is far more than the last iterates miss their zeros by.
NEEDS = (
    "InteriorPoint needs real data and a banded A. f and g must each be SquaredDistance, L1, "
    "Huber, Box or LinfBall; f may also be a banded LeastSquares, or g the L21 of rows; use "
    "method='auto'"
)


def _term(function: Any, A: Band | None, x: Array, as_rows: Callable[[Array], Array]) -> BandTerm:
    if type(function) is LeastSquares:
        return SquaresTerm(function._A.band, as_rows(function._residual(x)), 1.0)
    z = x if A is None else A.forward(x)

    def spread(values: Array | float) -> Array:
        return as_rows(np.broadcast_to(values, z.shape))

    match function:
        case SquaredDistance():
            return SquaresTerm(A, as_rows(z - function.centre), function.weight)
        case L1():
            return AbsoluteTerm(A, as_rows(z), spread(function.lam))
        case Huber():
            return AbsoluteTerm(A, as_rows(z), spread(function.delta), rounding=1.0)
        case Box():
            return BoxTerm(A, as_rows(z), spread(function.lower), spread(function.upper))
        case LinfBall():
            return BoxTerm(A, as_rows(z), spread(-function.radius), spread(function.radius))
    assert A is not None
    return GroupsTerm(A, z[None], np.array(function.lam))


def _suits(f: Any, g: Any, x: Array) -> bool:
    """A complex centre would not show in x."""
    centres = [each.centre for each in (f, g) if type(each) is SquaredDistance]
    if type(f) is LeastSquares:
        if f._A.band is None or type(g) is L21:
            return False
        centres.append(f.b)
    elif type(f) not in _SEPARABLE:
        return False
    joins_columns = type(g) is L21 and x.ndim == 2 and g.axis in (1, -1)
    return (joins_columns or type(g) in _SEPARABLE) and all(map(np.isrealobj, [x, *centres]))


def interior_stage(form: Form, dtype: np.dtype[Any]) -> Stage[Any] | None:
    """None unless the form is f(x) + g(Ax), with a band and two functions that are terms."""
    if not isinstance(A := form.A, Band) or form.c is not None:
        return None
    if not _suits(f := form.f.given, g := form.second.given, form.x0):
        return None
    joined = type(g) is L21

    def as_rows(array: Array) -> Array:
        """Columns are signals of their own, unless a norm joins them."""
        return plain(array.reshape(1, -1) if joined else array.reshape(len(array), -1).T, float)

    def from_rows(rows: Array) -> Array:
        return (rows if joined else rows.T).reshape(-1, *form.x0.shape[1:])

    def certify(paths: list[CentralPath]) -> Certificate:
        x, u = from_rows(paths[0].x), from_rows(paths[0].terms[1].u)
        if not form.f.smooth:  # A short step of the prox gives exact zeros, and meets the bounds.
            pull = A.adjoint(u)
            step = _SHORT * ratio(norm(x), norm(pull)) if pull.any() else 0.0
            x = form.f.prox(x - step * pull, step)
        return form.certify(x, None, [u.clip(-g.lam, g.lam) if type(g) is L1 else u])

    def begin() -> BandedStepper:
        def terms_at(x: Array) -> list[BandTerm]:
            return [_term(f, None, x, as_rows), _term(g, A, x, as_rows)]

        zero = np.zeros(form.x0.shape)
        x = zero + f.centre if type(f) is SquaredDistance else zero
        size = sum(float(term.cost().mean()) for term in terms_at(zero))
        return BandedStepper([CentralPath(as_rows(x), terms_at(x), size or 1.0)], certify)

    columns = form.x0[0].size
    return banded_stage(begin, A.values.size * columns ** (1 + joined), dtype)

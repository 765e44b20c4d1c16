"""What a few products tell of a model's measurements: their gain, their offset, a first image."""

import math
from typing import NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.model.model import Model
from sparsecode.operators.imaging import UNSEEN, Imaging
from sparsecode.runtime.numerics import Array, double, fits_single, norm, ratio

_FEW_DIGITS = 0.01  # A part of the data that is smaller than this keeps under five in float32.


def imaging(model: Model) -> Imaging:
    assert isinstance(model.operator, Imaging)
    return model.operator


def result_dtype(model: Model) -> np.dtype:
    """Of the image: the signal's precision, whatever that of the iterations is."""
    is_complex = model.operator.dtype.kind == "c"
    return np.result_type(model.signal.real, np.complex64 if is_complex else np.float32)


def seen(model: Model, values: Array) -> Array:
    """With zeros for the measurements that are not observed."""
    return values if model.observed is None else values * (model.observed > 0)


def n_measured(model: Model) -> int:
    """How many real numbers are observed."""
    count = model.signal.size if model.observed is None else np.count_nonzero(model.observed)
    return int(count) * (1 + np.iscomplexobj(model.signal))


def gain(model: Model) -> float:
    """The mean squared length of A's columns, by one random product.

    An A of low rank can annul that one. But the squared lengths add up to at least ‖A‖².
    """
    A = imaging(model)
    return max(norm(seen(model, A.random_response)), A.norm) ** 2 / math.prod(A.code_shape)


class Offset(NamedTuple):
    """The constant image that fits the measurements best."""

    level: complex
    rest: Array  # Of the measurements, in double precision.
    visibility: float  # A's gain for a constant, over its usual one.


def offset(model: Model) -> Offset:
    A = imaging(model)
    signal, response = seen(model, double(model.signal)), seen(model, A.constant_response)
    visibility = norm(response) / math.sqrt(gain(model) * math.prod(A.code_shape))
    if visibility < UNSEEN:
        return Offset(0.0, signal, visibility)
    level = complex(np.vdot(response, signal)) / norm(response) ** 2
    level = level if A.dtype.kind == "c" else level.real
    return Offset(level, signal - level * response, visibility)


def loss_curvature(model: Model) -> float:
    """The loss's slope over the residual that a constant image leaves: 1 for plain squares."""
    if model.loss.squares and model.loss.smooth:
        weights = model.squares.weights
        return 1.0 if weights is None else float(weights.mean(where=weights > 0, dtype=float))
    rest = offset(model).rest
    size = norm(rest)
    return model.loss.curvature or (norm(model.loss.subgradient(rest)) / size if size else 0) or 1.0


def suits_single(model: Model) -> bool:
    """Whether float32 has the range for these data, and digits to spare beside a constant."""
    if not fits_single(checks.peak(model.signal) or 1.0, gain(model)):
        return False
    _, rest, visibility = offset(model)
    size = norm(seen(model, double(model.signal)))
    return visibility < UNSEEN or min(visibility, ratio(norm(rest), size)) > _FEW_DIGITS


def projected_back(model: Model, y: Array) -> Array:
    """The multiple of Aᴴy that fits y best."""
    A = imaging(model)
    x = A.adjoint(A.working(y))
    return x * (ratio(norm(double(x)), norm(double(seen(model, A.forward(x))))) ** 2)


def first_image(model: Model) -> Array:
    level, rest, _ = offset(model)
    return level + projected_back(model, rest)


def spread(x: Array) -> float:
    """The standard deviation of an image; for a constant one, some other size."""
    return float(double(x).std()) or float(np.abs(x).max()) or 1.0

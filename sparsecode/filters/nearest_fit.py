"""The image that fits the measurements, and stays near another. It is half of plug-and-play."""

import numpy as np

from sparsecode.core.linalg import conjugate_gradients
from sparsecode.model.analysis_admm import is_circulant, outer_prox, usable_factors
from sparsecode.model.first_image import imaging, seen
from sparsecode.model.model import Model
from sparsecode.operators import Convolution
from sparsecode.operators.imaging import Factors
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array


def nearest_fit(model: Model, z: Array, weight: float, guess: Array, steps: int) -> Array:
    """argmin ‖Ax − s‖² + weight · ‖x − z‖², exactly or by some steps from `guess`."""
    A, factors = imaging(model), usable_factors(model)
    signal = A.working(model.signal)
    if factors and factors.inner is None:
        return outer_prox(model, factors, z.reshape(1, -1), weight)[0].reshape(z.shape)
    if factors and is_circulant(model):
        pull = A.adjoint(signal - A.forward(z))
        return z + fft.multiplied(pull, _inverse(factors, weight))
    is_blur = factors and factors.orthonormal and isinstance(factors.inner, Convolution)
    if factors and is_blur and signal.dtype == A.dtype:
        return _fit_with_gaps(model, factors, z, weight, guess, steps)

    def normal(x: Array) -> Array:
        return A.adjoint(seen(model, A.forward(x))) + weight * x

    return conjugate_gradients(normal, A.adjoint(signal) + weight * z, guess, 0.0, steps)


def _inverse(factors: Factors, weight: float) -> Array:
    return np.reciprocal(factors.power + weight)


def _fit_with_gaps(
    model: Model, factors: Factors, z: Array, weight: float, guess: Array, steps: int
) -> Array:
    """For a blur that is seen only in part, as within the borders of a photograph.

    With the unseen part filled in, the FFT would give x. Conjugate gradients find the best
    filling, which takes far fewer steps than finding x.
    """
    (outer, blur, _), inverse = factors, _inverse(factors, weight)
    assert blur is not None
    used = True if model.observed is None else model.observed[0] > 0
    signal = imaging(model).working(model.signal[0])

    def unseen(v: Array) -> Array:
        return v - (used * v if outer is None else outer.adjoint(used * outer.forward(v)))

    def solved(v: Array) -> Array:
        return fft.multiplied(v.reshape(z.shape), inverse).ravel()

    blurred = blur.matvec(z.ravel())
    known = (signal if outer is None else outer.adjoint(signal)) - blurred + unseen(blurred)
    first = unseen(blur.matvec((guess - z).ravel()))
    filling = conjugate_gradients(
        lambda v: unseen(solved(v)), -unseen(solved(known)), first, 0.0, steps
    )
    return z + blur.rmatvec(solved(known + filling)).reshape(z.shape)

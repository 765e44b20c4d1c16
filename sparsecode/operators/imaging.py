"""An operator on images, as the models with an analysis operator need it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsecode.operators.matrices import Matrix
from sparsecode.operators.protocol import Synthesis
from sparsecode.operators.structured import Product, Structured, in_precision_of
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array

# Of A's usual gain. A weaker response is taken for the rounding of A's entries, which may have been
# in single precision: so it is for a kernel that was meant to sum to zero.
UNSEEN = 1e-6


class Factors(NamedTuple):
    """A = outer · inner, where `outer` has a cheap solve and the FFT diagonalises innerᴴ · inner.

    None stands for the identity.
    """

    outer: Matrix | None
    inner: Structured | None
    power: Array | float  # The eigenvalues of innerᴴ · inner, as `fft.multiplied` wants them.

    @property
    def orthonormal(self) -> bool:
        """Whether the rows of `outer` are."""
        outer = None if self.outer is None else self.outer.matrix
        return outer is None or (isinstance(outer, Structured) and outer._orthonormal_rows)


class Imaging(Synthesis):
    """A, from an image (1, *shape) to its measurements (1, n).

    `dtype` is the one in which to iterate on the image. It may be real although A is not.
    """

    def __init__(self, A: Matrix, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self.A, self.code_shape, self.dtype = A, shape, dtype
        self.n_samples, self.norm = A.shape[0], A.norm
        self.mixed_axes = len(shape)  # How many of the last axes A may mix.

    def forward(self, x: Array) -> Array:
        return in_precision_of(self.A.forward(x.ravel()), x)[None]

    def adjoint(self, r: Array) -> Array:
        return self.as_image(in_precision_of(self.A.adjoint(r.ravel()), r))

    def as_image(self, values: Array) -> Array:
        """The nearest array of the image's shape and kind."""
        x = values.reshape(1, *self.code_shape)
        return np.ascontiguousarray(x if self.dtype.kind == "c" else x.real)

    def working(self, values: Array) -> Array:
        """Real or complex as they are, in the precision in which to iterate."""
        return in_precision_of(values, np.zeros(0, self.dtype))

    @cached_property
    def constant_response(self) -> Array:
        return self.forward(np.ones((1, *self.code_shape)))

    @cached_property
    def random_response(self) -> Array:
        """To an image of ±1."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (1, *self.code_shape))
        return self.forward(signs.astype(np.result_type(self.dtype, float)))

    @cached_property
    def factors(self) -> Factors | None:
        whole = self.A.matrix
        outer, inner = whole.args if isinstance(whole, Product) else (None, whole)
        power = inner._power() if isinstance(inner, Structured) else None
        if power is None or power.shape != self.code_shape:
            return Factors(self.A, None, 1.0) if self.A.solves_exactly else None
        outer = None if outer is None else Matrix(outer, self.A.name)
        if outer and not outer.solves_exactly:
            return None
        if self.dtype.kind != "c":  # A real image ties each frequency to its opposite.
            power = (power + np.roll(np.flip(power), 1, range(power.ndim))) / 2
        power = np.where(power > UNSEEN**2 * power.mean(), power, 0)
        half = power[..., : fft.spectrum_shape(self.code_shape, self.dtype)[-1]]
        return Factors(outer, inner, self.working(half))


class Identity(Imaging):
    """For denoising. The last `ndim` axes are those of one image."""

    factors = Factors(None, None, 1.0)

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], ndim: int) -> None:
        self.code_shape, self.dtype, self.mixed_axes = shape, dtype, ndim
        self.n_samples, self.norm = math.prod(shape), 1.0

    def forward(self, x: Array) -> Array:
        return x.reshape(len(x), -1)

    def adjoint(self, r: Array) -> Array:
        return r.reshape(len(r), *self.code_shape)

    @property
    def random_response(self) -> Array:
        return self.constant_response

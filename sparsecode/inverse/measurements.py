"""The data of an inverse problem, and what the solvers need to know of its operator."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.core.linalg import conjugate_gradients
from sparsecode.operators.convolution import Convolution
from sparsecode.operators.matrices import Matrix
from sparsecode.operators.structured import Factors, factorise, in_precision_of
from sparsecode.runtime import fft
from sparsecode.runtime.numerics import Array, double, fits_single, norm, ratio

# Of A's usual gain. A weaker response is taken for the rounding of A's entries, which may have been
# in single precision: so it is for a kernel that was meant to sum to zero.
UNSEEN = 1e-6
_FEW_DIGITS = 0.01  # A part of the data that is smaller than this keeps under five in float32.


class Offset(NamedTuple):
    """The constant image that fits the measurements best."""

    level: complex
    rest: Array  # Of the measurements.
    seen: float  # A's gain for a constant, over its usual one.


@dataclass(frozen=True)
class Measurements:
    """b ≈ Ax, for an image x of this shape and dtype. Products keep their argument's precision."""

    A: Matrix
    b: Array  # Zero where it is not `used`. It is complex if A or x is.
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    result_dtype: np.dtype[Any]  # Single precision works in double where its range would not do.
    used: Array | None = None
    saturated: Array | None = None  # Where b is only a lower bound. Only `outer_fit` heeds it.

    def forward(self, x: Array) -> Array:
        y = in_precision_of(self.A.forward(x.ravel()), x)
        return y if self.used is None else y * self.used

    def adjoint(self, r: Array) -> Array:
        """For an r that is zero where it is not `used`."""
        return self.as_image(in_precision_of(self.A.adjoint(r), r))

    def as_image(self, flat: Array) -> Array:
        """The nearest array of the image's shape and kind."""
        x = flat.reshape(self.shape)
        return np.ascontiguousarray(x if self.dtype.kind == "c" else x.real)

    @cached_property
    def back_projection(self) -> Array:
        return self.adjoint(self.b)

    @cached_property
    def gain(self) -> float:
        """The mean squared length of A's columns, by one random product.

        An A of low rank can annul that one. But the squared lengths add up to at least ‖A‖².
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.shape)
        signs = signs.astype(np.result_type(self.dtype, float))
        return max(float(np.linalg.norm(self.forward(signs))), self.A.norm) ** 2 / signs.size

    @cached_property
    def offset(self) -> Offset:
        b, response = double(self.b), self.forward(np.ones(self.shape, double(self.b).real.dtype))
        seen = norm(response) / math.sqrt(self.gain * math.prod(self.shape))
        if seen < UNSEEN:
            return Offset(0.0, self.b, seen)
        level = complex(np.vdot(response, b)) / norm(response) ** 2
        level = level if self.dtype.kind == "c" else level.real
        return Offset(level, (b - level * response).astype(self.b.dtype), seen)

    def suits_single(self) -> bool:
        """Whether float32 has the range for these data, and digits to spare beside a constant."""
        if not fits_single(checks.peak(self.b) or 1.0, self.gain):
            return False
        _, rest, seen = self.offset
        return seen < UNSEEN or min(seen, ratio(norm(rest), norm(self.b))) > _FEW_DIGITS

    @property
    def count(self) -> int:
        """How many real numbers were measured."""
        entries = len(self.b) if self.used is None else int(self.used.sum())
        return entries * (1 + np.iscomplexobj(self.b))

    def only(self, used: Array) -> "Measurements":
        used = used if self.used is None else used & self.used
        return replace(self, b=self.b * used, used=used)

    def in_double(self) -> "Measurements":
        b = self.b.astype(np.result_type(self.b, float))
        return replace(self, b=b, dtype=np.result_type(self.dtype, float))

    def rounded(self, x: Array) -> Array:
        """As the result will hold it."""
        return x.astype(self.result_dtype, order="C")

    def projected_back(self, y: Array) -> Array:
        """The multiple of Aᴴy that fits y best."""
        x = self.adjoint(y)
        return x * (ratio(norm(double(x)), norm(double(self.forward(x)))) ** 2)

    def first_image(self) -> Array:
        return self.offset.level + self.projected_back(self.offset.rest)

    @cached_property
    def factors(self) -> Factors | None:
        """With `power` as `fft.multiplied` wants it. Leaving rows out must keep the solve cheap."""
        found = factorise(self.A.matrix, self.shape)
        if found is None or not (found.orthonormal or self.used is None):
            return None
        if (power := found.power) is None:  # A real image would not have the same solve.
            return found if self.b.dtype == self.dtype else None
        if self.dtype.kind != "c":  # A real image ties each frequency to its opposite.
            power = (power + np.roll(np.flip(power), 1, range(power.ndim))) / 2
        power = np.where(power > UNSEEN**2 * power.mean(), power, 0)
        power = power[..., : fft.spectrum_shape(self.shape, self.dtype)[-1]]
        return found._replace(power=in_precision_of(power, self.b))

    @property
    def is_circulant(self) -> bool:
        """Whether the FFT diagonalises AᴴA."""
        return self.factors is not None and self.factors.outer is None and self.used is None

    def outer_fit(self, v: Array, weight: float) -> tuple[Array, Array]:
        """The w that minimises ‖outer · w − b‖² + weight · ‖w − v‖², and its residual."""
        assert self.factors is not None
        outer, used = self.factors.outer, True if self.used is None else self.used
        if outer is None:
            r = used * (self.b - v) / (1 + weight)
            r = r if self.saturated is None else np.where(self.saturated & (r < 0), 0, r)
            return v + r, weight * r
        missed = used * (self.b - self.A._by_vectors(outer.matvec, v))
        r = self.A._by_vectors(lambda y: outer.solve_gram(y, weight), missed)
        return v + in_precision_of(self.A._by_vectors(outer.rmatvec, r), v), weight * r

    def nearest_fit(self, z: Array, weight: float, guess: Array, steps: int) -> Array:
        """argmin ‖Ax − b‖² + weight · ‖x − z‖², exactly or by some steps from `guess`."""
        factors, alike = self.factors, self.b.dtype == self.dtype
        if factors and factors.power is not None and self.is_circulant:
            pull = self.adjoint(self.b - self.forward(z))
            return z + fft.multiplied(pull, 1 / (factors.power + weight))
        if factors and factors.inner is None:
            return self.outer_fit(z.ravel(), weight)[0].reshape(self.shape)
        if factors and factors.orthonormal and isinstance(factors.inner, Convolution) and alike:
            return self._fit_with_gaps(factors, z, weight, guess, steps)
        target = self.back_projection + weight * z
        return conjugate_gradients(
            lambda x: self.adjoint(self.forward(x)) + weight * x, target, guess, 0.0, steps
        )

    def _fit_with_gaps(
        self, factors: Factors, z: Array, weight: float, guess: Array, steps: int
    ) -> Array:
        """For a blur that is seen only in part, as within the borders of a photograph.

        With the unseen part filled in, the FFT would give x. Conjugate gradients find the best
        filling, which takes far fewer steps than finding x.
        """
        outer, blur, power, _ = factors
        assert blur is not None and power is not None
        used, inverse = True if self.used is None else self.used, 1 / (power + weight)

        def unseen(v: Array) -> Array:
            return v - (used * v if outer is None else outer.rmatvec(used * outer.matvec(v)))

        def solved(v: Array) -> Array:
            return fft.multiplied(v.reshape(self.shape), inverse).ravel()

        blurred = blur.matvec(z.ravel())
        seen = (self.b if outer is None else outer.rmatvec(self.b)) - blurred + unseen(blurred)
        first = unseen(blur.matvec((guess - z).ravel()))
        filling = conjugate_gradients(
            lambda v: unseen(solved(v)), -unseen(solved(seen)), first, 0.0, steps
        )
        return z + blur.rmatvec(solved(seen + filling)).reshape(self.shape)

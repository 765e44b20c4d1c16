"""Total-variation denoising of pictures and volumes on its own kernels: gap and dual method."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparsecode.core.stepper import Certificate, Report
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.shrinkage import group_norms, shrink_groups
from sparsecode.methods import DualProximalGradient
from sparsecode.model.model import Model
from sparsecode.operators.differences import curvatures, differences, differences_adjoint, smoothed
from sparsecode.runtime.numerics import Array, aligned_zeros, double, epsilon, inner, ratios
from sparsecode.tv import _image_kernels as kernels
from sparsecode.tv._gap import Variation, complex_misfit, image_gap
from sparsecode.tv._image_kernels import DualStep
from sparsecode.tv.common import DualStepper, by_rows, projected_step
from sparsecode.tv.differences import Differences

_total = partial(np.sum, axis=(2, 3, 4), keepdims=True)  # Of each channel of each image.


@dataclass(frozen=True)
class Images:
    """A model as the kernels want it, with images (B, C, D, H, W). They take only real ones."""

    y: Array
    ndim: int
    observed: Array | None
    box: tuple[float, float]
    lam: float
    isotropic: bool
    absolute: bool

    @classmethod
    def of(cls, model: Model, box: tuple[float, float]) -> "Images":
        """`box` is the range of the observed samples."""
        K = model.analysis
        assert isinstance(K, Differences) and model.lam is not None
        y = model.signal.reshape(K.planes.grid)
        observed = None if model.observed is None else model.observed.reshape(y.shape)
        return cls(y, K.planes.ndim, observed, box, model.lam, K.isotropic, not model.loss.smooth)

    def suits_single(self, tolerance: float) -> bool:
        """Whether float32 iterates can reach this tolerance. Steps are bound by memory."""
        low, high = self.box
        return tolerance >= 1e-5 and 1e-3 < (high - low) / self.lam < 1e3

    @property
    def simple(self) -> bool:
        """Whether the misfit is a plain sum of squares."""
        return self.observed is None and not self.absolute

    @property
    def groups(self) -> tuple[int, ...]:
        """The axes of the dual variable that one norm spans."""
        return (0, 2) if self.isotropic else ()

    @cached_property
    def levels(self) -> Array:
        """Each channel's weighted mean. An offset costs iterates digits, and changes nothing."""
        weights = np.broadcast_to(1.0, self.y.shape) if self.observed is None else self.observed
        return ratios(_total(double(self.y) * weights), _total(double(weights)))

    def rounded(self, x: Array) -> Array:
        """As the result will hold it, which for real images is within the box."""
        return (x if np.iscomplexobj(x) else x.clip(*self.box)).astype(self.y.dtype, order="C")

    def certify(self, x: Array, u: Array) -> Certificate:
        """For an x in the box and a u that is feasible but for rounding."""
        if np.iscomplexobj(x):
            steps = differences(double(x), self.ndim)
            cost = self.lam * float(group_norms(steps, self.groups).sum())
            d = differences_adjoint(u)
            misfit, gap = complex_misfit(self.y, self.observed, self.absolute, x, d)
            return Certificate(x, u, misfit + cost, misfit - gap + inner(u, steps))
        model = Variation(self.lam, self.isotropic, self.absolute)
        sums = by_rows(image_gap, self.y, self.observed, model, self.box, x, u)
        objective, gap = np.sum(sums, axis=0)
        return Certificate(x, u, float(objective), float(objective - gap))

    def feasible(self, u: Array) -> Array:
        u = double(u) - shrink_groups(double(u), self.lam, self.groups)
        for axis in range(-self.ndim, 0):
            np.moveaxis(u[axis], axis, 0)[-1] = 0
        return u

    @cached_property
    def _curvature(self) -> Array:
        return curvatures(self.y.shape[-self.ndim :])

    def smooth(self, target: Array, shift: float) -> Array:
        """(DᵀD + shift · I)⁻¹ target, which the cosine transform diagonalises."""
        return smoothed(target, self._curvature + shift)

    def known_solution(self) -> Certificate | None:
        """The input, if too little pulls on it; a constant, if λ is large enough to flatten it."""
        if not self.lam or self.box[0] == self.box[1]:
            return self.certify(
                self.y.copy(), np.zeros((self.ndim, *self.y.shape), double(self.y).dtype)
            )
        if self.absolute and self.observed is None and self.lam <= 0.5 / self.ndim:
            # With such a λ, |Dᵀu| ≤ 1 for every feasible u.
            steps = differences(double(self.y), self.ndim)
            u = self.lam * ratios(steps, group_norms(steps, self.groups))
            return self.certify(self.y.copy(), u)
        reach = 1 if self.absolute else self.box[1] - self.box[0]
        no_median = self.absolute and np.iscomplexobj(self.y)
        if no_median or self.lam < 0.1 * reach * min(self.y.shape[-self.ndim :]) ** 0.5:
            return None
        level, pull = self._flat_fit()
        u = differences(self.smooth(pull, 0.0), self.ndim)
        if group_norms(u, self.groups).max() > self.lam:
            return None
        return self.certify(self.rounded(np.broadcast_to(level, self.y.shape)), u)

    def _flat_fit(self) -> tuple[Array, Array]:
        """Each channel's best constant, and a subgradient of the misfit there that sums to zero."""
        observed = np.ones(self.y.shape) if self.observed is None else double(self.observed)
        if not self.absolute:
            return self.levels, observed * (self.y - self.levels)
        weights = np.broadcast_to(observed, self.y.shape) + (_total(observed) == 0)
        # One row for each channel: before version 2.4, NumPy mixes up weights over several axes.
        rows, weights = (each.reshape(-1, each[0, 0].size) for each in (self.y, weights))
        median = np.quantile(rows, 0.5, 1, method="inverted_cdf", weights=weights)
        median = median.reshape(*self.y.shape[:2], 1, 1, 1)
        pull, tied = observed * np.sign(self.y - median), observed * (self.y == median)
        return median, pull - tied * ratios(_total(pull), _total(tied))


class DualImages(DualStepper):
    def __init__(self, method: DualProximalGradient, images: Images, u: Array | None) -> None:
        super().__init__(method, slope=4 * images.ndim)
        self.images, self.first = images, u

    def prepare(self, rule: StoppingRule) -> None:
        """It works in units of λ. The solution and its certificate keep the data's precision."""
        super().prepare(rule)
        images, (low, _) = self.images, self.images.box
        dtype = np.float32 if images.suits_single(self.target) else np.float64
        self.rounding, self.y = epsilon(dtype), aligned_zeros(images.y.shape, dtype)
        np.multiply(np.subtract(images.y, low, dtype=float), 1 / images.lam, out=self.y)
        shape = images.ndim, *self.y.shape
        self.u, self.before, self.spare = (aligned_zeros(shape, dtype) for _ in range(3))
        if self.first is not None:
            self.u[...] = self.before[...] = self.first / images.lam

    def advance(self, factor: float) -> tuple[Report, bool]:
        step = DualStep(factor, self.length, self.images.isotropic)
        sums = projected_step(self.y, step, self.u, self.before, self.spare)
        self.u, self.before, self.spare = self.spare, self.u, self.before
        return self.report([sums])

    def evaluate(self) -> Certificate:
        images = self.images
        u = np.multiply(self.u, images.lam * (1 - 2 * self.rounding), dtype=float)
        x = np.empty_like(images.y)
        by_rows(kernels.primal, images.y, images.box, u, x)
        return images.certify(x, u)

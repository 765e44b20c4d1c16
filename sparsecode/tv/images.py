"""The total-variation model of pictures and volumes, and its two kinds of run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Report, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions import Zero
from sparsecode.functions.adapter import read_function
from sparsecode.functions.convex import Convex
from sparsecode.functions.shrinkage import group_norms, shrink_groups
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.admm_blocks import Blocks, ExactBlock
from sparsecode.methods.admm_driver import AdmmStepper
from sparsecode.methods.form import Form
from sparsecode.operators.differences import curvatures, differences, differences_adjoint, smoothed
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.jit import Kernel
from sparsecode.runtime.numerics import Array, aligned_zeros, double, epsilon, inner, ratio, ratios
from sparsecode.runtime.threads import parallel_map, split
from sparsecode.tv import _image_kernels as kernels
from sparsecode.tv._gap import Variation, complex_misfit, image_gap
from sparsecode.tv.common import ADMM_STOPPING, DualStepper, natural_rho, spread_of

DualStep = kernels.DualStep


def by_rows(kernel: Kernel, y: Array, *arguments: Any) -> list[Any]:
    """Run kernel(lo, hi, y, *arguments) over all rows of the images y, on the thread pool."""
    count, channels, depth, height, width = y.shape
    tasks = split(count * depth * height, 20 * channels * width)
    return parallel_map(lambda part: kernel(part.start, part.stop, y, *arguments), tasks)


def projected_step(y: Array, step: DualStep, u: Array, before: Array, new: Array) -> Array:
    """One step of the dual method, in units of λ; see `_image_kernels.dual_step`."""
    return np.sum(by_rows(kernels.dual_step, y, step, u, before, new), axis=0)


@dataclass(frozen=True)
class Images:
    """Images (B, C, D, H, W) with the terms of the model. The kernels take only real ones."""

    y: Array
    ndim: int
    observed: Array | None
    box: tuple[float, float]
    lam: float
    isotropic: bool
    absolute: bool

    @property
    def simple(self) -> bool:
        """Whether the misfit is a plain sum of squares."""
        return self.observed is None and not self.absolute

    @property
    def groups(self) -> tuple[int, ...]:
        """The axes of the dual variable that one norm spans."""
        return (0, 2) if self.isotropic else ()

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
        total = partial(np.sum, axis=(2, 3, 4), keepdims=True)
        if not self.absolute:
            mean = ratios(total(observed * self.y), total(observed))
            return mean, observed * (self.y - mean)
        weights = np.broadcast_to(observed, self.y.shape) + (total(observed) == 0)
        # One row for each channel: before version 2.4, NumPy mixes up weights over several axes.
        rows, weights = (each.reshape(-1, each[0, 0].size) for each in (self.y, weights))
        median = np.quantile(rows, 0.5, 1, method="inverted_cdf", weights=weights)
        median = median.reshape(*self.y.shape[:2], 1, 1, 1)
        pull, tied = observed * np.sign(self.y - median), observed * (self.y == median)
        return median, pull - tied * ratios(total(pull), total(tied))


class DualImages(DualStepper):
    def __init__(self, method: DualProximalGradient, images: Images, u: Array | None) -> None:
        super().__init__(method, slope=4 * images.ndim)
        self.images, self.first = images, u

    def prepare(self, rule: StoppingRule) -> None:
        """The step is bound by memory, so it runs in float32 whenever the tolerance allows.

        It works in units of λ. The solution and its certificate keep the data's precision.
        """
        super().prepare(rule)
        images, (low, high) = self.images, self.images.box
        coarse = self.target >= 1e-5 and 1e-3 < (high - low) / images.lam < 1e3
        dtype = np.float32 if coarse else np.float64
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


class _Splitting(LinearMap, Convex):
    """A, the x-step and g for ADMM, with z = Dx; or z = (Dx, βx) if the misfit is not simple.

    In the second form f is zero: the degenerate case, for which `Blocks` has a dual residual.
    x is measured from `level`, or an offset would make every relative residual look small.
    """

    def __init__(self, images: Images) -> None:
        self.images, self.level = (
            images,
            images.y.mean() if np.iscomplexobj(images.y) else images.box[0],
        )
        self.y = double(images.y) - self.level
        self.beta = 0.0 if images.simple else 1.0
        self.norm = (4 * images.ndim + self.beta**2) ** 0.5

    has_prox = True

    def value(self, x: Array) -> float:
        return self.images.lam * float(group_norms(x[: self.images.ndim], self.images.groups).sum())

    def forward(self, x: Array) -> Array:
        steps = differences(x, self.images.ndim)
        return np.concatenate([steps, [self.beta * x]]) if self.beta else steps

    def adjoint(self, u: Array) -> Array:
        spread = differences_adjoint(u[: self.images.ndim])
        return spread + self.beta * u[-1] if self.beta else spread

    def update(self, rho: float, x: Array, ax: Array, target: Array) -> tuple[Array, Array, float]:
        if self.beta:
            x = self.images.smooth(self.adjoint(target), self.beta**2)
        else:
            x = self.images.smooth(self.adjoint(target) + self.y / rho, 1 / rho)
        return x, self.forward(x), 0.0

    def prox(self, v: Array, step: float) -> Array:
        images = self.images
        z = shrink_groups(v[: images.ndim], step * images.lam, images.groups)
        if not self.beta:
            return z
        error = v[-1] / self.beta - self.y
        pull = step / self.beta**2 * (1.0 if images.observed is None else images.observed)
        error = shrink_groups(error, pull, ()) if images.absolute else error / (1 + pull)
        return np.concatenate([z, [self.beta * (self.y + error)]])

    def certify(self, x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        images = self.images
        u = images.feasible(duals[0][: images.ndim])
        return images.certify(images.rounded(x + self.level), u)


def admm_run(method: ADMM, images: Images, start: Start) -> Stage[Any]:
    x, u, rho = start
    splitting, natural = _Splitting(images), natural_rho(images.y, images.observed, images.lam)
    if images.absolute:
        natural = ratio(10 * min(images.lam, 10), spread_of(images.y, images.observed))
    if splitting.beta and u is not None:
        u = np.concatenate([u, [-differences_adjoint(u) / splitting.beta]])
    f, x0 = read_function(Zero()) if splitting.beta else splitting, double(x) - splitting.level
    form = Form(f=f, g=splitting, A=splitting, x0=x0, y0=u, lam=images.lam)
    form = replace(form, stiffness=natural * splitting.norm**2, certifier=splitting.certify)
    blocks = Blocks(form, splitting, ExactBlock(splitting, form.B))
    return Stage(method, lambda: AdmmStepper(method, blocks, rho), ADMM_STOPPING)

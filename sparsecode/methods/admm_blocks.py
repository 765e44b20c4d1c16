"""ADMM's step on a problem that is built from functions."""

import math
from typing import Any

import numpy as np

from sparsecode.core.stepper import Certificate
from sparsecode.functions.convex import Convex, require
from sparsecode.methods.admm_driver import Norms, Splitting, Step
from sparsecode.methods.form import FLOOR, Form
from sparsecode.methods.subproblem import Subproblem
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, norm


class ExactBlock:
    """argmin f(x) + (ρ/2)‖Ax − target‖²_W + ½‖x − x_k‖²_G."""

    def __init__(self, f: Convex, A: LinearMap, *, W: Any = 1.0, G: Any = 0.0) -> None:
        self.A, self.W, self.inner = A, W, Subproblem(f, A, W=W, G=G)

    def update(self, rho: float, x: Array, ax: Array, target: Array) -> tuple[Array, Array, Any]:
        """The new x and Ax, and G(x − x_k) / ρ, which belongs to the dual residual."""
        h = rho * self.A.adjoint(self.W * target) + self.inner.proximal(x)
        new = self.inner.solve(rho, h, x)
        return new, self.A.forward(new), self.inner.proximal(new - x) / rho


class LinearisedBlock:
    """The same with G = ρ(‖A‖²I − AᵀA), which leaves one prox."""

    def __init__(self, f: Convex, A: LinearMap) -> None:
        require(f, "f and g", "LinearisedADMM", "prox")
        self.f, self.A, self.slope = f, A, A.norm**2 or 1.0

    def update(self, rho: float, x: Array, ax: Array, target: Array) -> tuple[Array, Array, Any]:
        new = self.f.prox(x - self.A.adjoint(ax - target) / self.slope, 1 / (rho * self.slope))
        # G(x − x_k) / ρ is at most this long, and would cost another product.
        return new, self.A.forward(new), self.slope * (new - x)


class Blocks(Splitting):
    def __init__(self, form: Form, first: Any, second: Any, metric: Any = 1.0) -> None:
        self.form, self.first, self.second, self.metric = form, first, second, metric
        self.natural_rho, self.lam, self.constrained = form.natural_rho, form.lam, form.constrained
        self.sizes = form.ax0.size, form.x0.size
        self.exact = not isinstance(first, LinearisedBlock)

    def begin(self, rho: float) -> None:
        form, self.rho = self.form, rho
        self.x, self.ax, self.u = form.x0, form.ax0, form.first_y / (rho * self.metric)
        self.z = None if self.second is None else form.first_z
        self.bz = 0 * self.ax if self.z is None else form.B.forward(self.z)

    def step(self, step: Step) -> Norms:
        rho, rescale, relaxation = step
        form, c, u, bz = self.form, self.form.offset, rescale * self.u, self.bz
        self.x, self.ax, change = self.first.update(rho, self.x, self.ax, c - bz - u)
        self.rho, self.u_of_x, z_change = rho, u + self.ax + bz - c, np.zeros(1)
        mixed = relaxation * self.ax - (1 - relaxation) * (bz - c)
        if self.second is not None:
            self.z, self.bz, z_change = self.second.update(rho, self.z, bz, c - mixed - u)
            change = form.A.adjoint(self.metric * (self.bz - bz)) - change
        self.u = u + mixed + self.bz - c

        size, u_size = max(norm(self.bz), norm(c + 0 * self.ax)), norm(self.metric * self.u)
        pull = form.A.norm * u_size
        if self.exact and form.f.lipschitz != 0:  # With f = 0, Aᵀu tends to 0.
            pull = max(norm(form.A.adjoint(self.metric * self.u)), FLOOR * pull)
        # If the solution or the multiplier is zero, the other one must give the scale.
        balance = rho / self.natural_rho
        return Norms(
            primal=norm(self.ax + self.bz - c),
            change=math.hypot(norm(change), norm(z_change)),
            ax=norm(self.ax),
            bz=max(size, FLOOR**2 * balance * u_size),
            u=u_size,
            dual_scale=max(pull, FLOOR**2 * form.A.norm * size / balance),
            objective=None,
        )

    def certify(self) -> Certificate:
        duals = [self.rho * self.metric * u for u in (self.u, self.u_of_x)]
        known = self.form.certify(self.x, self.z, duals)
        if np.ndim(self.metric) and self.form.plain:  # In the optimal metric it is x that is exact.
            other = self.form.certify(self.x, self.x, duals)
            lower = other.objective < (1 - 1e-6) * known.objective
            if lower and other.violation <= known.violation:
                return other
        return known

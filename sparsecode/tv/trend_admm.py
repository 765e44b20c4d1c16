"""ADMM on `Trends`, whose x-step is a banded solve for each channel.

It splits off z = Dx. With the ℓ1 misfit, z also holds x − y, in front along the axis of samples.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.functions.convex import Convex
from sparsecode.functions.shrinkage import group_norms, shrink_groups
from sparsecode.methods import ADMM
from sparsecode.methods.admm_blocks import Blocks, ExactBlock
from sparsecode.methods.form import Form
from sparsecode.model.splitting import splitting_stage
from sparsecode.operators.band import Factors
from sparsecode.operators.protocol import LinearMap
from sparsecode.runtime.numerics import Array, double, inner, plain, ratio, ratios
from sparsecode.tv import common
from sparsecode.tv.trends import Trends

_PINNED = 1e6  # A weight that keeps a known sample out of the projection.


class _Misfit(Convex):
    def __init__(self, trends: Trends) -> None:
        self.trends = trends
        self.lipschitz = 0.0 if trends.absolute else None

    def value(self, x: Array) -> float:
        return 0.0 if self.trends.absolute else self.trends.misfit(x)


class _Norms(Convex):
    """The function of z."""

    has_prox = True

    def __init__(self, trends: Trends, gain: float) -> None:
        self.cut = trends.y.shape[1] * trends.absolute
        self.y, self.known = gain * trends.y[:, : self.cut], trends.known[:, : self.cut] / gain
        self.radii = trends.radii

    def value(self, z: Array) -> float:
        misfit = inner(self.known, np.abs(z[:, : self.cut] - self.y))
        return misfit + inner(self.radii, group_norms(z[:, self.cut :], 2))

    def prox(self, v: Array, step: Any) -> Array:
        fitted = self.y + shrink_groups(v[:, : self.cut] - self.y, step * self.known, ())
        return np.hstack([fitted, shrink_groups(v[:, self.cut :], step * self.radii, 2)])


class _Smoothing(LinearMap):
    """The map from x to z, and the x-step. `gain` weighs z's copy of x against its differences."""

    def __init__(self, trends: Trends, gain: float) -> None:
        self.trends, self.gain, self.cut = trends, gain, trends.y.shape[1] * trends.absolute
        self.norm = float(np.hypot(trends.D.band.norm, gain * trends.absolute))
        self.factorised: tuple[float, Factors] | None = None

    def forward(self, x: Array) -> Array:
        return np.hstack([self.gain * x[:, : self.cut], self.trends.D.forward(x)])

    def adjoint(self, u: Array) -> Array:
        spread = self.trends.D.adjoint(u[:, self.cut :])
        return spread + self.gain * u[:, : self.cut] if self.cut else spread

    def _factors(self, rho: float) -> Factors:
        if self.factorised is None or self.factorised[0] != rho:
            trends, band = self.trends, self.trends.D.band
            known = (
                np.broadcast_to(rho * self.gain**2, trends.y.shape) if self.cut else trends.known
            )
            diagonal = _lines(known.repeat(trends.y.itemsize // 8, 2))
            self.factorised = (
                rho,
                Factors(band, diagonal, np.full((len(diagonal), len(band.first)), rho)),
            )
        return self.factorised[1]

    def update(self, rho: float, x: Array, ax: Array, target: Array) -> tuple[Array, Array, float]:
        near = target[:, : self.cut] / self.gain if self.cut else self.trends.y
        lines = self._factors(rho).solve(_lines(near), _lines(target[:, self.cut :]))[0]
        x = _signals(lines, x)
        return x, self.forward(x), 0.0

    def certify(self, x: Array, _: Array | None, duals: Sequence[Array]) -> Certificate:
        found = (
            self.trends.with_plateaus(x, _admissible(self.trends, u[:, self.cut :])) for u in duals
        )
        return min(found, key=lambda each: each.error)


def _lines(signals: Array) -> Array:
    """A row for each real channel of each signal."""
    return plain(signals).view(float).swapaxes(1, 2).reshape(-1, signals.shape[1])


def _signals(lines: Array, like: Array) -> Array:
    return plain(lines.reshape(len(like), -1, like.shape[1]).swapaxes(1, 2)).view(like.dtype)


def _admissible(trends: Trends, u: Array) -> Array:
    """For a trend, a nearby u whose Dᵀu is 0 at missing samples, and within the ℓ1 slope."""
    if trends.D.order == 1:
        return u
    known, parts = trends.known, u.itemsize // 8
    if not known.all():
        free = _lines(np.broadcast_to(trends.radii > 0, u.shape).repeat(parts, 2) * 1.0)
        pinned = _PINNED * trends.D.band.norm**2 * _lines(1.0 * (known > 0).repeat(parts, 2))
        u = _signals(-Factors(trends.D.band, pinned, free).solve(0 * pinned, _lines(u))[2], u)
    if trends.absolute:
        slopes = ratios(np.abs(trends.D.adjoint(u)) * (known > 0), known)
        u = u / slopes.max((1, 2), keepdims=True, initial=1.0)
    return u


def admm_stage(method: ADMM, trends: Trends, start: Start | None) -> Stage[Any]:
    lam, known = float(trends.radii.mean()), trends.known
    # Each part of z then has multipliers of about λ.
    gain = ratio(float(known.mean()), lam) if trends.absolute else 1.0
    block, g = _Smoothing(trends, gain), _Norms(trends, gain)
    x, dual = (trends.y, None) if start is None else (double(start.x), start.dual)
    if dual is not None:
        dual = np.hstack([-trends.D.adjoint(dual)[:, : block.cut] / gain, dual])
    stiffness = block.norm**2 * common.natural_rho(
        trends.y.swapaxes(1, 2), known.swapaxes(1, 2), lam
    )
    x = plain(x, trends.y.dtype)
    form = Form(f=_Misfit(trends), g=g, A=block, x0=x, y0=dual, lam=lam, stiffness=stiffness)
    blocks = Blocks(replace(form, certifier=block.certify), block, ExactBlock(g, form.B))
    return replace(splitting_stage(method, lambda: blocks, start), stopping=common.ADMM_STOPPING)

"""The level of the noise in every block, as curve(brightness) · field(position).

That level is fitted by maximum likelihood, in each of a few forms. Every parameter of a form pays a
penalty, so the simplest form that fits is chosen.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsecode.noise.blocks import Blocks
from sparsecode.noise.curves import Curve
from sparsecode.noise.field import field_basis, knots
from sparsecode.noise.texture import Evidence, Mixture
from sparsecode.runtime.numerics import Array

# What each curve pays for, in parameters. Counts have no more than a constant, but must beat it.
_COSTS = {"constant": 0.0, "counts": 0.5, "line": 1.0, "speckle": 1.0, "quadratic": 2.0}
CURVES = tuple(_COSTS)
_FIELD_COST = 0.6  # For each of its terms. Texture is less tied to place than to brightness.
_DEGREES = 2, 4  # Of a field. The higher is tried only if the lower fits.
# A parameter's penalty in nats: a sum that chance seldom gains, and more for each block. At 0.065,
# a part is left out if σ would be off by about 5%, which costs the filter 0.03 dB. A measured
# spectrum lets texture pass for noise, so there a part must be plain to see.
_BY_CHANCE, _FOR_EACH_BLOCK, _IF_CORRELATED = 12.0, 0.065, 0.35
_MOST_BLOCKS, _MOST_IN_ALL = 600, 12_000  # Of a channel, and of all channels together.
# For the richest form, for those that start from it, and for the winner. Only a picture that is all
# texture takes so many: its level falls on and on.
_FIRST_STEPS, _LATER_STEPS, _LAST_STEPS = 4, 2, 15
_SETTLED = 0.002  # A step in the levels' logarithms.
_LONGEST_STEP = 1.5  # In a logarithm.
# On a curve's steps; and on a field, which then stays level where no block shows it.
_RIDGES = 0.1, 10.0
# Some of any texture is as white as noise. A block that is all texture reads too high by this much,
# in the logarithm of its level; one that is half noise, by a sixteenth of that.
_WHITE_TEXTURE = 2.5
_BINS, _QUIET = 12, 0.15  # The start is this quantile of the blocks in each range of brightness.
_FLOOR = 7  # Deviations, from the least of so many means to the greatest.
_TINY = 1e-12


class Levels(NamedTuple):
    curve: str
    curves: list[Curve]  # For each channel.
    field: Array | None  # A grid of factors on the deviation.
    purity: float  # From 0 if every block is all texture to 1 if it is all noise.


class _Form(NamedTuple):
    curve: str
    degree: int  # Of the field.


class _Fitted(NamedTuple):
    form: _Form
    weights: Array  # (C, k), of the curve's terms.
    field: Array  # (C, f), the coefficients of the field's logarithm.
    log_levels: Array  # (C, N)
    evidence: Evidence


def _step(slopes: Array, weights: Array, pulls: Array, ridges: Array) -> Array:
    """That of weighted least squares (C, p), for slopes (C, p, N)."""
    curvature = (slopes * weights[:, None]) @ slopes.swapaxes(1, 2) + np.diag(ridges)
    return np.linalg.solve(curvature, pulls[..., None])[..., 0]


def _with_one_floor(blocks: Blocks) -> Array:
    """The means, with their average in place of those that only chance lifts above the lowest.

    Or else the scatter of a dark ground would pass for brightness, and flatten the curve.
    """
    means, darkest = blocks.means, blocks.means.argmin(0)
    chance = np.sqrt(blocks.energies[darkest, np.arange(len(darkest))]) / len(blocks.frequencies)
    on_floor = means <= means.min(0) + np.minimum(_FLOOR * chance, np.ptp(means, axis=0) / 4)
    return np.where(on_floor, means.mean(0, where=on_floor), means)


class _Regression:
    """Brightness is measured by t, which runs from 0 to 1 over each channel's means."""

    def __init__(
        self, blocks: Blocks, zeros: Array, axes: list[int], spectrum: Array | None
    ) -> None:
        self.blocks, self.zeros, self.axes = blocks, zeros, axes
        self.scales = np.sqrt(np.median(blocks.energies, axis=0) / len(blocks.frequencies))
        self.mixture = Mixture(blocks, self.scales, spectrum)
        means = _with_one_floor(blocks)
        self.low = means.min(0)
        self.span = np.maximum(means.max(0) - self.low, 1e-3 * self.scales)
        t = ((means - self.low) / self.span).T
        self.powers = np.stack([np.ones_like(t), t, t * t], axis=1)
        self._fields = {0: np.zeros((0, len(blocks)))}

    def field(self, degree: int) -> Array:
        if degree not in self._fields:
            self._fields[degree] = field_basis(self.blocks.places, self.axes, degree)
        return self._fields[degree]

    def terms(self, curve: str) -> Array:
        """Polynomials (C, k, 3) in t that are positive, so that any positive mixture is too."""
        counts, means = ((self.low - self.zeros) / self.span).clip(_TINY), self.low / self.span
        return np.array([_terms(curve, *each) for each in zip(counts, means, strict=True)], float)

    def rough(self) -> Array:
        """Log levels to start from."""
        energies = np.log(self.mixture.energies + _TINY)
        out, count = np.empty_like(energies), min(len(self.blocks) // 20, _BINS) or 1
        for c, t in enumerate(self.powers[:, 1]):
            bins = np.argsort(t)[len(t) % count :].reshape(count, -1)
            rank = int(_QUIET * bins.shape[1])
            quiet = np.partition(energies[c, bins], rank, axis=1)[:, rank]
            out[c] = np.interp(t, t[bins].mean(1), quiet)
        return out + self.mixture.degrees**-0.5  # That quantile is a deviation below the level.

    def fit(self, form: _Form, start: Array, trust: Array, shares: Array, steps: int) -> _Fitted:
        """By Fisher's scoring, after two steps towards `start`, as far as that is trusted."""
        terms = (self.terms(form.curve) @ self.powers).clip(_TINY**2)
        basis, k = self.field(form.degree), terms.shape[1]
        weights, field = _nearest(terms, start, trust), np.zeros((len(terms), len(basis)))
        ridges = np.repeat(_RIDGES, [k, len(basis)])
        slopes = np.empty((len(terms), len(ridges), terms.shape[2]))
        slopes[:, k:] = basis
        last = start
        for step in range(-2, steps + 1):
            curve = np.multiply(terms, weights[..., None], out=slopes[:, :k]).sum(1)
            log_levels = np.log(curve) + field @ basis
            if step < 0:
                score, information = trust * (start - log_levels), trust
            else:
                _, score, information, shares = evidence = self.mixture.evidence(log_levels, shares)
            if step == steps or (step > 0 and np.abs(log_levels - last).mean() < _SETTLED):
                break
            last = log_levels
            slopes[:, :k] /= curve[:, None]
            pulls = np.vecdot(slopes, score[:, None])
            pulls[:, k:] -= ridges[k:] * field
            change = _step(slopes, information, pulls, ridges).clip(-_LONGEST_STEP, _LONGEST_STEP)
            weights, field = weights * np.exp(change[:, :k]), field + change[:, k:]
        return _Fitted(form, weights, field, log_levels, evidence)

    def refit(self, form: _Form, other: _Fitted, steps: int = _LATER_STEPS) -> _Fitted:
        _, _, information, shares = other.evidence
        return self.fit(form, other.log_levels, information + 0.1, shares, steps)

    def discounted(self, fitted: _Fitted) -> _Fitted:
        """Lower wherever the level rests on textured blocks alone."""
        purity = fitted.evidence.information / self.mixture.degrees
        target = fitted.log_levels - _WHITE_TEXTURE * (1 - purity) ** 4
        trust = self.mixture.degrees * purity**3 + 0.01
        return self.fit(fitted.form, target, trust, fitted.evidence.shares, steps=0)

    def levels(self, fitted: _Fitted) -> Levels:
        """In the data's units. The channels share a field, which keeps to what the blocks show."""
        in_t, grid = (fitted.weights[:, None] @ self.terms(fitted.form.curve))[:, 0], None
        if degree := fitted.form.degree:
            seen, places = fitted.field @ self.field(degree), knots(self.axes)
            in_t *= np.exp(seen.mean(1, keepdims=True))
            logs = fitted.field.mean(0) @ field_basis(places.reshape(-1, 3), self.axes, degree)
            logs = logs.clip(seen.mean(0).min(), seen.mean(0).max()) - seen.mean()
            grid = np.exp(logs / 2).reshape(places.shape[:3])
        units = (self.scales[:, None] / self.span[:, None] ** (np.arange(3) / 2)) ** 2
        table = np.column_stack([self.low, self.low + self.span, in_t * units])
        purity = float(fitted.evidence.information.mean() / self.mixture.degrees)
        return Levels(fitted.form.curve, [Curve(*row) for row in table.tolist()], grid, purity)


def _terms(curve: str, count: float, mean: float) -> list[list[float]]:
    """`count` and `mean` are the lowest ones, in units of t. The general curves are Bernstein's."""
    terms: dict[str, list[list[float]]] = {
        "constant": [[1, 0, 0]],
        "counts": [[count, 1, 0]],
        "line": [[1, -1, 0], [0, 1, 0]],
        "speckle": [[1, 0, 0], [mean**2, 2 * mean, 1]],
        "quadratic": [[1, -2, 1], [0, 2, -2], [0, 0, 1]],
    }
    return terms[curve]


def _nearest(terms: Array, log_levels: Array, trust: Array) -> Array:
    """Positive weights (C, k) of the terms (C, k, N) that give about these levels."""
    relative = terms * np.exp(-log_levels)[:, None]
    sizes = np.sqrt(np.vecdot(relative**2, trust[:, None])) + _TINY
    relative /= sizes[..., None]
    pulls = np.vecdot(relative, trust[:, None])
    weights = _step(relative, trust, pulls, np.full(terms.shape[1], 1e-6))
    return np.maximum(weights, 0.02 * weights.max(1, keepdims=True) + _TINY) / sizes


def fit_levels(
    blocks: Blocks, zeros: Array, curves: Sequence[str], axes: list[int], spectrum: Array | None
) -> Levels:
    """The best of the `curves`, of which the last can mimic the rest, with a field along `axes`.

    `zeros` are the values that stand for no counts. `spectrum` is None for white noise.
    """
    blocks = blocks.thinned(min(_MOST_BLOCKS, _MOST_IN_ALL // len(zeros)))
    blocks = blocks.without_points().centred()
    if len(curves) > 1 and np.any(blocks.means <= zeros):
        curves = [each for each in curves if each not in ("counts", "speckle")]
    regression = _Regression(blocks, zeros, axes, spectrum)
    each_block = _FOR_EACH_BLOCK if spectrum is None else _IF_CORRELATED
    each_block *= max(len(blocks.frequencies) / 64, 1)  # A larger block tells more.
    price = each_block * blocks.means.size + _BY_CHANCE * len(zeros) ** 0.5

    def penalty(form: _Form) -> float:
        return price * (_COSTS[form.curve] + _FIELD_COST * len(regression.field(form.degree)))

    def merit(fitted: _Fitted) -> float:
        return fitted.evidence.likelihood - penalty(fitted.form)

    degrees = [0, _DEGREES[0]] if axes else [0]
    forms = sorted((_Form(curve, degree) for curve in curves for degree in degrees), key=penalty)
    start, mixture = regression.rough(), regression.mixture
    trust = np.full(start.shape, mixture.degrees)
    richest = regression.fit(forms[-1], start, trust, mixture.first_shares(), _FIRST_STEPS)
    best = regression.refit(forms[0], richest)
    for form in forms[1:]:
        if richest.evidence.likelihood - penalty(form) > merit(best):  # Or else it cannot win.
            best = max(best, regression.refit(form, richest), key=merit)
    if best.form.degree:
        best = max(best, regression.refit(_Form(best.form.curve, _DEGREES[1]), best), key=merit)
    return regression.levels(regression.discounted(regression.refit(best.form, best, _LAST_STEPS)))

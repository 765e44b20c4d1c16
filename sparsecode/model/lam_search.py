"""A quick choice of λ for an image: from the level of the noise, or from one held-out set.

It makes do with rough solutions on a coarse ladder of λ. `held_out.py` has the thorough search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import starmap
from typing import NamedTuple, Self

import numpy as np

from sparsecode.core.stepper import Start
from sparsecode.functions.term import Term
from sparsecode.model.analysis_admm import is_circulant
from sparsecode.model.analysis_plan import Effort, rough_solution, start_at
from sparsecode.model.first_image import (
    first_image,
    gain,
    loss_curvature,
    n_measured,
    offset,
    projected_back,
    result_dtype,
    seen,
    spread,
)
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, double, epsilon, inner, norm

_HELD_OUT = 0.1  # The share of the measurements. Without more of them the best λ would change.
_FEWEST = 20  # Measurements; fewer leave no two to hold out.
# A measurement this many times further from the mean than is usual, such as the centre of k-space,
# always stays: the others cannot predict it, and its error would drown theirs.
_IRREPLACEABLE = 3.0
_LADDER, _RUNGS = 3.0, 12  # The ratio of one λ to the next, and the most of them to try.
_WORTHWHILE = 0.995  # A smaller λ must lower the error to this share, as it costs iterations.
_TO_COMPARE = Effort(tol=2e-2, max_iter=40)  # More hardly changes the choice.
_TO_DESCEND = Effort(tol=2e-2, max_iter=100)
_HIGHEST_RUNG = 0.1  # Of a λ that would flatten the image. From there on, no ladder is needed.
_LEAST_NOISE = 1e-5  # Of the measurements' variation. With less, rounding would decide the result.
_FLATTEST = 16.0  # A flat solution would drive λ up without end. It stops at √this times the first.


class Choice(NamedTuple):
    lam: float
    sigma: float  # The noise in each real number of the measurements.
    start: Start


@dataclass(frozen=True)
class Ladder(ABC):
    """One problem at any λ, and on any part of its measurements."""

    model: Model  # With λ = 1.
    loss_on: Callable[[Array, Array], Term]  # For a signal, and the weights of its samples.

    @abstractmethod
    def at(self, lam: float) -> Model: ...

    @abstractmethod
    def top(self, whole: Model) -> tuple[float, Start]:
        """A λ that is probably too large, and a start for it. `whole` has no sample held out."""

    @abstractmethod
    def rough(self, lam: float, start: Start) -> Start:
        """A solution that is good enough to compare one λ with another."""

    def only(self, used: Array) -> Self:
        model = self.model
        known = seen(model, used).astype(model.signal.real.dtype)
        signal = known * model.signal
        part = replace(model, signal=signal, observed=known, loss=self.loss_on(signal, known))
        return replace(self, model=part)

    def rungs(
        self, whole: Model, first: tuple[float, Start], factor: float = 1 / _LADDER
    ) -> Iterator[tuple[float, Start, Array]]:
        """Each λ in turn, its rough solution, and what that leaves of the whole signal."""
        lam, start = first
        for _ in range(_RUNGS):
            start = self.rough(lam, start)
            yield lam, start, double(whole.signal - whole.operator.forward(start.x))
            lam *= factor


class AnalysisLadder(Ladder):
    def at(self, lam: float) -> Model:
        return with_lam(self.model, lam)

    def top(self, whole: Model) -> tuple[float, Start]:
        model = self.model
        start = start_at(model, first_image(model))
        # What is missing raises the first λ, as it should, but an offset by no more than one rung.
        size = min(spread(projected_back(model, model.signal)), _LADDER * spread(start.x))
        return loss_curvature(model) * gain(whole) * size, start

    def rough(self, lam: float, start: Start) -> Start:
        return rough_solution(self.at(lam), start, _TO_COMPARE)


def with_lam(model: Model, lam: float) -> Model:
    assert model.analysis is not None
    return replace(model, regulariser=model.analysis.regulariser(lam), lam=lam)


def _held_out(model: Model) -> Array:
    there = np.flatnonzero(seen(model, np.ones(model.signal.shape, bool)))
    if len(there) < _FEWEST:
        raise ValueError(f"{len(there)} measurements are too few to choose lam; give lam or sigma")
    values = model.signal[0, there]
    distances = np.abs(values - values.mean())
    usual = there[distances <= _IRREPLACEABLE * np.median(distances)]
    count, held = min(round(_HELD_OUT * len(there)), len(usual)), np.zeros(model.signal.shape, bool)
    held[0, np.random.default_rng(0).choice(usual, count, replace=False)] = True
    return held


def _prediction_error(loss: Term, residual: Array) -> float:
    """The loss; or its Moreau envelope, since one count where none was predicted is infinite."""
    if loss.smooth or not loss.curvature:
        return loss.value(residual)
    nearest = loss.prox(residual, 1 / loss.curvature)
    return loss.value(nearest) + loss.curvature / 2 * inner(*[residual - nearest] * 2)


def by_holding_out(ladder: Ladder) -> Choice:
    """The λ that best predicts the held-out measurements."""
    whole, held = ladder.model, _held_out(ladder.model)
    training, testing = ladder.only(~held), ladder.only(held).model

    def scored(lam: float, start: Start, residual: Array) -> tuple[float, Choice]:
        # A fit follows the noise by the same factor as a prediction exceeds it.
        sigma = math.sqrt(_rms(testing, residual) * _rms(training.model, residual))
        return _prediction_error(testing.loss, residual), Choice(lam, sigma, start)

    top = training.top(whole)
    downwards = starmap(scored, training.rungs(whole, top))
    least, best = _best(next(downwards), downwards, _WORTHWHILE)
    if best.lam == top[0]:
        above = training.rungs(whole, (_LADDER * best.lam, best.start), _LADDER)
        least, best = _best((least, best), starmap(scored, above), 1.0)
    return best


def _best(
    best: tuple[float, Choice], rungs: Iterator[tuple[float, Choice]], share: float
) -> tuple[float, Choice]:
    """Go on until two rungs in a row fail to lower the error to this share."""
    misses = 0
    for rung in rungs:
        best, misses = (rung, 0) if rung[0] < share * best[0] else (best, misses + 1)
        if misses == 2:
            break
    return best


def _rms(model: Model, residual: Array) -> float:
    return norm(seen(model, residual)) / math.sqrt(n_measured(model))


def by_discrepancy(ladder: Ladder, sigma: float) -> Choice:
    """The largest λ whose residual is no larger than the noise, between two rungs if need be."""
    before = 0.0
    for lam, start, residual in ladder.rungs(ladder.model, ladder.top(ladder.model)):
        choice, missed = Choice(lam, sigma, start), _rms(ladder.model, residual)
        if missed <= sigma:
            share = (sigma - missed) / (before - missed) if before else 0.0
            return choice._replace(lam=lam * _LADDER**share)
        before = missed
    return choice


def _first_start(model: Model) -> Start:
    """What A cannot see starts at the data's offset or at zero, whichever the regulariser prefers.

    The offset suits the gaps of a mask, and zero the dark surround that coil maps leave out.
    """
    images = [first_image(model)]
    if not is_circulant(model):
        images.append(projected_back(model, seen(model, model.signal)))
    starts = (start_at(model, x) for x in images)
    return min(starts, key=lambda start: model.regulariser.value(model.penalised(start.x)))


def from_above(model: Model) -> Start:
    """What is not measured moves by about λ an iteration. So a small λ is approached from above."""
    start = _first_start(model)
    if is_circulant(model) or not model.lam:
        return start
    rung = _HIGHEST_RUNG * loss_curvature(model) * gain(model) * spread(start.x)
    while rung > _LADDER * model.lam and start.x.any():
        start, rung = rough_solution(with_lam(model, rung), start, _TO_DESCEND), rung / _LADDER
    return start


def above_rounding(model: Model, sigma: float) -> float:
    rounding = epsilon(result_dtype(model)) * norm(double(model.signal))
    least = max(_LEAST_NOISE * norm(offset(model).rest), rounding) / math.sqrt(n_measured(model))
    return max(sigma, least) or 1.0


def from_noise(model: Model, sigma: float) -> Choice:
    """The geometric mean of two classical choices, each of which errs at one end of the noise.

    One is a threshold at the noise in Aᴴb. The other is σ² over the mean size of a coefficient,
    which gives the most probable image. A rough solution supplies that size.
    """
    K, level = model.analysis, above_rounding(model, sigma)
    assert K is not None
    threshold = level * math.sqrt(gain(model))
    lam = K.usual_lam * threshold
    start = from_above(with_lam(model, lam))
    for _ in range(2):
        start = rough_solution(with_lam(model, lam), start, _TO_COMPARE)
        x = start.x - np.clip(0, start.x.real.min(), start.x.real.max())  # Less any offset.
        size = K.regulariser(1.0).value(K.forward(x)) / x.size
        size = max(size, level**2 / threshold / _FLATTEST)
        lam = K.usual_lam * math.sqrt(threshold * level**2 / size)
    return Choice(lam, sigma, start)

"""Choosing λ: from the level of the noise, or from measurements that are held out."""

import math
from typing import NamedTuple

import numpy as np

from sparsecode.inverse.auto import Effort, State, rough_solution
from sparsecode.inverse.measurements import Measurements
from sparsecode.inverse.priors import Prior
from sparsecode.runtime.numerics import Array, double, epsilon, norm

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
    start: State


def _held_out(data: Measurements) -> Array:
    there = np.arange(len(data.b)) if data.used is None else np.flatnonzero(data.used)
    if len(there) < _FEWEST:
        raise ValueError(f"{len(there)} measurements are too few to choose lam; give lam or sigma")
    distances = np.abs(data.b[there] - data.b[there].mean())
    usual = there[distances <= _IRREPLACEABLE * np.median(distances)]
    count = min(round(_HELD_OUT * len(there)), len(usual))
    return np.random.default_rng(0).choice(usual, count, replace=False)


def by_holding_out(data: Measurements, prior: Prior) -> Choice:
    """The λ that best predicts the held-out measurements, along a path from a large one down."""
    held, kept = _held_out(data), np.ones(len(data.b), bool)
    kept[held] = False
    training = data.only(kept)
    state = State.at(training.first_image(), prior)
    # What is missing raises the first λ, as it should, but an offset by no more than one rung.
    lam = data.gain * min(spread(training.projected_back(training.b)), _LADDER * spread(state.x))
    best, least, misses = None, math.inf, 0
    for _ in range(_RUNGS):
        state = rough_solution(training, prior, lam, state, _TO_COMPARE)
        residual = double(data.b - data.forward(state.x))
        error = norm(residual[held]) ** 2 / (data.count - training.count)
        if best is None or error < _WORTHWHILE * least:
            # A fit follows the noise by the same factor as a prediction exceeds it.
            fitted = norm(residual[kept]) ** 2 / training.count
            best, least, misses = Choice(lam, (error * fitted) ** 0.25, state), error, 0
        elif (misses := misses + 1) == 2:
            break
        lam /= _LADDER
    assert best is not None
    return best


def first_state(data: Measurements, prior: Prior, lam: float) -> State:
    """What is not measured moves by about λ an iteration. So a small λ is approached from above."""
    state = State.at(data.first_image(), prior)
    rung = 0.0 if data.is_circulant else _HIGHEST_RUNG * data.gain * spread(state.x)
    while rung > _LADDER * lam and state.x.any():
        state, rung = rough_solution(data, prior, rung, state, _TO_DESCEND), rung / _LADDER
    return state


def spread(x: Array) -> float:
    """The standard deviation of an image; for a constant one, some other size."""
    return float(double(x).std()) or float(np.abs(x).max()) or 1.0


def above_rounding(data: Measurements, sigma: float) -> float:
    rounding = epsilon(data.result_dtype) * norm(double(data.b))
    least = max(_LEAST_NOISE * norm(double(data.offset.rest)), rounding) / math.sqrt(data.count)
    return max(sigma, least) or 1.0


def from_noise(data: Measurements, prior: Prior, sigma: float) -> Choice:
    """The geometric mean of two classical choices, each of which errs at one end of the noise.

    One is a threshold at the noise in Aᴴb. The other is σ² over the mean size of a coefficient,
    which gives the most probable image. A rough solution supplies that size.
    """
    level = above_rounding(data, sigma)
    threshold = level * math.sqrt(data.gain)
    lam = prior.usual_lam * threshold
    state = first_state(data, prior, lam)
    for _ in range(2):
        state = rough_solution(data, prior, lam, state, _TO_COMPARE)
        x = state.x - np.clip(0, state.x.real.min(), state.x.real.max())  # Less any offset.
        size = max(prior.value(x) / x.size, level**2 / threshold / _FLATTEST)
        lam = prior.usual_lam * math.sqrt(threshold * level**2 / size)
    return Choice(lam, sigma, state)

"""Finding where a signal changed its level."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.jobs.runner import IMAGE, VOLUME, Job, known_values
from sparsecode.noise.holds import reading_starts
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import is_lazy
from sparsecode.runtime.numerics import Array, ratios
from sparsecode.steps.partition import Noise, Partitioner
from sparsecode.steps.scatter import (
    SHORTEST,
    beats_memory,
    deviations,
    noise_about,
    outliers,
    without_transitions,
)

_ALONG_ONE_AXIS = "steps lie along one axis"
_JOB = Job("find_steps", "signal", {IMAGE: _ALONG_ONE_AXIS, VOLUME: _ALONG_ONE_AXIS})
_MOST_ROUNDS = 12  # White noise takes two or three, and noise with a long memory about six.


def _standardised(lines: Array) -> Partitioner:
    """Each channel (C, n) in units of its noise, with no weight on gaps and outliers."""
    values, weights, fewest = np.zeros(lines.shape), np.zeros(lines.shape), SHORTEST
    for c, line in enumerate(lines):
        known: Any = ~np.isnan(line)
        known = slice(None) if known.all() else known
        if len(line := line[known]) < 2:
            weights[c, known] = 1
            continue
        deviation = deviations(line)
        far, shortest = outliers(line, deviation)
        kept, unit = np.where(far, line[far.argmin()], line), deviation.min()
        values[c, known] = (kept - kept.mean()) / unit
        weights[c, known] = ~far * (unit / deviation) ** 2
        fewest = max(fewest, shortest)
    return Partitioner(values, weights, fewest)


def _edges(signal: Partitioner) -> Array:
    """The steps and the noise about them each depend on the other, so they are found in turns.

    It begins with white noise. To begin with no steps would take many of them for its memory.
    """
    edges, noise = np.array([0, signal.n]), Noise(1.0, len(signal.values))
    edges = signal.improved(edges, noise, noise.generous_price)
    for _ in range(_MOST_ROUNDS):
        count, noise = len(edges), noise_about(signal, edges)
        price = noise.price(signal.n / (count - 1), signal.typical_gain(edges))
        edges = signal.improved(edges, noise, price)
        if abs(len(edges) - count) <= count // 200 or len(edges) == 2:
            break
    if not beats_memory(signal, edges, noise):
        return edges[[0, -1]]
    return signal.recentred(without_transitions(signal, edges), noise)


def _levels(lines: Array, signal: Partitioner, edges: Array) -> Array:
    """Means (C, plateaus). They leave out only what Gaussian noise would hardly ever reach."""
    lengths, starts = np.diff(edges), edges[:-1]

    def means(values: Array, counted: Array) -> Array:
        sums, counts = (
            np.add.reduceat(a, starts, 1, float) for a in (np.where(counted, values, 0), counted)
        )
        return np.where(counts > 0, ratios(sums, counts), np.nan)

    calm = signal.weights > 0
    rough = means(lines, calm)
    errors = lines - np.repeat(rough, lengths, 1)
    limit = (np.sqrt(2 * np.log(signal.n)) + 1) ** 2 * means(errors**2, calm)
    return rough + means(errors, calm | (errors**2 <= np.repeat(limit, lengths, 1)))


def find_steps(signal: ArrayLike, channel_axis: int | None = None) -> list[tuple[int, int, Any]]:
    """Find the plateaus of a noisy signal: where its level changed, and to what.

    A step is reported only if the noise would hardly have made it. That noise is measured from the
    signal; it may be correlated, rounded or held, and differ from place to place. A plateau has at
    least three samples, so an outlier is none. A slow drift comes out as a few coarse steps.

    Parameters
    ----------
    signal : array_like
        With one axis besides that of the channels. NaN and masked values are missing. A step
        within a gap is put in its middle. A Dask array is computed.
    channel_axis : int, optional
        The axis of channels, which then share their steps.

    Returns
    -------
    list of (start, stop, level)
        As from `plateaus`: a plateau covers ``signal[start:stop]``. Its level is the mean of those
        samples, without outliers; with channels, a list of one for each.

    References
    ----------
    Kovács, Li, Bühlmann and Munk (2023). Verzelen et al. (2020).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> noisy = np.repeat([0, 3, 1], 50) + np.random.default_rng(0).normal(0, 0.2, 150)
    >>> [(start, stop, round(level)) for start, stop, level in sc.find_steps(noisy)]
    [(0, 50, 0), (50, 100, 3), (100, 150, 1)]
    """
    canvas = _JOB.read(signal, channel_axis)
    pixels = canvas.pixels.compute() if is_lazy(canvas.pixels) else canvas.pixels
    values = known_values(pixels, canvas.locator, (0, 0))[0]
    known = ~np.isnan(values).all(1)
    if not known.any():
        raise ValueError("signal must have at least one value that is not NaN or masked")
    starts = reading_starts(values)
    at = np.flatnonzero(known) if starts is None else starts[known[starts]]
    lines = np.ascontiguousarray(values[at].T)
    with quiet_blas():
        standardised = _standardised(lines)
        edges = _edges(standardised)
    levels = _levels(lines, standardised, edges).T
    if canvas.parts == 2:
        levels = levels[:, : len(lines) // 2] + 1j * levels[:, len(lines) // 2 :]
    after = at[edges[1:-1]]
    before = np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))[after - 1]
    steps = ((before + after + 1) // 2).tolist()
    levels = levels[:, 0] if channel_axis is None else levels
    return list(zip([0, *steps], [*steps, len(values)], levels.tolist(), strict=True))

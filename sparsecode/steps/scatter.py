"""How a signal scatters about its plateaus: the level of its noise, its outliers and its memory."""

import numpy as np
import scipy.ndimage

from sparsecode.runtime.numerics import MAD, Array, ratios
from sparsecode.steps.partition import Noise, Partitioner

_JUMP = 3.5  # Deviations of a difference. A larger one is a step or an outlier.
_ENOUGH = 50_000  # Values that give a median to 1%.
_BLOCK = 4  # Differences that make one value of the local noise.
_QUIETEST = 0.1  # Of the overall level. A stretch that stands still must not outweigh all else.
_RESOLUTION = 1e-9  # Of the range: the least noise that the running sums can tell from none.
_OUTLIER = 4.0  # Deviations from the running median.
SHORTEST = 3  # Samples in a plateau. One or two are a spike.
_BY_CHANCE = 0.01  # How often outliers in a row may pass for a plateau, in a whole signal.
_BRIEF, _SLOPING = 0.15, 2.5  # Of a typical plateau; in standard errors of the slope.
_MOST_MEMORY = 0.99  # It keeps the price of a step in a random walk finite.
# In twice the log likelihood: what steps must gain over correlated noise, for any and for each.
_FOR_ANY, _FOR_EACH = 7.0, 5.0
_PLAIN = 10  # Plateaus that leave this many times less variance need no such test.


def _deviation(sizes: Array, quantum: float = 0.0) -> float:
    """From the sizes of the differences. In rounded data most may be 0, and the rest a quantum."""
    typical = float(np.median(sizes[:: len(sizes) // _ENOUGH + 1]))
    kept = sizes[sizes <= max(_JUMP * typical / MAD, 1.5 * quantum)]
    return float(np.sqrt(kept @ kept / len(kept) / 2))


def deviations(line: Array) -> Array:
    """The noise's level at each sample. It changes in steps too, which the same search finds."""
    sizes = np.abs(np.diff(line))
    quantum = sizes.min(where=sizes > 0, initial=sizes.max())
    overall = max(_deviation(sizes, quantum), _RESOLUTION * np.ptp(line)) or 1.0
    if (count := len(sizes) // _BLOCK) < 2 * SHORTEST:
        return np.full(len(line), overall)
    logs = np.log(sizes[: count * _BLOCK] + overall).reshape(1, count, _BLOCK).mean(2)
    noise = Noise(2 * max(_deviation(np.abs(np.diff(logs[0]))), _RESOLUTION) ** 2, 1)
    loudness = Partitioner(logs, np.ones_like(logs), SHORTEST)
    edges = loudness.improved(np.array([0, count]), noise, noise.price(count))
    if len(edges) == 2:
        return np.full(len(line), overall)
    edges = np.append(_BLOCK * edges[:-1], len(line))
    local = np.array([_deviation(each, quantum) for each in np.split(sizes, edges[1:-1])])
    # A block on the border may hold some of the louder noise.
    levels = np.repeat(np.maximum(local, _QUIETEST * overall), np.diff(edges))
    return scipy.ndimage.maximum_filter1d(levels, 2 * _BLOCK + 1)


def outliers(line: Array, deviation: Array) -> tuple[Array, int]:
    """Where they are, and how many samples a plateau needs so as not to be a run of them."""

    def beside_medians(shortest: int) -> Array:
        reach = min(shortest - 1, (len(line) - 1) // 2)
        medians = scipy.ndimage.median_filter(line, 2 * reach + 1)
        medians[:reach], medians[len(line) - reach :] = medians[reach], medians[-1 - reach]
        return (line - medians) / deviation

    errors = beside_medians(SHORTEST)
    share = max(int(np.sum(errors > _OUTLIER)), int(np.sum(errors < -_OUTLIER)), 0.5) / len(line)
    shortest = max(int(np.ceil(np.log(_BY_CHANCE / len(line)) / np.log(share))), SHORTEST)
    return np.abs(errors if shortest == SHORTEST else beside_medians(shortest)) > _OUTLIER, shortest


def _residuals(signal: Partitioner, edges: Array) -> Array:
    fitted = np.repeat(signal.levels(edges)[1], np.diff(edges), 1)
    return np.sqrt(signal.weights) * (signal.values - fitted)


def _memory(residuals: Array) -> Array:
    """The correlation of each channel from one sample to the next."""
    return ratios(np.vecdot(residuals[:, 1:], residuals[:, :-1]), np.vecdot(residuals, residuals))


def noise_about(signal: Partitioner, edges: Array) -> Noise:
    """From the residuals, which are taken for an AR(1) process."""
    residuals, count = _residuals(signal, edges), np.count_nonzero(signal.weights, 1).clip(1)
    squares, energies, memory = residuals**2, np.vecdot(residuals, residuals), _memory(residuals)
    # Each plateau has taken up some of the noise: by its level, and by the choice of its edge.
    spent, error = np.minimum((2 * len(edges) - 3) / count, 0.5), count**-0.5
    memory += spent * (1 + memory) / 2
    memory = np.where(memory > 2 * error, np.minimum(memory, _MOST_MEMORY), 0.0)
    variances = np.maximum(energies / count / (1 - spent), _QUIETEST**2)
    variances *= (1 + memory) / (1 - memory)
    # Like the memory, each of these counts only beyond twice its standard error.
    skew = np.abs(ratios(np.vecdot(squares, residuals), energies**1.5 * error)) - 2 * 6**0.5 * error
    kurtosis = ratios(np.vecdot(squares, squares), (energies * error) ** 2) - 3
    kurtosis -= 2 * 24**0.5 * error
    alike = ratios(residuals @ residuals.T, np.sqrt(np.outer(energies, energies)))
    alike *= np.abs(alike) > 3 * error
    np.fill_diagonal(alike, 1.0)
    # Channels that share their noise count as fewer and louder ones.
    modes = np.linalg.eigvalsh(alike * np.sqrt(np.outer(variances, variances)))
    variance = np.sum(modes**3) / np.sum(modes**2)
    return Noise(variance, modes.sum() / variance, skew.max(initial=0), kurtosis.max(initial=0))


def without_transitions(signal: Partitioner, edges: Array) -> Array:
    """A step that takes some samples to rise is one step, and has no brief plateaus on its way.

    Such a plateau slopes in the direction from the plateau before it to the one after it.
    """
    lengths, levels = np.diff(edges), signal.levels(edges)[1]
    brief = np.flatnonzero(lengths[1:-1] < _BRIEF * (lengths @ lengths) / signal.n) + 1
    if not len(brief):
        return edges
    offsets = np.arange(signal.n) - np.repeat((edges[:-1] + edges[1:] - 1) / 2, lengths)
    slopes = np.add.reduceat(_residuals(signal, edges) * offsets, edges[:-1], 1)[:, brief]
    into, out = levels[:, brief] - levels[:, brief - 1], levels[:, brief + 1] - levels[:, brief]
    error = np.sqrt(np.sum((into + out) ** 2, 0) * lengths[brief] ** 3.0 / 12)
    is_between, slopes_along = np.sum(into * out, 0) > 0, np.sum(slopes * (into + out), 0)
    return np.delete(edges, brief[is_between & (slopes_along > _SLOPING * error)] + 1)


def beats_memory(signal: Partitioner, edges: Array, noise: Noise) -> bool:
    """Whether the plateaus explain the signal better than correlated noise alone does.

    In a short signal they can take up so much of that noise that the rest looks white.
    """
    bare, fitted = _residuals(signal, edges[[0, -1]]), _residuals(signal, edges)
    if np.any(np.vecdot(bare, bare) > _PLAIN * np.vecdot(fitted, fitted)):
        return True
    before, after = (
        np.vecdot(r, r) * (1 - _memory(r).clip(0) ** 2) + _RESOLUTION for r in (bare, fitted)
    )
    gain = np.count_nonzero(signal.weights, 1) @ np.log(before / after)
    for_each = noise._replace(variance=1).threshold(_FOR_EACH)
    return bool(gain > _FOR_ANY + (len(edges) - 2) * for_each)

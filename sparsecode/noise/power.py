"""The power of a signal's noise at any frequency, from its power at a few.

Frequencies are in cycles for each sample.
"""

import numpy as np

from sparsecode.runtime.numerics import Array

_MARGIN = 0.5  # Of the power of the slowest cosine.


def power_at(frequencies: Array, known: Array, power: Array) -> Array:
    """Between the `known` frequencies, a power law. Beyond them it stays level."""
    return np.exp(np.interp(np.log(frequencies.clip(known[0])), np.log(known), np.log(power)))


def cosine_frequencies(n: int) -> Array:
    return np.arange(n).clip(0.5) / (2 * n)


def cosine_power(n: int, known: Array, power: Array) -> Array:
    """The power to filter by, in the cosines of n samples.

    A sample is often shorter than the signal. Below its lowest band, the trend of its lowest
    octaves goes on. The few slowest cosines hold much of a red noise, and get a margin.
    """
    frequencies = cosine_frequencies(n)
    lowest, higher = power_at(known[0] * np.array([1.0, 16]), known, power)
    trend = (known[0] / frequencies).clip(1) ** np.clip(np.log2(lowest / higher) / 4, 0, 2)
    return power_at(frequencies, known, power) * trend * (1 + _MARGIN / np.sqrt(np.arange(n) + 1))

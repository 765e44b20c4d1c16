"""The partition of a weighted signal that best trades its sum of squares against its plateaus.

Where the plateaus have the mean length m, one of length l costs so many variances:

    _BASE + 2 log m + _FOR_SHORTNESS · log(m / l) + log(typical gain of a step / _MARGINAL)

The second term says where its step lies, which is no surprise where steps abound. The third is
there because noise offers more short plateaus than long ones (Verzelen et al., 2020). The last says
what its level is: where the steps are large, a faint one is more likely to be noise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.special

from sparsecode.runtime.numerics import Array, ratios
from sparsecode.steps import _kernels as kernels
from sparsecode.steps._kernels import Price

# White noise then has a step in one or two signals of a hundred, at any length.
_BASE, _FOR_SHORTNESS = 2.5, 1.1
_MARGINAL, _PLAINEST = 60.0, 100.0  # The last term lies between 0 and the logarithm of the second.
_GENEROUS = 8.0  # A first price, low enough for steps that come every ten samples.
_CANDIDATE = 0.5  # Of what the shortest plateau costs. A window seldom holds all of the evidence.
_SHORTEST_WINDOW = 4  # It holds a step of the shortest plateau apart from the other.


class Noise(NamedTuple):
    """By chance, a cut gains `variance` times a χ² variable of so many degrees of freedom."""

    variance: float
    freedom: float
    skew: float = 0.0  # Its size.
    kurtosis: float = 0.0  # In excess of the Gaussian's.

    def threshold(self, for_one_channel: float) -> float:
        """The gain that chance reaches as seldom."""
        chance = scipy.special.chdtrc(1, for_one_channel)
        return self.variance * float(scipy.special.chdtri(self.freedom, chance))

    def price(self, mean_length: float, typical_gain: float = 0.0) -> Price:
        span = max(np.log(mean_length), 1.0)
        for_level = np.log(np.clip(typical_gain / self.threshold(_MARGINAL), 1, _PLAINEST))
        for_mean_length = _BASE + 2 * span + for_level
        long = self.threshold(for_mean_length)
        short = self.threshold(for_mean_length + _FOR_SHORTNESS * span)
        # A short plateau pays for two steps. Cornish and Fisher (1938) give its mean's quantile.
        squared = 2 * for_mean_length
        shape = self.skew * squared**1.5 / 3, self.kurtosis * squared**2 / 12
        return Price(short, (short - long) / span, *(self.variance * each for each in shape))

    @property
    def generous_price(self) -> Price:
        return Price(self.threshold(_GENEROUS), 0.0, 0.0, 0.0)


class Partitioner:
    """Values and weights are (C, n). A plateau has at least `fewest` samples with a weight."""

    def __init__(self, values: Array, weights: Array, fewest: int) -> None:
        self.values, self.weights, self.fewest = values, weights, fewest
        self.n = values.shape[1]
        self.weighted = weights * values
        self.sums = np.zeros((2, len(values), self.n + 1))
        np.cumsum(weights, 1, out=self.sums[0, :, 1:])
        np.cumsum(self.weighted, 1, out=self.sums[1, :, 1:])
        self.counts = np.append(0, np.cumsum(weights.any(0)))

    @cached_property
    def _gains(self) -> Array:
        return kernels.window_gains(self.sums, _SHORTEST_WINDOW)

    def levels(self, edges: Array) -> tuple[Array, Array]:
        """The weights and the means (C, plateaus)."""
        weights, totals = (np.add.reduceat(a, edges[:-1], 1) for a in (self.weights, self.weighted))
        return weights, ratios(totals, weights)

    def typical_gain(self, edges: Array) -> float:
        """By how much these steps lower the sum of squares, in the median."""
        weights, means = self.levels(edges)
        shares = ratios(weights[:, 1:] * weights[:, :-1], weights[:, 1:] + weights[:, :-1])
        gains = np.sum(shares * np.diff(means) ** 2, 0)
        return float(np.median(gains)) if len(gains) else 0.0

    def improved(self, edges: Array, noise: Noise, price: Price) -> Array:
        """The best partition on the likely cuts, these edges, and the cuts that they suggest."""
        likely = np.append(self._gains > _CANDIDATE * price.fixed, True)
        likely[edges] = True
        for some in (edges, edges[::2], edges[1::2]):  # Within one plateau, and within two.
            likely[kernels.best_splits(self.sums, some.copy())] = True
        cuts = np.flatnonzero(likely)
        weights, means = (each.T.copy() for each in self.levels(cuts))
        previous = kernels.best_cuts(weights, means, self.counts[cuts], self.fewest, price).tolist()
        chosen = [len(cuts) - 1]
        while chosen[-1]:
            chosen.append(previous[chosen[-1]])
        return cuts[chosen[::-1]]

    def recentred(self, edges: Array, noise: Noise) -> Array:
        edges = edges.copy()
        kernels.recentre(self.sums, edges, self.counts, self.fewest, noise.variance)
        return edges

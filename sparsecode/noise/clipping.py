"""Which samples are clipped, from how the values pile up at either end of their range.

Dither or noise after the clipping spreads a pile over a narrow band. A click can lie beyond it.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sparsecode.runtime.numerics import Array

_FEWEST = 3  # Samples at one value. Fewer can be equal by chance.
_STRAYS = 0.05  # Of a pile's samples: so many may lie beyond it, and one always may.
_BESIDE = 1e-3  # Of the range: the band below a value, with which its count is compared.
_PILE = 2  # Clipping puts this many times more samples at one value than lie in that band.
_WIDTHS = np.geomspace(2e-5, 3e-2, 19)  # Of a spread pile, as shares of the range.
# A spread pile is this many times as dense as so many bands below it. The crests of a sine pile up
# too, but only 3.2 times.
_SPREAD_PILE, _BANDS = 5.0, 4
_SETTLING = 2  # By so much may values be denser next to a pile than further from it.
_DEVIATIONS = 4  # Of the dither, on either side of the level.
_RELATIVE_ROUNDING = 1e-4  # Of the range. A format's two limits differ by less than this.


class _Pile(NamedTuple):
    low: float
    high: float


def _fullest(rising: Array, width: float) -> tuple[int, int]:
    """The slice of the fullest band that leaves only strays above it."""
    stops = np.arange(len(rising), max(int((1 - _STRAYS) * len(rising)) - 2, 0), -1)
    counts = stops - np.searchsorted(rising, rising[stops - 1] - width)
    best = np.argmax(counts * (len(rising) - stops <= 1 + _STRAYS * counts))
    return int(stops[best] - counts[best]), int(stops[best])


def _top_pile(line: Array) -> _Pile | None:
    rising = np.sort(line)
    start, stop = _fullest(rising, 0.0)
    if not start:
        return None
    top, steps = rising[stop - 1], np.diff(rising)
    quantum, span = steps[steps > 0].min(), top - rising[min(1, start - 1)]
    beside = start - np.searchsorted(rising, top - max(_BESIDE * span, quantum))
    if stop - start >= _FEWEST and stop - start > _PILE * beside:
        return _Pile(top, top)
    pile = _spread_pile(rising, quantum, span)
    return None if pile is None or _is_baseline(line, pile) or _is_crest(line, pile, span) else pile


def _is_baseline(line: Array, pile: _Pile) -> bool:
    """A signal rests at its baseline, and settles on it slowly. It hits a limit at full speed."""
    edges = pile.low - (pile.high - pile.low) * np.array([1 + _BANDS, 1, 0])
    further, near = np.histogram(line, edges)[0]
    settles = near - 2 * near**0.5 > _SETTLING * further / _BANDS
    return bool(settles or np.median(line) >= pile.low)


def _is_crest(line: Array, pile: _Pile, span: float) -> bool:
    """A tone whose period is a whole number has a pile for each phase, and no flat tops."""
    if sliding_window_view(line >= pile.low, _FEWEST).all(1).any():
        return False
    lower = np.sort(line[(line < pile.low) & (line > pile.low - span / 2)])
    others = np.searchsorted(lower, lower + pile.high - pile.low) - np.arange(len(lower))
    return bool(_PILE * others.max(initial=0) > np.sum(line >= pile.low))


def _spread_pile(rising: Array, quantum: float, span: float) -> _Pile | None:
    best, found = _SPREAD_PILE, None
    for width in np.unique(np.ceil(_WIDTHS * span / quantum)) * quantum:
        start, stop = _fullest(rising, width + quantum / 2)
        below = start - np.searchsorted(rising, rising[stop - 1] - (1 + _BANDS) * (width + quantum))
        # Chance can leave a few samples out of those bands.
        if start and (excess := _BANDS * (stop - start) / (below + _BANDS)) > best:
            best, found = excess, rising[start:stop]
    if found is None:
        return None
    middle = np.median(found)
    reach = max(_DEVIATIONS * (np.quantile(found, 0.84) - middle), 1.5 * quantum)
    return _Pile(middle - reach, middle + reach)


def clipped_samples(line: Array, level: float | None) -> tuple[Array, Array]:
    """1 where a channel is clipped from above and −1 where from below; and the strays beyond."""
    if level is not None:
        return np.sign(line) * (np.abs(line) >= level), np.zeros(len(line), bool)
    piles = {sign: _top_pile(sign * line) for sign in (1, -1)}
    signs, strays = np.zeros(len(line)), np.zeros(len(line), bool)
    slack = _RELATIVE_ROUNDING * np.ptp(line)
    for sign, pile in piles.items():
        values, other = sign * line, piles[-sign]
        # One side may only just reach the level that the other shows.
        if pile is None and other and other.low - slack < values.max() < other.high + slack:
            pile = _Pile(min(other.low, values.max()), np.inf)
        if pile:
            strays |= values > pile.high
            signs[(values >= pile.low) & (values <= pile.high)] = sign
    return signs, strays

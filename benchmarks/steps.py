"""`find_steps` beside PELT, which is told the level of the noise. Nothing was tuned on these."""

from functools import partial

import numpy as np
import ruptures
import scipy.signal

import sparsecode as sc
from benchmarks.measure import duration, timed

PEERS = ["ruptures"]
COLUMNS = "signals", "sparsecode", "PELT, 2σ² log n", "PELT, 3σ² log n"
COUNT, MARGIN = 200, 5


def ours(y):
    return [start for start, *_ in sc.find_steps(y, channel_axis=1 if y.ndim > 1 else None)[1:]]


def pelt(factor, y):
    """With the linear kernel, this is ruptures' PELT in C. Each further channel adds log n."""
    penalty = (factor + y[0].size - 1) * np.log(len(y))
    return ruptures.KernelCPD("linear").fit(y).predict(pen=penalty)[:-1]


def white(rng, shape):
    return rng.standard_normal(shape)


def with_outliers(rng, shape):
    return white(rng, shape) + (rng.random(shape) < 0.01) * rng.normal(0, 10, shape)


def correlated(rng, shape):
    return scipy.signal.lfilter([0.8], [1, -0.6], white(rng, shape))


def heavy_tails(rng, shape):
    return rng.standard_t(3, shape) / 3**0.5


def planted(lengths, sizes, count, noise=white, channels=()):
    def make(rng):
        runs, shape = rng.integers(*lengths, count + 1), (count + 1, *channels)
        levels = np.cumsum(rng.uniform(*sizes, shape) * rng.choice([-1, 1], shape), 0)
        clean = levels.repeat(runs, 0)
        return clean + noise(rng, clean.shape), runs.cumsum()[:-1]

    return make


def hits(found, true):
    left = list(found)
    for step in true:
        if left and abs((nearest := min(left, key=lambda at: abs(at - step))) - step) <= MARGIN:
            left.remove(nearest)
    return len(found) - len(left)


def f1(find, cases):
    found = [(find(y), true) for y, true in cases]
    return 2 * sum(hits(*pair) for pair in found) / sum(len(a) + len(b) for a, b in found)


PLANTED = {
    "10 steps of 1 to 5σ, 20 to 300 apart": planted((20, 300), (1, 5), 10),
    "40 steps of 2 to 10σ, 5 to 80 apart": planted((5, 80), (2, 10), 40),
    "5 steps of 0.7 to 3σ, 200 to 1000 apart": planted((200, 1000), (0.7, 3), 5),
    "2 steps of 1.5 to 4σ, 15 to 50 apart": planted((15, 50), (1.5, 4), 2),
    "as the first, with 1% of outliers": planted((20, 300), (1, 5), 10, with_outliers),
    "as the first, with heavy tails": planted((20, 300), (1, 5), 10, heavy_tails),
    "as the first, correlated by 0.6": planted((20, 300), (1, 5), 10, correlated),
    "as the first, 0 to 1.5σ in 4 channels": planted((20, 300), (0, 1.5), 10, channels=(4,)),
}
NOISES = [("white", white, n) for n in (50, 300, 3000)] + [
    ("with outliers", with_outliers, 1000),
    ("with heavy tails", heavy_tails, 1000),
    ("correlated by 0.6", correlated, 100),
    ("correlated by 0.6", correlated, 1000),
]


def rows():
    finders, rng = (ours, partial(pelt, 2), partial(pelt, 3)), np.random.default_rng(2027)
    for name, make in PLANTED.items():
        cases = [make(rng) for _ in range(COUNT)]
        yield f"F1: {name}", *(f"{f1(find, cases):.3f}" for find in finders)
    for name, noise, n in NOISES:
        signals = [noise(rng, n) for _ in range(COUNT)]
        shares = (np.mean([len(find(y)) == 0 for y in signals]) for find in finders)
        yield f"no step in {n} samples of noise, {name}", *(f"{share:.1%}" for share in shares)
    steps = planted((20, 300), (1, 5), 6250)(rng)[0]
    yield "1e6 samples with 6250 steps", *(duration(timed(partial(f, steps))[0]) for f in finders)
    for name, y in {
        "white noise": white(rng, 10**6),
        "a random walk": white(rng, 10**6).cumsum(),
    }.items():
        yield f"1e6 samples of {name}", duration(timed(partial(ours, y))[0]), "", ""

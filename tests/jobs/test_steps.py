import dask.array
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.steps._kernels import Price, best_cuts


def steps_of(signal, **options):
    return [start for start, *_ in sc.find_steps(signal, **options)[1:]]


def planted(rng):
    lengths = np.geomspace(15, 400, 12).astype(int)
    jumps = np.geomspace(1.2, 6, 12) * rng.choice([-1, 1], 12)
    lengths, levels = rng.permutation(lengths), rng.permutation(jumps).cumsum()
    return np.repeat(levels, lengths), lengths.cumsum()[:-1]


def with_outliers(rng, n):
    return rng.normal(size=n) + (rng.random(n) < 0.04) * rng.normal(0, 20, n)


NOISES = {
    "white": lambda rng, n: rng.normal(size=n),
    "heavy tails": lambda rng, n: rng.standard_t(3, n),
    "skewed": lambda rng, n: rng.exponential(size=n),
    "outliers": with_outliers,
    "correlated": lambda rng, n: scipy.signal.lfilter([1], [1, -0.8], rng.normal(size=n + 50))[50:],
    "rounded": lambda rng, n: (rng.random() + 0.3 * rng.normal(size=n)).round(),
    "counts": lambda rng, n: rng.poisson(0.5, n),
    "held": lambda rng, n: rng.normal(size=n // 5).repeat(5),
    "louder later": lambda rng, n: rng.normal(size=n) * np.repeat([1, 5], n // 2),
}


def test_planted_steps_are_found():
    hits = found = true = 0
    for seed in range(40):
        clean, steps = planted(rng := np.random.default_rng(seed))
        ours = np.array(steps_of(clean + rng.normal(size=len(clean))))
        hits += np.sum(np.abs(ours - steps[:, None]).min(1) <= 5)
        found, true = found + len(ours), true + len(steps)
    assert 2 * hits / (found + true) > 0.95


@pytest.mark.parametrize(("kind", "n"), [("white", 60), *((kind, 1000) for kind in NOISES)])
def test_noise_has_no_steps(kind, n):
    assert sum(bool(steps_of(NOISES[kind](np.random.default_rng(s), n))) for s in range(100)) <= 5


@pytest.mark.parametrize("kind", NOISES)
def test_a_step_is_found_in_every_noise(kind, rng):
    noise = NOISES[kind](rng, 1000)
    (step,) = steps_of(noise + 8 * (np.arange(1000) >= 300))
    assert abs(step - 300) <= 2


def test_levels_are_plain_means_without_the_outliers(rng):
    y = np.repeat([0.0, 2, 1], 100) + 0.1 * rng.normal(size=300)
    spiked, outliers = y.copy(), [0, 50, 150, 151, 299]
    spiked[outliers] = 1e6, -3, 9, 9, 4
    y[outliers] = np.nan

    runs = sc.find_steps(spiked)

    assert [run[:2] for run in runs] == [(0, 100), (100, 200), (200, 300)]
    assert_allclose([run[2] for run in runs], np.nanmean(y.reshape(3, 100), 1), atol=1e-12)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(-50, 50), st.integers(8, 60)), min_size=1, max_size=12))
def test_a_clean_staircase_gives_its_plateaus(runs):
    y = np.repeat(*np.transpose(runs)) / 4
    assert sc.find_steps(y) == sc.plateaus(y)


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (-1, 1e8)])
def test_units_do_not_matter(scale, offset, rng):
    y = planted(rng)[0]
    y += rng.normal(size=len(y))
    assert steps_of(scale * y + offset) == steps_of(y)


def test_a_step_that_takes_time_to_rise_is_one_step(rng):
    rising = scipy.signal.lfilter([0.2], [1, -0.8], np.repeat([0, 5, 2, 8], 200))
    assert_allclose(steps_of(rising + 0.1 * rng.normal(size=800)), [203, 403, 603], atol=2)


def test_channels_show_a_step_that_none_shows_alone(rng):
    y = 0.25 * (np.arange(400) >= 150)[:, None] + rng.normal(size=(400, 16))
    y[:, 3], y[::3, 5] = 7, np.nan

    runs = sc.find_steps(y.T, channel_axis=0)

    assert sum(bool(steps_of(line)) for line in y.T) <= 3
    assert len(runs) == 2 and abs(runs[1][0] - 150) <= 5
    assert_allclose(runs[0][2], np.nanmean(y[: runs[0][1]], 0))


def test_channels_that_share_their_noise_have_no_steps():
    noises = (np.random.default_rng(seed).normal(size=(500, 6)) for seed in range(50))
    assert sum(bool(steps_of(z[:, 1:] + 3 * z[:, :1], channel_axis=1)) for z in noises) <= 2


def test_gaps_masks_complex_values_and_dask(rng):
    y = np.repeat([0, 4.0], 60) + 0.1 * rng.normal(size=120)
    y[:5] = y[50:70] = y[-3:] = np.nan

    runs = sc.find_steps(y)

    assert [run[:2] for run in runs] == [(0, 60), (60, 120)]
    assert (
        sc.find_steps(np.ma.masked_invalid(y))
        == sc.find_steps(dask.array.from_array(y, 50))
        == runs
    )
    parts = sc.find_steps(np.column_stack([y, 1 - y]), channel_axis=1)
    assert sc.find_steps(y + 1j * (1 - y)) == [(*run[:2], complex(*run[2])) for run in parts]


@pytest.mark.parametrize("y", [[3], [1, 5], [2, 2, 2, 2], [np.nan, 3]])
def test_too_little_is_one_plateau(y):
    assert sc.find_steps(y) == [(0, len(y), np.nanmean(y))]


@pytest.mark.parametrize(
    ("y", "message"),
    [([], "empty"), ([np.nan], "not NaN"), ([1, np.inf], "finite"), (np.eye(9), "channel_axis")],
)
def test_bad_input_is_named(y, message):
    with pytest.raises(ValueError, match=message):
        sc.find_steps(y)


@pytest.mark.parametrize("seed", range(10))
def test_the_partition_is_the_best_of_all(seed):
    rng, price = np.random.default_rng(seed), Price(6.0, 1.0, 0.5, 2.0)
    y, weights = (
        rng.normal(size=(8, 2)).repeat(5, 0) * 2 + rng.normal(size=(40, 2)),
        rng.uniform(0.5, 2, (40, 2)),
    )

    def cost(start, stop):
        part, w, length = y[start:stop], weights[start:stop], stop - start
        squares = np.sum(w * (part - np.average(part, 0, w)) ** 2)
        return squares + 6 - np.log(length) + 0.5 / length**0.5 + 2 / length

    least = [0.0]
    for stop in range(1, 41):
        least.append(min(least[start] + cost(start, stop) for start in range(stop)))
    previous, total, stop = best_cuts(weights, y, np.arange(41), 1, price), 0, 40
    while stop:
        total, stop = total + cost(previous[stop], stop), previous[stop]
    assert_allclose(total, least[-1])

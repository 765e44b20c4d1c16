"""Signals as instruments record them: with hum, coloured noise, held samples and clipping."""

import pickle

import dask.array
import numpy as np
import pytest
import scipy.fft
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.filters.coloured import _shrunk_in_frames
from sparsecode.noise.holds import reading_starts
from tests.noise.samples import gain, hum, pink_noise, voice

N = 24_000
VOICE, INDEX = voice(N), np.arange(N)
NOISES = {
    "hum": lambda rng, n: hum(rng, n, 50 / 8000),
    "buzz": lambda rng, n: hum(rng, n, 120 / 8000, range(1, 20)),
    "pink": pink_noise,
    "both": lambda rng, n: hum(rng, n, 60 / 8000) + pink_noise(rng, n),
    "whine": lambda rng, n: hum(rng, n, 0.0917, [1, 2]),
    "rumble": lambda rng, n: (
        scipy.signal.lfilter([0.15], [1, -0.99], rng.normal(size=n)) + 0.1 * rng.normal(size=n)
    ),
}


def subtracted(noisy, sample):
    """Plain spectral subtraction, at its best length of frame."""
    for length in (256, 1024):
        spectra, room = (scipy.signal.stft(x, nperseg=length)[2] for x in (noisy, sample))
        left = 1 - np.abs(room).mean(1, keepdims=True) / np.abs(spectra)
        yield scipy.signal.istft(spectra * left.clip(0))[1][: len(noisy)]


def recorded(kind, rng, clean=VOICE):
    noise = 0.5 * clean.std() * NOISES[kind](rng, 2 * N)
    return clean + noise[:N], noise[N + 777 : N + 12_777]


@pytest.mark.parametrize("kind", NOISES)
def test_a_sample_of_the_noise_beats_spectral_subtraction(kind, rng):
    noisy, sample = recorded(kind, rng)
    theirs = max(gain(noisy, each, VOICE) for each in subtracted(noisy, sample))
    assert gain(noisy, sc.denoise(noisy, noise=sc.fit_noise(sample)), VOICE) > theirs + 2


@pytest.mark.parametrize("kind", ["hum", "buzz", "pink", "both"])
def test_hum_and_pink_noise_need_no_sample(kind, rng):
    noisy, sample = recorded(kind, rng)
    theirs = max(gain(noisy, each, VOICE) for each in subtracted(noisy, sample))

    assert gain(noisy, sc.denoise(noisy), VOICE) > theirs + 1
    assert ("with hum" in str(sc.fit_noise(noisy))) == (kind != "pink")


def test_with_a_sample_hum_also_leaves_a_steady_signal(rng):
    clean = np.sin(INDEX / 900) + np.sin(INDEX / 3)
    noisy, sample = recorded("hum", rng, clean)
    assert gain(noisy, sc.denoise(noisy, noise=sc.fit_noise(sample)), clean) > 20


def test_white_noise_is_named_to_keep_the_hum(rng):
    noisy, _ = recorded("hum", rng)
    assert gain(noisy, sc.denoise(noisy, noise="white"), VOICE) < 1


def wave(frequency):
    return np.sin(2 * np.pi * frequency * INDEX[:8000])


TONAL = {
    "tone": wave(0.05),
    "harmonics": wave(1 / 160) + wave(2 / 160) / 2 + wave(3 / 160) / 3,
    "beating": wave(0.05) * (1 + 0.8 * wave(4e-4)),
    "with a sweep": wave(0.05) + np.sin(INDEX[:8000] ** 2 / 24_000),
    "with steps": wave(0.05) + np.repeat([0, 2, -1, 3], 2000),
    "with a drift": wave(0.06) + 3 * wave(2e-4),
    "spliced": np.roll(wave(1 / 160) + wave(2 / 160), 3000)[::-1] * np.repeat([1, -1], 4000),
    "pulses": np.exp(-(((INDEX[:8000] % 160 - 80) / 4) ** 2)),
    "days and events": wave(1 / 24) + 2 * (np.sin(INDEX[:8000] / 90) > 0.8),
}


@pytest.mark.parametrize("name", TONAL)
def test_a_signals_own_tones_stay_also_by_the_model_of_another_frame(name, rng):
    clean = TONAL[name]
    noisy, other = (k * clean + 0.1 * clean.std() * rng.normal(size=8000) for k in (1, 0.7))

    assert gain(noisy, sc.denoise(noisy), clean) > 3
    assert gain(noisy, sc.denoise(noisy, noise=sc.fit_noise(other)), clean) > 3


def test_channels_gaps_offsets_tiles_and_pickles(rng):
    noisy = np.column_stack([recorded("both", rng)[0], recorded("pink", rng)[0], np.ones(N)]) + 1e4
    noisy[5000:5040, 0] = np.nan
    model = sc.fit_noise(noisy, channel_axis=1)
    assert pickle.loads(pickle.dumps(model)) == model != sc.fit_noise(noisy[1:], channel_axis=1)

    whole = sc.denoise(noisy, noise=model, channel_axis=1)
    lazy = sc.denoise(dask.array.from_array(noisy, (N // 2, 3)), channel_axis=1).compute()

    for clean in (whole, lazy):
        assert_array_equal(np.isnan(clean), np.isnan(noisy))
        assert_array_equal(clean[:, 2], noisy[:, 2])
        assert min(gain(noisy[:, c], clean[:, c], VOICE + 1e4) for c in (0, 1)) > 8


@pytest.mark.parametrize("with_sample", [False, True])
def test_hum_goes_beside_digital_silence_and_a_dead_channel(with_sample, rng):
    noisy, sample = recorded("hum", rng)
    given = np.column_stack([np.r_[np.zeros(9000), noisy], np.full(N + 9000, np.nan)])
    room = np.column_stack([sample, np.full(len(sample), np.nan)])
    noise = sc.fit_noise(room, channel_axis=1) if with_sample else "auto"

    clean = sc.denoise(given, noise=noise, channel_axis=1)[:, 0]

    assert not clean[:9000].any()
    assert gain(noisy, clean[9000:], VOICE) > 18


@pytest.mark.parametrize("n", [64, 1000, 1001])
def test_frames_add_up_to_a_signal_that_needs_no_shrinking(n, rng):
    line = 1e8 * rng.normal(size=n)
    assert_allclose(_shrunk_in_frames(64, line), line, atol=1e-3)


HOLDS = {
    "twice": lambda rng, n: np.arange(n).repeat(2),
    "2.5 times": lambda rng, n: (np.arange(5 * n // 2) / 2.5).astype(int),
    "60 times": lambda rng, n: np.arange(n).repeat(60),
    "at random": lambda rng, n: np.arange(n).repeat(rng.integers(1, 7, n)),
    "to fill gaps": lambda rng, n: np.maximum.accumulate(np.arange(n) * (rng.random(n) < 0.6)),
}


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("hold", HOLDS)
def test_held_samples_share_one_error(hold, rounded, rng):
    slow, held = 230 + 40 * np.sin(np.arange(1500) / 12), HOLDS[hold](rng, 1500)
    readings = slow + rng.normal(0, 4, 1500)
    logged = (readings.round() if rounded else readings)[held]

    assert sc.estimate_noise(logged) == pytest.approx(4, rel=0.15)
    assert gain(logged, sc.denoise(logged), slow[held]) > 7


def test_other_runs_of_equal_values_are_not_held_samples(rng):
    others = [
        rng.normal(size=30).repeat(5),
        rng.normal(size=1000).repeat(20),
        rng.normal(size=200).cumsum().repeat(20),
        rng.normal(size=200).repeat(rng.integers(10, 90, 200)),
        rng.integers(0, 4, 500).repeat(8),
        (40 * np.sin(np.arange(4000) / 300) + 0.4 * rng.normal(size=4000)).round(),
        rng.exponential(size=4000) * (rng.random(4000) < 0.2),
        (3 * rng.normal(size=4000)).round(),
        rng.normal(size=4000).clip(-0.5, 0.5),
    ]
    assert [reading_starts(1.0 * each[:, None]) for each in others] == [None] * len(others)


TIME = np.arange(4000) / 8000
CHORD = 5000 * sum(np.sin(2 * np.pi * f * TIME + f) / k for k, f in enumerate((131, 263, 397), 1))


@pytest.mark.parametrize("click", [None, 5060, 15_000, -20_000])
@pytest.mark.parametrize("dither", [0, 0.5, 8])
def test_clipping_is_found_under_dither_and_beside_a_click(dither, click, rng):
    clipped = (CHORD.clip(-5000, 5000) + dither * rng.normal(size=4000)).round()
    at = np.abs(CHORD[1000:]).argmin() + 1000
    clipped[at] = click or clipped[at]

    mended = sc.declip(clipped)

    assert mended[at] == clipped[at]
    assert gain(*(np.delete(each, at) for each in (clipped, mended, CHORD))) > 25


@pytest.mark.parametrize("dither", [0.5, 8])
def test_crests_are_not_clipping(dither, rng):
    for clean in (
        CHORD,
        9000 * np.sin(2 * np.pi * 437 * TIME),
        9000 * np.sin(2 * np.pi * 400 * TIME),
    ):
        noisy = clean + dither * rng.normal(size=4000)
        assert_array_equal(sc.declip(noisy), noisy)


@pytest.mark.parametrize("spacing", [500, 150, 90])
def test_a_quiet_baseline_is_not_clipping(spacing, rng):
    t = np.arange(3000)
    peaks = np.exp(-(((t % spacing - spacing / 2) / 15) ** 2)) * (1 + np.sin(t / 400) / 3)
    noisy = peaks + 0.002 * rng.normal(size=3000)
    assert_array_equal(sc.declip(noisy), noisy)

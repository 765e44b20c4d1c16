import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.interpolate
import scipy.linalg
import scipy.ndimage
import scipy.signal
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from skimage.restoration import inpaint_biharmonic

import sparsecode as sc
from sparsecode.gaps import _patch_match, predictor
from sparsecode.gaps.regions import damaged_regions
from sparsecode.gaps.smooth import whole_filling

PHOTO = skimage.data.camera()[100:196, 180:300] / 255
TIME = np.arange(12_000)
TONE = sum(np.sin(2 * np.pi * 220 * k * TIME / 44100 + k) / k for k in range(1, 6))


def snr(found, truth, missing):
    return 10 * np.log10(np.sum(truth[missing] ** 2) / np.sum((found - truth)[missing] ** 2))


def vowel(rng, n=6000):
    """Pulses of a wavering pitch, and a little breath, through two resonances."""
    pulses = np.diff(np.floor(np.cumsum(1 / 70 + np.sin(np.arange(n + 1) / 900) / 900)))
    poles = [0.97 * np.exp(0.5j), 0.95 * np.exp(1.2j)]
    sound = scipy.signal.lfilter(
        [1], np.poly([*poles, *np.conj(poles)]), pulses + rng.normal(0, 0.01, n)
    )
    return (sound - sound.mean()) * np.hanning(n + 2000)[1000:-1000]


def test_the_smooth_filling_is_biharmonic(rng):
    missing = np.pad(rng.random((90, 114)) < 0.5, 3)
    missing[30:45, 50:65] = True
    found = whole_filling(PHOTO[..., None], missing[..., None])[..., 0]

    assert_allclose(
        found.clip(*np.sort(PHOTO[~missing])[[0, -1]]),
        inpaint_biharmonic(PHOTO, missing),
        atol=2e-3,
    )


def test_kernels_of_the_predictor_find_a_model_and_its_best_filling(rng):
    a = np.array([1, -1.2, 0.8, -0.3])
    x, known = scipy.signal.lfilter([1], a, rng.standard_normal(20_000)), rng.random(20_000) < 0.9
    assert_allclose(predictor._burg(np.where(known, x, 99), known * 1.0, 3), a, atol=0.03)

    pulse = scipy.signal.lfilter([1], a, np.eye(1, 400)[0])
    covariance = scipy.linalg.toeplitz(np.correlate(pulse, pulse, "full")[399:459])
    x, known = x[:60], known[:60] & ~np.isin(TIME[:60], [0, 1, 24, 25, 26, 27, 58])
    expected = covariance[~known][:, known] @ np.linalg.solve(covariance[known][:, known], x[known])
    predictor._interpolate(x, ~known, a)
    assert_allclose(x[~known], expected)


@pytest.mark.parametrize("depth", [1, 3, 6])
def test_kernels_of_patch_match_find_a_planted_copy(depth, rng):
    image = scipy.ndimage.gaussian_filter(rng.random((30, 61, depth), np.float32), (2, 2, 0))
    image[:, 31:] = image[:, :30]
    usable, sources = np.zeros((22, 53), bool), np.zeros((22, 53, 2), np.int64)
    usable[:, :22], targets = True, np.argwhere(np.ones((22, 22))) + np.array([0, 31])
    for seed in range(8):
        distances = _patch_match.search(
            image, np.ascontiguousarray(targets), usable, sources, 53, seed
        )
    sums = _patch_match.vote(
        image, np.ascontiguousarray(targets), sources, distances + 1, np.ones((9, 9), np.float32)
    )

    assert_array_equal(sources[*targets.T], targets - [0, 31])
    assert_allclose(sums[:, 31:, :-1] / sums[:, 31:, -1:], image[:, 31:], rtol=1e-5)


@given(seed=st.integers(0, 1000), margin=st.integers(1, 9))
def test_regions_hold_all_damage_with_a_margin_and_do_not_overlap(seed, margin):
    missing, covered = np.random.default_rng(seed).random((70, 90)) < 0.002, np.zeros((70, 90), int)
    for region in damaged_regions(missing, margin):
        covered[region] += 1

    assert covered.max() <= 1
    assert covered[scipy.ndimage.maximum_filter(missing, 2 * margin + 1)].all()


def test_the_memory_order_of_a_mask_changes_nothing(rng):
    missing = rng.random(PHOTO.shape) < 0.2

    assert_array_equal(sc.inpaint(PHOTO, np.asfortranarray(missing)), sc.inpaint(PHOTO, missing))


def test_a_dictionary_is_used(rng):
    missing = rng.random(PHOTO.shape) < 0.5
    coded, plain = sc.inpaint(PHOTO, missing, dictionary="patch-64x128"), sc.inpaint(PHOTO, missing)

    assert 0 < np.std(coded - plain) < np.std(plain - PHOTO)


@pytest.mark.parametrize("corner", [0, 70])
def test_a_hole_across_tiles_is_filled_as_in_one_piece(corner):
    ramp, missing = np.add.outer(np.arange(288.0), np.arange(288)), np.zeros((288, 288), bool)
    missing[corner : corner + 150, corner : corner + 150] = True
    image = np.where(missing, np.nan, ramp)
    whole, lazy = sc.inpaint(image, missing), sc.inpaint(da.from_array(image, 96), missing)

    assert np.abs(sc.inpaint(image, missing, memory="25MB") - whole).max() < 1
    for filled in (whole, lazy.compute()):
        assert max(np.abs(np.diff(filled, axis=n)).max() for n in (0, 1)) < 2
        assert not corner or np.abs(filled - ramp).max() < 1


def test_a_long_gap_across_tiles_is_a_line():
    ramp = np.arange(60_000.0)
    missing = (ramp > 9000) & (ramp < 50_000)

    assert_allclose(sc.inpaint(ramp * ~missing, missing, memory="8MB"), ramp, atol=1)


def test_a_large_hole_stays_within_the_budget():
    down, across = np.ogrid[:700, :700]
    image, missing = (down + across) / 1400, np.hypot(down - 350, across - 350) < 300
    sc.inpaint(PHOTO, PHOTO > 0.8)
    tracemalloc.start()
    sc.inpaint(image, missing, memory="40MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 40e6 + 2 * image.nbytes


def test_gaps_in_a_tone_are_filled_also_at_its_ends():
    missing = (TIME % 1500 < 441) | (TIME > 11_900)

    assert snr(sc.inpaint(TONE * ~missing, missing), TONE, missing) > 20


def test_gaps_in_a_vowel_are_filled_in_each_channel(rng):
    sound, missing = np.c_[vowel(rng), vowel(rng)[::-1]], TIME[:6000] % 800 // 80 == 5

    assert snr(sc.inpaint(sound * ~missing[:, None], missing, channel_axis=1), sound, missing) > 5


@pytest.mark.parametrize("sums", [0, 1])
def test_a_signal_is_filled_no_worse_than_by_silence_or_a_line(sums, rng):
    signal, missing = rng.standard_normal(len(TIME)), TIME % 300 // 30 == 5
    signal = signal.cumsum() if sums else signal
    plain = np.interp(TIME, TIME[~missing], signal[~missing]) * sums

    assert snr(sc.inpaint(signal, missing), signal, missing) > snr(plain, signal, missing) - 0.3


@pytest.mark.parametrize("pattern", ["random", "every other"])
def test_missing_traces_keep_their_steep_events(pattern, rng):
    time, trace = np.mgrid[:200, :72]
    delays = (time - 20 - 2.5 * trace) / 3, (time - 180 + 1.8 * trace) / 4
    section = sum((1 - 2 * u**2) * np.exp(-(u**2)) for u in delays)
    lost = rng.random(72) < 0.4 if pattern == "random" else trace[0] % 2 == 1
    missing = np.broadcast_to(lost, section.shape)

    assert snr(sc.inpaint(section * ~missing, missing), section, missing) > 10
    assert snr(sc.inpaint((section * ~missing).T, missing.T).T, section, missing) > 10


HOLE = np.pad(np.ones((60, 60), bool), 70)


@pytest.mark.parametrize("name", ["brick", "grass"])
def test_texture_is_as_rough_as_its_surroundings_and_has_no_seam(name):
    image = getattr(skimage.data, name)()[:200, :200]
    filled, smooth = sc.inpaint(image, HOLE, texture=True), sc.inpaint(image, HOLE)
    slopes = [np.abs(np.diff(each / 1.0)) for each in (image, filled, smooth)]
    inside, rim = (slice(85, 115),) * 2, np.diff(HOLE)

    assert_array_equal(filled[~HOLE], image[~HOLE])
    assert_array_equal(sc.inpaint(image * ~HOLE, HOLE, texture=True), filled)
    assert slopes[1][inside].mean() == pytest.approx(slopes[0].mean(), rel=0.2)
    assert slopes[2][inside].mean() < 0.3 * slopes[0][inside].mean()
    assert slopes[1][rim].mean() < 1.35 * slopes[0].mean()


def test_texture_carries_an_edge_and_a_pattern_through_a_hole_also_on_dask():
    down, across = np.mgrid[:200, :200]
    stripes = np.where(down < 100, 0.2, 0.7 + 0.2 * np.sin(across / 2))
    image = np.dstack([stripes, 1 - stripes, 0 * stripes])
    filled = sc.inpaint(image, HOLE, texture=True, channel_axis=-1)
    lazy = sc.inpaint(da.from_array(image, 100), HOLE, texture=True, channel_axis=-1)

    assert np.abs(filled - image)[HOLE].mean() < 0.02
    assert np.abs(lazy.compute() - image)[HOLE].mean() < 0.02


def test_texture_needs_an_image_with_some_whole_patches():
    with pytest.raises(ValueError, match="texture needs an image"):
        sc.inpaint(TONE, TIME < 5, texture=True)
    with pytest.warns(UserWarning, match="stays smooth"):
        sc.inpaint(PHOTO[:40, :40], np.pad(np.ones((32, 32), bool), 4), texture=True)


def test_declipping_beats_a_spline_and_goes_beyond_the_level(rng):
    sound = vowel(rng)
    level, at = np.quantile(np.abs(sound), 0.95), np.arange(len(sound))
    given, clipped = sound.clip(-level, level), np.abs(sound) >= level
    spline = scipy.interpolate.CubicSpline(at[~clipped], sound[~clipped])(at)
    restored = sc.declip(given)

    assert snr(restored, sound, clipped) > max(snr(x, sound, clipped) for x in (spline, given)) + 3
    assert_array_equal(restored[~clipped], sound[~clipped])
    assert (np.abs(restored) >= np.abs(given)).all()
    with pytest.warns(UserWarning, match="declip"):
        sc.inpaint(given, clipped)


def test_declipping_takes_channels_whole_numbers_one_side_and_a_level(rng):
    loud = 25_000 * TONE[:4000]
    given = (
        np.array([loud.clip(-32768, 32767), loud.clip(max=20_000) / 2, loud / 9])
        .round()
        .astype(np.int16)
    )
    restored = sc.declip(given, channel_axis=0)
    uneven = loud.clip(-3e4, 3e4) + rng.normal(0, 5, 4000)

    assert_allclose(restored, [loud, loud / 2, loud / 9], atol=300)
    assert_allclose(sc.declip(uneven), loud, atol=300)
    assert_allclose(sc.declip(uneven, 29_900), loud, atol=300)


@given(st.lists(st.integers(-3, 3), min_size=1, max_size=60))
def test_declipping_any_short_signal_changes_only_its_extremes_and_outwards(values):
    given = np.array(values)
    change = sc.declip(given) - given

    assert (given[change > 0] == given.max()).all()
    assert (given[change < 0] == given.min()).all()
    assert np.isfinite(change).all()


@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(2,), (9,), (70,), (1, 30), (30, 1), (3, 4), (14, 40)]),
    share=st.sampled_from([0.1, 0.6, 0.95]),
)
def test_any_small_input_is_filled_within_its_range(seed, shape, share):
    rng = np.random.default_rng(seed)
    values, missing = rng.random(shape), rng.random(shape) < share
    missing.flat[rng.integers(missing.size)] = False
    filled = sc.inpaint(np.where(missing, np.nan, values), missing)

    assert_array_equal(filled[~missing], values[~missing])
    assert values[~missing].min() <= filled.min() <= filled.max() <= values[~missing].max()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones((9, 2)),), "set channel_axis"),
        (([1, np.inf],), "signal must be finite"),
        (([1, 2], 0), "level must be positive"),
        (([1, 2], 0.5), "marks every sample"),
    ],
)
def test_bad_input_to_declip_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sc.declip(*arguments)

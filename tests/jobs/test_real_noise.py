import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.arrays import tiling as tiles
from sparsecode.runtime import progress
from tests.noise.samples import (
    COLOUR,
    GREY,
    TONES,
    axis_of,
    blurred_noise,
    camera_shot,
    error,
    jpeg,
    red_noise,
    star_field,
)

SMALL = GREY[60:156, 70:180]
CELLS = scipy.ndimage.gaussian_filter(1.0 * (np.hypot(*np.indices((256, 256)) % 64 - 32) < 12), 1.3)


def denoise(image, *sigma, **options):
    return sc.denoise(image, *sigma, channel_axis=axis_of(image), **options)


def blobs(rng, shape=(24, 40, 44)):
    return 100.0 * (scipy.ndimage.gaussian_filter(rng.standard_normal(shape), 4) > 0)


@pytest.mark.parametrize("quality", [75, 92])
@pytest.mark.parametrize("method", ["patches", "conv", "tv"])
def test_a_camera_jpeg_is_cleaned(method, quality, rng):
    scene, shot = camera_shot(rng, quality)
    gain = 20 * np.log10(error(shot, scene) / error(denoise(shot, method=method), scene))

    assert gain > (2 if method == "patches" else 0.5)


def test_correlated_noise_goes_as_well_as_by_the_best_white_level(rng):
    picture = GREY + 15 * blurred_noise(rng, GREY.shape, 1.0)
    signal = TONES + np.sin(TONES.size * np.linspace(0, 1, TONES.size) ** 2) * 5
    for noisy, clean in [(picture, GREY), (signal + 8 * red_noise(rng, signal.size, 0.7), signal)]:
        white = min(error(sc.denoise(noisy, sigma), clean) for sigma in (5, 10, 15, 22, 30))

        assert error(sc.denoise(noisy), clean) < 1.03 * white


def test_estimating_white_noise_costs_under_a_tenth_of_a_decibel(rng):
    for clean in (GREY, COLOUR):
        noisy = clean + rng.normal(0, 25, clean.shape)

        assert error(denoise(noisy), clean) < 10**0.005 * error(denoise(noisy, 25), clean)


@pytest.mark.parametrize("peak", [5, 30, 100])
def test_photon_counts_do_as_well_as_anscombe_by_hand(peak, rng):
    light = GREY / 255 * peak
    counts = rng.poisson(light).astype(float)
    by_hand = sc.denoise(2 * np.sqrt(counts + 3 / 8), 1) ** 2 / 4 - 1 / 8
    found = (sc.denoise(2.5 * counts + 100) - 100) / 2.5

    assert error(found, light) < 1.01 * error(by_hand, light)
    assert found.sum() == pytest.approx(counts.sum(), rel=0.005)


def test_rounding_that_loses_flux_warns_and_floats_keep_it(rng):
    counts = rng.poisson(star_field(rng, 4, 1.5)[0] - 99.85).astype(np.uint16)
    with pytest.warns(UserWarning, match="flux by -.*float") as said:
        sc.denoise(counts, memory="3MB")

    assert len(said) == 1
    assert sc.denoise(counts.astype(float)).sum() == pytest.approx(counts.sum(), rel=0.04)


@pytest.mark.parametrize("width", [0.6, 1.5])
@pytest.mark.parametrize("peak", [100, 1e3, 1e7])
def test_stars_keep_their_flux(peak, width, rng):
    sky, places = star_field(rng, peak, width)
    noisy = sky + rng.normal(0, 10, sky.shape)
    for found in (sc.denoise(noisy), sc.denoise(noisy, despike=True)):
        flux = [
            scipy.ndimage.uniform_filter(each - 100, 7)[places].sum() for each in (found, noisy)
        ]

        assert flux[0] == pytest.approx(flux[1], rel=0.07 if peak == 100 else 0.01)
        assert error(found, sky) < 6


@pytest.mark.parametrize("clean", [SMALL, TONES], ids=["image", "signal"])
def test_spikes_stay_without_spreading_or_go_on_request(clean, rng):
    calm = clean + rng.normal(0, 10, clean.shape)
    hot = rng.random(clean.shape) < 0.002
    noisy, usual = np.where(hot, 5e4, calm), error(sc.denoise(calm), clean)
    kept, removed = sc.denoise(noisy), sc.denoise(noisy, despike=True)

    assert_array_equal(kept[hot], noisy[hot])
    assert error(kept[~hot], clean[~hot]) < 1.03 * usual
    assert error(removed, clean) < 1.05 * usual


@pytest.mark.parametrize("name", ["grass", "gravel", "brick", "chelsea", "coffee", "camera"])
def test_a_clean_photograph_keeps_its_texture(name):
    photo = getattr(skimage.data, name)()

    assert error(denoise(photo), photo) < 255 * 10 ** (-37 / 20)


def test_a_drawing_is_left_alone():
    for drawing in (skimage.data.shepp_logan_phantom(), 255 * skimage.data.horse().astype("u1")):
        assert_array_equal(sc.denoise(drawing), drawing)


def test_a_clean_jpeg_does_not_get_worse():
    for photo in (COLOUR, skimage.data.gravel()[:200, :200]):
        compressed = jpeg(photo, 75)

        assert error(denoise(compressed), photo) < 1.02 * error(compressed, photo)


@pytest.mark.parametrize("sigma", [None, 20])
@pytest.mark.parametrize("options", [{}, {"method": "conv"}, {"dictionary": "patch-rgb-192x256"}])
def test_constant_and_repeated_channels(options, sigma, rng):
    noisy = SMALL + rng.normal(0, 20, SMALL.shape)
    found = denoise(np.dstack([noisy, np.full_like(noisy, 7), noisy]), sigma, **options)

    assert_array_equal(found[..., 1], 7)
    assert_array_equal(found[..., 0], found[..., 2])
    assert error(found[..., 0], SMALL) < (
        15 if options else 1.001 * error(denoise(noisy, sigma), SMALL)
    )


def test_channels_of_any_strength_do_equally_well(rng):
    scales, noisy = np.array([1e3, 1, 1e-3]), COLOUR + rng.normal(0, 15, COLOUR.shape)
    usual = error(denoise(noisy), COLOUR, (0, 1))
    for sigma in (None, 15 * scales):
        assert_allclose(error(denoise(noisy * scales, sigma) / scales, COLOUR, (0, 1)), usual, 0.03)


def test_many_channels_beat_one_at_a_time(rng):
    clean = COLOUR[50:114, 50:114] @ np.cos(np.outer([0, 1, 2], np.linspace(0, 2, 9))) / 2
    noisy = clean + rng.normal(0, 15, clean.shape)
    apart = np.dstack([sc.denoise(noisy[..., c]) for c in range(9)])

    assert error(sc.denoise(noisy, channel_axis=-1), clean) < 0.8 * error(apart, clean)


def test_axes_of_length_one_change_nothing(rng):
    signal, image = TONES[:2000] + rng.normal(0, 9, 2000), SMALL + rng.normal(0, 9, SMALL.shape)
    for noisy, shape in [(signal, (-1, 1)), (signal, (1, -1)), (image, (96, 1, -1))]:
        assert_array_equal(sc.denoise(noisy.reshape(shape)), sc.denoise(noisy).reshape(shape))


@pytest.mark.parametrize("clean", [SMALL, TONES], ids=["image", "signal"])
def test_padding_and_silence_stay_empty(clean, rng):
    inside = np.pad(np.ones(clean.shape, bool), 60)
    found = sc.denoise(np.pad(clean + rng.normal(0, 10, clean.shape), 60))

    assert_array_equal(found[~inside], 0)
    assert error(found[inside], clean.ravel()) < 6.5


@pytest.mark.parametrize("clean", [SMALL, COLOUR, TONES], ids=["grey", "colour", "signal"])
def test_missing_values_stay_missing_and_do_not_spread(clean, rng):
    noisy, gaps = clean + rng.normal(0, 15, clean.shape), rng.random(clean.shape) < 0.05
    gaps[30:60] = True
    with_nan = denoise(np.where(gaps, np.nan, noisy))
    masked = denoise(np.ma.array(np.where(gaps, np.inf, noisy), mask=gaps), memory="20MB")

    assert_array_equal(np.isnan(with_nan), gaps)
    assert_array_equal(masked.mask, gaps)
    assert_array_equal(masked.data[gaps], np.inf)
    assert_allclose(masked.compressed(), with_nan[~gaps])
    assert error(with_nan[~gaps], clean[~gaps]) < 1.1 * error(denoise(noisy)[~gaps], clean[~gaps])


def test_masked_integers_whole_and_on_dask(rng):
    noisy = np.ma.masked_less((SMALL + rng.normal(0, 9, SMALL.shape)).astype(np.int16), 15)
    noisy.fill_value = -999
    whole, lazy = sc.denoise(noisy), sc.denoise(da.from_array(noisy, 48)).compute()

    assert whole.fill_value == noisy.fill_value == -999
    assert whole.dtype == lazy.dtype == np.int16
    assert_array_equal([whole.mask, lazy.mask], [noisy.mask] * 2)
    assert np.abs(whole - lazy).mean() < 0.1 < np.abs(whole - noisy).mean()


def test_a_volume_beats_its_slices_also_in_tiles(rng):
    clean = blobs(rng, (60, 60, 44))
    noisy = (clean + rng.normal(0, 15, clean.shape)).astype(np.float32)
    whole, lazy = sc.denoise(noisy), sc.denoise(da.from_array(noisy, (32, 32, 44)))
    slices = [sc.denoise(each, 15) for each in noisy]

    assert lazy.numblocks == (2, 2, 1)
    assert error(whole, clean) < 0.8 * error(slices, clean)
    for tiled in (lazy.compute(), sc.denoise(noisy, memory="8MB")):
        assert 0 < error(tiled, whole) < 0.2 * error(whole, clean)


def test_a_stack_of_colour_frames(rng):
    clean = np.stack([COLOUR[40 + i : 80 + i, 60:104] for i in range(8)], axis=0)
    noisy = np.moveaxis(clean + rng.normal(0, 20, clean.shape), -1, 1)
    frames = [sc.denoise(each, 20, channel_axis=0) for each in noisy]
    clean = np.moveaxis(clean, -1, 1)

    assert error(sc.denoise(noisy, channel_axis=1), clean) < error(frames, clean)


def test_a_model_serves_other_frames(rng):
    frames = GREY + 12 * np.moveaxis(blurred_noise(rng, (*GREY.shape, 3), 0.8), -1, 0)
    model = sc.fit_noise(frames[0])

    assert_array_equal(sc.denoise(frames[0], noise=model), sc.denoise(frames[0]))
    assert error(sc.denoise(frames[1], noise=model), GREY) < 8
    assert error(sc.denoise(frames[:, :80, :80], noise=model), GREY[:80, :80]) < 8
    lazy = da.from_array(frames[0])
    assert_allclose(sc.denoise(lazy, noise=sc.fit_noise(lazy)), sc.denoise(frames[0]))
    assert_allclose(sc.denoise(lazy, sc.estimate_noise(lazy)), sc.denoise(frames[0], model.sigma))


@pytest.mark.parametrize(
    ("shape", "axis", "at"),
    [
        ((500,), None, (123,)),
        ((500, 1), None, (123, 0)),
        ((3, 40, 50), 0, (2, 7, 41)),
        ((9, 20, 30), None, (8, 1, 17)),
        ((900, 800), None, (3, 730)),
        ((900, 800), None, (450, 410)),
    ],
)
def test_errors_point_into_the_users_array(shape, axis, at, rng):
    data = rng.standard_normal(shape)
    data[at] = -np.inf
    calls = [lambda: sc.denoise(data, channel_axis=axis, memory="9MB")]
    if len(shape) < 3 or axis is not None:
        calls.append(lambda: sc.inpaint(data, data > 99, channel_axis=axis, memory="50MB"))
    for call in calls:
        with pytest.raises(ValueError, match="finite") as raised:
            call()
        assert str(raised.value).endswith(f"-inf at index {at}")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "pink"}, "noise must be one of"),
        ({"noise": 0.1}, "or a NoiseModel"),
        ({"sigma": 1, "noise": "poisson"}, "either sigma or noise"),
        ({"sigma": [1, 2]}, "each of the 1 channels"),
        ({"sigma": [-1]}, "negative"),
        ({"despike": "yes"}, "despike"),
        ({"method": "conv"}, "a volume needs"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.denoise(np.zeros((9, 9, 9)), **options)


def test_a_model_of_other_channels_is_refused():
    with pytest.raises(ValueError, match="fitted on 3 channels, and noisy has 1"):
        sc.denoise(GREY, noise=sc.fit_noise(COLOUR, channel_axis=-1))


@given(
    arrays.array_shapes(min_dims=2, max_dims=4, max_side=20),
    st.sampled_from(["auto", "white", "poisson", "correlated"]),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([0.05, 3, 1e4]),
)
def test_any_array_keeps_its_range_and_its_gaps(shape, kind, missing, light):
    rng = np.random.default_rng(0)
    noisy = rng.poisson(light, (*shape[:-1], shape[-1] % 3 + 1)).astype(float)
    noisy[rng.random(noisy.shape) < missing] = np.nan
    found, known = sc.denoise(noisy, noise=kind, channel_axis=-1), ~np.isnan(noisy)

    assert_array_equal(np.isfinite(found), known)
    assert (found[known] >= noisy[known].min(initial=np.inf)).all()
    assert (found[known] <= noisy[known].max(initial=0)).all()


def test_threads_do_not_change_the_result(threads, rng):
    noisy = GREY + rng.normal(0, 20, GREY.shape)
    threads(1)
    alone = sc.denoise(noisy)
    threads(3)

    assert_array_equal(sc.denoise(noisy), alone)


@pytest.mark.parametrize("options", [{}, {"quality": "best"}, {"method": "tv"}, {"method": "conv"}])
def test_the_bar_moves_within_a_tile_and_ends_full(options, monkeypatch, rng):
    steps = []

    class Bar:
        def __init__(self, shown, *_):
            assert shown

        def __enter__(self):
            return progress.Progress(steps.append)

        def __exit__(self, *_):
            return False

    monkeypatch.setattr(tiles, "progress_bar", Bar)
    sc.denoise(GREY + rng.normal(0, 20, GREY.shape), progress=True, **options)

    assert len(steps) > 3
    assert sum(steps) == pytest.approx(1)


@pytest.mark.parametrize(("terminal", "notices"), [(True, 1), (False, 0)])
def test_compiling_is_announced_once_and_only_on_a_terminal(
    terminal, notices, tmp_path, monkeypatch
):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    program = (
        "import io, sys, numpy as np, sparsecode as sc\n"
        f"sys.stderr = type('Screen', (io.StringIO,), {{'isatty': lambda _: {terminal}}})()\n"
        "sc.estimate_noise(np.arange(99.0) % 7); print(sys.stderr.getvalue().count('compiling'))"
    )
    cold, warm = (int(subprocess.check_output([sys.executable, "-c", program])) for _ in range(2))

    assert (cold, warm) == (notices, 0)


@pytest.mark.parametrize("peak", [20, 200])
@pytest.mark.parametrize("noise", ["auto", "poisson"])
def test_a_few_cells_on_a_dark_ground(peak, noise, rng):
    clean = 100 + 2 * peak * CELLS
    noisy = 2 * rng.poisson(peak * CELLS) + rng.normal(100, 2, CELLS.shape)

    assert sc.fit_noise(noisy, kind=noise).gain[0] == pytest.approx(2, rel=0.2)
    assert error(sc.denoise(noisy, noise=noise), clean) < 0.45 * error(noisy, clean)


@pytest.mark.parametrize("peak", [0.1, 0.3, 0.6, 3])
def test_single_photons_keep_their_flux(peak, rng):
    counts = rng.poisson(peak * CELLS).astype(float)
    found = sc.denoise(counts)

    assert found.sum() == pytest.approx(counts.sum(), rel=0.02)
    assert error(found, peak * CELLS) < 0.5 * error(counts, peak * CELLS)


def test_a_stained_tissue_is_not_taken_for_noise():
    tissue = skimage.data.immunohistochemistry()
    for top, left in np.ndindex(3, 3):
        crop = tissue[128 * top :, 128 * left :][:256, :256]

        assert sc.estimate_noise(crop, channel_axis=-1) < 6  # Its JPEG error is 5.


def test_a_mask_among_the_channels_does_not_hide_their_noise(rng):
    shot, alpha = camera_shot(rng, 75)[1], np.uint8(255) * (CELLS[:192, :192] > 0.5)

    assert_array_equal(denoise(np.dstack([shot, alpha])), np.dstack([denoise(shot), alpha]))


@pytest.mark.parametrize(("shape", "gap"), [((96, 96), np.s_[::8]), ((4, 48, 48), 2)])
def test_missing_rows_and_frames_do_not_hide_the_noise(shape, gap, rng):
    noisy = rng.normal(50, 10, shape)
    noisy[gap] = np.nan

    assert sc.estimate_noise(noisy) == pytest.approx(10, rel=0.07)


def test_content_is_found_in_a_large_empty_array(rng):
    for shape, where in [((1000, 1000), np.s_[150:250, 150:250]), (10**6, np.s_[33_000:47_000])]:
        data = np.zeros(shape)
        data[where] = rng.normal(100, 10, data[where].shape)

        assert sc.estimate_noise(data) == pytest.approx(10, rel=0.07)


@pytest.mark.parametrize("where", [np.s_[3, 4], np.s_[20:30, 40:60]])
def test_huge_fill_values_stay_and_spoil_nothing(where, rng):
    noisy = (SMALL + rng.normal(0, 10, SMALL.shape)).astype(np.float32)
    usual, noisy[where] = error(sc.denoise(noisy), SMALL), 9.97e36
    found, rest = sc.denoise(noisy), noisy < 1e30

    assert_array_equal(found[where], noisy[where])
    assert error(found[rest], SMALL[rest]) < 1.05 * usual


def test_spikes_go_from_data_without_noise_whatever_their_size():
    steps = np.repeat([3.0, 7, 4], 200)
    spoilt = steps.copy()
    spoilt[[50, 300]] = 90, -1e36

    assert_array_equal(sc.denoise(spoilt, despike=True), steps)


@pytest.mark.parametrize("shape", [(33,), (48,), (8, 8)])
def test_data_as_small_as_a_patch_are_denoised(shape, rng):
    assert np.mean([sc.denoise(rng.standard_normal(shape), 1).std() for _ in range(8)]) < 0.4


def test_a_film_whose_frames_have_correlated_noise(rng):
    clean = np.stack([GREY[60 + i : 156 + i, 70:166] for i in range(16)])
    noisy = clean + 9 * np.moveaxis(blurred_noise(rng, (96, 96, 16), 0.9), -1, 0)

    assert error(sc.denoise(noisy), clean) < 5.5

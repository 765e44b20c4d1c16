"""`denoise` on the noise of other instruments, against recipes that are told what it is."""

import pickle
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.ndimage
import scipy.special
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from tests.noise.samples import COLOUR, GREY, TONES, blurred_noise, error, gain

DOWN, ACROSS = np.indices(GREY.shape) / len(GREY)
HEAD = GREY * (np.hypot(DOWN - 0.5, ACROSS - 0.5) < 0.42)
ECHO = (GREY / 255 + 0.04) ** 2
VIGNETTE = 6 + 25 * ((DOWN - 0.3) ** 2 + (ACROSS - 0.2) ** 2)


def behind(found, expert, clean):
    """In dB."""
    return gain(found, expert, clean)


def magnitude(clean, sigma, rng):
    return np.hypot(rng.normal(clean, sigma), rng.normal(0 * clean, sigma))


@pytest.mark.parametrize("noise", ["auto", "speckle"])
@pytest.mark.parametrize("looks", [1, 4, 16])
def test_speckle_goes_as_well_as_in_the_logarithm(looks, noise, rng):
    noisy = rng.gamma(looks, ECHO / looks)
    logarithm = sc.denoise(np.log(noisy), scipy.special.polygamma(1, looks) ** 0.5)
    found = sc.denoise(noisy, noise=noise)

    assert sc.fit_noise(noisy, kind=noise).kind == "speckle"
    assert behind(found, looks * np.exp(logarithm - scipy.special.digamma(looks)), ECHO) < 0.4
    assert found.mean() == pytest.approx(noisy.mean(), rel=0.01)


def test_oversampled_speckle_in_decibels_beats_a_blur(rng):
    layers = np.array([90, 150, 110, 170, 100, 130, 85])[
        (6 * DOWN + np.sin(5 * ACROSS) ** 2).astype(int)
    ]
    layers = scipy.ndimage.gaussian_filter(1.0 * layers, 2)
    grain = np.log(np.sum(blurred_noise(rng, (256, 256, 2), (0.9, 0.3)) ** 2, axis=2))
    scan = layers + 22 * (grain - grain.mean())

    assert error(sc.denoise(scan), layers) < error(scipy.ndimage.gaussian_filter(scan, 2), layers)


def test_the_logarithm_of_counts(rng):
    light = 40 + 3 * GREY
    counts = rng.poisson(light).astype(float)
    expert = -np.log(sc.denoise(counts, noise="poisson"))

    assert behind(sc.denoise(-np.log(counts)), expert, -np.log(light)) < 0.3


@pytest.mark.parametrize("options", [{}, {"noise": "rician"}, {"noise": "rician", "sigma": 15}])
def test_a_magnitude_image_loses_its_floor(options, rng):
    noisy = magnitude(HEAD, 15, rng)
    found, expert = sc.denoise(noisy, **options), (sc.denoise(noisy, 15) ** 2 - 1.5 * 15**2).clip(0)

    assert found[HEAD == 0].mean() < 0.25 * noisy[HEAD == 0].mean()
    assert behind(found, expert**0.5, HEAD) < 0.2


def test_a_magnitude_volume_and_one_without_background(rng):
    volume = np.stack([HEAD[::4, ::4]] * 12)
    model = sc.fit_noise(magnitude(volume, 12, rng))
    dim = np.full((128, 128), 30.0)

    assert (model.kind, model.sigma[0]) == ("rician", pytest.approx(12, rel=0.04))
    assert sc.denoise(magnitude(dim, 10, rng), noise="rician").mean() == pytest.approx(30, abs=0.5)


def test_a_zero_filled_magnitude_image(rng):
    def scanned(image):
        return 4 * np.abs(np.fft.ifft2(np.pad(np.fft.fftshift(np.fft.fft2(image)), 64)))

    head = scipy.ndimage.gaussian_filter(HEAD[::2, ::2], 1)
    clean, noisy = scanned(head), scanned(head + rng.normal(0, 12, (128, 128, 2)) @ [1, 1j])

    assert str(sc.fit_noise(noisy)).startswith("Rician noise")
    assert gain(*(each[clean > 50] for each in (noisy, sc.denoise(noisy), clean))) > 4


@pytest.mark.parametrize("scale", [1.0, None], ids=["counts", "flat-fielded"])
def test_a_dark_texture_in_photon_noise_is_no_background(scale, rng):
    """Together they have Rayleigh's ratio of mean to deviation."""
    texture = scipy.ndimage.gaussian_filter(rng.normal(size=HEAD.shape), 0.9)
    light = np.where(HEAD > 0, 14, 5 * np.exp(0.26 * texture / texture.std()))
    noisy = rng.poisson(light) * (scale or rng.normal(1, 0.002, HEAD.shape))

    assert sc.denoise(noisy)[HEAD == 0].mean() == pytest.approx(noisy[HEAD == 0].mean(), rel=0.03)


@pytest.mark.parametrize("kind", ["counts", "speckle", "amplitude", "clipped"])
def test_a_dark_ground_of_another_noise_keeps_its_level(kind, rng):
    noisy = {
        "counts": lambda: rng.poisson(3.65 + HEAD / 25),
        "speckle": lambda: rng.gamma(3.65, 1 + HEAD / 25),
        "amplitude": lambda: rng.rayleigh(1 + HEAD / 25),
        "clipped": lambda: rng.normal(19 + HEAD, 10).clip(0),
    }[kind]().astype(float)

    assert sc.denoise(noisy)[HEAD == 0].mean() == pytest.approx(noisy[HEAD == 0].mean(), rel=0.03)


def test_uneven_noise_is_found_also_in_tiles_and_on_dask(rng):
    noisy = rng.normal(GREY, VIGNETTE)
    model, expert = sc.fit_noise(noisy), VIGNETTE * sc.denoise(noisy / VIGNETTE, 1)
    tiled = sc.denoise(noisy, memory="4MB"), sc.denoise(da.from_array(noisy, 128)).compute()

    assert str(model).endswith("uneven over the picture")
    for found in (sc.denoise(noisy), *tiled):
        assert behind(found, expert, GREY) < 0.15
    # A frame of another shape has no such field.
    assert_allclose(
        sc.denoise(noisy[:99], noise=model), sc.denoise(noisy[:99], model.sigma), atol=1e-3
    )


def test_a_field_is_found_from_the_windows_of_a_large_picture(rng):
    level = np.linspace(2, 9, 1000) * np.ones((900, 1))
    model = sc.fit_noise(rng.normal(50, level))

    assert_allclose(
        model.sigma[0] * model._field[0, 12, [3, 12, 21]], level[0, [125, 500, 875]], 0.06
    )


@pytest.mark.parametrize("level", [VIGNETTE, 5 + 20 * (ACROSS[:1] > 0.5)], ids=["smooth", "seam"])
def test_a_map_of_sigma(level, rng):
    noisy = rng.normal(GREY, level)
    found = sc.denoise(noisy, level)

    assert gain(sc.denoise(noisy, np.mean(level**2) ** 0.5), found, GREY) > 0.7
    assert behind(found, level * sc.denoise(noisy / level, 1), GREY) < 0.15
    assert_allclose(sc.denoise(1e-9 * noisy + 1e-3, 1e-9 * level), 1e-9 * found + 1e-3, atol=2e-9)
    lazy = sc.denoise(da.from_array(noisy, 128), da.from_array(level, 100))
    assert error(lazy.compute(), GREY) < 1.01 * error(found, GREY)


def test_a_map_may_be_rough_and_have_gaps(rng):
    counts = rng.poisson(GREY + 10).astype(float)
    level = np.sqrt(counts)
    level[5, 5], level[9, 9], level[20:30, 40] = 0, np.inf, np.nan
    found, stays = sc.denoise(counts, level), ~((level > 0) & (level < np.inf))

    assert_array_equal(found[stays], counts[stays])
    assert behind(found, sc.denoise(counts), GREY + 10) < 0.3


def test_maps_for_colours_signals_volumes_and_complex_data(rng):
    level = VIGNETTE[:64, :80] * np.linspace(1, 3, 80)
    planes = np.moveaxis(rng.normal(COLOUR[:64, :80], level[..., None]), -1, 0)
    ramp = np.linspace(1, 20, TONES.size)
    line, volume = rng.normal(TONES, ramp), rng.normal(0, level, (8, 64, 80))
    found = sc.denoise(planes, level, channel_axis=0)

    assert_array_equal(found, sc.denoise(planes, level[None], channel_axis=0))
    assert gain(planes, found, np.moveaxis(COLOUR[:64, :80], -1, 0)) > 6
    assert_array_equal(sc.denoise(line[:, None], ramp)[:, 0], sc.denoise(line, ramp))
    assert gain(sc.denoise(line, 5), sc.denoise(line, ramp), TONES) > 6
    assert gain(volume, sc.denoise(volume, level), 0) > 15
    assert np.abs(sc.denoise(volume[0] + 1j * volume[1], level)).mean() < 0.2 * level.mean()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (GREY, {"sigma": np.ones((5, 5))}, r"broadcast to noisy's shape \(256, 256\)"),
        (GREY, {"sigma": np.ones((2, 256, 256))}, "must broadcast"),
        (GREY, {"sigma": np.ones(256)}, "each of the 1 channels"),
        (GREY, {"sigma": -VIGNETTE}, "must not be negative"),
        (GREY, {"sigma": 1j * VIGNETTE}, "real numbers"),
        (GREY, {"sigma": VIGNETTE, "noise": "poisson"}, "either sigma or noise"),
        (1j * GREY, {"noise": "rician"}, "that of a magnitude"),
        (1j * GREY, {"noise": "speckle"}, "that of a magnitude"),
    ],
)
def test_bad_maps_and_kinds_are_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sc.denoise(data, **options)


@pytest.mark.parametrize("shape", [(1, 256), (256, 1)], ids=["columns", "rows"])
def test_stripes_go_also_from_the_next_frame(shape, rng):
    frames = rng.normal(GREY, 8, (2, 256, 256))
    striped = frames + rng.normal(0, 9, (2, *shape))
    model = sc.fit_noise(striped[0])

    assert str(model).endswith("with stripes")
    assert error(sc.denoise(striped[1], noise=model), GREY) < 1.4 * error(
        sc.denoise(frames[1]), GREY
    )
    assert error(sc.denoise(striped[1], noise="white"), GREY) > 7


def test_a_sinogram_with_uneven_gains_and_broken_columns(rng):
    clean = 2e4 * np.exp(-2 * np.exp(-(((ACROSS - 0.5 - 0.2 * np.sin(6 * DOWN)) / 0.15) ** 2)))
    sound = rng.poisson(clean).astype(float)
    noisy = sound * rng.normal(1, 0.02, 256)
    noisy[:, 100], noisy[:, 150:152] = 1.6 * noisy[:, 100] - 6000, 0
    left = sc.denoise(noisy) / clean - 1
    before, after = (np.abs(np.diff(each.mean(0))) for each in (noisy / clean, left))

    assert after.max() < 0.04 < 1 < before.max()
    assert np.median(after) < np.median(before) / 5
    assert error(left, 0) < 0.011


def test_spectral_lines_are_no_stripes(rng):
    lines = scipy.ndimage.gaussian_filter1d(400 * rng.random(256) * (rng.random(256) < 0.1), 1.0)
    noisy = rng.normal(50 + lines, 4, (200, 256))

    assert "stripes" not in str(sc.fit_noise(noisy))
    assert error(sc.denoise(noisy), 50 + lines) < 1.3


def test_faint_noise_on_a_fine_texture_is_not_overrated(rng):
    light = 1500 * (skimage.data.grass()[:192, :192] / 255 + 0.05)
    noisy = -np.log(rng.poisson(light))

    assert gain(noisy, sc.denoise(noisy), -np.log(light)) > 0


def star_field(width, rng):
    stars = rng.uniform(0.05, 0.95, (40, 2)) * 256
    far = np.hypot(256 * DOWN[..., None] - stars[:, 0], 256 * ACROSS[..., None] - stars[:, 1])
    return 100 + np.exp(-0.5 * (far / width) ** 2) @ np.geomspace(100, 2e4, 40)


@pytest.mark.parametrize("width", [0.9, 2.5])
def test_despike_removes_short_hits_among_resolved_stars(width, rng):
    sky, hits = star_field(width, rng), np.zeros(GREY.shape)
    for top, left in rng.integers(5, 250, (40, 2)):
        hits[top : top + 2, left : left + 2] = rng.uniform(300, 600) * np.array(
            [[1, 0.8], [0.2, 0.3]]
        )
    hits[scipy.ndimage.maximum_filter(sky, 7) > 110] = 0
    noisy = rng.poisson(sky) + hits
    found = sc.denoise(noisy, despike=True)

    assert np.count_nonzero(hits) > 60
    assert (found - sky)[hits > 0].sum() < 0.02 * hits.sum()
    assert found[sky > 200].sum() == pytest.approx(noisy[sky > 200].sum(), rel=0.01)


def test_despike_keeps_a_crowd_of_coarse_stars(rng):
    points = (rng.random((512, 512)) < 0.004) * 3e3 * (1 + rng.pareto(1.5, (512, 512)))
    sky = 100 + scipy.ndimage.gaussian_filter(points, 1.3).reshape(256, 2, 256, 2).sum((1, 3))
    noisy = rng.poisson(sky).astype(float)

    assert np.sum(sc.denoise(noisy, despike=True) - 100) == pytest.approx(np.sum(sky - 100), 0.01)


@pytest.mark.parametrize("width", [0.6, 1.2])
def test_despike_removes_tracks_and_keeps_stars(width, rng):
    sky = star_field(width, rng)
    rays, along = np.zeros(sky.shape), np.linspace(0, 18, 200)
    for angle, (top, left) in zip(
        (0, 0.4, 0.8, 1.57, 2), rng.uniform(30, 220, (5, 2)), strict=True
    ):
        at = (top + along * np.sin(angle)).astype(int), (left + along * np.cos(angle)).astype(int)
        np.add.at(rays, at, 150)
    noisy, hit = rng.poisson(sky) + rays, rays > 0
    found, lit = (
        sc.denoise(noisy, despike=True),
        (sky > 200) & ~scipy.ndimage.binary_dilation(hit, iterations=3),
    )

    assert (
        (found - sky)[hit].sum() < 0.02 * rays.sum() < 0.03 * (sc.denoise(noisy) - sky)[hit].sum()
    )
    assert found[lit].sum() == pytest.approx(noisy[lit].sum(), rel=0.01)


def cube(rng, bands=60):
    clean = COLOUR[60:124, 60:124] @ (1 + rng.normal(0, 0.08, (3, bands)).cumsum(1)) / 3
    return clean, rng.uniform(8, 35, bands)


def test_a_cube_beats_its_principal_components(rng):
    clean, levels = cube(rng)
    noisy = rng.normal(clean, levels)
    table = ((noisy - (centre := noisy.mean((0, 1)))) / levels).reshape(-1, 60)
    axes = np.linalg.svd(table, full_matrices=False)[2][:3]
    projected = (table @ axes.T @ axes).reshape(clean.shape) * levels + centre

    assert_allclose(sc.fit_noise(noisy, channel_axis=-1).sigma, levels, rtol=0.1)
    for sigma in (None, levels):
        assert gain(projected, sc.denoise(noisy, sigma, channel_axis=-1), clean) > 2


def test_a_rare_spectrum_and_unrelated_bands_survive(rng):
    clean, levels = cube(rng)
    clean[30, 30] += (odd := 2.5 * levels * rng.normal(size=60).clip(-1.2, 1.2))
    found = sc.denoise(rng.normal(clean, levels), channel_axis=-1)
    apart = np.dstack([np.roll(GREY, 23 * k, k % 2)[:96, :96] for k in range(1, 11)])
    noisy = rng.normal(apart, 15)

    assert error(found[30, 30], clean[30, 30]) < 0.6 * error(odd, 0)
    assert gain(noisy, sc.denoise(noisy, channel_axis=-1), apart) > 4


def test_what_is_darker_than_a_model_expects_is_not_lifted(rng):
    model = sc.fit_noise(rng.poisson(5 + GREY / 5) + 500.0)
    dark = rng.normal(500 + GREY / 5 - 4 * (ACROSS < 0.3) * (1 + GREY / 20), 1)

    assert -model.offset[0] / model.gain[0] > 498
    assert sc.denoise(dark, noise=model)[:, :60].mean() == pytest.approx(
        dark[:, :60].mean(), abs=0.1
    )


def test_dark_clouds_in_a_crowded_field_keep_their_level(rng):
    cloud = np.hypot(DOWN - 0.5, ACROSS - 0.6)
    clear = 1 - np.exp(-((cloud / 0.15) ** 4))
    stars = 30 * rng.poisson(0.6 * clear) * (0.3 + rng.pareto(1.5, clear.shape).clip(0, 200))
    frame = rng.normal(470 + 30 * clear + scipy.ndimage.gaussian_filter(stars, 0.5), 3)

    assert sc.denoise(frame)[cloud < 0.07].mean() == pytest.approx(
        frame[cloud < 0.07].mean(), abs=1
    )


def test_dim_photons_that_are_said_to_be_correlated(rng):
    light = 0.02 + scipy.ndimage.gaussian_filter(HEAD, 3) / 60
    frame = 19 * rng.poisson(light) + rng.normal(4, 1, light.shape)
    told, found = (sc.denoise(frame, noise=kind) - 4 for kind in ("correlated", "auto"))

    assert error(told, 19 * light) < 1.3 * error(found, 19 * light)


@pytest.mark.parametrize(
    ("case", "advice"),
    [("sigma", "data's own units"), ("model", "data's own units"), ("impulses", "despike=True")],
)
def test_a_user_hears_once_why_little_was_removed(case, advice, rng):
    noisy = rng.normal(GREY, 20 if case != "impulses" else 3)
    noisy[rng.random(GREY.shape) < 0.02 * (case == "impulses")] = 999
    options = {"sigma": {"sigma": 0.08}, "model": {"noise": sc.fit_noise(noisy / 255)}}.get(
        case, {}
    )
    with pytest.warns(UserWarning, match=advice) as said:
        sc.denoise(noisy, memory="4MB", **options)

    assert len(said) == 1


def test_a_grain_that_is_narrowly_taken_for_texture_comes_with_advice(rng):
    gravel, grain = skimage.data.gravel()[:256, :256] * 1.0, blurred_noise(rng, (256, 256), 0.8)
    kinds = []
    for strength in np.geomspace(1, 40, 14):
        with warnings.catch_warnings(record=True, action="always") as said:
            model = sc.fit_noise(noisy := gravel + strength * grain)
            sc.denoise(noisy, noise=model)
        kinds.append(
            "advice" if any("noise='correlated'" in str(w.message) for w in said) else model.kind
        )

    assert kinds[0] != "advice"
    assert kinds[kinds.index("correlated") - 1] == "advice"
    assert kinds[-1] == "correlated"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sigma", [0, 3, 30])
def test_ordinary_pictures_come_with_no_advice(sigma, rng):
    for picture in (GREY, COLOUR, skimage.data.coins(), skimage.data.brick()[:256, :256]):
        noisy = rng.normal(picture, sigma)
        found = sc.denoise(noisy, channel_axis=-1 if picture.ndim == 3 else None)

        assert error(found, picture) < max(sigma, 255 * 10 ** (-37 / 20))


def test_a_model_with_every_part_pickles_and_prints(rng):
    noisy = ECHO * (1 + rng.normal(0, VIGNETTE / 100)) + rng.normal(0, 0.03, 256)
    model = sc.fit_noise(noisy)
    again = pickle.loads(pickle.dumps(model))

    assert str(model).endswith("uneven over the picture, with stripes")
    assert again == model
    assert_array_equal(sc.denoise(noisy, noise=again), sc.denoise(noisy))


@given(st.floats(-40, 40), st.sampled_from(["speckle", "rician", "uneven"]))
def test_every_part_follows_the_units(exponent, kind):
    rng, some = np.random.default_rng(0), np.s_[::2, ::2]
    noisy = {
        "speckle": rng.gamma(4, ECHO[some]),
        "rician": magnitude(HEAD[some], 15, rng),
        "uneven": rng.normal(GREY[some], 2 * VIGNETTE[some]),
    }[kind]
    plain, scaled = sc.fit_noise(noisy), sc.fit_noise(noisy * 10**exponent)

    assert (scaled.kind, scaled._field is None) == (plain.kind, plain._field is None)
    assert scaled.sigma[0] == pytest.approx(plain.sigma[0] * 10**exponent, rel=1e-3, abs=0)

import pickle

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.noise.covariance import Covariance
from sparsecode.noise.jpeg import jpeg_error
from sparsecode.noise.photons import Line
from sparsecode.noise.spikes import without_spikes
from tests.noise.samples import (
    COLOUR,
    GREY,
    TONES,
    axis_of,
    blurred_noise,
    jpeg,
    red_noise,
    star_field,
)

STACK = np.stack([GREY[i : i + 64, 100:164] for i in range(20)])
CLEAN = {"grey": GREY, "colour": COLOUR, "signal": TONES, "volume": STACK}


def fit(image, **options):
    return sc.fit_noise(image, channel_axis=axis_of(image), **options)


@pytest.mark.parametrize("sigma", [5, 25])
@pytest.mark.parametrize("case", CLEAN)
def test_white_noise_is_called_white(case, sigma, rng):
    model = fit(CLEAN[case] + rng.normal(0, sigma, CLEAN[case].shape))

    assert model.kind == "white"
    assert_allclose(model.sigma, sigma, rtol=0.06)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_a_texture_is_not_called_correlated_noise(name, rng):
    texture = getattr(skimage.data, name)()
    for sigma in (0, 10, 25):
        assert fit(texture + rng.normal(0, sigma, texture.shape)).kind != "correlated"


@pytest.mark.parametrize("width", [0.6, 1.0])
@pytest.mark.parametrize("case", ["grey", "colour"])
def test_noise_that_neighbours_share(case, width, rng):
    model = fit(CLEAN[case] + 12 * blurred_noise(rng, CLEAN[case].shape, width))

    assert model.kind == "correlated"
    assert_allclose(model.sigma, 12, rtol=0.15)


def test_noise_that_channels_share(rng):
    noise = rng.normal(0, 12, (*COLOUR.shape[:2], 1)) + rng.normal(0, 5, COLOUR.shape)
    model = fit(COLOUR + noise)

    assert model.kind == "correlated"
    assert_allclose(model.sigma, 13, rtol=0.06)


def test_coloured_noise_in_a_signal_but_not_a_random_walk(rng):
    model = fit(TONES + 4 * red_noise(rng, TONES.size, 0.6))

    assert (model.kind, model.sigma[0]) == ("correlated", pytest.approx(4, rel=0.2))
    assert fit(rng.standard_normal(8000).cumsum()).kind == "white"


@pytest.mark.parametrize("peak", [1, 5, 30, 100])
def test_plain_counts_are_recognised(peak, rng):
    model = fit(rng.poisson(GREY / 255 * peak))

    assert (model.kind, model.gain, model.offset) == ("poisson", (1,), (0,))


def test_gain_and_offset_of_a_sensor(rng):
    model = fit(3.7 * rng.poisson(GREY / 5) + rng.normal(100, 4, GREY.shape))
    means = 100 + 3.7 * np.array([5, 40])

    assert model.kind == "poisson"
    assert_allclose(model.gain[0] * means + model.offset[0], 3.7 * (means - 100) + 16, rtol=0.12)


def test_correlated_noise_that_grows_with_brightness(rng):
    soft = scipy.ndimage.gaussian_filter(skimage.data.camera().astype(float), 3)
    model = fit(soft + np.sqrt(0.5 * soft + 2) * blurred_noise(rng, soft.shape, 0.8))

    assert (model.kind, model.gain[0]) == ("correlated", pytest.approx(0.5, rel=0.2))


def test_each_channel_has_its_own_level(rng):
    scales = np.array([1e3, 1, 1e-4, 0])
    noisy = (np.dstack([COLOUR, COLOUR[..., 0]]) + rng.normal(0, 10, (192, 192, 4))) * scales

    assert_allclose(fit(noisy).sigma, 10 * scales, rtol=0.06)


def spoil(kind, noisy, rng):
    if kind == "hot pixels":
        return np.where(rng.random(noisy.shape) < 0.02, 6e4, noisy)
    if kind == "saturation":
        return np.minimum(noisy, np.quantile(noisy, 0.7))
    if kind == "padding":
        return np.pad(noisy, len(noisy) // 2)
    if kind == "dynamic range":
        return noisy + 1e9 * (np.indices(noisy.shape)[0] > 0.8 * len(noisy))
    return np.where(rng.random(noisy.shape) < 0.3, np.nan, noisy)


@pytest.mark.parametrize("kind", ["hot pixels", "saturation", "padding", "dynamic range", "gaps"])
@pytest.mark.parametrize("case", ["grey", "signal"])
def test_the_estimate_is_robust(case, kind, rng):
    noisy = CLEAN[case] + rng.normal(0, 10, CLEAN[case].shape)
    found = sc.estimate_noise(spoil(kind, noisy, rng))

    assert type(found) is float
    assert found == pytest.approx(10, rel=0.12)


def test_stars_do_not_count_as_noise(rng):
    sky = star_field(rng, np.geomspace(100, 6e4, 64), 0.6)[0]

    assert sc.estimate_noise(sky + rng.normal(0, 10, sky.shape)) == pytest.approx(10, rel=0.05)


@given(st.floats(-60, 60), st.floats(-1e4, 1e4), st.sampled_from([0.01, 1.0]))
def test_the_model_follows_the_units(exponent, offset, width):
    noisy = GREY[:96, :96] + 12 * blurred_noise(np.random.default_rng(0), (96, 96), width)
    plain, moved = fit(noisy), fit((noisy + offset) * 10**exponent)

    assert moved.kind == plain.kind
    assert moved.sigma[0] == pytest.approx(plain.sigma[0] * 10**exponent, rel=1e-3, abs=0)


def test_a_large_image_is_sampled(rng):
    for shape in [(900, 1000), (3, 400_000), (12, 300, 300), (1_000_000,)]:
        assert sc.estimate_noise(rng.normal(5, 2, shape)) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated"])
def test_a_kind_can_be_asked_for(kind, rng):
    model = fit(rng.poisson(100, (100, 100)), kind=kind)

    assert (model.kind, model.sigma[0]) == (kind, pytest.approx(10, rel=0.1))


def test_a_model_prints_and_pickles(rng):
    model = fit(GREY + 12 * blurred_noise(rng, GREY.shape, 0.8))

    assert str(model) == f"correlated noise, σ ≈ {model.sigma[0]:.0f}"
    assert pickle.loads(pickle.dumps(model)) == model != fit(GREY)


def test_jpeg_is_found_from_the_pixels_even_when_cropped():
    def found(image):
        return jpeg_error(np.atleast_3d(image)[None, None].astype(float), 1.0)

    # At quality 75 and 50, the lowest frequencies of the standard table have steps of 7 and 13.
    assert found(jpeg(COLOUR, 75)) == found(jpeg(GREY, 75)[3:, 5:]) == pytest.approx(0.7 * 7)
    assert found(jpeg(COLOUR, 50)) == pytest.approx(2 * 13**0.5, rel=0.05)
    assert found(COLOUR) == found(GREY) == 0


@pytest.mark.parametrize("mean", [0.2, 1, 5, 100])
def test_restoring_the_stabilised_counts_has_no_bias(mean):
    line, counts = Line(gain=2.5, offset=-250), np.arange(300)
    expectation = scipy.stats.poisson.pmf(counts, mean) @ line.stabilise(100 + 2.5 * counts)

    assert (line.restore(expectation) - 100) / 2.5 == pytest.approx(mean, rel=0.02, abs=0.01)


def test_a_covariance_is_that_of_simulated_noise(rng):
    white = rng.standard_normal((601, 600))
    noise, frequencies = white[1:] + 0.5 * white[:-1], np.arange(32) * np.pi / 32
    covariance = Covariance.from_spectrum((1.25 + np.cos(frequencies))[None, :, None, None])
    halved = (noise[::2] + noise[1::2]) / 2
    for model, values in [(covariance, noise), (covariance.halved([1]), halved)]:
        assert_allclose(
            model.matrix((1, 3, 1)),
            np.cov(values.reshape(-1, 3, 600).swapaxes(0, 1).reshape(3, -1)),
            atol=0.02,
        )


def test_spikes_are_told_from_stars_and_edges():
    scene = np.zeros((30, 30))
    scene[5, 5] = 1e4
    scene = scipy.ndimage.gaussian_filter(scene, 0.6)
    scene[:, 20:] += 50
    spoilt = scene.copy()
    spoilt[[15, 22, 22, 0, 12], [10, 4, 5, 29, 25]] += [900, 700, 800, 600, -40]

    assert_array_equal(without_spikes(spoilt, 1.0), scene)


def test_strong_noise_with_little_colour_is_still_noise(rng):
    soft = scipy.ndimage.gaussian_filter(COLOUR, 3, axes=(0, 1))
    grain = 12 * blurred_noise(rng, (192, 192, 1), 0.7) + 2.8 * blurred_noise(rng, soft.shape, 0.7)

    assert fit(soft + grain).kind == "correlated"

"""`recover` and `deblur` at their defaults, on photographs."""

import dask.array
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from skimage.restoration import denoise_tv_chambolle, wiener
from skimage.transform import downscale_local_mean

import sparsecode as sc
from sparsecode.operators import Coils, Convolution
from tests.reference import gaussian

SCENE = downscale_local_mean(skimage.data.camera() / 255, 2)[10:150, 50:190]
PHOTO = SCENE[20:116, 20:116]
SHAKE = np.eye(9) / 12 + np.eye(9, k=3) / 24


def psnr(x, truth):
    return -10 * np.log10(np.mean(np.abs(x - truth) ** 2))


def shot(scene, psf, noise=0.01, seed=0):
    """With real borders: light from outside the frame falls on it. Returns the truth too."""
    inside = tuple(slice(n, -n) if n > 1 else slice(None) for n in psf.shape)
    blurred = scipy.ndimage.convolve(scene, psf)[inside]
    return blurred + np.random.default_rng(seed).normal(0, noise, blurred.shape), scene[inside]


@pytest.fixture(scope="module")
def scan():
    rng, (down, across) = np.random.default_rng(0), np.mgrid[-1:1:96j, -1:1:96j]
    corners = [(a, b) for a in (-1, 1) for b in (-1, 1)]
    maps = [
        np.exp(-((down - a) ** 2 + (across - b) ** 2) / 3 + 1j * a * across) for a, b in corners
    ]
    mask = rng.random(PHOTO.shape) < 0.012 / (0.01 + (down**2 + across**2) / 10)
    A, image = Coils(maps, mask, centred=True), PHOTO * np.exp(1j * (down + across**2))
    noisy = A @ image.ravel() + 0.02 * gaussian(rng, A.shape[0], dtype=complex)
    return A, noisy.astype(np.complex64), image


@pytest.mark.parametrize("prior", ["wavelet", "tv"])
@pytest.mark.parametrize("sigma", [None, 0.02])
def test_the_chosen_lam_is_nearly_the_best(prior, sigma, scan):
    A, b, image = scan
    result = sc.recover(A, b, image.shape, prior, sigma=sigma)
    others = [sc.recover(A, b, image.shape, prior, result.lam * k).x for k in (0.2, 0.5, 2, 5)]

    assert result.gap < 0.01
    assert result.sigma == pytest.approx(0.02, rel=0.15)
    assert psnr(result.x, image) > max(psnr(x, image) for x in others) - 0.5


def test_a_denoiser_beats_wavelets_and_has_no_gap(scan):
    A, b, image = scan
    seen = []

    def own(x, sigma):
        seen.append((x.dtype, x.shape, sigma))
        return denoise_tv_chambolle(x, 0.75 * sigma)

    wavelets, patches, mine = (
        sc.recover(A, b, image.shape, p) for p in ("wavelet", "patches", own)
    )

    assert psnr(patches.x, image) > psnr(wavelets.x, image) + 3
    assert psnr(mine.x, image) > psnr(wavelets.x, image) + 1
    assert (patches.gap, patches.converged, patches.x.dtype) == (None, True, np.complex64)
    assert {each[:2] for each in seen} == {(np.dtype(np.float32), image.shape)}
    assert_allclose([each[2] for each in seen[::2]], mine.history["level"])


@pytest.mark.parametrize("prior", ["tv", "patches"])
def test_the_noise_of_a_blurred_image_is_measured(prior, rng):
    A = Convolution(SHAKE, PHOTO.shape)
    b = (A @ PHOTO.ravel()).reshape(PHOTO.shape) + rng.normal(0, 0.01, PHOTO.shape)
    result = sc.recover(A, b, b.shape, prior, nonneg=True)

    assert result.sigma == pytest.approx(0.01, rel=0.2)
    assert result.x.min() >= 0
    assert psnr(result.x, PHOTO) > psnr(b, PHOTO) + 8


def test_exact_measurements_of_a_sparse_signal_give_it_back(rng):
    signal, A = np.repeat(rng.random(5), 40), rng.standard_normal((60, 200))

    assert_allclose(sc.recover(A, A @ signal, [200], "tv").x, signal, atol=2e-3)


def test_deblurring_beats_the_wiener_filter_and_its_borders_do_not_ring(rng):
    blurred, truth = shot(SCENE, SHAKE)
    wrapped = scipy.ndimage.convolve(truth, SHAKE, mode="wrap") + rng.normal(0, 0.01, truth.shape)
    best = max(psnr(wiener(wrapped, SHAKE, k), truth) for k in np.geomspace(1e-4, 0.1, 10))
    sharp, rim = sc.deblur(blurred, SHAKE), np.pad(np.zeros((106, 106), bool), 8, constant_values=1)

    assert psnr(sharp, truth) > best + 2.5
    assert psnr(sharp[rim], truth[rim]) > psnr(sharp, truth) - 2


@pytest.mark.parametrize("psf", [[[0, 0, 0, 2]], [[1, 0], [0, 0]], [[0], [0], [7]]], ids=str)
def test_the_psf_is_centred_as_in_scipy_and_scaled(psf):
    blurred = scipy.ndimage.convolve(PHOTO, np.divide(psf, np.sum(psf)))

    assert psnr(sc.deblur(blurred, psf, 0.001)[3:-3, 3:-3], PHOTO[3:-3, 3:-3]) > 50


def test_colour_keeps_its_dtype_its_axis_and_a_constant_channel():
    blurred, truth = shot(skimage.data.astronaut()[30:150, 160:280] / 1.0, SHAKE[..., None], 2)
    given = np.dstack([blurred.round().clip(0, 255), np.full(truth.shape[:2], 7)]).astype(np.uint8)
    sharp = sc.deblur(np.moveaxis(given, -1, 0), SHAKE, channel_axis=0)

    assert sharp.dtype == np.uint8
    assert (sharp[3] == 7).all()
    assert psnr(np.moveaxis(sharp[:3], 0, -1), truth) > psnr(blurred, truth) + 6


def test_a_signal_a_volume_and_a_complex_image_are_sharpened(rng):
    peaks = np.convolve(rng.random(900) < 0.03, np.hanning(7))
    balls = (scipy.ndimage.gaussian_filter(rng.standard_normal((30, 34, 38)), 3) > 0.01) * 1.0
    cases = (peaks, np.hanning(13) / 6), (balls, np.ones((5, 3, 3)) / 45), (SCENE * (1 + 1j), SHAKE)
    for scene, psf in cases:
        blurred, truth = shot(scene, psf)
        assert psnr(sc.deblur(blurred, psf, 0.01), truth) > psnr(blurred, truth) + 6


def test_missing_values_stay_and_do_not_spread():
    blurred, truth = shot(SCENE, SHAKE)
    blurred[40:44, 60:70] = blurred[0, 0] = np.nan
    sharp, masked = sc.deblur(blurred, SHAKE), sc.deblur(np.ma.masked_invalid(blurred), SHAKE)
    known = ~np.isnan(blurred)

    assert_array_equal(np.isnan(sharp), ~known)
    assert_array_equal(masked.mask, ~known)
    assert_allclose(masked.data[known], sharp[known])
    assert psnr(sharp[known], truth[known]) > 29
    assert_allclose(
        sc.deblur(np.nan_to_num(blurred, nan=1e36), SHAKE, 0.01)[known], sharp[known], atol=0.1
    )


def test_a_saturated_lamp_does_not_ring():
    scene = 0.7 * SCENE
    scene[30:36, 100:106] = 6
    blurred, truth = shot(scene, SHAKE)
    around = ~scipy.ndimage.binary_dilation(truth > 1, iterations=8)

    assert psnr(sc.deblur(blurred.clip(max=1), SHAKE)[around], truth[around]) > 29


def test_tiles_and_dask_give_the_picture_of_one_piece():
    blurred, truth = shot(skimage.data.camera()[50:250, 100:480] / 255, SHAKE)
    whole = sc.deblur(blurred, SHAKE, 0.01)
    lazy = sc.deblur(dask.array.from_array(blurred, (200, 181)), SHAKE, 0.01)

    for tiled in (sc.deblur(blurred, SHAKE, 0.01, memory="14MB"), lazy.compute()):
        assert psnr(tiled, truth) == pytest.approx(psnr(whole, truth), abs=0.1)
        assert 0 < np.abs(tiled - whole).mean() < 0.005


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (np.zeros((0, 3)), "psf must not be empty"),
        ([[1, np.nan]], "psf must be finite"),
        ([[1, -1]], "psf sums to zero"),
        (np.zeros((3, 3)), "psf sums to zero"),
        (np.ones((97, 3)), "psf of shape .* is larger than the image"),
        ([1, 2, 1], "psf must have 2 dimensions"),
    ],
)
def test_a_bad_psf_is_refused_by_name(psf, message):
    with pytest.raises(ValueError, match=message):
        sc.deblur(PHOTO, psf)


@pytest.mark.parametrize(("prior", "most"), [("tv", 60), ("wavelet", 180)])
def test_the_surround_that_coil_maps_leave_out_does_not_slow_a_scan(prior, most, rng):
    """No coil sees it, so a start that is bright there fades by only about λ an iteration."""
    down, across = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2, indexing="ij")
    radius = np.hypot(down, across)
    head = skimage.data.moon()[::8, ::8] / 255 * np.clip(8 * (0.75 - radius), 0, 1)
    maps = np.stack([1 + down, 1 - down, 1j + across, 1j - across]) * (radius < 0.8) / 2
    A = Coils(maps, (rng.random(head.shape) < 0.3) | (radius < 0.2), centred=True)
    b = A @ head.ravel() + 0.01 * gaussian(rng, A.shape[0], dtype=complex)
    result = sc.recover(A, b, head.shape, prior, 0.005)

    assert result.converged
    assert result.n_iter <= most
    assert np.abs(result.x - head)[radius < 0.8].mean() < 0.02

import numpy as np
import pytest
import skimage
from numpy.testing import assert_allclose, assert_array_equal
from skimage.restoration import denoise_nl_means, inpaint_biharmonic

import sparsecode as sc
from tests.reference import awkward_copies

GREY = skimage.data.camera()[80:200, 170:301] / 255
COLOUR = skimage.data.astronaut()[60:150, 170:271] / 255
WAVE = np.sin(np.arange(3000) ** 1.5 / 300)
CASES = {"grey": (GREY, None), "colour": (COLOUR, -1), "signal": (WAVE, None)}


def psnr(found, clean):
    return -10 * np.log10(np.mean((found - clean) ** 2))


@pytest.mark.parametrize("case", CASES)
def test_denoising_needs_no_parameter_and_best_is_better(case, rng):
    (clean, axis), sigma = CASES[case], 0.1
    noisy = clean + rng.normal(0, sigma, clean.shape)
    fast, best = (
        psnr(sc.denoise(noisy, channel_axis=axis, quality=q), clean) for q in ("fast", "best")
    )
    peer = (
        noisy
        if clean.ndim == 1
        else denoise_nl_means(noisy, 5, 6, 0.07, sigma=sigma, channel_axis=axis)
    )

    assert sc.estimate_noise(noisy, channel_axis=axis) == pytest.approx(sigma, rel=0.08)
    assert min(best, fast) > max(psnr(peer, clean), 28)
    assert best > fast or clean.ndim == 1


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["conv", "tv"])
def test_the_other_methods_denoise_too(case, method, rng):
    clean, axis = CASES[case]
    clean = clean.round() if (case, method) == ("signal", "tv") else clean
    clean = np.repeat(clean, 4) if case == "signal" else clean
    noisy = clean + rng.normal(0, 0.15, clean.shape)

    assert psnr(sc.denoise(noisy, channel_axis=axis, method=method), clean) > psnr(noisy, clean) + 3


@pytest.mark.parametrize(
    "dictionary",
    ["patch-rgb-192x256", "conv-8x8x32", sc.dct_dictionary((6, 6), 100)],
    ids=["rgb", "filters", "bare"],
)
def test_a_dictionary_of_ones_own(dictionary, rng):
    noisy = COLOUR + rng.normal(0, 0.1, COLOUR.shape)

    assert psnr(sc.denoise(noisy, channel_axis=-1, dictionary=dictionary), COLOUR) > 28


@pytest.mark.parametrize(
    ("dtype", "scale", "offset"),
    [
        ("u1", 255, 0),
        (">u2", 4095, 0),
        ("i2", 6e4, -3e4),
        ("i8", 1e12, 0),
        ("f2", 1, 0),
        ("f4", 1e-20, 0),
        ("f8", 1, 1e9),
    ],
)
def test_dtype_and_range_are_kept(dtype, scale, offset, rng):
    noisy, gaps = (
        (GREY + rng.normal(0, 0.1, GREY.shape)).clip(0, 1)[:50, :60],
        rng.random((50, 60)) < 0.3,
    )
    given = (noisy * scale + offset).astype(dtype)
    for function, extra in ((sc.denoise, ()), (sc.inpaint, (gaps,))):
        found = function(given, *extra)

        assert found.dtype == given.dtype
        assert given.min() <= found.min() <= found.max() <= given.max()
        assert psnr((found.astype(float) - offset) / scale, function(noisy, *extra)) > 40


@pytest.mark.parametrize(
    "shape", [(1,), (2,), (9,), (1, 1), (1, 30), (30, 1), (3, 5), (8, 8), (7, 40)]
)
def test_any_size_works(shape, rng):
    image = rng.random(shape)
    gaps = np.arange(image.size).reshape(shape) % 3 == 1

    for quality in ("fast", "best"):
        assert np.ptp(sc.denoise(image, 0.3, quality=quality)) <= np.ptp(image)
    assert sc.denoise(image).shape == shape
    assert 0 <= sc.inpaint(np.where(gaps, np.nan, image), gaps).min() <= 1


def test_clean_input_and_storage(rng, tmp_path):
    noisy = rng.random((20, 21))

    assert_array_equal(sc.denoise(np.full((20, 20), 7)), 7)
    assert_array_equal(sc.denoise(noisy, 0), noisy)
    for copy in awkward_copies(noisy, tmp_path):
        assert_allclose(sc.denoise(copy, 0.2), sc.denoise(noisy, 0.2))
    assert_allclose(sc.denoise(noisy[None], 0.2, channel_axis=0)[0], sc.denoise(noisy, 0.2))


@pytest.mark.parametrize("case", ["grey", "colour"])
@pytest.mark.parametrize("damage", ["scattered", "scratches"])
def test_inpainting_beats_the_biharmonic_filling(case, damage, rng):
    clean, axis = CASES[case]
    rows, columns = np.indices(clean.shape[:2])
    missing = (
        rng.random(rows.shape) < 0.5 if damage == "scattered" else (rows + 2 * columns) % 60 < 7
    )
    filled = sc.inpaint(clean, missing, channel_axis=axis)

    assert_array_equal(filled[~missing], clean[~missing])
    assert (
        psnr(filled, clean)
        > psnr(inpaint_biharmonic(clean, missing, channel_axis=axis), clean) + 0.3
    )


def test_what_is_missing_has_no_effect(rng):
    image, missing = GREY[:40, :40], rng.random((40, 40)) < 0.3
    results = [sc.inpaint(np.where(missing, junk, image), missing) for junk in (0, 1e9, np.nan)]

    assert_array_equal(results[1:], [results[0]] * 2)
    assert_array_equal(sc.inpaint(image, np.zeros((40, 40), bool)), image)
    assert_array_equal(sc.inpaint(image, 255 * missing.astype(np.uint8)), results[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sc.denoise(COLOUR), "set channel_axis"),
        (lambda: sc.denoise([1, np.inf, 3]), "finite"),
        (lambda: sc.denoise([]), "empty"),
        (lambda: sc.denoise(GREY, -1), "sigma"),
        (lambda: sc.denoise(GREY, quality="good"), "quality"),
        (lambda: sc.denoise(GREY, method="tv", dictionary="conv-8x8x32"), "dictionary"),
        (lambda: sc.denoise(GREY, dictionary=np.ones((10, 3))), "dictionary"),
        (lambda: sc.denoise(GREY, memory="1kB"), "memory"),
        (lambda: sc.inpaint(GREY, np.ones(GREY.shape, bool)), "every sample"),
        (lambda: sc.inpaint(GREY, np.ones((3, 3), bool)), "missing must have"),
        (lambda: sc.inpaint(GREY, GREY.round(1)), "missing must hold"),
        (lambda: sc.inpaint([1, np.inf, 3], [1, 0, 0]), "finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        call()

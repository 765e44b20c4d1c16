import tracemalloc

import numpy as np
import pytest
import skimage
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.arrays.tiling import Tiling
from tests.jobs.test_restoration import psnr

PHOTO = (skimage.data.camera()[40:340, 100:420] / 255).astype(np.float32)


@given(st.integers(1, 300), st.integers(1, 300), st.integers(1, 6), st.integers(0, 7))
def test_tiles_cover_the_image_within_the_budget(height, width, multiple, margin):
    image = np.arange(height * width).reshape(height, width, 1)
    tiling = Tiling.plan(image, 1, margin, multiple, 3000)
    wrapped = tiling.wrapped(image)

    assert_array_equal(tiling.map(lambda _, window: -window, image), -image)
    for tile in tiling.tiles(wrap=True):
        assert wrapped[tile.outer].size <= 3000
        assert_array_equal(wrapped[tile.outer][tile.inner], image[tile.core])


def test_tiled_denoising_and_inpainting_show_no_seam(rng):
    noisy, gaps = PHOTO + rng.normal(0, 0.1, PHOTO.shape), rng.random(PHOTO.shape) < 0.5
    for function, arguments, memory in (
        (sc.denoise, (noisy,), "5MB"),
        (sc.inpaint, (PHOTO, gaps), "60MB"),
    ):
        whole, tiled = function(*arguments), function(*arguments, memory=memory)

        assert not np.array_equal(whole, tiled)
        assert psnr(tiled, PHOTO) == pytest.approx(psnr(whole, PHOTO), abs=0.02)
        assert np.abs(tiled - whole).mean(0).max() < 0.5 / 255


def test_tiled_codes_are_as_good_and_their_gap_is_true(tmp_path):
    whole, tiled = (sc.encode(PHOTO, "conv-8x8x32", memory=memory) for memory in (None, "20MB"))
    tiled.save(tmp_path / "codes.npz")
    again, x = (
        sc.load_codes(tmp_path / "codes.npz"),
        tiled.coefficients.toarray().reshape(*PHOTO.shape, -1),
    )
    fitted = tiled.lowpass + sc.ConvBPDN(sc.load_dictionary("conv-8x8x32"), 1).reconstruct(x)

    assert whole.objective != tiled.objective == pytest.approx(whole.objective, rel=2e-3)
    assert psnr(fitted, PHOTO) == pytest.approx(psnr(whole.reconstruct(), PHOTO), abs=0.05)
    assert_allclose(again.reconstruct(), fitted, atol=1e-5)
    assert again.objective == pytest.approx(
        0.5 * np.sum((fitted - PHOTO) ** 2) + 0.1 * np.abs(x).sum(), rel=1e-4
    )
    assert 0.9 * whole.objective < again.objective * (1 - again.gap) < whole.objective


def test_encoding_uses_the_learned_lam_in_the_images_units():
    learned = sc.learn_filters(PHOTO[:40, :40], (3, 3), 4, lam=0.3, n_iter=2)

    assert sc.encode(PHOTO[:20, :20], learned).lam == 0.3
    assert sc.encode(np.eye(20, dtype=np.uint8), learned).lam == 0.3 * 255


@pytest.mark.parametrize(("shape", "axis"), [((90,), None), ((3, 20, 21), 0), ((20, 21, 2), -1)])
def test_signals_and_colour_can_be_encoded(shape, axis, rng):
    image = rng.random(shape)
    expected = image if axis is None else np.moveaxis(image, axis, -1)

    assert_allclose(
        sc.encode(
            image, "conv-8x8x32" if shape[-1] == 2 else None, 0.0005, channel_axis=axis
        ).reconstruct(),
        expected,
        atol=0.05,
    )


@pytest.mark.parametrize(("pooling", "reduce"), [("max", np.max), ("mean", np.mean)])
def test_features_pool_the_codes(pooling, reduce):
    image = PHOTO[:150, :140]
    x = np.abs(sc.encode(image, "conv-8x8x32").coefficients.toarray()).reshape(150, 140, 32)
    expected = [
        [reduce(x[i : i + 16, j : j + 16], (0, 1)) for j in range(0, 140, 16)]
        for i in range(0, 150, 16)
    ]
    whole, tiled = (
        sc.extract_features(image, "conv-8x8x32", pool=16, pooling=pooling, memory=m)
        for m in (None, "9MB")
    )

    assert_allclose(whole, expected, atol=1e-6)
    assert 0 < np.linalg.norm(tiled - whole) < 0.1 * np.linalg.norm(whole)


def test_a_solve_that_cannot_fit_refuses_before_it_allocates():
    huge, problem = (
        np.broadcast_to(np.float32(1), (200_000, 200_000)),
        sc.ConvBPDN(sc.dct_filters(), 1),
    )
    tracemalloc.start()
    with pytest.raises(MemoryError, match=r"needs about .* GB.*sc\.encode"):
        problem.solve(huge)
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert used < 1e6


def test_the_limit_applies_to_direct_solves_and_to_tiles(monkeypatch):
    monkeypatch.setenv("SPARSECODE_MEMORY", "15 MB")
    with pytest.raises(MemoryError, match="allowed"):
        sc.ConvBPDN(sc.dct_filters(), 1).solve(PHOTO)
    assert sc.encode(PHOTO[:200, :200], "conv-8x8x32").gap < 0.2
    with pytest.raises(ValueError, match="limit"):
        sc.set_memory_limit("plenty")

"""What becomes of a Dask array's chunks: how often each is computed, their sizes and masks."""

import pickle
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import skimage
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.jobs.denoise_tile import WindowDenoiser
from sparsecode.runtime.lazy import call, cut
from tests.reference import planted

_rng = np.random.default_rng(0)
PHOTO = skimage.data.camera()[100:310, 100:330]
NOISY = (PHOTO + _rng.normal(0, 20, PHOTO.shape)).astype(np.float32)
GAPS = _rng.random(PHOTO.shape) < 0.05
FILTERS, BLUR = sc.dct_filters((3, 3)), np.ones((1, 3))
SEAMS = 1.0  # A twentieth of the noise.
UNEVEN = (103, 0, 107), (0, 110, 7, 113)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


JOBS = {
    "denoise": sc.denoise,
    "deblur": lambda x: sc.deblur(x, BLUR),
    "inpaint": lambda x: sc.inpaint(x, x > 250, texture=True),
    "fit_noise": sc.fit_noise,
    "encode": lambda x: sc.encode(x, FILTERS, 50),
    "features": lambda x: sc.extract_features(sc.denoise(x, 20), FILTERS, 50),
    "mmv": lambda x: sc.MMVBPDN(np.eye(210, 4), 9).solve(x, observed=x > 9).compute(),
    "learn_dictionary": lambda x: sc.learn_dictionary(x, 2, 50, n_iter=3),
    "learn_filters": lambda x: sc.learn_filters(x, (3, 3), 2, 50, n_iter=3),
}


@pytest.mark.parametrize("job", JOBS)
def test_each_chunk_is_computed_once(job):
    made = Counter()

    def upstream(block, block_id=None):
        made[block_id] += 1
        return block

    dask.compute(JOBS[job](da.from_array(NOISY, 105).map_blocks(upstream, meta=NOISY[:0, :0])))
    assert list(made.values()) == [1] * 6


def test_a_chain_denoises_each_tile_once(monkeypatch):
    tiles = []
    monkeypatch.setattr(WindowDenoiser, "__call__", lambda _, at, x, __: tiles.append(at) or x)
    JOBS["features"](da.from_array(np.tile(NOISY[:100, :100], (4, 4)), 100)).compute()

    assert len(tiles) == 16


@given(st.data())
def test_a_cut_is_the_slice(data):
    lengths = st.lists(st.integers(0, 4), min_size=1, max_size=4).filter(sum)
    chunks = tuple(tuple(data.draw(lengths)) for _ in range(2))
    values = np.ma.masked_less(_rng.random(tuple(map(sum, chunks))), 0.3)
    starts = [data.draw(st.integers(0, n - 1)) for n in values.shape]
    window = tuple(slice(start, start + data.draw(st.integers(1, 9))) for start in starts)
    found = call(np.ma.array, cut(da.from_array(values, chunks), window)).compute()

    assert found.tolist() == values[window].tolist()


@pytest.mark.parametrize("job", ["denoise", "deblur", "inpaint"])
def test_the_output_has_the_chunks_of_the_input_even_empty_ones(job):
    lazy = JOBS[job](da.from_array(NOISY, UNEVEN))

    assert lazy.chunks == UNEVEN
    assert np.abs(lazy.compute() - JOBS[job](NOISY)).mean() < SEAMS


def test_channels_keep_their_chunks_and_features_follow_the_image():
    colour = da.zeros((3, 300, 250), chunks=(1, 128, 96))

    assert sc.denoise(colour, channel_axis=0).chunks == colour.chunks
    assert sc.extract_features(colour[0]).chunks[:2] == ((16, 16, 6), (12, 12, 8))


def test_masked_chunks_give_what_a_masked_array_gives():
    hidden = GAPS.copy()
    hidden[:103, :110] = True  # A whole chunk.
    masked = np.ma.array(np.where(hidden, -9999, NOISY), mask=hidden)
    lazy = da.ma.masked_array(da.from_array(masked.data, UNEVEN), hidden)
    for job in (sc.denoise, lambda x: sc.deblur(x, BLUR)):
        found = job(lazy).compute()

        assert_array_equal(found.mask, hidden)
        assert np.abs(found - job(masked)).mean() < SEAMS
    codes, whole = sc.encode(lazy, FILTERS, 20).compute(), sc.encode(masked, FILTERS, 20)
    assert codes.objective == pytest.approx(whole.objective, rel=5e-3)


def test_inpaint_fills_masked_values():
    masked, none = np.ma.array(np.where(GAPS, -9999, NOISY), mask=GAPS), np.zeros_like(GAPS)
    expected = sc.inpaint(NOISY, GAPS)

    assert_array_equal(sc.inpaint(masked, none), expected, strict=True)
    assert np.abs(sc.inpaint(da.from_array(masked, 110), none).compute() - expected).mean() < 0.1


def test_masked_and_empty_chunks_of_signals_are_unobserved(rng):
    D, S = planted(rng, n_signals=30)
    known, chunks = rng.random(S.shape) < 0.8, (20, (10, 0, 5, 15, 0))
    known[:, 10:15] = False
    lazy = da.ma.masked_array(da.from_array(np.where(known, S, np.nan), chunks), ~known)
    result = sc.MMVBPDN(D, 0.1).solve(lazy)
    options = {"init": np.eye(20, 6), "n_iter": 2, "batch_size": None}

    assert result.x.chunks[1] == result.dual.chunks[1] == chunks[1]
    assert_allclose(result.compute().x, sc.MMVBPDN(D, 0.1).solve(S, observed=known).x, atol=1e-10)
    assert_allclose(
        sc.learn_dictionary(lazy, 6, 0.2, **options).dictionary,
        sc.learn_dictionary(S, 6, 0.2, observed=known, **options).dictionary,
        atol=1e-9,
    )


@pytest.mark.parametrize(
    ("image", "filters", "chunks", "axis"),
    [
        (NOISY, FILTERS, 50, None),
        (NOISY, FILTERS, (-1, 120), None),
        (NOISY, FILTERS, UNEVEN, None),
        (NOISY[:40, :40], FILTERS, -1, None),
        (np.dstack([NOISY, -NOISY]), FILTERS, 110, -1),
        (NOISY.ravel()[:900], sc.dct_filters((5,)), 200, None),
    ],
)
def test_lazy_codes_are_certified_and_saved_in_tiles(image, filters, chunks, axis, tmp_path):
    lazy = sc.encode(da.from_array(image, chunks), filters, 30, channel_axis=axis)
    lazy.save(tmp_path / "codes.npz").compute()
    codes, saved = pickle.loads(pickle.dumps(lazy)).compute(), sc.load_codes(tmp_path / "codes.npz")
    misfit = np.sum((saved.reconstruct() - image) ** 2, dtype=float)
    best = sc.encode(image, filters, 30, channel_axis=axis)

    assert [path.name for path in tmp_path.iterdir()] == ["codes.npz"]
    assert (saved.coefficients != codes.coefficients).nnz == 0 < codes.coefficients.nnz
    assert_array_equal(saved.lowpass, codes.lowpass, strict=True)
    assert saved.objective == pytest.approx(misfit / 2 + 30 * abs(saved.coefficients).sum(), 1e-5)
    assert saved.objective * (1 - saved.gap) <= best.objective * (1 + 1e-5)
    assert saved.gap == codes.gap == lazy.gap.compute() < 0.1


def test_no_task_gathers_the_codes_to_save_them(tmp_path):
    image, sizes = da.from_array(np.tile(NOISY, (2, 2)), 50), []
    with Callback(posttask=lambda key, result, *_: sizes.append(len(pickle.dumps(result)))):
        sc.encode(image, FILTERS, 10).save(tmp_path / "codes.npz").compute()

    assert max(sizes) < (tmp_path / "codes.npz").stat().st_size / 20

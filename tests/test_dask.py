"""On a real cluster of two worker processes, on the loopback address."""

import os
import pickle
import time

import dask
import dask.array as da
import imageio.v3 as iio
import numpy as np
import psutil
import pytest
import skimage
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.cli import run
from sparsecode.runtime.lazy import later
from tests.reference import planted

pytestmark = pytest.mark.xdist_group("cluster")
PHOTO = skimage.data.camera()[100:300, 100:340]
NOISY = (PHOTO + np.random.default_rng(0).normal(0, 20, PHOTO.shape)).astype(np.float32)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as connected:
        yield connected


def test_nothing_runs_until_it_is_asked_for():
    def explode(block):
        raise AssertionError("computed")

    image = da.zeros((200, 200), chunks=100).map_blocks(explode, meta=np.zeros((0, 0)))

    assert sc.denoise(image).shape == sc.inpaint(image, image > 0).shape == (200, 200)
    assert sc.extract_features(image).shape == (25, 25, 64)
    assert dask.is_dask_collection(sc.encode(image))
    assert sc.MMVBPDN(np.eye(200, 7), 1).solve(image).x.shape == (7, 200)
    with pytest.raises(TypeError, match="Dask"):
        sc.TV2D(1).solve(image)


def test_images_from_zarr_give_the_local_results(client, tmp_path, rng):
    da.from_array(NOISY, (100, 120)).to_zarr(tmp_path / "noisy.zarr")
    image, gaps = da.from_zarr(tmp_path / "noisy.zarr"), rng.random(PHOTO.shape) < 0.3
    lazy = sc.denoise(image), sc.inpaint(image, gaps), sc.extract_features(image, lam=80)
    (clean, filled, features), codes = dask.compute(*lazy), sc.encode(image, lam=80).compute()

    assert lazy[0].numblocks == (2, 2)
    assert np.abs(clean - sc.denoise(NOISY)).mean() < 0.02
    assert np.abs(filled - sc.inpaint(NOISY, gaps)).mean() < 0.1
    assert codes.objective == pytest.approx(sc.encode(NOISY, lam=80).objective, rel=1e-3)
    assert np.linalg.norm(features - sc.extract_features(NOISY, lam=80)) < 0.1 * np.linalg.norm(
        features
    )


def test_mmv_by_chunks_is_the_local_result(client, rng):
    D, S = planted(rng, n_signals=50)
    known = rng.random(S.shape) < 0.8
    problem = sc.MMVBPDN(D, sigma=rng.uniform(0.1, 0.2, 50), weights=rng.uniform(1, 2, (40, 50)))
    local = problem.solve(S, observed=known)
    spread = problem.solve(da.from_array(S, (7, 12)), observed=da.from_array(known, 9)).compute()

    assert_allclose(spread.x, local.x, atol=1e-10)
    assert (spread.objective, spread.converged) == (pytest.approx(local.objective), True)
    assert spread.gap < 1e-9


def test_learning_sums_its_statistics_across_workers(client, rng):
    S, images = planted(rng, n_signals=600)[1], rng.standard_normal((3, 20, 20))
    options = {"n_iter": 3, "batch_size": None}

    def atoms(S):
        return sc.learn_dictionary(S, 6, 0.2, init=np.eye(20, 6), **options).dictionary

    def filters(images):
        return sc.learn_filters(images, (3, 3), 4, 1, **options).dictionary

    assert_allclose(atoms(da.from_array(S, (20, 50))), atoms(S), atol=1e-9)
    assert_allclose(filters(da.from_array(images, (1, 20, 20))), filters(images), atol=1e-9)


def test_tasks_use_one_thread(client):
    assert later(sc.get_num_threads).compute() == 1


def test_killing_a_worker_changes_nothing(client):
    lazy = sc.denoise(da.from_array(np.tile(NOISY, (2, 2)), 100), 20)
    expected, victim = lazy.compute(), next(iter(client.run(os.getpid).values()))
    future, deadline = client.compute(lazy), time.monotonic() + 60
    while not any(client.processing().values()) and time.monotonic() < deadline:
        time.sleep(0.005)
    assert not future.done()
    psutil.Process(victim).kill()

    assert_array_equal(future.result(), expected)


def test_the_command_line_takes_a_scheduler(client, tmp_path):
    iio.imwrite(source := tmp_path / "in.png", PHOTO[:60, :60])
    cluster = ["--scheduler", client.scheduler.address]

    assert run(["denoise", str(source), str(tmp_path / "out.png"), "--sigma", "9", *cluster]) == 0
    assert_array_equal(iio.imread(tmp_path / "out.png"), sc.denoise(PHOTO[:60, :60], 9))
    assert (
        run(
            [
                "learn",
                str(source),
                "-o",
                str(tmp_path / "d.npz"),
                "--rounds",
                "2",
                "--kind",
                "patch",
                *cluster,
            ]
        )
        == 0
    )


def test_used_problems_methods_policies_and_results_pickle(rng):
    D, s = planted(rng)
    method = sc.methods.ADMM(penalty=sc.penalties.He())
    parts = sc.functions.LeastSquares(D, s), sc.functions.L1(0.1)
    for problem, data in [
        (sc.BPDN(D, 0.1, method=method), s),
        (sc.BPDN(D, 0.1), s),
        (sc.BasisPursuit(sc.operators.DCT(np.arange(40) % 2 == 0)), s),
        (sc.ConvBPDN(D[:4, :3], 0.05), s),
        (sc.TV1D(0.1), s),
        (sc.TV2D(0.1), D),
        (sc.Composite(*parts), np.zeros(40)),
    ]:
        result = problem.solve(data)
        twin, kept = pickle.loads(pickle.dumps((problem, result)))

        assert_allclose(twin.solve(data).x, kept.x, atol=1e-12)
        assert kept.status is result.status

import tracemalloc

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc


@given(st.integers(8, 20), st.integers(8, 20), st.integers(1, 8), st.sampled_from([(), (3,)]))
@example(8, 8, 1, ())
@example(8, 16, 1, ())
@example(9, 9, 1, ())
@example(17, 19, 5, ())
def test_patches_make_an_exact_round_trip(height, width, stride, channels):
    image = np.random.default_rng(0).random((height, width, *channels))
    patches = sc.extract_patches(image, 8, stride=stride)

    assert_array_equal(patches[:, -1], image[-8:, -8:].ravel())
    assert_array_equal(sc.assemble_patches(patches, image.shape, 8, stride=stride), image)


def test_overlaps_are_averaged():
    assert sc.assemble_patches([[1, 4], [2, 8]], (3,), 2).tolist() == [1, 3, 8]


def test_a_few_large_patches_allocate_only_themselves():
    image = np.zeros((2000, 2000))
    sc.extract_patches(image[:8, :8])
    tracemalloc.start()
    patches = sc.extract_patches(image, 100, max_patches=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert patches.shape == (10_000, 10)
    assert peak < 2 * patches.nbytes


def test_impossible_geometry_is_named():
    with pytest.raises(ValueError, match="shape"):
        sc.extract_patches(np.ones((4, 9)), 8)
    with pytest.raises(ValueError, match="patches must have shape"):
        sc.assemble_patches(np.ones((64, 3)), (9, 9))
    with pytest.raises(ValueError, match="stride"):
        sc.assemble_patches(np.ones((2, 2)), (7,), 2, stride=5)


def test_the_tikhonov_split_solves_its_normal_equations(rng):
    image = rng.random((2, 6, 7, 3))
    low, high = sc.tikhonov_split(image, 5, channel_axis=-1)
    padded = np.pad(low, [(0, 0), (1, 1), (1, 1), (0, 0)], "edge")
    laplacian = np.diff(padded, 2, 1)[:, :, 1:-1] + np.diff(padded, 2, 2)[:, 1:-1]

    assert_allclose(low - 5 * laplacian, image)
    assert_allclose(low + high, image)
    assert sc.tikhonov_split(image.astype(np.float32))[0].dtype == np.float32

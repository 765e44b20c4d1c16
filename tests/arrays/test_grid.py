import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

from sparsecode.arrays import grid
from sparsecode.runtime.progress import Progress


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "extent"),
    [((9,), (1,)), ((50,), (37,)), ((9, 11, 2), (3, 4)), ((5, 6, 7, 3), (2, 3, 7))],
)
def test_gathering_equals_numpy(shape, extent, dtype, rng):
    image = rng.random(shape).astype(dtype)
    corners = grid.corners_of(grid.grid_starts(shape, extent, [1] * len(extent)), shape)
    windows = sliding_window_view(image, extent + shape[len(extent) :])

    assert_array_equal(grid.gather(image, extent, corners), windows.reshape(len(corners), -1))


def test_averaging_equals_a_plain_loop(rng):
    image, extent = rng.random((19, 23, 2)), (3, 4)
    total, mass = np.zeros((2, *image.shape))
    for top in range(0, 17, 2):
        for left in [*range(0, 19, 2), 19]:
            window, weight = np.s_[top : top + 3, left : left + 4], 1.0 + top * 46 + left * 2
            total[window] += weight * (image[window] + weight)
            mass[window] += weight

    def work(starts):
        box, corners = grid.box_around(starts, extent), grid.corners_of(starts, image.shape)
        rows, inside = grid.gather(image, extent, corners), grid.corners_within(box, starts, 2)
        weights = 1.0 + corners
        return [(box, grid.summed(rows + weights[:, None], weights, extent, inside, image[box]))]

    starts = grid.grid_starts(image.shape, extent, (2, 2))
    assert_allclose(grid.average(work, starts, 10, image, Progress()), total / mass)

"""The patch kernels against plain NumPy, on awkward shapes."""

import numpy as np
import pytest
import scipy.fft
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparsecode.filters import groups
from sparsecode.filters.groups import Grouping, Matcher, Site
from sparsecode.noise.covariance import Covariance

shapes = st.tuples(st.integers(1, 5), st.integers(1, 12), st.integers(1, 45), st.integers(1, 3))
extents = st.tuples(st.integers(1, 2), st.integers(1, 4), st.integers(1, 7))
windows = st.tuples(st.integers(1, 3), st.integers(1, 6), st.integers(1, 40))


def block(corner, extent):
    return tuple(slice(at, at + n) for at, n in zip(corner, extent, strict=True))


def combinations(starts):
    return np.stack(np.meshgrid(*starts, indexing="ij"), -1).reshape(-1, 3)


def candidates(image, corner, extent, window):
    """The corners in the window of a patch, and their distances from it."""
    places = np.subtract(image.shape[:3], extent) + 1
    window = np.minimum(window, places)
    origin = np.clip(corner - window // 2, 0, places - window)
    corners = origin + np.array(list(np.ndindex(*window)))
    own = image[block(corner, extent)]
    return corners, np.array([np.sum((image[block(at, extent)] - own) ** 2) for at in corners])


def average(shape, extent, estimates):
    taper = groups._taper(extent, shape[3]).reshape(*extent, -1)
    values, weights = np.zeros((2, *shape))
    for corner, patch, weight in estimates:
        values[block(corner, extent)] += weight * taper * patch.reshape(taper.shape)
        weights[block(corner, extent)] += weight * taper
    return values / weights


def coloured(rng, channels):
    return Covariance.from_spectrum(rng.uniform(0.2, 2, (2, 4, 4, channels))).normalised()


@given(shapes, extents, windows, st.integers(1, 20), st.booleans())
def test_groups_hold_the_patch_and_its_nearest(shape, extent, window, size, ties):
    image = np.random.default_rng(0).random(shape)
    image = image.round() if ties else image
    matcher = Matcher(image, Grouping(extent, size, 3, window))
    starts = Site().starts(shape, matcher.extent, 3)
    box, found = matcher(starts)
    for corner, group in zip(combinations(starts), found, strict=True):
        members = np.transpose(np.unravel_index(group, image[box].shape[:3]))
        members += [span.start for span in box]
        corners, distances = candidates(image, corner, matcher.extent, window)
        chosen = (corners[:, None] == members).all(-1).any(1)

        assert corner.tolist() in members.tolist()
        assert chosen.sum() == len(group) == min(size, len(corners))
        assert_allclose(np.sort(distances[chosen]), np.sort(distances)[: len(group)], atol=1e-4)


@given(shapes, extents, st.integers(1, 40), st.booleans(), st.booleans(), st.sampled_from("fd"))
def test_the_wiener_filter_equals_numpy(shape, extent, size, mix, white, dtype):
    rng, level, window = np.random.default_rng(0), 0.7, (2, 5, 9)
    noisy, pilot, guide = rng.standard_normal((3, *shape)).astype(dtype)
    noise = Covariance.white(shape[3]) if white else coloured(rng, shape[3])
    extent = np.minimum(extent, shape[:3])

    def estimates():
        for corner in combinations(Site().starts(shape, extent, 3)):
            corners, distances = candidates(guide, corner, extent, window)
            group = corners[np.argsort(distances)[:size]]
            Y, X = (
                np.array([a[block(at, extent)].ravel() for at in group]) for a in (noisy, pilot)
            )
            (k, n), mean, X = Y.shape, Y.mean(0), X - X.mean(0)
            if mix:
                keep = X @ X.T @ np.linalg.inv(X @ X.T + n * level**2 * np.eye(k))
                clean, weights = keep @ (Y - mean), 1 / (1 / k + np.sum(keep**2, 1))
            else:
                keep = np.linalg.solve(X.T @ X + k * level**2 * noise.matrix(extent), X.T @ X)
                clean, weights = (Y - mean) @ keep, np.full(k, 1 / (1 + np.trace(keep)))
            yield from zip(group, mean + clean, weights, strict=True)

    grouping = Grouping(tuple(extent), size, 3, window, mix)
    found = groups.wiener(noisy, pilot, guide, noise, level, grouping)

    assert_allclose(found, average(shape, extent, estimates()), atol=2e-3 if dtype == "f" else 1e-9)


@given(shapes, extents, st.integers(1, 3))
def test_thresholding_equals_scipy(shape, extent, stride):
    noisy = np.random.default_rng(0).standard_normal((*shape[:3], 1))
    extent = np.minimum(extent, shape[:3])

    def estimates():
        for corner in combinations(Site().starts(shape, extent, stride)):
            codes = scipy.fft.dctn(noisy[block(corner, extent)], norm="ortho")
            kept = np.abs(codes) > 1.2
            kept.flat[0] = True
            yield corner, scipy.fft.idctn(codes * kept, norm="ortho"), 1 / kept.sum()

    found = groups.threshold_cosines(noisy, Covariance.white(1), 1.2, extent, stride, Site())

    assert_allclose(found, average(noisy.shape, extent, estimates()), atol=1e-10)


def test_bundles_of_channels_are_filtered_apart_in_common_groups(rng):
    noisy, pilot = rng.standard_normal((2, 1, 15, 17, 5))
    noise, grouping = coloured(rng, 5), Grouping((1, 3, 3), 20, 2, (1, 9, 9))
    found = groups.wiener(noisy, pilot, pilot, noise, 1, grouping._replace(channels=2))
    for some in (slice(0, 2), slice(2, 4), slice(4, 5)):
        apart = groups.wiener(
            noisy[..., some], pilot[..., some], pilot, noise.of(some), 1, grouping
        )

        assert_allclose(found[..., some], apart)


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30])
def test_distances_that_overflow_still_give_valid_corners(junk, rng):
    image = rng.random((1, 12, 12, 1)) * junk
    matcher = Matcher(image, Grouping((1, 3, 3), 10, 2, (1, 8, 8)))
    found = matcher(Site().starts(image.shape, matcher.extent, 2))[1]

    assert found.min() >= 0
    assert (np.array(np.divmod(found, 12)) <= 9).all()

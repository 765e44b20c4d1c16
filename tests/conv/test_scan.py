"""Each way to scan, against correlations by NumPy's FFT."""

import numpy as np
import pytest

from sparsecode.conv.correlators import Bytes, Direct, Spectral, correlators
from sparsecode.conv.halo import Halo
from sparsecode.conv.scan import PASSED_OVER, Request, Scanner
from tests.reference import Bank, gaussian

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)
WAYS = {
    "bytes": Bytes,
    "direct": lambda halo, gains: Direct(halo, gains, SINGLE),
    "by FFT": lambda halo, gains: Spectral(halo, gains, SINGLE),
    "by FFT in double": lambda halo, gains: Spectral(halo, gains, DOUBLE),
}
SHAPES = [((8, 8), (20, 23), 1), ((3, 5), (20, 23), 2), ((1, 1), (9, 40), 1), ((31,), (3000,), 3)]
SHAPES += [((70,), (20_000,), 1), ((5, 4), (90, 100), 1)]  # These take several batches of FFTs.


def scanned(way, filters, theta, levels, colours=-1, cut=0.0):
    """For thresholds of 5: the scan, and what it names when two threads share it."""
    halo, count = Halo(filters, theta.shape[1:-1]), len(levels)
    thresholds, cut = np.full((1, halo.n_atoms), 5 / halo.unit), cut / halo.unit
    ways, members = [WAYS[way](halo, 1 / (thresholds[0] + cut))], len(theta) if cut else None
    scanner = Scanner(ways, halo.geometry(len(theta)), thresholds, False, cut, members)
    endless = np.full(count, np.inf)
    request = Request(np.array(levels), np.zeros(count), endless, endless, np.full(count, colours))
    scan = scanner(
        halo.spread(theta, 1, float), halo.spread(np.ones(theta.shape), 1, float), request
    )
    end = count * theta[0, ..., 0].size
    return scan, np.concatenate([scan.names(slice(0, 77)), scan.names(slice(77, end))])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("extent", "grid", "channels"), SHAPES)
def test_a_scan_is_as_close_as_it_says(rng, way, extent, grid, channels):
    filters, theta = gaussian(rng, *extent, channels, 40), gaussian(rng, 3, *grid, channels)
    filters[..., 0], theta[0, :9] = np.abs(filters).max(), -np.abs(theta).max()  # The limit.
    scores = np.abs(Bank(filters, grid).adjoint(theta)).reshape(3, -1) / 5
    levels = np.quantile(scores, 0.99, axis=1)
    scan, named = scanned(way, filters, theta, [levels[0], PASSED_OVER, levels[2]])
    is_named = np.isin(np.arange(scores.size), named).reshape(3, -1)
    # The errors of bytes are the usual ones. On flat samples and taps, the roundings all add up.
    errors = scan.errors * (12 if way == "bytes" else 1)

    assert np.all(np.diff(named) > 0)
    assert not is_named[1].any()
    for k in (0, 2):
        assert errors[k] < (0.5 if way == "bytes" else 0.01) * scores[k].max()
        assert scores[k, ~is_named[k]].max() <= levels[k] + errors[k]
        assert scores[k, is_named[k]].min() >= levels[k] - errors[k]
        assert scan.tops[k] == pytest.approx(scores[k].max(), abs=errors[k])


@pytest.mark.parametrize("way", WAYS)
def test_the_two_colours_make_up_a_whole_scan(rng, way):
    filters, theta = gaussian(rng, 3, 3, 1, 7), gaussian(rng, 2, 11, 37, 1)
    whole, black, white = (scanned(way, filters, theta, [1.0] * 2, each)[1] for each in (-1, 0, 1))
    _, rows, columns, _ = np.unravel_index(black, (2, 11, 37, 7))

    assert len(whole) > 100
    assert not np.any((rows + columns) % 2)
    assert np.array_equal(np.sort(np.r_[black, white]), whole)


def test_a_scan_by_scipys_fft_names_the_same(rng, monkeypatch):
    filters, theta = gaussian(rng, 50, 2, 9), gaussian(rng, 2, 40_000, 2)
    expected = scanned("direct", filters, theta, [6.0] * 2)[1]
    monkeypatch.setenv("SPARSECODE_FFT", "scipy")

    assert len(expected) > 100
    assert np.array_equal(scanned("by FFT in double", filters, theta, [6.0] * 2)[1], expected)


@pytest.mark.parametrize("way", ["direct", "by FFT"])
@pytest.mark.parametrize("grid", [(18, 20), (120, 130)])
def test_a_joint_scan_names_the_members_of_the_groups_that_want_to_move(rng, way, grid):
    filters, theta = gaussian(rng, 4, 4, 1, 21), gaussian(rng, 3, *grid, 1)
    over = np.moveaxis(np.abs(Bank(filters, grid).adjoint(theta)) - 5, 0, -1).reshape(-1, 3)
    excess = np.linalg.norm(over.clip(0), axis=1, keepdims=True) - 2
    scan, named = scanned(way, filters, theta, [1.0], cut=2)
    is_named, margins = np.isin(np.arange(over.size), named), np.minimum(over, excess).ravel()
    slack = (5 + 2) * scan.errors[0]  # A member is named if the scan cannot rule it out.

    assert is_named.sum() > 100
    assert slack < 0.04
    assert is_named[margins > 1e-3].all()
    assert not is_named[margins < -slack - 1e-3].any()


@pytest.mark.parametrize(
    ("shape", "grid", "kinds"),
    [
        ((8, 8, 1, 64), (64, 64), [Bytes, Direct, Direct]),
        ((24, 24, 1, 48), (256, 256), [Bytes, Spectral, Spectral]),
        ((2000, 1, 3), (10**5,), [Spectral] * 2),
    ],
)
def test_short_filters_are_scanned_directly_and_long_ones_by_fft(shape, grid, kinds):
    ways = correlators(Halo(np.ones(shape), grid), np.ones(shape[-1]))

    assert list(map(type, ways)) == kinds

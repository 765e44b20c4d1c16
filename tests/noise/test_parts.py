"""The parts of the noise model, against closed forms and plain versions."""

import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sparsecode.noise import grain
from sparsecode.noise.curves import Curve
from sparsecode.noise.cutting import Frame, cut
from sparsecode.noise.field import field_on
from sparsecode.noise.levels import CURVES, fit_levels
from sparsecode.noise.photons import Line
from sparsecode.noise.rician import Rician
from sparsecode.noise.spectrum import Spectrum
from sparsecode.noise.texture import Mixture
from tests.noise.samples import GREY

SIZES = st.floats(1e-3, 1e3)


def blocks_of(image):
    return cut(image[None, None, ..., None], Frame((1, *image.shape), np.zeros((1, 3))))


@given(st.floats(-1e3, 1e3), SIZES, SIZES, SIZES, SIZES)
def test_a_curve_clips_nothing(low, span, first, middle, last):
    curve = Curve(
        low, low + span, first, 2 * (middle - first) / span, (first - 2 * middle + last) / span**2
    )
    values = low + span * np.sinh(np.linspace(-25, 25, 301))
    even = curve.stabilise(values)

    assert np.all(np.diff(even) > 0)
    assert np.isfinite(curve.restore(even)).all()
    assert_allclose(curve.restore(even[[0, -1]]), values[[0, -1]], rtol=0.6 * max(1, curve.bend))


def test_a_line_clips_nothing_below_its_root():
    line, below = Line(gain=2.0, offset=-200.0), np.array([-1e6, 0, 90, 99.9])

    assert_allclose(line.restore(line.stabilise(below)), below, atol=1e-6)


@pytest.mark.parametrize("looks", [2, 4, 30])
def test_stabilised_speckle_has_unit_variance_and_no_bias(looks):
    curve = Curve(0.01, 100, 0.01**2 / looks, 0.02 / looks, 1 / looks)
    even = curve.stabilise(scipy.stats.gamma(looks, scale=7 / looks).ppf(np.arange(0.5, 1e4) / 1e4))

    assert even.std() == pytest.approx(1, rel=0.03)
    assert curve.restore(even.mean()) == pytest.approx(7, rel=0.05)


@pytest.mark.parametrize("signal", [0, 0.5, 1, 3, 20])
def test_the_mean_of_a_magnitude_gives_its_signal(signal):
    assert Rician(2.0).restore(scipy.stats.rice(signal).mean()) == pytest.approx(
        2 * signal, abs=0.01
    )


def test_the_score_vanishes_at_the_true_level_and_points_to_it(rng):
    blocks = blocks_of(rng.normal(GREY, 10))
    mixture = Mixture(blocks, np.array([10.0]), None)
    levels, shares = np.zeros((1, len(blocks))), mixture.first_shares()
    for _ in range(20):
        shares = mixture.evidence(levels, shares).shares
    below, at, above = (mixture.evidence(levels + step, shares) for step in (-0.2, 0, 0.2))

    assert abs(at.score.sum() / at.information.sum()) < 0.03
    assert below.score.sum() > 0 > above.score.sum()
    assert at.likelihood > max(below.likelihood, above.likelihood)


@pytest.mark.parametrize(
    ("name", "variance"),
    [
        ("constant", lambda m: 100 + 0 * m),
        ("counts", lambda m: 2 * m),
        ("line", lambda m: 600 - 2 * m),
        ("speckle", lambda m: 0.03 * m**2),
        ("quadratic", lambda m: 600 - 0.04 * (m - 130) ** 2),
    ],
)
def test_the_simplest_curve_that_fits_is_chosen(name, variance, rng):
    ramp = np.tile(135 + 115 * np.cos(np.arange(512) / 25), (128, 1))
    levels = fit_levels(
        blocks_of(rng.normal(ramp, variance(ramp) ** 0.5)), np.zeros(1), CURVES, [1, 2], None
    )
    means = np.array([40, 130, 230])

    assert (levels.curve, levels.field) == (name, None)
    assert_allclose(levels.curves[0].variance(means), variance(means), rtol=0.12)


def test_a_tile_sees_its_part_of_the_field(rng):
    grid = rng.random((1, 25, 25))
    whole = field_on(grid, (1, 90, 70), (0, 0, 0), (1, 90, 70))

    assert_allclose(field_on(grid, (1, 90, 70), (0, 30, 8), (1, 40, 20)), whole[:, 30:70, 8:28])
    assert grid.min() < whole.min() < whole.max() < grid.max()


def test_blocks_against_a_plain_loop(rng):
    image = rng.integers(0, 3, (40, 43)).astype(float)
    blocks = blocks_of(image)
    corners = np.rint(blocks.places[:, 1:] * image.shape - 4).astype(int)
    squares = np.array([image[i : i + 8, j : j + 8] for i, j in corners])

    assert_allclose(blocks.means[:, 0], squares.mean((1, 2)))
    assert_allclose(blocks.energies[:, 0], 64 * squares.var((1, 2)))
    assert_allclose(blocks.repeats[:, 0], np.sum(np.diff(squares) == 0, (1, 2)) / 64)


def test_every_measure_of_a_grain_has_its_weights(rng):
    measured = grain.measures(Spectrum(blocks_of(rng.normal(GREY, 5))), None, None, False, False)

    with np.load(grain.WEIGHTS) as weights:
        assert list(measured) == list(weights["names"])
    assert grain.MARGINS[0] < grain.weigh(measured).margin < grain.MARGINS[1]

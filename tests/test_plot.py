import matplotlib.pyplot as plt
import numpy as np
import pytest

import sparsecode as sc
from sparsecode import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("name", "shape"),
    [("conv-8x8x64", (71, 71)), ("patch-64x96", (89, 89)), ("patch-rgb-192x256", (143, 143, 3))],
)
def test_a_mosaic_holds_every_atom(name, shape):
    assert plot.atoms(name).axes[0].images[0].get_array().shape == shape


def test_curves_maps_and_histories(rng):
    filters = sc.dct_filters((5,))
    result = sc.ConvBPDN(filters, 1, method="admm").solve(rng.standard_normal(50))
    residuals, rho, _ = plot.convergence(result).axes

    assert sum(len(ax.lines) for ax in plot.atoms(filters).axes) == 5
    assert sum(len(ax.lines) for ax in plot.coefficient_maps(result, 3).axes) == 3
    assert len(residuals.lines) == 2
    assert len(plot.convergence(sc.ConvBPDN(filters, 1).solve(np.arange(9))).axes) == 2  # No ρ.
    assert np.array_equal(rho.lines[0].get_ydata(), result.history["rho"])

import numpy as np
import pytest

import sparsecode as sc
from tests.reference import convolution_matrix, gaussian


@pytest.mark.parametrize("options", [{}, {"nonneg": True}, {"weights": [1, 2, 0.5, 1, 1, 3]}])
def test_a_trimmed_dual_is_feasible_and_shows_a_smaller_gap(rng, options):
    filters, image = gaussian(rng, 4, 4, 6), gaussian(rng, 24, 24)
    problem = sc.ConvBPDN(filters, 2.0, method="admm", **options)
    with pytest.warns(sc.ConvergenceWarning):  # Only a run that wants a gap trims.
        trimmed, scaled = (problem.solve(image, max_iter=25, **{k: 0}) for k in ("gap_tol", "tol"))
    theta = trimmed.dual.ravel()
    c = (theta @ convolution_matrix(filters[:, :, None], image.shape)).reshape(-1, 6)
    bound = theta @ (image.ravel() - theta / 2)

    assert np.max((c if "nonneg" in options else np.abs(c)) / options.get("weights", 1)) < 2 + 1e-9
    assert trimmed.gap == pytest.approx(1 - bound / trimmed.objective)
    assert trimmed.gap < 0.7 * scaled.gap

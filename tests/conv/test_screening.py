"""Screening at its real thresholds, on a photograph, against ADMM on all the coefficients."""

import numpy as np
import pytest
import scipy.signal
import skimage.data

import sparsecode as sc
from sparsecode.methods import ADMM

PHOTO = sc.tikhonov_split(skimage.data.camera()[100:228, 150:279] / 255)[1]
FILTERS = np.asarray(sc.load_dictionary("conv-8x8x32"), float)
_rng = np.random.default_rng(0)
CASES = {
    "filter weights": {"weights": _rng.uniform(0.5, 2, 32)},
    "map weights": {"weights": _rng.uniform(0.5, 2, (*PHOTO.shape, 32))},
    "nonneg": {"nonneg": True},
    "l2": {"l2": 0.05},
    "all": {"weights": _rng.uniform(0.5, 2, 32), "nonneg": True, "l2": 0.05},
}


def correlations(image):
    wrapped = np.pad(image, (0, 7), "wrap")
    return np.dstack(
        [scipy.signal.correlate(wrapped, d, "valid") for d in FILTERS.transpose(2, 0, 1)]
    )


@pytest.mark.parametrize("case", CASES)
def test_screening_keeps_the_answer_and_misses_no_coefficient(case):
    terms = CASES[case]
    problem = sc.ConvBPDN(FILTERS, 0.05, **terms, method="admm")
    screened = problem.solve(PHOTO, tol=1e-4)
    exact = sc.ConvBPDN(FILTERS, 0.05, **terms, method=ADMM(screening=False)).solve(PHOTO, tol=1e-4)
    pull = correlations(PHOTO - problem.reconstruct(screened.x)) - terms.get("l2", 0) * screened.x
    pull = pull if terms.get("nonneg") else np.abs(pull)

    assert 0 < np.mean(screened.x != 0) < 0.05
    assert np.abs(screened.x - exact.x).max() > 1e-9  # Or screening did not take place.
    assert screened.objective == pytest.approx(exact.objective, rel=1e-6)
    assert screened.n_iter == pytest.approx(exact.n_iter, rel=0.1)
    assert np.max(pull / (0.05 * terms.get("weights", 1))) < 1.05

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

import sparsecode as sc


def test_the_complete_dictionary_is_the_dct(rng):
    patch = rng.random((4, 6))
    expected = scipy.fft.dctn(patch, norm="ortho").ravel()

    assert_allclose(patch.ravel() @ sc.dct_dictionary((4, 6)), expected, atol=1e-13)


@pytest.mark.parametrize(
    ("shape", "count"), [((8, 8), 256), ((8, 8), 20), ((9,), 31), ((3, 1, 4), 50)]
)
def test_any_number_of_atoms_has_unit_norm_and_full_rank(shape, count):
    atoms = sc.dct_dictionary(shape, count)

    assert sc.dct_filters(shape, count).shape == (*shape, count)
    assert_allclose(np.linalg.norm(atoms, axis=0), 1)
    assert np.linalg.matrix_rank(atoms) == min(atoms.shape)

import pickle

import numpy as np
import pylops
import pytest
import pywt
import scipy.linalg
import scipy.ndimage
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sparsecode as sc
from sparsecode.operators import (
    DCT,
    Coils,
    Convolution,
    Fourier,
    Gradient,
    Hadamard,
    Restriction,
    SideBySide,
    Wavelet,
)
from tests.reference import gaussian

RNG = np.random.default_rng(1)
MASK, KERNEL = RNG.random((7, 10)) < 0.4, RNG.random((3, 4))
MAPS = gaussian(RNG, 3, *MASK.shape, dtype=complex)
ALL = np.ones(MASK.shape, bool)
OPERATORS = {
    "Restriction": Restriction(MASK),
    "Fourier": Fourier(MASK),
    "centred Fourier": Fourier(MASK, centred=True),
    "DCT": DCT(MASK),
    "Hadamard": Hadamard(RNG.random((4, 16)) < 0.5),
    "Wavelet": Wavelet(MASK.shape, "db2", 3),
    "Wavelet in 3-D": Wavelet((3, 5, 6), "sym4", 2),
    "Convolution": Convolution(KERNEL, MASK.shape),
    "complex Convolution": Convolution(KERNEL + 1j * KERNEL[::-1], MASK.shape),
    "Gradient": Gradient(MASK.shape),
    "Gradient in 1-D": Gradient([9]),
    "Gradient in 3-D": Gradient((3, 1, 4)),
    "Coils": Coils(MAPS, MASK, centred=True),
    "sampled wavelets": Fourier(MASK) @ Wavelet(MASK.shape, "haar"),
    "blurred wavelets": Convolution(KERNEL, MASK.shape) @ Wavelet(MASK.shape),
    "blurred cosines": Convolution(KERNEL, MASK.shape) @ DCT(np.ones(MASK.shape)).H,
    "cropped blur": Restriction(MASK) @ Convolution(KERNEL, MASK.shape),
    "zero filling": Fourier(MASK).H,
    "three bases": SideBySide(Fourier(ALL).H, 2 * scipy.sparse.eye_array(70), Wavelet(MASK.shape)),
    "a blur and spikes": SideBySide(Convolution(KERNEL, MASK.shape), np.eye(70)),
    "sampled bases": Restriction(MASK) @ SideBySide(DCT(ALL).H, Wavelet(MASK.shape)),
    "a crop and spikes": SideBySide(Restriction(MASK).H, np.eye(70)),
}
WITHOUT_SOLVE = {"Coils", "cropped blur", "zero filling", "a crop and spikes"}


def matrix_of(A):
    return A @ np.eye(A.shape[1])


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_has_its_adjoint_its_norm_and_its_solve(name, rng):
    A = pickle.loads(pickle.dumps(OPERATORS[name]))
    matrix, y = matrix_of(A), gaussian(rng, A.shape[0], dtype=complex)

    assert_allclose(matrix_of(A.H), matrix.conj().T, atol=1e-12)
    assert_allclose(A.H @ y, matrix.conj().T @ y, atol=1e-12)
    assert 1 - 1e-10 < A.spectral_norm / np.linalg.norm(matrix, 2) < 2
    assert hasattr(A, "solve_gram") == (name not in WITHOUT_SOLVE)
    if name not in WITHOUT_SOLVE:
        solved = A.solve_gram(y, 0.3)
        assert_allclose(matrix @ (matrix.conj().T @ solved) + 0.3 * solved, y, atol=1e-9)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_products_keep_single_precision_and_leave_their_input(name, dtype, rng):
    for A in (OPERATORS[name], OPERATORS[name].H):
        x = gaussian(rng, A.shape[1], dtype=dtype).astype(dtype)
        x.flags.writeable = False

        assert (A @ x).real.dtype == np.float32
        assert_allclose(A @ x, matrix_of(A) @ x, atol=1e-4)


def test_side_by_side_is_the_matrix_of_its_parts(rng):
    parts = gaussian(rng, 6, 2), gaussian(rng, 6, 3, dtype=complex), gaussian(rng, 6, 4)
    whole = SideBySide(
        parts[0], pylops.MatrixMult(parts[1], dtype=complex), scipy.sparse.csr_array(parts[2])
    )

    assert_allclose(matrix_of(whole), np.hstack(parts), atol=1e-14)
    assert_allclose(
        matrix_of(pickle.loads(pickle.dumps(whole)).H), np.hstack(parts).conj().T, atol=1e-14
    )
    assert whole.spectral_norm is None
    assert not hasattr(whole, "solve_gram")
    with pytest.raises(ValueError, match=r"same number of rows, got shapes \[\(6, 2\), \(2, 6\)"):
        SideBySide(parts[0], parts[0].T)


@pytest.mark.parametrize("shape", [(1 << 16,), (256, 160), (40, 32, 48)])
def test_large_wavelets_are_those_of_pywavelets_too(shape, rng):
    image, basis = gaussian(rng, *shape), Wavelet(shape, "db2", 3)
    expected = pywt.coeffs_to_array(pywt.wavedecn(image, "db2", "periodization", 3))[0].ravel()

    assert_allclose(basis.H @ image.ravel(), expected, atol=1e-12)
    assert_allclose(basis @ expected, image.ravel(), atol=1e-12)


def test_each_operator_does_what_it_says(rng):
    image = rng.random(MASK.shape)
    x, shift, unshift = image.ravel(), np.fft.fftshift, np.fft.ifftshift
    kspace = shift(np.fft.fft2(unshift(MAPS * image, (1, 2)), norm="ortho"), (1, 2))
    slopes = [np.diff(image, axis=n, append=image.take([-1], n)) for n in (0, 1)]
    kept = rng.random((8, 16)) < 0.5
    patterns = np.kron(scipy.linalg.hadamard(8), scipy.linalg.hadamard(16))[kept.ravel()]

    assert_allclose(Restriction(MASK) @ x, image[MASK])
    assert_allclose(Fourier(MASK) @ x, np.fft.fft2(image, norm="ortho")[MASK])
    assert_allclose(Fourier(MASK, True) @ x, shift(np.fft.fft2(unshift(image), norm="ortho"))[MASK])
    assert_allclose(Coils(MAPS, MASK, centred=True) @ x, kspace[:, MASK].ravel())
    assert_allclose(Coils(MAPS, MASK) @ x, np.fft.fft2(MAPS * image, norm="ortho")[:, MASK].ravel())
    assert_allclose(Gradient(MASK.shape) @ x, np.ravel(slopes))
    assert_allclose(matrix_of(Hadamard(kept)), patterns / 128**0.5)
    blurred = scipy.ndimage.convolve(image, KERNEL, mode="wrap")
    assert_allclose(Convolution(KERNEL, MASK.shape) @ x, blurred.ravel())


@pytest.mark.parametrize(
    ("shape", "name", "level"),
    [((64, 96), "db4", 3), ((230, 180), "db4", 1), ((256,), "coif2", 4), ((4, 8, 16), "haar", 2)],
)
def test_even_wavelets_are_those_of_pywavelets(shape, name, level, rng):
    image = gaussian(rng, *shape, dtype=complex)
    expected = pywt.coeffs_to_array(pywt.wavedecn(image, name, "periodization", level))[0]

    assert_allclose(Wavelet(shape, name).H @ image.ravel(), expected.ravel(), atol=1e-12)


@given(
    shape=st.lists(st.integers(2, 70), min_size=1, max_size=3),
    name=st.sampled_from(["haar", "db4", "sym5", "coif3"]),
    level=st.integers(1, 6),
)
def test_wavelets_of_any_shape_are_orthonormal(shape, name, level):
    W = Wavelet(shape, name, min(level, (max(shape) - 1).bit_length()))
    x = np.random.default_rng(0).standard_normal(W.shape[0])

    assert np.linalg.norm(W @ x) == pytest.approx(np.linalg.norm(x))
    assert_allclose(W.H @ (W @ x), x, atol=1e-9)


def test_an_odd_slice_is_as_sparse_as_an_even_one():
    down, across = np.ogrid[-90:91, -108:109]
    coefficients = Wavelet((181, 217)).H @ np.exp(-(down**2 + across**2) / 900).ravel()
    energies = np.sort(coefficients**2)

    assert energies[:-200].sum() < 1e-4 * energies.sum()


def test_large_products_are_the_same_on_two_threads(threads, rng):
    mask = rng.random((256, 512)) < 0.3
    x, maps = rng.random(mask.size), gaussian(rng, 3, *mask.shape, dtype=complex)
    shaped = Convolution(KERNEL, mask.shape), Gradient(mask.shape), Wavelet(mask.shape)
    for A in (*shaped, Coils(maps, mask), Hadamard(mask), DCT(mask)):
        threads(1)
        alone = A.H @ (A @ x)
        threads(2)
        assert_allclose(A.H @ (A @ x), alone, atol=1e-10)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_operators_of_pylops_work_as_they_are(dtype, rng):
    blur = pylops.signalprocessing.Convolve2D(MASK.shape, KERNEL.astype(dtype), dtype=dtype)
    b, basis = rng.random(MASK.size), Wavelet(MASK.shape)
    for A in (blur, blur @ basis, basis.H @ blur):
        matrix = np.array([A.matvec(unit) for unit in np.eye(MASK.size)]).T
        expected = sc.BPDN(matrix, 0.1).solve(b).objective

        assert sc.BPDN(A, 0.1).solve(b).objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DCT([0, 3, 7]), "mask"),
        (lambda: Hadamard(np.ones((4, 6))), "power of 2"),
        (lambda: Wavelet((6, 5), level=4), "level must be at most 3"),
        (lambda: Wavelet((8, 8), "bior2.2"), "orthogonal"),
        (lambda: Convolution(KERNEL, (2, 9)), "larger"),
        (lambda: Convolution([1, 2], (4, 4)), "kernel must have 2 dimensions"),
        (lambda: Coils(MAPS[0], MASK), "maps must have shape"),
        (lambda: Coils(0 * MAPS, MASK), "maps must not be zero"),
        (lambda: Fourier(MASK) @ Wavelet((8, 8)), "cannot multiply"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()

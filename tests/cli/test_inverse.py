import shlex
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.cli import psf, run

PHOTO = skimage.data.camera()[100:148, 200:260]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", PHOTO)
    rng, (down, across) = np.random.default_rng(0), np.mgrid[-1:1:48j, -1:1:60j]
    maps = np.array([np.exp(k * down + 1j * k * across) * (across > -0.9) for k in (-1, 0, 1)])
    images = np.fft.ifftshift(maps * PHOTO, (1, 2))
    kept = (rng.random(PHOTO.shape) < 0.5) | (down**2 + across**2 < 0.1)
    np.save("k.npy", kept * np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (1, 2)))
    np.save("maps.npy", maps)


def succeed(line):
    assert run(shlex.split(line)) == 0


def spread_of(kernel):
    """The mean and the covariance of the position."""
    places = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    weights = kernel.ravel() / kernel.sum()
    return np.c_[weights @ places, places.T * weights @ places]


def test_each_psf_has_the_centre_and_the_spread_of_its_shape():
    rising = np.array([-0.5, 0.75**0.5])

    assert_allclose(spread_of(psf.gaussian(2, (50, 50))), [[0, 4, 0], [0, 0, 4]], atol=0.02)
    assert_allclose(spread_of(psf.disc(6, (50, 50))), [[0, 9, 0], [0, 0, 9]], atol=0.15)
    expected = np.c_[[0, 0], 30**2 / 12 * np.outer(rising, rising)]
    assert_allclose(spread_of(psf.motion(30, 30, (50, 50))), expected, atol=0.3)
    assert_allclose(psf.motion(5, 90, (9, 50, 50)), np.full((1, 5, 1), 8))
    assert_allclose(psf.motion(4, 0, (50,)), [0.5, 1, 1, 1, 0.5])


@pytest.mark.parametrize(
    "blur", ["--motion 7 0", "--psf psf.png", "--psf psf.csv", "--psf psf.npy"]
)
def test_deblur_takes_the_psf_in_any_form(blur):
    blurred = scipy.ndimage.uniform_filter1d(PHOTO, 7)
    iio.imwrite("blurred.png", blurred)
    iio.imwrite("psf.png", np.full((1, 7, 3), 200, np.uint8))
    Path("psf.csv").write_text("1,1,1,1,1,1,1\n")
    np.save("psf.npy", np.ones(7))
    succeed(f"deblur blurred.png out.png {blur} --sigma 1")

    assert_allclose(iio.imread("out.png"), sc.deblur(blurred, np.ones((1, 7)), 1), atol=1)


def test_deblur_and_tv_take_volumes_and_signals(rng):
    stack = rng.integers(0, 200, (9, 16, 20), np.uint8)
    tifffile.imwrite("stack.tif", stack)
    np.save("line.npy", line := PHOTO.ravel() / 1.0)
    succeed("deblur stack.tif out.tif --disc 1 --volume --float --sigma 5")
    succeed("deblur line.npy out.npy --gaussian 2")
    succeed("tv stack.tif flat.tif --lam 20 --volume")

    expected = sc.deblur(stack.astype(np.float32), psf.disc(1, stack.shape), 5)
    assert_allclose(tifffile.imread("out.tif"), expected)
    assert_allclose(np.load("out.npy"), sc.deblur(line, psf.gaussian(2, line.shape)))
    assert_allclose(tifffile.imread("flat.tif"), sc.TV3D(20).solve(stack).x, atol=0.51)


def test_recover_makes_an_image_of_kspace_however_it_is_stored(capsys):
    kspace, maps = np.load("k.npy"), np.load("maps.npy")
    scipy.io.savemat("scan.mat", {"k": kspace.transpose(1, 2, 0), "s": maps.transpose(1, 2, 0)})
    np.save("one.npy", np.fft.fft2(PHOTO, norm="ortho"))
    succeed("recover k.npy x.npy --maps maps.npy --prior tv")
    assert "k.npy: 3 coils, 55% of k-space, centred" in capsys.readouterr().out
    succeed("recover scan.mat x.png --maps scan.mat --variable k --matrix-variable s --prior tv")
    succeed("recover one.npy x.tif --maps - --lam 1e-3 --real")

    x = np.load("x.npy")
    assert np.abs(x - PHOTO * maps.any(0)).mean() < 1.5
    assert_array_equal(iio.imread("x.png"), np.rint(255 * np.abs(x) / np.abs(x).max()))
    assert_allclose(tifffile.imread("x.tif"), PHOTO, atol=0.1)


def test_recover_makes_an_image_from_a_matrix(rng):
    image, A = np.kron(np.eye(2), np.ones((6, 8))), rng.standard_normal((90, 192))
    np.save("A.npy", A)
    np.save("b.npy", A @ image.ravel())
    succeed("recover A.npy b.npy x.npy --shape 12,16 --prior tv --noise 0.01 --nonneg")

    assert_allclose(np.load("x.npy"), image, atol=0.01)


def test_recover_finds_points_in_spite_of_outliers(rng):
    image, A = np.zeros((6, 8)), rng.standard_normal((60, 48))
    image[2, 3] = image[4, 1] = 1
    np.save("A.npy", A)
    np.save("b.npy", A @ image.ravel() + 50 * (np.arange(60) % 20 == 0))
    succeed("recover A.npy b.npy x.npy --shape 6,8 --prior l1 --loss l1 --lam 5")

    assert_allclose(np.load("x.npy"), image, atol=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("deblur in.png out.png", "name the blur"),
        ("deblur in.png out.png --disc 2 --gaussian 1", "name the blur"),
        ("deblur in.png out.png --gaussian 1e9", "larger than the image"),
        ("deblur in.png out.png --motion 1e9 3", "larger than the image"),
        ("deblur in.png out.png --motion 5 nan", "--motion must be finite"),
        ("deblur in.png out.png --psf black.png", "black.png: psf sums to zero"),
        ("deblur in.png black.png --psf black.png", "is also an input"),
        ("recover k.npy out.png", "or KSPACE OUT with --maps"),
        ("recover k.npy maps.npy out.npy", "see --maps"),
        ("recover k.npy maps.npy --maps maps.npy", "is also an input"),
        ("recover k.npy out.csv --maps maps.npy", "cannot hold a complex result"),
        ("recover k.npy out.png --maps small.npy", "small.npy: has shape (3, 4, 5)"),
        ("recover small.npy out.png --maps small.npy", "zero everywhere"),
        ("recover k.npy out.png --maps maps.npy --sigma 1", "--noise"),
        ("recover k.npy out.png --maps maps.npy --loss l1 --noise 1", "--loss excludes"),
        ("recover k.npy k.npy out.npy --prior tv", "give --shape or --maps"),
    ],
)
def test_bad_input_gives_one_line_and_no_file(line, message, capsys):
    iio.imwrite("black.png", np.zeros((3, 3), np.uint8))
    np.save("small.npy", np.zeros((3, 4, 5)))

    assert run(shlex.split(line)) != 0
    assert message in (error := capsys.readouterr().err)
    assert error.count("\n") == 1
    assert not list(Path().glob("out.*"))

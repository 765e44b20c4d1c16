"""Folders, and what a command does with a file's own notion of missing data."""

import io
import os
import shlex
import sys
from pathlib import Path

import imageio.v3 as iio
import nibabel
import numpy as np
import pytest
import tifffile
import tqdm
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.cli import run

FIRST, SECOND = np.random.default_rng(0).integers(0, 256, (2, 24, 32), np.uint8)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    iio.imwrite("raw/a.png", FIRST)
    iio.imwrite("raw/b.png", SECOND)


def status(line):
    return run(shlex.split(line))


def test_a_bad_file_in_a_folder_is_reported_and_the_others_are_done(capsys):
    Path("raw/aa.png").write_text("no picture")
    Path("raw/notes.doc").write_text("no input")

    assert status("tv raw new/clean --lam 9") == 1
    said = capsys.readouterr().err
    assert "aa.png: not a PNG" in said
    assert "1 of 3 files could not be used" in said
    assert sorted(os.listdir("new/clean")) == ["a.png", "b.png"]
    assert_array_equal(iio.imread("new/clean/b.png"), sc.TV2D(9).solve(SECOND).x.round())


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def test_one_bar_covers_a_batch_whose_names_the_console_cannot_encode(monkeypatch):
    bars, start = [], tqdm.tqdm.__init__
    monkeypatch.setattr(tqdm.tqdm, "__init__", lambda *a, **k: bars.append(a[0]) or start(*a, **k))
    terminal = Terminal(screen := io.BytesIO(), "ascii", write_through=True)
    for stream in ("stdout", "stderr"):
        monkeypatch.setattr(sys, stream, terminal)
    os.rename("raw/a.png", "raw/猫.png")

    assert status("denoise raw clean --sigma 9") == 0
    assert len(bars) == 1
    assert rb"\u732b.png" in screen.getvalue()
    assert Path("clean/猫.png").exists()


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_guards_compare_files_and_not_their_names(link, capsys):
    Path("other").mkdir()
    link(Path("raw/a.png").resolve(), "other/a.png")

    assert status("tv raw other --lam 9") == 1
    assert "would replace its input" in capsys.readouterr().err
    assert status("denoise raw/a.png out.png --figure other/a.png") == 1
    assert_array_equal(iio.imread("raw/a.png"), FIRST)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize("command", ["tv --lam 20", "denoise --sigma 20"])
def test_nodata_stays_void_and_does_not_bleed(command, dtype):
    voids = np.add.outer(np.arange(24), np.arange(32)) < 12
    heights = np.where(voids, -9999, 1000 + FIRST.astype(dtype) // 4)
    tifffile.imwrite("in.tif", heights, extratags=[(42113, 2, 0, "-9999")])

    assert status(f"{command} in.tif out.tif") == 0
    assert_array_equal(tifffile.imread("out.tif") == -9999, voids)
    assert_allclose(tifffile.imread("out.tif")[~voids], 1032, atol=32)
    assert status("inpaint in.tif - filled.tif") == 0
    assert_allclose(tifffile.imread("filled.tif"), 1032, atol=50)


def test_twelve_bits_are_smoothed_in_their_own_units():
    tifffile.imwrite("in.tif", values := 16 * FIRST.astype("u2"), bitspersample=12)

    assert status("tv in.tif out.tif --lam 99") == 0
    assert_array_equal(tifffile.imread("out.tif"), sc.TV2D(99).solve(values).x.round())


def test_a_hyperstack_is_a_volume_for_each_channel(rng):
    stack = rng.random((6, 2, 12, 12), np.float32)
    tifffile.imwrite("in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})

    assert status("tv in.tif out.tif --lam 0.1 --volume") == 0
    assert_allclose(tifffile.imread("out.tif")[:, 1], sc.TV3D(0.1).solve(stack[:, 1]).x, atol=1e-5)


def test_nifti_is_a_volume_and_a_fits_spectrum_is_a_signal(rng):
    volume = rng.random((8, 9, 10))
    nibabel.Nifti1Image(volume, np.eye(4)).to_filename("in.nii.gz")
    fits.writeto("in.fits", volume.ravel())

    assert status("tv in.nii.gz in.fits out --lam 0.1") == 0
    smooth = nibabel.load("out/in.nii.gz").get_fdata()
    assert_allclose(smooth.T, sc.TV3D(0.1).solve(volume.T).x, atol=1e-9)
    assert_allclose(fits.getdata("out/in.fits"), sc.TV1D(0.1).solve(volume.ravel()).x)


@pytest.mark.parametrize("planar", [False, True])
def test_a_volume_in_one_tiff_page_is_a_stack(planar, command):
    volume = np.random.default_rng(0).integers(0, 256, (5, 16, 32, 3), np.uint8)
    stored, layout = (np.moveaxis(volume, -1, 0), "separate") if planar else (volume, "contig")
    tifffile.imwrite("in.tif", stored, volumetric=True, photometric="rgb", planarconfig=layout)
    command("tv in.tif out.tif --lam 0")
    written = tifffile.imread("out.tif")

    assert np.array_equal(np.moveaxis(written, 1, -1) if planar else written, volume)

import shlex
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import skimage.data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile

import sparsecode as sc
from sparsecode.cli import masks, run

PHOTO = skimage.data.camera()[100:180, 200:300]
STROKE = np.pad(np.ones((8, 40), bool), [(30, 42), (30, 30)])
TONE = np.sin(np.arange(3000) / 7) + 0.3 * np.sin(np.arange(3000) / 3)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", PHOTO)


def succeed(line):
    assert run(shlex.split(line)) == 0


@pytest.mark.parametrize("flag", ["", "--invert"])
@pytest.mark.parametrize("colour", [(255, 255, 255), (0, 0, 0), (200, 30, 0)], ids=str)
def test_strokes_on_a_transparent_layer_mark_the_strokes(colour, flag, capsys):
    iio.imwrite("layer.png", np.uint8([*colour, 255]) * STROKE[..., None])
    succeed(f"inpaint in.png layer.png out.png {flag}")

    assert_array_equal(iio.imread("out.png"), sc.inpaint(PHOTO, STROKE))
    assert capsys.readouterr() == ("layer.png: fills 4% of the samples\nwrote out.png\n", "")


@pytest.mark.parametrize(("picture", "share"), [(PHOTO, 0.7), (0 * PHOTO, 0.2)])
def test_transparent_holes_in_a_picture_stay_holes(picture, share, rng, capsys):
    missing = rng.random(PHOTO.shape) < share
    iio.imwrite("holed.png", np.dstack([picture, np.uint8(255) * ~missing]))
    succeed("inpaint in.png holed.png out.png")

    assert_array_equal(iio.imread("out.png"), sc.inpaint(PHOTO, missing))
    assert not capsys.readouterr().err


def test_a_mask_is_read_once_and_an_inverted_one_warns(capsys, monkeypatch):
    iio.imwrite("mask.png", ~STROKE)
    iio.imwrite("other.png", PHOTO[::-1])
    Path("out").mkdir()
    paths, read = [], masks.Media.read
    monkeypatch.setattr(
        masks.Media, "read", lambda path, *rest: paths.append(path) or read(path, *rest)
    )
    succeed("inpaint in.png other.png mask.png out")

    assert paths.count("mask.png") == 1
    assert capsys.readouterr().err.count("marks 96% as missing, so it looks inverted") == 1


def test_a_large_hole_mentions_texture(capsys):
    iio.imwrite("mask.png", hole := np.pad(np.ones((30, 30), bool), [(25, 25), (35, 35)]))
    succeed("inpaint in.png mask.png out.png")
    assert "--texture" in capsys.readouterr().out
    succeed("inpaint in.png mask.png out.png --texture")

    assert "--texture" not in capsys.readouterr().out
    assert_array_equal(iio.imread("out.png"), sc.inpaint(PHOTO, hole, texture=True))


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"), [(np.int16, 32767, 0), (np.uint8, 127, 128), (np.float32, 1, 0)]
)
def test_declip_does_not_clip_again(dtype, scale, zero, capsys):
    stereo = np.c_[TONE, TONE / 2]
    samples = zero + scale * stereo.clip(-1, 1)
    wavfile.write("in.wav", 8000, (samples if scale == 1 else samples.round()).astype(dtype))
    succeed("declip in.wav out.wav")
    rate, written = wavfile.read("out.wav")
    said = capsys.readouterr()

    assert (rate, written.dtype) == (8000, dtype)
    assert_allclose((written - float(zero)) / scale, stereo / np.abs(TONE).max(), atol=0.03)
    assert "signal 2: found no clipping" in said.out
    assert "lowered the volume by 2.3 dB" in said.err


def test_declip_keeps_a_tables_units_and_refuses_an_image(capsys):
    Path("in.csv").write_text("v\n" + "\n".join(map(str, 5 * TONE.clip(-1, 1))))
    succeed("declip in.csv out.csv")

    assert_allclose(np.loadtxt("out.csv", skiprows=1), 5 * TONE, atol=0.01)
    assert run(["declip", "in.png", "out.png"]) == 1
    assert "this is an image" in capsys.readouterr().err

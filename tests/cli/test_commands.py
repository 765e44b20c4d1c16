import re
import shlex
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import skimage.data
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import sparsecode as sc
from sparsecode.cli import cli, run

PHOTO = skimage.data.camera()[100:140, 200:250]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    iio.imwrite("in.png", PHOTO)
    Path("in.csv").write_text("time,v\n0,0\n1,0\n2,\n3,4\n4,4\n")


def succeed(line):
    assert run(shlex.split(line)) == 0


def test_help_has_examples_and_does_not_load_numba(capsys):
    program = (
        "import sys; from sparsecode.cli import run\n"
        "run(['--version']); run(['denoise', '--help']); print('numba' in sys.modules)"
    )
    lines = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert (lines[0], lines[-1]) == (f"sparsecode {sc.__version__}", "False")
    for name in cli.commands:
        succeed(f"{name} --help")
        assert f"  sparsecode {name} " in capsys.readouterr().out


def test_denoise_keeps_alpha_and_takes_several_inputs(capsys):
    rgba = np.dstack([skimage.data.astronaut()[:40, :50], PHOTO])
    iio.imwrite("rgba.png", rgba)
    Path("out").mkdir()
    succeed("denoise in.png rgba.png out --sigma 9 --quiet")

    assert capsys.readouterr() == ("", "")
    assert_array_equal(iio.imread("out/in.png"), sc.denoise(PHOTO, 9))
    assert_array_equal(
        iio.imread("out/rgba.png"),
        np.dstack([sc.denoise(rgba[..., :3], 9, channel_axis=-1), PHOTO]),
    )
    succeed("denoise rgba.png out.jpg --figure pair.png")
    assert "cannot hold transparency" in capsys.readouterr().err
    assert iio.imread("pair.png").shape[1] == 1000


@pytest.mark.parametrize("style", ["0/1", "0/255", "bits", "rgb", "transparent", "inverted", "npy"])
def test_every_kind_of_mask(style, rng):
    missing = rng.random(PHOTO.shape) < 0.2
    white = np.uint8(255) * missing
    masks = {
        "0/1": white // 255,
        "bits": missing,
        "rgb": np.dstack([white, 0 * white, 0 * white]),
        "transparent": np.dstack([PHOTO, ~white]),
        "inverted": ~white,
    }
    np.save("mask.npy", missing) if style == "npy" else iio.imwrite(
        "mask.png", masks.get(style, white)
    )
    succeed(
        f"inpaint in.png mask.{'npy' if style == 'npy' else 'png'} out.png"
        + " --invert" * (style == "inverted")
    )

    assert_array_equal(iio.imread("out.png"), sc.inpaint(PHOTO, missing))


def test_tv_on_a_table_and_an_image(capsys):
    succeed("tv in.csv out.csv --lam 1 --plateaus -q")
    succeed("tv in.png out.png --lam 10 -q")
    succeed("inpaint in.csv - filled.csv -q")

    assert capsys.readouterr().out == "0\t2\t0.5\n2\t5\t3.5\n"
    assert Path("out.csv").read_text() == "time,v\n0,0.5\n1,0.5\n2,3.5\n3,3.5\n4,3.5\n"
    assert_array_equal(iio.imread("out.png"), sc.TV2D(10).solve(PHOTO).x.round())
    assert 0 < np.loadtxt("filled.csv", delimiter=",", skiprows=1)[2, 1] < 4


@pytest.mark.parametrize("kind", ["conv", "patch"])
def test_learn_then_encode_at_the_learned_lam(kind, capsys):
    succeed(
        f"learn in.png in.png -o d.npz --kind {kind} --size 4 --atoms 12 --lam 0.2 --rounds 5 -q"
    )
    succeed("encode in.png codes.npz --dictionary d.npz")
    printed = re.fullmatch(
        r"codes.npz: sparsity .*%.* PSNR (.*) dB, gap .*, time .* s\n", capsys.readouterr().out
    )
    codes = sc.load_codes("codes.npz")

    assert (codes.lam, codes.filters.shape) == (0.2 * 255, (4, 4, 1, 12))
    assert float(printed[1]) == pytest.approx(
        10 * np.log10(255**2 / np.mean((codes.reconstruct() - PHOTO) ** 2)), abs=0.01
    )


def test_learn_can_keep_the_filters_mean_at_zero():
    succeed("learn in.png -o d.npz --size 4 --atoms 3 --rounds 3 --zero-mean --nonneg -q")
    assert_allclose(np.mean(sc.load_dictionary("d.npz"), (0, 1)), 0, atol=1e-6)


def test_recover(rng, capsys):
    A, x = rng.standard_normal((20, 40)), 3 * np.eye(40)[7]
    np.savetxt("A.csv", A, delimiter=",")
    np.save("b.npy", A @ x)
    np.save("tall.npy", A[:, :3])
    succeed("recover A.csv b.npy x.txt")

    assert_allclose(np.loadtxt("x.txt"), x, atol=1e-10)
    assert run(["recover", "tall.npy", "b.npy", "y.npy"]) == 1
    assert "raise --sigma" in capsys.readouterr().err
    succeed("recover tall.npy b.npy y.npy --sigma 100")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise nothing.png out.png", "nothing.png: No such file"),
        ("denoise text.png out.png", "text.png: not a PNG"),
        ("denoise in.png no/out.png", "no/out.png: cannot be written"),
        ("denoise in.png out.xyz", "out.xyz: the name"),
        ("denoise in.png in.png out.png", "existing folder"),
        ("denoise in.png .", "would replace its input"),
        ("denoise in.png", "an input and an output"),
        ("denoise in.png out.png --sigma -1", "--sigma"),
        ("denoise in.png out.png --max-size 10", "in.png: holds 2,000 values"),
        ("denoise in.png out.png --memory lots", "--memory"),
        ("denoise in.png out.png --dictionary nope", "nope: is no file"),
        ("inpaint in.png in.csv out.png", "in.csv: has shape"),
        ("inpaint in.png in.png out.png", "in.png: is not a mask"),
        ("tv in.png new.png", "an image needs --lam"),
        ("tv in.csv out.wav --lam 1", "out.wav"),
        ("encode in.png out.png", "must end in .npz"),
        ("learn in.png row.csv -o d.npz", "row.csv: is a signal"),
        ("recover in.png in.csv x.npy", "in.png"),
        ("frobnicate", "No such command"),
    ],
)
def test_bad_input_gives_one_line_and_harms_nothing(line, message, capsys):
    Path("text.png").write_text("hello")
    np.savetxt("row.csv", PHOTO[0])
    Path("out.png").write_text("precious")
    before = {path: path.read_bytes() for path in Path().iterdir()}

    assert run(shlex.split(line)) in (1, 2)
    errors = capsys.readouterr().err.splitlines()
    assert len(errors) == 1
    assert message in errors[0]
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("time,T (K)\n0,5\n1,\n2,5\n", "time,T (K)\n0,5\n1,5.0\n2,5\n"),
        ("T,v\n5,1\n11,\n5,1\n", "T,v\n7.0,1\n7.0,1.0\n7.0,1\n"),
        ("date,2019\n1 May,1\n2 May,\n3 May,1\n", "date,2019\n1 May,1\n2 May,1.0\n3 May,1\n"),
        ("id,v\n#1001,1\n#1002,\n#1003,1\n", "id,v\n#1001,1\n#1002,1.0\n#1003,1\n"),
        ("time,v\nmin,degC\n0,1\n5,\n6,1\n", "time,v\nmin,degC\n0,1\n5,1.0\n6,1\n"),
        ("month,v\nJan,\nFeb,1.50\nMar,1.50\n", "month,v\nJan,1.5\nFeb,1.50\nMar,1.50\n"),
        ("# time,v\n1,3\n2,3\n3,3\n", "# time,v\n1,3\n2,3\n3,3\n"),
        ("nm,v\n700,1\n600,\n500,1\n", "nm,v\n700,1\n600,1.0\n500,1\n"),
    ],
)
def test_a_table_keeps_its_rows_its_header_and_its_time(before, after):
    Path("in.csv").write_text(before)
    succeed("tv in.csv out.csv --lam 1000")
    assert Path("out.csv").read_text() == after


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("tv two.npz two.npz --lam 1 --variable x", 1, "would lose the variable y"),
        ("tv two.npz out.npz --lam 1 --variable x", 0, "will not hold the variable y"),
        ("tv in.csv out.npy --lam 1", 0, "will not hold column 1"),
        ("tv points.csv out.csv --lam 1", 0, "for thousands, pass --decimal ,"),
        ("tv remark.csv out.csv --lam 1", 0, "skipped 1 comments"),
        ("tv clock.csv out.csv --lam 1", 1, "no column of numbers but the time"),
        ("tv stack.tif out.fits --lam 1", 0, "will not hold ImageJ's axes"),
        ("encode two.npz two.npz --variable x", 1, "is also an input"),
        ("recover two.npz in.csv out.csv", 1, "pick one with --matrix-variable"),
        ("inpaint in.png blank.png out.png", 0, "marks no sample"),
    ],
)
def test_nothing_is_lost_in_silence(line, status, message, capsys):
    np.savez("two.npz", x=np.arange(9.0), y=np.ones(3))
    Path("points.csv").write_text("time;v\n0;1.234\n1;987\n2;1.100\n")
    Path("remark.csv").write_text("v\n1\n# the lamp was changed\n2\n")
    Path("clock.csv").write_text("time,v\n0,a\n1,b\n")
    tifffile.imwrite("stack.tif", np.zeros((2, 3, 9, 9), np.uint8), imagej=True)
    iio.imwrite("blank.png", 0 * PHOTO)

    assert run(shlex.split(line)) == status
    assert message in capsys.readouterr().err
    assert np.load("two.npz").files == ["x", "y"]


def test_labels_mark_holes_and_an_image_that_is_its_own_mask_turns_opaque():
    labels = np.zeros_like(PHOTO)
    labels[5:8, 5:8], labels[20:23, 20:23] = 1, 3
    iio.imwrite("labels.png", labels)
    iio.imwrite("holed.png", np.dstack([PHOTO, np.uint8(255) * (labels == 0)]))
    succeed("inpaint in.png labels.png a.png")
    succeed("inpaint holed.png holed.png b.png")

    expected = sc.inpaint(PHOTO, labels > 0)
    assert_array_equal(iio.imread("a.png"), expected)
    assert_array_equal(iio.imread("b.png"), np.dstack([expected, np.full_like(PHOTO, 255)]))


def test_a_long_narrow_array_holds_signals(rng):
    np.save("in.npy", values := rng.standard_normal((50, 3)))
    succeed("tv in.npy out.npy --lam 1")
    assert_allclose(np.load("out.npy")[:, 1], sc.TV1D(1).solve(values[:, 1]).x)


@pytest.mark.parametrize("kind", ["conv", "patch"])
def test_a_blank_image_does_not_stop_learning(kind):
    iio.imwrite("blank.png", 0 * PHOTO)
    succeed(f"learn blank.png in.png -o d.npz --kind {kind} --atoms 4 --size 3 --rounds 4")
    assert_allclose(np.sum(np.asarray(sc.load_dictionary("d.npz")).reshape(-1, 4) ** 2, 0), 1, 1e-5)

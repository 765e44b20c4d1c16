import re
import shlex
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal

import sparsecode as sc
from sparsecode.cli import run
from tests.noise.samples import GREY, TONES, camera_shot, error, star_field


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stack(rng):
    frames = rng.poisson(np.tile(GREY[60:110, 90:150] / 4, (6, 1, 1))).astype(np.uint16)
    tifffile.imwrite("stack.tif", frames, photometric="minisblack")
    return frames


def succeed(line):
    assert run(["denoise", *shlex.split(line)]) == 0


def test_a_photograph_needs_no_option(rng, capsys):
    scene, shot = camera_shot(rng, 100)
    iio.imwrite("photo.jpg", shot, quality=85)
    succeed("photo.jpg out.jpg")

    assert re.match(r"photo.jpg: correlated noise, σ ≈ \d", capsys.readouterr().out)
    assert error(iio.imread("out.jpg"), scene) < 0.8 * error(iio.imread("photo.jpg"), scene)


def test_a_stack_goes_page_by_page_or_in_three_dimensions(stack, capsys):
    np.save("stack.npy", stack)
    succeed("stack.tif pages.tif --noise white")
    said = capsys.readouterr().out.splitlines()
    succeed("stack.tif volume.tif --volume --figure pair.png")
    succeed("stack.npy volume.npy --volume")

    assert (len(said), said[1][:30]) == (6, "stack.tif, page 2: white noise")
    assert_array_equal(tifffile.imread("pages.tif"), [sc.denoise(f, noise="white") for f in stack])
    assert_array_equal(
        [tifffile.imread("volume.tif"), np.load("volume.npy")], [sc.denoise(stack)] * 2
    )


def test_the_noise_of_one_frame_serves_all(stack):
    np.save("first.npy", stack[0])
    succeed("stack.tif out.tif --noise-from first.npy")

    assert_array_equal(
        tifffile.imread("out.tif")[3], sc.denoise(stack[3], noise=sc.fit_noise(stack[0]))
    )


def test_a_map_of_the_noise_serves_every_page_and_channel(stack, rng):
    levels = np.linspace(4, 20, stack.shape[2]) * np.ones(stack.shape[1:])
    np.save("levels.npy", levels)
    iio.imwrite("colour.png", colour := np.dstack(stack[:3]).astype(np.uint8))
    succeed("stack.tif out.tif --sigma-map levels.npy")
    succeed("colour.png out.png --sigma-map levels.npy")

    assert_array_equal(tifffile.imread("out.tif")[3], sc.denoise(stack[3], levels))
    assert_array_equal(iio.imread("out.png"), sc.denoise(colour, levels, channel_axis=-1))


@pytest.mark.parametrize("options", [{"noise": "speckle"}, {"noise": "rician", "sigma": 9}])
def test_a_named_noise_reaches_the_filter(options, stack):
    flags = " ".join(f"--{name} {value}" for name, value in options.items())
    succeed(f"stack.tif out.tif {flags}")

    assert_array_equal(tifffile.imread("out.tif")[1], sc.denoise(stack[1], **options))


def test_dim_counts_warn_and_float_keeps_their_flux(rng, capsys):
    counts = rng.poisson(star_field(rng, 4, 1.5)[0] - 99.85).astype(np.uint16)
    tifffile.imwrite("dim.tif", counts)
    succeed("dim.tif out.tif")
    assert "--float" in capsys.readouterr().err
    succeed("dim.tif out.tif --float")

    assert not capsys.readouterr().err
    assert_array_equal(tifffile.imread("out.tif"), sc.denoise(counts.astype(np.float32)))


def test_spikes_go_and_gaps_are_filled_in_a_table(rng):
    noisy = TONES[:1500] + rng.normal(0, 5, 1500)
    noisy[[300, 700]] = 9000, np.nan
    np.savetxt("in.csv", noisy, header="v", comments="")
    succeed("in.csv out.csv --despike")

    assert np.abs(np.loadtxt("out.csv", skiprows=1) - TONES[:1500]).max() < 10


def test_a_sigma_for_each_channel(rng):
    iio.imwrite("in.png", shot := camera_shot(rng)[1][:40, :40])
    succeed("in.png out.png --sigma 9,0,4")

    assert_array_equal(iio.imread("out.png"), sc.denoise(shot, [9, 0, 4], channel_axis=-1))
    assert_array_equal(iio.imread("out.png")[..., 1], shot[..., 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("page.png out.png --volume", "several pages"),
        ("stack.npy out.npy", "--volume"),
        ("page.png out.png --float", "use .tif"),
        ("page.png out.png --sigma 1,2", "each of the 1 channels"),
        ("page.png out.png --sigma much", "--sigma"),
        ("page.png out.png --sigma 1 --noise poisson", "--sigma means white noise"),
        ("page.png out.png --sigma 1 --sigma-map page.png", "--sigma-map says all"),
        ("page.png out.png --sigma-map stack.tif", "but page.png has 1 of shape"),
        ("page.png out.png --noise-from nothing.png", "nothing.png: No such file"),
    ],
)
def test_bad_options_give_one_line(line, message, stack, capsys):
    iio.imwrite("page.png", stack[0])
    np.save("stack.npy", stack)

    assert run(["denoise", *shlex.split(line)]) in (1, 2)
    (said,) = capsys.readouterr().err.splitlines()
    assert message in said
    assert not list(Path().glob("out.*"))

"""Whatever a command replaces is kept, unless it can be made again from the same input."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import scipy.io
import soundfile
from astropy.io import fits

NOISE = np.random.default_rng(0).integers(0, 256, (2, 24, 32), np.uint8)
WRITERS = {
    ".png": iio.imwrite,
    ".jpg": iio.imwrite,
    ".tif": iio.imwrite,
    ".fits": fits.writeto,
    ".npy": np.save,
    ".npz": lambda path, values: np.savez(path, x=values),
    ".mat": lambda path, values: scipy.io.savemat(path, {"x": values}),
    ".csv": lambda path, values: np.savetxt(path, values.ravel() + 0.5),
    ".wav": lambda path, values: soundfile.write(path, values.ravel() / 256, 8000),
    ".flac": lambda path, values: soundfile.write(path, values.ravel() / 256, 8000),
}


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize("suffix", WRITERS)
def test_an_original_is_kept_once_and_an_edited_result_again(suffix, command):
    for name, values in zip("ab", NOISE, strict=True):
        WRITERS[suffix](name + suffix, values)
    before, output = contents(), Path("b" + suffix)

    assert f"kept a backup as {output}.bak" in command(f"tv a{suffix} {output} --lam 9")
    assert "backup" not in command(f"tv a{suffix} {output} --lam 20")
    assert contents().keys() - before == {f"{output}.bak"}
    assert contents()[f"{output}.bak"] == before[output.name]

    edited = output.read_bytes() + b"a user's addition"
    output.write_bytes(edited)
    command(f"tv a{suffix} {output} --lam 9")
    assert contents()[f"{output}.bak2"] == edited


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_change_in_place_keeps_its_input(suffix, command):
    WRITERS[suffix](name := "a" + suffix, NOISE[0])
    for ending, lam in (("bak", 9), ("bak2", 20)):
        before = contents()[name]
        command(f"tv {name} {name} --lam {lam}")

        assert contents()[f"{name}.{ending}"] == before


@pytest.mark.parametrize("second", ["a.npy", "b.npy"], ids=["a changed input", "another input"])
def test_a_result_that_cannot_be_made_again_is_kept(second, command):
    np.save("a.npy", NOISE[0])
    command("tv a.npy out.npy --lam 9")
    result = contents()["out.npy"]
    np.save(second, NOISE[1])
    command(f"tv {second} out.npy --lam 9")

    assert contents()["out.npy.bak"] == result != contents()["out.npy"]


@pytest.mark.parametrize(
    "line",
    [
        "encode a.png old.npz",
        "learn a.png -o old.npz --rounds 1 --atoms 2 --size 3",
        "recover A.npy b.npy old.npz",
        "recover A.npy b.npy old.npz --shape 2,2 --prior tv --lam 1",
        "tv a.png new.png --lam 1 --figure old.svg",
    ],
)
def test_every_command_keeps_what_it_replaces(line, command):
    iio.imwrite("a.png", NOISE[0])
    np.save("A.npy", np.eye(4))
    np.save("b.npy", np.arange(4.0))
    old = next(word for word in line.split() if word.startswith("old"))
    Path(old).write_bytes(b"the only copy")
    command(line)

    assert contents()[f"{old}.bak"] == b"the only copy" != contents()[old]


def test_without_a_cache_every_file_is_kept(command, monkeypatch):
    iio.imwrite("a.png", NOISE[0])
    monkeypatch.setenv("XDG_CACHE_HOME", "a.png")
    for lam in (1, 9):
        command(f"tv a.png b.png --lam {lam}")

    assert sorted(contents()) == ["a.png", "b.png", "b.png.bak"]


def test_the_longest_name_is_written_and_kept(command):
    np.save("in.npy", np.arange(50.0))
    Path(name := "日" * 83 + "ab.npy").write_bytes(b"the only copy")
    command(f"tv in.npy {name} --lam 1")

    assert np.load(name).shape == (50,)
    assert b"the only copy" in contents().values()
    assert "too long" in command(f"tv in.npy x{name} --lam 1", 1)


def test_a_loop_of_links_is_one_bad_output_among_good_ones(command):
    for name in "ab":
        np.save(name, np.arange(50.0))
    Path("out").mkdir()
    Path("out/a.npy").symlink_to("a.npy")

    assert "a.npy: cannot be written (Too many levels" in command("tv a.npy b.npy out --lam 1", 1)
    assert np.load("out/b.npy").shape == (50,)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_during_a_write_leaves_the_old_file_and_nothing_else(number, tmp_path):
    (tmp_path / "out").write_text("old")
    program = (
        "import signal; from sparsecode.io.files import replacing\n"
        f"signal.signal({number}, signal.SIG_DFL)\n"
        f"with replacing('out') as file: file.write(b'new'); signal.raise_signal({number})"
    )

    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -number
    assert (os.listdir(tmp_path), (tmp_path / "out").read_text()) == (["out"], "old")

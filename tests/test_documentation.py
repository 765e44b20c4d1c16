"""Every example and every code block runs."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from imageio.v3 import imwrite
from scipy.io import wavfile

import sparsecode as sc
from sparsecode.cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = [path for path in sorted(ROOT.glob("examples/**/*.py")) if path.name != "report.py"]
SETUP = ("pip ", "make ", "dask ")  # These install the package, start a cluster, or run the tests.


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def make_inputs():
    """The files that the manual's commands name."""
    photo, rng = skimage.data.camera()[100:164, 200:264], np.random.default_rng(0)
    for name in ("photo.png", "noisy.png", "scratched.png"):
        imwrite(name, photo)
    imwrite("mask.png", np.eye(64, dtype=bool))
    Path("log.csv").write_text("time,voltage\n0,1.5\n1,1.25\n2,\n3,4.5\n")
    wavfile.write("loud.wav", 8000, np.int16((4e4 * np.sin(np.arange(900) / 7)).clip(-3e4, 3e4)))
    np.save("A.npy", A := rng.standard_normal((10, 20)))
    np.save("b.npy", A[:, 3])
    np.save("maps.npy", maps := np.stack([np.ones((64, 64)), np.tri(64)]))
    np.save("kspace.npy", np.fft.fft2(maps * photo) * (rng.random((64, 64)) < 0.6))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_inputs()
    namespace = {}
    for language, code in blocks(page):
        assert language in ("python", "sh", "text")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in code.splitlines() if language == "sh" else []:
            if not line.startswith(SETUP):
                program, *arguments = shlex.split(line, comments=True)
                assert (program, run(arguments)) == ("sparsecode", 0)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_examples_run_and_report(script, tmp_path):
    command = [sys.executable, script, *["--quick"] * (script.parent.name == "papers")]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"MPLBACKEND": "agg"})

    assert list(tmp_path.rglob("*.png")) or b"accuracy" in printed


def test_the_site_builds_with_its_maths_and_the_whole_api(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "--strict", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    reference = (tmp_path / "api" / "index.html").read_text(encoding="utf-8")

    assert "<math" in (tmp_path / "architecture" / "index.html").read_text(encoding="utf-8")
    assert [name for name in sc.__all__ if f'id="sparsecode.{name}"' not in reference] == []


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "sparsecode", source / "sparsecode", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    expected = {path.relative_to(source) for path in source.glob("sparsecode/**/*.*")}
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "wheel", "zip")

    assert {
        path.relative_to(tmp_path / "wheel") for path in tmp_path.glob("wheel/sparsecode/**/*.*")
    } == expected

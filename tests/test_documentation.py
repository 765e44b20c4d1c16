"""Every example and every code block runs."""

import os
import pydoc
import re
import runpy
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
HELPERS = "report", "gallery"
EXAMPLES = [path for path in sorted(ROOT.glob("examples/**/*.py")) if path.stem not in HELPERS]
SETUP = ("pip ", "make ", "dask ")  # These install the package, start a cluster, or run the tests.


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def make_inputs():
    """The files that the manual's commands name."""
    photo, rng = skimage.data.camera()[100:164, 200:264], np.random.default_rng(0)
    Path("raw_folder").mkdir()
    for name in ("photo.png", "noisy.png", "scratched.png", "raw_folder/a.png"):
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
        assert language in ("python", "sh", "text") or code.startswith('--8<-- "examples/')
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in code.splitlines() if language == "sh" else []:
            if not line.startswith(SETUP):
                program, *arguments = shlex.split(line, comments=True)
                assert (program, run(arguments)) == ("sparsecode", 0)


def output(name, folder, *arguments):
    (script,) = (path for path in EXAMPLES if path.stem == name)
    options = {"cwd": folder, "env": os.environ | {"MPLBACKEND": "agg"}, "encoding": "utf-8"}
    printed = subprocess.check_output([sys.executable, "-X", "utf8", script, *arguments], **options)
    assert [*folder.rglob("*.png"), *folder.rglob("*.jpg")]
    return printed


# What each example must show, in terms of the numbers that it prints.
CLAIMS = {
    "compressed_sensing": lambda n: (
        n["error of the spikes"] < 1e-9 < n["basis pursuit"] - n["least energy"] - 1
    ),
    "deblurring": lambda n: n["deblurred"] > n["blurred"] + 8,
    "declipping": lambda n: n["restored"] > n["recorded"] + 20,
    "demo": lambda n: n["denoised"] > n["noisy"] + 8 and n["coded"] > 30,
    "digits": lambda n: min(n["sparse codes"], n["for_classification"]) > n["raw pixels"] + 0.02,
    "heartbeats": lambda n: (
        n["missed by sparsecode"] + n["invented by sparsecode"] < 0.03 * n["marked beats"]
    ),
    "microscope": lambda n: n["the whole stack"] > n["one frame"] > n["counts"] + 12,
    "mri": lambda n: n["recovered"] > n["zero-filled"] + 15,
    "object_removal": lambda n: (
        2 * n["contrast of the smooth filling"] < n["contrast of the textured filling"] > 0.7
    ),
    "own_regulariser": lambda n: n["gap"] < 1e-4 and n["our own"] < n["the ℓ1 norm"] / 2,
    "penalty_policies": lambda n: max(n["Auto"], n["Normalised"]) < n["Fixed"] == 400,
    "phase_transition": lambda n: abs(n["limit at half the measurements"] - 0.385) < 0.03,
    "photograph": lambda n: n["denoised"] > n["noisy"] + 6,
    "total_variation": lambda n: (
        max(n["error of the steps"], n["error of the trend"]) < 0.1
        and n["ℓ1 fidelity"] > n["ℓ2 fidelity"] + 5
    ),
}


@pytest.mark.parametrize("name", [path.stem for path in EXAMPLES if path.parent.name == "examples"])
def test_an_example_shows_what_it_claims(name, tmp_path):
    lines = re.findall(r"^([^:\n]+): ([-+.e\d]+)$", output(name, tmp_path), re.M)
    numbers = {label: float(value) for label, value in lines}

    assert CLAIMS[name](numbers), numbers


def tables(name, folder):
    """Each table of a paper's script, as rows of cells without the header."""
    found = re.findall(r"(?:^\|.*\n)+", output(name, folder, "--quick"), re.M)
    return [[row[2:-2].split(" | ") for row in table.splitlines()[2:]] for table in found]


def column(table, index):
    return np.array([float(row[index]) for row in table])


def test_wohlberg_normalised_residuals_win_and_the_default_nears_the_best_fixed_rho(tmp_path):
    random, patches, filters = tables("wohlberg", tmp_path)
    plain, normalised, default = column(random, 1)
    ratios = [float(cell.split("= ")[1]) for row in [*patches, filters[0]] for cell in row[1:]]

    assert max(normalised, default) < plain / 2
    assert max(ratios) < 1.6


def test_bai_guo_chang_theta_hardly_matters_and_relaxing_helps(tmp_path):
    thetas, variants = tables("bai_guo_chang", tmp_path)
    relaxed, plain, customised, parameterised = column(variants, 1)

    assert np.ptp(column(thetas, 4)) < 0.2
    assert column(thetas, 4).max() < 10
    assert max(relaxed, customised) < min(plain, parameterised)


def test_kim_both_methods_keep_within_their_bounds(tmp_path):
    (rows,) = tables("kim", tmp_path)

    assert max(*column(rows, 3), *column(rows, 4)) < 1
    assert 0 < column(rows, 1)[1] < column(rows, 1)[0] / 5


def test_giselsson_falt_the_bounds_hold_and_quasi_newton_wins(tmp_path):
    bounds, methods = tables("giselsson_falt", tmp_path)

    assert column(bounds, 1).tolist() == [41, 41]
    assert column(methods, 1)[2:].max() < column(methods, 1)[:2].min() / 5


def test_ran_one_step_is_exact_only_in_the_exact_metric(tmp_path):
    (rows,) = tables("ran", tmp_path)
    errors = column(rows[:-1], 1)

    assert (errors[0] < 1e-10, rows[0][2]) == (True, "1")
    assert (np.diff(errors) > 0).all()


def test_an_incomplete_docstring_is_found():
    def double(x, factor=2) -> float:
        """Double it.

        Parameters
        ----------
        x : float
            The number.
        """

    faults = runpy.run_path(ROOT / "docs" / "docstrings.py")["faults"]
    assert faults(double) == ["the parameter factor", "Returns", "an example"]


def test_help_does_not_spell_out_type_aliases_and_the_citation_has_the_version():
    things = [
        getattr(module, name)
        for module in (sc, sc.functions, sc.operators, sc.methods)
        for name in module.__all__
    ]

    assert [each for each in things if "_SupportsArray" in pydoc.render_doc(each)] == []
    assert f"version: {sc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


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

"""Run the named benchmarks, or all, and rewrite their tables in docs/performance.md."""

import argparse
import importlib
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks.report import PAGE, fill, summarise

NAMES = ["circuit", "conv", "conv_models", "phases", "dense", "models", "agreement", "recovery"]
NAMES += ["tv", "steps", "splitting", "learning", "patterns", "restoration", "scale"]
COLUMNS = "work", "sparsecode", "peer", "figure", "accuracy"
# These need public test sets, which the project may not hold.
WITH_DATA = ["real_noise", "noise_kinds", "inverse", "gaps", "recordings", "features"]


def hardware():
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    model = re.search(r"model name\s*: (.*)", text)
    wide = ", AVX-512" if "avx512f" in text else ""
    return f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}{wide}"


def table(name, data):
    module = importlib.import_module(f"benchmarks.{name}")
    columns = getattr(module, "COLUMNS", COLUMNS)
    lines = ["| " + " | ".join(columns) + " |", "|---" * len(columns) + "|"]
    for row in module.rows(data) if name in WITH_DATA else module.rows():
        lines.append("| " + " | ".join(row) + " |")
        print(lines[-1], flush=True)
    versions = ", ".join(f"{each} {version(each)}" for each in ["numba", "numpy", *module.PEERS])
    return "\n".join([*lines, "", f"On {hardware()}, with {versions}."])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES + WITH_DATA)}"
    )
    parser.add_argument("--data", type=Path, help="the folder of public test sets")
    arguments = parser.parse_args()
    names = arguments.names or NAMES + WITH_DATA * bool(arguments.data)
    if unknown := set(names) - {*NAMES, *WITH_DATA}:
        parser.error(f"unknown benchmark {', '.join(unknown)}")
    if not arguments.data and set(names) & set(WITH_DATA):
        parser.error(f"{', '.join(WITH_DATA)} need --data")
    if not arguments.data and not arguments.names:
        print(f"Without --data, the tables {', '.join(WITH_DATA)} stay as they are.")
    for name in names:
        fill(
            PAGE.with_name("migrating.md") if name == "agreement" else PAGE,
            name,
            table(name, arguments.data),
        )
        summarise()

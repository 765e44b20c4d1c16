"""What the scripts in this folder share: the --quick flag, tables, and figures in out/papers."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import sparsecode as sc

_parser = argparse.ArgumentParser()
_parser.add_argument("--quick", action="store_true", help="small sizes, for a few seconds")
QUICK = _parser.parse_args().quick
warnings.simplefilter("ignore", sc.ConvergenceWarning)  # Some runs are meant not to converge.


def table(header, rows):
    """Print a Markdown table."""
    print()
    for cells in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells), "|")
    print(flush=True)


def panels(rows, columns):
    return plt.subplots(rows, columns, figsize=(4.2 * columns, 3.3 * rows), layout="constrained")


def save(figure, name):
    Path("out/papers").mkdir(parents=True, exist_ok=True)
    figure.savefig(f"out/papers/{name}.png", dpi=80)

"""Putting tables into the manual, and summing them up in the README and in one chart."""

import re
import statistics
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
PAGE, IMAGES = ROOT / "docs" / "performance.md", ROOT / "docs" / "img"
FAMILIES = {
    "circuit": "the circuit",
    "conv": "convolutional coding; ADMM",
    "conv_models": "other convolutional models",
    "dense": "lasso and OMP",
    "models": "groups, trees, low rank, choosing λ",
    "recovery": "basis pursuit",
    "tv": "total variation",
    "learning": "dictionary learning",
    "restoration": "denoising",
    "gaps": "inpainting",
    "inverse": "TV deblurring and MRI",
}
# A row that races another library: its peer's name, its lead in quality, and its speed ratio.
_RACE = re.compile(
    r"\| (?!our )([A-Za-z][A-Za-z0-9 -]*?) [\d.]+ (?:m?s|dB in).*?\| (?:(\S+) dB at )?([\d.]+)×"
)


def _around(path, name):
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    inside, after = rest.split(end)
    return before + start, inside, end + after


def fill(path, name, text):
    before, _, after = _around(path, name)
    path.write_text(f"{before}\n{text}\n{after}", encoding="utf-8")


def races(name):
    rows = (line.split(" | ", 2)[-1] for line in _around(PAGE, name)[1].splitlines())
    return [found.groups() for row in rows if (found := _RACE.match(f"| {row}"))]


def circuit_summary():
    """The worst row, which is the one that a user meets, and the median."""
    rows = [
        line for line in _around(PAGE, "circuit")[1].splitlines() if "×" in line.rpartition(")")[2]
    ]
    ratios = [float(each[2]) for each in races("circuit")]
    worst = rows[ratios.index(min(ratios))].split("|")[1].strip()
    return (
        f"The circuit is {len(ratios)} ordinary lassos, batches and pursuits on which nothing was "
        "tuned, each beside the\nfastest peer. "
        f"Its median is {statistics.median(ratios):.2g}×, and its worst row is {min(ratios):g}×: "
        f"{worst}."
    )


def summarise():
    lines = ["| work | peers | speed, from the worst case to the best |", "|---|---|---|"]
    figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
    for name, family in FAMILIES.items():
        if not (found := races(name)):
            continue
        peers = ", ".join(dict.fromkeys(re.sub(r" \d{4}$", "", each[0]) for each in found))
        ratios, leads = (
            [float(each[2]) for each in found],
            [float(each[1]) for each in found if each[1]],
        )
        quality = f", at {min(leads):+.1f} to {max(leads):+.1f} dB" if leads else ""
        lines.append(f"| {family} | {peers} | {min(ratios):g}× to {max(ratios):g}×{quality} |")
        colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
        ax.scatter(ratios, [family] * len(ratios), c=colours, alpha=0.7)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="the peer's time over ours; each dot is one benchmark")
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.grid(alpha=0.3)
    ax.invert_yaxis()
    figure.savefig(IMAGES / "speed.png", dpi=100)
    plt.close(figure)
    fill(ROOT / "README.md", "speed", "\n".join([*lines, "", circuit_summary()]))

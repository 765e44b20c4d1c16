"""The plateaus of a file's signals: printed, as a table, and as a figure."""

import os
from collections.abc import Sequence
from typing import Any

import click
import numpy as np

from sparsecode.cli.backups import safeguarded
from sparsecode.cli.media import Media
from sparsecode.io.files import FileError, check_writable, same_file, suffix_of
from sparsecode.io.table_writing import write_rows
from sparsecode.runtime.numerics import Array
from sparsecode.tv.one_d import plateaus

_MOST_PANELS = 8


def _runs(columns: Sequence[Array]) -> list[tuple[int, int, Any]]:
    """A channel with no sample in a plateau has the level NaN."""
    levels = np.stack(columns, 1)
    runs = plateaus(np.nan_to_num(levels), channel_axis=1)
    return [(start, stop, levels[start].tolist()) for start, stop, _ in runs]


def echo(fits: list[Array], joint: bool) -> None:
    groups = [fits] if joint else [[fit] for fit in fits]
    for number, group in enumerate(groups, 1):
        lines = [f"# signal {number}"] if len(groups) > 1 else []
        for start, stop, levels in _runs(group):
            lines.append("\t".join([str(start), str(stop), *(f"{each:.10g}" for each in levels)]))
        click.echo("\n".join(lines))


def check_target(path: str, paths: Sequence[str]) -> None:
    check_writable(path)
    if len(paths) > 2 or os.path.isdir(paths[0]) or suffix_of(path) not in (".csv", ".tsv", ".txt"):
        raise FileError(path, "--steps needs a single input, and a .csv, .tsv or .txt name")
    outputs = [os.path.join(paths[-1], os.path.basename(paths[0]))]
    if any(same_file(path, other) for other in [*paths, *outputs]):
        raise FileError(path, "--steps must differ from the input and the output")


def write(path: str, media: Media, fits: list[Array]) -> None:
    """A row for each plateau, with the times of its first and its last sample if there are any."""
    clock, rows = media.clock, []
    for name, fit in zip(media.names, fits, strict=True):
        for start, stop, (level,) in _runs([fit]):
            times = [clock.labels[start], clock.labels[stop - 1]] if clock else []
            rows.append([str(start), str(stop), f"{level:.10g}", *times, name])
    header = ["start", "stop", "level", *(["from", "to"] if clock else []), "signal"]
    with safeguarded(path, media.path):
        write_rows(path, header, rows)


def draw(media: Media, fits: list[Array]) -> Any:
    from matplotlib.figure import Figure

    clock, count = media.clock, min(len(fits), _MOST_PANELS)
    times = clock.values if clock else np.arange(len(fits[0]))
    figure = Figure(figsize=(10, 1 + 2.4 * count), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False)[:, 0]
    for panel, name, data, fit in zip(panels, media.names, media.items, fits, strict=False):
        panel.plot(times, data, color="0.65", linewidth=0.7)
        panel.plot(times, fit, color="tab:red", linewidth=1.5)
        panel.set_ylabel(name, parse_math=False)
    panels[-1].set_xlabel(clock.name if clock else "sample", parse_math=False)
    return figure

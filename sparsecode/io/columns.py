"""Which columns of a table are signals, and which tell the time."""

import re
import warnings

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.io import cells
from sparsecode.io.files import FileError, PathLike
from sparsecode.io.tables import Table

_TIME = re.compile(
    r"(t|(elapsed|unix|date)?[\s_]*time|timestamp|date|year|day|index|idx|sample|sec|seconds|ms"
    r"|zeit|temps|tiempo|)([\s_]*[(\[/].*|_(m?s|sec|min|h))?"
)


def pick(path: PathLike, text: str, width: int, header: list[str] | None) -> list[int]:
    names, columns = [name.strip().casefold() for name in header or []], []
    for word in (word.strip() for word in text.split(",")):
        if names.count(word.casefold()) == 1:
            columns.append(names.index(word.casefold()))
        elif word.isdecimal() and 1 <= int(word) <= width:
            columns.append(int(word) - 1)
        else:
            known = f" or one of {', '.join(header)}" if header else ""
            raise FileError(path, f"--columns: {word!r} must be a number from 1 to {width}{known}")
    return columns


def signal_columns(table: Table, wanted: str | None, matrix: bool) -> list[int]:
    width = len(table.rows[0][1])
    if wanted is not None:
        return pick(table.path, wanted, width, table.header)
    names = [cells.tidy(name) for name in table.header or []]
    named = [j for j, name in enumerate(names) if (name or not j) and _TIME.fullmatch(name)]
    # T is often a temperature: it is the time only if it is the first such name, and in order.
    clocks = [
        j
        for j in set(named) & set(table.numeric)
        if not re.match(r"t\b", names[j]) or (j == named[0] and _is_ordered(table, j))
    ]
    columns = [j for j in table.numeric if j not in clocks]
    if not matrix and columns[:1] == [0] and len(columns) > 1 and _is_clock(table):
        columns = columns[1:]
        message = "took column 1 for time and left it alone; --columns overrides that"
        warnings.warn(f"{table.path}: {message}", stacklevel=2)
    for j in set(range(width)) - set(table.numeric):
        text = [row[j].strip() for _, row in table.rows if not cells.is_missing(row[j])]
        dated = j in named
        if text and not dated and not re.search(r"\d[-/:.]\d+[-/:.]\d|\d:\d\d", text[0]):
            message = f"column {j + 1} holds text such as {text[0][:20]!r}, and is not used"
            warnings.warn(f"{table.path}: {message}", stacklevel=2)
    if not columns:
        raise FileError(table.path, "has no column of numbers but the time; see --columns")
    return columns


def _steps(table: Table, column: int) -> Array:
    """The differences down a column, turned so that a column in falling order rises."""
    steps = np.diff(table.read([column])[:, 0].real)
    return -steps if np.nansum(steps) < 0 else steps


def _is_ordered(table: Table, column: int) -> bool:
    return not (_steps(table, column) < 0).any()


def _is_clock(table: Table) -> bool:
    steps = _steps(table, 0)
    return len(steps) > 1 and steps.min() > 0 and steps.min() > 0.5 * np.median(steps)

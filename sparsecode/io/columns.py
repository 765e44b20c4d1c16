"""Which columns of a table are signals, and which tell the time or mark events."""

import re
import warnings

import numpy as np

from sparsecode.io import cells
from sparsecode.io.files import FileError, PathLike
from sparsecode.io.tables import Table
from sparsecode.runtime.numerics import Array

_TIME = re.compile(
    r"(t|(elapsed|unix|date)?[\s_]*time|timestamp|date|year|day|index|idx|sample|sec|seconds|ms"
    r"|zeit|temps|tiempo|)([\s_]*[(\[/].*|_(m?s|sec|min|h))?"
)
_MARKER = re.compile(
    r"(.*[\s_.-])?(mark(er)?|event|label|class|trig(ger)?|stim(ulus)?|flag|annotation|status|state"
    r"|id|counter|seq(uence)?|packet|frame|trial|epoch|row|nr|no\.|n|#|code|group|subject)s?([\s_.-]?(\d+|id|no|number))?"
)
DATED = re.compile(
    r"\d[-/:.]\d+[-/:.]\d|\d:\d\d|\b(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)[a-z]*\b.*\d\d",
    re.I,
)
_PADDED = re.compile(r"(?<![^\0])0\d")  # As in a postcode, or a serial number.
_LEAST_ROWS = 20  # In fewer, any signal of whole numbers can look like a marker or a counter.
_MOST_LEVELS = 16
_RARE = 0.1  # Of the steps: a label changes, and a counter skips or wraps, less often than this.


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


def named_for_time(table: Table) -> list[int]:
    """T is often a temperature: it is the time only if it is the first such name, and in order."""
    names = [cells.tidy(name) for name in table.header or []]
    named = [j for j, name in enumerate(names) if (name or not j) and _TIME.fullmatch(name)]
    doubtful = {j for j in named if j in table.numeric and re.match(r"t\b", names[j])}
    return [j for j in named if j not in doubtful or (j == named[0] and _is_ordered(table, j))]


def signal_columns(table: Table, wanted: str | None, matrix: bool, markers: bool) -> list[int]:
    """With `markers`, columns of markers, labels and counters are no signals."""
    width = table.width
    if wanted is not None:
        return pick(table.path, wanted, width, table.header)
    names = [cells.tidy(name) for name in table.header or []]
    named = named_for_time(table)
    columns = [j for j in table.numeric if j not in named]
    if not matrix and columns[:1] == [0] and len(columns) > 1 and opens_with_clock(table):
        columns = columns[1:]
        message = "took column 1 for time and left it alone; --columns overrides that"
        warnings.warn(f"{table.path}: {message}", stacklevel=2)
    for j in set(range(width)) - set(table.numeric):
        text, dated = table.first_text(j), j in named
        if text and not dated and not DATED.search(text):
            message = f"column {j + 1} holds text such as {text[:20]!r}, and is not used"
            warnings.warn(f"{table.path}: {message}", stacklevel=2)
    if not columns:
        raise FileError(table.path, "has no column of numbers but the time; see --columns")
    return _without_markers(table, columns, names) if markers and not matrix else columns


def _without_markers(table: Table, columns: list[int], names: list[str]) -> list[int]:
    whole = [j for j in columns if _is_whole(table, j)] if len(columns) > 1 else []
    named = [j for j in whole if names and _MARKER.fullmatch(names[j])]
    guessed = {j: kind for j in whole if j not in named and (kind := _kind_of_marker(table, j))}
    if len(named) + len(guessed) == len(columns):  # Something must be the signal.
        guessed = {}
    for j, kind in guessed.items():
        message = f"took column {j + 1} for {kind} and left it alone; --columns overrides that"
        warnings.warn(f"{table.path}: {message}", stacklevel=2)
    return [j for j in columns if j not in named and j not in guessed] or columns


def _is_whole(table: Table, column: int) -> bool:
    """Whether no cell has a fraction. Text is allowed, as labels may be 1, 2 and 2a."""
    fraction = re.compile(r"[.,]\d*[1-9]|\d[eE]-0*[1-9]")
    if not any(map(fraction.search, table.texts([column]))):
        return True
    decimal = table.decimal([column]) or "."  # It may be a form such as 1.2e+01.
    blocks = (cells.numbers(packed, decimal).real for packed in table.texts([column]))
    return not any((values[np.isfinite(values)] % 1).any() for values in blocks)


def _kind_of_marker(table: Table, column: int) -> str | None:
    """For a column of whole numbers."""
    in_quotes = column in table.dialect.quoted and not table.dialect.all_quoted
    if in_quotes or any(map(_PADDED.search, table.texts([column]))):
        return "labels"
    decimal = table.decimal([column]) or "."
    values = np.concatenate([cells.numbers(each, decimal).real for each in table.texts([column])])
    known = values[np.isfinite(values)]
    if len(values) < _LEAST_ROWS or not len(known):
        return None
    levels, steps = len(np.unique(known)), np.diff(known)
    if 2 * len(known) < len(values) and levels <= _MOST_LEVELS:
        return "markers"
    if levels == 2 or (1 < levels <= _MOST_LEVELS and np.mean(steps != 0) < _RARE):
        return "markers"
    step = np.median(steps) if len(steps) else 0
    return "a counter" if step and np.mean(steps != step) < _RARE else None


def _steps(table: Table, column: int) -> Array:
    """The differences down a column, turned so that a column in falling order rises."""
    steps = np.diff(table.read([column])[:, 0].real)
    return -steps if np.nansum(steps) < 0 else steps


def _is_ordered(table: Table, column: int) -> bool:
    return not (_steps(table, column) < 0).any()


def opens_with_clock(table: Table) -> bool:
    """Whether the first column moves one way only: about evenly, or for too long to be chance."""
    steps = _steps(table, 0)
    if len(steps) < 2 or not steps.min() > 0:
        return False
    return len(steps) >= _LEAST_ROWS or steps.min() > 0.5 * np.median(steps)

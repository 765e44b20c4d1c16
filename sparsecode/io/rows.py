"""The rows under a table's header: which are data, and which only stand among them."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sparsecode.io import cells, layout
from sparsecode.io.files import FileError, PathLike
from sparsecode.io.records import Block
from sparsecode.io.text import COMMENT_MARKS, holds_any, is_remark

_TOTAL = re.compile(
    r"\s*((grand|sub)[ -]?)?(totals?|totale|sums?|summe|gesamt|somme|suma|Σ)\b[^\0]*"
    r"|[^\0]* total\s*",
    re.I,
)
_STATISTIC = re.compile(
    r"\s*(mean|average|avg|median|min(imum)?|max(imum)?|st(d|andard)?[ .]?(dev\w*)?|sd|variance"
    r"|count|mittelwert|moyenne)\W*",
    re.I,
)
_UNUSUAL = *COMMENT_MARKS, "total", "sum", "gesamt", "somme", "σ"  # A quick test for all those.
_MOST_TOTALS = 0.3  # Of the rows. If there are more, the word is a label like any other.
_FOOTER = 12  # Rows at the end, which may hold statistics and notes.


class Shape(NamedTuple):
    width: int
    numeric: list[int]


class Aside(NamedTuple):
    """A row that is no data, and is written back as it is."""

    before: int  # The index, within its `Rows`, of the row of data that follows.
    line: int
    kind: str  # "blank", "comment" or "total".
    row: list[str]


class Rows(NamedTuple):
    """A block of data. The cells of a column are one string, which takes little memory."""

    lines: Sequence[int]
    columns: list[str]
    asides: list[Aside]

    def cells(self, column: int) -> list[str]:
        return self.columns[column].split(cells.SEPARATOR) if len(self.lines) else []


def data_rows(path: PathLike, blocks: Iterable[Block], shape: Shape) -> list[Rows]:
    body, waiting = [], Block([], [])
    for block in blocks:  # The last rows wait, as only the end of the file shows them for a footer.
        lines, rows = [*waiting.lines, *block.lines], waiting.rows + block.rows
        cut = max(len(rows) - _FOOTER, 0)
        if len(rows) > 10 * _FOOTER:
            body.append(_sorted(path, Block(lines[:cut], rows[:cut]), shape, cut))
            lines, rows = lines[cut:], rows[cut:]
        waiting = Block(lines, rows)
    body.append(_sorted(path, waiting, shape, _start_of_footer(waiting.rows, shape)))
    if not any(len(rows.lines) for rows in body):
        raise FileError(path, "has no complete row of numbers")
    _announce(path, body)
    return body


def _packed(rows: list[list[str]], width: int) -> list[str]:
    return [cells.SEPARATOR.join(column) for column in zip(*rows, strict=True)] or [""] * width


def _sorted(path: PathLike, block: Block, shape: Shape, footer: int) -> Rows:
    """Rows from the index `footer` on are no data."""
    if footer == len(block.rows) and set(map(len, block.rows)) == {shape.width}:
        columns = _packed(block.rows, shape.width)
        words = [column for j, column in enumerate(columns) if not j or j not in shape.numeric]
        if all(map(any, block.rows)) and not holds_any("".join(words).lower(), _UNUSUAL):
            return Rows(_compact(block.lines), columns, [])
    totals = [_is_labelled(row, _TOTAL, shape) for row in block.rows]
    few_totals = sum(totals) <= max(_MOST_TOTALS * len(totals), 1)
    lines, asides = [], []
    data: list[list[str]] = []
    for index, (line, row) in enumerate(zip(*block, strict=True)):
        if not layout.is_filled(row) or is_remark(row):
            kind = "comment" if layout.is_filled(row) else "blank"
            asides.append(Aside(len(data), line, kind, row))
        elif index >= footer or (totals[index] and few_totals):
            asides.append(Aside(len(data), line, "total", row))
        elif len(row) < shape.width or any(cell.strip() for cell in row[shape.width :]):
            raise FileError(
                path, f"line {line} has {len(row)} cells, where the others have {shape.width}"
            )
        else:
            lines.append(line)
            data.append(row[: shape.width])
    return Rows(_compact(lines), _packed(data, shape.width), asides)


def _compact(lines: Sequence[int]) -> Sequence[int]:
    unbroken = lines and lines[-1] - lines[0] == len(lines) - 1
    return range(lines[0], lines[-1] + 1) if unbroken else lines


def _is_labelled(row: list[str], word: re.Pattern[str], shape: Shape) -> bool:
    """Whether the first cell that holds anything is such a word."""
    return shape.width > 1 and bool(word.fullmatch(next(filter(str.strip, row), "")))


def _start_of_footer(rows: list[list[str]], shape: Shape) -> int:
    """Statistics, and notes that are too short to be data."""

    def is_footer(row: list[str]) -> bool:
        if not layout.is_filled(row) or is_remark(row):
            return True
        worded = row[0][:1].isalpha() and not any(map(cells.is_number, row))
        alone = 0 in shape.numeric and shape.width > 1 and not any(row[1:])
        is_sentence = worded and " " in row[0] and not cells.is_missing(row[0])
        is_note = is_sentence and (len(row) < shape.width or alone)
        return is_note or any(_is_labelled(row, word, shape) for word in (_TOTAL, _STATISTIC))

    start = len(rows)
    while start and is_footer(rows[start - 1]):
        start -= 1
    return start


def _announce(path: PathLike, body: list[Rows]) -> None:
    last = max(rows.lines[-1] for rows in body if len(rows.lines))
    asides = [aside for rows in body for aside in rows.asides if aside.line < last]
    if blank := [aside.line for aside in asides if aside.kind == "blank"]:
        message = f"{path}: skipped {len(blank)} blank rows, from line {blank[0]}; write NaN there"
        warnings.warn(f"{message} if they stand for missing samples", stacklevel=2)
    if remarks := [aside.line for aside in asides if aside.kind == "comment"]:
        message = f"skipped {len(remarks)} comments among the data, from line {remarks[0]}"
        warnings.warn(f"{path}: {message}", stacklevel=2)

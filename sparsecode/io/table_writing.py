"""Writing a table back in its own dialect, with new values in some of its columns."""

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TextIO

import numpy as np

from sparsecode.io import cells
from sparsecode.io.files import PathLike, replacing
from sparsecode.io.records import quoted
from sparsecode.io.rows import Rows
from sparsecode.io.tables import Dialect, Table
from sparsecode.io.text import holds_any, is_comment
from sparsecode.runtime.numerics import Array

_MAY_BE_FORMULA = re.compile(r"(^|\0)\s*([=@]|[-+](?![\d.,]*([eE][-+]?\d+)?(\0|$)))")


class _Writer:
    """The `csv` module cannot quote some columns and not others."""

    def __init__(self, file: TextIO, dialect: Dialect) -> None:
        self.file, self.dialect, self.guarded = file, dialect, 0
        self.special = dialect.delimiter, '"', "\n", "\r"

    def as_text(self, given: Sequence[str], is_header: bool = False) -> list[str]:
        """Text that a spreadsheet will not run as a formula."""
        risky = [cells.is_formula(cell, is_header) for cell in given]
        self.guarded += sum(risky)
        return ["'" + cell if flag else cell for cell, flag in zip(given, risky, strict=True)]

    def comment(self, line: str) -> str:
        """A spreadsheet knows no comments, and splits this line like any other."""
        if self.dialect.delimiter == " ":
            return line
        pieces = line.split(self.dialect.delimiter)
        for index, piece in enumerate(pieces):
            quote = '"' * piece.startswith('"')
            if not (cell := piece.removeprefix(quote))[:1].isspace():
                pieces[index] = quote + self.as_text([cell])[0]
        return self.dialect.delimiter.join(pieces)

    def _encoded(self, column: int, texts: Sequence[str], alone: bool) -> Sequence[str]:
        dialect = self.dialect
        if dialect.all_quoted:
            return list(map(quoted, texts))
        # Without quotes, an empty cell would vanish between spaces, or as a blank line.
        vanishes, is_text = alone or dialect.delimiter == " ", column in dialect.quoted
        if not (vanishes or is_text or holds_any("".join(texts), self.special)):
            return texts
        return [
            quoted(cell)
            if holds_any(cell, self.special)
            or (vanishes and not cell)
            or (is_text and not cells.is_missing(cell))
            else cell
            for cell in texts
        ]

    def columns(self, columns: Sequence[Sequence[str]]) -> None:
        encoded = (self._encoded(j, each, len(columns) == 1) for j, each in enumerate(columns))
        if lines := list(map(self.dialect.delimiter.join, zip(*encoded, strict=True))):
            self.line(self.dialect.line_end.join(lines))

    def row(self, row: Sequence[str]) -> None:
        self.columns([[cell] for cell in row]) if row else self.line("")

    def line(self, text: str) -> None:
        self.file.writelines([text, self.dialect.line_end])

    def aside(self, row: list[str]) -> None:
        if len(row) == 1 and is_comment(row[0]):
            self.line(self.comment(row[0]))
        else:
            self.row(self.as_text(row))


@contextmanager
def _writing(path: PathLike, dialect: Dialect) -> Iterator[_Writer]:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, dialect.encoding, "surrogateescape", newline="")
        yield (writer := _Writer(text, dialect))
        text.detach()
    if writer.guarded:
        message = f"put an apostrophe before {writer.guarded} cells that look like formulas"
        warnings.warn(f"{path}: {message}, so that no spreadsheet runs them", stacklevel=2)


def _delimiter_for(path: PathLike, decimal: str = ".") -> str:
    return "\t" if Path(path).suffix.lower() != ".csv" else "," if decimal == "." else ";"


def _formatted(values: Array, decimal: str) -> list[str]:
    """The shortest text that reads back as each value."""
    if values.dtype == np.float64:
        # Equal neighbours, which total variation makes, are formatted once.
        starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]][: len(values)])
        distinct = np.array(list(map(repr, values[starts].tolist())), object)
        texts = distinct.repeat(np.diff(starts, append=len(values))).tolist()
    else:
        texts = [str(value).strip("()") for value in values]
    return texts if decimal == "." else [each.replace(".", decimal) for each in texts]


def write_matrix(path: PathLike, values: Array) -> None:
    with _writing(path, Dialect(_delimiter_for(path))) as writer:
        for row in values:
            writer.line(writer.dialect.delimiter.join(_formatted(row, ".")))


def write_rows(path: PathLike, header: list[str], rows: list[list[str]]) -> None:
    with _writing(path, Dialect(_delimiter_for(path))) as writer:
        writer.row(writer.as_text(header, True))
        writer.columns([writer.as_text(column) for column in zip(*rows, strict=True)])


def write_table(path: PathLike, table: Table, columns: list[int], old: Array, new: Array) -> None:
    """`old` and `new` are the values of these columns. A cell whose value stays keeps its text."""
    decimal, dialect = table.decimal(columns) or ".", table.dialect
    if Path(path).suffix.lower() != Path(table.path).suffix.lower():
        dialect = replace(dialect, delimiter=_delimiter_for(path, decimal))
    with _writing(path, dialect) as writer:
        above = [writer.as_text(row, not is_comment(row[0])) for row in table.above]
        if dialect == table.dialect and not writer.guarded:
            writer.file.write(table.opening)
        else:
            for row in above:
                writer.row(row)
        start = 0
        for rows in table.body:
            span = slice(start, start + len(rows.lines))
            texts = list(map(rows.cells, range(table.width)))
            for j, packed in enumerate(rows.columns):
                if j in columns:
                    at = span, columns.index(j)
                    texts[j] = _updated(texts[j], old[at], new[at], decimal)
                elif holds_any(packed, "=@+-") and _MAY_BE_FORMULA.search(packed):
                    texts[j] = writer.as_text(texts[j])
            _write_rows(writer, rows, texts)
            start = span.stop


def _updated(given: list[str], old: Array, new: Array, decimal: str) -> list[str]:
    texts = _formatted(new, decimal)
    for index in np.flatnonzero((old == new) | (np.isnan(old) & np.isnan(new))).tolist():
        texts[index] = given[index]
    return texts


def _write_rows(writer: _Writer, rows: Rows, texts: list[list[str]]) -> None:
    done = 0
    for aside in rows.asides:
        writer.columns([column[done : aside.before] for column in texts])
        writer.aside(aside.row)
        done = aside.before
    writer.columns([column[done:] for column in texts])

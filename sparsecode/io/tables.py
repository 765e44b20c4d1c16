"""CSV, TSV and plain-text tables, read with what is needed to write them back alike."""

import codecs
import csv
import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.io import cells, layout
from sparsecode.io.files import FileError, PathLike, check_size, reading, replacing

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Table:
    path: PathLike
    above: list[list[str]]  # Titles, and the header last.
    header: list[str] | None
    rows: list[layout.Row]
    numeric: list[int]  # The columns that hold numbers.
    delimiter: str
    decimal: str | None
    encoding: str

    def read(self, columns: list[int]) -> Array:
        """These columns as (rows, columns), with NaN in empty cells."""
        chosen = (row[j] for _, row in self.rows for j in columns)
        decimal = self.decimal or cells.decimal_mark(chosen, self.delimiter)
        if decimal is None:
            cause = "a comma as in 1,234 may mark decimals or thousands; pass --decimal , or ."
            raise FileError(self.path, cause)
        return np.array([[self._value(row, j, decimal) for j in columns] for row in self.rows])

    def _value(self, row: layout.Row, column: int, decimal: str) -> complex | float:
        line, cell = row[0], row[1][column]
        value = cells.number(cell, decimal)
        if value is None or abs(value) == np.inf:
            where = f"line {line}, column {column + 1}: {cell.strip()[:40]!r}"
            cause = f"is not a finite number with {decimal!r} as its decimal mark"
            raise FileError(self.path, f"{where} {cause}")
        return value

    def write(self, path: PathLike, columns: list[int], values: Array) -> None:
        """Write the table back in its own style, with new values in these columns."""
        old = (row[j] for _, row in self.rows for j in columns)
        decimal = self.decimal or cells.decimal_mark(old, self.delimiter) or "."
        rows = [[cells.as_text(cell) for cell in row] for _, row in self.rows]
        for row, new in zip(rows, values, strict=True):
            for j, value in zip(columns, new, strict=True):
                if value != cells.number(row[j], decimal):
                    row[j] = _format(value).replace(".", decimal)
        above = [[cells.as_text(cell) for cell in row] for row in self.above]
        same_kind = Path(path).suffix.lower() == Path(self.path).suffix.lower()
        delimiter = self.delimiter if same_kind else delimiter_for(path, decimal)
        _write_rows(path, above + rows, delimiter, self.encoding)


def _format(value: complex) -> str:
    return str(value).strip("()")


def delimiter_for(path: PathLike, decimal: str = ".") -> str:
    return "\t" if Path(path).suffix.lower() != ".csv" else "," if decimal == "." else ";"


def write_matrix(path: PathLike, values: Array) -> None:
    rows = [[_format(value) for value in row] for row in values]
    _write_rows(path, rows, delimiter_for(path), "utf-8")


def _write_rows(path: PathLike, rows: list[list[str]], delimiter: str, encoding: str) -> None:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode(encoding, "surrogateescape"))


def read_table(path: PathLike, limit: int, delimiter: str | None, decimal: str | None) -> Table:
    with reading(path, "table"):
        check_size(path, Path(path).stat().st_size // 10, limit)  # About ten bytes a value.
        text, encoding = _decode(path, Path(path).read_bytes())
        lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
            delimiter, lines[0] = delimiter or declared[1], ""
        delimiter = delimiter or layout.find_delimiter(path, lines, decimal)
        rows = layout.split(lines, delimiter)
    width, numeric = layout.find_columns(path, rows)
    first = layout.find_data(path, rows, width, numeric)
    above = [row for _, row in rows[:first] if layout.is_filled(row)]
    data = layout.data_rows(path, rows[first:], width)
    numbers = (row[j] for _, row in data for j in numeric)
    if delimiter == ";" and decimal is None and cells.may_be_grouped(numbers):
        message = "took the point as in 1.234 for a decimal mark; for thousands, pass --decimal ,"
        warnings.warn(f"{path}: {message}", stacklevel=2)
    header = layout.find_header(above, width)
    check_size(path, len(data) * width, limit)
    return Table(path, above, header, data, numeric, delimiter, decimal, encoding)


def _decode(path: PathLike, data: bytes) -> tuple[str, str]:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and 4 * data[:4096].count(0) > len(data[:4096]):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, encoding = data.decode(encoding or "utf-8"), encoding or "utf-8"
    except UnicodeDecodeError:
        if encoding is not None:
            raise
        # Digits are the same in all legacy code pages, and other bytes are written back alike.
        text, encoding = data.decode("cp1252", "surrogateescape"), "cp1252"
    if re.search("[\0-\x08\x0e-\x19]", text):
        raise FileError(path, "is not a text table, nor a .npy, .npz, .mat or WAV file")
    return text, encoding

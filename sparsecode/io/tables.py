"""CSV, TSV and plain-text tables: finding the encoding, the delimiter, the header and the data."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sparsecode.core.arrays import Array
from sparsecode.io import cells
from sparsecode.io.files import FileError, PathLike, check_size, reading, replacing

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SAMPLE = 200  # Rows from which the layout is judged.
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")

Row = tuple[int, list[str]]  # A line's number, and its cells.


@dataclass(frozen=True)
class Table:
    path: PathLike
    above: list[list[str]]  # Titles, and the header last.
    header: list[str] | None
    rows: list[Row]
    numeric: list[int]  # The columns that hold numbers.
    delimiter: str
    decimal: str | None
    encoding: str

    def read(self, columns: list[int]) -> Array:
        """These columns as (rows, columns), with NaN in empty cells."""
        chosen = (row[j] for _, row in self.rows for j in columns)
        decimal = self.decimal or cells.decimal_mark(chosen, self.delimiter)
        if decimal is None:
            raise FileError(
                self.path,
                "a comma as in 1,234 may mark decimals or thousands; pass --decimal , or .",
            )
        return np.array([[self._value(row, j, decimal) for j in columns] for row in self.rows])

    def _value(self, row: Row, column: int, decimal: str) -> complex | float:
        line, cell = row[0], row[1][column]
        value = cells.number(cell, decimal)
        if value is None or abs(value) == np.inf:
            raise FileError(
                self.path,
                f"line {line}, column {column + 1}: {cell.strip()[:40]!r} is not a finite number "
                f"with {decimal!r} as its decimal mark",
            )
        return value

    def write(self, path: PathLike, columns: list[int], values: Array) -> None:
        """Write the table back in its own style, with new values in these columns."""
        old = (row[j] for _, row in self.rows for j in columns)
        decimal = self.decimal or cells.decimal_mark(old, self.delimiter) or "."
        rows = [[cells.as_text(cell) for cell in row] for _, row in self.rows]
        for row, new in zip(rows, values, strict=True):
            for j, value in zip(columns, new, strict=True):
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
        delimiter = delimiter or _find_delimiter(path, lines, decimal)
        rows = _split(lines, delimiter)
    width, numeric = _find_columns(path, rows)
    first = _find_data(path, rows, width, numeric)
    above = [row for _, row in rows[:first] if _is_filled(row)]
    data = _data_rows(path, rows[first:], width)
    header = _find_header(above, width)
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


def _is_comment(line: str) -> bool:
    """A spreadsheet's error value, such as #N/A or #DIV/0!, is a cell and no comment."""
    return bool(re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```)", line))


def _find_delimiter(path: PathLike, lines: list[str], decimal: str | None) -> str:
    """Judge by the last lines that hold numbers, as titles and headers come first."""
    filled = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines if line.strip()]
    filled = [line for line in filled if not _is_comment(line)]
    sample = [line for line in filled[-_SAMPLE:] if re.search(r"(^|[\s;|,])[-+−]?[.,]?\d", line)]
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in sample) > len(sample):
            return delimiter
    fields = [field for line in sample for field in line.split()]
    spaced = any(re.search(r"\d\s+[-+−.]?\d", line) for line in sample[len(sample) // 2 :])
    otherwise = " " if spaced else ";" if decimal == "," else ","
    if decimal == "," or not any("," in field for field in fields[len(fields) // 2 :]):
        return otherwise
    data = [line for line in sample if all(map(_DECIMAL_COMMA.fullmatch, line.split()))]
    if decimal == "." or 2 * len(data) <= len(sample) or data[-1] != sample[-1]:
        return ","
    # Lines such as 1,5 are two whole numbers or one decimal; a header or a leading zero tells.
    if spaced:
        return " "
    titles = [line for line in filled if not _DECIMAL_COMMA.fullmatch(line)]
    if titles and titles[-1].count(",") == 1:
        return ","
    if titles or any("," not in line or re.search(r",0\d|^-0,", line) for line in data):
        return ";"
    raise FileError(
        path, f"{data[0]!r} may be two columns or a decimal; pass --delimiter , or --decimal ,"
    )


def _split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    plain = (line.replace('"', "") if _is_comment(line) else line.rstrip(" ") for line in lines)
    reader = csv.reader(
        (line + "\n" for line in plain), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    return [(reader.line_num, row) for row in reader]


def _is_filled(row: list[str]) -> bool:
    return row == [""] or any(cell.strip() for cell in row)


def _find_columns(path: PathLike, rows: list[Row]) -> tuple[int, list[int]]:
    """The table's width, and the columns that hold more numbers than text."""
    sample = [row for _, row in rows if row and not _is_comment(row[0])]
    sample = [
        row for row in sample[:: len(sample) // _SAMPLE + 1] if any(map(cells.is_number, row))
    ]
    if not sample:
        raise FileError(path, "holds no numbers")
    width = max(Counter(map(len, sample)).items(), key=lambda pair: (pair[1], pair[0]))[0]
    full = [row for row in sample if len(row) == width]
    numeric = []
    for j, column in enumerate(zip(*full, strict=True)):
        filled = [cell for cell in column if not cells.is_missing(cell)]
        if 2 * sum(map(cells.is_number, filled)) > len(filled):
            numeric.append(j)
    if not numeric:
        raise FileError(path, "has no column of numbers")
    return width, numeric


def _find_data(path: PathLike, rows: list[Row], width: int, numeric: list[int]) -> int:
    """The index of the first row of data."""
    titled = False
    for index, (line, row) in enumerate(rows):
        if row == ["", *map(str, range(width - 1))]:  # The header that pandas writes.
            return index + 1
        if _is_data(row, numeric):
            return index
        if len(row) < width or _is_comment(row[0]):
            continue
        numbers = 2 * sum(cells.is_number(row[j]) for j in numeric) >= len(numeric)
        if numbers and titled and any(map(cells.is_number, row[:1] + row[2:])):
            return index  # Under a header, this is data with a bad cell, which is then reported.
        if numbers and all(cell.strip() for cell in row) and (width > 2 or cells.is_number(row[0])):
            warnings.warn(f"{path}: took line {line} for a header, numbers and all", stacklevel=2)
        titled = titled or all(row[j].strip() for j in numeric)
    return len(rows)


def _find_header(above: list[list[str]], width: int) -> list[str] | None:
    """The last row above the data, or the one before it if the last holds units."""
    full = [row[:width] for row in above[-2:] if len(row) >= width]
    if not above or len(above[-1]) < width:
        return None
    units = any(re.fullmatch(r"-|m?s|m?V|\[.*\]|\(.*\)", cell.strip()) for cell in full[-1])
    return full[0] if units and all(full[0][1:]) else full[-1]


def _is_data(row: list[str], numeric: list[int]) -> bool:
    """Whether this is the first row of data. One that merely starts like a number counts, so
    that a typing error there is reported and not taken for a header."""
    if len(row) <= numeric[-1] or not _is_filled(row) or _is_comment(row[0]):
        return False
    chosen = [row[j] for j in numeric]
    if all(cell.strip() == "" for cell in chosen) and len(row) > 1 and not row[0][:1].isdigit():
        return False  # A title, padded to the table's width.
    if all(cell.strip() == "-" for cell in chosen):
        return False  # A row of units.
    typo = re.compile(r"\s*[-+]?\d*[.,]\d\S*\s*")
    return all(cells.is_missing(c) or cells.is_number(c) or typo.fullmatch(c) for c in chosen)


def _data_rows(path: PathLike, rows: list[Row], width: int) -> list[Row]:
    data = [(line, row) for line, row in rows if _is_filled(row) and not _is_comment(row[0])]
    if not data:
        raise FileError(path, "has no complete row of numbers")
    for line, row in data:
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise FileError(
                path, f"line {line} has {len(row)} cells, where the others have {width}"
            )
    blank = [line for line, row in rows if not _is_filled(row) and line < data[-1][0]]
    if blank:
        warnings.warn(
            f"{path}: skipped {len(blank)} blank rows, from line {blank[0]}; "
            "write NaN there if they stand for missing samples",
            stacklevel=2,
        )
    return [(line, row[:width]) for line, row in data]

"""How a text table is laid out: its delimiter, its header, its columns and its rows of data."""

import csv
import re
import warnings
from collections import Counter

from sparsecode.io import cells
from sparsecode.io.files import FileError, PathLike

_SAMPLE = 200  # Rows from which the layout is judged.
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_UNIT = re.compile(r"-|%|[mµun]?[sVA]|min|h|[kM]?(Hz|Pa)|(°|deg)[CF]|\[.*\]|\(.*\)")

Row = tuple[int, list[str]]  # A line's number, and its cells.


def _is_comment(line: str) -> bool:
    """A spreadsheet's error value, such as #N/A, and a serial number, #1002, are cells."""
    return bool(re.match(r"\s*(#(?!N/A|[A-Z/0]+[!?]|\d+($|[,;|\t]))|%|//|```)", line))


def find_delimiter(path: PathLike, lines: list[str], decimal: str | None) -> str:
    """Judge by the last lines that hold numbers, as titles and headers come first."""
    filled = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in lines if line.strip()]
    remarks = [line for line in filled if _is_comment(line)]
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
    if (titles and titles[-1].count(",") == 1) or (
        not titles and remarks and re.fullmatch(r"\W*\w+,\w+", remarks[-1])
    ):
        return ","
    if titles or any("," not in line or re.search(r",0\d|^-0,", line) for line in data):
        return ";"
    raise FileError(
        path, f"{data[0]!r} may be two columns or a decimal; pass --delimiter , or --decimal ,"
    )


def split(lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    plain = (line.replace('"', "") if _is_comment(line) else line.rstrip(" ") for line in lines)
    ended = (line + "\n" for line in plain)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=False)
    return [(reader.line_num, row) for row in reader]


def is_filled(row: list[str]) -> bool:
    return row == [""] or any(cell.strip() for cell in row)


def find_columns(path: PathLike, rows: list[Row]) -> tuple[int, list[int]]:
    """The table's width, and the columns that hold more numbers than text."""
    sample = [row for _, row in rows if row and not _is_comment(row[0])]
    every = len(sample) // _SAMPLE + 1
    sample = [row for row in sample[::every] if any(map(cells.is_number, row))]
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


def find_data(path: PathLike, rows: list[Row], width: int, numeric: list[int]) -> int:
    """The index of the first row of data."""
    titled = False
    for index, (line, row) in enumerate(rows):
        if row == ["", *map(str, range(width - 1))]:  # The header that pandas writes.
            return index + 1
        if _is_data(row, numeric, titled):
            return index + _names_numbers(rows[index:], numeric, titled)
        if len(row) < width or _is_comment(row[0]):
            continue
        numbers = 2 * sum(cells.is_number(row[j]) for j in numeric) >= len(numeric)
        if numbers and titled and any(map(cells.is_number, row[:1] + row[2:])):
            return index  # Under a header, this is data with a bad cell, which is then reported.
        if numbers and all(cell.strip() for cell in row) and (width > 2 or cells.is_number(row[0])):
            warnings.warn(f"{path}: took line {line} for a header, numbers and all", stacklevel=2)
        titled = titled or all(row[j].strip() for j in numeric)
    return len(rows)


def find_header(above: list[list[str]], width: int) -> list[str] | None:
    """The last row above the data, or the one before it if the last holds units."""
    full = [row[:width] for row in above[-2:] if len(row) >= width]
    if not above or len(above[-1]) < width:
        return None
    units = any(_UNIT.fullmatch(cell.strip()) for cell in full[-1])
    return full[0] if units and all(full[0][1:]) else full[-1]


def _names_numbers(rows: list[Row], numeric: list[int], titled: bool) -> bool:
    """Whether the first row is a header such as date,2019,2020: whole numbers beside a word on
    top of dates, or years that follow one another."""
    first, below = rows[0][1], [row[0] for _, row in rows[1:4] if row]
    names = [first[j].strip() for j in numeric]
    if titled or 0 in numeric or not below or not all(name.isdecimal() for name in names):
        return False
    over_dates = first[0].strip().isalpha() and all(cell[:1].isdigit() for cell in below)
    years = len(names) > 1 and all(re.fullmatch(r"(19|20)\d\d", name) for name in names)
    return over_dates or (years and len({int(name) - k for k, name in enumerate(names)}) == 1)


def _is_data(row: list[str], numeric: list[int], titled: bool) -> bool:
    """Whether this is the first row of data. One that merely starts like a number counts, so
    that a typing error there is reported and not taken for a header."""
    if len(row) <= numeric[-1] or not is_filled(row) or _is_comment(row[0]):
        return False
    chosen = [row[j] for j in numeric]
    if all(cell.strip() == "" for cell in chosen) and len(row) > 1 and not row[0][:1].isdigit():
        return titled and 0 not in numeric  # Or else a title, padded to the table's width.
    if all(cell.strip() == "-" for cell in chosen):
        return False  # A row of units.
    typo = re.compile(r"\s*[-+]?\d*[.,]\d\S*\s*")
    return all(cells.is_missing(c) or cells.is_number(c) or typo.fullmatch(c) for c in chosen)


def data_rows(path: PathLike, rows: list[Row], width: int) -> list[Row]:
    data = [(line, row) for line, row in rows if is_filled(row) and not _is_comment(row[0])]
    if not data:
        raise FileError(path, "has no complete row of numbers")
    for line, row in data:
        if len(row) < width or any(cell.strip() for cell in row[width:]):
            raise FileError(
                path, f"line {line} has {len(row)} cells, where the others have {width}"
            )
    blank = [line for line, row in rows if not is_filled(row) and line < data[-1][0]]
    if blank:
        message = f"{path}: skipped {len(blank)} blank rows, from line {blank[0]}; write NaN there"
        warnings.warn(f"{message} if they stand for missing samples", stacklevel=2)
    if remarks := [line for line, row in rows if row and _is_comment(row[0])]:
        message = f"dropped {len(remarks)} comments among the data, from line {remarks[0]}"
        warnings.warn(f"{path}: {message}", stacklevel=2)
    return [(line, row[:width]) for line, row in data]

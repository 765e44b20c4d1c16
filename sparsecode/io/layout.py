"""How a text table is laid out: its delimiter, its header, and its columns of numbers."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence

from sparsecode.io import cells, records
from sparsecode.io.files import FileError, PathLike
from sparsecode.io.text import is_comment, is_remark

SAMPLE = 200  # Rows from which the layout is judged.
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?")
_QUOTED = re.compile(r'(?<![^\s,;|])"([^"]|"")*"(?![^\s,;|])')
# A first cell such as #ff0000 or %RH. Before a space, a number or a date, the mark is a comment's.
_LABEL = re.compile(r"^ *[#%](?![-+]?[\d.,]+([eE][-+]?\d+)?(\W|$))\w")
_UNIT = re.compile(r"-|%|[mµun]?[sVA]|min|h|[kM]?(Hz|Pa)|(°|deg)[CF]|\[.*\]|\(.*\)")

Row = tuple[int, list[str]]  # A line's number, and its cells.


def find_delimiter(path: PathLike, lines: list[str], decimal: str | None) -> str:
    """Judge by the last lines that hold numbers, as titles and headers come first."""
    if not any(re.search(r"\d", line) for line in lines if not is_comment(line)):
        lines = [_LABEL.sub("text", line) for line in lines]  # Every row begins like a comment.
    remarks = [line.strip() for line in lines if is_comment(line)]
    whole = _QUOTED.sub(_stand_in, "\n".join(line for line in lines if not is_comment(line)))
    filled = [line.strip(" ") for line in whole.split("\n") if line.strip()]
    sample = [line for line in filled[-SAMPLE:] if re.search(r"(^|[\s;|,])[-+−]?[.,]?\d", line)]
    for delimiter in "\t;|":
        if _separates_numbers(delimiter, sample):
            return delimiter
    later = sample[len(sample) // 2 :]
    spaced = any(re.search(r"\d\s+[-+−.]?\d", line) for line in later)
    otherwise = " " if spaced or _separates_numbers(" ", sample) else ";" if decimal == "," else ","
    if decimal == "," or not any("," in line for line in later):
        return otherwise
    data = [line for line in sample if _may_have_decimal_commas(line)]
    if decimal == "." or 2 * len(data) <= len(sample) or data[-1] != sample[-1]:
        return ","
    # Lines such as 1,5 are two whole numbers or one decimal; a header or a leading zero tells.
    if all(len(re.findall(r"\d,\d", line)) > 1 for line in data[-2:]):
        return " "
    titles = [line for line in filled if not _may_have_decimal_commas(line)]
    titles = [line for line in titles if not all(map(cells.is_missing, line.split()))]
    named = titles[-1:] or [line for line in remarks[-1:] if re.fullmatch(r"\W*\w+,\w+", line)]
    if named and named[0].count(",") == 1:
        return ","
    if titles or any("," not in line or re.search(r",0\d|^-0,", line) for line in data):
        return " " if otherwise == " " else ";"
    if spaced and all(map(_DECIMAL_COMMA.fullmatch, data[-1].split())):
        return " "
    raise FileError(
        path, f"{data[0]!r} may be two columns or a decimal; pass --delimiter , or --decimal ,"
    )


def _stand_in(quoted: re.Match[str]) -> str:
    """For a quoted cell. With a point, it cannot pass for half of a number such as 1,5."""
    return "0.0" if cells.is_number(quoted[0][1:-1]) else "text"


def _separates_numbers(delimiter: str, lines: list[str]) -> bool:
    rows = [line.split(delimiter) for line in lines if delimiter in line]
    numeric = [row for row in rows if any(cells.is_number(c) or cells.is_missing(c) for c in row)]
    return 2 * len(numeric) > len(lines)


def _may_have_decimal_commas(line: str) -> bool:
    """Whether it holds a number, and has commas only inside numbers such as 1,5."""
    fields = line.split()
    numbers = [field for field in fields if _DECIMAL_COMMA.fullmatch(field)]
    return bool(numbers) and all(field in numbers for field in fields if "," in field)


def header_cells(row: list[str], delimiter: str) -> list[str]:
    """A comment is one cell, but it may name the columns, as # time,v does."""
    if len(row) > 1 or not is_comment(row[0]):
        return row
    return records.split(row[0], delimiter)


def labelled_row(row: list[str], delimiter: str, width: int, numeric: list[int]) -> list[str]:
    """The cells of a seeming comment that is a row of data; any other row as it is.

    With a `width` of 0 the table's shape is not known yet, and one number is enough.
    """
    if len(row) != 1 or not _LABEL.match(row[0]) or 0 in numeric:
        return row
    found = records.split(row[0], delimiter)
    if not width:
        return found if any(map(cells.is_number, found)) else row
    fits = len(found) == width and all(
        cells.is_number(found[j]) or cells.is_missing(found[j]) for j in numeric
    )
    return found if fits else row


def is_filled(row: list[str]) -> bool:
    return row == [""] or any(cell.strip() for cell in row)


def mostly_numbers(column: Sequence[str]) -> bool:
    filled = [cell for cell in column if not cells.is_missing(cell)]
    return 2 * sum(map(cells.is_number, filled)) > len(filled)


def find_columns(path: PathLike, rows: list[Row]) -> tuple[int, list[int]]:
    """The table's width, and the columns that hold more numbers than text."""
    sample = [row for _, row in rows if row and not is_remark(row)]
    every = len(sample) // SAMPLE + 1
    sample = [row for row in sample[::every] if any(map(cells.is_number, row))]
    if not sample:
        raise FileError(path, "holds no numbers")
    width = max(Counter(map(len, sample)).items(), key=lambda pair: (pair[1], pair[0]))[0]
    full = [row for row in sample if len(row) == width]
    numeric = [j for j, column in enumerate(zip(*full, strict=True)) if mostly_numbers(column)]
    if not numeric:
        raise FileError(path, "has no column of numbers")
    return width, numeric


def find_data(path: PathLike, rows: list[Row], width: int, numeric: list[int]) -> int:
    """The index of the first row of data."""
    titled = False
    for index, (line, row) in enumerate(rows):
        if width > 1 and not titled and row == ["", *map(str, range(width - 1))]:
            return index + 1  # The header that pandas writes.
        if _is_data(row, numeric, titled):
            return index + _names_numbers(rows[index:], numeric, titled)
        if len(row) < width or is_remark(row):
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
    if len(row) <= numeric[-1] or not is_filled(row) or is_remark(row):
        return False
    chosen = [row[j] for j in numeric]
    if all(cell.strip() == "" for cell in chosen) and len(row) > 1 and not row[0][:1].isdigit():
        is_padded_title = 0 in numeric and bool(row[0].strip())
        return titled and not is_padded_title
    if all(cell.strip() == "-" for cell in chosen):
        return False  # A row of units.
    typo = re.compile(r"\s*[-+]?\d*[.,]\d\S*\s*")
    return all(cells.is_missing(c) or cells.is_number(c) or typo.fullmatch(c) for c in chosen)


def with_blank_rows(rows: list[Row], first: int, width: int) -> int:
    """Where the data begin if blank rows under the header count, as they may be missing samples."""
    while first and not is_filled(row := rows[first - 1][1]) and max(len(row), 1) == width:
        first -= 1
    return first

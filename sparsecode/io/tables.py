"""CSV, TSV and plain-text tables, read with what is needed to write them back alike."""

import re
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from sparsecode.io import cells, layout, records, text
from sparsecode.io.files import FileError, PathLike, check_size, reading
from sparsecode.io.rows import Rows, Shape, data_rows
from sparsecode.runtime.numerics import Array

_BYTES_PER_VALUE = 10  # Roughly, with the delimiter.
_LINE_ENDS = "\r\n", "\n", "\r"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str | None = None  # If the user gave it.
    encoding: str = "utf-8"
    line_end: str = "\n"
    quoted: frozenset[int] = frozenset()  # The columns whose quotes say that they are text.
    all_quoted: bool = False


@dataclass(frozen=True)
class Table:
    path: PathLike
    dialect: Dialect
    above: list[list[str]]  # Titles, and the header last.
    opening: str  # The same, as the file has it.
    header: list[str] | None
    numeric: list[int]  # The columns that hold numbers.
    body: list[Rows]

    @property
    def width(self) -> int:
        return len(self.body[0].columns)

    def texts(self, columns: Sequence[int]) -> list[str]:
        """The cells of these columns, packed as in `Rows`."""
        return [rows.columns[j] for j in columns for rows in self.body if len(rows.lines)]

    def first_text(self, column: int) -> str | None:
        """The first cell that is not missing."""
        filled = cells.filled(self.texts([column]))
        return next((cell.strip() for cell in filled if not cells.is_missing(cell)), None)

    def decimal(self, columns: Sequence[int]) -> str | None:
        return self.dialect.decimal or cells.decimal_mark(
            self.texts(columns), self.dialect.delimiter
        )

    def read(self, columns: list[int]) -> Array:
        """These columns as (rows, columns), with NaN in empty cells."""
        if (decimal := self.decimal(columns)) is None:
            cause = "a comma as in 1,234 may mark decimals or thousands; pass --decimal , or ."
            raise FileError(self.path, cause)
        blocks = [[self._values(rows, j, decimal) for j in columns] for rows in self.body]
        return np.concatenate([np.stack(block, axis=1) for block in blocks])

    def _values(self, rows: Rows, column: int, decimal: str) -> Array:
        values = cells.numbers(rows.columns[column], decimal) if len(rows.lines) else np.zeros(0)
        if (bad := np.isinf(values)).any():
            index = int(bad.argmax())
            cell = rows.cells(column)[index].strip()[:40]
            where = f"line {rows.lines[index]}, column {column + 1}: {cell!r}"
            raise FileError(
                self.path, f"{where} is not a finite number with {decimal!r} as its decimal mark"
            )
        return values


def read_table(path: PathLike, limit: int, delimiter: str | None, decimal: str | None) -> Table:
    with reading(path, "table"):
        encoding = text.find_encoding(path)
        check_size(path, Path(path).stat().st_size // _BYTES_PER_VALUE, limit)
        first_lines, last_lines, line_end = _ends(path, encoding)
        declared = re.fullmatch(r'"?sep=(.)"?\s*', first_lines[0])
        sample = [line.rstrip("\r\n") for line in first_lines + last_lines]
        delimiter = (
            delimiter or (declared and declared[1]) or layout.find_delimiter(path, sample, decimal)
        )
        with text.opened(path, encoding) as file:
            blocks = records.blocks(path, text.batches_of_lines(path, file), delimiter)
            head = next(blocks)
            rows = [
                (line, [] if declared and line == 1 else row)
                for line, row in zip(*head, strict=True)
            ]
            width, numeric = layout.find_columns(path, _with_numbers(rows, delimiter))
            as_row = partial(layout.labelled_row, delimiter=delimiter, width=width, numeric=numeric)
            rows = [(line, as_row(row)) for line, row in rows]
            blocks = (_with_labels(block, as_row) for block in blocks)
            first = layout.find_data(path, rows, width, numeric)
            above = [
                layout.header_cells(row, delimiter)
                for _, row in rows[:first]
                if layout.is_filled(row)
            ]
            header = layout.find_header(above, width)
            first = layout.with_blank_rows(rows, first, width) if header else first
            rest = records.Block(head.lines[first:], [row for _, row in rows[first:]])
            body = data_rows(path, chain([rest], blocks), Shape(width, numeric))
        with text.opened(path, encoding) as file:
            opening = "".join(islice(file, rows[first - 1][0] if first else 0))
            quoting = records.needlessly_quoted(path, list(islice(file, text.END_LINES)), delimiter)
    check_size(path, sum(len(each.lines) for each in body) * width, limit)
    dialect = Dialect(delimiter, decimal, encoding, line_end, *quoting)
    table = Table(path, dialect, above, opening, header, numeric, body)
    table.numeric[:] = sorted({*numeric, *_late_numbers(table)})
    if delimiter == ";" and decimal is None and cells.may_be_grouped(table.texts(table.numeric)):
        message = "took the point as in 1.234 for a decimal mark; for thousands, pass --decimal ,"
        warnings.warn(f"{path}: {message}", stacklevel=2)
    return table


def _ends(path: PathLike, encoding: str) -> tuple[list[str], list[str], str]:
    """The first lines, the last ones, and what ends a line."""
    with text.opened(path, encoding) as file:
        lines = chain.from_iterable(text.batches_of_lines(path, file))
        first, last = list(islice(lines, text.END_LINES)), deque(lines, text.END_LINES)
    # A spreadsheet ends its rows with CRLF, and breaks a cell with LF alone.
    ends = {line[len(line.rstrip("\r\n")) :] for line in first}
    return first or [""], list(last), next((end for end in _LINE_ENDS if end in ends), "\n")


def _with_numbers(rows: list[layout.Row], delimiter: str) -> list[layout.Row]:
    """If only seeming comments hold numbers, they are rows that begin with a label such as #f00."""
    if any(cells.is_number(cell) for _, row in rows for cell in row):
        return rows
    return [(line, layout.labelled_row(row, delimiter, 0, [])) for line, row in rows]


def _with_labels(block: records.Block, as_row: Callable[[list[str]], list[str]]) -> records.Block:
    has_lone_cells = 1 in set(map(len, block.rows))
    return block._replace(rows=list(map(as_row, block.rows))) if has_lone_cells else block


def _late_numbers(table: Table) -> Iterator[int]:
    """The columns of numbers that are empty in the rows from which the layout was judged."""
    for column in set(range(table.width)) - set(table.numeric):
        filled = (
            cell for cell in cells.filled(table.texts([column])) if not cells.is_missing(cell)
        )
        if layout.mostly_numbers(list(islice(filled, layout.SAMPLE))):
            yield column

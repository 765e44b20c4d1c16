"""From a table's lines to rows of cells. A quoted cell may span lines; a comment is one cell."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice
from typing import NamedTuple

from sparsecode.io import cells
from sparsecode.io.files import FileError, PathLike
from sparsecode.io.text import COMMENT_MARKS, holds_any, is_comment, is_remark

_BLOCK = 5000  # Rows. Few enough to stay in the processor's cache, and to bound the memory.
_LONGEST_CELL = 2**31 - 1
_INSIDE = r'(?:[^"]++|"")*+'  # Of a quoted cell.
_LINE_BREAK = re.compile(r"\r\n?|\n")


class Block(NamedTuple):
    lines: Sequence[int]  # The number of the line on which each row ends.
    rows: list[list[str]]


def quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def split(record: str, delimiter: str) -> list[str]:
    return next(csv.reader([record], delimiter=delimiter, skipinitialspace=True), [])


class _Joiner:
    """Joins the lines of each record, and makes a comment one cell, whatever it holds."""

    def __init__(self, path: PathLike, delimiter: str) -> None:
        self.path, self.delimiter, mark = path, delimiter, re.escape(delimiter)
        cell = rf' *+(?:"{_INSIDE}"|(?!"))[^{mark}]*+'
        self.is_closed = re.compile(rf"{cell}(?:{mark}{cell})*+").fullmatch
        self.goes_on = re.compile(_INSIDE).fullmatch
        self.closes = re.compile(rf'{_INSIDE}"(?: *+{mark}| |\s*+$)').match
        self.waiting: list[str] = []  # The lines of a record whose last cell is still open.
        self.count, self.previous = 0, ""

    def records(self, batches: Iterable[list[str]]) -> Iterator[list[str]]:
        for lines in batches:
            whole = "".join(lines)
            if self.waiting or '"' in whole:
                yield [record for line in lines if (record := self.take(line)) is not None]
                continue
            self.count += len(lines)
            is_tidy = self.delimiter != " " and not whole.endswith(" ")
            is_tidy = is_tidy and not holds_any(whole, (" \n", " \r", *COMMENT_MARKS))
            yield lines if is_tidy else list(map(self._tidied, lines))
        if self.waiting:
            raise self._unclosed()

    def _tidied(self, record: str) -> str:
        record = record.rstrip(" \r\n")
        if self.delimiter == " ":
            record = record.replace("\t", " ").strip()
        return quoted(record) if is_comment(record) else record

    def take(self, line: str) -> str | None:
        """The record that this line completes, if any."""
        self.count += 1
        if not self.waiting and ('"' not in line or self._is_whole(line) or is_comment(line)):
            self.previous = line
            return self._tidied(line)
        self.waiting.append(line)
        if len(self.waiting) == 1 or self.goes_on(line):
            return None
        if not self.closes(line):
            raise self._unclosed()
        if not self._is_whole(record := "".join(self.waiting)):
            return None
        # Two stray quotes, such as ditto marks, would make one cell of the rows between them.
        pattern = self._numbers_in(self.previous)
        if sum(pattern) and all(self._numbers_in(each) == pattern for each in self.waiting):
            raise self._unclosed()
        self.waiting = []
        return self._tidied(record)

    def _is_whole(self, record: str) -> bool:
        return bool(self.is_closed(record.replace("\t", " ") if self.delimiter == " " else record))

    def _numbers_in(self, line: str) -> list[bool]:
        parts = line.split(None if self.delimiter == " " else self.delimiter)
        return list(map(cells.is_number, parts))

    def _unclosed(self) -> FileError:
        line = self.count - len(self.waiting) + 1
        advice = 'close it, or write the cell in quotes with "" for the mark itself'
        return FileError(
            self.path, f"line {line} opens a quote that its cell never closes; {advice}"
        )


def blocks(path: PathLike, batches: Iterable[list[str]], delimiter: str) -> Iterator[Block]:
    """By the C parser of the `csv` module."""
    csv.field_size_limit(_LONGEST_CELL)
    joiner, done = _Joiner(path, delimiter), 0
    records = chain.from_iterable(joiner.records(batches))
    while texts := list(islice(records, _BLOCK)):
        rows = list(csv.reader(texts, delimiter=delimiter, skipinitialspace=True))
        numbers: Sequence[int] = range(done + 1, done + len(rows) + 1)
        if holds_any("".join(text for text in texts if '"' in text), "\r\n"):
            heights = (1 + len(_LINE_BREAK.findall("".join(row))) for row in rows)
            numbers = [done + end for end in accumulate(heights)]
        yield Block(numbers, rows)
        done = numbers[-1]


def needlessly_quoted(
    path: PathLike, lines: list[str], delimiter: str
) -> tuple[frozenset[int], bool]:
    """The columns with a cell whose quotes only say that it is text; and whether all cells are so.

    `lines` begin with a record, and may end within one.
    """
    mark = re.escape(delimiter)
    cell = re.compile(rf'{mark} *(?:"({_INSIDE})")?([^{mark}]*)')
    joiner, columns, has_bare = _Joiner(path, delimiter), set(), False
    for record in filter(None, map(joiner.take, lines)):
        if is_remark(split(record, delimiter)):
            continue
        for column, found in enumerate(cell.finditer(delimiter + record)):
            inside, outside = found.groups()
            if inside is not None and not holds_any(inside, (delimiter, '"', "\r", "\n")):
                columns.add(column)
            has_bare |= inside is None and bool(outside)
    return frozenset(columns), bool(columns) and not has_bare

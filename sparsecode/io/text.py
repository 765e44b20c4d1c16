"""A text file's encoding, its lines, and which of them are comments."""

import codecs
import re
from collections.abc import Iterable, Iterator
from typing import TextIO

from sparsecode.io.files import FileError, PathLike, signature

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BINARY = "is a binary file of a kind that sparsecode does not read, and not a text table"
_CONTROLS = [chr(code) for code in (*range(9), *range(14, 26))]  # No text file holds them.
# A spreadsheet's error value, such as #N/A, and a serial number, #1002, are cells.
_COMMENT = re.compile(r"\s*(#(?!N/?[AVD]\b|[A-Z/0¡¿]+[!?]|\d+($|[,;|\s]))|%|//|```)")
COMMENT_MARKS = "#", "%", "`", "//"
_GLANCE = 4096  # Bytes.
_READ_AT_ONCE = 1 << 20  # Bytes or characters.
END_LINES = 1000  # At each end of the file, from which its delimiter is judged.


def holds_any(text: str, marks: Iterable[str]) -> bool:
    """On a long text, this is many times faster than a regular expression."""
    return any(mark in text for mark in marks)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def is_remark(row: list[str]) -> bool:
    """A comment, perhaps padded by a spreadsheet. A row with more in it only begins like one."""
    return bool(row) and is_comment(row[0]) and not any(row[1:])


def find_encoding(path: PathLike) -> str:
    head = signature(path, _GLANCE)
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if 4 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        text = head.decode(encoding, "replace")
        if 2 * sum(map(str.isascii, text)) < len(text) or holds_any(text, _CONTROLS):
            raise FileError(path, _BINARY)
        return encoding
    if holds_any(head.decode("latin-1"), _CONTROLS):
        raise FileError(path, _BINARY)
    try:
        with open(path, encoding="utf-8") as file:
            while file.read(_READ_AT_ONCE):
                pass
    except UnicodeDecodeError:
        return "cp1252"  # Digits are alike in all legacy code pages, and other bytes are kept.
    return "utf-8"


def opened(path: PathLike, encoding: str) -> TextIO:
    """Lines keep their own ends, since a break within a cell need not be that between rows."""
    errors = "surrogateescape" if encoding == "cp1252" else None
    return open(path, encoding=encoding, errors=errors, newline="")


def batches_of_lines(path: PathLike, file: TextIO) -> Iterator[list[str]]:
    while lines := file.readlines(_READ_AT_ONCE):
        if holds_any("".join(lines), _CONTROLS):
            raise FileError(path, _BINARY)
        lines[-1] = lines[-1].rstrip("\x1a")  # DOS ends a file with it.
        yield lines

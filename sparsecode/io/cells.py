"""Numbers as spreadsheets and instruments write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from sparsecode.runtime.numerics import Array

SEPARATOR = "\0"  # Between the cells of a packed column. No text file holds it.
MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
# A spreadsheet's error value, in any language: #DIV/0!, #WERT!, #NAME?, #NV.
_ERROR_VALUE = re.compile(r"#([^\W\d][\w/]*[!?]|[¡¿][\w/]+[!?]|n/?[avd])")
_WITHOUT_PLAIN = {mark: str.maketrans("", "", f"0123456789eE+-\0{mark}") for mark in ".,"}
_PLAIN_CELL = {mark: re.compile(rf"[+-]?[0-9]+(\{mark}[0-9]*)?([eE][+-]?[0-9]+)?") for mark in ".,"}
_EITHER_MARK = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"  # As in 1,234.
_TELLING = re.compile(rf"(?:^|\0)(?!{_EITHER_MARK}(?:\0|$))([^\0.,]*[.,][^\0]*)")
_DOUBTFUL = re.compile(r"(^|\0)[+-]?[1-9][0-9]{0,2},[0-9]{3}(\0|$)")
_CLEAN = str.maketrans({"−": "-", "–": "-", "’": "'"})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
_COMPLEX = re.compile(r"\(?[+-]?[\d.][\d.e+-]*[ij]\)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{others} ']\d{{3}})+(\{mark}\d*)?")
    for mark, others in ((".", ","), (",", "."))
}


def tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).translate(_CLEAN).strip().lower()


def number(cell: str, decimal: str) -> complex | float | None:
    """The cell's value, NaN if it is missing, and None if it is text."""
    text = tidy(cell)
    if _is_missing(text):
        return math.nan
    other = "," if decimal == "." else "."
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{other} ']", "", text)
    if other in text:
        return None
    text = re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", text.replace(decimal, "."))
    if _PLAIN.fullmatch(text):
        return float(text)
    try:
        return complex(text.replace("i", "j")) if _COMPLEX.fullmatch(text) else None
    except ValueError:
        return None


def numbers(packed: str, decimal: str) -> Array:
    """The values of a packed column, with infinity for text."""
    if not packed.translate(_WITHOUT_PLAIN[decimal]):
        with suppress(ValueError):
            return np.array(packed.replace(decimal, ".").split(SEPARATOR), float)
    is_plain, read = _PLAIN_CELL[decimal].fullmatch, cache(number)
    values = (
        float(cell.replace(decimal, ".")) if is_plain(cell) else read(cell, decimal)
        for cell in packed.split(SEPARATOR)
    )
    return np.array([math.inf if value is None else value for value in values])


def filled(columns: Iterable[str]) -> Iterator[str]:
    """The cells of packed columns that are not empty."""
    return (cell for packed in columns for cell in packed.split(SEPARATOR) if cell)


def _is_missing(text: str) -> bool:
    return text in MISSING or (text[0] == "#" and bool(_ERROR_VALUE.fullmatch(text)))


def is_missing(cell: str) -> bool:
    return _is_missing(tidy(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and any(number(cell, mark) is not None for mark in ".,")


def decimal_mark(columns: Sequence[str], delimiter: str) -> str | None:
    """The mark that some cell of these packed columns proves.

    None if only cells such as 1,234 hint at one.
    """
    commas = [packed for packed in columns if "," in packed]
    doubtful = any(map(_DOUBTFUL.search, commas))
    marked = (packed for packed in columns if "." in packed or "," in packed)
    for cell in (found[1] for packed in marked for found in _TELLING.finditer(packed)):
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        doubtful |= point is not None and "," in cell
    if not doubtful:
        return "."
    return "," if delimiter == ";" else None


def may_be_grouped(columns: Iterable[str]) -> bool:
    """Whether these packed columns have points, and each could separate thousands."""
    columns = [packed for packed in columns if "." in packed]
    dotted = (cell for cell in filled(columns) if "." in cell)
    return bool(columns) and all(
        "," not in c and _GROUPED[","].fullmatch(c.strip()) for c in dotted
    )


def is_formula(cell: str, is_header: bool) -> bool:
    """Whether a spreadsheet would run it. Among the data, +ve and +/- are labels."""
    if not cell.lstrip().startswith(("=", "+", "-", "@")) or is_number(cell) or is_missing(cell):
        return False
    return is_header or not re.fullmatch(r"[-+][-+/ A-Za-z]*", cell.strip())

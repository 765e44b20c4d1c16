"""Numbers as spreadsheets and instruments write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = {"", "-", "--", "?", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"}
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
    if text in MISSING:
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


def is_missing(cell: str) -> bool:
    return tidy(cell) in MISSING


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return not is_missing(cell) and any(number(cell, mark) is not None for mark in ".,")


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark that some cell proves. None if only cells such as 1,234 hint at one."""
    doubtful = False
    for cell in cells:
        if "." not in cell and "," not in cell:
            continue
        point, comma = number(cell, "."), number(cell, ",")
        if (point is None) != (comma is None):
            return "." if comma is None else ","
        doubtful |= point is not None and "," in cell
    if not doubtful:
        return "."
    return "," if delimiter == ";" else None


def may_be_grouped(cells: Iterable[str]) -> bool:
    """Whether there are points, and each could separate thousands."""
    dotted = [tidy(cell) for cell in cells if "." in cell]
    return bool(dotted) and all("," not in c and _GROUPED[","].fullmatch(c) for c in dotted)


def as_text(cell: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    like_formula = cell.lstrip().startswith(("=", "+", "-", "@"))
    risky = like_formula and not (is_number(cell) or is_missing(cell))
    return "'" + cell if risky else cell

"""When the rows of a table were taken, from its column of numbers, dates or times of day."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from itertools import product

import numpy as np

from sparsecode.io import cells
from sparsecode.io.columns import DATED, named_for_time, opens_with_clock
from sparsecode.io.tables import Table
from sparsecode.runtime.numerics import Array

_DATES = "%d-%m-%Y", "%m-%d-%Y", "%Y-%m-%d", "%d-%m-%y", "%m-%d-%y", "%Y-%m"
_NAMED_MONTHS = "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%d-%B-%Y", "%B-%d-%Y", "%b-%Y", "%B-%Y"
_BETWEEN = re.compile(r"[-./, ]+")
_HOURS = "", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"
_TIME_OF_DAY = re.compile(r"\d+(:\d\d){1,2}([.,]\d+)?")
_DAY = 86_400
_JITTER = 0.01  # Of a step. Less than this moves no sample by as much as its noise.
_ROUNDED = 3  # Each of two steps that rounding makes of one comes at least so often.


@dataclass(frozen=True)
class Clock:
    name: str
    labels: list[str]  # The cells.
    values: Array  # Numbers, or NumPy's datetimes.

    @cached_property
    def uneven_times(self) -> Array | None:
        """Rising times, in units of the median step; or None if the rows are evenly spaced."""
        times = np.abs((self.values - self.values[0]).astype(float))
        steps, line = np.diff(times), np.linspace(0, times[-1], len(times))
        # A clock with few digits makes two steps of an even one, and never strays far.
        _, counts = np.unique(np.rint(steps / line[1] / _JITTER), return_counts=True)
        rounding = np.ptp(steps) if len(counts) == 2 and counts.min() >= _ROUNDED else 0
        if np.abs(times - line).max() <= _JITTER * line[1] + rounding:
            return None
        # Rows that share a time are spread out up to the next one, or by one typical step.
        firsts = np.flatnonzero(np.append(True, steps > 0))
        room = np.diff(times[firsts], append=np.inf).clip(0, np.median(steps[steps > 0]))
        lengths = np.diff(firsts, append=len(times))
        times += (np.arange(len(times)) - firsts.repeat(lengths)) * (room / lengths).repeat(lengths)
        return times / np.median(np.diff(times))


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _date_readers() -> Iterator[Callable[[str], datetime]]:
    def by_format(form: str) -> Callable[[str], datetime]:
        return lambda cell: datetime.strptime(_BETWEEN.sub("-", cell, count=form.count("-")), form)

    yield datetime.fromisoformat
    yield from (by_format(date + hours) for date, hours in product(_DATES + _NAMED_MONTHS, _HOURS))


def _is_in_order(values: Array) -> bool:
    steps = np.diff(values)
    return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _from_text(labels: list[str]) -> Array | None:
    """In seconds, or as datetimes. Of day and month, the order that jumps least wins."""
    if all(map(_TIME_OF_DAY.fullmatch, labels)):
        parts = (map(float, label.replace(",", ".").split(":")) for label in labels)
        seconds = np.array([sum(p * 60 ** (2 - k) for k, p in enumerate(each)) for each in parts])
        return seconds + _DAY * np.cumsum(np.diff(seconds, prepend=0) < -_DAY / 2)
    found = []
    for read in _date_readers():
        with suppress(ValueError, OverflowError):
            found.append(np.array([_seconds(read(label)) for label in labels]))
            if read == datetime.fromisoformat:
                break
    seconds = min(found, key=lambda each: np.abs(np.diff(each)).sum(), default=np.zeros(0))
    return np.rint(seconds * 1e6).astype("M8[us]") if found else None


def _clock_in(table: Table, columns: list[int]) -> Clock | None:
    """From one column, or a date and a time of day. An empty cell follows its neighbours."""
    texts = ([cell.strip() for rows in table.body for cell in rows.cells(j)] for j in columns)
    labels = [" ".join(parts).strip() for parts in zip(*texts, strict=True)]
    known = [row for row, label in enumerate(labels) if not cells.is_missing(label)]
    filled, values = [labels[row] for row in known], None
    if known and columns[0] in table.numeric:
        values = cells.numbers(cells.SEPARATOR.join(filled), table.decimal(columns) or ".").real
    elif known:
        values = _from_text(filled)
    if values is None or not np.isfinite(values).all() or not _is_in_order(values.astype(float)):
        return None
    if len(known) < len(labels):
        from scipy.interpolate import make_interp_spline  # Slow to load, and seldom needed.

        line = make_interp_spline(known, values.astype(float), k=1)
        values = line(np.arange(len(labels))).astype(values.dtype)
    return Clock(table.header[columns[0]].strip() if table.header else "time", labels, values)


def read_clock(table: Table, signals: list[int]) -> Clock | None:
    """The finest column of times that is in order. It warns if there are some, and none is."""
    others, named = [j for j in range(table.width) if j not in signals], named_for_time(table)
    texts = [j for j in others if j not in table.numeric]
    dated = [j for j in texts if DATED.search(table.first_text(j) or "")]
    columns = [j for j in others if j in named or j in dated]
    if not columns and others[:1] == table.numeric[:1] == [0] and opens_with_clock(table):
        columns = [0]
    choices = [[j] for j in columns]
    if len(dated) > 1:
        choices.append(dated[:2])
    clocks = [clock for chosen in choices if (clock := _clock_in(table, chosen))]
    if not clocks and any(map(table.first_text, columns)):
        cause = f"the times in column {columns[0] + 1} are unreadable or out of order"
        warnings.warn(f"{table.path}: {cause}, so the rows count as evenly spaced", stacklevel=2)

    def coarseness(clock: Clock) -> tuple[int, bool]:
        """A date has ties, and an index is even."""
        return int(np.sum(clock.values[1:] == clock.values[:-1])), clock.uneven_times is None

    return min(clocks, key=coarseness, default=None)

"""The stored method, iterations and objective of each problem."""

import csv
from pathlib import Path
from typing import NamedTuple

FILE = Path(__file__).with_name("record.csv")


class Entry(NamedTuple):
    method: str
    n_iter: int
    objective: float
    gap: float

    @classmethod
    def of(cls, result):
        figures = float(f"{result.objective:.10g}"), float(f"{result.gap:.1e}")
        return cls(type(result.method).__name__, result.n_iter, *figures)


def read():
    with FILE.open(newline="") as file:
        _, *rows = csv.reader(file)
    return {name: Entry(method, int(n), *map(float, rest)) for name, method, n, *rest in rows}


def write(entries):
    with FILE.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["problem", *Entry._fields])
        table.writerows((name, *entry) for name, entry in entries.items())

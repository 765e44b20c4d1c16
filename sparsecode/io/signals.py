"""Signals and matrices in .npy, .npz, .mat, WAV, FLAC and text files."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from sparsecode.io import files, flac, matlab
from sparsecode.io.archive import names_in, read_npy, read_npz, write_npz
from sparsecode.io.columns import pick, signal_columns
from sparsecode.io.files import FileError, PathLike, check_size, reading, signature
from sparsecode.io.foreign import refuse_foreign
from sparsecode.io.sound import Sound
from sparsecode.io.table_writing import write_matrix, write_table
from sparsecode.io.tables import Table, read_table
from sparsecode.io.wav import read_wav, write_wav
from sparsecode.runtime.numerics import Array

_TEXT = (".csv", ".tsv", ".txt", ".dat")
SOUNDS = ".wav", ".flac"
SUFFIXES = ".npy", ".npz", ".mat", *SOUNDS, *_TEXT
_NARROW = 8  # An array of fewer columns than this, and many rows, is no image.


@dataclass(frozen=True)
class Options:
    """How to read a file, where it does not say so itself."""

    columns: str | None = None
    variable: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    limit: int = files.DEFAULT_LIMIT
    flag: str = "--variable"  # How the user gives `variable`.
    markers: bool = True  # Whether a table may have columns of markers, which are no signals.


@dataclass(frozen=True)
class Signals:
    """Values with the samples down the first axis, and what is needed to write them back alike."""

    values: Any  # An array, or a sparse matrix from a .mat or .npz file.
    name: str = "x"
    table: Table | None = None
    sound: Sound | None = None
    hdf5: bool = False  # Whether it came from a .mat file of version 7.3.
    columns: list[int] = field(default_factory=list)  # Those that were picked from `whole`.
    whole: Array | None = None
    others: list[str] = field(default_factory=list)  # The file's variables that were not read.

    @property
    def sampled(self) -> bool:
        """Whether the file says that its columns are signals, where an array could be an image."""
        rows, width = self.values.shape
        narrow = 1 in (rows, width) or width < min(_NARROW, rows / _NARROW)
        return bool(self.columns) or self.sound is not None or narrow

    def losses(self, path: PathLike) -> list[str]:
        """What of the file that was read would be missing from one written to `path`."""
        lost, suffix = [f"the variable {name}" for name in self.others], Path(path).suffix.lower()
        if self.table and suffix not in _TEXT:
            lost += [f"column {j + 1}" for j in range(self.table.width) if j not in self.columns]
            kinds = {aside.kind for rows in self.table.body for aside in rows.asides} - {"blank"}
            lost += [f"the {kind}s" for kind in sorted(kinds)]
        if suffix in _TEXT and sum(n > 1 for n in self.values.shape[1:]) > 1:
            lost.append(f"the shape {self.values.shape}")
        if sound := self.sound:
            lost += ["the tags"] * (sound.tags and suffix != sound.container)
            lost += ["the sampling rate"] * (suffix not in SOUNDS)
            too_deep = suffix == ".flac" and sound.bits > flac.MOST_BITS
            lost += [f"more than {flac.MOST_BITS} bits"] * too_deep
        return lost


def read_signals(path: PathLike, options: Options, *, matrix: bool = False) -> Signals:
    """With `matrix`, only a header can mark a table's first column as time."""
    refuse_foreign(path)
    head, suffix = signature(path), Path(path).suffix.lower()
    if head.startswith(b"\x93NUMPY") or suffix == ".npy":
        signals = Signals(read_npy(path, options.limit))
    elif suffix in (".xlsx", ".xls", ".ods"):
        raise FileError(path, "is a spreadsheet; save the sheet as CSV")
    elif suffix == ".npz" or (head.startswith(b"PK\3\4") and b".npy" in signature(path, 512)):
        signals = _read_npz(path, options)
    elif head.startswith(b"MATLAB") or suffix == ".mat":
        signals = _read_mat(path, options)
    elif head[8:12] == b"WAVE" or head.startswith(b"fLaC") or suffix in SOUNDS:
        is_wav = head[8:12] == b"WAVE" or (suffix == ".wav" and not head.startswith(b"fLaC"))
        values, sound = (read_wav if is_wav else flac.read_flac)(path, options.limit)
        signals = Signals(values, sound=sound)
    else:
        table = read_table(path, options.limit, options.delimiter, options.decimal)
        columns = signal_columns(table, options.columns, matrix, options.markers)
        return Signals(table.read(columns), table=table, columns=columns)
    values = signals.values
    if values.dtype.kind not in "biufc" or not values.ndim or 0 in values.shape:
        raise FileError(path, f"must hold an array of numbers, not {values.dtype} {values.shape}")
    if options.columns is None:
        return signals
    if not isinstance(values, np.ndarray) or values.ndim != 2:
        raise FileError(path, f"--columns needs a dense 2-D array, not shape {values.shape}")
    columns = pick(path, options.columns, values.shape[1], None)
    return replace(signals, values=values[:, columns], columns=columns, whole=values)


def _choose_variable(path: PathLike, names: list[str], options: Options) -> str:
    wanted = options.variable
    if wanted in names:
        return wanted
    if len(names) == 1 and wanted is None:
        return names[0]
    found = f"holds the arrays {', '.join(names)}" if names else "holds no array of numbers"
    raise FileError(path, found + (f"; pick one with {options.flag}" if names else ""))


def _read_npz(path: PathLike, options: Options) -> Signals:
    arrays = read_npz(path, options.limit)
    if {"format", "shape", "data"} <= arrays.keys() and arrays["format"].dtype.kind in "SU":
        with reading(path, "sparse matrix"):
            return Signals(_checked(scipy.sparse.load_npz(path)))
    names = [name for name, array in arrays.items() if array.ndim and array.dtype.kind in "biufc"]
    name = _choose_variable(path, names, options)
    return Signals(arrays[name], name, others=[other for other in names_in(path) if other != name])


def _checked(matrix: Any) -> Any:
    """A sparse matrix whose indices have been checked."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _read_mat(path: PathLike, options: Options) -> Signals:
    with reading(path, ".mat file"):
        found = {each.name: each for each in matlab.variables(path)}
        part = re.fullmatch(r"(\w+)(?:\{(\d+)\}|\.(\w+))", options.variable or "")
        if part and part[1] in found:
            check_size(path, found[part[1]].size, options.limit)
            values = matlab.read_part(path, found[part[1]], part[3] or int(part[2]), options.limit)
            others = [*found.keys() - {part[1]}, f"{part[1]}, but for {part[0]}"]
            return Signals(_checked(values), part[1], hdf5=matlab.is_hdf5(path), others=others)
        numeric = [name for name, each in found.items() if each.is_numeric]
        if found and (not numeric or options.variable in found.keys() - numeric):
            names = [options.variable] if options.variable in found else found
            kinds = ", ".join(f"{name} is a {found[name].kind}" for name in names if name)
            advice = f"{options.flag} takes a cell as NAME{{1}}, and a field as NAME.field"
            raise FileError(path, f"needs an array of numbers, but {kinds}; {advice}")
        arrays = [name for name in numeric if found[name].size > 1 or name == options.variable]
        name = _choose_variable(path, arrays or numeric, options)
        check_size(path, found[name].size, options.limit)
        values, others = matlab.read_variable(path, found[name]), [n for n in found if n != name]
        return Signals(_checked(values), name, hdf5=matlab.is_hdf5(path), others=others)


def check_suffix(path: PathLike, like: Signals | None = None) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in SOUNDS and (like is None or like.sound is None):
        raise FileError(
            path, "only sound from a WAV or FLAC file has the rate that this format needs"
        )
    if suffix not in SUFFIXES:
        raise FileError(
            path, "the name must end in .npy, .npz, .mat, .wav, .flac, .csv, .tsv or .txt"
        )
    if like is not None and like.sound and suffix == ".flac":
        channels = (like.values if like.whole is None else like.whole)[0].size
        flac.check_holds(path, like.sound, channels)
    if like is not None and suffix == ".mat":
        matlab.check_library(path, like.values.size)


def write_signals(path: PathLike, values: Array, like: Signals) -> None:
    """Write new values in place of those of `like`, keeping whatever else the format can hold."""
    check_suffix(path, like)
    suffix = Path(path).suffix.lower()
    if like.whole is not None:
        values, picked = like.whole.astype(np.result_type(like.whole, values)), values
        values[:, like.columns] = picked
    if suffix in _TEXT:
        rows = values.reshape(len(values), -1)
        if like.table:
            write_table(path, like.table, like.columns, like.values, rows)
        else:
            write_matrix(path, rows)
        return
    with files.replacing(path) as file:
        if like.sound and suffix in SOUNDS:
            (write_wav if suffix == ".wav" else flac.write_flac)(file, values, like.sound)
        elif suffix == ".npy":
            np.save(file, values)
        elif suffix == ".npz":
            write_npz(file, {like.name: values})
        else:
            matlab.write_variable(file, like.name, values, like.hdf5)

"""Signals and matrices in .npy, .npz, .mat, WAV and text files."""

import math
import re
import warnings
import wave
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from scipy.io import wavfile

from sparsecode.core.arrays import Array, cast
from sparsecode.io import files
from sparsecode.io.archive import read_npy, read_npz
from sparsecode.io.columns import pick, signal_columns
from sparsecode.io.files import FileError, PathLike, check_size, reading, signature
from sparsecode.io.tables import Table, read_table, write_matrix

_TEXT = (".csv", ".tsv", ".txt", ".dat")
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


@dataclass(frozen=True)
class Signals:
    """Values with the samples down the first axis, and what is needed to write them back alike."""

    values: Any  # An array, or a sparse matrix from a .mat or .npz file.
    name: str = "x"
    table: Table | None = None
    rate: int | None = None
    packed: bool = False  # 24-bit sound, held in the upper bytes of 32.
    columns: list[int] = field(default_factory=list)  # Those that were picked from `whole`.
    whole: Array | None = None
    others: list[str] = field(default_factory=list)  # The file's variables that were not read.

    @property
    def sampled(self) -> bool:
        """Whether the file says that its columns are signals, where an array could be an image."""
        rows, width = self.values.shape
        narrow = 1 in (rows, width) or width < min(_NARROW, rows / _NARROW)
        return bool(self.columns) or self.rate is not None or narrow

    def losses(self, path: PathLike) -> list[str]:
        """What of the file that was read would be missing from one written to `path`."""
        lost = [f"the variable {name}" for name in self.others]
        if self.table and Path(path).suffix.lower() not in _TEXT:
            unused = [j for j in range(len(self.table.rows[0][1])) if j not in self.columns]
            lost += [f"column {j + 1}" for j in unused]
        return lost


def read_signals(path: PathLike, options: Options, *, matrix: bool = False) -> Signals:
    """With `matrix`, only a header can mark a table's first column as time."""
    head, suffix = signature(path), Path(path).suffix.lower()
    if head.startswith(b"\x93NUMPY") or suffix == ".npy":
        signals = Signals(read_npy(path, options.limit))
    elif suffix in (".xlsx", ".xls", ".ods"):
        raise FileError(path, "is a spreadsheet; save the sheet as CSV")
    elif head.startswith(b"PK\3\4") or suffix == ".npz":
        signals = _read_npz(path, options)
    elif head.startswith(b"MATLAB") or suffix == ".mat":
        signals = _read_mat(path, options)
    elif head[8:12] == b"WAVE" or suffix == ".wav":
        signals = _read_wav(path, options.limit)
    else:
        table = read_table(path, options.limit, options.delimiter, options.decimal)
        columns = signal_columns(table, options.columns, matrix)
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
    if {"format", "shape", "data"} <= arrays.keys():
        with reading(path, "sparse matrix"):
            return Signals(_sound(scipy.sparse.load_npz(path)))
    names = [name for name, array in arrays.items() if array.ndim and array.dtype.kind in "biufc"]
    name = _choose_variable(path, names, options)
    return Signals(arrays[name], name, others=[other for other in arrays if other != name])


def _sound(matrix: Any) -> Any:
    """A sparse matrix whose indices have been checked."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix


def _read_mat(path: PathLike, options: Options) -> Signals:
    if signature(path).startswith(b"MATLAB 7.3"):
        raise FileError(path, "is a version 7.3 .mat file; save it with the option -v7")
    with reading(path, ".mat file"), open(path, "rb") as file:
        kinds = re.compile(r"double|single|logical|sparse|u?int\d+")
        contents = scipy.io.whosmat(file)
        listed = {name: (shape, kind) for name, shape, kind in contents if kinds.fullmatch(kind)}
        arrays = [name for name in listed if listed[name][0] != (1, 1) or name == options.variable]
        name = _choose_variable(path, arrays or list(listed), options)
        shape, kind = listed[name]
        check_size(path, sum(shape) if kind == "sparse" else math.prod(shape), options.limit)
        file.seek(0)
        values = scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        # MATLAB may store doubles that happen to be whole in a smaller integer type.
        values = values.astype(np.result_type(values, float)) if kind == "double" else values
        others = [other for other, *_ in contents if other != name]
        return Signals(_sound(values), name, others=others)


def _read_wav(path: PathLike, limit: int) -> Signals:
    with reading(path, "WAV file"), warnings.catch_warnings():
        check_size(path, Path(path).stat().st_size // 2, limit)
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Reached EOF")
        try:
            rate, values = wavfile.read(path)
        except wavfile.WavFileWarning:
            raise FileError(path, "the WAV file is truncated") from None
    packed = values.dtype == np.int32 and Path(path).stat().st_size < values.nbytes + 44
    return Signals(values, rate=rate, packed=packed)


def check_suffix(path: PathLike, like: Signals | None = None) -> None:
    suffix = Path(path).suffix.lower()
    if suffix == ".wav" and (like is None or like.rate is None):
        raise FileError(path, "only sound from a WAV file, which has a rate, can be written as WAV")
    if suffix not in (".npy", ".npz", ".mat", ".wav", *_TEXT):
        raise FileError(path, "the name must end in .npy, .npz, .mat, .wav, .csv, .tsv or .txt")


def write_signals(path: PathLike, values: Array, like: Signals) -> None:
    """Write new values in place of those of `like`, keeping whatever else the format can hold."""
    check_suffix(path, like)
    suffix = Path(path).suffix.lower()
    if like.whole is not None:
        values, picked = like.whole.astype(np.result_type(like.whole, values)), values
        values[:, like.columns] = picked
    if suffix in _TEXT:
        rows = values.reshape(len(values), -1)
        like.table.write(path, like.columns, rows) if like.table else write_matrix(path, rows)
        return
    with files.replacing(path) as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".npz":
            np.savez(file, allow_pickle=False, **{like.name: values})
        elif suffix == ".mat":
            scipy.io.savemat(file, {like.name: values}, oned_as="column")
        else:
            _write_wav(file, cast(values, like.values.dtype), like)


def _write_wav(file: Any, values: Array, like: Signals) -> None:
    if not like.packed:
        wavfile.write(file, like.rate, values)
        return
    rounded = cast(values + 128.0, np.dtype("<i4")).reshape(len(values), -1)
    with wave.open(file, "wb") as sound:
        sound.setparams((rounded.shape[1], 3, like.rate or 0, 0, "NONE", ""))
        sound.writeframes(rounded.reshape(-1, 1).view(np.uint8)[:, 1:].tobytes())

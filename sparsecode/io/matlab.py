"""MATLAB's .mat files: by SciPy, or by h5py for version 7.3, which is HDF5."""

import math
import os
import re
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from sparsecode.io.files import FileError, PathLike, check_size, extra, signature
from sparsecode.runtime.numerics import Array

_WHOLE = [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_NUMERIC = ["sparse", "double", "single", *_WHOLE, "logical"]
_CLASSES = dict(enumerate(["cell", "struct", "object", "char", *_NUMERIC[:-1]], 1))
_COMPRESSED, _OPAQUE = 15, 17  # A type of element, and the class of strings, tables and dates.
_HEADER, _USER_BLOCK = 128, 512  # Bytes before the first variable, and before the HDF5 part.
_GLANCE = 4096  # Bytes that hold any variable's class, shape and name.
_BYTES_PER_NON_ZERO, _LONGEST_NAME = 12, 63
_LARGEST_CLASSIC = 2**31  # Bytes in a variable.


class Variable(NamedTuple):
    name: str
    kind: str  # MATLAB's class, or "sparse".
    size: int  # How many values reading it would allocate.

    @property
    def is_numeric(self) -> bool:
        return self.kind in _NUMERIC


def is_hdf5(path: PathLike) -> bool:
    return signature(path).startswith(b"MATLAB 7.3")


def _h5py(path: PathLike) -> Any:
    return extra(path, "h5py", "matlab")


def variables(path: PathLike) -> list[Variable]:
    """From their headers alone."""
    if is_hdf5(path):
        with _h5py(path).File(path, "r") as stored:
            return [_hdf5_variable(name, stored[name]) for name in _own_names(path, stored)]
    with open(path, "rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] > 0:
            return [each for each in _classic_variables(path, file) if each.name]
        listed = scipy.io.whosmat(file)
    return [
        Variable(name, kind, (sum if kind == "sparse" else math.prod)(shape))
        for name, shape, kind in listed
    ]


def _fields(element: bytes, order: str) -> Iterator[bytes]:
    """The parts of a variable, as far as they are at hand. A short one shares its tag's 8 bytes."""
    at = 8
    while at + 8 <= len(element):
        kind, size = struct.unpack_from(f"{order}II", element, at)
        start, size = (at + 4, kind >> 16) if kind >> 16 else (at + 8, size)
        yield element[start : start + size]
        at = -(-(start + size) // 8) * 8


def _classic_variables(path: PathLike, file: BinaryIO) -> Iterator[Variable]:
    """SciPy's `whosmat` fails on a file that holds any string, table or date."""
    file.seek(_HEADER - 2)
    order = "<" if file.read(2) == b"IM" else ">"
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        if (end := file.tell() + size) > os.fstat(file.fileno()).st_size:
            raise FileError(path, "the .mat file is truncated")
        start = file.read(min(size, _GLANCE))
        element = tag + start
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(start, _GLANCE)
        flags, second, third, *rest = _fields(element, order)
        code = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
        if code == _OPAQUE:
            yield Variable(second.decode("latin-1"), rest[0].decode("latin-1"), 1)
        else:
            shape, name = np.frombuffer(second, f"{order}i4").tolist(), _CLASSES.get(code, "object")
            (length,) = struct.unpack_from(f"{order}I", element, 4)
            non_zeros = length // _BYTES_PER_NON_ZERO
            count = sum(shape) + non_zeros if name == "sparse" else math.prod(shape)
            count = max(count, length // 8) if name in ("cell", "struct") else count
            yield Variable(third.decode("latin-1"), name, count)
        file.seek(end)


def _own_names(path: PathLike, group: Any) -> list[str]:
    """Without MATLAB's bookkeeping, and without links to other files."""
    links = {name: group.get(name, getlink=True) for name in group if name[0] != "#"}
    return [name for name, link in links.items() if isinstance(link, _h5py(path).HardLink)]


def _hdf5_variable(name: str, node: Any) -> Variable:
    kind = np.bytes_(node.attrs.get("MATLAB_class", b"object")).decode()
    if "MATLAB_sparse" in node.attrs:
        return Variable(name, "sparse", sum(part.size for part in node.values()))
    if "MATLAB_empty" in node.attrs:
        return Variable(name, kind, 0)
    return Variable(name, kind, node.size) if hasattr(node, "size") else Variable(name, "struct", 1)


def _hdf5_values(dataset: Any) -> Array:
    if dataset.external or dataset.is_virtual:
        raise ValueError("its values lie in other files")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def read_variable(path: PathLike, variable: Variable) -> Any:
    if is_hdf5(path):
        with _h5py(path).File(path, "r") as stored:
            return _hdf5_array(stored[variable.name], variable)
    return _in_its_class(lambda **options: _load(path, variable, **options))


def _load(path: PathLike, variable: Variable, **options: Any) -> Any:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", np.exceptions.ComplexWarning)
        loaded = scipy.io.loadmat(file, variable_names=[variable.name], spmatrix=False, **options)
    return loaded[variable.name]


def _in_its_class(load: Callable[..., Any]) -> Any:
    """MATLAB may store floats that happen to be whole in a smaller integer type.

    SciPy restores their class on request, but then drops the imaginary part of any complex array.
    """
    values = load()
    if values.dtype.kind not in "iu":
        return values
    if scipy.sparse.issparse(values):
        return values.astype(float)
    declared = load(mat_dtype=True)
    return values if declared.dtype == bool else declared


def _hdf5_array(node: Any, variable: Variable) -> Any:
    if variable.kind != "sparse":  # HDF5 lists the axes in the opposite order.
        return _hdf5_values(node).T if variable.size else np.zeros((0, 0))
    data, rows, starts = (
        _hdf5_values(node[name]) if name in node else np.zeros(0) for name in ("data", "ir", "jc")
    )
    entries = data, rows.astype(np.int64), starts.astype(np.int64)
    return scipy.sparse.csc_array(entries, (int(node.attrs["MATLAB_sparse"]), len(starts) - 1))


def read_part(path: PathLike, variable: Variable, key: int | str, limit: int) -> Any:
    """A cell, counted from 1 down the columns as in MATLAB, or a field of a struct."""
    absent = FileError(
        path, f"the {variable.kind} {variable.name} has no array of numbers at {key}"
    )
    if variable.kind != ("cell" if isinstance(key, int) else "struct"):
        raise absent

    def load(**options: Any) -> Any:
        whole = _load(path, variable, **options).ravel("F")
        parts: dict[Any, Any] = dict(enumerate(whole, 1))
        parts |= {name: whole[0][name] for name in whole.dtype.names or () if len(whole) == 1}
        if key not in parts:
            raise absent
        return parts[key]

    if not is_hdf5(path):
        return _in_its_class(load)
    parts: dict[Any, Any]
    with _h5py(path).File(path, "r") as stored:
        whole = stored[variable.name]
        if isinstance(key, int):
            parts = dict(enumerate(_hdf5_values(whole).ravel(), 1))
        else:
            parts = {name: f"{variable.name}/{name}" for name in _own_names(path, whole)}
        if key not in parts or not (part := _hdf5_variable("", stored[parts[key]])).is_numeric:
            raise absent
        check_size(path, part.size, limit)
        return _hdf5_array(stored[parts[key]], part)


def check_library(path: PathLike, size: int) -> None:
    """A result of so many values may need version 7.3."""
    if 8 * size >= _LARGEST_CLASSIC:
        _h5py(path)


def write_variable(file: BinaryIO, name: str, values: Array, as_hdf5: bool) -> None:
    # MATLAB's names are letters, digits and underscores, and begin with a letter.
    name = re.sub(r"^[\d_]+", "", re.sub(r"\W", "_", name, flags=re.ASCII))[:_LONGEST_NAME] or "x"
    if not as_hdf5 and values.nbytes < _LARGEST_CLASSIC:
        scipy.io.savemat(file, {name: values}, oned_as="column")
        return
    values = np.atleast_2d(values.T)
    real = values.real.dtype
    kind = {"float64": "double", "float32": "single", "bool": "logical"}.get(real.name, real.name)
    if values.dtype.kind == "c":
        values = np.ascontiguousarray(values).view([("real", real), ("imag", real)])
    with _h5py(file.name).File(file, "w", userblock_size=_USER_BLOCK) as stored:
        stored[name] = values.astype(np.uint8) if kind == "logical" else values
        stored[name].attrs["MATLAB_class"] = np.bytes_(kind)
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(_HEADER - 12) + bytes(9) + b"\2IM")

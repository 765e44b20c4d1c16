"""NumPy's .npy and .npz files, without pickle, and our versioned formats on top of them."""

import math
import zipfile
from collections.abc import Iterable
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from sparsecode.io.files import FileError, PathLike, check_size, reading, replacing
from sparsecode.runtime.numerics import Array

_PICKLED = "holds pickled Python objects, which are never loaded"


def _header(file: IO[bytes]) -> tuple[int, np.dtype[Any]]:
    """The number of entries, and their type."""
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    return math.prod(shape), dtype


def _declared_size(path: PathLike, file: IO[bytes]) -> int:
    """The number of values, from the header alone."""
    count, dtype = _header(file)
    if dtype.hasobject:
        raise FileError(path, _PICKLED)
    return count * -(-dtype.itemsize // 16)


def _is_plain_array(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as file:
        return name.endswith(".npy") and not _header(file)[1].hasobject


def read_npy(path: PathLike, limit: int) -> Array:
    with reading(path, ".npy file"), open(path, "rb") as file:
        check_size(path, _declared_size(path, file), limit)
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)


def names_in(path: PathLike) -> list[str]:
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def read_npz(path: PathLike, limit: int) -> dict[str, Array]:
    """Its plain arrays. Pickled objects beside them, such as a dict of settings, are left out."""
    with reading(path, ".npz file"), zipfile.ZipFile(path) as archive:
        size, arrays = 0, {}
        names = [name for name in archive.namelist() if _is_plain_array(archive, name)]
        for name in names or archive.namelist():
            with archive.open(name) as file:
                size += _declared_size(path, file)
        check_size(path, size, limit)
        for name in names:
            with archive.open(name) as file:
                arrays[name.removesuffix(".npy")] = npy.read_array(file, allow_pickle=False)
        return arrays


class InPieces(NamedTuple):
    """An array that is too large to hold: its shape, and its values in row-major order."""

    shape: tuple[int, ...]
    pieces: Iterable[Array]

    def write(self, file: IO[bytes]) -> None:
        for index, piece in enumerate(self.pieces):
            if not index:
                header = {"descr": piece.dtype.str, "fortran_order": False, "shape": self.shape}
                npy.write_array_header_1_0(file, header)
            file.write(piece.tobytes())


def save_archive(path: PathLike, name: str, version: int, **arrays: Any) -> None:
    with replacing(path) as file:
        write_npz(file, {"format": name, "version": version, **arrays})


def write_npz(file: IO[bytes], arrays: dict[str, Any]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for key, value in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
                if isinstance(value, InPieces):
                    value.write(entry)
                else:
                    npy.write_array(entry, np.asarray(value), allow_pickle=False)


def check_format(path: PathLike, stored: dict[str, Array], name: str, version: int) -> None:
    found = str(stored.get("format", "plain arrays"))
    if found != name:
        raise FileError(path, f"holds {found}, not {name}")
    with reading(path, f"{name} file"):
        if not 1 <= int(stored["version"]) <= version:
            cause = f"has format version {stored['version']}, and this release reads up to"
            raise FileError(path, f"{cause} {version}; upgrade sparsecode")


def load_archive(path: PathLike, name: str, version: int, limit: int) -> dict[str, Array]:
    stored = read_npz(path, limit)
    check_format(path, stored, name, version)
    return stored

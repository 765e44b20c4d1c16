"""What all readers and writers share: clear errors, a size limit and atomic output."""

import errno
import importlib
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from sparsecode.runtime import memory
from sparsecode.runtime.interrupts import ending_tidily

PathLike = str | os.PathLike[str]
DEFAULT_LIMIT = 1_000_000_000
TRUNCATED = "the file is truncated: it is too short for the size that its header gives"
DEFLATE_RATIO = 1032  # The most by which zlib, and so PNG, gzip and zip, can shrink anything.
_LEAST_COPIES = 4  # Bytes that a command holds for each value, even of 8 bits: input to output.
_NAME_BYTES = 255  # In a file's name, on nearly every system.


class FileError(ValueError):
    """A file that cannot be used. The message names the file and the cause."""

    def __init__(self, path: PathLike, cause: str) -> None:
        super().__init__(path, cause)

    def __str__(self) -> str:
        return f"{os.fspath(self.args[0])}: {self.args[1]}"


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into one `FileError`."""
    with open(path, "rb") as file:  # A missing or forbidden file raises the usual OSError.
        if not file.read(1):
            raise FileError(path, "the file is empty")
    try:
        yield
    except FileError:
        raise
    except MemoryError as error:
        raise FileError(path, "is too large for the memory that is free") from error
    except Exception as error:  # Decoders raise nearly every type on damaged input.
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise FileError(path, f"not a readable {kind} ({cause or 'it ends early'})") from error


def extra(path: PathLike, module: str, name: str) -> Any:
    """Import the library that a format needs, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise FileError(path, f"this format needs {library}; install sparsecode[{name}]") from error


def signature(path: PathLike, size: int = 32) -> bytes:
    with open(path, "rb") as file:
        return file.read(size)


def is_gzip(path: PathLike) -> bool:
    return signature(path, 2) == b"\x1f\x8b"


def suffix_of(path: PathLike) -> str:
    """In lower case, and with what stands before .gz or .fz, as in .nii.gz."""
    *before, last = ["", *Path(os.fspath(path).lower()).suffixes]
    return (
        before[-1] + last if last in (".gz", ".fz") and before[-1][1:4] in ("nii", "fit") else last
    )


def same_file(first: PathLike, second: PathLike) -> bool:
    """Whatever their spelling, their case on a system that ignores it, or their links."""
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def check_size(path: PathLike, size: int, limit: int) -> None:
    if size > limit:
        raise FileError(
            path, f"holds {size:,} values, over the limit of {limit:,}; raise it with --max-size"
        )
    if _LEAST_COPIES * size > (free := memory.free()):
        raise FileError(path, f"holds {size:,} values, and only {free / 1e9:.2g} GB is free")


def check_length(path: PathLike, least: float) -> None:
    """A header can claim any size. Decoders allocate it, and some then make up what is missing."""
    if os.path.getsize(path) < least:
        raise FileError(path, TRUNCATED)


def renamed(path: Path, before: str, after: str) -> Path:
    """In the same folder. The old name is cut short if the system would refuse the new one."""
    name = path.name
    while len(os.fsencode(before + name + after)) > _NAME_BYTES:
        name = name[:-1]
    return path.with_name(before + name + after)


def sibling(path: Path) -> Path:
    """A fresh, hidden name in the same folder."""
    return renamed(path, ".", f".{secrets.token_hex(4)}.part")


def check_writable(path: PathLike) -> None:
    """Fail now, not after the work, if `replacing(path)` would fail."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_symlink():  # Only a loop is left unresolved.
            raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
        if not target.parent.is_dir():
            raise FileError(path, "cannot be written, because its folder does not exist")
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(target.stat().st_mode):
                raise FileError(path, "cannot be written, because it is not a regular file")
            if not os.access(target, os.W_OK):
                raise FileError(path, "cannot be written, because it is read-only")
        with temporary_beside(target):
            pass
    except OSError as error:
        raise FileError(path, f"cannot be written ({error.strerror})") from error


@contextmanager
def temporary_beside(target: Path) -> Iterator[Path]:
    """A new, empty file. Unless it has been renamed, it goes at the end, even on SIGTERM."""
    temporary = sibling(target)
    with ending_tidily():
        try:
            temporary.touch(exist_ok=False)
            yield temporary
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a temporary file that takes the place of `path` only once it is complete."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    try:
        with temporary_beside(target) as temporary:
            with open(temporary, "r+b") as file:  # Astropy does not know the mode "x+b".
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
    except OSError as error:
        raise FileError(path, f"could not be written ({error.strerror or error})") from error

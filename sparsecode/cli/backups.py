"""The one rule for replacing a file: it is kept as NAME.bak, unless it can be made again.

That holds for an unchanged result of ours, from the same unchanged inputs. Most formats have no
place for a mark, and a mark would survive a user's edits. So each result leaves a receipt in the
user's cache. Whatever goes wrong with a receipt only means a backup too many.
"""

import filecmp
import hashlib
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from sparsecode.io.files import FileError, renamed, same_file, temporary_beside


def _receipt(path: str) -> Path:
    cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    name = hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:32]
    return Path(cache, "sparsecode", "results", name)


def _digest(path: str) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _origin(path: str, sources: Sequence[str]) -> bytes:
    """A digest of the inputs; or none, if they will not be there to make the result again."""
    with suppress(OSError):
        if all(os.path.isfile(each) and not same_file(path, each) for each in sources):
            return b"".join(map(_digest, sources))
    return b""


def _can_be_made_again(path: str, origin: bytes) -> bool:
    with suppress(OSError, RuntimeError):
        return bool(origin) and _receipt(path).read_bytes() == origin + _digest(path)
    return False


def _back_up(path: str) -> Path:
    """As NAME.bak, or else NAME.bak2 and so on, which no pattern like *.jpg matches."""
    for number in count(1):
        backup = renamed(Path(path), "", f".bak{number if number > 1 else ''}")
        if not os.path.lexists(backup):
            break
        is_other_file = backup.is_file() and not same_file(path, backup)
        if is_other_file and filecmp.cmp(path, backup, shallow=False):
            return backup
    with temporary_beside(backup) as temporary:
        shutil.copy2(path, temporary)
        os.replace(temporary, backup)
    return backup


@contextmanager
def safeguarded(path: str, *sources: str) -> Iterator[None]:
    """Surround the writing of a command's output, which is made from these files."""
    origin = _origin(path, sources)
    if os.path.isfile(path) and os.path.getsize(path) and not _can_be_made_again(path, origin):
        try:
            backup = _back_up(path)
        except OSError as error:
            cause = f"was not replaced, as no backup could be made ({error.strerror})"
            raise FileError(path, cause) from error
        warnings.warn(f"{path}: kept a backup as {backup}", stacklevel=3)
    yield
    with suppress(OSError, RuntimeError):
        if origin and os.path.isfile(path):
            _receipt(path).parent.mkdir(parents=True, exist_ok=True)
            _receipt(path).write_bytes(origin + _digest(path))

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


def _stamps(sources: Sequence[str]) -> list[object]:
    """Which files these are, and when they last changed."""
    with suppress(OSError):
        found = {os.path.realpath(each): os.stat(each) for each in sources}
        return [(name, status.st_size, status.st_mtime_ns) for name, status in found.items()]
    return []


def _fingerprint(path: str, stamps: list[object]) -> bytes:
    with open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
    digest.update(ascii(stamps).encode())
    return digest.digest()


def _can_be_made_again(path: str, stamps: list[object]) -> bool:
    with suppress(OSError, RuntimeError):
        return bool(stamps) and _receipt(path).read_bytes() == _fingerprint(path, stamps)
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
    stamps = _stamps(sources)  # Before the writing, which may replace one of them.
    if os.path.isfile(path) and os.path.getsize(path) and not _can_be_made_again(path, stamps):
        try:
            backup = _back_up(path)
        except OSError as error:
            cause = f"was not replaced, as no backup could be made ({error.strerror})"
            raise FileError(path, cause) from error
        warnings.warn(f"{path}: kept a backup as {backup}", stacklevel=3)
    yield
    with suppress(OSError, RuntimeError):
        if os.path.isfile(path):
            _receipt(path).parent.mkdir(parents=True, exist_ok=True)
            _receipt(path).write_bytes(_fingerprint(path, stamps))

"""The one rule for replacing a file: it is kept as NAME.bak, unless it is our unchanged result.

Most formats have no place for a mark, and a mark would survive a user's edits. So each result
leaves an empty file in the user's cache, named by a hash of its path and content. Whatever goes
wrong with that record only means a backup too many.
"""

import filecmp
import hashlib
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from sparsecode.io.files import FileError, renamed, same_file, temporary_beside


def _receipt(path: str) -> Path | None:
    """The name of the record that would say that we wrote this file as it is now."""
    with suppress(OSError, RuntimeError), open(path, "rb") as file:
        digest = hashlib.file_digest(file, "sha256")
        digest.update(os.fsencode(os.path.realpath(path)))
        cache = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        return Path(cache, "sparsecode", "results", digest.hexdigest()[:32])
    return None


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
def safeguarded(path: str) -> Iterator[None]:
    """Surround the writing of a command's output."""
    receipt = _receipt(path)
    is_ours = receipt is not None and os.path.exists(receipt)
    if os.path.isfile(path) and os.path.getsize(path) and not is_ours:
        try:
            backup = _back_up(path)
        except OSError as error:
            cause = f"was not replaced, as no backup could be made ({error.strerror})"
            raise FileError(path, cause) from error
        warnings.warn(f"{path}: kept a backup as {backup}", stacklevel=3)
    yield
    with suppress(OSError):
        if receipt is not None:
            receipt.unlink(missing_ok=True)
        if receipt := _receipt(path):
            receipt.parent.mkdir(parents=True, exist_ok=True)
            receipt.touch()

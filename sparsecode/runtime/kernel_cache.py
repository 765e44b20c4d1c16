"""Numba's disk cache, made safe across upgrades, full disks and crashes.

Numba keys a kernel on its own file, although the machine code also holds what it calls and the
constants that it reads. And pip leaves cache files in place through an upgrade.
"""

import hashlib
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

_PACKAGE = Path(__file__).parents[1]


@cache
def _sources_digest() -> str:
    digest = hashlib.sha256()
    for source in sorted(_PACKAGE.rglob("*.py")):
        with suppress(OSError):  # An editor's lock file is a link to nowhere.
            digest.update(source.read_bytes())
    return digest.hexdigest()


class _CheckedFiles(IndexDataCacheFile):
    """Each entry says what it is, and has a checksum.

    Numba writes the index before the code. After a failed write, or a race of two processes, the
    index would point to the code of another release or of other argument types.
    """

    def save(self, key: Any, data: Any) -> None:
        entry = dumps((self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: Any) -> Any:
        checksum, entry = super().load(key) or (None, b"")
        if checksum != hashlib.sha256(entry).digest():
            return None
        *identity, data = pickle.loads(entry)
        return data if identity == [self._source_stamp, key] else None

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:  # A damaged pickle raises nearly any type. The next save replaces it.
            return {}


class KernelCache(FunctionCache):
    """Keyed on every source file of the package. Whatever goes wrong only means compiling."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        if "_cache_file" not in vars(self):  # Numba's own key would then serve old code.
            raise RuntimeError("Numba's cache has changed")
        stamp = _sources_digest(), self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)

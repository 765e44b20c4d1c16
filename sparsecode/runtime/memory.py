"""The memory budget."""

from __future__ import annotations

import math
import numbers
import os
import re

import psutil

from sparsecode.runtime import cgroups

_VARIABLE = "SPARSECODE_MEMORY"
_TILE_BUDGET = 10**9
_SMALL_BUDGET = 10**8  # Smaller tiles would spend most of their time on their margins.
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
_chosen: int | None = None


def parse_size(value: object, name: str) -> int:
    """Bytes, from a number or from text such as "500 MB"."""
    size = 0.0
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        size = float(value)
    elif found := re.fullmatch(r"(\d+\.?\d*) *([kmgt]?)(i?)b?", str(value).strip().lower()):
        unit = 1024 ** list(_UNITS).index(found[2]) if found[3] else _UNITS[found[2]]
        size = float(found[1]) * unit
    if not 1 <= size < float("inf"):
        raise ValueError(f"{name} must be a number of bytes or a size such as '2GB', got {value!r}")
    return int(size)


def set_memory_limit(limit: int | str | None) -> None:
    """Set the working memory of one call.

    Whole-image functions choose their tiles by it, and a direct `solve` that needs more refuses.
    The default is the environment variable ``SPARSECODE_MEMORY``. Without that, a direct solve may
    use all the free memory, and tiles take 1 GB, or less if memory is short.

    Parameters
    ----------
    limit : int, str or None
        Bytes, or text such as "2GB". None restores the default.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.set_memory_limit("2GB")
    >>> sc.set_memory_limit(None)
    """
    global _chosen
    _chosen = None if limit is None else parse_size(limit, "limit")


def _limit() -> int | None:
    text = os.environ.get(_VARIABLE)
    return _chosen or (parse_size(text, _VARIABLE) if text else None)


def tile_budget(memory: int | str | None) -> int:
    if memory is not None:
        return parse_size(memory, "memory")
    # It shrinks by halves, so that the tiles do not change with every change in free memory.
    budget, room = _TILE_BUDGET, free()
    while budget > max(room / 2, _SMALL_BUDGET):
        budget //= 2
    return _limit() or budget


def free() -> int:
    """Bytes, within what the machine, the container and ``ulimit -v`` allow."""
    limits = psutil.virtual_memory().available, cgroups.free_memory(), _free_addresses()
    return min(limit for limit in limits if limit is not None)


def _free_addresses() -> int | None:
    if not hasattr(psutil, "RLIMIT_AS"):
        return None
    process = psutil.Process()
    limit = process.rlimit(psutil.RLIMIT_AS)[0]
    return None if limit == psutil.RLIM_INFINITY else max(limit - process.memory_info().vms, 0)


def _room_for(needed: float) -> float:
    """Asking the system takes longer than a small solve does."""
    return _limit() or (free() if needed > 1e8 else math.inf)


def has_memory(needed: float) -> bool:
    return needed <= _room_for(needed)


def require_memory(needed: float, instead: str) -> None:
    """Refuse a solve before it allocates."""
    if needed > (room := _room_for(needed)):
        available = f"{room / 1e9:.3g} GB is {'allowed' if _limit() else 'free'}"
        raise MemoryError(f"this needs about {needed / 1e9:.3g} GB, and {available}; {instead}")

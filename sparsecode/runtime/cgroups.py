"""What a container or a job scheduler allows this process, under Linux's cgroups v1 and v2.

joblib reads only the root group's CPU quota, which misses Slurm and systemd, and psutil reads none.
"""

import math
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For v2 and for v1: the files of the limit and of the usage, and the prefix in memory.stat.
_MEMORY_FILES = [
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


def _groups(controller: str) -> Iterator[Path]:
    """The folder of our group, and of each above it: any of them can set a limit."""
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group, top = Path(path.lstrip("/")), _MOUNT / controller if controllers else _MOUNT
            yield from (top / each for each in (group, *group.parents))


def cpu_quota() -> int | None:
    """In cores, rounded up."""
    quotas = []
    for group in _groups("cpu"):
        words = _text(group / "cpu.max").split()
        words = words or [_text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")]
        if len(words) == 2 and all(word.isdecimal() and int(word) for word in words):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def free_memory() -> int | None:
    """In bytes. Cached files count as free, because the kernel drops them on demand."""
    rooms = []
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if not (limit := _text(group / limit_file)).isdecimal():
                continue
            words = _text(group / "memory.stat").split()
            counts = dict(zip(words[::2], words[1::2], strict=False))
            cached = sum(int(counts.get(f"{prefix}{k}_file", 0)) for k in ("active", "inactive"))
            rooms.append(max(int(limit) - int(_text(group / usage_file) or 0) + cached, 0))
    return min(rooms, default=None)

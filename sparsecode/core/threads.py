"""One pool of Python threads for kernels that release the GIL.

Numba's own parallel layers abort on concurrent calls or kill forked children; this does neither.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from sparsecode.core import checks

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_VARIABLE = "SPARSECODE_NUM_THREADS"
_LEAST_WORK = 2e6  # Multiply-adds that pay for waking a thread.
_MOST_WORK = 2e9  # Multiply-adds after which a kernel must give Ctrl-C a chance.


class _Shared:
    """What all threads share. A forked child starts again from nothing."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executor = ThreadPoolExecutor(1024, "sparsecode")  # Threads start on demand.
        self.blas_holders = 0
        self.blas_limit: Any = None


_shared = _Shared()
_local = threading.local()
_chosen: int | None = None


def _start_afresh() -> None:
    global _shared
    if _shared.blas_holders:
        _shared.blas_limit.restore_original_limits()
    _shared = _Shared()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)


def set_num_threads(count: int | None) -> None:
    """Set how many threads a solve uses; None restores the default.

    The default is the environment variable ``SPARSECODE_NUM_THREADS``, or else the number of
    cores that this process may run on.
    """
    global _chosen
    _chosen = None if count is None else checks.count(count, "count")


def get_num_threads() -> int:
    """Return how many threads a solve started from this thread uses."""
    if getattr(_local, "serial", False):
        return 1
    if _chosen is not None:
        return _chosen
    if text := os.environ.get(_VARIABLE, "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"{_VARIABLE} must be a positive whole number, got {text!r}")
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy brings a second BLAS, which must be found too.

    return ThreadpoolController().select(user_api="blas")


def _count_holder(shared: _Shared, change: int) -> None:
    with shared.lock:
        if shared.blas_holders == 0:
            shared.blas_limit = _blas().limit(limits=1)
        shared.blas_holders += change
        if shared.blas_holders == 0:
            shared.blas_limit.restore_original_limits()


@contextmanager
def _holding_blas(wanted: bool) -> Iterator[None]:
    shared = _shared
    before = getattr(_local, "holds", None)
    change = wanted - (before is shared)
    if change:
        _count_holder(shared, change)
    try:
        _local.holds = shared if wanted else None
        yield
    finally:
        _local.holds = before
        if change:
            _count_holder(shared, -change)


def quiet_blas() -> AbstractContextManager[None]:
    """Hold BLAS at one thread. After any call its idle workers would spin on the pool's cores."""
    return _holding_blas(True)


def blas_for(size: int) -> AbstractContextManager[None]:
    """Let BLAS use its own threads again, if a factorisation of this order is worth it."""
    return _holding_blas(size < 500 or get_num_threads() == 1)


@contextmanager
def serial() -> Iterator[None]:
    """Keep this thread's work on this thread, because something else fills the other cores."""
    before = getattr(_local, "serial", False)
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = before


def parallel_map(function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Run `function` on every task, with the calling thread as one of the workers."""
    helpers = min(get_num_threads(), len(tasks)) - 1
    if helpers < 1:
        with quiet_blas():
            return [function(task) for task in tasks]
    outcomes: list[Any] = [None] * len(tasks)
    waiting = list(reversed(range(len(tasks))))

    def work() -> None:
        try:
            with serial():
                while (index := _take(waiting)) is not None:
                    outcomes[index] = function(tasks[index])
        finally:
            waiting.clear()  # After an error or Ctrl-C, nobody starts another task.

    with quiet_blas():
        futures = [_shared.executor.submit(work) for _ in range(helpers)]
        try:
            work()
        finally:
            wait(futures)
    for future in futures:
        future.result()
    return outcomes


def _take(waiting: list[int]) -> int | None:
    try:
        return waiting.pop()
    except IndexError:
        return None


def split(count: int, work_each: float, *, most: int | None = None) -> list[slice]:
    """Cut range(count) into even tasks of at most `most` items.

    `work_each` is the rough number of multiply-adds for one item.
    """
    work, threads = count * work_each, get_num_threads()
    parts = max(min(threads, work / _LEAST_WORK), work / _MOST_WORK, -(-count // (most or count)))
    if parts > threads:
        parts = -(-parts // threads) * threads
    parts = min(int(parts), count)
    return [slice(*pair) for pair in pairwise(count * i // parts for i in range(parts + 1))]

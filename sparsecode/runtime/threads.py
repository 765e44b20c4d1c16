"""One pool of Python threads for kernels that release the GIL.

Numba's own parallel layers abort on concurrent calls or kill forked children; this does neither.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from itertools import pairwise
from numbers import Integral
from queue import SimpleQueue
from typing import Any, TypeVar

from sparsecode.runtime import cgroups
from sparsecode.runtime.blas import after_fork, holding_blas, quiet_blas

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_VARIABLE = "SPARSECODE_NUM_THREADS"
# joblib and Dask set the first two in their workers, to share the cores among them.
_HOST_LIMITS = "OMP_NUM_THREADS", "NUMBA_NUM_THREADS", "LOKY_MAX_CPU_COUNT"
_LEAST_WORK = 2e6  # Multiply-adds that pay for waking a thread.
_MOST_WORK = 2e9  # Multiply-adds after which a kernel must give Ctrl-C a chance.
_LEAST_THREADED_ORDER = 500  # A smaller factorisation gains nothing from BLAS's threads.


class _Job:
    """A `Future` would take longer than a small product does."""

    def __init__(self, work: Callable[[], None]) -> None:
        self.work, self.running = work, threading.Lock()
        self.failure: BaseException | None = None

    def wait(self) -> None:
        """Until it has ended; or not at all, if no thread has woken up for it yet."""
        with self.running:
            self.work = lambda: None


class _Pool:
    """Threads that start on demand. `ThreadPoolExecutor` refuses work once the script has ended,
    although the program's other threads may run on for days."""

    def __init__(self) -> None:
        self.jobs: SimpleQueue[_Job] = SimpleQueue()
        self.free: list[int] = []  # An entry for each thread that no caller counts on.

    def submit(self, work: Callable[[], None]) -> _Job:
        """Raise RuntimeError if the system allows no further thread."""
        if _take(self.free) is None:
            threading.Thread(target=self._serve, name="sparsecode", daemon=True).start()
        self.jobs.put(job := _Job(work))
        return job

    def finish(self, jobs: list[_Job]) -> None:
        for job in jobs:
            job.wait()
            self.free.append(0)

    def _serve(self) -> None:
        while True:
            self._run(self.jobs.get())

    def _run(self, job: _Job) -> None:
        with job.running:
            try:
                job.work()
            except BaseException as error:
                job.failure = error


class _ThisThread(threading.local):
    serial = False


_pool = _Pool()
_local = _ThisThread()
_chosen: int | None = None
_cpu_quota = cache(cgroups.cpu_quota)


def _start_afresh() -> None:
    global _pool
    _pool = _Pool()


after_fork(_start_afresh)


def set_num_threads(count: int | None) -> None:
    """Set how many threads a solve uses; None restores the default.

    The default is the environment variable ``SPARSECODE_NUM_THREADS``. Without it, it is the
    number of cores that this process may run on, within its container's CPU quota and within
    ``OMP_NUM_THREADS`` and ``NUMBA_NUM_THREADS``, which joblib sets in its workers.

    Parameters
    ----------
    count : int or None
        The number of threads.

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.set_num_threads(1)
    >>> sc.set_num_threads(None)
    """
    global _chosen
    if isinstance(count, bool) or not isinstance(count, Integral | None):
        raise TypeError(f"count must be a whole number, got {count!r}")
    if count is not None and count < 1:
        raise ValueError(f"count must be at least 1, got {count}")
    _chosen = None if count is None else int(count)


def get_num_threads() -> int:
    """Return how many threads a solve started from this thread uses.

    Returns
    -------
    int

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.get_num_threads() >= 1
    True
    """
    if _local.serial:
        return 1
    if _chosen is not None:
        return _chosen
    if text := os.environ.get(_VARIABLE, "").strip():
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f"{_VARIABLE} must be a positive whole number, got {text!r}")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP lists a number for each level of nesting.
    words = (os.environ.get(name, "").partition(",")[0].strip() for name in _HOST_LIMITS)
    limits = [cores or 1, _cpu_quota(), *(int(word) for word in words if word.isdecimal())]
    return min(filter(None, limits))


def blas_for(size: int) -> AbstractContextManager[None]:
    """Let BLAS use its own threads again, if a factorisation of this order is worth it."""
    return holding_blas(size < _LEAST_THREADED_ORDER or get_num_threads() == 1)


@contextmanager
def serial() -> Iterator[None]:
    """Keep this thread's work on this thread, because something else fills the other cores."""
    before = _local.serial
    _local.serial = True
    try:
        yield
    finally:
        _local.serial = before


def parallel_map(function: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    """Run `function` on every task, with the calling thread as one of the workers."""
    helpers = min(get_num_threads(), len(tasks)) - 1 if len(tasks) > 1 else 0
    if not helpers:
        with quiet_blas():
            return list(map(function, tasks))
    outcomes: list[Any] = [None] * len(tasks)
    waiting = list(reversed(range(len(tasks))))

    def work() -> None:
        try:
            with serial(), quiet_blas():
                while (index := _take(waiting)) is not None:
                    outcomes[index] = function(tasks[index])
        finally:
            waiting.clear()  # After an error or Ctrl-C, nobody starts another task.

    with quiet_blas():
        pool, jobs = _pool, list[_Job]()
        try:
            with suppress(RuntimeError):  # The threads that there are then do all the work.
                jobs.extend(pool.submit(work) for _ in range(helpers))
            work()
        finally:
            pool.finish(jobs)
    for job in jobs:
        if job.failure:
            raise job.failure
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
    work = count * work_each
    if work <= _LEAST_WORK and count <= (most or count):
        return [slice(0, count)]  # Counting the threads would take longer than a small task.
    threads = get_num_threads()
    parts = max(min(threads, work / _LEAST_WORK), work / _MOST_WORK, -(-count // (most or count)))
    if parts > threads:
        parts = -(-parts // threads) * threads
    parts = min(int(parts), count)
    return [slice(*pair) for pair in pairwise(count * i // parts for i in range(parts + 1))]

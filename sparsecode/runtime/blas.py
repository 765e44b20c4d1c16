"""Holding BLAS at one thread while our own threads fill the cores, and letting go again."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

Lowered = list[tuple[Any, int]]  # Libraries that were set to one thread, and what undoes that.


@cache
def _libraries(per_thread: bool) -> list[Any]:
    """Those whose limit belongs to the calling thread, or those with one limit for the process."""
    import scipy.linalg  # noqa: F401  SciPy brings a second BLAS, which must be found too.

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    return [library for library in found if _is_per_thread(library) == per_thread]


def _is_per_thread(library: Any) -> bool:
    on_openmp = getattr(library, "threading_layer", None) == "openmp"
    return library.internal_api == "mkl" or (library.internal_api == "openblas" and on_openmp)


def _set(library: Any, count: int) -> Any:
    # From threadpoolctl 3.8 on, the public call makes this thread the owner of OpenBLAS. Neither
    # the host's limits nor our own restoring, from another thread, would then have any effect.
    return getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _lower(per_thread: bool) -> Lowered:
    counts = [(library, library.get_num_threads()) for library in _libraries(per_thread)]
    lowered = [(library, count) for library, count in counts if count and count > 1]
    for library, _ in lowered:
        _set(library, 1)
    return lowered


def _restore(lowered: Lowered) -> None:
    for library, count in lowered:
        if library.get_num_threads() == 1:  # Or else the host has since set a limit of its own.
            _set(library, count)


class _Holders:
    """The threads that hold the limit of the whole process. The last to leave restores it."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0
        self.lowered: Lowered = []

    def change(self, by: int) -> None:
        with self.lock:
            if not self.count:
                self.lowered = _lower(per_thread=False)
            self.count += by
            if not self.count:
                _restore(self.lowered)


class _ThisThread(threading.local):
    holds: _Holders | None = None
    lowered: Lowered


_ALREADY_HELD = nullcontext()
_holders = _Holders()
_local = _ThisThread()


def _start_afresh() -> None:
    global _holders
    if _holders.count:
        _restore(_holders.lowered)
    _holders = _Holders()


def after_fork(function: Callable[[], None]) -> None:
    """Call it in each child process. Windows does not fork."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


after_fork(_start_afresh)


def _change(holders: _Holders, by: int) -> None:
    if by > 0:
        _local.lowered = _lower(per_thread=True)
    elif by < 0:
        _restore(_local.lowered)
    if by:
        holders.change(by)


@contextmanager
def holding_blas(wanted: bool) -> Iterator[None]:
    """Hold BLAS at one thread; or, inside such a hold, let go of it for a while."""
    holders, before = _holders, _local.holds
    change = wanted - (before is holders)
    _change(holders, change)
    try:
        _local.holds = holders if wanted else None
        yield
    finally:
        _local.holds = before
        _change(holders, -change)


def quiet_blas() -> AbstractContextManager[None]:
    """Hold BLAS at one thread. After any call its idle workers would spin on the pool's cores."""
    return _ALREADY_HELD if _local.holds is _holders else holding_blas(True)

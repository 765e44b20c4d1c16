"""Ctrl-C and SIGTERM, at the moments when they would do harm.

Python runs signal handlers in the main thread only, so in any other thread these do nothing.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# What a job scheduler, `timeout` or a closed terminal sends. Windows lacks the second.
_ENDINGS = [int(each) for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]


class _Ended(BaseException):
    """Like `KeyboardInterrupt`, it passes every ordinary `except`."""


@contextmanager
def _noting(numbers: list[int], then: Callable[[], None]) -> Iterator[None]:
    """Note these signals, and deliver them at the end to whatever handled them before."""
    arrived: list[int] = []

    def note(number: int, _: Any) -> None:
        arrived.append(number)
        then()

    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in numbers if is_main}
    try:
        for number in before:
            signal.signal(number, note)
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(arrived):
            signal.raise_signal(number)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Let a signal that would raise an exception wait until the end."""
    handled = [each for each in (signal.SIGINT, *_ENDINGS) if callable(signal.getsignal(each))]
    with _noting(handled, lambda: None):
        yield


@contextmanager
def ending_tidily() -> Iterator[None]:
    """Let a signal that would end the process at once first run the `finally` blocks inside."""

    def unwind() -> None:
        raise _Ended

    with _noting([each for each in _ENDINGS if signal.getsignal(each) == signal.SIG_DFL], unwind):
        yield

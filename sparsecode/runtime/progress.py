"""Telling a waiting user what goes on: a bar for nested work, and a notice of compiling."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

_CREEP = 0.05  # The part of what is left that each step of an open-ended solve counts for.
_notice_due = True


@dataclass(frozen=True)
class Progress:
    """A stretch of a bar. `Progress()` belongs to no bar, and can be sent to another process."""

    move: Callable[[float], Any] | None = None
    length: float = 1.0

    def part(self, share: float) -> "Progress":
        """The stretch for a step that is this share of the work."""
        return Progress(self.move, self.length * share)

    def advance(self, share: float = 1) -> None:
        if self.move is not None:
            self.move(self.length * share)

    @contextmanager
    def completing(self) -> Iterator["Progress"]:
        """Yield this stretch, and afterwards move the bar over whatever is left of it."""
        left = 1.0

        def move(share: float) -> None:
            nonlocal left
            self.advance(min(share, left))
            left -= min(share, left)

        try:
            yield self if self.move is None else Progress(move)
        finally:
            move(left)

    @contextmanager
    def creeping(self) -> Iterator[Callable[[Any], None] | None]:
        """Yield a solver's callback, for a run whose number of iterations is not known."""
        left = 1.0

        def step(_: Any) -> None:
            nonlocal left
            self.advance(_CREEP * left)
            left *= 1 - _CREEP

        yield None if self.move is None else step
        self.advance(left)


_enclosing: ContextVar[Progress | None] = ContextVar("enclosing", default=None)


@contextmanager
def within(stretch: Progress) -> Iterator[None]:
    """Let the bars of the work inside move this stretch instead, and complete it afterwards."""
    with stretch.completing() as inner:
        token = _enclosing.set(_enclosing.get() if stretch.move is None else inner)
        try:
            yield
        finally:
            _enclosing.reset(token)


@contextmanager
def progress_bar(shown: bool, total: int | None, unit: str = "it") -> Iterator[Progress]:
    """Yield one unit of a bar on stderr, or of none. The unit "%" shows the share that is done."""
    enclosing = _enclosing.get()
    if not shown or enclosing is not None:
        yield enclosing.part(1 / total) if shown and enclosing and total else Progress()
        return
    from tqdm.auto import tqdm

    layout = "{percentage:5.1f}%|{bar}| {elapsed}<{remaining}" if unit == "%" else None
    with tqdm(total=total, unit=unit, leave=False, miniters=0, bar_format=layout) as bar:
        yield Progress(lambda units: bar.update(min(units, (total or math.inf) - bar.n)), 1)


def announce_compiling() -> None:
    """Explain the wait, once in a process, and only to someone at a terminal."""
    if _notice_due and sys.stderr is not None and sys.stderr.isatty():
        from tqdm import tqdm

        silence_compiling()
        tqdm.write("sparsecode: compiling for this machine; later runs start at once", sys.stderr)


def silence_compiling() -> None:
    global _notice_due
    _notice_due = False

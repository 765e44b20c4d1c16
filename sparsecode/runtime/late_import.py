"""Letting libraries load in a thread that outlives the main script.

SciPy from 1.18 on imports `ThreadPoolExecutor`, and Python refuses the first import of that once
the script has ended.
"""

import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

_MODULE = "concurrent.futures.thread"


def allow_late_imports() -> None:
    """Import that module now. If it is already too late, leave it as an early import would have."""
    with suppress(RuntimeError):
        import_module(_MODULE)
        return
    at_exit: list[Callable[[], None]] = []
    hooks = vars(threading)
    with suppress(KeyError, RuntimeError):  # The name is private; without it, nothing is gained.
        register, hooks["_register_atexit"] = hooks["_register_atexit"], at_exit.append
        try:
            import_module(_MODULE)
        finally:
            hooks["_register_atexit"] = register
    for function in at_exit:
        function()

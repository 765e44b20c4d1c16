"""The one way in which this package compiles a function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from sparsecode.runtime.interrupts import uninterrupted
from sparsecode.runtime.progress import announce_compiling

Kernel = Callable[..., Any]
_REORDER = {"reassoc", "contract", "nsz"}


class _CompileListener(event.Listener):
    """Numba raises this event only for a function that it did not find in its cache."""

    def on_start(self, started: Any) -> None:
        if str(started.data["dispatcher"].py_func.__module__).startswith("sparsecode."):
            announce_compiling()

    def on_end(self, ended: Any) -> None:
        """The notice needs no sequel."""


event.register("numba:compile", _CompileListener())


def _compile(function: Kernel, **options: Any) -> Kernel:
    # Releasing the GIL lets the thread pool run kernels side by side.
    options |= {"nogil": True, "error_model": "numpy"}
    compiled: Any = numba.njit(function, **options)
    # There may be no directory to write to. And the cache builds on Numba's internals, without
    # which the kernel compiles in each process.
    with suppress(Exception):
        from sparsecode.runtime.kernel_cache import KernelCache

        compiled._cache = KernelCache(function)
    with suppress(AttributeError):
        # Ctrl-C at the wrong moment leaves LLVM's lock taken, and other threads wait for ever.
        compiled.compile = uninterrupted()(compiled.compile)
    return compiled


def _optional(**options: Any) -> dict[str, Any]:
    """Those of these undocumented options that Numba still knows. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


def kernel(function: Kernel) -> Kernel:
    """Compile on first use. Sums may be reordered so that they vectorise; infinities survive."""
    return _compile(function, fastmath=_REORDER)


def exact_kernel(function: Kernel) -> Kernel:
    """Compile on first use, and round exactly as written."""
    return _compile(function)


def exact_piece(function: Kernel, **options: Any) -> Kernel:
    """Compile a part of a kernel, to be inlined into its callers and cached with them.

    A piece cannot allocate, and in return its arrays need no reference counting.
    """
    options |= _optional(no_cpython_wrapper=True, no_cfunc_wrapper=True, _nrt=False)
    return numba.njit(function, forceinline=True, error_model="numpy", **options)


def piece(function: Kernel) -> Kernel:
    """A piece whose sums may be reordered."""
    return exact_piece(function, fastmath=_REORDER)

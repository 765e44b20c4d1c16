"""The one way in which this package compiles a function."""

from collections.abc import Callable
from typing import Any

import numba

Kernel = Callable[..., Any]


def _compile(function: Kernel, **options: Any) -> Kernel:
    # Releasing the GIL lets the thread pool run kernels side by side.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # Numba found no directory that it can write a cache to.
        return numba.njit(function, **options)


def kernel(function: Kernel) -> Kernel:
    """Compile on first use. Sums may be reordered so that they vectorise; infinities survive."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def exact_kernel(function: Kernel) -> Kernel:
    """Compile on first use, and round exactly as written."""
    return _compile(function)


def piece(function: Kernel) -> Kernel:
    """Compile a part of a kernel, to be inlined into its callers and cached with them.

    A piece cannot allocate, and in return its arrays need no reference counting.
    """
    return numba.njit(
        function,
        _nrt=False,
        forceinline=True,
        fastmath={"reassoc", "contract", "nsz"},
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        error_model="numpy",
    )

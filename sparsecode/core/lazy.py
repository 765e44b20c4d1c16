"""The little that the package needs to know of Dask, which it imports only if the user has."""

import sys
from collections.abc import Callable
from typing import Any

from sparsecode.core.threads import serial


def is_lazy(value: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


def _on_one_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with serial():  # Dask already runs one task on each core.
        return function(*arguments)


def later(function: Callable[..., Any], *arguments: Any) -> Any:
    """A task for Dask. Any Dask array or task among the arguments arrives computed."""
    from dask import delayed

    return delayed(_on_one_thread, pure=False)(function, *arguments)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function now, or make it a task if an argument is lazy."""
    lazy = any(hasattr(argument, "__dask_graph__") for argument in arguments)
    return later(function, *arguments) if lazy else function(*arguments)


def as_array(task: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    import dask.array

    return dask.array.from_delayed(task, shape, dtype)


def compute(*values: Any) -> tuple[Any, ...]:
    """The values, with the lazy ones computed."""
    if not any(hasattr(value, "__dask_graph__") for value in values):
        return values
    import dask

    return dask.delayed(tuple)(values).compute()  # dask.compute can reorder mixed collections.

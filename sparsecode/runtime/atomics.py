"""Counters by which kernels on several threads share out work without returning to Python.

Waking a thread costs about 0.1 ms, which is too much for phases that are no longer than that.
The counters are entries of a C-contiguous int64 array. What a thread wrote before it changed one is
visible to a thread that has seen the change.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from sparsecode.runtime.jit import piece
from sparsecode.runtime.numerics import Array

_PATIENCE = 10_000_000  # Looks at a counter, or some milliseconds.


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(data, [arguments[1]])


@intrinsic
def read(_: Any, counters: Any, index: Any) -> Any:
    def emit(*site: Any) -> Any:
        return site[1].load_atomic(_address(*site), "acquire", 8)

    return types.int64(counters, types.intp), emit


@intrinsic
def increment(_: Any, counters: Any, index: Any) -> Any:
    def emit(*site: Any) -> Any:
        one = site[0].get_constant(types.int64, 1)
        return site[1].atomic_rmw("add", _address(*site), one, "acq_rel")

    return types.int64(counters, types.intp), emit


@intrinsic
def claim(_: Any, counters: Any, index: Any, turn: Any) -> Any:
    """Raise a counter that stands at `turn`. Of all threads that try, one gets True."""

    def emit(*site: Any) -> Any:
        builder, expected = site[1], site[3][2]
        raised = builder.add(expected, expected.type(1))
        outcome = builder.cmpxchg(_address(*site), expected, raised, "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(counters, types.intp, types.int64), emit


@piece
def wait_for(counters: Array, index: int, least: int) -> bool:
    """False if the counter is slow to get there: the thread that owes it has no core, then."""
    for _ in range(_PATIENCE):  # noqa: SIM110
        if read(counters, index) >= least:
            return True
    return False

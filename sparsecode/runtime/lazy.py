"""The little that the package needs to know of Dask, which it imports only if the user has.

Tasks refer to the very chunks of an array, so that each chunk is computed once. `dask.delayed`
would give each task a private copy of the whole graph above it.

With Dask's ``array.query-planning``, most of NumPy's functions refuse a Dask array. So the package
uses only indexing, `transpose`, ufuncs, `map_blocks`, and the functions here.
"""

import sys
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise, product
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import serial

Window = tuple[slice, ...]
Call = tuple[Any, ...]  # A function, and then its arguments.


def is_lazy(value: Any) -> bool:
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(value, module.Array)


class _Cut(NamedTuple):
    array: Any
    window: Window


def cut(array: Any, window: Window) -> Any:
    """array[window], to serve as an argument. Dask's own slicing would copy its list of layers."""
    return _Cut(array, window) if is_lazy(array) else array[window]


def _is_pending(value: Any) -> bool:
    return isinstance(value, _Cut) or hasattr(value, "__dask_graph__")


def _run(function: Callable[..., Any], given: list[Any], places: list[int], *computed: Any) -> Any:
    arguments = dict(enumerate(given)) | dict(zip(places, computed, strict=True))
    with serial():  # Dask already runs one task on each core.
        return function(*arguments.values())


def _joined(counts: Sequence[int], *pieces: Array) -> Array:
    """From a grid of pieces in row-major order. Unlike `np.block`, this keeps their masks."""
    parts = list(pieces)
    for axis, count in reversed(list(enumerate(counts))):
        if count > 1:
            parts = [concatenated(parts[i : i + count], axis) for i in range(0, len(parts), count)]
    return parts[0]


def _overlaps(span: slice, lengths: Sequence[int]) -> list[tuple[int, slice]]:
    """The chunks along an axis that hold something of a span, and the span within each."""
    start, stop, _ = span.indices(sum(lengths))
    return [
        (index, slice(max(start - first, 0), stop - first))
        for index, (first, end) in enumerate(pairwise(accumulate(lengths, initial=0)))
        if max(first, start) < min(end, stop)
    ]


def _has_layers(kind: Any) -> bool:
    """Under query planning an array is an expression, which has no graph until it is asked."""
    return hasattr(kind, "__dask_layers__")


def _first_key(array: Any) -> Any:
    return next(sys.modules["dask.core"].flatten(array.__dask_keys__()))


def _with_layers(array: Any) -> tuple[Any, str]:
    """A collection with the array's chunks, and their name."""
    if _has_layers(array):
        return array, array.name
    from dask.delayed import Delayed
    from dask.highlevelgraph import HighLevelGraph

    key = _first_key(array)
    graph = HighLevelGraph.from_collections(key[0], dict(array.__dask_graph__()))
    return Delayed(key, graph, layer=key[0]), key[0]


class _Layer:
    """New tasks, and the collections that they read."""

    def __init__(self) -> None:
        self.name = f"sparsecode-{uuid.uuid4().hex}"
        self.tasks: dict[Any, Any] = {}
        self.sources: dict[Any, Any] = {}
        self.names: dict[str, str] = {}  # From an array's name to that of its chunks.

    def add(self, *task: Any) -> Any:
        self.tasks[key := (self.name, len(self.tasks))] = task
        return key

    def key_of(self, value: Any) -> Any:
        value = _Cut(value, ()) if is_lazy(value) else value
        if not isinstance(value, _Cut):
            self.sources[value.__dask_layers__()] = value
            return value.key
        source = value.array
        name = self._read_from(source)
        spans = (*value.window, *[slice(None)] * (source.ndim - len(value.window)))
        along_axes = list(map(_overlaps, spans, source.chunks))
        pieces = [  # Cut where the chunk is, so that only a margin travels to the next worker.
            self.add(itemgetter(tuple(at for _, at in each)), (name, *(i for i, _ in each)))
            for each in product(*along_axes)
        ]
        return self.add(partial(_joined, list(map(len, along_axes))), *pieces)

    def _read_from(self, array: Any) -> str:
        """The name in the keys of its chunks."""
        if array.name not in self.names:
            self.sources[array.name], self.names[array.name] = _with_layers(array)
        return self.names[array.name]

    def graph(self) -> Any:
        from dask.highlevelgraph import HighLevelGraph

        return HighLevelGraph.from_collections(self.name, self.tasks, list(self.sources.values()))


def later_all(calls: Sequence[Call]) -> list[Any]:
    """A task for each call, all in one layer. Lazy arguments arrive computed."""
    from dask.delayed import Delayed

    layer, keys = _Layer(), []
    for function, *arguments in calls:
        places = [place for place, each in enumerate(arguments) if _is_pending(each)]
        given = [None if _is_pending(each) else each for each in arguments]
        inputs = [layer.key_of(arguments[place]) for place in places]
        keys.append(layer.add(partial(_run, function, given, places), *inputs))
    graph = layer.graph()
    return [Delayed(key, graph, layer=layer.name) for key in keys]


def later(function: Callable[..., Any], *arguments: Any) -> Any:
    return later_all([(function, *arguments)])[0]


def call_all(calls: Sequence[Call]) -> Any:
    """The outcomes, one at a time; or tasks for them, if any argument is lazy."""
    if any(_is_pending(argument) for each in calls for argument in each):
        return later_all(calls)
    return (function(*arguments) for function, *arguments in calls)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the function now, or make it a task if an argument is lazy."""
    return next(iter(call_all([(function, *arguments)])))


def as_array(tasks: Sequence[Any], chunks: Sequence[Sequence[int]], like: Array) -> Any:
    """The Dask array of these chunks, in row-major order, with the type and dtype of `like`."""
    import dask.array

    layer, chunks = _Layer(), tuple(map(tuple, chunks))
    keys = dict(zip(np.ndindex(*map(len, chunks)), map(layer.key_of, tasks), strict=True))
    if _has_layers(dask.array.Array):
        layer.tasks |= {(layer.name, *index): key for index, key in keys.items()}
        return dask.array.Array(layer.graph(), layer.name, chunks, meta=like)
    # An expression can be made from a graph only in the way in which a persisted one is. The
    # blank's keys are not unique, so they must be mere aliases, which Dask then renames.
    shape = tuple(map(sum, chunks))
    blank = dask.array.empty(shape, chunks=chunks, dtype=like.dtype, meta=like)
    name = _first_key(blank)[0]
    layer.tasks |= {(name, *index): key for index, key in keys.items()}
    rebuild, arguments = blank.__dask_postpersist__()
    return rebuild(dict(layer.graph()), *arguments)


def shape_of(values: Any) -> tuple[int, ...]:
    return values.shape if is_lazy(values) else np.shape(values)


def moved_axis(array: Any, source: int, destination: int) -> Any:
    order = [axis for axis in range(array.ndim) if axis != source % array.ndim]
    order.insert(destination % array.ndim, source % array.ndim)
    return array.transpose(order)


def concatenated(arrays: Sequence[Any], axis: int) -> Any:
    if any(map(is_lazy, arrays)):
        return sys.modules["dask.array"].concatenate(arrays, axis % arrays[0].ndim)
    join: Any = np.ma.concatenate if any(map(np.ma.isMaskedArray, arrays)) else np.concatenate
    return join(arrays, axis)


def _chunks_for(shape: tuple[int, ...], array: Any) -> tuple[Any, ...]:
    pairs = zip(shape, array.chunks, strict=True)
    return tuple(own if sum(own) == n else (n,) for n, own in pairs)


def chunked_like(values: Any, other: Any) -> Any:
    """For arithmetic with `other`, which query planning gets wrong between unequal chunks."""
    if not is_lazy(other):
        return values
    chunks = _chunks_for(values.shape, other)
    if is_lazy(values):
        return values.rechunk(chunks)
    return sys.modules["dask.array"].from_array(values, chunks)


def broadcast(values: Any, shape: tuple[int, ...]) -> Any:
    if not is_lazy(values):
        return np.broadcast_to(values, shape)
    if np.broadcast_shapes(values.shape, shape) != shape:
        raise ValueError(f"an array of shape {values.shape} does not broadcast to {shape}")
    values = values[(None,) * (len(shape) - values.ndim)]
    if values.shape == shape:
        return values
    chunks = _chunks_for(shape, values)
    return values * sys.modules["dask.array"].ones(shape, chunks=chunks, dtype=values.dtype)


def is_masked_type(array: Any) -> bool:
    """Whether it is a masked array, or a Dask array that declares its chunks to be."""
    if is_lazy(array):
        from dask.array.utils import meta_from_array

        array = meta_from_array(array)
    return np.ma.isMaskedArray(array)


def by_chunks(function: Callable[[Array], Array], array: Any, dtype: Any) -> Any:
    """An elementwise function that returns a plain array. `numpy.ma` would compute a Dask one."""
    if not is_lazy(array):
        return function(array)
    return array.map_blocks(function, meta=np.empty((0,) * array.ndim, dtype))


def _together(*values: Any) -> tuple[Any, ...]:
    return values


def compute(*values: Any) -> tuple[Any, ...]:
    """The values, with the lazy ones computed. `dask.compute` can reorder mixed collections."""
    return later(_together, *values).compute() if any(map(_is_pending, values)) else values


def persisted(values: Sequence[Any], budget: int) -> Sequence[Any]:
    """With the Dask arrays among them computed and kept by the workers, if they fit the budget."""
    arrays = [each for each in values if is_lazy(each)]
    if not arrays or sum(each.size * each.dtype.itemsize for each in arrays) > budget:
        return values
    import dask

    kept = iter(dask.persist(*arrays))
    return [next(kept) if is_lazy(each) else each for each in values]

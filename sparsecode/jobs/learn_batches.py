"""From a learner's arguments to its plan, and to the data of each round."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.dense.problem import as_rows, down_columns
from sparsecode.dictionaries.stored import Dictionary
from sparsecode.io.files import PathLike
from sparsecode.jobs.runner import VOLUME, Job
from sparsecode.learn.statistics import Chunk
from sparsecode.learn.trainer import Batches, Learned, Plan, train
from sparsecode.runtime.lazy import broadcast, is_lazy, moved_axis, persisted, shape_of
from sparsecode.runtime.memory import tile_budget
from sparsecode.runtime.numerics import Array, row_dots

_CHUNK = 512  # Signals that one thread codes at a time.
_ROUNDS = 200  # After this many, the held-out objective hardly falls any more.
_TILE = 64  # The side of a tile, unless the filters are large.
_FILTERS = Job("learn_filters", "images", {VOLUME: "its filters are for signals and images"})


class _Precision:
    """Remembers whether all the data so far was float32."""

    def __init__(self) -> None:
        self.dtype: Any = np.float32

    def read(self, values: Any, observed: Any, name: str) -> tuple[Array, Array | None]:
        self.dtype = np.result_type(self.dtype, checks.float_type(values.dtype))
        if is_lazy(values):
            return values, None if observed is None else broadcast(observed, values.shape)
        return checks.samples_with_gaps(values, observed, name)

    def of(self, atoms: Array) -> Array:
        is_complex = atoms.dtype.kind == "c"
        return atoms.astype(np.result_type(self.dtype, np.complex64) if is_complex else self.dtype)


def _numeric(value: Any, name: str, ndim: list[int]) -> Any:
    if not is_lazy(value):
        return checks.numeric(checks.masked_as_nan(value), name, ndim=ndim, complex_ok=True)
    if value.ndim not in ndim:
        raise ValueError(f"{name} must have {ndim[0]} dimensions, got shape {value.shape}")
    return value


def _kept(arrays: Sequence[Any]) -> Sequence[Any]:
    """Dask arrays stay with the workers if they are small. Larger ones are read in each round."""
    return persisted(arrays, tile_budget(None)) if any(map(is_lazy, arrays)) else arrays


def _paired(items: Any, observed: Any) -> Iterator[tuple[Any, Any]]:
    masks = itertools.repeat(None) if observed is None else observed
    return zip(items, masks, strict=observed is not None)


class Settings(NamedTuple):
    """The arguments that the two learners share, not yet checked."""

    lam: Any
    seed: Any
    n_iter: Any
    batch_size: Any
    nonneg_atoms: Any = False
    nonneg: Any = False
    zero_mean: Any = False

    def plan(self, extent: Any, n_atoms: int, size: int | None) -> Plan:
        """Without an extent, the plan for a matrix."""
        flags = list(map(checks.flag, self[4:], self._fields[4:]))
        if self.zero_mean and (self.nonneg_atoms or math.prod(extent) == 1):
            raise ValueError("zero_mean excludes nonneg_atoms, and filters of a single sample")
        lam, convolutional = checks.positive(self.lam, "lam"), extent is not None
        seed = None if self.seed is None else checks.count(self.seed, "seed", least=0)
        return Plan(extent or (1, 1), n_atoms, lam, convolutional, flags[0], seed, size, *flags[1:])


class Training(NamedTuple):
    plan: Plan
    batches: Batches
    n_iter: int | None
    present: Callable[[Array], Dictionary]  # From the trainer's atoms (h, w, C, M).

    def run(self, init: Array | None, checkpoint: PathLike | None, progress: bool) -> Learned:
        state = train(self.plan, self.batches, self.n_iter, init, checkpoint, progress)
        return Learned(self.present(state.atoms), state.records())


def _column_chunks(rows: Array, known: Array | None, which: Array | None = None) -> list[Chunk]:
    count = len(rows) if which is None else len(which)
    parts: list[Any] = [slice(first, first + _CHUNK) for first in range(0, count, _CHUNK)]
    if is_lazy(rows):
        edges = itertools.accumulate(rows.chunks[0], initial=0)  # type: ignore[attr-defined]
        parts = [slice(*pair) for pair in itertools.pairwise(edges) if pair[0] < pair[1]]
    parts = parts if which is None else [which[part] for part in parts]
    return [Chunk(rows[part][None], None if known is None else known[part][None]) for part in parts]


def matrix_training(S: Any, observed: Any, n_atoms: int, settings: Settings) -> Training:
    listed = isinstance(S, Sequence) and (len(S) == 0 or len(shape_of(S[0])) < 2)
    online = isinstance(S, Iterable) and not listed and not hasattr(S, "shape")
    precision, n_iter, batch_size = _Precision(), settings.n_iter, settings.batch_size

    def read(batch: Any, mask: Any) -> tuple[Array, Array | None]:
        values, known = precision.read(_numeric(batch, "S", [2]), down_columns(mask, 2), "S")
        values, known = _kept([values, known])
        return as_rows(values), None if known is None else as_rows(known)

    size = None if batch_size is None else checks.count(batch_size, "batch_size")
    if not online:
        rows, known = read(S, observed)
        size = None if size is None or size >= len(rows) else size
        n_iter = _ROUNDS if n_iter is None else n_iter
    n_atoms = checks.count(n_atoms, "n_atoms")
    plan = settings.plan(None, n_atoms, 0 if online else size)

    def batches(done: int) -> Iterator[list[Chunk]]:
        if online:
            stream = itertools.starmap(read, _paired(S, observed))
            yield from itertools.starmap(_column_chunks, itertools.islice(stream, done, None))
            return
        if is_lazy(rows):  # Whole chunks, as many as make up a batch.
            chunks = _column_chunks(rows, known)
            count = math.ceil((size or len(rows)) * len(chunks) / len(rows))
            for number in itertools.count(done):
                picks = plan.random(number, 0).choice(len(chunks), count, replace=False)
                yield [chunks[pick] for pick in sorted(picks)]
        # A column no longer than λ has a zero code whatever the atoms, and so teaches nothing.
        largest = 1.0 if known is None else float(known.max())
        useful = np.flatnonzero(row_dots(rows, rows) * largest**2 > plan.lam**2)
        for number in itertools.count(done):
            which = useful if size and len(useful) else None
            if size and len(useful) > size:
                which = plan.random(number, 0).choice(useful, size, replace=False)
            yield _column_chunks(rows, known, which)

    def present(atoms: Array) -> Dictionary:
        return Dictionary(precision.of(atoms[0, 0]), "patch", settings.lam)

    return Training(plan, batches, n_iter, present)


def _tile(image: Chunk, sides: Sequence[int], rng: np.random.Generator) -> Chunk:
    starts = [rng.integers(max(image.values.shape[i] - n, 0) + 1) for i, n in enumerate(sides)]
    window = tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))
    return Chunk(image.values[window], None if image.known is None else image.known[window])


def _axis_in_each(stack: tuple[int, ...], channel_axis: Any) -> int:
    """The axis of channels counts within each image of a stack, as in a list of them.

    The problem classes count within the whole array. A number that suits that reading better is
    refused; a negative one means the same in both.
    """
    axis = checks.axis(channel_axis, "channel_axis", len(stack))
    if channel_axis <= 0:
        return int(channel_axis)
    if axis == len(stack) - 1:  # No image has such an axis.
        return -1
    if stack[axis] < stack[axis + 1]:
        raise ValueError(
            f"channel_axis={axis} counts within each image, and so takes {stack[axis + 1]} "
            f"channels from a stack of shape {stack}; pass {axis + 1 - len(stack)} to confirm "
            f"that, or {axis - len(stack)} for {stack[axis]} channels"
        )
    return axis


def filter_training(
    images: Any, observed: Any, shape: Any, n_filters: int, channel_axis: Any, settings: Settings
) -> Training:
    extent, precision = checks.window(shape, "shape"), _Precision()
    if len(extent) == 3:
        _FILTERS.admit(VOLUME)
    if len(extent) > 2:
        raise ValueError(f"shape must have 1 or 2 entries, got {extent}")
    grid, ndim = (1, *extent)[-2:], len(extent) + (channel_axis is not None)

    def read(image: Any, mask: Any) -> Chunk:
        values = _numeric(image, "each of images", [ndim])
        axis = None if channel_axis is None else checks.axis(channel_axis, "channel_axis", ndim)
        mask = mask if axis is None else checks.over_channels(mask, values.shape, axis)

        def arrange(array: Array) -> Array:
            array = array[..., None] if axis is None else moved_axis(array, axis, -1)
            return array if len(extent) == 2 else array[None]

        values, known = precision.read(values, mask, "images")
        if any(np.less(arrange(values).shape[:2], grid)):
            raise ValueError(f"shape {extent} must fit inside each image, got {values.shape}")
        return Chunk(arrange(values), None if known is None else arrange(known))

    items: Any = images
    masks: Any = observed
    nested = isinstance(images, Sequence) and images and len(shape_of(images[0])) < ndim
    if nested or hasattr(images, "shape"):
        stack = _numeric(images, "images", [ndim, ndim + 1])
        items = [stack[k] for k in range(len(stack))] if stack.ndim > ndim else [stack]
        if stack.ndim > ndim and channel_axis is not None:
            channel_axis = _axis_in_each(stack.shape, channel_axis)
        shared = masks is not None and (stack.ndim == ndim or len(shape_of(masks)) <= len(extent))
        masks = [masks] * len(items) if shared else masks
    online = not isinstance(items, Sequence)
    arrays = [] if online else _kept([each for at in _paired(items, masks) for each in read(*at)])
    chunks = list(map(Chunk, arrays[::2], arrays[1::2]))
    if not online and len({chunk.values.shape[-1] for chunk in chunks}) != 1:
        raise ValueError("images must be one or more, all with the same number of channels")
    size = None if settings.batch_size is None else checks.count(settings.batch_size, "batch_size")
    n_filters = checks.count(n_filters, "n_filters")
    plan = settings.plan((grid[0], grid[1]), n_filters, 0 if online else size)
    sides = [max(_TILE ** (3 - len(extent)), 6 * n) for n in grid]
    areas = np.array([math.prod(chunk.values.shape) for chunk in chunks])
    shares = areas / (areas.sum() or 1)

    def batches(done: int) -> Iterator[list[Chunk]]:
        if online:
            stream = ([Chunk(*_kept(read(*at)))] for at in _paired(items, masks))
            yield from itertools.islice(stream, done, None)
            return
        for number in itertools.count(done):
            rng = plan.random(number, 0)
            picks = [] if size is None else rng.choice(len(chunks), size, p=shares).tolist()
            yield [_tile(chunks[pick], sides, rng) for pick in picks] or chunks

    def present(atoms: Array) -> Dictionary:
        filters = atoms.reshape(*extent, *atoms.shape[2 + (channel_axis is None) :])
        return Dictionary(precision.of(filters), "conv", settings.lam, extent)

    rounds = _ROUNDS if settings.n_iter is None and not online else settings.n_iter
    return Training(plan, batches, rounds, present)

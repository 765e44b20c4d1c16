"""The loop that learns both matrices and filters: code, add up statistics, update the atoms."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import reduce
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.dictionaries.stored import Dictionary
from sparsecode.io.archive import load_archive, save_archive
from sparsecode.io.files import DEFAULT_LIMIT, FileError, PathLike, check_writable, reading
from sparsecode.learn._kernels import update_atoms
from sparsecode.learn.statistics import Chunk, Statistics, gather, lam_max, windows_at
from sparsecode.model.zero import warn_of_zero_codes
from sparsecode.runtime.blas import quiet_blas
from sparsecode.runtime.lazy import compute, is_lazy, later_all
from sparsecode.runtime.numerics import Array, double, ratios, row_dots
from sparsecode.runtime.progress import progress_bar
from sparsecode.runtime.threads import get_num_threads, parallel_map

_FORMAT, _VERSION = "sparsecode-checkpoint", 1
_SAVE_EVERY = 10.0  # Seconds.
_FORGETTING = 16  # Round t multiplies the older statistics by (1 − 1/t) to this power.
_HISTORY = "objective", "density", "replaced"

Batches = Callable[[int], Iterator[Sequence[Any]]]  # The chunks of each round, from a given one on.


@dataclass(frozen=True, eq=False)
class Learned(Stored):
    """The outcome of learning.

    Attributes
    ----------
    dictionary : Dictionary
        The atoms, of unit norm. It is an array, and has a `save` method.
    history : dict of str to ndarray
        For each round, on that round's data: ``objective`` for each signal, or for each
        position of a convolutional signal; the codes' ``density``; and how many dead atoms
        were ``replaced``.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> learned = sc.learn_dictionary(np.eye(6), n_atoms=4, lam=0.1, n_iter=3)
    >>> learned.dictionary.shape, len(learned.history["objective"])
    ((6, 4), 3)
    """

    dictionary: Dictionary = field(repr=False)
    history: dict[str, Array] = field(repr=False)


@dataclass(frozen=True)
class Plan:
    """What a checkpoint must agree with."""

    extent: tuple[int, int]
    n_atoms: int
    lam: float
    convolutional: bool
    nonneg: bool  # Of the atoms.
    seed: int | None
    batch_size: int | None  # None if every round sees all the data, and so needs no memory.
    nonneg_codes: bool = False
    zero_mean: bool = False

    def random(self, *keys: int) -> np.random.Generator:
        """Random numbers that depend on the seed and the keys alone, so that a run can resume."""
        return np.random.default_rng(None if self.seed is None else [self.seed, *keys])


@dataclass(frozen=True)
class State:
    atoms: Array  # (h, w, C, M)
    products: Array | float
    targets: Array | float
    history: Array  # (rounds, 3)

    def records(self) -> dict[str, Array]:
        return dict(zip(_HISTORY, self.history.T, strict=True))


def _normalised(windows: Array, plan: Plan, rng: np.random.Generator) -> Array:
    """Windows (count, h, w, C) as atoms (h, w, C, count). A little noise parts equal ones."""
    windows = double(windows)
    sizes = np.sqrt(row_dots(windows, windows) / windows[0].size)[:, None, None, None]
    windows = windows + np.where(sizes > 0, 0.05 * sizes, 1) * rng.standard_normal(windows.shape)
    return _constrained(np.moveaxis(windows, 0, -1), plan)


def _constrained(atoms: Array, plan: Plan) -> Array:
    atoms = np.abs(atoms) if plan.nonneg else atoms
    atoms = atoms - atoms.mean((0, 1)) if plan.zero_mean else atoms
    return np.ascontiguousarray(ratios(atoms, np.sqrt((np.abs(atoms) ** 2).sum((0, 1, 2)))))


def _first_atoms(chunks: Sequence[Chunk], plan: Plan) -> Array:
    """Windows of the data, the larger ones more likely."""
    rng, each = plan.random(), 4 * plan.n_atoms // len(chunks) + 1
    corners = [(values, rng.integers(values[..., 0].size, size=each)) for values, _ in chunks]
    windows = np.concatenate([windows_at(values, at, plan.extent) for values, at in corners])
    sizes = np.sqrt(row_dots(*[double(windows)] * 2))
    urgency = sizes / rng.exponential(size=len(windows))
    chosen = windows[np.argsort(-urgency)[: plan.n_atoms]]
    if plan.convolutional:  # A filter that starts in the middle of its window is not cut off later.
        chosen = chosen * np.outer(*(np.hanning(n + 4)[2:-2] for n in plan.extent))[..., None]
    return _normalised(chosen, plan, rng)


def _advance(state: State, seen: Statistics, plan: Plan) -> State:
    number = len(state.history) + 1
    kept = 0.0 if plan.batch_size is None else (1 - 1 / number) ** _FORGETTING
    products, targets = kept * state.products + seen.products, kept * state.targets + seen.targets
    own = products[np.arange(plan.n_atoms), :, :, np.arange(plan.n_atoms)]
    spectra = np.fft.fft2(own, [2 * n for n in own.shape[1:]]) if plan.convolutional else own
    slopes = np.abs(spectra).max((1, 2))
    planes, reversed_shifts = np.moveaxis(state.atoms, 2, 0).copy(), products[:, ::-1, ::-1].copy()
    for _ in range(3 if plan.convolutional else 1 + 2 * (plan.batch_size is None)):
        update_atoms(reversed_shifts, targets, slopes, plan.nonneg, plan.zero_mean, planes)
    atoms = np.moveaxis(planes, 0, 2).copy()

    flat = atoms.reshape(-1, plan.n_atoms)
    twins = (np.abs(np.triu(flat.conj().T @ flat, 1)) > 0.995).any(0)
    dead = np.flatnonzero(twins | (slopes <= 1e-4 * np.median(slopes)))[: len(seen.spares)]
    if len(dead):
        atoms[..., dead] = _normalised(seen.spares[: len(dead)], plan, plan.random(number, 1))
        products[dead] = products[..., dead] = targets[dead] = 0
    density = seen.n_nonzero / (seen.size * plan.n_atoms)
    history = np.vstack([state.history, [seen.objective / seen.size, density, len(dead)]])
    return State(atoms, products, targets, history)


def _total(*parts: Statistics) -> Statistics:
    return reduce(Statistics.plus, parts)


def _checked(values: Array, known: Array | None) -> Chunk:
    """A lazy chunk's samples can only be checked once they exist."""
    values, known = checks.chunk_samples(np.ma.masked_where(np.isnan(values), values), known)
    return Chunk(
        *checks.samples(checks.numeric(values, "the data", complex_ok=True), known, "the data")
    )


def _gather_checked(plan: Plan, atoms: Array, values: Array, known: Array | None) -> Statistics:
    return gather(_checked(values, known), atoms, plan.lam, plan.convolutional, plan.nonneg_codes)


def _statistics(chunks: Sequence[Chunk], atoms: Array, plan: Plan) -> Statistics:
    """A few chunks at a time, so that memory does not grow with their number; or all, on Dask."""
    if is_lazy(chunks[0].values):
        sums = later_all([(_gather_checked, plan, atoms, *chunk) for chunk in chunks])
        while len(sums) > 1:  # Statistics meet on the workers, and only their total comes back.
            sums = later_all([(_total, *sums[at : at + 8]) for at in range(0, len(sums), 8)])
        return compute(*sums)[0]

    def code(chunk: Chunk) -> Statistics:
        return gather(chunk, atoms, plan.lam, plan.convolutional, plan.nonneg_codes)

    def some(first: int) -> Statistics:
        group = chunks[first : first + get_num_threads()]
        return _total(*parallel_map(code, group))

    return reduce(Statistics.plus, map(some, range(0, len(chunks), get_num_threads())))


def _resume(path: PathLike, plan: Plan) -> State:
    stored = load_archive(path, _FORMAT, _VERSION, DEFAULT_LIMIT)
    with reading(path, "checkpoint"):
        before, now = json.loads(str(stored["plan"])), json.loads(json.dumps(asdict(plan)))
        before = {"nonneg_codes": False, "zero_mean": False} | before  # A file may omit these.
        for name in now:
            if before[name] != now[name]:
                cause = f"was made with {name}={before[name]}, not {now[name]}; delete it first"
                raise FileError(path, cause)
        return State(*(stored[name] for name in ("atoms", "products", "targets", "history")))


def train(
    plan: Plan,
    batches: Batches,
    n_iter: int | None,
    init: Array | None,
    checkpoint: PathLike | None,
    progress: bool,
    state: State | None = None,
) -> State:
    """Go on until `n_iter` rounds are done in all, or to the end of the batches."""
    if checkpoint is not None:
        check_writable(checkpoint)
        state = _resume(checkpoint, plan) if Path(checkpoint).exists() else None
    chunks: Sequence[Chunk] = []
    done, saved_at = 0 if state is None else len(state.history), time.monotonic()
    left = None if n_iter is None else max(checks.count(n_iter, "n_iter") - done, 0)

    def save() -> None:
        if checkpoint is not None and state is not None and len(state.history) > done:
            settings = json.dumps(asdict(plan))
            save_archive(checkpoint, _FORMAT, _VERSION, plan=settings, **vars(state))

    try:
        with quiet_blas(), progress_bar(progress, left, "round") as bar:
            for chunks in islice(batches(done), left):
                if state is None:
                    state = State(_start_from(init, chunks, plan), 0.0, 0.0, np.zeros((0, 3)))
                _check_batch(chunks, state.atoms, plan)
                state = _advance(state, _statistics(chunks, state.atoms, plan), plan)
                if time.monotonic() - saved_at > _SAVE_EVERY:
                    save()
                    saved_at = time.monotonic()
                bar.advance()
    finally:
        save()
    if state is None:
        raise ValueError("there is nothing to learn from: the iterable is empty")
    if not state.records()["density"].any():
        settings = state.atoms, plan.convolutional, plan.nonneg_codes
        peaks = (lam_max(_computed(each), *settings) for each in chunks)
        warn_of_zero_codes(plan.lam, max(peaks, default=0.0))
    return state


def _computed(chunk: Chunk) -> Chunk:
    return _checked(*compute(*chunk)) if is_lazy(chunk.values) else chunk


def _start_from(init: Array | None, chunks: Sequence[Chunk], plan: Plan) -> Array:
    if init is None:
        return _first_atoms([_computed(each) for each in chunks[:8]], plan)
    shape = (*plan.extent, chunks[0].values.shape[-1], plan.n_atoms)
    if init.size != np.prod(shape) or init.shape[-1] != plan.n_atoms:
        raise ValueError(f"init must have the shape of the dictionary to learn, got {init.shape}")
    dtype = np.result_type(float, init, *(chunk.values.dtype for chunk in chunks))
    return _constrained(init.astype(dtype).reshape(shape), plan)


def _check_batch(chunks: Sequence[Chunk], atoms: Array, plan: Plan) -> None:
    chunk, is_complex = chunks[0], any(each.values.dtype.kind == "c" for each in chunks)
    if (plan.nonneg or plan.nonneg_codes) and (is_complex or atoms.dtype.kind == "c"):
        name = "nonneg_atoms" if plan.nonneg else "nonneg"
        raise ValueError(f"{name} needs real data, but these are complex")
    if is_complex and atoms.dtype.kind != "c":
        raise TypeError("a batch is complex, but learning began with real data; make all complex")
    if chunk.values.shape[-1] != atoms.shape[2]:
        wanted = f"{atoms.shape[2]} rows or channels, like the first"
        raise ValueError(f"every batch must have {wanted}, got {chunk.values.shape[-1]}")

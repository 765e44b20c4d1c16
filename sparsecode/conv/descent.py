"""Coordinate descent for a bank of filters, as the loop sees it.

A batch is cut into chunks that stay in the cache, each with its own `Rounds`. An iteration is one
round of every chunk that has not finished, and it reports on the signal that is furthest behind.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from sparsecode.conv.batch import Batch
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.rounds import Rounds
from sparsecode.conv.smooth_maps import SmoothMaps, can_set_apart, set_apart
from sparsecode.conv.standing import TOL
from sparsecode.core.stepper import NO_ADMM, Certificate, Measure, Report, Start, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.model.certificate import Scores, summarise
from sparsecode.model.model import Model
from sparsecode.runtime.numerics import Array, epsilon, ratios
from sparsecode.runtime.threads import get_num_threads, parallel_map

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

STOPPING = StoppingRule(tol=TOL, max_iter=10_000)
_CHUNK = 1 << 17  # Samples. In smaller chunks, Python's share of the time grows.
_TASKS_TO_EVEN_OUT = 4  # For each thread.


def unsupported(model: Model) -> str | None:
    """What, if anything, keeps coordinate descent from this model."""
    blocks, loss = model.regulariser.blocks, model.loss
    if model.signal.dtype.kind == "c":
        return "complex data"
    if not blocks or blocks.block_of is not None:
        return "a regulariser other than the ℓ1 norm, with or without joint"
    if not isinstance(model.operator, FilterBank) and not can_set_apart(model):
        return "smooth on other maps than just the unpenalised ones, or tv"
    if not loss.has_prox:
        return "a loss without a prox"
    if blocks.joint and blocks.l1.weights.shape[0] > 1:
        return "joint with weights that differ between the signals"
    if not (loss.squares and loss.smooth) and (blocks.joint or blocks.radius is not None):
        return "joint or radius together with sigma, or with a loss other than a sum of squares"
    return None


class Descent(Stepper):
    """Its certificates hold x as a SciPy array, with a row for each position of each signal."""

    gap_period = 1

    def __init__(self, model: Model, start: Start | None) -> None:
        self.model, (self.listed, self.smoothing) = model, set_apart(model)
        self.rounding, self.constrained = epsilon(model.signal.dtype), model.constrained
        self.batch, count = Batch(self.listed), len(model.signal)
        is_separable = self.batch.members is None and self.listed.loss.squares
        n_chunks = min(-(-self.listed.signal.size // _CHUNK), count) if is_separable else 1
        self.parts = [
            slice(count * k // n_chunks, count * (k + 1) // n_chunks) for k in range(n_chunks)
        ]
        self.chunks = _for_each(lambda part: self._begin(part, start), self.parts)
        self.log: list[tuple[float, float]] = []  # After each round: the work, and the shortfall.

    def _begin(self, part: slice, start: Start | None) -> Rounds:
        model = self.listed if len(self.parts) == 1 else self.listed.take(part)
        maps = None
        if start is not None:
            start = Start(start.x[part], None if start.dual is None else start.dual[part])
        if smoothing := self.smoothing:
            x = None if start is None else start.x[..., smoothing.atoms]
            maps = SmoothMaps(smoothing, self.batch, len(model.signal), x)
            start = start and start._replace(x=np.delete(start.x, smoothing.atoms, -1))
        return Rounds(self.batch, model, start, maps)

    @property
    def lam_ratio(self) -> float:
        """About λmax / λ, after a cold start."""
        return max(float(chunk.tops.max()) for chunk in self.chunks)

    def prepare(self, rule: StoppingRule) -> None:
        self.rule = rule
        for chunk in self.chunks:
            chunk.prepare(rule)

    def step(self) -> Report:
        _for_each(Rounds.advance, [chunk for chunk in self.chunks if not chunk.is_finished.all()])
        work = sum(chunk.work.spent for chunk in self.chunks)
        self.log.append((work, max(chunk.shortfall for chunk in self.chunks)))
        is_finished = np.concatenate([chunk.is_finished for chunk in self.chunks])
        has_ended = bool(is_finished.all())
        miss = self._worst_miss(is_finished == has_ended)
        objective = float(sum(chunk.objective.sum() for chunk in self.chunks))
        record = {"dual_norm": miss.value, "dual_residual": miss.relative, "objective": objective}
        return Report(NO_ADMM | record, (miss,), final=has_ended, unfinished=not has_ended)

    def _worst_miss(self, among: Array) -> Measure:
        standings = [chunk.standing for chunk in self.chunks]
        columns = np.hstack([[each.missed, each.squares, each.n_nonzero] for each in standings])[
            :, among
        ]
        misses, scales, roots = np.sqrt(np.abs(columns))
        worst = 0
        if len(misses) > 1:
            worst = int(ratios(np.maximum(misses - roots * self.rule.abs_tol, 0), scales).argmax())
        return Measure(misses.item(worst), scales.item(worst), int(columns[-1, worst]))

    def certify(self) -> Certificate:
        proofs = _for_each(Rounds.certify, self.chunks)
        dual, *rest = map(np.concatenate, zip(*(proof[:5] for proof in proofs), strict=True))
        scores = Scores(dual.reshape(len(self.model.signal), -1), *rest)
        return summarise(self.model, self._codes([proof.gains for proof in proofs]), scores)

    def rough_codes(self, rule: StoppingRule) -> Any:
        """In place of the loop, for a caller that has no use for a certificate."""
        _for_each(lambda chunk: chunk.approach(rule), self.chunks)
        return self._codes([np.ones(chunk.work.n_signals) for chunk in self.chunks])

    def _codes(self, gains: list[Array]) -> Any:
        (count, positions, n_atoms), dtype = self.model.code_shape, self.model.signal.dtype
        smooth = self.smoothing.atoms if self.smoothing else np.zeros(0, int)
        listed, pieces = np.delete(np.arange(n_atoms), smooth), []
        for part, chunk, own in zip(self.parts, self.chunks, gains, strict=True):
            indices, values = chunk.work.rounded(own, dtype).codes()
            rows, columns = np.divmod(indices, len(listed))
            pieces.append((values.astype(dtype), part.start * positions + rows, listed[columns]))
            if maps := chunk.prover.maps:
                rows = np.arange(part.start * positions, part.stop * positions)
                places = rows.repeat(len(smooth)), np.tile(smooth, len(rows))
                pieces.append((maps.rounded(dtype)[0].ravel(), *places))
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        return scipy.sparse.coo_array((values, (rows, columns)), (count * positions, n_atoms))


def _for_each(function: Callable[[Task], Outcome], tasks: list[Task]) -> list[Outcome]:
    """Side by side if they keep every thread busy; otherwise each uses the threads itself."""
    threads = get_num_threads() if len(tasks) > 1 else 1
    is_even = len(tasks) >= _TASKS_TO_EVEN_OUT * threads or not len(tasks) % threads
    return parallel_map(function, tasks) if is_even else list(map(function, tasks))

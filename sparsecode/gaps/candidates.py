"""The fillings that `inpaint` blends, and the rehearsal on known samples that weighs them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import scipy.ndimage

from sparsecode.arrays.stretches import runs
from sparsecode.gaps.groups import patch_filling
from sparsecode.gaps.predictor import Reach, predicted_filling
from sparsecode.gaps.smooth import RIM, cubic_filling, deeper_than, in_any_channel, smooth_filling
from sparsecode.gaps.waves import lacks_whole_lines, wave_filling
from sparsecode.runtime.numerics import Array

# A predictor's context, in lengths of the gap: short for speech, and long for steady music.
_CONTEXTS = {"short predictor": 2, "predictor": 4, "long predictor": 12}
_SHORTEST_GAP = 32  # A shorter gap gets the predictor of one this long.
_CONTEXT_PER_ORDER, _LONGEST_CONTEXT = 2, 12_000
_ENOUGH = 4000  # Hidden samples of a signal, after which no further trial is worth its time.
_IMAGE_TRIALS, _SIGNAL_TRIALS = 3, 12
_IMAGE_CROP, _SIGNAL_CROP = 64, 2000  # The least side of what one trial looks at.
_CROP_PER_GAP = 16
_SHIFTS = 8  # That are tried, to find known samples for the mask to hide.
_CROWDED = 0.25  # With more of the samples missing, hiding as many again would change the problem.
_CLEARLY = 0.88  # Of the error of a line or of silence. A blend can gain less than this by chance.
_NEGLIGIBLE = 0.1  # A smaller weight is not worth computing its filling.

Name = TypeVar("Name")


@dataclass(frozen=True)
class Settings:
    """What is the same for all tiles."""

    atoms: Array | None
    passes: int
    mean: Array  # Of each channel: the filling with silence.
    longest: int  # The longest gap that a tile sees enough of to predict.


@dataclass(frozen=True)
class Fillings:
    """Of one window, whose values lie in about [0, 1]."""

    values: Array
    missing: Array
    settings: Settings
    guide: Array | None = None
    origin: tuple[int, ...] = (0, 0)

    @cached_property
    def smooth(self) -> Array:
        return smooth_filling(self.values, self.missing, self.guide)

    @cached_property
    def cubic(self) -> Array:
        return self.smooth if len(self.values) > 1 else cubic_filling(self.smooth, self.missing)

    def _predicted(self, factor: int) -> Array:
        def reach_for(length: int) -> Reach | None:
            context = min(factor * max(length, _SHORTEST_GAP), _LONGEST_CONTEXT)
            return (
                Reach(context, context // _CONTEXT_PER_ORDER)
                if length <= self.settings.longest
                else None
            )

        pairs = zip(self.smooth[0].T, self.missing[0].T, strict=True)
        return np.stack([predicted_filling(*pair, reach_for) for pair in pairs], -1)[None]

    def __call__(self, name: str) -> Array:
        atoms, passes, missing = self.settings.atoms, self.settings.passes, self.missing
        ways: dict[str, Callable[[], Array]] = {
            "smooth": lambda: self.smooth,
            "cubic": lambda: self.cubic,
            "silence": lambda: np.where(missing, self.settings.mean, self.values),
            "patches": lambda: patch_filling(self.cubic, missing, atoms, passes, self.origin),
            "waves": lambda: wave_filling(self.smooth, missing, self.origin),
        }
        ways |= {each: partial(self._predicted, factor) for each, factor in _CONTEXTS.items()}
        return ways[name]()


def _crop_around(centre: tuple[int, ...], missing: Array, settings: Settings) -> tuple[slice, ...]:
    side = max(_IMAGE_CROP, 0 if settings.atoms is None else 2 * max(settings.atoms.shape[:2]))
    if len(missing) == 1:
        gaps = runs(in_any_channel(missing)[0])
        start, stop = gaps[np.searchsorted(gaps[:, 1], centre[1], "right")]
        side = max(side, _SIGNAL_CROP, _CROP_PER_GAP * min(stop - start, 2 * settings.longest))
    last = np.maximum(np.subtract(missing.shape[:2], side), 0)
    return tuple(slice(at, at + side) for at in np.clip(np.subtract(centre, side // 2), 0, last))


def _hidden(missing: Array, rng: np.random.Generator) -> Array:
    """Known samples under a shifted copy of the mask, as far from the real gaps as can be found."""
    is_signal, gaps = len(missing) == 1, in_any_channel(missing)
    near = scipy.ndimage.maximum_filter(gaps, 3) + 1.0 * gaps
    shifts = [
        [rng.integers(n // 8, n // 2 + 1) * rng.choice([-1, 1]) for n in gaps.shape]
        for _ in range(_SHIFTS)
    ]
    shift = min(shifts, key=lambda each: near[np.roll(gaps, each, (0, 1))].sum())
    hidden = np.roll(missing, shift, (0, 1)) & ~missing
    if not is_signal:  # The inside of a hole stays smooth in any case.
        hidden &= ~deeper_than(RIM // 2, hidden)
    if missing.mean() > _CROWDED or (is_signal and len(runs(gaps[0])) > 1):
        labels, count = scipy.ndimage.label(hidden.any(-1))
        if not is_signal and not lacks_whole_lines(missing):
            labels, count = np.arange(gaps.size).reshape(gaps.shape), gaps.size
        kept = rng.random(count + 1) < max(_CROWDED, 1 / max(count, 1))
        hidden &= kept[labels][..., None]
    return hidden


def blend_for(windows: list[tuple[Array, Array]], settings: Settings) -> dict[str, float]:
    """The weights, which add up to 1, of the fillings that best restore hidden known samples."""
    damaged = [(values, missing) for values, missing in windows if missing.any()]
    is_signal, rng, errors = len(windows[0][0]) == 1, np.random.default_rng(0), []
    names = ["smooth", "patches"] + ["waves"] * any(lacks_whole_lines(m) for _, m in damaged)
    names += ["cubic", "silence", *_CONTEXTS] * is_signal
    for _ in range((_SIGNAL_TRIALS if is_signal else _IMAGE_TRIALS) * bool(damaged)):
        values, missing = damaged[rng.integers(len(damaged))]
        gaps = in_any_channel(missing)
        at_hand = np.flatnonzero(gaps if is_signal else gaps & ~deeper_than(1, gaps))
        if not len(at_hand):
            continue
        crop = _crop_around(
            tuple(np.unravel_index(rng.choice(at_hand), gaps.shape)), missing, settings
        )
        values, hidden = values[crop], _hidden(missing[crop], rng)
        if hidden.any() and not (hidden | missing[crop]).all():
            fillings = Fillings(np.where(hidden, 0.5, values), missing[crop] | hidden, settings)
            errors.append([(fillings(name) - values)[hidden] for name in names])
        if is_signal and sum(len(each[0]) for each in errors) > _ENOUGH:
            break
    if not errors:  # Nothing could be tried, so a signal gets what cannot go far wrong.
        return {"smooth" if is_signal else "patches": 1.0}
    rows = dict(zip(names, np.concatenate(errors, axis=1).astype(float), strict=True))
    blend = best_blend(names, np.array(list(rows.values())))
    if is_signal:
        plain = min(["smooth", "silence"], key=lambda name: np.linalg.norm(rows[name]))
        error = np.linalg.norm(sum(weight * rows[name] for name, weight in blend.items()))
        return blend if error < _CLEARLY * np.linalg.norm(rows[plain]) else {plain: 1.0}
    return blend


def best_blend(names: list[Name], errors: Array) -> dict[Name, float]:
    """The weights, which add up to 1, that give the least error. Each name has a row of errors."""
    from scipy.optimize import nnls  # Slow to load, and denoising an image does without it.

    least = np.linalg.norm(errors, axis=1).min()
    if not least:
        return {names[np.linalg.norm(errors, axis=1).argmin()]: 1.0}
    # With one row that asks for a sum of 1, the solution is a multiple of the one under that rule.
    matrix = np.vstack([errors.T / least, np.ones(len(names))])
    weights = nnls(matrix, np.eye(1, len(matrix), len(matrix) - 1)[0])[0]
    kept = weights >= _NEGLIGIBLE * weights.sum()
    if not kept[weights > 0].all():
        return best_blend([names[i] for i in np.flatnonzero(kept)], errors[kept])
    return {name: float(w / weights.sum()) for name, w in zip(names, weights, strict=True) if w}

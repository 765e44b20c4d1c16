"""Choosing λ by how well it predicts samples that the solve has not seen."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsecode.core import checks
from sparsecode.core.pickling import Stored
from sparsecode.core.result import Result
from sparsecode.model.path import PenalisedProblem
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.progress import progress_bar
from sparsecode.runtime.threads import parallel_map

_PER_DECADE = 10  # Values of λ. The error hardly changes within one such step of its minimum.
_ENOUGH = 20_000  # Held-out samples, which measure an error to about 1%. More folds would not help.
# The search ends once the error has risen this far, that many steps past its minimum. Smaller λ
# are the dearest to solve for. While the error has not yet halved, a rise may be mere chance.
_RISE, _EARLY_RISE, _PATIENCE = 1.005, 1.03, 3


@dataclass(frozen=True, eq=False)
class LamChoice(Stored):
    """The outcome of `choose_lam`.

    Attributes
    ----------
    lam : float
        The λ with the smallest error.
    lams : ndarray
        All that were tried.
    errors : ndarray
        For each of them, the mean squared error on the held-out samples. With another loss than
        the sum of squares, it is twice that loss's mean.
    result : Result
        The solution for `lam`, from all the samples.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> noisy = np.repeat([0, 5], 50) + np.random.default_rng(0).normal(size=100)
    >>> choice = sc.choose_lam(sc.TV1D(), noisy)
    >>> choice.lam == choice.lams[choice.errors.argmin()].item()
    True
    """

    lam: float
    lams: Array = field(repr=False)
    errors: Array = field(repr=False)
    result: Result = field(repr=False)


class _Fold:
    def __init__(
        self, problem: PenalisedProblem, signal: Array, weights: Array, held: Array
    ) -> None:
        self.signal, self.tested, self.trained = signal, weights * held, weights * ~held
        self.share = float(self.trained.sum() / weights.sum())
        self.problem = problem._for_one_signal()
        self.result: Result | None = None

    def misfit(self, lam: float, options: dict[str, Any]) -> float:
        """The loss is a sum over fewer samples here, so λ shrinks with it."""
        problem = self.problem._with_lam(self.share * lam)
        self.result = problem.solve(
            self.signal, observed=self.trained, warm_start=self.result, **options
        )
        return problem._misfit(self.signal, self.result.x, self.tested)


def _held_sets(weights: Array, n_folds: int, seed: int | None) -> list[Array]:
    known = np.flatnonzero(weights)
    if len(known) < n_folds:
        raise ValueError(f"n_folds={n_folds} needs as many observed samples, got {len(known)}")
    fold_of = np.full(weights.shape, -1)
    fold_of.flat[known] = np.random.default_rng(seed).permutation(len(known)) % n_folds
    count = min(n_folds, math.ceil(_ENOUGH * n_folds / len(known)))
    return [fold_of == number for number in range(count)]


def _has_turned(errors: Array) -> bool:
    rise = _RISE if errors.min() < errors[0] / 2 else _EARLY_RISE
    return bool(len(errors) - errors.argmin() > _PATIENCE and errors[-1] > rise * errors.min())


def _check_choice(grid: Array, errors: Array, best: int) -> None:
    cause = "the fit rules out a hidden sample; with counts, give Poisson a background"
    if errors[best] == np.inf:
        raise ValueError(f"the held-out error is infinite for every λ: {cause}")
    larger = np.flatnonzero(grid > grid[best])
    if len(larger) and errors[larger[grid[larger].argmin()]] == np.inf:
        message = f"the held-out error is infinite just above λ = {grid[best]:.3g}"
        warnings.warn(f"{message}, so that λ may be too small: {cause}", stacklevel=3)
    elif len(grid) > 1 and grid[best] == grid.min() > 0:
        message = f"the error still falls at the smallest λ tried, {grid[best]:.3g}"
        warnings.warn(f"{message}; the signal may have next to no noise", stacklevel=3)


def choose_lam(
    problem: PenalisedProblem,
    signal: ArrayLike,
    lams: ArrayLike | None = None,
    *,
    observed: ArrayLike | None = None,
    n_folds: int = 5,
    seed: int | None = 0,
    progress: bool = False,
    **options: ArrayLike | None,
) -> LamChoice:
    """Choose λ by cross-validation: hide some samples, solve, and see how well they are predicted.

    The noise must be independent from sample to sample, or the hidden samples' noise is predicted
    too, and λ comes out too small.

    Parameters
    ----------
    problem : BPDN, MMVBPDN, ConvBPDN, TV1D, TV2D or TV3D
        Its own λ is not used, and may be left out.
    signal : array_like
        As for `solve`.
    lams : array_like, optional
        The values to try. By default they fall from where the solution is simplest, until the
        error has clearly passed its minimum.
    observed : array_like, optional
        True, or a weight, where a sample is known.
    n_folds : int
        The samples are dealt at random into this many sets, and each is hidden in turn. Once
        20,000 samples have been hidden, the other sets are skipped.
    seed : int or None
        Fixes the sets.
    progress : bool
        Show a progress bar on stderr.
    **options
        Those of `solve`, such as `tol`, or `times` for `TV1D`.

    Returns
    -------
    LamChoice

    Raises
    ------
    ValueError
        If every λ has an infinite error, as `functions.Poisson` can without a background.

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> noisy = np.repeat([0.0, 3, 1], 200) + np.random.default_rng(0).normal(size=600)
    >>> choice = sc.choose_lam(sc.TV1D(), noisy)
    >>> 3 < choice.lam < 30
    True
    """
    if not isinstance(problem, PenalisedProblem):
        wanted = "a problem with a λ, such as sc.BPDN(D) or sc.TV1D()"
        raise TypeError(f"problem must be {wanted}, got {problem!r}")
    problem = problem._taking(options)
    signal = checks.masked_as_nan(signal) if problem._takes_gaps else signal
    values, decades = checks.numeric(signal, "signal", complex_ok=True), problem._decades + 1
    grid = problem._grid(lams, values, observed, decades, _PER_DECADE * decades + 1)
    weights = problem._sample_weights(values, observed)
    held = _held_sets(weights, checks.count(n_folds, "n_folds", least=2), seed)
    folds = [_Fold(problem, values, weights, each) for each in held]
    errors, hidden = np.full(len(grid), np.inf), sum(fold.tested.sum() for fold in folds)
    rough = options or problem._rough
    with progress_bar(progress, len(grid), "λ") as bar:
        for index in np.argsort(-grid):
            misfit = partial(_Fold.misfit, lam=float(grid[index]), options=rough)
            errors[index] = np.fmin(2 * sum(parallel_map(misfit, folds)) / hidden, np.inf)
            best = int(errors.argmin())
            bar.advance()
            if lams is None and not problem._is_direct and _has_turned(errors[: index + 1]):
                grid, errors = grid[: index + 1], errors[: index + 1]
                break
    _check_choice(grid, errors, best)
    final: dict[str, Any] = options
    result = problem._with_lam(float(grid[best])).solve(values, observed=observed, **final)
    return LamChoice(float(grid[best]), grid, errors, result)

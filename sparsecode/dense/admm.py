"""What a matrix adds to ADMM: a faster form for many signals, and an exact finish."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.conv.fused import fused_or_plain
from sparsecode.core.linalg import product
from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Report, Start, Stepper
from sparsecode.core.stopping import StoppingRule, exact_gap
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.rounds import Rounds
from sparsecode.methods import ADMM
from sparsecode.methods.admm_driver import Step
from sparsecode.model.certificate import certify
from sparsecode.model.model import Model
from sparsecode.model.splitting import (
    SquaresSplitting,
    Tuning,
    admm_stage,
    splitting_stage,
)
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split

_FINISH_PIVOTS, _FINISH_ROUNDS = 50, 3  # Enough to mend a nearly right support, not a wrong one.


@kernel
def _divide(s: Array, dz: Array, dv: Array, r: Array, gain: Array, step: Step) -> None:
    """The whole of the splitting's `_solve` in one pass, where that is r = gain · (s − Dw)."""
    for b in range(s.shape[0]):
        for n in range(s.shape[1]):
            du, residual = step.rescale * (dv[b, n] - dz[b, n]), s[b, n] - dz[b, n]
            r[b, n] = solved = gain[n] * (residual + du)
            dv[b, n] = dz[b, n] + du + step.alpha * (residual - step.rho * solved)


class _EigenbasisSplitting(SquaresSplitting):
    """Many signals and a small matrix: in the eigenbasis of DDᵀ the solve is a division."""

    def __init__(self, model: Model, start: Start | None, matrix: DenseMatrix) -> None:
        super().__init__(model, start, Tuning(fused_or_plain))
        self.operator, self.basis, self.power = matrix.diagonalised
        self.signal = product(self.signal, self.basis.astype(self.dtype))

    def _first_dual(self, start: Start) -> Array:
        return product(super()._first_dual(start), self.basis)

    def _solve(self, target: Array, shift: float, step: Step) -> None:
        arrays, gain = (target, self.dz, self.dv, self.r), 1 / (self.power + shift)
        tasks = split(len(target), 10 * len(gain))
        parallel_map(lambda part: _divide(*(each[part] for each in arrays), gain, step), tasks)

    def certify(self) -> Certificate:
        return certify(self.model, self.sweep.codes(), product(self.r, self.rho * self.basis.T))


def dense_admm(model: Model, method: ADMM, start: Start | None, tuning: Tuning) -> Stage[Any]:
    matrix, real = model.operator, model.signal.dtype.kind == "f"
    few_samples = matrix.n_samples <= min(model.code_shape)
    if isinstance(matrix, DenseMatrix) and real and few_samples and model.has_plain_squares:
        return splitting_stage(method, partial(_EigenbasisSplitting, model, start, matrix), start)
    if matrix.n_samples > model.code_shape[1]:
        # What a tall matrix cannot fit enters r divided by ρ, and float32 would keep nothing else.
        tuning = replace(tuning, precision=np.float64)
    return admm_stage(model, method, start, replace(tuning, sweep=fused_or_plain))


class Finished(Stepper):
    """Runs a method, and tries the solve on its support whenever it is about to be judged.

    The active-set kernel does that solve from the current signs, with a few pivots to spare.
    Its answer counts only if the certificate says that it is better.
    """

    def __init__(
        self, inner: Stepper, model: Model, exact: Callable[[Model, Start], Rounds]
    ) -> None:
        self.inner, self.model, self.exact = inner, model, exact
        self.constrained, self.rounding = inner.constrained, inner.rounding
        self.gap_period = _FINISH_ROUNDS * inner.gap_period

    def prepare(self, rule: StoppingRule) -> None:
        self.inner.prepare(rule)

    def step(self) -> Report:
        return self.inner.step()

    def certify(self) -> Certificate:
        plain = self.inner.certify()
        rounds = self.exact(self.model, Start(plain.x))
        gap = exact_gap(self.model.signal.dtype)
        rounds.prepare(StoppingRule(gap_tol=gap, max_iter=_FINISH_PIVOTS))
        for _ in range(_FINISH_ROUNDS):
            if rounds.step().final:
                break
        return min(rounds.certify(), plain, key=lambda each: each.error)

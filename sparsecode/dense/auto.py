"""From a dense model and a method's settings to a run, and what "auto" means."""

from typing import Any

import numpy as np

from sparsecode.core.arrays import epsilon
from sparsecode.core.loop import Controls, Direct, Stepper
from sparsecode.core.problem import Start
from sparsecode.dense.active_set import BatchRounds, Rounds, unsupported
from sparsecode.dense.finish import Finished, Relay
from sparsecode.dense.matrix import MatrixFrame
from sparsecode.dense.working_set import WorkingSetRounds
from sparsecode.functions.losses import Ball
from sparsecode.methods.active_set import ActiveSet
from sparsecode.methods.admm import ADMM
from sparsecode.model.forms import as_form
from sparsecode.model.model import Model
from sparsecode.model.splitting import admm_run


def begin_run(
    model: Model, method: Any, start: Start | None, batch: tuple[int, ...], controls: Controls
) -> Stepper:
    if method == "auto":
        precise = controls.gap_tol is not None or (controls.tol is not None and controls.tol < 1e-4)
        return _fastest(model, start, precise)
    obstacle = unsupported(model)
    if isinstance(method, ActiveSet):
        if obstacle:
            raise ValueError(f"method ActiveSet cannot handle {obstacle}; use method='admm'")
        return _active_set(model, start, method.working_set)
    if not isinstance(method, ADMM) or method.metric is not None:
        zero = model.zero_solution()
        return Direct(zero) if zero else method._start(as_form(model, start, batch))
    if method.finish and obstacle:
        raise ValueError(f"ADMM's finish cannot handle {obstacle}; use ADMM(finish=False)")
    run = _admm(model, method, start)
    return Finished(run, model, _active_set) if method.finish else run


def _admm(model: Model, method: ADMM, start: Start | None, hurry: bool = False) -> Stepper:
    zero = model.zero_solution()
    return Direct(zero) if zero else admm_run(model, method, start, hurry)


def _active_set(model: Model, start: Start | None, working_set: bool | None = None) -> Rounds:
    n_signals, _, n_atoms = model.code_shape
    if not isinstance(model.frame, MatrixFrame):
        if working_set is False:
            raise ValueError("working_set=False needs a dense dictionary")
        working_set = True
    elif working_set is None:
        working_set = model.frame.matrix.size > 100_000 and n_atoms > max(100 * n_signals, 800)
    return (WorkingSetRounds if working_set else BatchRounds)(model, start)


def _fastest(model: Model, start: Start | None, precise: bool) -> Stepper:
    """An active set wherever it applies and the support stays small; otherwise ADMM."""

    def iterative(start: Start | None) -> Stepper:
        large = model.code_shape[2] >= 5000
        tol = 1e-4 if large else max(1e-6, 100 * epsilon(model.signal.dtype))
        run = _admm(model, ADMM(), start, hurry=large and not precise)
        run.tol, run.max_iter = tol, 10_000
        return run

    limit = _largest_support(model)
    if unsupported(model) or limit < 100 or (start and np.count_nonzero(start.x[0]) > limit):
        return iterative(start)
    exact = _active_set(model, start)
    return Relay(exact, limit, iterative) if isinstance(exact, WorkingSetRounds) else exact


def _largest_support(model: Model) -> int:
    """Where pivots, which cost the support's square, and the copies of its atoms get too dear."""
    if isinstance(model.frame, MatrixFrame):
        exact = isinstance(model.fidelity, Ball) and not model.fidelity.sigma.any()
        return 600 if exact else 1000  # Under an equality, such a support tends to become full.
    return min(500, 500_000 // max(model.frame.n_samples, model.code_shape[2] // 4))

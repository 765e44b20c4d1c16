"""From a dense model and a method's settings to a run, and what "auto" means."""

from dataclasses import replace
from functools import partial

import numpy as np

from sparsecode.core.stepper import Run, Start
from sparsecode.core.stopping import Options, StoppingRule, is_default
from sparsecode.dense.active_set import BatchRounds, Rounds, unsupported
from sparsecode.dense.admm import Finished, dense_admm
from sparsecode.dense.free_atoms import orthonormal_free_atoms, without_offset
from sparsecode.dense.group_descent import GroupRounds, group_obstacle
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.products import likely_atoms, product_method
from sparsecode.dense.working_set import WorkingSetRounds
from sparsecode.functions.view import View
from sparsecode.methods import ADMM, ActiveSet, CoordinateDescent
from sparsecode.methods.direct import direct_run
from sparsecode.methods.form import Method
from sparsecode.model.auto import backed_by_newton, general_run
from sparsecode.model.model import Model
from sparsecode.model.scaling import changed, even_atoms, even_rows
from sparsecode.model.splitting import Tuning, can_project
from sparsecode.model.zero import known_solution, zero_solution
from sparsecode.penalties import Auto
from sparsecode.runtime.numerics import epsilon

_MAX_ITER = 10_000
# A pivot costs the support's square, so beyond these supports ADMM is faster than the active set.
_LARGEST_SUPPORT = 1000
_LARGEST_EXACT_SUPPORT = 600  # Under an equality, such a support tends to become full.
_LARGEST_OPERATOR_SUPPORT = 500  # An operator's atoms cost a product each, and must be stored.
_OPERATOR_ENTRIES = 500_000  # The most entries of those atoms that are worth forming.
_SMALLEST_USEFUL_SUPPORT = 100  # With a lower limit than this, a hand-over is all but certain.
# A working set pays once the matrix leaves the cache, has many more atoms than a working set
# would, and has too few signals to share the cost of a Gram matrix.
_WORKING_SET_ENTRIES, _WORKING_SET_ATOMS, _ATOMS_PER_SIGNAL = 100_000, 800, 100
# More signals than this share ADMM's products well. More rounds than that mean that the atoms are
# alike, which slows coordinate descent and not ADMM.
_GROUP_SIGNALS, _GROUP_ROUNDS = 16, 25
# ADMM stands in for an exact method, so it goes far; but less so where iterations are dear.
_TOL, _LARGE_ATOMS, _LARGE_TOL = 1e-6, 5000, 1e-4
# At default stopping, large basis pursuit puts the constraint first. The objective's error goes
# with the product of the two residuals, so the dual one may be this many times larger.
_DUAL_SLACK = 20.0


def dense_run(
    model: Model, codes: View, start: Start | None, method: str | Method, options: Options
) -> Run:
    change = without_offset(model, _largest_support(model))
    return changed(model, start, change, partial(_run, codes, method, options))


def _run(
    codes: View, method: str | Method, options: Options, model: Model, start: Start | None
) -> Run:
    obstacle = unsupported(model)
    if isinstance(method, ActiveSet):
        if obstacle:
            raise ValueError(f"method ActiveSet cannot handle {obstacle}; use method='admm'")
        return _exact_run(_rounds(model, start, method.working_set))
    if isinstance(method, CoordinateDescent):
        if cause := group_obstacle(model):
            raise ValueError(f"method CoordinateDescent cannot handle {cause}; use method='auto'")
        return _group_run(model, start)
    if isinstance(method, ADMM) and method.finish and obstacle:
        raise ValueError(f"ADMM's finish cannot handle {obstacle}; use ADMM(finish=False)")
    if method == "auto" and model.loss.has_prox:
        return changed(model, start, even_rows(model), partial(_auto, codes, options))
    if zero := zero_solution(model):
        return direct_run(zero)
    if not isinstance(method, ADMM) or method.metric is not None or not model.loss.has_prox:
        return general_run(model, codes, start, method)
    run = dense_admm(model, method, start, Tuning())
    return run._replace(stepper=Finished(run.stepper, model, _rounds)) if method.finish else run


def _auto(codes: View, options: Options, model: Model, start: Start | None) -> Run:
    def begin(model: Model, start: Start | None) -> Run:
        if not unsupported(model) and _support_fits(model, start):
            return _exact(codes, options, model, start)
        if not group_obstacle(model) and len(model.signal) <= _GROUP_SIGNALS:
            return _groups_then_admm(codes, options, model, start)
        answer = known_solution(model)
        return direct_run(answer) if answer else _iterative(codes, options, model, start)

    return changed(model, start, orthonormal_free_atoms(model, _largest_support(model)), begin)


def _rounds(model: Model, start: Start | None, working_set: bool | None = None) -> Rounds:
    n_signals, n_atoms = model.code_shape
    if not isinstance(model.operator, DenseMatrix):
        if working_set is False:
            raise ValueError("working_set=False needs a dense dictionary")
        working_set = True
    elif working_set is None:
        wide = n_atoms > max(_ATOMS_PER_SIGNAL * n_signals, _WORKING_SET_ATOMS)
        working_set = wide and model.operator.matrix.size > _WORKING_SET_ENTRIES
    return (WorkingSetRounds if working_set else BatchRounds)(model, start)


def _exact_run(rounds: Rounds) -> Run:
    method = ActiveSet(working_set=isinstance(rounds, WorkingSetRounds))
    return Run(method, rounds, StoppingRule(gap_tol=rounds.exact_gap, max_iter=_MAX_ITER))


def _largest_support(model: Model) -> int:
    if isinstance(model.operator, DenseMatrix):
        exact = model.loss.sigma is not None and not model.loss.sigma.any()
        return _LARGEST_EXACT_SUPPORT if exact else _LARGEST_SUPPORT
    cost = max(model.operator.n_samples, model.code_shape[1] // 4)
    return min(_LARGEST_OPERATOR_SUPPORT, _OPERATOR_ENTRIES // cost)


def _support_fits(model: Model, start: Start | None) -> bool:
    support = 0 if start is None else np.count_nonzero(start.x[0])
    return bool(_largest_support(model) >= max(support, _SMALLEST_USEFUL_SUPPORT))


def _exact(codes: View, options: Options, model: Model, start: Start | None) -> Run:
    """The active set. If it outgrows its limit, or rounding stops it early, ADMM goes on."""
    rounds = _rounds(model, start)
    if isinstance(rounds, WorkingSetRounds):
        rounds.limit = _largest_support(model)

    def successor(ended: bool) -> Run | None:
        if rounds.outgrown:
            return _iterative(codes, options, model, Start(rounds.x))
        if not ended or rounds.is_good_enough():
            return None
        return _iterative(codes, options, model, None)

    return _exact_run(rounds)._replace(successor=successor)


def _group_run(model: Model, start: Start | None) -> Run:
    rounds = GroupRounds(model, start)
    stopping = StoppingRule(gap_tol=rounds.exact_gap, max_iter=_MAX_ITER)
    return Run(CoordinateDescent(), rounds, stopping)


def _groups_then_admm(codes: View, options: Options, model: Model, start: Start | None) -> Run:
    run = _group_run(model, start)

    def successor(ended: bool) -> Run | None:
        if not ended or run.stepper.is_good_enough():
            return None
        return _iterative(codes, options, model, Start(run.stepper.certify().x))

    return run._replace(successor=successor, turn=_GROUP_ROUNDS)


def _iterative(codes: View, options: Options, model: Model, start: Start | None) -> Run:
    by_products = product_method(model)

    def begin(model: Model, start: Start | None) -> Run:
        large, method, tuning = model.code_shape[1] >= _LARGE_ATOMS, ADMM(), Tuning()
        if large and is_default(options) and can_project(model):
            method = ADMM(penalty=Auto(xi=1 / _DUAL_SLACK))
            tuning = Tuning(precision=np.float32, dual_slack=_DUAL_SLACK)
        tol = _LARGE_TOL if large else max(_TOL, 100 * epsilon(model.signal.dtype))
        stopping = StoppingRule(tol=tol, max_iter=_MAX_ITER)
        if by_products:
            run = general_run(
                replace(model, operator=model.operator.with_rough_norm()), codes, start, by_products
            )
        else:
            run = dense_admm(model, method, start, tuning)
        return backed_by_newton(run._replace(stopping=stopping), model, codes)

    likely = likely_atoms(model) if by_products else None
    return changed(model, start, even_atoms(model, likely), begin)

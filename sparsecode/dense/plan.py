"""The methods for a dictionary that is a matrix or an operator, and when each suits."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import Options, StoppingRule, exact_gap, is_default
from sparsecode.dense.active_set import BatchRounds, Rounds, unsupported
from sparsecode.dense.admm import Finished, dense_admm
from sparsecode.dense.free_atoms import orthonormal_free_atoms, without_offset
from sparsecode.dense.group_descent import GroupRounds, group_obstacle
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.products import likely_atoms, product_method
from sparsecode.dense.working_set import WorkingSet, WorkingSetRounds
from sparsecode.functions.view import View
from sparsecode.methods import ADMM, ActiveSet, CoordinateDescent
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import General, Method
from sparsecode.model.general import backed_by_newton, general_stage, gradient_stage
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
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
_EXACT_COPIES, _ITERATIVE_COPIES = 1.2, 6  # Of the codes and the signals, that a stage holds.


@dataclass(frozen=True)
class DenseSolvers(Solvers):
    model: Model
    codes: View
    options: Options
    working_sets: dict[int, WorkingSet] | None = None  # Those that the solves of a path share.

    def _on(self, model: Model, start: Start | None) -> "DenseSolvers":
        return replace(self, model=model, start=start)

    def plan(self, method: str | Method) -> Plan:
        change = without_offset(self.model, _largest_support(self.model))
        return changed(
            self.model, self.start, change, lambda *at: Solvers.plan(self._on(*at), method)
        )

    def auto(self) -> Plan:
        def on_even_rows(model: Model, start: Start | None) -> Plan:
            change = orthonormal_free_atoms(model, _largest_support(model))
            return changed(model, start, change, lambda *at: Solvers.auto(self._on(*at)))

        return changed(self.model, self.start, even_rows(self.model), on_even_rows)

    def named(self, method: Method) -> Stage[Any]:
        model, obstacle = self.model, unsupported(self.model)
        if isinstance(method, ActiveSet):
            if obstacle:
                raise ValueError(f"method ActiveSet cannot handle {obstacle}; use method='admm'")
            return self._active_set(method.working_set, math.inf)
        if isinstance(method, CoordinateDescent):
            if cause := group_obstacle(model):
                raise ValueError(
                    f"method CoordinateDescent cannot handle {cause}; use method='auto'"
                )
            return self._group_descent()
        if isinstance(method, ADMM) and method.finish and obstacle:
            raise ValueError(f"ADMM's finish cannot handle {obstacle}; use ADMM(finish=False)")
        if zero := zero_solution(model):
            return direct_stage(zero)
        if not isinstance(method, ADMM) or method.metric is not None or not model.loss.has_prox:
            return self._sized(general_stage(model, self.codes, self.start, method))
        admm = self._sized(dense_admm(model, method, self.start, Tuning()))
        if not method.finish:
            return admm
        return replace(admm, begin=lambda: Finished(admm.stepper, model, _rounds))

    def specialist(self) -> Stage[Any] | None:
        model, limit = self.model, _largest_support(self.model)
        support = 0 if self.start is None else np.count_nonzero(self.start.x[0])
        if not unsupported(model) and limit >= max(support, _SMALLEST_USEFUL_SUPPORT):
            return replace(
                self._active_set(None, limit),
                is_losing=lambda rounds: rounds.outgrown,
                # Otherwise rounding has stopped it, and its codes may be far off.
                hands_over=lambda rounds: Start(rounds.x) if rounds.outgrown else None,
            )
        if not group_obstacle(model) and len(model.signal) <= _GROUP_SIGNALS:
            stage = self._group_descent()
            return replace(stage, turn=_GROUP_ROUNDS, hands_over=lambda at: Start(at.certify().x))
        return None

    def known_solution(self) -> Certificate | None:
        return known_solution(self.model)

    def first_order(self, start: Start | None) -> Plan:
        model = self.model
        if not model.loss.has_prox:
            return iter([self._sized(gradient_stage(model, self.codes, start))])
        by_products = product_method(model)
        change = even_atoms(model, likely_atoms(model) if by_products else None)
        return changed(model, start, change, partial(self._iterative, by_products))

    def _iterative(self, by_products: General | None, model: Model, start: Start | None) -> Plan:
        large = model.code_shape[1] >= _LARGE_ATOMS
        if by_products:
            rough = replace(model, operator=model.operator.with_rough_norm())
            stage = general_stage(rough, self.codes, start, by_products)
        elif large and is_default(self.options) and can_project(model):
            tuning = Tuning(precision=np.float32, dual_slack=_DUAL_SLACK)
            stage = dense_admm(model, ADMM(penalty=Auto(xi=1 / _DUAL_SLACK)), start, tuning)
        else:
            stage = dense_admm(model, ADMM(), start, Tuning())
        tol = _LARGE_TOL if large else max(_TOL, 100 * epsilon(model.signal.dtype))
        stage = replace(self._sized(stage), stopping=StoppingRule(tol=tol, max_iter=_MAX_ITER))
        return backed_by_newton(stage, model, self.codes)

    def _active_set(self, working_set: bool | None, limit: float) -> Stage[Rounds]:
        working_set = _wants_working_set(self.model, working_set)

        def begin() -> Rounds:
            if not working_set:
                return BatchRounds(self.model, self.start)
            return WorkingSetRounds(self.model, self.start, limit, self.working_sets)

        stage = Stage(ActiveSet(working_set=working_set), begin, self._to_rounding)
        return self._sized(stage, _EXACT_COPIES)

    def _group_descent(self) -> Stage[GroupRounds]:
        begin = partial(GroupRounds, self.model, self.start)
        return self._sized(Stage(CoordinateDescent(), begin, self._to_rounding))

    @property
    def _to_rounding(self) -> StoppingRule:
        return StoppingRule(gap_tol=exact_gap(self.model.signal.dtype), max_iter=_MAX_ITER)

    def _sized(self, stage: Stage[Any], copies: float = _ITERATIVE_COPIES) -> Stage[Any]:
        return replace(stage, memory=self.model.bytes_for(codes=copies, signals=copies))


def _wants_working_set(model: Model, asked: bool | None) -> bool:
    if not isinstance(model.operator, DenseMatrix):
        if asked is False:
            raise ValueError("working_set=False needs a dense dictionary")
        return True
    n_signals, n_atoms = model.code_shape
    wide = n_atoms > max(_ATOMS_PER_SIGNAL * n_signals, _WORKING_SET_ATOMS)
    return wide and model.operator.matrix.size > _WORKING_SET_ENTRIES if asked is None else asked


def _rounds(model: Model, start: Start | None) -> Rounds:
    return (WorkingSetRounds if _wants_working_set(model, None) else BatchRounds)(model, start)


def _largest_support(model: Model) -> int:
    if isinstance(model.operator, DenseMatrix):
        exact = model.loss.sigma is not None and not model.loss.sigma.any()
        return _LARGEST_EXACT_SUPPORT if exact else _LARGEST_SUPPORT
    cost = max(model.operator.n_samples, model.code_shape[1] // 4)
    return min(_LARGEST_OPERATOR_SUPPORT, _OPERATOR_ENTRIES // cost)

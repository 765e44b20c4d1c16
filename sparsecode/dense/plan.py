"""The methods for a dictionary that is a matrix or an operator, and when each suits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import Options, StoppingRule
from sparsecode.dense.active_set import unsupported
from sparsecode.dense.admm import Finished, dense_admm
from sparsecode.dense.free_atoms import orthonormal_free_atoms, without_offset
from sparsecode.dense.matrix import DenseMatrix
from sparsecode.dense.products import likely_atoms, product_method
from sparsecode.dense.specialists import (
    MAX_ITER,
    Runs,
    Specialists,
    largest_operator_support,
    pivoting_rounds,
)
from sparsecode.functions.view import View
from sparsecode.methods import ADMM, ActiveSet, CoordinateDescent, InteriorPoint, LinearisedADMM
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import General, Method
from sparsecode.model.general import backed_by_newton, general_stage, gradient_stage
from sparsecode.model.halpern import HalpernStepper
from sparsecode.model.model import Model
from sparsecode.model.plan import Solvers
from sparsecode.model.scaling import changed, even_atoms, even_rows
from sparsecode.model.splitting import Tuning, can_project
from sparsecode.model.zero import known_solution, zero_solution
from sparsecode.runtime.numerics import epsilon

_MOST_FREE_ATOMS = 1000  # Of a dense matrix, for a change of variables that factorises them.
# ADMM stands in for an exact method, so it goes far; but less so where iterations are dear.
_TOL, _LARGE_ATOMS, _LARGE_TOL = 1e-6, 5000, 1e-4
_EQUALITY_TOL = 1e-7  # A planted sparse signal is then recovered to 1e-6.
_NEWTON_IS_CHEAP = 300  # Up to this many samples, it finishes a run that would creep.
_COPIES = 6  # Of the codes and the signals, that a first-order method holds.


@dataclass(frozen=True)
class DenseSolvers(Solvers):
    model: Model
    codes: View
    options: Options
    runs: Runs | None = None

    def _on(self, model: Model, start: Start | None) -> "DenseSolvers":
        is_same = model is self.model and start is self.start
        return self if is_same else replace(self, model=model, start=start)

    def plan(self, method: str | Method) -> Plan:
        change = without_offset(self.model, _most_free_atoms(self.model))
        return changed(
            self.model, self.start, change, lambda *at: Solvers.plan(self._on(*at), method)
        )

    def auto(self) -> Plan:
        def on_even_rows(model: Model, start: Start | None) -> Plan:
            change = orthonormal_free_atoms(model, _most_free_atoms(model))
            return changed(model, start, change, lambda *at: Solvers.auto(self._on(*at)))

        model = _stored_densely(self.model)
        return changed(model, self.start, even_rows(model), on_even_rows)

    def named(self, method: Method) -> Stage[Any]:
        model = self.model
        if isinstance(method, ActiveSet | CoordinateDescent | InteriorPoint):
            return self._specialists().named(method)
        if isinstance(method, ADMM) and method.finish and (cause := unsupported(model)):
            raise ValueError(f"ADMM's finish cannot handle {cause}; use ADMM(finish=False)")
        if zero := zero_solution(model):
            return direct_stage(zero)
        if not isinstance(method, ADMM) or method.metric is not None or not model.loss.has_prox:
            return self._sized(general_stage(model, self.codes, self.start, method))
        admm = self._sized(dense_admm(model, method, self.start, Tuning()))
        if not method.finish:
            return admm
        return replace(admm, begin=lambda: Finished(admm.stepper, model, pivoting_rounds))

    def _specialists(self) -> Specialists:
        return Specialists(self.model, self.start, self.runs)

    def specialist(self) -> Stage[Any] | None:
        return self._specialists().first()

    def after(self, specialist: Stage[Any]) -> Plan:
        while following := self._specialists().after(specialist):
            yield (specialist := following)
        plan = Solvers.after(self, specialist)
        if resort := self._specialists().last_resort(specialist):
            first, (turn, exact) = next(plan), resort
            yield replace(first, begin=lambda: first.stepper, turn=turn)
            yield exact
            yield first
        yield from plan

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
        rough = replace(model, operator=model.operator.with_rough_norm()) if by_products else model
        if model.constrained and (can_project(model) or isinstance(by_products, LinearisedADMM)):
            return backed_by_newton(self._halpern(rough, start, large), model, self.codes)
        if by_products:
            stage = general_stage(rough, self.codes, start, by_products)
        else:
            stage = dense_admm(model, ADMM(), start, Tuning())
        tol = _tolerance(model, large)
        stage = replace(self._sized(stage), stopping=StoppingRule(tol=tol, max_iter=MAX_ITER))
        return backed_by_newton(stage, model, self.codes)

    def _halpern(self, model: Model, start: Start | None, large: bool) -> Stage[Any]:
        is_dear = large or model.operator.n_samples > _NEWTON_IS_CHEAP
        begin = partial(HalpernStepper, model, start, np.float32 if is_dear else None)
        is_ball = model.loss.sigma is not None and model.loss.sigma.all()
        tol = _tolerance(model, large) if is_ball else _EQUALITY_TOL
        tol = max(tol, 100 * epsilon(model.signal.dtype))
        stage = Stage(
            ADMM() if can_project(model) else LinearisedADMM(),
            begin,
            StoppingRule(tol=tol, max_iter=MAX_ITER),
            may_creep=lambda stepper: is_dear and stepper.has_no_sparse_fit(),
        )
        return self._sized(stage)

    def _sized(self, stage: Stage[Any]) -> Stage[Any]:
        return replace(stage, memory=self.model.bytes_for(_COPIES, _COPIES))


def _stored_densely(model: Model) -> Model:
    """Many signals share the products of a dense matrix, if that is no larger than they are."""
    matrix, (n_signals, n_atoms) = model.operator.sparse, model.code_shape
    n_samples = model.operator.n_samples
    if matrix is None or n_samples * n_atoms > n_signals * (n_samples + n_atoms):
        return model
    return replace(model, operator=DenseMatrix(matrix.toarray()))


def _tolerance(model: Model, large: bool) -> float:
    return _LARGE_TOL if large else max(_TOL, 100 * epsilon(model.signal.dtype))


def _most_free_atoms(model: Model) -> int:
    is_dense = isinstance(model.operator, DenseMatrix)
    return _MOST_FREE_ATOMS if is_dense else largest_operator_support(model)

"""Solving one random case, and judging the result by what CVXPY finds."""

import re
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import sparsecode as sc
from tests.stress.cases import draw, pick

POLICIES = ["Auto", "Fixed", "He", "Normalised", "AdaptiveTau", "XiLambda", "Equilibrate"]
# Each of their iterations is a whole inner solve, which on such data can take a second.
NESTED = ["proximal_admm", "augmented_lagrangian", "proximal_point"]
REFUSAL = re.compile(r" needs |cannot handle")  # A named method may say that it does not apply.


class Outcome(NamedTuple):
    seed: int
    label: str
    default: bool  # Whether "auto" ran with no setting.
    finished: bool
    fault: str | None


def evaluate(case, x):
    """The objective at x, and the largest relative miss of a constraint."""
    case.variable.value = x / case.units
    misses = [np.max(each.violation()) for each in case.constraints]
    return float(case.objective.value), max(misses, default=0.0)


def best_known(case):
    """The least objective at a feasible point, which the optimum cannot exceed."""
    points, unit = [] if case.planted is None else [case.planted], case.size
    for _ in range(2):  # The second time in units of the optimum itself.
        problem = cp.Problem(cp.Minimize(case.objective / unit), case.constraints)
        try:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-11)
        except cp.SolverError:
            break
        if case.variable.value is None:
            break
        points.append(case.variable.value * case.units)
        if abs(problem.value) > 1e-3:
            break
        unit *= max(abs(problem.value), 1e-9)
    scores = [evaluate(case, x) for x in points]
    return min((value for value, miss in scores if miss < 1e-9), default=np.inf)


def find_fault(case, result):
    x = case.arrange(result.x)
    value, miss = evaluate(case, x.astype(np.result_type(x, float)))
    single = result.x.real.dtype == np.float32
    best, rounding = best_known(case), (1e-6 if single else 1e-10) * case.size
    if result.status == "infeasible":
        return "a feasible problem is called infeasible"
    if abs(result.objective - value) > 1e-7 * abs(value) + 1e-10 * case.size:
        return f"the objective is given as {result.objective}, and is {value}"
    if result.gap is not None and result.gap < np.inf:
        bound = result.objective - result.gap * abs(result.objective)
        if bound > best + 1e-6 * abs(best) + 1e-12 * case.size:
            return f"false certificate: the bound {bound} exceeds {best}"
    if result.gap == 0 and miss > 1e-6:
        return f"a gap of 0, with the constraints missed by {miss}"
    if result.converged and value > best + 0.01 * abs(best) + rounding:
        return f"converged at {value}, where {best} is possible"
    if result.converged and miss > 1e-2:
        return f"converged, with the constraints missed by {miss}"
    return None


def trial(seed):
    rng = np.random.default_rng(seed)
    case, method, options = draw(rng), "auto", {}
    if rng.random() < 0.35:
        method, options = pick(rng, *case.methods), {"max_iter": pick(rng, 3, 30, 300)}
    if method == "admm":
        method = sc.methods.ADMM(penalty=getattr(sc.penalties, pick(rng, *POLICIES))())
    if rng.random() < 0.1:
        options |= {"gap_tol": pick(rng, 1e-3, 1e-6), "max_iter": 300}
    if method in NESTED:
        options["max_iter"] = min(options["max_iter"], 8)
    default, label = not options, f"{case.label}, {method}, {options}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", category=RuntimeWarning, module="sparsecode")
        try:
            problem = case.build(method)
            if rng.random() < 0.2:  # From another run, or from far away.
                earlier = problem.solve(case.data, max_iter=20, **case.options)
                far = 1e3 * np.abs(earlier.x).max() * rng.standard_normal(earlier.x.shape)
                options["warm_start"], label = pick(rng, earlier, far), label + ", warm"
            result = problem.solve(case.data, **case.options, **options)
        except Exception as error:
            refused = (
                method != "auto" and isinstance(error, ValueError) and REFUSAL.search(str(error))
            )
            return Outcome(seed, label, default, False, None if refused else f"crash: {error!r}")
        label += f": {result.status} after {result.n_iter}, gap {result.gap}"
        return Outcome(seed, label, default, result.converged, find_fault(case, result))

"""Solving one random case, and judging the result by what CVXPY finds."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import sparsecode as sc
from tests.stress.awkward import pick
from tests.stress.coding import conv, dense
from tests.stress.stated import stated
from tests.stress.variation import recovery, variation

POLICIES = ["Auto", "Fixed", "He", "Normalised", "AdaptiveTau", "XiLambda", "Equilibrate"]
# Each of their iterations is a whole inner solve, which on such data can take a second.
NESTED = ["proximal_admm", "augmented_lagrangian", "proximal_point"]
FAMILIES = [dense] * 7 + [conv] * 5 + [stated] * 6 + [variation] * 2 + [recovery] * 2
# The manual's limits for an exact fit: in epsilons, and as a share for a method that has stalled.
EXACT_FIT, LOST = 4, 1000 * np.finfo(float).eps


class Outcome(NamedTuple):
    seed: int
    label: str
    default: bool  # Whether "auto" ran with no setting.
    finished: bool  # Whether it converged, or else its precision allows no answer that could.
    fault: str | None


def evaluate(case, x):
    """The objective at the origin plus x, and the largest relative miss of a constraint."""
    case.variable.value = x / case.units
    misses = [np.max(each.violation()) for each in case.constraints]
    return float(case.objective.value), max(misses, default=0.0)


def best_known(case):
    """The least objective at a feasible point, which the optimum cannot exceed, and that point."""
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
    scores = [(*evaluate(case, x), x) for x in points]
    feasible = [(value, x) for value, miss, x in scores if miss < case.feasible]
    return min(feasible, key=lambda pair: pair[0], default=(np.inf, None))


def is_attainable(case, dtype):
    """Whether the solution, once rounded to this type, can still be shown to keep the promise."""
    best, x = best_known(case)
    if x is None:
        return True
    value, miss = evaluate(case, (case.origin + x).astype(dtype).astype(x.dtype) - case.origin)
    provable = value <= best + 0.002 * abs(best) and lost_in_sums(case, x, best) < 0.01 * abs(best)
    return miss < 1e-6 and (provable or is_exact(case, value, dtype))


def lost_in_sums(case, x, value):
    """What the sums of double precision lose of the objective, here and in the solver."""
    error = case.missing_by(EXACT_FIT * np.finfo(float).eps)
    return error + 2 * np.sqrt(error * abs(value)) + case.doubt(x)


def is_exact(case, value, dtype):
    """With an offset, the rounding of x is all that may be missed."""
    share = max(EXACT_FIT * np.finfo(dtype).eps, 0 if np.any(case.origin) else LOST)
    return abs(value) <= case.missing_by(share)


def find_fault(case, result):
    x, best = case.arrange(result.x), best_known(case)[0]
    if not np.isfinite(x).all() or np.isnan([result.objective, result.gap or 0]).any():
        return "NaN or infinity"
    value, miss = evaluate(case, x.astype(np.result_type(x, float)) - case.origin)
    error = lost_in_sums(case, x, value)
    if result.status == "infeasible":
        return "a feasible problem is called infeasible"
    if abs(result.objective - value) > 1e-7 * abs(value) + 1e-10 * case.size + error:
        return f"the objective is given as {result.objective}, and is {value}"
    if result.gap is not None and result.gap < np.inf:
        bound = result.objective - result.gap * abs(result.objective)
        if bound > best + 1e-6 * abs(best) + 1e-12 * case.size + error:
            return f"false certificate: the bound {bound} exceeds {best}"
    # Rounding x to float32 can itself miss a bound that is small beside the signal.
    if result.gap == 0 and miss > (1e-3 if np.finfo(x.dtype).bits == 32 else 1e-6):
        return f"a gap of 0, with the constraints missed by {miss}"
    promise = best + 0.01 * abs(best) + error + 1e-10 * case.size * (result.gap is None)
    if result.converged and value > promise and not is_exact(case, value, x.dtype):
        return f"converged at {value}, where {best} is possible"
    if result.converged and miss > 1e-2:
        return f"converged, with the constraints missed by {miss}"
    return None


def is_fair_refusal(case, name, error):
    """Only a method whose assumptions the problem breaks may refuse, and it must say who it is."""
    names_itself = name.replace("_", "") in str(error).lower()
    return name in case.unfit and type(error) is ValueError and names_itself


def trial(seed):
    rng = np.random.default_rng(seed)
    case, name, options = pick(rng, *FAMILIES)(rng), "auto", {}
    if rng.random() < 0.35:
        name, options = pick(rng, *case.methods), {"max_iter": pick(rng, 3, 30, 300)}
    method = name
    if name == "admm":
        method = sc.methods.ADMM(penalty=getattr(sc.penalties, pick(rng, *POLICIES))())
    if rng.random() < 0.1:
        options |= {"gap_tol": pick(rng, 1e-3, 1e-6), "max_iter": 300}
    if name in NESTED:
        options["max_iter"] = min(options["max_iter"], 8)
    sizes = f"size {case.size:.0e}, offset {np.max(case.origin / case.units):.0e}"
    default, label = not options, f"{case.label}, {sizes}, {method}, {options}"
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
            fault = None if is_fair_refusal(case, name, error) else f"crash: {error!r}"
            return Outcome(seed, label, default, False, fault)
        label += f": {result.status} after {result.n_iter}, gap {result.gap}"
        finished = result.converged or not is_attainable(case, result.x.dtype)
        return Outcome(seed, label, default, finished, find_fault(case, result))

"""A line-search quasi-Newton method on the forward–backward or Douglas–Rachford envelope."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsecode.core import checks
from sparsecode.core.stepper import Certificate, Report, Stepper
from sparsecode.functions.convex import require
from sparsecode.methods.envelope_steps import Step, douglas_rachford, forward_backward
from sparsecode.methods.form import FLOOR, Form, FormStepper, General
from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array, norm, plain

_ENVELOPES = {"forward_backward": forward_backward, "douglas_rachford": douglas_rachford}


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(General):
    """L-BFGS on the splitting's fixed-point residual, for f(x) + g(x) with a smooth f.

    A line search on the envelope backs off towards the plain splitting step, so the method
    converges whenever that does. `tol` is as for `ProximalGradient`.

    Parameters
    ----------
    envelope : {"forward_backward", "douglas_rachford"}
        The splitting whose envelope guides the line search.
    gamma : float, optional
        The splitting's step, below 1/L; by default 0.95/L.
    memory : int
        How many past steps shape the direction.

    References
    ----------
    Giselsson and Fält (2018).

    Examples
    --------
    >>> import numpy as np, sparsecode as sc
    >>> method = sc.methods.QuasiNewton()
    >>> sc.BPDN(np.eye(2), 1, method=method).solve([3, 0.5]).x.round(2).tolist()
    [2.0, 0.0]
    """

    envelope: str = "forward_backward"
    gamma: float | None = None
    memory: int = 20

    def __post_init__(self) -> None:
        checks.choice(self.envelope, "envelope", _ENVELOPES)
        checks.optional_positive(gamma=self.gamma)
        checks.count(self.memory, "memory")

    def _start(self, form: Form) -> Stepper:
        self._require_plain(form)
        needs = "gradient" if self.envelope == "forward_backward" else "prox"
        require(form.f, "f", self, "gradient", "lipschitz", needs)
        require(form.second, "g", self, "prox")
        lipschitz = form.f.lipschitz or 0.0
        slope = lipschitz or form.natural_stiffness
        if self.gamma is not None and self.gamma * lipschitz >= 1:
            raise ValueError(f"gamma must be below 1/L = {1 / slope:.6g}, got {self.gamma}")
        return _Stepper(self, form, self.gamma or 0.95 / slope)


@kernel
def _two_loops(moves: Array, changes: Array, curvatures: Array, count: int, vector: Array) -> None:
    """Multiply by the inverse Jacobian's estimate, in place.

    The pairs go round the rows, of which one is spare. Each pass adds one row to the vector, and
    takes its product with the row that is needed next.
    """
    rows, newest = len(moves), (count - 1) % len(moves)
    shares, ages = np.zeros(rows), range(min(count, rows - 1))
    product = squares = 0.0
    for n in range(len(vector)):
        product += moves[newest, n] * vector[n]
        squares += changes[newest, n] ** 2
    for age in ages:
        i, is_oldest = (count - 1 - age) % rows, age == len(ages) - 1
        shares[i] = share = product / curvatures[i]
        following, product = changes[i] if is_oldest else moves[(i - 1) % rows], 0.0
        scale = curvatures[newest] / squares if is_oldest else 1.0
        for n in range(len(vector)):
            vector[n] = value = scale * (vector[n] - share * changes[i, n])
            product += following[n] * value
    for age in range(len(ages) - 1, -1, -1):
        i = (count - 1 - age) % rows
        share = shares[i] - product / curvatures[i]
        following, product = changes[(i + 1) % rows], 0.0
        for n in range(len(vector)):
            vector[n] = value = vector[n] + share * moves[i, n]
            product += following[n] * value


@kernel
def _find_pair(
    point: Array, residual: Array, new_point: Array, new_residual: Array, move: Array, change: Array
) -> tuple[float, float, float, float, float]:
    """Fill in the differences. Returns their product, and the lengths of the last four arrays."""
    curvature = points = residuals = moves = changes = 0.0
    for n in range(len(point)):
        a, b = new_point[n] - point[n], new_residual[n] - residual[n]
        points, residuals = points + new_point[n] ** 2, residuals + new_residual[n] ** 2
        curvature, moves, changes = curvature + a * b, moves + a * a, changes + b * b
        move[n], change[n] = a, b
    return curvature, np.sqrt(points), np.sqrt(residuals), np.sqrt(moves), np.sqrt(changes)


class _Stepper(FormStepper):
    def __init__(self, method: QuasiNewton, form: Form, gamma: float) -> None:
        super().__init__(form)
        self.gamma, self.split = gamma, _ENVELOPES[method.envelope]
        self.decrease = 0.1 * (1 - gamma * (form.f.lipschitz or 0.0)) / gamma
        self.now = self._evaluate(form.x0)
        self.dtype = np.result_type(self.now.residual, float)
        self.moves, self.changes = np.zeros((2, method.memory + 1, len(self._reals(form.x0))))
        self.curvatures, self.count = np.zeros(method.memory + 1), 0
        self.residual = norm(self.now.residual)
        self.floor = FLOOR * self.residual / gamma

    def _evaluate(self, point: Array) -> Step:
        return self.split(self.form.f, self.form.second, self.gamma, point)

    def _reals(self, array: Array) -> Array:
        return plain(array, self.dtype).reshape(-1).view(float)

    def _direction(self, residual: Array) -> Array:
        direction = np.array(residual, self.dtype, order="C")
        if self.count:
            _two_loops(
                self.moves, self.changes, self.curvatures, self.count, self._reals(direction)
            )
        return direction

    def _search(self, now: Step) -> Step:
        """From the quasi-Newton step back towards the plain one."""
        direction = self._direction(now.residual)
        # Near the solution the envelope's fall drowns in rounding, which must not veto a step.
        wanted = now.value - self.decrease * self.residual**2 + 1e-14 * abs(now.value)
        for share in (1.0, 0.4, 0.1, 0.02, 0.0):
            way = direction if share == 1 else now.residual + share * (direction - now.residual)
            if (new := self._evaluate(now.point - way)).value <= wanted:
                break
        return new

    def step(self) -> Report:
        now, row = self.now, self.count % len(self.moves)
        self.now = new = self._search(now)
        ends = map(self._reals, (now.point, now.residual, new.point, new.residual))
        curvature, size, self.residual, move, change = _find_pair(
            *ends, self.moves[row], self.changes[row]
        )
        if curvature > 1e-12 * move * change:
            self.curvatures[row], self.count = curvature, self.count + 1
        scale = max(norm(new.gradient), self.floor)
        # On an unbounded problem x grows until the step is lost in rounding; that is no solution.
        residual = max(self.residual, self.rounding * size)
        report = Report.single(residual / self.gamma, scale, new.point)
        record = report.record | {"envelope": new.value}
        return report._replace(record=record, final=not move)

    def certify(self) -> Certificate:
        z, residual, gradient = self.now[2:]
        return self.form.certify(z, z, [residual / self.gamma - gradient])

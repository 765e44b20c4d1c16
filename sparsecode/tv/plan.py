"""The methods for total variation, and when each suits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sparsecode.core.stage import Plan, Stage
from sparsecode.core.stepper import Certificate, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.methods import ADMM, DualProximalGradient
from sparsecode.methods.direct import direct_stage
from sparsecode.methods.form import Method
from sparsecode.model.plan import Solvers
from sparsecode.runtime.numerics import double
from sparsecode.tv.common import DUAL_MAX_ITER
from sparsecode.tv.lines import ComplexLines, DualLines, Lines, admm_stage

_LINES_BY_DUAL = StoppingRule(gap_tol=1e-6, max_iter=DUAL_MAX_ITER)
# For complex signals ADMM stands in for the exact method, so it goes far.
_COMPLEX_LINES = StoppingRule(gap_tol=1e-5, max_iter=10_000)


@dataclass(frozen=True)
class LineSolvers(Solvers):
    lines: Lines

    def named(self, method: Method) -> Stage[Any]:
        if answer := self.known_solution():
            return direct_stage(answer)
        start = self._feasible_start()
        if isinstance(method, ADMM):
            return admm_stage(method, self.lines, start)
        assert isinstance(method, DualProximalGradient) and start.dual is not None
        return Stage(method, partial(DualLines, method, self.lines, start.dual), _LINES_BY_DUAL)

    def specialist(self) -> Stage[Any] | None:
        is_real = not isinstance(self.lines, ComplexLines)
        return direct_stage(self.lines.solve_exactly()) if is_real else None

    def known_solution(self) -> Certificate | None:
        lines = self.lines
        return None if 0 < lines.lam < lines.lam_max() else lines.solve_exactly()

    def first_order(self, start: Start | None) -> Plan:
        stage = admm_stage(ADMM(), self.lines, self._feasible_start())
        yield replace(stage, stopping=_COMPLEX_LINES)

    def _feasible_start(self) -> Start:
        lines, u = self.lines, np.zeros_like(self.lines.empty_dual())
        if self.start is None:
            return Start(double(lines.y), u)
        x, dual = double(self.start.x), self.start.dual
        misfit = (x - lines.y) * (1.0 if lines.known is None else lines.known)
        u[...] = np.cumsum(misfit, 1)[:, :-1] if dual is None else dual
        return Start(x, lines.evaluate(x.astype(lines.y.dtype), u).dual, self.start.rho)

"""A method is one file, like this one: no problem needs to know of it."""

from dataclasses import dataclass

import pytest

import sparsecode as sc
from sparsecode.core.stepper import Report
from sparsecode.methods.form import FormStepper, General
from sparsecode.runtime.numerics import norm
from tests.reference import gaussian, planted


@dataclass(frozen=True)
class HeavyBall(General):
    inertia: float = 0.4

    def _start(self, form):
        self._require_plain(form)
        return HeavyBallStepper(form, self.inertia)


class HeavyBallStepper(FormStepper):
    def __init__(self, form, inertia):
        super().__init__(form)
        self.inertia, self.x, self.move = inertia, form.x0, 0

    def step(self):
        f, g, length = self.form.f, self.form.g, 1 / self.form.f.lipschitz
        x = g.prox(self.x - length * f.gradient(self.x) + self.inertia * self.move, length)
        self.x, self.move, self.answer = x, x - self.x, (x, x, [])
        return Report.single(norm(self.move), norm(x), x)


def test_every_kind_of_problem_runs_it(rng):
    (D, s), filters = planted(rng), gaussian(rng, 3, 2)
    f, g = sc.functions.LeastSquares(D, s), sc.functions.L1(0.1)
    for kind, arguments, data in [
        (sc.BPDN, (D, 0.1), s),
        (sc.ConvBPDN, (filters, 0.1), s),
        (sc.Composite, (f, g), None),
    ]:
        found = kind(*arguments, method=HeavyBall()).solve(data, gap_tol=1e-6, max_iter=50_000)
        usual = kind(*arguments).solve(data, gap_tol=1e-6, max_iter=50_000)

        assert found.method == HeavyBall()
        assert found.objective == pytest.approx(usual.objective, rel=1e-5)

"""The method that stands for an answer without iteration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from sparsecode.core.stage import Stage
from sparsecode.core.stepper import Certificate, Measure, Report, Stepper
from sparsecode.core.stopping import ROUNDING_GAP, StoppingRule
from sparsecode.methods.form import Method


@dataclass(frozen=True)
class Direct(Method):
    """An answer without iteration: 1-D total variation, or codes that are all zero.

    It appears as a result's `method`. Passed to a problem, it means the same as "auto".

    Examples
    --------
    >>> import sparsecode as sc
    >>> sc.TV1D(1).solve([0, 4]).method
    Direct()
    """


class _Known(Stepper):
    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate

    def step(self) -> Report:
        return Report({"objective": self.certificate.objective}, (Measure(0.0),), final=True)

    def certify(self) -> Certificate:
        return self.certificate


def direct_stage(answer: Certificate) -> Stage[Stepper]:
    tol, gap_tol = (ROUNDING_GAP, None) if answer.gap is None else (None, ROUNDING_GAP)
    stopping = StoppingRule(tol=tol, gap_tol=gap_tol, max_iter=1)
    return Stage(Direct(), partial(_Known, answer), stopping)

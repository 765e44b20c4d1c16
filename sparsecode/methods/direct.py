"""The method that stands for an answer without iteration."""

from __future__ import annotations

from dataclasses import dataclass

from sparsecode.core.stepper import Certificate, Measure, Report, Run, Stepper
from sparsecode.core.stopping import StoppingRule
from sparsecode.methods.form import Method

EXACT_GAP = 1e-6  # A direct answer is exact but for rounding, which this covers in float32 too.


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


def direct_run(answer: Certificate) -> Run:
    tol, gap_tol = (EXACT_GAP, None) if answer.gap is None else (None, EXACT_GAP)
    return Run(Direct(), _Known(answer), StoppingRule(tol=tol, gap_tol=gap_tol, max_iter=1))

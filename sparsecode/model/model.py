"""The one model of the ready-made problems."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from sparsecode.functions.term import Shrinkage, Squares, Term, WeightedL1
from sparsecode.model.analysis import Analysis
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.numerics import Array


@dataclass(frozen=True)
class Model:
    """Minimise loss(signal − Dx) + regulariser(Kx), for a batch with one signal in each row.

    Without K, x is a sparse code. With it, x is an image, and the batch has one row.
    """

    operator: Synthesis
    signal: Array  # Zero where it is not observed.
    loss: Term
    regulariser: Term  # It includes λ.
    observed: Array | None = None  # The samples' weights, which the loss includes.
    lam: float | None = None  # For the penalty policies; None under a bound.
    analysis: Analysis | None = None  # K.
    nonneg: bool = False  # Whether an image must be. Codes have that in their regulariser.

    @classmethod
    def lasso(
        cls, operator: Synthesis, signal: Array, l1: WeightedL1, observed: Array | None = None
    ) -> Self:
        return cls(operator, signal, Squares(observed), l1, observed, l1.lam)

    @property
    def code_shape(self) -> tuple[int, ...]:
        return len(self.signal), *self.operator.code_shape

    @property
    def constrained(self) -> bool:
        """Whether the residual is bounded, so that there may be no solution."""
        return self.loss.sigma is not None

    @property
    def radius(self) -> Array | None:
        """The bound on each signal's ℓ1 norm, if there is one."""
        shrinkage = self.regulariser.shrinkage
        return shrinkage.radius if shrinkage else None

    @property
    def squares(self) -> Squares:
        """The loss's capability, for a kernel that was chosen by it."""
        assert self.loss.squares is not None
        return self.loss.squares

    @cached_property
    def shrinkage(self) -> Shrinkage:
        """The regulariser's capability, for a kernel that was chosen by it."""
        shrinkage = self.regulariser.shrinkage
        assert shrinkage is not None
        return shrinkage

    @property
    def has_plain_squares(self) -> bool:
        """Whether the loss is ½‖signal − Dx‖², with no weights."""
        return self.loss.smooth and self.loss.squares is not None and self.squares.weights is None

    def penalised(self, x: Array) -> Array:
        """Kx: what the regulariser sees."""
        return x if self.analysis is None else self.analysis.forward(x)

    def bytes_for(self, codes: float, signals: float) -> float:
        """The memory of so many arrays like the codes, and so many like the signals."""
        count = codes * math.prod(self.code_shape) + signals * self.signal.size
        return count * self.signal.itemsize

    def take(self, signals: slice | Array) -> Self:
        observed = None if self.observed is None else self.observed[signals]
        loss, regulariser = self.loss.take(signals), self.regulariser.take(signals)
        signal = self.signal[signals]
        return replace(self, signal=signal, loss=loss, regulariser=regulariser, observed=observed)

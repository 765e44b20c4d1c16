"""What the dense and the convolutional problems share: the way from `solve` to a run."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

from sparsecode.core.arrays import Array
from sparsecode.core.problem import Begun, Problem
from sparsecode.core.stepper import Run, Start
from sparsecode.core.stopping import Options
from sparsecode.functions.term import View
from sparsecode.methods.form import Method
from sparsecode.model.model import Model
from sparsecode.model.objective import Objective
from sparsecode.model.zero import lam_max
from sparsecode.operators.protocol import Synthesis


class Data(NamedTuple):
    """The arguments of one `solve`, checked and in rows, with the way back to the user's shapes."""

    operator: Synthesis
    signal: Array
    observed: Array | None
    codes: View
    signals: View


class CodingProblem(Problem):
    _objective: Objective
    _method: str | Method

    @abstractmethod
    def _read(self, signal: Any, observed: Any) -> Data: ...

    @abstractmethod
    def _choose(self, model: Model, codes: View, start: Start | None, options: Options) -> Run:
        """Begin the problem's method, or the one that "auto" picks."""

    def _model(self, data: Data, objective: Objective) -> Model:
        observed = data.observed
        if observed is not None:
            observed = observed.astype(data.signal.real.dtype, copy=False)
        loss = objective.build_loss(data.signals, data.signal, observed)
        regulariser = objective.build_regulariser(data.codes)
        if regulariser.nonneg and data.signal.dtype.kind == "c":
            raise ValueError("nonneg needs real data, but the signal or the dictionary is complex")
        shrinkage = regulariser.shrinkage
        bounded = loss.sigma is not None or (shrinkage and shrinkage.radius is not None)
        lam = None if bounded else objective.lam
        return Model(data.operator, data.signal, loss, regulariser, observed, lam)

    def _begin(self, signal: Any, observed: Any, warm_start: Any, options: Options) -> Begun:
        data, start = self._read(signal, observed), None
        codes, signals = data.codes, data.signals
        if warm_start is not None:
            x, dual, rho = Start.read(warm_start, codes.shape, signals.shape, data.signal.dtype)
            start = Start(codes.inward(x), None if dual is None else signals.inward(dual), rho)
        run = self._choose(self._model(data, self._objective), codes, start, options)
        return run, codes.outward, signals.outward

    def _lam_max(self, signal: Any, observed: Any) -> float:
        data, objective = self._read(signal, observed), replace(self._objective, lam=1.0, l2=0.0)
        model = self._model(data, objective)
        return lam_max(model, lambda lam: replace(objective, lam=lam).build_regulariser(data.codes))

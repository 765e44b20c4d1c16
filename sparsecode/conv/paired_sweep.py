"""The sweep for `smooth` and `tv` on some of the maps: the others keep their fast kernels."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.map_gradients import WithGradients
from sparsecode.functions.sparsity import Ridge
from sparsecode.functions.term import WeightedL1
from sparsecode.methods.admm_driver import Step
from sparsecode.model.model import Model
from sparsecode.model.splitting import working_dtype
from sparsecode.model.sums import Sums
from sparsecode.model.sweep import PlainSweep, Sweep
from sparsecode.operators.protocol import Synthesis
from sparsecode.runtime.numerics import Array, plain

NewSweep = Callable[[Model, Array | None, Array, float], Sweep]


def can_pair(model: Model) -> bool:
    operator, shrinkage = model.operator, model.regulariser.shrinkage
    some = isinstance(operator, WithGradients) and len(operator.chosen) < model.code_shape[-1]
    return some and shrinkage is not None and shrinkage.radius is None


def _part(model: Model, operator: Synthesis, atoms: Array) -> Model:
    l1, l2, _ = model.shrinkage
    part = WeightedL1(l1.weights[..., atoms], l1.lam, l1.nonneg)
    return replace(model, operator=operator, regulariser=Ridge(part, l2) if l2 else part)


class PairedSweep(Sweep):
    def __init__(self, fast: NewSweep, model: Model, x: Array | None, r: Array, rho: float) -> None:
        operator, self.shape = model.operator, model.code_shape
        assert isinstance(operator, WithGradients)
        # Only the chosen maps may need more precision than the data have.
        self.chosen, self.dtype = operator.chosen, working_dtype(model, None)
        self.others = np.setdiff1d(np.arange(self.shape[-1]), self.chosen)
        self.bank = FilterBank(operator.bank.filters[..., self.others], operator.shape)
        fast_x = None if x is None else plain(x[..., self.others], self.dtype)
        self.fast = fast(_part(model, self.bank, self.others), fast_x, self._signal(r), rho)
        small = _part(model, operator.only(self.chosen), self.chosen)
        self.plain = PlainSweep(small, None if x is None else x[..., self.chosen], r, rho)

    def _signal(self, rows: Array) -> Array:
        return plain(rows[:, : self.bank.n_samples], self.dtype)

    def advance(self, r: Array, fitted: Array, step: Step) -> tuple[Array, Sums]:
        dz, sums = self.plain.advance(r, fitted, step)
        signal = self._signal(r)
        more, further = self.fast.advance(signal, self.bank.normal(signal), step)
        self.fast = self.fast.cheapest()
        dz[:, : self.bank.n_samples] += more
        return dz, Sums(*np.add(sums, further))

    def codes(self) -> Array:
        others = self.fast.codes()
        places = self.chosen - np.arange(len(self.chosen))
        return np.insert(others, places, self.plain.codes(), axis=-1)

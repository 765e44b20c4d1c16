"""From the arguments of a ready-made problem to its loss and its regulariser."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sparsecode.core import checks
from sparsecode.functions import L1, SquaredDistance
from sparsecode.functions.adapter import Inspected
from sparsecode.functions.convex import check_fit
from sparsecode.functions.losses import ResidualBound
from sparsecode.functions.plain_term import NO_STEP, PlainTerm
from sparsecode.functions.sparsity import JointSparsity, L1Bound, Ridge
from sparsecode.functions.term import Squares, Term, WeightedL1
from sparsecode.functions.view import View
from sparsecode.runtime.numerics import Array

_FIDELITIES: dict[str, Any] = {"l2": SquaredDistance(), "l1": L1()}


def _require_own(function: Any, name: str, or_gradient: bool) -> None:
    own = Inspected(function, name, strict=True)
    if not (own.has_prox or (or_gradient and own.smooth)):
        wanted = "prox or gradient" if or_gradient else "prox"
        raise ValueError(f"{name} needs its own {wanted}, which {own.name} lacks")


@dataclass(frozen=True)
class Objective:
    """The arguments, as `BPDN` and `ConvBPDN` document them."""

    lam: Any = None
    weights: Any = None
    nonneg: bool = False
    l2: float = 0.0
    joint: float = 0.0
    sigma: Any = None
    radius: Any = None
    fidelity: str = "l2"
    regulariser: Any = None
    loss: Any = None
    smooth: Any = None
    tv: Any = None

    def checked(self) -> Self:
        """The same with each argument checked, and λ filled in where it has a default."""
        values = dict(vars(self))
        given = {name for name, value in values.items() if value is not None}
        values["nonneg"] = checks.flag(self.nonneg, "nonneg")
        values["l2"], values["joint"] = (checks.at_least(values[n], n) for n in ("l2", "joint"))
        given -= {name for name in ("nonneg", "joint") if not values[name]}
        if checks.choice(self.fidelity, "fidelity", _FIDELITIES) == "l2":
            given.remove("fidelity")
        for name, reason, others in [
            ("radius", "bounds the ℓ1 norm", ["lam", "sigma", "joint"]),
            ("sigma", "bounds the ℓ2 norm of the residual", ["fidelity", "smooth", "tv"]),
            ("loss", "replaces the misfit", ["sigma", "fidelity"]),
            ("regulariser", "replaces the ℓ1 norm", ["weights", "nonneg", "joint", "radius"]),
        ]:
            if name in given and (clashes := [each for each in others if each in given]):
                raise ValueError(f"{name} {reason}, so it excludes {' and '.join(clashes)}")
        if "regulariser" in given:
            _require_own(self.regulariser, "regulariser", or_gradient=False)
        if "loss" in given:
            _require_own(self.loss, "loss", or_gradient=True)
        if given & {"sigma", "radius", "regulariser"} and "lam" not in given:
            values["lam"] = 1.0
        if "lam" in given:
            values["lam"] = checks.at_least(self.lam, "lam")
        for name in given & {"weights", "sigma", "radius", "smooth", "tv"}:
            values[name] = checks.weights(values[name], name).astype(float)
        objective = type(self)(**values)
        if "sigma" in given and not (objective.lam or objective.l2 or objective.joint):
            raise ValueError("with sigma there must be something to minimise, but lam is 0")
        return objective

    def arguments(self) -> dict[str, Any]:
        """From which `checked` gives this again. It fills in a λ that `radius` would exclude."""
        return vars(self if self.radius is None else replace(self, lam=None))

    def build_loss(self, view: View, signal: Array, observed: Array | None) -> Term:
        """The loss on residuals in rows; `signal` and `observed` are in rows too."""
        if self.sigma is not None:
            sigma = view.for_each_signal(self.sigma, "sigma")
            return ResidualBound(Squares(observed), sigma, signal)
        if self.loss is None and self.fidelity == "l2":
            return Squares(observed)
        loss = Inspected(_FIDELITIES[self.fidelity] if self.loss is None else self.loss)
        if loss.as_loss and (term := loss.as_loss(view, signal, observed)):
            return term
        check_fit(loss, "loss", zeros := np.zeros(view.shape))
        if observed is not None and (np.any(observed * (1 - observed)) or loss.value(zeros)):
            wanted = "only True and False in observed, and a loss that is 0 at a residual of 0"
            also = "So does choosing lam, which holds samples out"
            raise ValueError(f"missing samples with loss={loss.name} need {wanted}. {also}")
        return PlainTerm(loss.given, view, observed=None if observed is None else observed > 0)

    def build_regulariser(self, view: View, n_atoms: int) -> Term:
        """λ times the regulariser, on codes in rows."""
        is_l1 = self.regulariser is None
        term = self._from_keywords(view) if is_l1 else self._from_function(view, n_atoms)
        return Ridge(term, self.l2) if self.l2 else term

    def _from_keywords(self, view: View) -> Term:
        weights = view.spread(1.0 if self.weights is None else self.weights, "weights")
        l1 = WeightedL1(weights, self.lam, self.nonneg)
        if self.radius is not None:
            return L1Bound(l1, view.for_each_signal(self.radius, "radius"))
        return JointSparsity(l1, self.joint) if self.joint else l1

    def _from_function(self, view: View, n_atoms: int) -> Term:
        function = Inspected(self.regulariser)
        if function.check_atoms:
            function.check_atoms(n_atoms)
        if function.as_regulariser and (term := function.as_regulariser(view, self.lam)):
            return term
        check_fit(function, "regulariser", np.zeros(view.shape))
        return PlainTerm(self.regulariser, view, self.lam or NO_STEP)  # A constraint stays.

"""What a method offers the loop, and where it starts from."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sparsecode.core import checks
from sparsecode.core.result import Result
from sparsecode.core.stopping import ROUNDING_GAP, StoppingRule
from sparsecode.runtime.numerics import Array, epsilon, ratio

# A method that "auto" runs in ADMM's place keeps its keys in the history.
NO_ADMM = dict.fromkeys(
    ["rho", "primal_norm", "dual_norm", "primal_residual", "dual_residual"], math.nan
)
_VAGUE = 0.99  # A larger gap says next to nothing.


class Measure(NamedTuple):
    """A residual's norm, the norm to which it is relative, and its number of entries."""

    value: float
    scale: float = 1.0
    size: int = 1

    @property
    def relative(self) -> float:
        return ratio(self.value, self.scale)

    def is_within(self, tol: float, abs_tol: float) -> bool:
        return self.value <= self.size**0.5 * abs_tol + tol * self.scale


class Report(NamedTuple):
    """What one iteration tells the loop."""

    record: dict[str, float]
    measures: tuple[Measure, ...]
    final: bool = False  # Further steps would change nothing.
    unfinished: bool = False  # The method knows that some signal does not meet the rule yet.

    @classmethod
    def single(cls, residual: float, scale: float, like: Array) -> "Report":
        """For a method with one residual, of the same shape as `like`."""
        return cls({"residual": ratio(residual, scale)}, (Measure(residual, scale, like.size),))


@dataclass(frozen=True)
class Certificate:
    """A point, with what is proven about it."""

    x: Array
    dual: Array | None
    objective: float
    bound: float | None  # The dual objective: no feasible point does better.
    violation: float = 0.0  # By how much x misses the constraints, relatively.
    infeasible: bool = False
    negligible: float = 0.0  # An objective this small is zero but for the rounding of x.
    lost: float = 0.0  # One this small can be what is left of a method's own rounding errors.

    @property
    def gap(self) -> float | None:
        if self.bound is None:
            return None
        if not math.isfinite(self.objective) or math.isnan(self.bound):
            return math.inf
        # A point that misses the constraints can lie below the optimum, which is no merit.
        excess = self.objective - self.bound
        excess = abs(excess) if self.violation else max(excess, 0.0)
        return max(ratio(excess, abs(self.objective)), self.violation)

    @property
    def error(self) -> float:
        """A number by which to compare points."""
        return self.violation if self.gap is None else self.open_gap

    def improves_on(self, other: "Certificate", factor: float = 1.0) -> bool:
        """Whether its error is below this share of the other's.

        While the bound is near zero, the gap stays near 1, and only the objective shows progress.
        """
        if all(_VAGUE < each.error <= 1 and not each.violation for each in (self, other)):
            return self.objective < factor * other.objective
        return self.error < factor * other.error

    def at_the_end(self) -> "Certificate":
        """For a method that can do no better. A positive bound shows that no fit is exact."""
        may_be_exact = self.bound is not None and self.bound <= 0
        return replace(self, negligible=max(self.negligible, self.lost)) if may_be_exact else self

    @property
    def open_gap(self) -> float:
        """The gap as a stopping rule sees it: zero if the objective itself is negligible."""
        if (gap := self.gap) is None:
            raise ValueError(
                "gap_tol needs a duality gap, and this problem has none; use tol, or give each "
                "function a conjugate(y) or a dual_norm(y)"
            )
        assert self.bound is not None
        is_zero = max(abs(self.objective), -self.bound) <= self.negligible
        return self.violation if is_zero else gap


class Start(NamedTuple):
    """Where a run begins."""

    x: Array
    dual: Array | None = None
    rho: float | None = None

    @classmethod
    def read(
        cls, warm_start: Any, shape: tuple[int, ...], dual_shape: tuple[int, ...] | None, dtype: Any
    ) -> "Start":
        """Check a user's `warm_start`: a `Result` or an array."""
        is_result = isinstance(warm_start, Result)
        x = checks.shaped(warm_start.x if is_result else warm_start, "warm_start", shape)
        if np.iscomplexobj(x) and np.dtype(dtype).kind != "c":
            raise TypeError("warm_start must be real, as the problem is")
        x = x.astype(np.result_type(x, np.complex64)) if np.dtype(dtype).kind == "c" else x
        if not is_result:
            return cls(x)
        dual, rho = warm_start.dual, warm_start.history.get("rho")
        dual = dual if dual is not None and dual_shape in (None, dual.shape) else None
        return cls(x, dual, float(rho[-1]) if rho is not None and rho[-1] > 0 else None)


class Stepper(ABC):
    """The state of one run of one method."""

    gap_period = 10  # Iterations between certificates, which cost a few iterations each.
    measures_gap = False  # Whether the measures of a report are the gap itself.
    constrained = False  # Whether the problem can be infeasible.
    rounding = epsilon(np.float64)

    @abstractmethod
    def step(self) -> Report:
        """Do one iteration."""

    @abstractmethod
    def certify(self) -> Certificate:
        """Evaluate the current point, in arrays that later steps leave alone."""

    def is_good_enough(self) -> bool:
        """Whether the current point is so close that another method is not worth starting."""
        proven = self.certify()
        return proven.gap is not None and proven.error <= ROUNDING_GAP

    def prepare(self, rule: StoppingRule) -> None:  # noqa: B027
        """Learn, before the first step, how far the run is meant to go."""

"""When coordinate descent gives way to ADMM.

Descent is the faster on nearly all problems, so it starts. It counts its work as it goes, and gives
way once it has done as much as a long run of ADMM would, unless its own progress shows that the end
is near. No clock is read, so a problem always takes the same path.
"""

import math
from bisect import bisect_left

import numpy as np

from sparsecode.conv.descent import Descent
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.conv.standing import TOL
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import PROMISED_GAP
from sparsecode.model.model import Model

_LONG_RUN = 300  # Iterations of ADMM at its default accuracy, and for each further digit.
_SPLIT_RESIDUAL = 3  # With gaps, smooth maps or another loss, ADMM's run is this much longer.
_SAMPLE_COST = 3000  # The multiply-adds that take as long as ADMM's FFTs and sums for a sample.
_DENSE_START = 2  # Non-zeros for each sample. Without `l2`, no solution needs more than one.


def suits_descent(model: Model, start: Start | None) -> bool:
    """False where the codes are sure to be dense."""
    is_dense = start is not None and np.count_nonzero(start.x) > _DENSE_START * model.signal.size
    is_equality = model.loss.sigma is not None and not model.loss.sigma.all()
    is_free = model.regulariser.leaves_free and isinstance(model.operator, FilterBank)
    return not (is_dense or is_equality or is_free)


def is_losing(descent: Descent) -> bool:
    """Whether ADMM should take over before the next round."""
    if any(chunk.is_dense for chunk in descent.chunks):
        return True
    (work, shortfall), log = descent.log[-1], descent.log
    if work / _iteration(descent.listed) + len(log) < _long_run(descent):
        return False
    # At its present rate, it would not finish with half as much work again.
    _, halfway = log[bisect_left(log, (work / 2,))]
    return not shortfall < halfway / shortfall


def _iteration(model: Model) -> float:
    """Of ADMM, in multiply-adds."""
    assert isinstance(model.operator, FilterBank)
    correlations = min(model.operator.costs(np.dtype(np.float32))) * math.prod(model.code_shape[:2])
    return correlations + _SAMPLE_COST * model.signal.size


def _long_run(descent: Descent) -> float:
    model, rule = descent.listed, descent.rule
    stricter = TOL / rule.tol if rule.tol else PROMISED_GAP / (rule.gap_tol or 1e-16)
    is_plain = model.loss.squares and model.observed is None and not descent.smoothing
    return _LONG_RUN * (1 + max(math.log10(stricter), 0)) * (1 if is_plain else _SPLIT_RESIDUAL)

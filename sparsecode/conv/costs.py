"""Whether coordinate descent or ADMM will finish sooner, from counts of their work.

Times are in nanoseconds on two cores, fitted to a grid of filters, images and λ to within a factor
of about two. No clock is read, so a problem always takes the same path.
"""

import numpy as np

from sparsecode.conv.descent import TOL, Descent
from sparsecode.conv.filter_bank import FilterBank
from sparsecode.core.stepper import Start
from sparsecode.core.stopping import PROMISED_GAP
from sparsecode.model.model import Model

_MULTIPLY_ADD, _SCANNED = 0.01, 0.007  # A multiply-add in ADMM's correlation, and in a scan.
_RUN = 1.1  # An update, for each run of the filter.
_ADMM_SAMPLE, _ADMM_OVERHEAD, _ROUND_OVERHEAD = 20, 2e5, 4e5
_MASKED = 3  # With gaps, ADMM's iterations are both dearer and more.
# ADMM's iterations: with few filters; with many, times (λmax / λ)^0.3; and with a large `l2`.
_FEW_FILTERS, _MANY_FILTERS, _STRONGLY_CONVEX = 70, 45, 35
_REDUNDANCIES, _LARGE_L2 = (4, 24), 0.03  # From few to many filters for each channel; of ‖d‖².
_PASSES = 4  # Of coordinate descent, times (λmax / λ)^0.75.
_SCANS = 10  # Of coordinate descent, which always correlates directly.
# Shares of ADMM's time after which descent gives up: while its residual is still this many times
# the default tolerance; and at last.
_FAR, _WHILE_FAR, _AT_LAST = 10, 0.5, 2.0
_HOPELESS = 2.0  # It gives up at once if it expects to need this share.
_DENSE_WITH_L2 = 30  # From this λmax / λ on, a large `l2` fills the codes.
_DENSE_START = 2  # Non-zeros for each sample. Without `l2`, no solution needs more than one.


def _has_large_l2(model: Model) -> bool:
    return model.shrinkage.l2 > _LARGE_L2 * model.operator.energy


def _admm_time(model: Model, lam_ratio: float) -> float:
    """`lam_ratio` is λmax / λ."""
    bank, (n_signals, positions, n_atoms) = model.operator, model.code_shape
    assert isinstance(bank, FilterBank)
    each = _MULTIPLY_ADD * min(bank.costs(np.dtype(np.float32))) * positions * n_signals
    each += _ADMM_SAMPLE * model.signal.size + _ADMM_OVERHEAD
    many = max(_MANY_FILTERS * lam_ratio**0.3, _FEW_FILTERS)
    count = np.interp(n_atoms * positions / bank.n_samples, _REDUNDANCIES, [_FEW_FILTERS, many])
    count = _STRONGLY_CONVEX if _has_large_l2(model) else count
    return float(each * count) * (1 if model.squares.weights is None else _MASKED)


def _scan_time(model: Model) -> float:
    assert isinstance(model.operator, FilterBank)
    direct, _ = model.operator.costs(np.dtype(np.float32))
    return _SCANNED * direct * model.code_shape[0] * model.code_shape[1]


def suits_descent(model: Model, start: Start | None) -> bool:
    """False where the codes are sure to be dense, or the filters are too long to scan directly."""
    dense = start is not None and np.count_nonzero(start.x) > _DENSE_START * model.signal.size
    if dense or model.regulariser.leaves_free:
        return False
    return _SCANS * _scan_time(model) < _admm_time(model, 1.0)


def is_losing(descent: Descent) -> bool:
    """Whether ADMM should take over before the next round."""
    model, rule, lam_ratio = descent.model, descent.rule, max(descent.lam_ratio, 1.0)
    if _has_large_l2(model) and lam_ratio > _DENSE_WITH_L2:
        return True
    stricter = TOL / rule.tol if rule.tol else PROMISED_GAP / (rule.gap_tol or 1e-16)
    admm = _admm_time(model, lam_ratio) * max(stricter, 1) ** 0.5
    update = _RUN * len(descent.set.layout.runs)
    if _PASSES * lam_ratio**0.75 * descent.pass_updates * update > _HOPELESS * admm:
        return True
    updates = descent.updates + descent.most_passes * descent.pass_updates / 2
    spent = updates * update + descent.n_iter * (_scan_time(model) + _ROUND_OVERHEAD)
    return spent > (_WHILE_FAR if descent.residual > _FAR * TOL else _AT_LAST) * admm

"""The settings of the fast method for sparse codes."""

from __future__ import annotations

from dataclasses import dataclass

from sparsecode.methods.form import Method


@dataclass(frozen=True)
class CoordinateDescent(Method):
    """Update one coefficient or group at a time, on a working set of those that matter.

    An iteration is one round: several sweeps over the working set, and then one correlation with
    all atoms, which renews the set and gives the gap.

    In `ConvBPDN` it needs the ℓ1 norm, and its memory follows the non-zeros. It takes `joint`,
    `l2`, `sigma`, `radius`, any loss with a prox, and `smooth` on unpenalised maps. `tol` (default
    2e-3) bounds the history's ``dual_residual``, which says by how much the codes miss the
    conditions for an optimum. There is no primal residual and no ρ, so those are NaN.

    With a matrix, dense or sparse and real or complex, it needs a sum of squares. It takes `joint`,
    `functions.GroupL2`, `l2`, `sigma` and `radius`. `tol` (default 1e-9; 1e-6 in float32) bounds
    the relative duality gap. A run that only creeps towards the default stops at 1e-3.

    Examples
    --------
    >>> import sparsecode as sc
    >>> problem = sc.ConvBPDN([[1.0]], 1, method=sc.methods.CoordinateDescent())
    >>> problem.solve([3, 0.5]).x.round(2).tolist()
    [[2.0], [0.0]]
    """

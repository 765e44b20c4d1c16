"""The settings of the method for an ℓ1 fidelity, for trends and for banded matrices."""

from __future__ import annotations

from dataclasses import dataclass

from sparsecode.methods.form import Method


@dataclass(frozen=True)
class InteriorPoint(Method):
    """For `BPDN` with an ℓ1 loss, as in median regression: Mehrotra's predictor and corrector.

    It takes ten to thirty iterations, whatever the conditioning. Each factorises a matrix with a
    row for each atom, so it suits tall problems. It needs a real matrix, dense or sparse, and the
    ℓ1 norm as the regulariser, which may have `weights`, `nonneg` and `l2`. It cannot use a warm
    start. `tol` (default 1e-9; 1e-6 in float32) bounds the relative duality gap.

    It also solves `TV1D`, and a `Composite` whose A is banded. An iteration then takes time linear
    in the length of the signal.

    References
    ----------
    Mehrotra (1992). Portnoy and Koenker (1997).

    Examples
    --------
    >>> import sparsecode as sc
    >>> median = sc.BPDN([[1], [1], [1]], 0, loss=sc.functions.L1(), method="interior_point")
    >>> median.solve([1, 2, 90]).x.round(6).tolist()
    [2.0]
    """

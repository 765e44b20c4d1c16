"""The sums of the certificate in one pass, for the commonest model: a real lasso, or its bound."""

import numpy as np

from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array


@kernel
def lasso_scores(
    signal: Array,
    x: Array,
    residual: Array,
    theta: Array,
    c: Array,
    lam: float,
    nonneg: bool,
    sigma: Array,
) -> tuple[Array, Array]:
    """The best multiple of each θ; and a row of objectives and one of bounds.

    `c` is Dᵀθ, or its largest pull. Without a `sigma`, the loss is ½‖residual‖².
    """
    dual, values = np.empty_like(theta), np.empty((2, len(x)))
    for b in range(len(x)):
        size = misfit = alignment = squares = peak = 0.0
        for m in range(c.shape[1]):
            peak = max(peak, c[b, m] if nonneg else abs(c[b, m]))
        for m in range(x.shape[1]):
            size += abs(x[b, m])
        for n in range(signal.shape[1]):
            misfit += residual[b, n] ** 2
            alignment += theta[b, n] * signal[b, n]
            squares += theta[b, n] ** 2
        if len(sigma):
            misfit, alignment, squares = 0.0, alignment - sigma[b] * np.sqrt(squares), 0.0
        t = min(alignment / squares, lam / peak) if alignment > 0 else 0.0
        t = 0.0 if t == np.inf else t
        for n in range(signal.shape[1]):
            dual[b, n] = t * theta[b, n]
        values[0, b], values[1, b] = misfit / 2 + lam * size, t * (alignment - t * squares / 2)
    return dual, values

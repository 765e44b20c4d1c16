"""Convolutional codes as a SciPy array: a row for each position, a column for each filter."""

from typing import Any

import numpy as np
import scipy.sparse

from sparsecode.runtime.jit import kernel
from sparsecode.runtime.numerics import Array
from sparsecode.runtime.threads import parallel_map, split


def as_sparse(x: Any) -> scipy.sparse.csr_array:
    """From whichever form a method keeps its codes in."""
    return scipy.sparse.csr_array(x if scipy.sparse.issparse(x) else x.reshape(-1, x.shape[-1]))


def as_dense(shape: tuple[int, ...], x: Any) -> Array:
    if not scipy.sparse.issparse(x):
        return x.reshape(shape)
    # Clearing the memory takes far longer than the non-zeros do.
    out, listed = np.empty(x.shape, x.dtype), x.tocoo()
    parallel_map(lambda part: out[part].fill(0), split(len(out), out.shape[1]))
    out[listed.coords] = listed.data
    return out.reshape(shape)


@kernel
def _add_filters(rows: Array, atoms: Array, values: Array, filters: Array, out: Array) -> None:
    """For filters (M, h, w · C) and out (H, W, C). Each line of a filter is cut where it wraps."""
    (height, width, channels), run = out.shape, filters.shape[2]
    lines = out.reshape(height, width * channels)
    for position in range(len(rows) - 1):
        for k in range(rows[position], rows[position + 1]):
            top, left = divmod(position, width)
            fitting = min(run, (width - left) * channels)
            for i in range(filters.shape[1]):
                line, taps = lines[(top + i) % height], filters[atoms[k], i]
                for j in range(fitting):
                    line[np.uintp(left * channels + j)] += values[k] * taps[j]
                for j in range(run - fitting):
                    line[j] += values[k] * taps[fitting + j]


def add_filters(coefficients: scipy.sparse.csr_array, filters: Array, out: Array) -> None:
    """out (H, W, C) += the circular convolution of sparse codes with filters (h, w, C, M)."""
    atoms = np.ascontiguousarray(np.moveaxis(filters, -1, 0), out.dtype)
    lines = atoms.reshape(*atoms.shape[:2], -1)
    _add_filters(coefficients.indptr, coefficients.indices, coefficients.data, lines, out)
